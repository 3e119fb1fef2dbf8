"""The variables of one or several channel files, under names that tell them apart."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ris_gym.readers import numpy_files
from ris_gym.readers.contents import Contents, Variable
from ris_gym.readers.formats import Format, format_of
from ris_gym.readers.tables import open_text
from ris_gym.readers.variables import without_operators
from ris_gym.support.errors import InputError
from ris_gym.support.paths import reading


class File(NamedTuple):
    path: Path
    kind: Format
    contents: Contents

    @property
    def is_one_array(self) -> bool:
        """Whether the format has no names for its arrays."""
        return self.kind in ("npy", "text")


@contextmanager
def open_files(paths: Sequence[Path], wanted: Sequence[str]) -> Iterator[list[File]]:
    """Describe the files. `wanted` are the names that will be asked for, if they are known."""
    if len(set(map(Path.resolve, paths))) < len(paths):
        raise InputError("a channel file is given twice; give each once")
    prefixes = _prefixes(paths)
    with ExitStack() as stack:
        files = []
        for path, prefix in zip(paths, prefixes, strict=True):
            own = [*wanted, *(name.replace(f"{prefix}/", "") for name in wanted if paths[1:])]
            with reading(path):
                kind = format_of(path)
                files.append(File(path, kind, stack.enter_context(_open(kind, path, own))))
        yield _pooled(files, prefixes, wanted) if files[1:] else files


def _open(kind: Format, path: Path, wanted: Sequence[str]) -> AbstractContextManager[Contents]:
    # SciPy and h5py load only when they are needed.
    if kind == "mat":
        from ris_gym.readers.matlab import open_mat

        return open_mat(path, wanted)
    if kind == "hdf5":
        from ris_gym.readers.hdf5 import open_hdf5

        return open_hdf5(path, wanted)
    if kind == "npz":
        return numpy_files.open_npz(path, wanted)
    # A file's one array answers to any name, but H' is no name.
    name = without_operators(wanted[0]) if wanted else "H"
    return (numpy_files.open_npy if kind == "npy" else open_text)(path, name)


def _prefixes(paths: Sequence[Path]) -> list[str]:
    """Return for each file its stem, its name or its path: the shortest that is its own."""
    forms = [(path.stem, path.name, path.as_posix()) for path in paths]
    uses = Counter(form for each in forms for form in set(each))
    return [next((form for form in each if uses[form] == 1), each[-1]) for each in forms]


def _root(name: str) -> str:
    return re.split(r"[{(./]", name.lstrip("/"))[0]


def _pooled(files: list[File], prefixes: list[str], wanted: Sequence[str]) -> list[File]:
    """Put its file's prefix on each name, and keep the bare name too if no other file has it."""
    owners: dict[str, dict[Path, str]] = {}
    for file, prefix in zip(files, prefixes, strict=True):
        if file.is_one_array:
            full = file.path.name if prefix == file.path.stem else prefix
            owners.setdefault(file.path.stem, {})[file.path] = full
        for each in () if file.is_one_array else file.contents.variables:
            root = _root(each.names[0])
            owners.setdefault(root, {})[file.path] = f"{prefix}/{root}"
    shared = {root: names for root, names in owners.items() if len(names) > 1}
    for name in (part.strip() for each in wanted for part in each.split(",")):
        pattern = r"[\W_]?\d+".join(map(re.escape, _root(name).split("*")))
        for root, names in shared.items():
            is_full = any(name.startswith(full) for full in names.values())
            if re.fullmatch(pattern, root) and not is_full:
                raise InputError(
                    f"{root!r} is in {' and in '.join(map(str, names))}; write "
                    f"{' or '.join(map(repr, names.values()))}"
                )

    def renamed(file: File, prefix: str, variable: Variable) -> Variable:
        names: tuple[str, ...]
        if file.is_one_array:
            root, bare = file.path.stem, (file.path.stem,)
            full = (owners[root][file.path], file.path.as_posix())
            names = full if root in shared else bare + full
        else:
            prefixed = tuple(f"{prefix}/{name}" for name in variable.names)
            names = prefixed if _root(variable.names[0]) in shared else variable.names + prefixed

        def read() -> np.ndarray:
            with reading(file.path):
                return variable.read()

        return dataclasses.replace(variable, names=names, read=read)

    pooled = []
    for file, prefix in zip(files, prefixes, strict=True):
        variables = [renamed(file, prefix, each) for each in file.contents.variables]
        pooled.append(
            file._replace(contents=dataclasses.replace(file.contents, variables=variables))
        )
    return pooled
