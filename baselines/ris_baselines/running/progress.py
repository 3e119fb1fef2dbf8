"""The progress bar of all long work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
)


class _Lines:
    def __init__(self, label: str, total: int) -> None:
        self.label, self.total = label, total
        self.tenths, self.started = 0, time.monotonic()
        self.last = self.started

    def update(self, done: int, note: str = "") -> None:
        tenths, now = 10 * done // self.total, time.monotonic()
        if note or tenths > self.tenths or now > self.last + 60:
            self.tenths, self.last = tenths, now
            line = f"{self.label}: {done:,}/{self.total:,} after {now - self.started:.0f} s"
            print(f"{line}; {note}" if note else line, file=sys.stderr, flush=True)


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[..., None]]:
    """Show a bar on standard error, and give `update(done, note=...)`, which moves it.

    A log that is no terminal gets plain lines: one for each note, tenth of the work or minute.
    """
    if shown and total and not sys.stderr.isatty():
        yield _Lines(label, total).update
        return
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=2,
        disable=not (shown and total),
    ) as progress:
        task = progress.add_task(label, total=total, note="")
        yield lambda done, **fields: progress.update(task, completed=done, **fields)
