"""A text file that ends in mid-line may be whole, or its writer may have been stopped.

Many sound files lack the last line break, so this is a heuristic: it compares the way in which the
last number is written with that of the others in its column.
"""

import re
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.study.tables.numbers import is_number
from skbv.study.tables.table import Table

_ROWS_COMPARED = 200
_FULL_PRECISION = 12  # digits; a float is printed with more only by `repr` and its kind
_PARTS = re.compile(r"(.*?)(?:[.,](\d*))?([edq][+-]?\d+)?", re.IGNORECASE)
_REMEDY = "If the file is whole, end it with a line break; if not, remove that line."


class _Form(NamedTuple):
    digits: int
    decimals: int
    exponent: int  # its characters
    is_padded: bool  # it ends in a 0 that only a fixed format would print

    @classmethod
    def of(cls, cell: str) -> "_Form":
        parts = _PARTS.fullmatch(cell.strip())
        whole, decimals, exponent = parts.groups("") if parts else ("", "", "")
        digits = sum(map(str.isdigit, whole + decimals))
        return cls(digits, len(decimals), len(exponent), len(decimals) > 1 and decimals[-1] == "0")


def check_last_row(table: Table, cells: Sequence[str]) -> None:
    """`cells` are those of the table's last row, which no line break follows."""
    column, last = min(len(cells), len(table.names)) - 1, len(table.places) - 1
    above = [list(own[:last][-_ROWS_COMPARED:]) for own in table.columns]
    cell, others = cells[column], [_Form.of(own) for own in above[column] if is_number(own)]
    is_always_filled = [bool(own) and all(map(str.strip, own)) for own in above]
    problem = f"ends in {cell!r} with no line break, so the file may have been cut off."
    if any(is_always_filled[column + bool(cell.strip()) :]):
        raise table.refusal(last, f"{problem} {_REMEDY}")
    if not (others and is_number(cell)):
        return
    form = _Form.of(cell)
    if _breaks_format(form, others):
        raise table.refusal(last, f"{problem} {_REMEDY}")
    if _is_short(form, others):
        warn(f"{table.place(last)} {problem} If so, tell it again with replace=True.", SkbvWarning)


def _breaks_format(form: _Form, others: list[_Form]) -> bool:
    least = _Form(*map(min, zip(*others)))
    is_fixed = all(own.decimals == least.decimals for own in others)
    return len(others) > 1 and (
        form.exponent < least.exponent
        or (is_fixed and form.decimals < least.decimals and any(own.is_padded for own in others))
        or (least.digits >= _FULL_PRECISION and 2 * form.digits <= least.digits)
    )


def _is_short(form: _Form, others: list[_Form]) -> bool:
    """By enough to matter: one decimal less is what a dropped 0 looks like."""
    digits, decimals, exponent, _ = map(median, zip(*others))
    if form.exponent:
        return form.exponent < max(own.exponent for own in others)
    if not form.decimals:
        return decimals > 0 or form.digits < digits
    return exponent > 0 or (form.decimals < decimals - 1 and form.digits < _FULL_PRECISION)
