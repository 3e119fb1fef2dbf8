"""A table of text, for the terminal, the HTML page and LaTeX."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ris_baselines.reports.keys import label_of

DASH = "-"
INTERVALS = "Brackets hold 95% confidence intervals."


@dataclass(frozen=True)
class Table:
    """Cells are shown as they are, never as markup.

    Attributes:
        keys: How many columns at the left say what a row is.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    keys: int = 1

    def labelled(self) -> "Table":
        """Return the table as a paper shows it."""
        header, *rows = ([*map(label_of, row)] for row in (self.header, *self.rows))
        return Table(header, rows, self.keys)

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


def with_interval(value: float, low: float | None, high: float | None, spec: str = ".3f") -> str:
    """Return "2.016 [1.990, 2.042]", or the value alone if it has no interval."""
    text = f"{value:{spec}}"
    return text if low is None or high is None else f"{text} [{low:{spec}}, {high:{spec}}]"


def digits_for(values: Iterable[float]) -> str:
    """Return the format of a column: 0.02016, 2.016, 17.720, 6812.3 or 2.016e+09."""
    size = max(map(abs, values), default=0) or 1
    if not 1e-3 < size < 1e7:
        return ".3e"
    power = math.floor(math.log10(size))
    return f".{3 - power if power < -1 else min(3, max(0, 4 - power))}f"


def percent(share: float | None) -> str:
    return DASH if share is None else f"{share:.1%}"
