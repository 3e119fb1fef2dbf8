"""Telling a table's labels from its numbers.

A word is a label. A complex or fractional number never is, and neither is a missing value.
Whole numbers can be both, so they are labels only where the file shows it.
"""

import re
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ris_gym.support.errors import InputError, InputWarning

Kind = Literal["empty", "whole", "missing", "complex", "real", "word"]
SPREADSHEET_ERROR = r"#[¡¿]?[^\W\d][\w/]*[!?]|#(N/?[ABDV]|Н/Д|GETTING_DATA)\b"  # noqa: RUF001
PATTERNS: list[tuple[Kind, str]] = [
    ("empty", r""),
    ("whole", r"[-+]?\d+"),
    ("word", r"\d{4}-\d\d-\d\d"),
    ("missing", rf"{SPREADSHEET_ERROR}|##+|[-?.]|--|<?n/?a>?|null|none|missing|err(or|:\d+)?"),
    ("missing", r"[-+(\d.e\s]*+(nan|inf(inity)?)([-+\d.eij)*\s]|nan|inf)*+"),
    ("real", r"[-+(\s]*+\.?\d[-+\d.,e\s]*+\)?"),
    ("complex", r"[-+(\s]*+\.?\d[-+\d.,eij*\s]*+\)?|.*[\d.] ?[-+] ?[\d.]++(e[-+]?\d++)?\*?[ij].*"),
]
KINDS = re.compile("|".join(f"(?P<_{at}>{each[1]})" for at, each in enumerate(PATTERNS)), re.I)
INDEX_NAME = re.compile(
    r"|#|unnamed.*|[kmn]|(user|ue|element|antenna|draw|row)?[\s_]?(id|idx|index|no|number)?\.?",
    re.IGNORECASE,
)
PARTS = {"re", "im", "real", "imag"}
MAGNITUDES = {"magnitude", "mag", "abs", "amplitude", "amp", "modulus", "gain", "db", "dbm", "rho"}
ANGLES = {"phase", "angle", "ang", "arg", "deg", "degree", "rad", "radian", "theta", "phi"}
SUMMARIES = {"total", "sum", "mean", "average", "avg", "median", "std"}
POLAR = "magnitudes and phases are not read; save magnitude * exp(1j * phase), in linear units"


def kind_of(cell: str) -> Kind:
    found = KINDS.fullmatch(cell)
    return PATTERNS[int(str(found.lastgroup)[1:])][0] if found else "word"


def words_of(text: str) -> set[str]:
    """Return the words of "Phase_deg" or "gainsdB", in lower case and with the singular too."""
    words = {word.lower() for word in re.findall("dB|[A-Z]?(?:(?!dB)[a-z])+|[A-Z]+(?![a-z])", text)}
    return words | {word.removesuffix("s") for word in words}


def counts(values: Sequence[complex] | np.ndarray) -> bool:
    """Whether these are 0, 1, 2 and so on, or 1, 2, 3."""
    return values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def indices_of(cells: Sequence[str]) -> list[float]:
    """Return the values of cells that are all different whole numbers; else nothing."""
    if not all(re.fullmatch(r"[-+]?\d{1,15}(\.\d*)?([eE]\+?\d\d?)?", cell) for cell in cells):
        return []
    values = list(map(float, cells))
    return values if len({each for each in values if each.is_integer()}) == len(values) else []


def stand_out(cells: Sequence[str], others: Sequence[str]) -> bool:
    """Whether `cells` are written as whole numbers, and no number among `others` is."""
    kinds = list(map(kind_of, others))
    # Some tools write a complex zero as 0.
    whole = {cell for cell, kind in zip(others, kinds, strict=True) if kind == "whole"}
    alike = whole - {"0"} if "complex" in kinds else whole
    return bool(others) and not alike and all(kind_of(cell) == "whole" for cell in cells)


def check_numbers(
    place: str, kinds: set[Kind], values: np.ndarray, table: np.ndarray, is_first: bool
) -> None:
    """Refuse a row or a column that is about to be read as channels, but fits labels as well."""
    if values.size == table.size or values.imag.any():
        return
    whole, is_complex, fractional = kinds == {"whole"}, table.imag.any(), table != table.round()
    steps = np.diff(values.real)
    if len(values) > 1 and not steps.any() and values[0] in (0, 1):
        return  # A blocked link, or the reference of a steering vector.
    numbered = len(values) > 1 and counts(values)
    ascends = len(values) > 2 and steps.any() and steps.min() >= 0
    alone = is_first and (
        fractional.sum() == table.size - values.size or (is_complex and values.any())
    )
    fits = numbered or (whole and (alone or (steps.any() if is_complex else ascends)))
    if fits and fractional.any():
        raise InputError(
            f"{place} could hold labels or channels; remove it if they are labels, or else save "
            "the channels as .npy or .mat"
        )
    if numbered or (is_complex and "complex" not in kinds and values.any()):
        message = f"{place} is read as channels, but it could hold labels; if so, remove it"
        warnings.warn(message, InputWarning, stacklevel=2)
