"""Deciding what each column holds in a table that a user has passed to `Study.tell`.

A column may hold the ids of the evaluations, or an output's values, or be an *echo*, which repeats
an input or the seed that `Study.ask` gave. Any other column is ignored. Echoes must not be mistaken
for outputs, and they serve to check the ids, or to find them if the table has none.

The table has n rows, and a point has p inputs. The *layout* of the outputs is their shape and
labels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.inputs.outputs import Outputs
from skbv.study.study_log import Lines, StudyLog
from skbv.study.tables.table import Table, as_list, refusal, trimmed, vector
from skbv.study.telling.checks import SIX_DIGITS, is_rounding
from skbv.study.telling.identity import infer_ids, may_hold_ids
from skbv.study.telling.seeds import SeedIndex


class Roles:
    """The roles of a table's columns. Their names decide most, and their numbers decide the rest.

    `inputs` are the names of the point's columns. `id_column` and `columns` are the options of
    `Study.tell`. Without `columns`, the outputs are sought under their `earlier` names.

    The caller uses `read_ids`, then `find_values`, and then `read_echoes`.
    """

    def __init__(
        self, table: Table, inputs: Sequence[Any], id_column: Any, columns: Any, earlier: list[Any]
    ) -> None:
        chosen, id_name = as_list(columns), "id" if id_column is None else id_column
        self._table, self._inputs, self._columns = table, inputs, columns
        self._wanted = chosen or earlier
        self._found = found = table.find([id_name, *inputs, "seed", *self._wanted, "value"])
        for name in as_list(id_column) + ([] if table.outputs else chosen):
            if name not in found:
                raise refusal(f"The table has no column {name!r}; it has {table.names}.")
        self._id = found.get(id_name)
        self._may_hold_ids = [] if table.outputs else may_hold_ids(table, list(found.values()))
        self._echoes = {
            name: found[name] for name in found.keys() & {*inputs, "seed"} - set(chosen)
        }

    def read_ids(self, log: StudyLog, seed_index: SeedIndex) -> Array:
        """Return the ``(n,)`` ids, with NaN for a row that has none.

        The table also keeps them, so that its error messages can quote a row's id.
        """
        table = self._table
        if self._id is None:
            table.ids = infer_ids(table, self._may_hold_ids, *self.read_echoes(), log, seed_index)
            return table.ids
        table.ids = table.columns[self._id]
        return table.numbers(self._id)

    def read_echoes(self) -> tuple[Array, Array]:
        """Return the ``(n, p)`` points and the ``(n,)`` seeds, with NaN for what has no echo."""
        points = self._table.numbers_in(map(self._echoes.get, self._inputs))
        return points, self._table.numbers(self._echoes.get("seed"))

    def find_values(self, ids: Array, lines: Lines, known: Outputs | None) -> tuple[Any, Outputs]:
        """Return the columns that hold the values, and their layout.

        `lines` are the study's record of these `ids`, and `known` is its layout so far. A column
        that turns out to be an output no longer counts as an echo.
        """
        table, found, wanted = self._table, self._found, self._wanted
        self._echoes = {n: c for n, c in self._echoes.items() if self._is_echo(n, c, lines)}
        taken = {self._id, *self._may_hold_ids, *self._echoes.values()}
        columns, outputs = table.value_columns(found, wanted, taken)
        if table.outputs:
            return columns, outputs
        if len(columns) > max(1, len(wanted)) and lines.exists.any():
            taken |= self._copies(columns, ids, lines)
            columns, outputs = table.value_columns(found, wanted, taken)
        if isinstance(self._columns, list):  # A list gives several outputs, even if it has one.
            return columns, vector(self._columns)
        are_as_before = self._columns is None and list(map(found.get, wanted)) == columns
        return columns, known if known and are_as_before else outputs

    def _is_echo(self, name: Any, column: int, lines: Lines) -> bool:
        """Return whether the column that was found for `name` repeats that input, or the seed.

        If its name could be an output's, as ``A`` could beside an input ``a``, its numbers decide.
        """
        is_same_name = trimmed(self._table.names[column]) == trimmed(name)
        if name == "seed" or (is_same_name and name != "value"):
            return True
        got, asked = self._table.numbers(column), lines.asked[:, self._inputs.index(name)]
        # A cell fits if it is its own row's input, rounded by at most 1%. It also fits if it is any
        # row's input, since that is what an echo holds when the ids are wrong. Most cells must fit.
        fits = np.isin(got, asked) | (is_rounding(got, asked) & np.isclose(got, asked, 0.01, 0))
        return fits.sum() > lines.exists.sum() / 2

    def _copies(self, columns: list[int], ids: Array, lines: Lines) -> set[int]:
        """Return those of `columns` that repeat the ids or an input, and so are not outputs.

        An input is compared only if it has no echo and its name is not ASCII, since a wrong
        encoding may then have garbled the name of its column.
        """
        may_be_garbled = [n not in self._echoes and not str(n).isascii() for n in self._inputs]
        return {
            column
            for original in [ids, *lines.asked.T[may_be_garbled]]
            for column in columns
            if np.allclose(self._table.numbers(column), original, SIX_DIGITS, 0, equal_nan=True)
        }
