"""Which of a table's columns hold the ids, the echoes of `Study.ask`, and the values."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.tables.names import assign, folded, is_unnamed, looks_like_id, trimmed
from skbv.study.tables.numbers import Numbers
from skbv.study.tables.table import Table

LONE_OUTPUT = "lone_output"  # in a study's header: the name under which its one output was told


def check_labels(names: Sequence[Any]) -> None:
    """Refuse inputs that a table could not tell from each other, or from its own columns."""
    for text, count in Counter(map(str, [*names, "id", "seed"])).items():
        if count > 1:
            raise ValueError(
                f"A study's tables would have two columns named {text!r}: they need 'id', 'seed' "
                "and a name for each input. Rename that input."
            )


class Columns:
    """The columns that their names give away. `values` settles the rest, given the ids."""

    def __init__(
        self,
        table: Table,
        numbers: Numbers,
        inputs: Sequence[Any],
        known: Outputs | None,
        chosen: Any,
        id_column: Any,
        told_as: str | None,
    ) -> None:
        self._table, self._numbers, self._inputs = table, numbers, inputs
        self._known, self._chosen = known, chosen
        self._wanted = [] if known is None or not known.axes else known.columns
        self._told_as = told_as if chosen is None else None
        if self._told_as not in (None, "value", *inputs):
            self._wanted = [told_as]
        if chosen is not None:
            self._wanted = chosen if isinstance(chosen, list) else [chosen]
        id_name = "id" if id_column is None else id_column
        roles = [id_name, *inputs, "seed", *self._wanted, "value"]
        self._found = {} if table.outputs else assign(dict.fromkeys(roles), table.names)
        self.id = self._found.get(id_name)
        if id_column is not None and self.id is None:
            raise self._no_column(id_column)
        self.echoes = {
            name: self._found[name]
            for name in (*inputs, "seed")
            if name in self._found and name not in self._wanted
        }
        self._free = sorted(set(range(len(table.names))) - set(self._found.values()))

    @property
    def may_be_ids(self) -> list[int]:
        """Such as ``run_id``, or a first column without a name."""
        names = [] if self._table.outputs else self._table.names
        free = [column for column in self._free if column < len(names)]
        named = [c for c in free if looks_like_id(names[c]) and self._is_whole(c)]
        return named or [c for c in free[:1] if c == 0 and len(names) > 1 and is_unnamed(names[0])]

    @property
    def may_be_outputs(self) -> list[Any]:
        """Inputs whose column could be an output's: ``A`` for ``a``, or one named ``value``."""
        names = self._table.names
        return [
            name
            for name, column in self.echoes.items()
            if name != "seed" and (name == "value" or trimmed(names[column]) != trimmed(name))
        ]

    def values(self, ids: Array, not_echoes: Collection[Any]) -> tuple[list[int], Outputs]:
        """`not_echoes` are those of `may_be_outputs` that do not hold the points."""
        table, found = self._table, self._found
        if table.outputs:
            return list(range(len(table.names))), table.outputs
        absent = [name for name in self._wanted if name not in found]
        if self._chosen is not None and (absent or not self._wanted):
            raise self._no_column(absent[0] if absent else self._chosen)
        if self._wanted and not absent:
            columns = [found[name] for name in self._wanted]
            if self._chosen is None and self._known:
                return columns, self._known
            return columns, _vector(self._wanted) if isinstance(self._chosen, list) else NUMBER
        released = [self.echoes.pop(name) for name in not_echoes]
        if "value" in found and "value" not in self.echoes:
            return [found["value"]], NUMBER
        columns = self._unclaimed(ids, [*released, *(found[n] for n in self._wanted if n in found)])
        names = [table.names[column] for column in columns]
        names = [trimmed(name) if isinstance(name, str) else name for name in names]
        if len(set(names)) < len(names):
            raise ValueError(f"The table repeats a column: {table.names}. Keep one of each.")
        return columns, NUMBER if len(columns) == 1 else _vector(names)

    def lone_name(self, columns: list[int], outputs: Outputs) -> str | None:
        """The name to remember for a lone output. It must be the one that it had before."""
        name = self._table.names[columns[0]]
        # Arithmetic on a column of `ask` keeps that column's name.
        is_accident = self._table.outputs and name in (*self._inputs, "seed")
        if outputs.axes or not isinstance(name, str) or is_accident:
            return None
        if self._told_as is None:
            return trimmed(name)
        if folded(name) not in (folded(self._told_as), "value"):
            problem = (
                f"These values are named {name!r}, but the earlier ones were named "
                f"{self._told_as!r}. If they are the same output, name them 'value', or pass a "
                f"table with columns={name!r}."
            )
            if not (self._table.outputs or folded(self._told_as) == "value"):
                raise ValueError(f"{problem} Nothing was recorded.")
            warn(problem, SkbvWarning)  # neither a Series's name nor "value" says much
        return None

    def _unclaimed(self, ids: Array, also: list[int]) -> list[int]:
        """Those with numbers; or failing any, all, since every run may have failed."""
        names, others = self._table.names, sorted({*self._free, *also} - {*self.may_be_ids})
        others = [column for column in others if not is_unnamed(names[column])]
        numeric = [column for column in others if self._numbers.holds_any(column)]
        if len(numeric) > 1:  # a copy of the ids under another name is no output
            numeric = [
                c for c in numeric if not np.array_equal(self._numbers.read(c)[0], ids, True)
            ]
        for column in others if numeric else ():
            if column not in numeric and self._numbers.may_hold_any(column):
                warn(
                    f"The column {names[column]!r} holds text, and is left out. If it is an "
                    "output, write bare numbers in it; if not, name the outputs with columns=.",
                    SkbvWarning,
                )
        if not (numeric or others):
            raise ValueError(
                f"The table has no values: its columns are {names}. Add a column named 'value', "
                "or name the one that holds them with columns=. Nothing was recorded."
            )
        return numeric or others

    def _is_whole(self, column: int) -> bool:
        numbers = self._numbers.read(column, is_echo=True)[0]
        return not (numbers > np.floor(numbers)).any()

    def _no_column(self, name: Any) -> ValueError:
        return ValueError(f"The table has no column {name!r}; it has {self._table.names}.")


def _vector(names: list[Any]) -> Outputs:
    return Outputs.vector(len(names), None if names == list(range(len(names))) else names)
