"""Many arrays as one: the cells of `H{:,:}`, or the numbered variables of `h*`."""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ris_gym.readers.contents import Variable, listing
from ris_gym.support.errors import InputError, InputWarning

NUMBER = r"[\W_]?\d+"
Places = dict[tuple[int, ...], Variable]


def stack_cells(variables: Sequence[Variable], wanted: str) -> Variable | None:
    """Return the cells that `wanted` names, with one new axis in front for each colon.

    Its other layouts have an axis for each of the cell array's own, or one for all cells.
    """
    places = dict(_matches(variables, wanted, r"(\d+)"))
    if not places:
        return None
    holders = wanted[: re.search(r":[^:]*?[})](?=[^:]*$)|$", wanted).end()]  # type: ignore[union-attr]
    for place, holder in _matches(variables, holders, r"(\d+)"):
        if place not in places or not places[place].is_numeric or 0 in places[place].shape:
            raise InputError(
                f"the arrays of {wanted} differ in shape, since {holder.names[0]} is empty or "
                "holds something else; fill it or remove it"
            )
    stacked = _grid(wanted, places)
    subscripts = dict(_matches(variables, wanted, r"(\d+(?:,\d+)*)"))
    kept = np.ptp(list(subscripts), axis=0) > 0 if len(set(map(len, subscripts))) == 1 else []
    own = {tuple(np.compress(kept, place).tolist()): cell for place, cell in subscripts.items()}
    flat: Places = {(number,): cell for number, cell in enumerate(places.values())}
    layouts = (each for each in (own, flat) if len(each) == len(places))
    return dataclasses.replace(stacked, layouts=tuple(_grid(wanted, each) for each in layouts))


def stack_numbered(variables: Sequence[Variable], wanted: str) -> Variable | None:
    """Return the variables that `wanted` matches, in numeric order, along a new first axis."""

    def matching(star: str, name: str = wanted) -> list[Variable]:
        pattern = re.compile(star.join(map(re.escape, name.split("*"))))
        return [each for each in variables if pattern.fullmatch(each.names[0])]

    def numbers(variable: Variable) -> list[int]:
        return [int(each) for each in re.findall(r"\d+", variable.names[0])]

    # Beside h1 and h2, a variable called height is no user.
    found = matching(NUMBER) or [each for each in matching(".*") if each.is_numeric]
    if not found:
        return None
    found.sort(key=lambda each: (numbers(each), each.names[0]))
    if [each.names[0] for each in found] == [name := wanted.removesuffix("*")]:
        message = f"{wanted} is a stack of {name} alone; for its conjugate, write conj({name})"
        warnings.warn(message, InputWarning, stacklevel=2)
    # In run*/H, a run that has no H is a gap too.
    holder = re.match(r".*\*[^./{(]*", wanted)[0]  # type: ignore[index]
    if _has_gap(list(map(numbers, found))) or len(matching(NUMBER, holder)) > len(found):
        message = (
            f"the numbers of {wanted} have a gap; check that none is missing: {listing(found)}"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return _grid(wanted, {(number,): each for number, each in enumerate(found)})


def _has_gap(numbers: list[list[int]]) -> bool:
    """Whether the numbers in some names fall short of a full grid that counts from 0 or 1."""
    axes = [axis for axis in map(set, zip(*numbers, strict=False)) if len(axis) > 1]
    return math.prod(max(axis) - min(*axis, 1) + 1 for axis in axes) > len(numbers)


def _matches(
    variables: Sequence[Variable], wanted: str, colon: str
) -> Iterator[tuple[tuple[int, ...], Variable]]:
    """Yield each variable that fits, with what stands for the colons in its last fitting name."""
    pattern = re.compile(colon.join(map(re.escape, wanted.split(":"))))
    for variable in variables:
        if found := next(filter(None, map(pattern.fullmatch, variable.names[::-1])), None):
            yield tuple(map(int, ",".join(found.groups()).split(","))), variable


def _grid(name: str, places: Places) -> Variable:
    cells = [places[place] for place in sorted(places)]
    sizes = tuple(len(set(axis)) for axis in zip(*places, strict=True))
    if len({cell.shape for cell in cells}) > 1 or math.prod(sizes) != len(cells):
        raise InputError(f"the arrays of {name} differ in shape; pick one of {listing(cells)}")
    shape = (*sizes, *cells[0].shape)
    is_complex = any(cell.is_complex for cell in cells)

    def read() -> np.ndarray:
        return np.stack([cell.read() for cell in cells]).reshape(shape)

    return Variable((name,), shape, is_complex, read, members=tuple(cells))
