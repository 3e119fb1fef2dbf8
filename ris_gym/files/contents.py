"""What a reader says of a file before any array is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

LISTED = 8


@dataclass(frozen=True)
class Variable:
    """An array that is described but perhaps not yet read.

    Attributes:
        names: How users may write it. Messages use the first.
        layouts: The same numbers under other counts of axes, as a stack of cells has.
    """

    names: tuple[str, ...]
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[], np.ndarray]
    layouts: tuple["Variable", ...] = ()

    @classmethod
    def other(cls, names: tuple[str, ...]) -> "Variable":
        """Return the place of something that holds no numbers, so that no stack passes over it."""
        return cls(names, (0,), False, lambda: np.zeros(0))

    @property
    def is_numeric(self) -> bool:
        return self.shape != (0,)


@dataclass(frozen=True)
class Contents:
    """A file's arrays, and what its format says of their axes.

    Attributes:
        axes: The order that the file declares.
        draws_first: Four axes are BKNM by convention. MATLAB users put draws last just as often.
        advice: For a user whose axes are ambiguous.
    """

    variables: Sequence[Variable]
    axes: str | None = None
    draws_first: bool = True
    advice: str = ""


def listing(variables: Sequence[Variable]) -> str:
    listed = ", ".join(f"'{each.names[0]}' {each.shape}" for each in variables[:LISTED])
    return listed + (f" and {len(variables) - LISTED} more" if len(variables) > LISTED else "")
