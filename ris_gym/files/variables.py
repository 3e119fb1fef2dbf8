"""The named arrays in a file, and the choice of the one that holds the channels."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ris_gym.files.layout import join_parts
from ris_gym.support.errors import InputError

PART_NAMES = [
    (case(real), case(imaginary))
    for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i"))
    for case in (str.lower, str.title, str.upper)
]
LISTED = 8


@dataclass(frozen=True)
class Variable:
    """A numeric array that is described but perhaps not yet read.

    Attributes:
        names: How users may write it. Messages use the first.
    """

    names: tuple[str, ...]
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[], np.ndarray]


@dataclass(frozen=True)
class Contents:
    """A file's numeric arrays, and the axis order that the file declares, if it does."""

    variables: Sequence[Variable]
    axes: str | None = None


def choose(variables: Sequence[Variable], wanted: str | None) -> Variable:
    """Return the variable called `wanted`, or else the only one that can be the channels."""
    pairs = list(_part_pairs(variables))
    parts = {part.names for pair in pairs for part in pair}
    whole = [each for each in variables if each.names not in parts]
    whole += [_joined(*pair) for pair in pairs]
    arrays = [each for each in whole if math.prod(each.shape) > 1] or whole
    if not arrays:
        raise InputError("the file holds no numeric array; save the channels as one")
    if wanted is not None:
        return _find(variables, "".join(str(wanted).split()), arrays)
    candidates = [each for each in arrays if each.is_complex] or arrays
    if len(candidates) > 1:
        raise InputError(
            "several arrays could be the channels; pick one with --variable (variable= in "
            f"Python): {_listing(candidates)}"
        )
    return candidates[0]


def _find(variables: Sequence[Variable], wanted: str, candidates: Sequence[Variable]) -> Variable:
    by_name = {name: each for each in variables for name in each.names}
    if wanted in by_name:
        return by_name[wanted]
    # A comma inside braces belongs to a subscript.
    if len(parts := re.split(r",(?![^{(]*[})])", wanted)) == 2:
        return _joined(*(_find(variables, part, candidates) for part in parts))
    if ":" in wanted:
        pattern = re.compile(re.escape(wanted).replace(":", r"\d+"))
        if cells := [each for each in variables if any(map(pattern.fullmatch, each.names))]:
            return _stacked(wanted, cells)
    nearest = difflib.get_close_matches(wanted, by_name, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise InputError(f"{wanted!r} is not a numeric array{hint}; choose from {_listing(candidates)}")


def _part_pairs(variables: Sequence[Variable]) -> Iterable[tuple[Variable, Variable]]:
    """Yield real arrays of one shape whose names differ as H_real and H_imag do."""
    real = {each.names[0]: each for each in variables if not each.is_complex}
    for name, first in real.items():
        partners = (
            name[: found.start()] + imaginary + name[found.end() :]
            for word, imaginary in PART_NAMES
            for found in re.finditer(f"^{word}|{word}$", name)
        )
        second = next((real[partner] for partner in partners if partner in real), None)
        if second is not None and second.shape == first.shape:
            yield first, second


def _joined(real: Variable, imaginary: Variable) -> Variable:
    name = f"{real.names[0]},{imaginary.names[0]}"
    if real.shape != imaginary.shape:
        raise InputError(f"the parts {_listing([real, imaginary])} must have one shape")
    return Variable((name,), real.shape, True, lambda: join_parts(real.read(), imaginary.read()))


def _stacked(name: str, cells: Sequence[Variable]) -> Variable:
    if len({cell.shape for cell in cells}) > 1:
        raise InputError(f"the arrays of {name} differ in shape; pick one of {_listing(cells)}")
    return Variable(
        (name,),
        (len(cells), *cells[0].shape),
        any(cell.is_complex for cell in cells),
        lambda: np.stack([cell.read() for cell in cells]),
    )


def _listing(variables: Sequence[Variable]) -> str:
    listed = ", ".join(f"'{each.names[0]}' {each.shape}" for each in variables[:LISTED])
    return listed + (f" and {len(variables) - LISTED} more" if len(variables) > LISTED else "")
