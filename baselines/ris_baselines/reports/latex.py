"""A table as LaTeX that fits a two-column page, and needs only the booktabs package."""

import re
import unicodedata
from collections.abc import Iterator

from ris_baselines.reports.table import DASH, Table

PAGE_CHARACTERS = 125
"""Of footnote-sized figures across an IEEE page, with the gaps between columns."""
GAP, LONGEST_NAME = 2, 24
ESCAPES = {letter: rf"\{letter}" for letter in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
}
GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
GREEK += " varsigma sigma tau upsilon phi chi psi omega"
ESCAPES |= {
    chr(code): rf"$\{name}$" for code, name in enumerate(GREEK.split(), 0x3B1) if name != "o"
}
ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"


def latex_table(table: Table, caption: str) -> str:
    """Return a `table*` float. Columns that would not fit go into a further block below."""
    lines = [r"% Made by ris-gym. It needs \usepackage{booktabs}.", r"\begin{table*}[t]"]
    lines += [
        rf"\caption{{{escaped(caption)}}}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
    ]
    columns = list(zip(table.header, *table.rows, strict=True))
    widths = [max(map(_width, column)) for column in columns]
    keys = range(table.keys)
    wraps = [widths[key] > LONGEST_NAME for key in keys]
    left = "".join(r"p{3.4cm}" if wrap else "l" for wrap in wraps)
    room = PAGE_CHARACTERS - sum(min(widths[key], LONGEST_NAME) + GAP for key in keys)
    for number, block in enumerate(_blocks(widths, table.keys, room)):
        header, *rows = (
            " & ".join(_cell(row[at], at in keys and wraps[at]) for at in (*keys, *block)) + r" \\"
            for row in (table.header, *table.rows)
        )
        lines += [r"\par\medskip"] if number else []
        lines += [rf"\begin{{tabular}}{{{left}{'r' * len(block)}}}", r"\toprule", header]
        lines += [r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"]
    return "\n".join([*lines, r"\end{table*}", ""])


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it is. pdfLaTeX gets code points for scripts it lacks."""
    return "".join(map(_letter, unicodedata.normalize("NFC", " ".join(text.split()))))


def _letter(letter: str) -> str:
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if letter in ESCAPES:
        return ESCAPES[letter]
    if letter.isprintable() and (letter.isascii() or letter in "ßøØæÆłŁ"):
        return letter
    if ord(letter) < 0x180 and base.isalpha() and accents and accents[0] in ACCENTS:
        return letter
    own = letter if letter.isprintable() else ""
    return rf"\ifdefined\Umathchar {own}\else[U+{ord(letter):04X}]\allowbreak\fi{{}}"


def _cell(text: str, wraps: bool) -> str:
    if text == DASH:
        return "--"
    if wraps:  # A long word gets places to break at.
        words = (map(escaped, re.findall(".{1,12}", word)) for word in text.split())
        return r"\raggedright{}" + " ".join(r"\allowbreak{}".join(word) for word in words)
    cell = re.sub(r"(^|[\[ ])-(?=\d)", r"\1$-$", escaped(text))
    return f"{{}}{cell}" if cell.startswith(("[", "*")) else cell  # Else the last \\ takes it.


def _width(text: str) -> int:
    return len(text) + len("U+0000]") * escaped(text).count("[U+")


def _blocks(widths: list[int], first: int, room: int) -> Iterator[list[int]]:
    block: list[int] = []
    for column in range(first, len(widths)):
        if block and sum(widths[each] + GAP for each in (*block, column)) > room:
            yield block
            block = []
        block.append(column)
    yield block
