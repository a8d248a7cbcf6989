"""A table of raw cells, which knows where each row came from and which column is which."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.tables.numbers import AMBIGUOUS, MARKS, is_dressed, read_cells

_ID_LIKE = re.compile(r"(?i:(?:.*[\W_]|run|job)?id|id[\W_].*)|.*[a-z]I[dD]")


def trimmed(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).strip()


def folded(name: Any) -> str:
    return trimmed(name).casefold()


def is_unnamed(name: Any) -> bool:
    return not trimmed(name) or str(name).startswith("Unnamed: ")


def looks_like_id(name: Any) -> bool:
    """Such as run_id, RunID or "job id", but not grid."""
    return bool(_ID_LIKE.fullmatch(trimmed(name)))


def refusal(problem: str) -> ValueError:
    return ValueError(f"{problem} Nothing was recorded.")


@dataclass
class Table:
    names: list[Any]
    columns: list[Array]  # of floats, or of objects such as text
    places: Array  # each row's number, as its reader would count it
    where: str = "Row {} of the values"
    index: pd.Index | None = None  # A file has none.
    outputs: Outputs | None = None  # If it is set, the last columns are known to be the values.
    usual_mark: str | None = "."  # None where a spreadsheet may have written 6123 as 6.123
    decimal: str | None = None  # the user's choice
    _read: dict[int, tuple[Array, Array, str | None]] = field(default_factory=dict)

    def place(self, row: int) -> str:
        return self.where.replace("{}", str(self.places[row]), 1)

    def refuse(self, is_wrong: Array, problem: Any, ids: Any = None) -> None:
        """Raise for the first row that `is_wrong`. `problem` may be a function of that row."""
        if is_wrong.any():
            row = int(np.argmax(is_wrong))
            which = "" if ids is None else f" (id {str(ids[row]).removesuffix('.0')})"
            raise refusal(
                f"{self.place(row)}{which} {problem(row) if callable(problem) else problem}"
            )

    def find(self, wanted: Iterable[Any]) -> dict[Any, int]:
        """The column of each name that has one, in any letter case.

        Exact matches are served first, so that an output ``A`` is not taken for an input ``a``.
        """
        wanted, found = list(wanted), {}
        n_free = len(self.names) - (self.outputs.width if self.outputs else 0)
        for key in (str, trimmed, folded):
            free: dict[str, list[int]] = {}
            for column in sorted(set(range(n_free)) - set(found.values())):
                free.setdefault(key(self.names[column]), []).append(column)
            for name in wanted:
                if name not in found and (matches := free.pop(key(name), None)):
                    if len(matches) > 1:
                        raise refusal(f"The table repeats a column, {name!r}. Keep one.")
                    found[name] = matches[0]
        return found

    def value_columns(
        self, found: dict[Any, int], wanted: list[Any], taken: Collection[int]
    ) -> tuple[list[int], Outputs]:
        """Those `wanted`, or else the one named ``value``, or else all that hold numbers."""
        if self.outputs:
            return list(range(len(self.names)))[-self.outputs.width :], self.outputs
        if wanted and all(name in found for name in wanted):
            columns, names = [found[name] for name in wanted], wanted
        elif "value" in found and found["value"] not in taken:
            return [found["value"]], NUMBER
        else:
            free = [
                c for c, name in enumerate(self.names) if c not in taken and not is_unnamed(name)
            ]
            columns = list(filter(self.holds_numbers, free)) or free  # Every run may have failed.
            names = [trimmed(n) if isinstance(n := self.names[c], str) else n for c in columns]
        if len(set(names)) < len(names) or not names:
            raise refusal(
                f"The table has no values, or repeats a column: its columns are {self.names}. "
                "Name the one that holds the values 'value', or name it with columns=."
            )
        return columns, vector(names) if len(names) > 1 else NUMBER

    def holds_numbers(self, column: int) -> bool:
        floats, is_unreadable, _ = self._either_way(column)
        return not np.isnan(floats).all() or is_dressed(self.columns[column][is_unreadable])

    def numbers(self, column: int) -> Array:
        """The floats, with NaN for a cell that holds none."""
        floats, _, mark = self._either_way(column)
        if mark:
            return floats
        cells = self.columns[column]
        doubts = [isinstance(cell, str) and AMBIGUOUS.match(cell) for cell in cells]
        mark = self.decimal or self._shown_mark(next(filter(None, doubts))[1])
        if not mark:
            self.refuse(
                np.array(doubts, bool),
                lambda row: (
                    f"has {cells[row]!r} under {self.names[column]!r}, which could be "
                    f"{cells[row].replace(',', '.')} or {re.sub('[.,]', '', cells[row])}, and no "
                    "other cell shows which. Pass decimal='.' or decimal=','."
                ),
            )
        self._read[column] = *read_cells(cells, str(mark)), mark
        return self._read[column][0]

    def check_readable(self, columns: Iterable[int], rows: Array, ids: Array | None = None) -> None:
        """The one rule for cells: each that is needed holds a bare number, or reports a failure."""
        for column in columns:
            self.refuse(
                self._either_way(column)[1] & rows,
                lambda row, column=column: (
                    f"has {self.columns[column][row]!r} under {self.names[column]!r}, which is not "
                    "a number written like the others. Write a bare number, with no unit and no "
                    "formula that was never calculated, or leave it blank for a failure. If that "
                    "column is no output, name those that are with columns=."
                ),
                ids,
            )

    def _either_way(self, column: int) -> tuple[Array, Array, str | None]:
        """A column read with the mark that fits more of its cells, or None for it if in doubt."""
        if column not in self._read:
            cells, mark = self.columns[column], "."
            floats, is_unreadable = read_cells(cells, ".")
            text = self._text(column)
            if "," in text or AMBIGUOUS.search(text):
                with_commas = read_cells(cells, ",")
                lead = is_unreadable.sum() - with_commas[1].sum()
                if lead > 0:
                    (floats, is_unreadable), mark = with_commas, ","
                elif lead == 0 and AMBIGUOUS.search(text):
                    mark = ""
            self._read[column] = floats, is_unreadable, mark
        return self._read[column]

    def _shown_mark(self, seen: str) -> str | None:
        """The decimal mark of a column with cells such as 6.123, by what the others show."""
        shown = {
            (used, mark)
            for column in range(len(self.columns))
            for floats, _, mark in [self._either_way(column)]
            for used in MARKS
            if mark
            and not np.isnan(floats).all()
            and re.search(rf"\d[{used}]\d", self._text(column))
        }
        marks = {mark for used, mark in shown if used == seen}
        if not shown and seen == self.usual_mark:
            return seen
        return marks.pop() if len(marks) == 1 else None

    def _text(self, column: int) -> str:
        cells = self.columns[column] if self.columns[column].dtype == object else ()
        return "\n".join([cell for cell in cells if isinstance(cell, str)])


def vector(names: list[Any]) -> Outputs:
    return Outputs.vector(len(names), None if names == list(range(len(names))) else names)
