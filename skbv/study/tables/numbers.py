"""Cells become floats, whether their decimal mark is a point or a comma.

A cell is a number, a report of a failure, or unreadable. Nothing is guessed: a unit or a currency
makes it unreadable, and whoever needs that cell refuses the table and names it.
"""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from skbv._typing import Array

MARKS = (".", ",")
OTHER_MARK = {".": ",", ",": "."}


def _number(mark: str) -> str:
    """Thousands may be grouped. Fortran writes D for E, or no letter before three digits."""
    groups = rf"(?:[{OTHER_MARK[mark]}]\d{{3}})+|(?:[\s'\u2019]\d{{3}})+"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}))"
    plain = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[edED][+\-\u2212]?\d+)?"
    return rf"[+\-\u2212]?(?:{plain}|\d?[{mark}]\d+[+-]\d{{3}})"


_NUMBERS = {mark: re.compile(_number(mark)) for mark in MARKS}
NUMBER = re.compile(f"(?:{_number('.')}|{_number(',')})")
_AMBIGUOUS = re.compile(r"^([+\-\u2212]?[1-9]\d{0,2}([.,])\d{3})$", re.MULTILINE)  # such as 6.123
_ONE_WAY = re.compile(
    rf"^(?:(?!{_number(',')}$)({_number('.')})|(?!{_number('.')}$){_number(',')})$", re.MULTILINE
)
_GROUPED = re.compile(
    r"^\W?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:\1\d{3}|(?!\1)[.,]\d+)$", re.MULTILINE
)
# In every language, a spreadsheet's error is # and a word in capitals, such as #DIV/0! or #N/D.
SPREADSHEET_ERROR = r"#[¡¿]?[^\W\da-z][^\sa-z,;|]*"
_FAILURE = re.compile(rf"(?i:|n/?a|<na>|null|none|[+-]?(?:nan|inf)\S*|err:\d+)|{SPREADSHEET_ERROR}")
_BOOLEANS = {"true": 1.0, "false": 0.0}
# A cell that begins with a number or holds a fraction is meant as a number, as 12.5 kg, [3] and
# "about 3.2" are, and so is a formula. Names such as "node 7", dates and times are not.
_DRESSED = re.compile(
    rf"\W*{NUMBER.pattern}(?:\D*\d?|\s*±.*|.*[\])])|=.+|[^\W\d].*[^\w.:]\d+[.,]\d+\D*"
)


class Marks(NamedTuple):
    """What the cells of a column show of points and commas."""

    decimal: str | None
    grouping: str | None  # what separates thousands
    doubts: dict[str, str]  # for each mark, a cell in which it could be either


def marks_in(cells: Array) -> Marks:
    if cells.dtype != object:
        return Marks(None, None, {})
    text = "\n".join([cell for cell in cells if isinstance(cell, str)])
    proof, grouped = re.search("[.,]", text) and _ONE_WAY.search(text), _GROUPED.search(text)
    # Text among real fractions was typed by hand, and is held to the way that those print.
    has_fractions = any(isinstance(cell, float) and cell % 1 > 0 for cell in cells)
    decimal = "." if has_fractions or (proof and proof[1]) else "," if proof else None
    doubts = {mark: cell for cell, mark in reversed(_AMBIGUOUS.findall(text))}
    return Marks(decimal, grouped[1] if grouped else None, doubts)


def read_cells(cells: Array, mark: str) -> tuple[Array, Array]:
    """The floats, with NaN for a failure, and which cells are unreadable."""
    with suppress(ValueError, TypeError, OverflowError):
        # Python would read 1_0 as ten.
        if cells.dtype != object or (mark == "." and "_" not in "".join(map(str, cells))):
            return cells.astype(float), np.zeros(len(cells), bool)
    floats = np.array([_read(cell, mark) for cell in cells], dtype=object)
    return floats.astype(float), np.equal(floats, np.array(None))


def _read(cell: object, mark: str) -> float | None:
    if not isinstance(cell, str):
        with suppress(TypeError, ValueError, OverflowError):
            return np.nan if pd.isna(cell) else float(cell)  # type: ignore[arg-type]
        return None
    if _NUMBERS[mark].fullmatch(cell):
        text = re.sub(rf"[{OTHER_MARK[mark]}\s'\u2019]", "", cell).replace("\u2212", "-")
        return float(re.sub(r"[dD]|(?<=\d)(?=[+-])", "e", text.replace(mark, ".")))
    return np.nan if _FAILURE.fullmatch(cell) else _BOOLEANS.get(cell.lower())


def is_dressed(cells: Array) -> bool:
    """Whether most of these unreadable cells are meant as numbers."""
    is_label = len(cells) > 1 and len(set(map(str, cells))) == 1 and str(cells[0])[0].isalpha()
    n_dressed = sum(bool(_DRESSED.fullmatch(str(cell))) for cell in cells)
    return 2 * n_dressed > len(cells) and not is_label  # such as "Python 3.11" in every row
