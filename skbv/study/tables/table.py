"""A table of raw cells that knows where each row came from."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.exceptions import OracleOutputError
from skbv.inputs.frames import as_pandas
from skbv.inputs.outputs import NUMBER, Outputs, read_one

# Reading takes a few copies of 8 bytes a cell, and must fit in 4 GB beside the study.
MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class Table:
    names: list[Any]
    columns: list[Array]  # of numbers, or of objects such as text
    places: Array  # each row's number, as its reader would count it
    where: str = "Row {} of the values"
    index: pd.Index | None = None  # a file has none
    outputs: Outputs | None = None  # set where the columns are known to be the values alone
    # A spreadsheet in a land of decimal commas may have written it, so that 6.123 could be 6123.
    may_group_by_point: bool = False

    def place(self, row: int) -> str:
        return self.where.replace("{}", str(self.places[row]), 1)

    def refusal(self, row: int, problem: str, id_: Any = None) -> ValueError:
        which = "" if id_ is None else f" (id {id_})"
        return ValueError(f"{self.place(row)}{which} {problem} Nothing was recorded.")


def table_of(given: Any, as_columns: Collection[Any] = ()) -> Table:
    """From a dict by id, a series or a frame. Levels of its index may be wanted `as_columns`."""
    values = as_pandas(given)
    if isinstance(values, Mapping):
        return _from_mapping(values)
    if not isinstance(values, pd.Series | pd.DataFrame):
        raise TypeError(
            "tell takes a path, or a Series, DataFrame or dict keyed by id; got "
            f"{type(given).__name__}. Try pd.Series(values, index=asked.index)."
        )
    if values.size > MOST_CELLS:
        raise ValueError(
            f"The table has {values.size:,} cells, above the limit of {MOST_CELLS:,}. Tell it in "
            "parts. Nothing was recorded."
        )
    places = np.arange(1, len(values) + 1)
    if levels := [name for name in values.index.names if name is not None and name in as_columns]:
        frame = values.to_frame("value") if isinstance(values, pd.Series) else values
        values = frame.drop(columns=frame.columns.intersection(levels)).reset_index(levels)
    if isinstance(values, pd.Series):
        return Table([values.name], [_cells(values)], places, index=values.index, outputs=NUMBER)
    columns = [_cells(column) for _, column in values.items()]
    return Table(list(values.columns), columns, places, index=values.index)


def _from_mapping(values: Mapping[Any, Any]) -> Table:
    ids, entries = pd.Index(list(values), name="id"), list(values.values())
    if all(isinstance(key, str) for key in ids) and "id" in values:
        return table_of(pd.DataFrame(values))  # columns by name, and not rows by id
    several = [entry for entry in entries if _holds_several(entry)]
    if not several:
        return table_of(pd.Series(entries, index=ids, dtype=object))
    if _is_flat(several[0]):
        blank: Any = {} if isinstance(several[0], Mapping | pd.Series) else []
        rows = [blank if _is_missing(entry) else entry for entry in entries]
        return table_of(pd.DataFrame(rows, index=ids))
    return _from_arrays(entries, ids, several[0])


def _from_arrays(entries: list[Any], ids: pd.Index, model: Any) -> Table:
    """Entries that have several axes, as an oracle might return them."""
    outputs = read_one(model)[1]
    values = np.full((len(ids), outputs.width), np.nan)
    table = Table(
        outputs.columns, list(values.T), np.arange(len(ids)) + 1, index=ids, outputs=outputs
    )
    for row, entry in enumerate(entries):
        try:
            values[row] = np.nan if _is_missing(entry) else outputs.align(*read_one(entry))
        except OracleOutputError as error:
            raise table.refusal(row, f"does not hold {outputs} as numbers.", ids[row]) from error
    return table


def _holds_several(entry: Any) -> bool:
    if isinstance(entry, np.ndarray):
        return entry.ndim > 0
    kinds = Mapping | Sequence | pd.Series | pd.DataFrame
    return isinstance(entry, kinds) and not isinstance(entry, str)


def _is_flat(entry: Any) -> bool:
    parts = entry.values() if isinstance(entry, Mapping) else entry
    return not isinstance(entry, pd.DataFrame) and not any(map(_holds_several, parts))


def _is_missing(entry: Any) -> bool:
    return pd.isna(entry) is True


def _cells(column: pd.Series) -> Array:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.to_numpy(dtype=object)
