"""One matrix as text, as MATLAB, Octave, NumPy and pandas write it."""

import re
from typing import NamedTuple

import numpy as np

from ris_gym.files.numbers import DecimalMarks, cells_of, clean_table, parse_complex
from ris_gym.support.errors import InputError, naming

NUMBER = re.compile(r"[(\s]*[-+]?\s*(\.?\d[-+\d.,eEijIJ*\s]*|(nan|inf).*)\)?", re.IGNORECASE)
PART = re.compile(r"(?<![a-z])(re|im|real|imag)(?![a-z])", re.IGNORECASE)
DISPLAYED = re.compile(r"\d\s+\*\s*$|^\s*Columns? \d+( through \d+| and \d+)?:?\s*$", re.MULTILINE)
DECIMAL_COMMAS = re.compile(r"(^|,)-?\d+,\d+([eE][-+]?\d+)?[-+]\d+,\d+([eE][-+]?\d+)?[ij]")
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")
"""A spreadsheet's error, such as #DIV/0!, starts a row and no comment."""


class Line(NamedTuple):
    number: int
    text: str


def parse_matrix(text: str) -> np.ndarray:
    """Return the numbers, [rows, columns], without titles, column names or row labels."""
    if DISPLAYED.search(text[:10_000]):
        raise InputError("this is a matrix as MATLAB displays it; save it with writematrix")
    numbered = (Line(*each) for each in enumerate(text.split("\n"), 1))
    lines = [line for line in numbered if re.search(r"""[^\s,;|"']""", line.text)]
    lines = [line for line in lines if not COMMENT.match(line.text)]
    if not lines:
        raise InputError("the file holds no numbers; it may be truncated, so save it again")
    delimiter = next((mark for mark in ";\t|" if mark in lines[-1].text.strip(" \t;")), "")
    if not delimiter:
        spaced = re.search(r"[\dij)] +[-(\d]", lines[-1].text) and not re.search(
            ", ", lines[-1].text
        )
        delimiter = "," if "," in lines[-1].text and not spaced else " "
    if delimiter == "," and DECIMAL_COMMAS.search(lines[-1].text):
        raise InputError(
            "its commas could mark decimals or columns; separate columns with semicolons"
        )
    if delimiter == " ":  # "1 + 2i" is one number.
        lines = [Line(number, re.sub(r" +([-+]) +", r"\1", text)) for number, text in lines]
    names, lines = _below_the_header(lines, delimiter)
    if any(map(PART.search, names)):
        raise InputError(
            "its columns are real and imaginary parts; write complex numbers such as 1+2i, or "
            "one row for each entry under the header draw,user,antenna,element,real,imag"
        )
    if len(names) > len(_cells(lines[0], delimiter)) and delimiter != " ":
        raise InputError(f"line {lines[0].number}: there are fewer numbers than column names")
    if names and _has_labels(names, lines, delimiter):
        label = re.compile(rf"""\s*("[^"]*"|[^{delimiter}]*)[{delimiter}]""")
        lines = [Line(number, label.sub("", text, 1)) for number, text in lines]
    matrix = clean_table("\n".join(line.text for line in lines), delimiter, complex)
    if matrix is None or not np.isfinite(matrix).all():
        matrix = _cell_by_cell(lines, delimiter)
    return matrix if any(re.search("[ijIJ]", line.text) for line in lines) else matrix.real


def _cells(line: Line, delimiter: str) -> list[str]:
    cells = (
        cells_of(line.text, delimiter)
        if len(line.text) < 10**5
        else line.text.split(delimiter.strip() or None)
    )
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _counts(cells: list[str]) -> bool:
    return any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _below_the_header(lines: list[Line], delimiter: str) -> tuple[list[str], list[Line]]:
    """Return the columns' names, if any, and the rows below them and below any titles."""
    last, names = _cells(lines[-1], delimiter), list[str]()
    fractional = not all(cell.isdigit() for cell in last[1:] or last)
    for skipped, line in enumerate(lines):
        cells = _cells(line, delimiter)
        numbers = [bool(NUMBER.fullmatch(cell)) for cell in cells]
        # pandas numbers its columns, and leaves a place for the rows' labels.
        numbered = _counts(cells) or (not numbers[0] and len(cells) > 1 and _counts(cells[1:]))
        if not any(numbers) or (numbered and fractional and not names):
            names = cells if len(cells) >= len(last) - 1 else []
        elif numbers[0] or len(cells) == len(last):
            return names, lines[skipped:]
    raise InputError("the file holds no numbers; it may be truncated, so save it again")


def _has_labels(names: list[str], lines: list[Line], delimiter: str) -> bool:
    firsts = [cells_of(line.text[:200], delimiter)[0] for line in lines]
    width = len(_cells(lines[0], delimiter))
    if width < 2 or (_counts(names) and len(names) == width):
        return False
    unnamed = len(names) < width or not names[0] or names[0].startswith("Unnamed")
    return unnamed or _counts(firsts) or not any(map(NUMBER.fullmatch, firsts))


def _cell_by_cell(lines: list[Line], delimiter: str) -> np.ndarray:
    rows, marks = list[np.ndarray](), DecimalMarks()
    for line in lines:
        cells = _cells(line, delimiter)
        with naming(f"line {line.number}"):
            if rows and len(cells) != len(rows[0]):
                raise InputError(
                    f"there are {len(cells)} numbers, and {len(rows[0])} in the first row; the "
                    "file may be truncated, and decimal commas need semicolons between the columns"
                )
            rows.append(np.array([parse_complex(cell) for cell in cells]))
        marks.see(cells, line.number)
    marks.check()
    return np.array(rows)
