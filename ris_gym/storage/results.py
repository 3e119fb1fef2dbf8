"""A folder of results: one writer at a time replaces all of its own files, and no others."""

import re
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock

from ris_gym.storage.output import check_output_folder, write_bytes, write_json, writing
from ris_gym.storage.temporary_files import remove_abandoned, scratch_name
from ris_gym.storage.versions import KEY, NewerFormatError, read_versioned_json
from ris_gym.support.errors import InputError, InputWarning

FORMAT_VERSION = 1
MANIFEST, LOCK = ".ris-gym.json", ".ris-gym.lock"
_held: set[tuple[Path, int]] = set()


@dataclass(frozen=True)
class Results:
    """A kind of output.

    Attributes:
        names: A pattern for every file that it may write.
        marker, sign: A file of that kind, and text in it that no other has. They tell a folder
            that has no manifest. The marker is there only while all the other files are.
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
                self._swap(folder, scratch, old, new)
                self._record(folder, new)
            finally:
                shutil.rmtree(scratch)

    def _swap(self, folder: Path, scratch: Path, old: set[str], new: set[str]) -> None:
        """Take all old files out before a new one goes in, so that a kill never leaves a mix."""
        backup, placed = scratch / "old", []
        backup.mkdir()
        try:
            for name in reversed(self._marker_last(old)):
                if (folder / name).exists():
                    if name in new:
                        shutil.copymode(folder / name, scratch / name)
                    _take_out(folder / name, backup / name, keep_link=name in new)
            for name in self._marker_last(new):
                placed.append(name)
                _move(scratch / name, folder / name)
        except BaseException:
            for name in (name for name in reversed(placed) if (folder / name).exists()):
                _take_out(folder / name, scratch / name, keep_link=True)
            for name in self._marker_last(each.name for each in backup.iterdir()):
                _move(backup / name, folder / name)
            raise

    def _marker_last(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=lambda name: (name == self.marker, name))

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
        lock: AbstractContextManager[object] = nullcontext()
        if has_locks := _has_locks(folder):
            try:
                lock = filelock.FileLock(folder / name).acquire(wait_seconds)
            except filelock.Timeout:
                raise InputError(
                    f"{folder}: another process is {doing} here; wait for it"
                ) from None
        else:
            message = (
                f"{folder}: this disk cannot lock files, so make sure yourself that no other "
                f"process is {doing} here"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
    try:
        with lock:
            remove_abandoned(folder, locked=has_locks)
            yield
    finally:
        with suppress(OSError):
            if made and {each.name for each in folder.iterdir()} <= {name}:
                (folder / name).unlink(missing_ok=True)
                for each in made:
                    each.rmdir()


def _has_locks(folder: Path) -> bool:
    """Try a lock on a new file, which nobody else can hold. Some network disks have no locks."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _take_out(path: Path, backup: Path, keep_link: bool) -> None:
    if keep_link and path.is_symlink():
        shutil.copyfile(path, backup)
        write_bytes(path, b"")
    else:
        path.replace(backup)


def _move(source: Path, target: Path) -> None:
    if target.is_symlink():  # Its file may be on another disk.
        write_bytes(target, source.read_bytes())
    else:
        source.replace(target)
