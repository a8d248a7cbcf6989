"""A table's rows as ids, values and echoes, all of them numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.inputs.outputs import Outputs
from skbv.study.ledger import Ledger
from skbv.study.tables.numbers import FORMULA, Numbers
from skbv.study.tables.table import Table
from skbv.study.telling import identity
from skbv.study.telling.checks import is_rounding
from skbv.study.telling.columns import LONE_OUTPUT, Columns
from skbv.study.telling.told import Told


@dataclass(frozen=True)
class Reader:
    ledger: Ledger
    inputs: Sequence[Any]  # the names of the point's columns in `Study.ask`
    seed_index: identity.SeedIndex

    def read(self, table: Table, chosen: Any, id_column: Any, decimal: str | None) -> Told:
        numbers = Numbers(table, decimal)
        columns = Columns(
            table,
            numbers,
            self.inputs,
            self.ledger.outputs,
            chosen,
            id_column,
            self.ledger.header.get(LONE_OUTPUT),
        )
        echoes = {name: numbers.read(c, is_echo=True)[0] for name, c in columns.echoes.items()}
        blank = np.broadcast_to(np.nan, len(table.places))
        points = np.column_stack([echoes.get(name, blank) for name in self.inputs])
        seeds = echoes.get("seed", blank)
        ids, id_cells = self._ids(table, columns, numbers, points, seeds, decimal)

        not_echoes = self._not_echoes(columns, ids, points)
        value_columns, outputs = columns.values(ids, not_echoes)
        points[:, [name not in columns.echoes for name in self.inputs]] = np.nan
        values, unreadable = map(np.column_stack, zip(*map(numbers.read, value_columns)))
        _check_formulas(table, columns.id, value_columns, ids, unreadable)

        # A row with neither id nor value is a gap, a note or a line of units.
        rows = np.flatnonzero(~np.isnan(ids) | ~np.isnan(values).all(axis=1))
        for row in rows[~_is_whole(ids[rows])][:1]:
            raise table.refusal(
                row,
                "has no whole number as its id. Copy it from ask(), or remove the row.",
                None if id_cells is None else id_cells[row],
            )
        told = Told(
            table,
            rows,
            ids[rows].astype(np.int64),
            values[rows],
            outputs,
            points[rows],
            seeds[rows],
            columns.lone_name(value_columns, outputs),
        )
        for entry, position in np.argwhere(unreadable[rows])[:1]:
            column = value_columns[position]
            raise told.refusal(
                entry,
                f"has {table.columns[column][rows[entry]]!r} under {table.names[column]!r}, which "
                "is not a number written like the others. Write it so, without a unit, leave "
                "it blank for a failure, or pass the right decimal=. If that column is no output, "
                "name those that are with columns=.",
            )
        return self._in_known_layout(told, outputs)

    def _ids(
        self,
        table: Table,
        columns: Columns,
        numbers: Numbers,
        points: Array,
        seeds: Array,
        decimal: str | None,
    ) -> tuple[Array, Array | None]:
        """As floats, and the cells that they were read from."""
        cells = identity.stated_ids(table, columns)
        if cells is None and not np.isnan(seeds).all():
            try:
                return identity.by_seed(table, seeds, points, self.ledger, self.seed_index), None
            except ValueError:
                if (cells := identity.likely_ids(table, columns, numbers, self.ledger)) is None:
                    raise
        if cells is None:
            cells = identity.likely_ids(table, columns, numbers, self.ledger)
        if cells is not None:
            if columns.id is not None:
                return numbers.read(columns.id, is_echo=True)[0], cells
            alone = replace(table, names=["id"], columns=[cells], may_group_by_point=False)
            return Numbers(alone, decimal).read(0, is_echo=True)[0], cells
        has_points = all(name in columns.echoes for name in self.inputs)
        if has_points and (ids := identity.by_point(points, self.ledger)) is not None:
            return ids, None
        raise identity.no_ids(table, columns)

    def _not_echoes(self, columns: Columns, ids: Array, points: Array) -> list[Any]:
        """An echo holds its points, or at worst, if the ids are wrong, those of other rows."""
        if not columns.may_be_outputs:
            return []
        rows = np.flatnonzero(_is_whole(ids))
        asked, names = self.ledger.look_up(ids[rows].astype(np.int64)).asked, []
        for name in columns.may_be_outputs:
            got, own = (part[:, self.inputs.index(name)] for part in (points[rows], asked))
            is_echo = np.isin(got, own) | (is_rounding(got, own) & np.isclose(got, own, 0.01, 0))
            if 2 * is_echo.sum() <= len(rows):
                names.append(name)
        return names

    def _in_known_layout(self, told: Told, given: Outputs) -> Told:
        known = self.ledger.outputs
        if not np.isfinite(told.values).any():  # failures have no layout of their own
            return replace(
                told, values=np.full((len(told.ids), self.ledger.width), np.nan), outputs=known
            )
        try:
            return replace(
                told, values=(known or given).align(told.values, given), outputs=known or given
            )
        except ValueError:
            raise ValueError(
                f"These values hold {given}, but the earlier ones held {known}. Name the value "
                "columns with columns=. Nothing was recorded."
            ) from None


def _check_formulas(
    table: Table, id_column: int | None, value_columns: list[int], ids: Array, unreadable: Array
) -> None:
    """In the ids, or in the values of a row that has one. A line of totals may have them."""
    rows, positions = np.nonzero(unreadable & ~np.isnan(ids)[:, None])
    places = [(row, value_columns[position]) for row, position in zip(rows[:1], positions)]
    if id_column is not None:
        places += [(row, id_column) for row in np.flatnonzero(np.isnan(ids))]
    for row, column in places:
        if FORMULA.fullmatch(cell := str(table.columns[column][row])):
            raise table.refusal(
                row,
                f"has the formula {cell} under {table.names[column]!r}, which was never "
                "calculated. Open the file in a spreadsheet, recalculate and save it; or write "
                "numbers in place of formulas.",
            )


def _is_whole(ids: Array) -> Array:
    return (abs(ids) < 2**53) & (ids == np.floor(ids))
