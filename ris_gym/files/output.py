"""Writing results so that a failure or an interruption leaves nothing half-written."""

import csv
import io
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ris_gym.support.errors import InputError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write here ({error.strerror or error}); choose another place"
        ) from error


def _nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.absolute().parents) if each.exists())


def check_output_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made or written to. Creates nothing."""
    with _writing(folder):
        existing = _nearest_existing(folder)
        if not existing.is_dir():
            raise InputError(f"{folder}: {existing} is a file, not a folder; choose another place")
        tempfile.TemporaryFile(dir=existing).close()


def check_output_file(path: Path, suffixes: Sequence[str]) -> None:
    """Refuse a file name of an unknown type, or one that cannot be written. Creates nothing."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: unknown file type; end the name in {' or '.join(suffixes)}")
    with _writing(path):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give a file name")
    check_output_folder(path.parent)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file that takes the place of `path` only if the block succeeds."""
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with temporary.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Give a scratch folder whose files move into `folder` only if the block succeeds."""
    check_output_folder(folder)
    with _writing(folder):
        scratch = Path(tempfile.mkdtemp(prefix=".staging-", dir=_nearest_existing(folder)))
        try:
            yield scratch
            for file in sorted(each for each in scratch.rglob("*") if each.is_file()):
                target = folder / file.relative_to(scratch)
                target.parent.mkdir(parents=True, exist_ok=True)
                file.replace(target)
        finally:
            shutil.rmtree(scratch)


def write_bytes(path: Path, data: bytes) -> None:
    """Write a file atomically."""
    with replacing(path) as file:
        file.write(data)


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON atomically."""
    write_bytes(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write named arrays atomically, as .mat (v7, with vectors as columns) or else as .npz."""
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            from scipy.io import matlab  # Here, to keep `import ris_gym` quick.

            try:
                matlab.savemat(file, arrays, oned_as="column", do_compression=True)
            except matlab.MatWriteError as error:
                raise InputError(f"{path}: too large for a .mat file; write .npz") from error
        else:
            np.savez(file, **arrays)


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a table atomically. Text that a spreadsheet would run gets an apostrophe in front."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
        text.detach()


def read_csv(path: Path) -> list[dict[str, str]]:
    """Return the rows of a table that `write_csv` wrote, as text."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [
            {column: cell.removeprefix("'") for column, cell in row.items()}
            for row in csv.DictReader(file)
        ]


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(FORMULA_STARTS):
        return "'" + value
    return value
