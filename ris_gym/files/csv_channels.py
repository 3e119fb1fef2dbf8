"""Channels as CSV: one row for each entry, under the header

draw,user,antenna,element,value      or      draw,user,antenna,element,real,imag
"""

import cmath
import csv
import math
import re
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ris_gym.files.layout import NATIVE
from ris_gym.files.output import write_csv
from ris_gym.files.text import read_text
from ris_gym.files.variables import Contents, Variable
from ris_gym.support import limits
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, naming

INDICES = ("draw", "user", "antenna", "element")
MAX_BYTES = 2**30
DELIMITERS = ",;\t| "
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def write_channels(path: Path, H: Complex) -> None:
    """Write channels [B, K, N, M] with indices from 0."""
    rows = (
        dict(zip(INDICES, index, strict=True), real=float(value.real), imag=float(value.imag))
        for index, value in np.ndenumerate(H)
    )
    write_csv(path, (*INDICES, "real", "imag"), rows)


@contextmanager
def open_csv(path: Path, wanted: str | None) -> Iterator[Contents]:
    """Read the table. Its header names the axes."""
    H = _parse(read_text(path, MAX_BYTES).split("\n"))
    yield Contents([Variable((wanted or "H",), H.shape, True, lambda: H)], NATIVE)


def parse_complex(text: str) -> complex:
    """Read `1+2i`, `1 + 2j`, `(1+2j)`, `1+-2i` or `1,5e-3-2E-4i`."""
    tidy = re.sub(r"\s*([-+()]|\*?[ij]$)\s*", r"\1", text.lower()).replace("+-", "-")
    if re.fullmatch(r"\([^ij]*\)", tidy):
        raise InputError(f"{text!r} could be positive or negative; write a sign, not brackets")
    try:
        value = complex(re.sub(r"\*?[ij](?=\)?$)", "j", tidy).replace(",", "."))
    except ValueError:
        raise InputError(f"{text!r} is not a number; write it as 1.5e-3-2e-4i") from None
    if not cmath.isfinite(value):
        raise InputError(f"{text!r} is NaN or infinity; remove or repair that draw")
    return value


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Return the header's line number, its delimiter and its names. Titles may stand above it."""
    for number, line in enumerate(lines[:100], 1):
        for delimiter in DELIMITERS:
            names = [cell.lower() for cell in _cells(line, delimiter)]
            if set(INDICES) <= set(names) and ("value" in names or {"real", "imag"} <= set(names)):
                if any(names.count(name) > 1 for name in (*INDICES, "value", "real", "imag")):
                    raise InputError(f"line {number}: the header names a column twice; keep one")
                return number, delimiter, names
    raise InputError(
        f"there is no header; start the table with {','.join(INDICES)},value "
        "(or real,imag in place of value) and give one row for each entry"
    )


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells]


def _parse(lines: list[str]) -> Complex:
    header_line, delimiter, names = _find_header(lines)
    parts = ["real", "imag"] if {"real", "imag"} <= set(names) else ["value"]
    columns = [names.index(name) for name in (*INDICES, *parts)]
    indices, values = array("q"), array("d")
    marks: dict[str, str] = {}
    for number, line in enumerate(lines[header_line:], header_line + 1):
        cells = _cells(line, delimiter)
        if not any(cells) or line.startswith("# ") or line == lines[header_line - 1]:
            continue
        with naming(f"line {number}"):
            if len(cells) <= max(columns) or any(cells[len(names) :]):
                raise InputError(
                    f"there are {len(cells)} cells under {len(names)} column names; the file may "
                    "be truncated, and decimal commas need semicolons between the columns"
                )
            texts = [cells[column] for column in columns]
            indices.extend(map(_index, texts[: len(INDICES)]))
            numbers = [parse_complex(text) for text in texts[len(INDICES) :]]
            if len(numbers) == 2 and (numbers[0].imag or numbers[1].imag):
                raise InputError("real and imag take real numbers; put complex ones under value")
            values.extend((numbers[0].real, numbers[1].real if numbers[1:] else numbers[0].imag))
        for text in texts[len(INDICES) :]:
            mark = "thousands" if THOUSANDS.fullmatch(text) else "," if "," in text else "."
            if mark != "." or "." in text:
                marks.setdefault(mark, f"{text!r} on line {number}")
    _check_decimal_marks(marks)
    return _assemble(np.reshape(indices, (-1, len(INDICES))), np.asarray(values).view(complex))


def _index(text: str) -> int:
    # "1.000" is left out: it may be a thousand.
    plain = re.fullmatch(r"\+?\d{1,9}([.,]0{1,2})?|\d([.,]\d+)?[eE]\+?0?\d", text)
    if not plain or (value := parse_complex(text).real) % 1:
        raise InputError(f"{text!r} is not an index; {', '.join(INDICES)} take whole numbers")
    return int(value)


def _check_decimal_marks(marks: dict[str, str]) -> None:
    if "," in marks and "." in marks:
        raise InputError(f"{marks[',']} and {marks['.']} differ in their decimal mark; use one")
    if "thousands" in marks and "," not in marks:
        raise InputError(
            f"the comma of {marks['thousands']} could mark decimals or thousands; "
            "use a decimal point and no thousands separator"
        )


def _assemble(indices: np.ndarray, values: Complex) -> Complex:
    if not len(values):
        raise InputError("there are no rows under the header; give one row for each entry")
    # Draws may count from 0 or 1, and so may the rest, but those together: else a lost row hides.
    first = np.array([indices[:, 0].min(), *[indices[:, 1:].min()] * 3]).clip(max=1)
    shape = tuple((indices.max(0) - first + 1).tolist())
    limits.check_sizes(*shape)
    flat = np.ravel_multi_index(tuple((indices - first).T), shape)
    present, counts = np.unique(flat, return_counts=True)

    def entry(position: int) -> str:
        index = np.unravel_index(position, shape) + first
        return ", ".join(f"{name} {each}" for name, each in zip(INDICES, index, strict=True))

    if counts.max() > 1:
        raise InputError(f"{entry(present[counts.argmax()])} appears twice; keep one row")
    if len(present) < math.prod(shape):
        gap = np.count_nonzero(present == np.arange(len(present)))
        raise InputError(
            f"{entry(int(gap))} is missing; the file may be truncated, so save it again"
        )
    return values[flat.argsort()].reshape(shape)
