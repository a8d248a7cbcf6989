"""Reading how rows are grouped and weighted for an average."""

import reprlib
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.frames import as_pandas
from skbv.inputs.points import Points


def read_groups(by: Any, rows: pd.Index, points: Points | None) -> tuple[Array, pd.Index | None]:
    """Each row's group, and the groups' labels, in sorted order."""
    if by is None:
        return np.zeros(len(rows), int), None
    is_several = isinstance(by, list) and all(
        _names(key, rows, points) or np.ndim(key) for key in by
    )
    if isinstance(by := as_pandas(by), pd.DataFrame):
        by, is_several = [column for _, column in by.items()], True
    keys = [read_column("by", key, rows, points) for key in (by if is_several and by else [by])]
    grouped = keys[0].groupby(keys, observed=True, dropna=False)
    return grouped.ngroup().to_numpy(), grouped.size().index


def read_weights(weights: Any, rows: pd.Index, points: Points | None) -> Array:
    if weights is None:
        return np.ones(len(rows))
    column = read_column("weights", weights, rows, points)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for row in np.flatnonzero(~(np.isfinite(numbers) & (numbers >= 0)))[:1]:
        raise ValueError(
            f"weights must be finite numbers, 0 or above, but that of row {rows[row]} is "
            f"{column.iloc[row]}. Use 0 to leave a row out."
        )
    if not numbers.any():
        raise ValueError("weights are all 0. Give at least one row a weight.")
    return numbers / numbers.max()


def twins_of(points: Points | None, n_rows: int) -> Array:
    """A code for each row, which equal rows share."""
    if points is None:
        return np.arange(n_rows)
    table = pd.DataFrame(points.values).assign(keys=0 if points.keys is None else points.keys)
    return pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]


def _names(key: Any, rows: pd.Index, points: Points | None) -> bool:
    labels = [] if points is None or points.labels is None else points.labels
    return (
        pd.api.types.is_hashable(key) and key is not None and (key in labels or key in rows.names)
    )


def read_column(name: str, key: Any, rows: pd.Index, points: Points | None) -> pd.Series:
    """A value for each row, by position."""
    if _names(key, rows, points):
        is_column = points is not None and points.labels is not None and key in points.labels
        found = points.column(key) if points and is_column else rows.get_level_values(key)
        return pd.Series(found).reset_index(drop=True)
    if isinstance(key := as_pandas(key), pd.Series) and not key.index.equals(rows):
        if key.index.is_unique and rows.isin(key.index).all():
            key = key.loc[rows]
        elif points is None or points.index is not None:
            raise ValueError(
                f"{name} is a Series whose index lacks some of the rows' labels, or repeats them. "
                "Give it their index, or pass an array to go by position."
            )
    if np.ndim(key) != 1 or len(key) != len(rows):
        labels = [] if points is None or points.labels is None else list(points.labels)
        raise ValueError(
            f"{name} must be one of the columns {labels}, a level of the index, or a value for "
            f"each of the {len(rows):,} rows; got {name}={reprlib.repr(key)}."
        )
    return pd.Series(key).reset_index(drop=True)
