"""Reading the settings that have a value for each of a table's m rows, such as `by` and `weights`.

`Estimate.average` and `marginal_effects` average over the rows of the user's table X, and get their
groups and weights from here as ``(m,)`` arrays. The user may give each setting as the label of a
column of X, as the name of a level of its index, or as the m values themselves. A setting that
could be read in two ways is refused, since the wrong reading would silently give a wrong average.
"""

import reprlib
from typing import Any, Protocol

import numpy as np
import pandas as pd
from pandas.api.types import is_hashable

from skbv._typing import Array
from skbv.inputs.frames import as_pandas


class Source(Protocol):
    """The table X whose rows are grouped.

    The functions here get None in its place when the rows are themselves averages of groups.
    """

    @property
    def labels(self) -> pd.Index | None:
        """The labels of its columns, if it has any."""

    @property
    def has_index(self) -> bool:
        """Whether the user gave the rows their labels."""

    def to_frame(self) -> pd.DataFrame:
        """Return the table, with rows that count from 0."""


def read_groups(by: Any, rows: pd.Index, X: Source | None) -> tuple[Array, pd.Index | None]:
    """Return the ``(m,)`` group of each row, counting from 0, and the groups' sorted labels.

    `rows` has the labels of the rows. Without `by` there is one group, which has no label.
    """
    if by is None:
        return np.zeros(len(rows), int), None
    known, keys = [*_labels(X), *rows.names], [by]
    if isinstance(frame := as_pandas(by), pd.DataFrame):
        # A frame of another library has no index, and goes by position.
        keys = [column if frame is by else column.set_axis(rows) for _, column in frame.items()]
    elif isinstance(by, list) and by and all(_is_in(key, known) or np.ndim(key) for key in by):
        keys = by
        if len(by) == len(rows) > 1 and all(_is_in(key, known) for key in by):
            raise ValueError(
                f"by={by!r} can be read in two ways. For these columns, write by=X[{by!r}]. "
                f"For a value for each row, write by=np.array({by!r})."
            )
    columns = [read_column("by", key, rows, X) for key in keys]
    grouped = columns[0].groupby(columns, observed=True, dropna=False)
    return grouped.ngroup().to_numpy(), grouped.size().index


def read_weights(weights: Any, rows: pd.Index, X: Source | None, name: str = "weights") -> Array:
    """Return the ``(m,)`` weights of the rows, which are 1 by default."""
    if weights is None:
        return np.ones(len(rows))
    column = read_column(name, weights, rows, X)
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not (is_valid := np.isfinite(numbers) & (numbers >= 0)).all():
        row = is_valid.argmin()
        raise ValueError(
            f"{name} must be finite numbers, 0 or above, but that of row {rows[row]} is "
            f"{column.iloc[row]}. Use 0 to leave a row out."
        )
    if not numbers.any():
        raise ValueError(f"{name} are all 0. Give at least one row a weight.")
    return numbers


def read_column(name: str, key: Any, rows: pd.Index, X: Source | None) -> pd.Series:
    """Return the m values that the setting ``name=key`` stands for, with an index from 0."""
    if X is not None and _is_in(key, _labels(X)):
        return X.to_frame()[key]
    if _is_in(key, rows.names):
        return pd.Series(rows.get_level_values(key))
    if isinstance(key := as_pandas(key), pd.Series) and not key.index.equals(rows):
        key = _aligned(name, key, rows, X)
    if np.ndim(key) != 1 or len(key) != len(rows):
        raise ValueError(
            f"{name} must be one of the columns {_labels(X)}, a level of the index, or a "
            f"value for each of the {len(rows):,} rows; got {name}={reprlib.repr(key)}."
        )
    return pd.Series(key).reset_index(drop=True)


def group_rows(table: Array) -> list[Array]:
    """Return the positions of each distinct row of a 2-D array, in order of first appearance."""
    if (table == table[0]).all():
        return [np.arange(len(table))]
    frame = pd.DataFrame(table)
    codes = frame.groupby(list(frame.columns), sort=False, dropna=False).ngroup().to_numpy()
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _aligned(name: str, given: pd.Series, rows: pd.Index, X: Source | None) -> pd.Series:
    """Return a Series in the order of the rows: by label if X has an index, or else by position."""
    has_all_rows = given.index.is_unique and rows.isin(given.index).all()
    if X is None or X.has_index:
        if has_all_rows:
            return given.loc[rows]
        raise ValueError(
            f"{name} is a Series whose index lacks some of the rows' labels, or repeats them. "
            "Give it their index, or pass an array to go by position."
        )
    if has_all_rows and not given.loc[rows].equals(given.reset_index(drop=True)):
        raise ValueError(
            f"{name} is a Series with an index of its own, and X has none, so it can be read in "
            f"two ways. To go by position, pass {name}.to_numpy(); to read its index as row "
            f"numbers, pass {name}.sort_index()."
        )
    return given


def _labels(X: Source | None) -> list[Any]:
    """Return the labels of X's columns, of which an array has none."""
    return [] if X is None or X.labels is None else list(X.labels)


def _is_in(key: Any, labels: Any) -> bool:
    """Return whether a setting is one of these labels. It may well be an array."""
    return key is not None and is_hashable(key) and key in set(labels)
