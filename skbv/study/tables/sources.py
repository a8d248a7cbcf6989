"""Making a `Table` of whatever a user passes as one: a file, a frame, a Series or a dict.

`read_table` is the entry point for `Study.tell` and for tables of runs that were made outside skbv.
It leaves the cells raw, and `Table` converts them to numbers when they are needed.

The *known* names are the column names that the caller expects, in lower case. They serve to find a
file's header, to tell a dict of columns from a dict by id, and to recognize an index that is really
a column.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from skbv._checks import check_choice
from skbv.exceptions import OracleOutputError
from skbv.inputs.frames import as_pandas
from skbv.inputs.outputs import NUMBER, read_one
from skbv.study.tables.files import read_file
from skbv.study.tables.table import Table, folded, refusal, stripped

MOST_CELLS = 50_000_000  # Reading takes a few copies of 8 bytes a cell, and must fit in 4 GB.


def read_table(
    source: Any,
    names: Iterable[Any],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Return the table that `source` holds. The options are those of `Study.tell`.

    `names` are the column names to expect, besides ``id``, ``seed`` and ``value``. None is
    required.
    """
    known = set(map(folded, ["id", "seed", "value", *names]))
    if isinstance(source, str | os.PathLike) or hasattr(type(source), "read"):
        table = read_file(source, known, encoding, sheet)
    elif isinstance(values := as_pandas(source), Mapping):
        table = _from_mapping(values, known)
    elif isinstance(values, pd.Series | pd.DataFrame):
        table = _from_pandas(values, known)
    else:
        raise TypeError(
            "A table is a path, or a Series, DataFrame or dict keyed by id; got "
            f"{type(source).__name__}. Try pd.DataFrame, or pd.Series(values, index=asked.index)."
        )
    table.decimal = decimal and check_choice("decimal", decimal, (".", ","))
    return table


def _from_pandas(values: Any, known: set[str]) -> Table:
    """Return the table of a frame or a Series. Index levels with `known` names become columns."""
    if values.size > MOST_CELLS:
        raise refusal(
            f"The table has {values.size:,} cells, above the limit of {MOST_CELLS:,}. Split it."
        )
    if values.ndim == 1:
        names, parts, outputs = [values.name], [values], NUMBER
    else:
        names, parts, outputs = list(values), [part for _, part in values.items()], None
        known = known - set(map(folded, names))
    levels = [name for name in values.index.names if name is not None and folded(name) in known]
    columns = [
        part.to_numpy(float, na_value=np.nan)
        if part.dtype.kind in "biuf"
        else stripped(part.to_numpy(object))
        for part in [*map(values.index.get_level_values, levels), *parts]
    ]
    places, index = np.arange(len(values)) + 1, None if levels else values.index
    return Table([*levels, *names], columns, places, index=index, outputs=outputs)


def _from_mapping(values: Mapping[Any, Any], known: set[str]) -> Table:
    """Return the table of a dict, which maps either names to columns or ids to outputs.

    It is taken for a dict of columns if any of its keys is a known name.
    """
    if known.intersection(folded(key) for key in values if isinstance(key, str)):
        return _from_pandas(pd.DataFrame(values), known)
    ids, entries = pd.Index(list(values), name="id"), list(values.values())
    example = next(filter(is_list_like, entries), None)
    if example is None:  # Each entry is one cell.
        return _from_pandas(pd.Series(entries, ids, dtype=object), known)
    parts = example.values() if isinstance(example, Mapping) else example
    # Each entry is a flat list or dict, and becomes one row.
    if not (isinstance(example, pd.DataFrame) or any(map(is_list_like, parts))):
        blank: Any = {} if isinstance(example, Mapping | pd.Series) else []
        rows = [blank if pd.isna(entry) is True else entry for entry in entries]
        return _from_pandas(pd.DataFrame(rows, ids), known)
    # The entries have several axes, as an oracle might return them.
    _, outputs = read_one(example)
    flat = np.full((len(ids), outputs.width), np.nan)
    for row, entry in enumerate(entries):
        try:
            flat[row] = np.nan if pd.isna(entry) is True else outputs.align(*read_one(entry))
        except OracleOutputError as error:
            raise refusal(f"The id {ids[row]} does not hold {outputs} as numbers.") from error
    table = _from_pandas(pd.DataFrame(flat, ids), {"id"})
    table.outputs = outputs
    return table
