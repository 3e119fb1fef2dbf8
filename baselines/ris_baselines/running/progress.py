"""The progress bar of all long work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeRemainingColumn,
)

Result = TypeVar("Result")
SECONDS_BETWEEN_LINES = 30


class _JobLines:
    """Many jobs share the screen, so each gets a line when a step begins, and seldom after that."""

    def __init__(self, name: str) -> None:
        self.name, self.last = name, dict[str, float]()

    def update(self, label: str, total: int, done: int, note: str = "") -> None:
        now = time.monotonic()
        if label not in self.last or now > self.last[label] + SECONDS_BETWEEN_LINES:
            self.last[label] = now
            print(f"{self.name}: {label}: {done:,}/{total:,}", file=sys.stderr, flush=True)


_JOB: ContextVar[_JobLines | None] = ContextVar("job", default=None)


def with_lines(name: str, job: Callable[[], Result]) -> Result:
    """Run a long job, and show its start and the progress of the work inside it as plain lines."""
    print(f"{name}: started", file=sys.stderr, flush=True)
    token = _JOB.set(_JobLines(name))
    try:
        return job()
    finally:
        _JOB.reset(token)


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
    if lines := _JOB.get():
        yield partial(lines.update, label, total)
        return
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
