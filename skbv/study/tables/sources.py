"""Whatever a user may hand over becomes a table: a file, a frame, a series or a dict by id."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_choice
from skbv.exceptions import OracleOutputError
from skbv.inputs.frames import as_pandas
from skbv.inputs.outputs import NUMBER, read_one
from skbv.study.tables.files import read_file
from skbv.study.tables.numbers import MARKS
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
    """`names` are those that the table may have, besides ``id``, ``seed`` and ``value``."""
    known = {folded(name) for name in ("id", "seed", "value", *names) if name is not None}
    decimal = decimal and check_choice("decimal", decimal, MARKS)
    if isinstance(source, str | os.PathLike) or callable(getattr(type(source), "read", None)):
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
    table.decimal = decimal
    return table


def _from_pandas(values: Any, known: set[str]) -> Table:
    """Levels of the index that have known names become columns."""
    if values.size > MOST_CELLS:
        raise refusal(
            f"The table has {values.size:,} cells, above the limit of {MOST_CELLS:,}. Split it."
        )
    is_series = values.ndim == 1
    parts = [(values.name, values)] if is_series else list(values.items())
    wanted = known - {folded(name) for name, _ in parts if not is_series}
    levels = [name for name in values.index.names if name is not None and folded(name) in wanted]
    parts[:0] = [(name, values.index.get_level_values(name)) for name in levels]
    columns = [
        part.to_numpy(float, na_value=np.nan)
        if part.dtype.kind in "biuf"
        else stripped(part.to_numpy(object))
        for _, part in parts
    ]
    return Table(
        [name for name, _ in parts],
        columns,
        np.arange(len(values)) + 1,
        index=None if levels else values.index,
        outputs=NUMBER if is_series else None,
    )


def _from_mapping(values: Mapping[Any, Any], known: set[str]) -> Table:
    if any(isinstance(key, str) and folded(key) in known for key in values):  # columns by name
        return _from_pandas(pd.DataFrame(values), known)
    ids, entries = pd.Index(list(values), name="id"), list(values.values())
    model = next(filter(pd.api.types.is_list_like, entries), None)
    if model is None:
        return _from_pandas(pd.Series(entries, ids, dtype=object), known)
    parts = model.values() if isinstance(model, Mapping) else model
    if not (isinstance(model, pd.DataFrame) or any(map(pd.api.types.is_list_like, parts))):
        blank: Any = {} if isinstance(model, Mapping | pd.Series) else []
        rows = [blank if pd.isna(entry) is True else entry for entry in entries]
        return _from_pandas(pd.DataFrame(rows, ids), known)
    # The entries have several axes, as an oracle might return them.
    outputs = read_one(model)[1]
    flat = np.full((len(ids), outputs.width), np.nan)
    for row, entry in enumerate(entries):
        try:
            flat[row] = np.nan if pd.isna(entry) is True else outputs.align(*read_one(entry))
        except OracleOutputError as error:
            raise refusal(f"The id {ids[row]} does not hold {outputs} as numbers.") from error
    table = _from_pandas(pd.DataFrame(flat, ids), {"id"})
    table.outputs = outputs
    return table
