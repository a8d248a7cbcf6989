"""Cells become floats, whichever way their numbers are written.

A column's text is joined into one string, so that each rule is one pass of a regular expression.
"""

import re
import unicodedata
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.study.tables.table import Table

MARKS = (".", ",")
FORMULA = re.compile(r"=[^=\n].*")  # as text, in place of its result
_OTHER = {".": ",", ",": "."}
_FLAGS = re.MULTILINE | re.IGNORECASE | re.ASCII
_EXPONENT = r"(?:[edq][+-]?\d+)?"  # Fortran writes D, or Q
# A spreadsheet's errors in any language, such as #DIV/0!, #¿NOMBRE? and #N/D. Four tongues write
# "not available" with neither a slash nor a mark at its end. LibreOffice has numbers too.
ERROR_VALUE = (
    r"(?u:#[¡¿]?[\w/.]+[!?]|#[^\W\d]/[^\W\d]|#(?:NV|YOK|HIÁNYZIK|NENÍ_K_DISPOZICI)|Err:\d{3})"
)
# What programs write for a value that is missing or could not be computed.
_MISSING = rf"n/?a|<na>|null|none|[+-]?nan(?:q|\(\w+\))?|-?1\.#(?:qnan|ind|inf)0*|{ERROR_VALUE}"
_WORDS = rf"true|false|[+-]?inf(?:inity)?|{_MISSING}"


def _number(mark: str) -> str:
    groups = "|".join(rf"(?:[{separator}]\d{{3}})+" for separator in _OTHER[mark] + " '")
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}))", re.escape(mark)
    # Fortran drops the letter from an exponent of three digits.
    return rf"[+-]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+){_EXPONENT}|\d?{mark}\d+[+-]\d{{3}})"


_POINT, _COMMA = map(_number, MARKS)
_AMBIGUOUS = {m: re.compile(rf"^[+-]?[1-9]\d{{0,2}}[{m}]\d{{3}}$", _FLAGS) for m in MARKS}
_UNREADABLE = {m: re.compile(rf"^(?!(?:{_number(m)}|{_WORDS})$).+", _FLAGS) for m in MARKS}
_PROOF = re.compile(rf"^(?:(?!{_COMMA}$)(?P<point>{_POINT})|(?!{_POINT}$){_COMMA})$", _FLAGS)
_GROUPS = {
    m: re.compile(rf"^[+-]?[1-9]\d{{0,2}}[{m}]\d{{3}}(?:[{m}]\d{{3}}|[{_OTHER[m]}]\d)", _FLAGS)
    for m in MARKS
}
_ANY_NUMBER = re.compile(rf"{_POINT}|{_COMMA}", _FLAGS)
_MEANT_AS_NUMBER = re.compile(
    rf"^(?:\(?(?:{_POINT}|{_COMMA}) ?[%)]?|[+-]?inf|{ERROR_VALUE}|{FORMULA.pattern})$", _FLAGS
)
# A number in some dress: brackets, a type, a currency or a bound before it; a unit, an error bar or
# more numbers after it. Names such as "node 7", dates and times have none of these forms.
_DRESSED = re.compile(
    r"^(?:[\w.]+\()?[\[({<>=~≈≤≥'+ -]*(?:[A-Z]{0,3}[$¢-¥₠-₿]|(?-i:[A-Z]{3} |kr\.? ?|Fr\. ?))? ?"
    rf"(?:{_POINT}|{_COMMA})(?:[^\d\n]{{1,12}}\d?|.*[\])}}]| ?(?:±|\+/?-).*)?$",
    _FLAGS,
)
_FRACTION = re.compile(r"^[^\d\n]*\d+[.,]\d+[^\d\n]*$", _FLAGS)
_BEYOND_PLAIN = re.compile(r"[^\d.eE+\n-]")
_TO_ASCII = {
    **{code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFF01, 0xFF5F)},
    **dict.fromkeys(map(ord, "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"), " "),
    ord("\N{MINUS SIGN}"): "-",
    ord("\N{RIGHT SINGLE QUOTATION MARK}"): "'",
}
_REWRITES = [
    (re.compile(rf"^(?:{_MISSING})$", _FLAGS), "nan"),
    (re.compile("^true$", _FLAGS), "1"),
    (re.compile("^false$", _FLAGS), "0"),
    (re.compile(r"[dq]|(?<=\d)(?=[+-]\d)", _FLAGS), "e"),
]


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_ANY_NUMBER.fullmatch(_plain(cell).strip()))
    return isinstance(cell, Number) and cell == cell


class Numbers:
    """Reads a table's columns. Where one leaves its decimal mark in doubt, the others may tell."""

    def __init__(self, table: Table, decimal: str | None = None) -> None:
        self._table, self._decimal = table, decimal

    def holds_any(self, column: int) -> bool:
        """Whether some cell is meant as a number, well written or not."""
        numbers, _, _, text = _split(self._table.columns[column])
        is_plain = not np.isnan(numbers).all() or _MEANT_AS_NUMBER.search(text)
        return bool(is_plain or _fits_most(_DRESSED, text))

    def may_hold_any(self, column: int) -> bool:
        """Whether the cells are words around a fraction that varies, as in ``cost: 3.2``."""
        text = _split(self._table.columns[column])[3]
        return _fits_most(_FRACTION, text) and len(set(_FRACTION.findall(text))) > 1

    def read(self, column: int, *, is_echo: bool = False) -> tuple[Array, Array]:
        """The floats, with NaN for blanks; and which cells hold something else.

        An echo of `ask` may keep its decimal points among values that have commas.
        """
        numbers, unreadable, rows, text = _split(self._table.columns[column])
        if not len(rows):
            return numbers, unreadable
        mark = self._mark(column, rows, text, is_echo, bool((numbers > np.floor(numbers)).any()))
        if mark == "." and not _BEYOND_PLAIN.search(text):
            try:
                numbers[rows] = _floats(text)
                return numbers, unreadable
            except ValueError:
                pass
        text = _UNREADABLE[mark].sub("?", text)
        unreadable[rows] = [cell == "?" for cell in text.split("\n")]
        for pattern, replacement in _REWRITES:
            text = pattern.sub(replacement, text)
        text = text.translate(str.maketrans(mark, ".", f"{_OTHER[mark]} '?"))
        numbers[rows] = _floats(text)
        return numbers, unreadable

    def _mark(self, column: int, rows: Array, text: str, is_echo: bool, has_floats: bool) -> str:
        """The column's decimal mark. Cells that have the other one will be unreadable."""
        # Text among real fractions was typed by hand, and is held to the way that they print.
        own = "." if has_floats else _first_proven(text)
        if self._decimal and not (is_echo and own):
            return self._decimal
        marks = {own} if own else set()
        for mark in MARKS:
            if mark != own and mark in text and (cell := _AMBIGUOUS[mark].search(text)):
                marks.add(self._settle(mark))
                if None in marks or len(marks) > 1:
                    raise self._table.refusal(
                        rows[text.count("\n", 0, cell.start())],
                        f"has {cell[0]!r} under {self._table.names[column]!r}, which could be "
                        f"{cell[0].replace(',', '.')} or {cell[0].replace(mark, '')}: the table "
                        "does not show whether that is a decimal mark or separates thousands. "
                        "Pass decimal='.' or decimal=','.",
                    )
        return marks.pop() if marks else "."

    def _settle(self, mark: str) -> Any:
        """The decimal mark, given a cell such as 6.123 that has `mark`; None if in doubt."""
        decimals = set(filter(None, map(_first_proven, self._texts)))
        # A mark counts as separating thousands only where some cell shows it doing so.
        if any(_GROUPS[mark].search(text) for text in self._texts):
            return None if mark in decimals else _OTHER[mark]
        is_usual = mark == "." and not self._table.may_group_by_point and not decimals
        return mark if is_usual or decimals == {mark} else None

    @cached_property
    def _texts(self) -> list[str]:
        return [_split(cells)[3] for cells in self._table.columns]


def _fits_most(pattern: re.Pattern[str], text: str) -> bool:
    """A few may fit by chance, as a hash such as 12ab does."""
    filled = re.sub(rf"^(?:{_MISSING})$", "", text, flags=_FLAGS).split("\n")
    return 2 * len(pattern.findall(text)) > sum(map(bool, filled))


def _first_proven(text: str) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    proof = _PROOF.search(text) if "." in text or "," in text else None
    return proof and ("." if proof["point"] else ",")


def _split(cells: Array) -> tuple[Array, Array, Array, str]:
    """The cells that are numbers already, those that never can be, and the rest's rows and text."""
    unreadable = np.zeros(len(cells), bool)
    if cells.dtype != object:
        return cells.astype(float), unreadable, np.empty(0, int), ""
    numbers, rows = np.full(len(cells), np.nan), np.arange(len(cells))
    if pd.api.types.infer_dtype(cells, skipna=False) != "string":
        is_text = np.array([isinstance(cell, str) for cell in cells], bool)
        rows = np.flatnonzero(is_text)
        for row in np.flatnonzero(~is_text & ~pd.isna(cells)).tolist():
            try:
                numbers[row] = float(cells[row])
            except (TypeError, ValueError, OverflowError):
                unreadable[row] = True
    text = _plain("\n".join(map(str.strip, cells[rows])))
    if text.count("\n") >= len(rows):
        text = _plain("\n".join(cell.strip().replace("\n", "?") for cell in cells[rows]))
    return numbers, unreadable, rows, text


def _plain(text: str) -> str:
    """With ASCII for full-width digits, and for typeset spaces, minus signs and apostrophes."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def _floats(text: str) -> list[float]:
    return [float(cell or "nan") for cell in text.split("\n")]
