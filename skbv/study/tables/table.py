"""`Table`, which holds the raw cells of a user's table and turns them into numbers on demand.

`skbv.study.tables.sources` makes one from a file, a frame or a dict, for `Study.tell` or for runs
that were made outside skbv. The table finds columns by name, picks those that hold the simulator's
outputs, and converts them to floats with the right decimal mark. When a row is wrong, it raises an
error that names the row as the user would find it, such as by its line in the file.

The *layout* of the outputs, an instance of `Outputs`, is their shape and labels.
"""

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
from skbv.study.tables.numbers import (
    OTHER_MARK,
    Marks,
    are_meant_as_numbers,
    marks_in,
    read_cells,
)

# This matches names such as run_id, RunID and "job id", but not grid.
ID_LIKE = re.compile(r"\s*(?:(?i:(?:.*[\W_]|run|job)?id|id[\W_].*)|.*[a-z]I[dD])\s*")


def trimmed(name: Any) -> str:
    """Return a name as text, without the spaces around it, and with its accents in one form."""
    return unicodedata.normalize("NFC", str(name)).strip()


def folded(name: Any) -> str:
    """Return the trimmed name in lower case."""
    return trimmed(name).casefold()


def is_unnamed(name: Any) -> bool:
    """Return whether a column's name is blank, or is what pandas calls a blank one."""
    return not trimmed(name) or str(name).startswith("Unnamed: ")


# This strips the spaces from each cell of an array that holds text.
stripped = np.frompyfunc(lambda cell: cell.strip() if isinstance(cell, str) else cell, 1, 1)


def refusal(problem: str) -> ValueError:
    """Return the error with which a whole table is refused."""
    return ValueError(f"{problem} Nothing was recorded.")


@dataclass
class Table:
    """A table of n rows. Its columns are referred to by position, since names may repeat."""

    names: list[Any]
    columns: list[Array]  # Each is (n,), of floats or of objects such as text.
    places: Array  # (n,), each row's number as a person would count it
    # A message names a row in these words, with {} for its number.
    where: str = "Row {} of the values"
    # This is the decimal mark to assume if no cell proves one. It is None for a file with
    # semicolons or tabs, whose spreadsheet may write decimal commas, and so 6123 as 6.123.
    usual_mark: str | None = "."
    # This is the index of a frame or a Series, unless it was turned into columns.
    index: pd.Index | None = None
    # If this layout is set, as for a Series, the last columns are known to be the values.
    outputs: Outputs | None = None
    decimal: str | None = None  # the decimal mark that the user chose
    ids: Array | None = None  # (n,), cells that a message quotes as each row's id
    # For each column that has been converted, this has its floats and the mask of its unreadable
    # cells.
    _converted: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def place(self, row: int) -> str:
        """Return the words with which a message names a row."""
        place = self.where.replace("{}", str(self.places[row]), 1)
        return (
            place if self.ids is None else f"{place} (id {str(self.ids[row]).removesuffix('.0')})"
        )

    def refuse(self, is_wrong: Array, problem: Any) -> None:
        """Raise ValueError for the first row in the ``(n,)`` mask `is_wrong`, if there is one.

        `problem` completes a sentence about the row. It is text, or a function of the row's index.
        """
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise refusal(f"{self.place(row)} {problem(row) if callable(problem) else problem}")

    def find(self, wanted: list[Any]) -> dict[Any, int]:
        """Return the column of each wanted name that has one, in any letter case.

        Exact matches are served first, so that an output ``A`` is not taken for an input ``a``.
        """
        found: dict[Any, int] = {}
        searched = self.names[: -self.outputs.width] if self.outputs else self.names
        for spelling in (str, trimmed, folded):
            taken, free = set(found.values()), dict[str, list[int]]()
            for column, name in enumerate(searched):
                if column not in taken:
                    free.setdefault(spelling(name), []).append(column)
            for name in wanted:
                if name not in found and (matches := free.pop(spelling(name), None)):
                    found[name], *repeats = matches
                    if repeats:
                        raise refusal(f"The table repeats a column, {name!r}. Keep one.")
        return found

    def value_columns(
        self, found: dict[Any, int], wanted: list[Any], taken: Collection[Any]
    ) -> tuple[list[int], Outputs]:
        """Return the columns that hold the outputs, and the outputs' layout.

        `found` is what `find` returned. Unless the table already knows its outputs, they are the
        `wanted` columns if all of those were found, or else the column that was found as ``value``,
        or else all named columns that hold numbers. `taken` holds the positions of the columns that
        serve for something else, such as the inputs, which are left out.
        """
        if self.outputs:
            return list(range(len(self.names)))[-self.outputs.width :], self.outputs
        if wanted and all(name in found for name in wanted):
            columns, names = [found[name] for name in wanted], wanted
        elif "value" in found and found["value"] not in taken:
            return [found["value"]], NUMBER
        else:
            free = [c for c, n in enumerate(self.names) if c not in taken and not is_unnamed(n)]
            # If no column holds numbers, every evaluation may have failed, so all the free columns
            # are taken.
            columns = list(filter(self._holds_numbers, free)) or free
            names = [trimmed(n) if isinstance(n := self.names[c], str) else n for c in columns]
        if len(set(names)) < len(names) or not names:
            raise refusal(
                f"The table has no values, or repeats a column: its columns are {self.names}. "
                "Name the one that holds the values 'value', or name it with columns=."
            )
        return columns, vector(names) if len(names) > 1 else NUMBER

    def numbers(self, column: int | None) -> Array:
        """Return a column's ``(n,)`` floats. They are NaN where there is no number or no column."""
        if column is None:
            return np.full(self.places.size, np.nan)
        if column not in self._converted:
            self._converted[column] = read_cells(self.columns[column], self._decimal_mark(column))
        return self._converted[column][0]

    def numbers_in(self, columns: Iterable[Any]) -> Array:
        """Return the ``(n, k)`` floats of k columns."""
        return np.column_stack([self.numbers(column) for column in columns])

    def check_readable(self, columns: Iterable[int], rows: Array) -> None:
        """Refuse the table if a cell in these columns is neither a number nor a failure.

        A failed evaluation is a blank cell, or a word such as NaN. Only the rows in the mask `rows`
        are checked. The columns must have been converted already.
        """
        for column in columns:
            self.refuse(
                self._converted[column][1] & rows,
                lambda row, column=column: (
                    f"has {self.columns[column][row]!r} under {self.names[column]!r}, which is not "
                    "a number written like the others. Write a bare number, with no unit and no "
                    "formula that was never calculated, or leave it blank for a failure, or pass "
                    "decimal=. If that column is no output, name those that are with columns=."
                ),
            )

    def _holds_numbers(self, column: int) -> bool:
        """Return whether a column is meant as numbers, even if they cannot be read."""
        cells = self.columns[column]
        floats, is_unreadable = read_cells(cells, self._marks[column].decimal or ".")
        return not np.isnan(floats).all() or are_meant_as_numbers(cells[is_unreadable])

    def _decimal_mark(self, column: int) -> str:
        """Return a column's decimal mark, or refuse the table if that is in doubt.

        A cell *proves* a mark's role if it has only one reading: 6.12 proves that the point is the
        decimal mark, and 1.234.567 that it separates thousands. A cell such as 6.123 is ambiguous.
        It is in doubt unless another cell of its column proves the point to be decimal. The user's
        `decimal` then decides. Without that, all the columns are consulted. The cell's mark *seems
        decimal* if some cell proves it to be, or if it is `usual_mark` and no cell proves any
        decimal mark. Two cases are clear:

        - The mark separates thousands if some cell proves that, and it does not seem decimal.
        - It is the decimal mark if it seems decimal, no cell proves that it separates thousands,
          and the column itself does not prove the other mark to be decimal.
        """
        own, _, ambiguous = self._marks[column]
        # If both marks are in doubt, either will do, and `max` only makes the choice repeatable.
        mark = max(ambiguous.keys() - {own}, default=None)
        if mark is None:
            return own or "."
        if self.decimal:
            return self.decimal
        decimals, thousands, _ = zip(*self._marks)
        is_decimal = mark in decimals or (mark == self.usual_mark and not any(decimals))
        if mark in thousands and not is_decimal:
            return OTHER_MARK[mark]
        if is_decimal and not (own or mark in thousands):
            return mark
        cell = ambiguous[mark]
        raise refusal(
            f"{self.place(list(self.columns[column]).index(cell))} has {cell!r} under "
            f"{self.names[column]!r}, which could be {cell.replace(',', '.')} or "
            f"{cell.replace(mark, '')}, and no other cell shows which. Pass decimal='.' or "
            "decimal=','."
        )

    @cached_property
    def _marks(self) -> list[Marks]:
        """What each column shows about its points and commas."""
        return list(map(marks_in, self.columns))


def as_list(names: Any) -> list[Any]:
    """Return an option that holds None, one name or a list of names as a list."""
    return names if isinstance(names, list) else [] if names is None else [names]


def vector(names: list[Any]) -> Outputs:
    """Return the layout of outputs with these names. The names 0, 1, 2... are not labels."""
    return Outputs.vector(len(names), None if names == list(range(len(names))) else names)
