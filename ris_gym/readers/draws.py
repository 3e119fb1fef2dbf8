"""Pairing the draws of hops that are stored apart, each with its own axes B."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np

from ris_gym.readers.contents import Variable
from ris_gym.readers.layout import resolve_axes
from ris_gym.support import limits
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, InputWarning

MERGE = "save each hop with its draws along one axis, in the same order"


class Draws(NamedTuple):
    """How a hop's draws are stored. Axes of size 1 do not count.

    Attributes:
        sizes: Of its axes B.
        end: "first" or "last" if those axes all stand together at that end, and otherwise "".
        grid: The sizes of the cells or numbered arrays, if a single axis B runs over a grid.
    """

    sizes: tuple[int, ...]
    end: str
    grid: tuple[int, ...]


def draws_of(variable: Variable, axes: str) -> Draws:
    """Return how the draws of a variable with these axes are stored."""
    shape, letters = resolve_axes(variable.shape, axes)
    sizes = tuple(
        size for size, letter in zip(shape, letters, strict=True) if letter == "B" and size > 1
    )
    order = "".join(letter for size, letter in zip(shape, letters, strict=True) if size > 1)
    end = ""
    if order.startswith("B" * len(sizes)):
        end = "first"
    elif order.endswith("B" * len(sizes)):
        end = "last"
    grid = _grid_of(variable)
    is_merged = len(grid) > 1 and order.startswith("B") and sizes[0] == math.prod(grid)
    return Draws(sizes, end, grid if is_merged else ())


def paired(parts: dict[str, Complex], draws: dict[str, Draws]) -> dict[str, Complex]:
    """Return hops [B, ...] whose rows belong together. A hop with a single draw stays so.

    The hop with the most draws sets the order. The axes of the others are matched to its axes by
    size, and a hop is repeated along an axis that it lacks.
    """
    several = {name: draws[name] for name in "HTD" if name in parts and draws[name].sizes}
    if len(several) < 2:
        return parts
    grids = {name: each.grid for name, each in several.items() if each.grid}
    if len(set(grids.values())) > 1:
        raise InputError(
            f"the hops are stacked from different grids: {_counted(grids)}; for cells, write "
            f"{{:,:}} with a B for each colon, or {MERGE}"
        )
    whole = max((each.sizes for each in several.values()), key=math.prod)
    counted = _counted({name: each.sizes for name, each in several.items()})
    if any(
        each.sizes.count(size) > whole.count(size)
        for each in several.values()
        for size in each.sizes
    ):
        raise InputError(
            f"the hops differ in their draws: {counted}; each axis B must have the size of one in "
            f"the hop with the most draws. Check the place of B in the axes, or {MERGE}"
        )
    _check_equal_sizes(list(several.values()), whole, counted)
    return parts | {name: _spread(parts[name], each.sizes, whole) for name, each in several.items()}


def _check_equal_sizes(draws: list[Draws], whole: tuple[int, ...], counted: str) -> None:
    """Refuse axes B that sizes cannot tell apart. Hops that are all stored alike get a warning."""
    equal = {size for size in whole if whole.count(size) > 1}
    concerned = [each for each in draws if not equal.isdisjoint(each.sizes)]
    if len(concerned) < 2:
        return
    doubt = f"axes B of equal size cannot be matched between the hops: {counted}"
    if not all(each.sizes == whole and each.end == concerned[0].end != "" for each in concerned):
        raise InputError(f"{doubt}; {MERGE}")
    message = f"{doubt}. They are paired in their stored order; if that differs, {MERGE}"
    warnings.warn(message, InputWarning, stacklevel=4)


def _spread(part: Complex, own: tuple[int, ...], whole: tuple[int, ...]) -> Complex:
    """Return a hop whose draws have the axes `own` with one row for each draw of `whole`."""
    if own == whole:
        return part
    limits.check_bytes((math.prod(whole), *part.shape[1:]))
    indices = np.indices(whole).reshape(len(whole), -1)
    free, matched = list(whole), []
    for size in own:
        axis = free.index(size)
        matched.append(indices[axis])
        free[axis] = 0
    return part[np.ravel_multi_index(matched, own)]


def _grid_of(variable: Variable) -> tuple[int, ...]:
    """Return how many values each number takes in the names of a stack's arrays."""
    numbers = [re.findall(r"\d+", each.names[-1]) for each in variable.stored]
    sizes = (len(set(values)) for values in zip(*numbers, strict=False))
    return tuple(size for size in sizes if size > 1)


def _counted(sizes: dict[str, tuple[int, ...]]) -> str:
    return ", ".join(f"{name} has {' by '.join(map(str, own))}" for name, own in sizes.items())
