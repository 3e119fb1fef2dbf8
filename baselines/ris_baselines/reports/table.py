"""A table of text, for the terminal and for the HTML page."""

from collections.abc import Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

DASH = "-"


@dataclass(frozen=True)
class Table:
    """Cells are shown as they are, never as markup."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        table = RichTable(box=box.MARKDOWN)
        for title in self.header:
            table.add_column(Text(title))
        for row in self.rows:
            table.add_row(*map(Text, row))
        console = Console(width=1000, color_system=None)
        with console.capture() as captured:
            console.print(table)
        return captured.get().strip()


def with_interval(value: float, low: float | None, high: float | None, sign: str = "") -> str:
    """Return "2.016 [1.990, 2.042]", or the value alone if it has no interval."""
    text = f"{value:{sign}.3f}"
    return text if low is None or high is None else f"{text} [{low:{sign}.3f}, {high:{sign}.3f}]"


def percent(share: float | None) -> str:
    return DASH if share is None else f"{share:.1%}"
