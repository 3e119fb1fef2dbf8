"""The ways in which an array's axes could be meant, and when one can be taken without asking."""

import itertools
import warnings

from ris_gym.readers.contents import Contents, Variable
from ris_gym.readers.layout import LEGEND, NATIVE, letters_of, native_shape
from ris_gym.support import limits
from ris_gym.support.errors import InputError, InputWarning

Sizes = tuple[int, int, int]
USUAL = ("BKNM", "NMKB", "MNKB", "KNMB", "KNM", "NMK", "BKM", "KMB", "MKB", "KM", "MK", "NM", "M")
LISTED = 6


def layout_for(variable: Variable, axes: str | None, expected: Sizes) -> Variable:
    """Return the layout of a stack of cells that has an axis for each letter."""
    own = [variable, *variable.layouts]
    if axes is None:
        return next(
            (each for each in own if each.shape[-3:] == expected and len(each.shape) == 4), variable
        )
    count = len(letters_of(axes))
    for each in own:
        if count in (len(each.shape), sum(size > 1 for size in each.shape)):
            return each
    return variable


def evident_axes(variable: Variable, contents: Contents, expected: Sizes) -> str:
    """Return the axes of an array whose owner has not named them, or refuse to guess."""
    shape = variable.shape
    if shape[-3:] == expected and len(shape) <= 4:
        return NATIVE[-len(shape) :]
    if expected[1] == 1 and shape == expected[::2] and shape[0] != shape[1]:
        return "KM"
    fitting = [each for each in orders_of(variable, expected) if _sizes(shape, each) == expected]
    if len(shape) == 4 and contents.draws_first:
        has_parts = not variable.is_complex and shape[-1] == 2
        if not (has_parts or (fitting and _is_odd(shape, NATIVE))):
            if fitting:
                message = (
                    f"shape {shape} is read as {NATIVE}, but {_words(shape, fitting[0])}; "
                    "name the axes to be sure"
                )
                warnings.warn(message, InputWarning, stacklevel=4)
            return NATIVE
    raise InputError(
        f"the axes of {variable.names[0]!r}, of shape {shape}, are ambiguous; name them with "
        f"--axes (axes= in Python), one letter each ({LEGEND}, C real and imaginary, "
        "1 a singleton)"
        f"{likely_orders(variable, expected)}{contents.advice}"
    )


def likely_orders(variable: Variable, expected: Sizes) -> str:
    """Return the best orders in words, after a colon; "" if there is none."""
    listed = "; ".join(
        _words(variable.shape, each) for each in orders_of(variable, expected)[:LISTED]
    )
    return f": {listed}" if listed else ""


def orders_of(variable: Variable, expected: Sizes) -> list[str]:
    """Return the orders that an array could have, from those nearest to the expected sizes."""
    shape = variable.shape
    pairs = [] if variable.is_complex else [at for at, size in enumerate(shape) if size == 2]
    orders = []
    for parts in (*pairs, None):
        marks = ["C" if at == parts else "" for at in range(len(shape))]
        for at in [at for at, size in enumerate(shape) if size == 1][: max(0, marks.count("") - 4)]:
            marks[at] = "1"
        for letters in map(iter, itertools.permutations(NATIVE, marks.count(""))):
            orders.append("".join(mark or next(letters) for mark in marks))

    def rank(order: str) -> tuple[object, ...]:
        bare = order.replace("C", "").replace("1", "")
        same = sum(a == b for a, b in zip(_sizes(shape, order), expected, strict=True))
        usual = USUAL.index(bare) if bare in USUAL else len(USUAL)
        return same < 3, _is_odd(shape, order), "C" not in order, bare not in USUAL, -same, usual

    return sorted((order for order in orders if "M" in order), key=rank)


def _sizes(shape: tuple[int, ...], order: str) -> tuple[int, ...]:
    return native_shape(shape, order)[1:]


def _is_odd(shape: tuple[int, ...], order: str) -> bool:
    K, N, M = _sizes(shape, order)
    return max(K, N) > M or M > limits.MAX_ELEMENTS


def _words(shape: tuple[int, ...], order: str) -> str:
    return "{} gives B={}, K={}, N={}, M={}".format(order, *native_shape(shape, order))
