"""The named arrays in a file, and the choice of the one that holds the channels."""

import difflib
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ris_gym.readers.contents import Variable, listing
from ris_gym.readers.labels import ANGLES, POLAR, words_of
from ris_gym.readers.layout import join_parts
from ris_gym.readers.stacking import stack_cells, stack_numbered
from ris_gym.support.errors import InputError

PART_NAMES = [
    (case(real), case(imaginary))
    for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i"))
    for case in (str.lower, str.title, str.upper)
]
HOPS = "variable='H=Hr T=G D=Hd' with axes='H=KMB T=MLB D=KLB'"
CALL = re.compile(r"(?:np\.)?(?:c?transpose|herm(?:itian)?|conj(?:ugate)?|)\((.+)\)")
POSTFIX = re.compile(
    r"(\.?['\u2019]|(\^|\*\*)\{?[HhT*]\}?|\.m?[HT]|\.conj(ugate)?\(\)|\^?[\u2020\u1d34])$"
)


def conjugated(name: str | None) -> tuple[str | None, bool]:
    """Return the name inside "conj(name)", and whether it was so written."""
    found = re.fullmatch(r"\s*conj\s*\((.+)\)\s*", name or "", re.IGNORECASE)
    return (found[1].strip(), True) if found else (name, False)


def choose(variables: Sequence[Variable], wanted: str | None) -> Variable:
    """Return the variable called `wanted`, or else the only one that can be the channels."""
    numeric = [each for each in variables if each.is_numeric]
    pairs = list(_part_pairs(numeric))
    parts = {part.names for pair in pairs for part in pair}
    whole = [each for each in numeric if each.names not in parts]
    whole += [_joined(*pair) for pair in pairs]
    arrays = [each for each in whole if math.prod(each.shape) > 1] or whole
    if not arrays:
        raise InputError("the file holds no numeric array; save the channels as one")
    if wanted is not None:
        spaced = any(wanted in each.names for each in numeric)
        return _find(variables, wanted if spaced else "".join(str(wanted).split()), whole, arrays)
    candidates = [each for each in arrays if each.is_complex] or arrays
    if len(candidates) > 1:
        raise InputError(
            "several arrays could be the channels; pick one with --variable (variable= in "
            f"Python): {listing(candidates)}{_stacking_hint(candidates)}; if they are the hops "
            f"of one link, name each, as in {HOPS}"
        )
    return candidates[0]


def _find(
    variables: Sequence[Variable],
    wanted: str,
    whole: Sequence[Variable],
    candidates: Sequence[Variable],
) -> Variable:
    by_name = {name: each for each in variables if each.is_numeric for name in each.names}
    if wanted in by_name:
        return by_name[wanted]
    # A comma inside braces belongs to a subscript.
    if len(parts := re.split(r",(?![^{(]*[})])", wanted)) == 2:
        apart = [each for each in variables if each.is_numeric]
        return _joined(*(_find(variables, part, apart, candidates) for part in parts))
    stacked = None
    if ":" in wanted:
        stacked = stack_cells(variables, wanted)
    elif "*" in wanted:
        stacked = stack_numbered([*whole, *(v for v in variables if not v.is_numeric)], wanted)
    if stacked:
        return stacked
    if (bare := without_operators(wanted)) in by_name:
        raise InputError(
            f"{wanted!r} is not a variable; for a conjugate write conj({bare}), and for a "
            f"transpose give the axes in the order in which {bare} {by_name[bare].shape} is stored"
        )
    if "=" in wanted:
        raise InputError(f"{wanted!r} is not a variable; the hops are H, T and D, as in {HOPS}")
    nearest = difflib.get_close_matches(wanted, list(by_name)[:10_000], n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else _stacking_hint(candidates)
    raise InputError(f"{wanted!r} is not a numeric array{hint}; choose from {listing(candidates)}")


def without_operators(name: str) -> str:
    """Return "Hr" for Hr', Hr^H, Hr.conj() or ctranspose(Hr)."""
    call = CALL.fullmatch(name)
    shorter = call[1] if call else POSTFIX.sub("", name)
    return name if shorter == name else without_operators(shorter)


def _stacking_hint(candidates: Sequence[Variable]) -> str:
    names = (re.sub(r"(?<=[{(])\d+", ":", each.names[0]) for each in candidates)
    patterns = {name if ":" in name else re.sub(r"\d+", "*", name) for name in names}
    alike = len(patterns) == len({each.shape for each in candidates}) == 1 < len(candidates)
    return f", or stack them with {patterns.pop()!r}" if alike else ""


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
        raise InputError(f"the parts {listing([real, imaginary])} must have one shape")
    if (words_of(imaginary.names[0]) - words_of(real.names[0])) & ANGLES:
        raise InputError(f"{name!r} must be a real and an imaginary part: {POLAR}")
    layouts = tuple(map(_joined, real.layouts, imaginary.layouts))

    def read() -> np.ndarray:
        return join_parts(real.read(), imaginary.read())

    return Variable((name,), real.shape, True, read, layouts, (real, imaginary))
