"""A table of raw cells, which knows where each row came from and which column is which."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.tables.numbers import OTHER_MARK, Marks, is_dressed, marks_in, read_cells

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


stripped = np.frompyfunc(lambda cell: cell.strip() if isinstance(cell, str) else cell, 1, 1)


def refusal(problem: str) -> ValueError:
    return ValueError(f"{problem} Nothing was recorded.")


@dataclass
class Table:
    names: list[Any]
    columns: list[Array]  # of floats, or of objects such as text
    places: Array  # each row's number, as its reader would count it
    where: str = "Row {} of the values"
    usual_mark: str | None = "."  # None where a spreadsheet may have written 6123 as 6.123
    index: pd.Index | None = None  # A file has none.
    outputs: Outputs | None = None  # If it is set, the last columns are known to be the values.
    decimal: str | None = None  # the user's choice
    _read: dict[int, tuple[Array, Array]] = field(default_factory=dict)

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

    def find(self, wanted: list[Any]) -> dict[Any, int]:
        """The column of each name that has one, in any letter case.

        Exact matches are served first, so that an output ``A`` is not taken for an input ``a``.
        """
        found: dict[Any, int] = {}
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
        self, found: dict[Any, int], wanted: list[Any], taken: Collection[int | None]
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
        floats, is_unreadable = read_cells(self.columns[column], self._shown[column][0] or ".")
        return not np.isnan(floats).all() or is_dressed(self.columns[column][is_unreadable])

    def numbers(self, column: int) -> Array:
        """The floats, with NaN for a cell that holds none."""
        if column not in self._read:
            self._read[column] = read_cells(self.columns[column], self._decimal_mark(column))
        return self._read[column][0]

    def check_readable(self, columns: Iterable[int], rows: Array, ids: Array | None = None) -> None:
        """The one rule for cells: each that is needed holds a bare number, or reports a failure."""
        for column in columns:
            self.refuse(
                self._read[column][1] & rows,
                lambda row, column=column: (
                    f"has {self.columns[column][row]!r} under {self.names[column]!r}, which is not "
                    "a number written like the others. Write a bare number, with no unit and no "
                    "formula that was never calculated, or leave it blank for a failure, or pass "
                    "decimal=. If that column is no output, name those that are with columns=."
                ),
                ids,
            )

    def _decimal_mark(self, column: int) -> str:
        """The one that the column shows. For a cell such as 6.123, other columns may show it."""
        own, _, doubts = self._shown[column]
        if not doubts.keys() - {own}:
            return own or "."
        decimals, groupings, _ = zip(*self._shown)
        seen = max(doubts.keys() - {own})
        is_grouping = seen in groupings
        is_decimal = seen in decimals or (seen == self.usual_mark and not any(decimals))
        mark = OTHER_MARK[seen] if is_grouping else seen
        if self.decimal or (is_grouping != is_decimal and own in (None, mark)):
            return self.decimal or mark
        cell = doubts[seen]
        raise refusal(
            f"{self.place(list(self.columns[column]).index(cell))} has {cell!r} under "
            f"{self.names[column]!r}, which could be {cell.replace(',', '.')} or "
            f"{cell.replace(seen, '')}, and no other cell shows which. Pass decimal='.' or "
            "decimal=','."
        )

    @cached_property
    def _shown(self) -> list[Marks]:
        return list(map(marks_in, self.columns))


def vector(names: list[Any]) -> Outputs:
    return Outputs.vector(len(names), None if names == list(range(len(names))) else names)
