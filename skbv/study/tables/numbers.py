"""Converting the cells of a user's table to floats, whether the decimal mark is a point or a comma.

A cell is a number, or a report of a failure such as a blank, ``NaN`` or ``#DIV/0!``, or else it is
unreadable. The words true and false count as 1 and 0. Nothing is guessed: a unit or a currency
makes a cell unreadable, and if that cell is needed, the table is refused with a message that names
it.

Most numbers, such as ``0,5`` or ``1,234.5``, can be read with one decimal mark only, and so prove
which mark is in use. A number such as ``6.123`` is *ambiguous*, since its mark may also separate
thousands. `marks_in` collects this evidence for a column, `skbv.study.tables.table` chooses the
mark from the evidence of all columns, and `read_cells` then converts the column.
"""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skbv._typing import Array

OTHER_MARK = {".": ",", ",": "."}

# This matches a number whose decimal mark, if it has one, is a point. Commas, spaces or apostrophes
# may separate its thousands. Fortran writes its exponent with D for E, or with no letter if the
# exponent has three digits.
_WITH_POINT = r"""(?x:[+\-\u2212]?(?:
    (?: (?: \d+ | [1-9]\d{0,2} (?: (?:[,]\d{3})+ | (?:[^\S\n]\d{3}|['\u2019]\d{3})+ ) ) (?:[.]\d*)?
        | [.]\d+
    ) (?: [edED][+\-\u2212]?\d+ )?
    | \d?[.]\d+[+-]\d{3}
))"""
# This is the same pattern with the point and the comma exchanged.
_WITH_COMMA = re.sub(r"(?<=\[)[.,]", lambda mark: OTHER_MARK[mark[0]], _WITH_POINT)
NUMBER = re.compile(f"(?:{_WITH_POINT}|{_WITH_COMMA})")
_NUMBER_BY_MARK = {".": re.compile(_WITH_POINT), ",": re.compile(_WITH_COMMA)}

# These three are searched for in a column's text, which has a line for each cell. The first matches
# an ambiguous number. The second matches a number that can be read with one decimal mark only, and
# captures it if that is the point. The third matches a number such as 1,234,567 or 1,234.5, and
# captures the mark that surely separates its thousands.
_AMBIGUOUS = r"(?m)^([+\-\u2212]?[1-9]\d{0,2}([.,])\d{3})$"
_ONE_MARK_ONLY = rf"(?m)^(?:(?!{_WITH_COMMA}$)({_WITH_POINT})|(?!{_WITH_POINT}$){_WITH_COMMA})$"
_SURELY_GROUPED = r"(?m)^\W?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:\1\d{3}|(?!\1)[.,]\d+)$"

# In every language, a spreadsheet's error is # and a word in capitals, such as #DIV/0! or #N/D.
SPREADSHEET_ERROR = r"#[¡¿]?[^\W\da-z][^\sa-z,;|]*"
_FAILURE = re.compile(rf"(?i:|n/?a|<na>|null|none|[+-]?(?:nan|inf)\S*|err:\d+)|{SPREADSHEET_ERROR}")
_BOOLEANS = {"true": 1.0, "false": 0.0}
# A cell is meant as a number if it begins with one or holds a fraction, as 12.5 kg, [3] and
# "about 3.2" do, or if it is a formula. Names such as "node 7", dates and times are not.
_MEANT_AS_NUMBER = (
    rf"\W*{NUMBER.pattern}(?:\D*\d?|\s*±.*|.*[\])])|=.+|[^\W\d].*[^\w.:]\d+[.,]\d+\D*"
)


class Marks(NamedTuple):
    """What the cells of one column show about its points and commas."""

    decimal: str | None  # the decimal mark, if a cell proves it
    thousands: str | None  # the mark that separates thousands, if a cell proves it
    ambiguous: dict[str, str]  # for each mark, the first ambiguous cell that has it


def marks_in(cells: Array) -> Marks:
    """Return what a column's cells show about its marks."""
    if cells.dtype != object:
        return Marks(None, None, {})
    text = "\n".join([cell for cell in cells if isinstance(cell, str)])
    proof = re.search("[.,]", text) and re.search(_ONE_MARK_ONLY, text)
    grouped = re.search(_SURELY_GROUPED, text)
    # If the column also has fractions that are stored as floats, its text cells were typed by hand.
    # They are then read with a decimal point, as those floats print.
    has_fractions = any(isinstance(cell, float) and cell % 1 > 0 for cell in cells)
    decimal = "." if has_fractions or (proof and proof[1]) else "," if proof else None
    ambiguous = {mark: cell for cell, mark in reversed(re.findall(_AMBIGUOUS, text))}
    return Marks(decimal, grouped[1] if grouped else None, ambiguous)


def read_cells(cells: Array, mark: str) -> tuple[Array, Array]:
    """Return a column's floats under this decimal `mark`, and the mask of its unreadable cells.

    A cell that is unreadable, or that reports a failure, gives NaN.
    """
    with suppress(ValueError, TypeError, OverflowError):
        # NumPy reads ordinary numbers ten times as fast, but it would take 1_0 for ten.
        if cells.dtype != object or (mark == "." and "_" not in "".join(map(str, cells))):
            return cells.astype(float), np.zeros(len(cells), bool)
    numbers = [_read_cell(cell, mark) for cell in cells]
    return np.array(numbers, float), np.array([number is None for number in numbers])


def _read_cell(cell: Any, mark: str) -> float | None:
    """Return the cell's number, NaN if it reports a failure, or None if it is unreadable."""
    if not isinstance(cell, str):
        with suppress(TypeError, ValueError, OverflowError):
            return np.nan if pd.isna(cell) else float(cell)
        return None
    if _NUMBER_BY_MARK[mark].fullmatch(cell):
        text = re.sub(rf"[{OTHER_MARK[mark]}\s'\u2019]", "", cell).replace("\u2212", "-")
        return float(re.sub(r"[dD]|(?<=\d)(?=[+-])", "e", text.replace(mark, ".")))
    return np.nan if _FAILURE.fullmatch(cell) else _BOOLEANS.get(cell.lower())


def are_meant_as_numbers(cells: Array) -> bool:
    """Return whether most of these unreadable cells are numbers with a unit or the like.

    Such a column is taken for an output, so that the user is told of its cells and it is not
    silently ignored. A text that begins with a letter and is the same in every row, such as "Python
    3.11", is a label and does not count.
    """
    texts = list(map(str, cells))
    is_label = len(texts) > 1 and len(set(texts)) == 1 and texts[0][0].isalpha()
    n_meant = sum(bool(re.fullmatch(_MEANT_AS_NUMBER, text)) for text in texts)
    return n_meant > len(texts) / 2 and not is_label
