"""A folder of results: one writer at a time replaces all of its own files, and no others."""

import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

from ris_gym.files.leftovers import remove_leftovers, scratch_name
from ris_gym.files.output import check_output_folder, replacing, write_json, writing
from ris_gym.files.versions import KEY, NewerFormatError, read_versioned_json
from ris_gym.support.errors import InputError

FORMAT_VERSION = 1
MANIFEST, LOCK = ".ris-gym.json", ".ris-gym.lock"
_held: set[tuple[Path, int]] = set()


@dataclass(frozen=True)
class Results:
    """A kind of output.

    Attributes:
        names: A pattern for every file that it may write.
        marker, sign: A file of that kind, and text in it that no other has. They tell a folder
            that has no manifest.
    """

    kind: str
    names: str
    marker: str
    sign: str

    @contextmanager
    def claim(self, folder: Path, wait_seconds: float = 0) -> Iterator[None]:
        """Keep other writers out of a folder, or refuse it if anything there would be lost."""
        holder = folder.resolve(), threading.get_ident()
        if holder in _held:
            yield
            return
        check_output_folder(folder)
        self._own_files(folder)
        with locked(folder, LOCK, "writing results", wait_seconds):
            _held.add(holder)
            try:
                self._own_files(folder)  # Again, now that nobody can get in between.
                yield
            finally:
                _held.remove(holder)

    @contextmanager
    def staging(self, folder: Path) -> Iterator[Path]:
        """Give a scratch folder whose files replace the old results only if the block succeeds."""
        with self.claim(folder, wait_seconds=120), writing(folder):
            scratch = folder / scratch_name()
            scratch.mkdir()
            try:
                yield scratch
                old, new = self._own_files(folder), {each.name for each in scratch.iterdir()}
                self._record(folder, old | new)
                for name in sorted(new):
                    _move(scratch / name, folder / name)
                for name in old - new:
                    (folder / name).unlink(missing_ok=True)
                self._record(folder, new)
            finally:
                shutil.rmtree(scratch)

    def _own_files(self, folder: Path) -> set[str]:
        present = {each.name for each in folder.glob("*") if re.fullmatch(self.names, each.name)}
        try:
            manifest = read_versioned_json(folder / MANIFEST, FORMAT_VERSION)
            own = present & set(manifest["files"] if manifest["kind"] == self.kind else ())
        except NewerFormatError:
            raise
        except (InputError, KeyError, TypeError):
            own = present if self._has(folder, self.marker, self.sign) else set()
            if not self._has(folder, "table.tex", "ris-gym"):  # The first release wrote none.
                own = own - {"table.tex"}
        if others := sorted(present - own):
            raise InputError(
                f"{folder}: {others[0]} there is not from an earlier {self.kind}, and would be "
                "lost; choose another folder, or move it"
            )
        return own

    def _has(self, folder: Path, name: str, text: str) -> bool:
        with suppress(OSError):
            return text.encode() in (folder / name).read_bytes()
        return False

    def _record(self, folder: Path, names: set[str]) -> None:
        write_json(
            folder / MANIFEST, {KEY: FORMAT_VERSION, "kind": self.kind, "files": sorted(names)}
        )


@contextmanager
def locked(folder: Path, name: str, doing: str, wait_seconds: float = 0) -> Iterator[None]:
    """Hold a lock in a folder. If that is new and stays empty, it is removed again."""
    made = [each for each in (folder, *folder.absolute().parents) if not each.exists()]
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(folder / name).acquire(wait_seconds)
        except filelock.Timeout:
            raise InputError(f"{folder}: another process is {doing} here; wait for it") from None
    try:
        with lock:
            remove_leftovers(folder, locked=True)
            yield
    finally:
        with suppress(OSError):
            if made and {each.name for each in folder.iterdir()} <= {name}:
                (folder / name).unlink(missing_ok=True)
                for each in made:
                    each.rmdir()


def _move(source: Path, target: Path) -> None:
    if target.is_symlink():  # Its file may be on another disk.
        with replacing(target) as file:
            file.write(source.read_bytes())
        return
    if target.exists():
        shutil.copymode(target, source)
    source.replace(target)
