"""A mixed table: the columns that are inputs, and those that ride along to the oracle."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from skbv._typing import Array

_MICROSECONDS_A_DAY = 86_400e6
_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "complex")


@dataclass(frozen=True)
class Columns:
    """Where the inputs stand among all the columns of ``X``."""

    labels: pd.Index  # of all columns; their positions if X has no labels
    positions: Array  # of each input
    times: Mapping[int, Any]  # by input, the dtypes of dates and durations, which count in days

    @property
    def other_positions(self) -> Array:
        return np.setdiff1d(np.arange(len(self.labels)), self.positions)

    def join(self, points: Array, others: pd.DataFrame) -> pd.DataFrame:
        """The whole table again, with these values of the inputs."""
        parts = dict(zip(self.other_positions, (column.array for _, column in others.items())))
        for i, position in enumerate(self.positions):
            is_time = i in self.times
            parts[position] = _from_days(points[:, i], self.times[i]) if is_time else points[:, i]
        # With its dtype given, a column of objects is not taken for text or dates.
        series = {at: pd.Series(parts[at], dtype=parts[at].dtype) for at in sorted(parts)}
        return pd.DataFrame(series, copy=False).set_axis(self.labels, axis=1)


def split(table: pd.DataFrame, inputs: Any) -> tuple[Array, Columns, pd.DataFrame]:
    """The inputs' values, with NaN for those that are missing; their places; and the rest."""
    if inputs is None:
        found = {at: _as_input(table.iloc[:, at]) for at in range(table.shape[1])}
        chosen = {at: column for at, column in found.items() if column is not None}
    else:
        chosen = {at: _chosen(table.iloc[:, at]) for at in _positions(inputs, table.columns)}
    if not chosen:
        raise ValueError(
            "X must hold real numbers or dates to differentiate by, and its columns "
            f"{list(table.columns)} hold neither. Convert some, as with pandas.to_numeric."
        )
    values, times = np.empty((len(table), len(chosen))), {}
    for i, column in enumerate(chosen.values()):
        if column.dtype.kind in "mM":
            values[:, i], times[i] = _to_days(column), column.dtype
        else:
            values[:, i] = column.to_numpy(dtype=float, na_value=np.nan)
    columns = Columns(table.columns, np.array(list(chosen)), times)
    return values, columns, table.iloc[:, columns.other_positions].reset_index(drop=True).copy()


def row_keys(others: pd.DataFrame) -> Array:
    """A hash of each row, as a whole number that a float and JSON can hold. Below 0 for a gap."""
    try:
        hashes = pd.util.hash_pandas_object(others, index=False)
    except TypeError:  # cells such as lists
        hashes = pd.util.hash_pandas_object(others.astype(str), index=False)
    keys = (hashes.to_numpy() >> np.uint64(11)).astype(float)
    return np.where(others.isna().any(axis=1), -1 - keys, keys)


def in_days(value: Any) -> float:
    """A date or duration that bounds a column of them."""
    column = _as_input(pd.Series([value]))
    if column is None:
        column = pd.to_datetime(pd.Series([value]))
    return float(_to_days(column)[0]) if column.dtype.kind in "mM" else float(value)


def _positions(inputs: Any, labels: pd.Index) -> list[int]:
    """A label wins over a position."""
    is_one = not np.iterable(inputs) or isinstance(inputs, str)
    given = [inputs] if is_one or (isinstance(inputs, tuple) and inputs in labels) else list(inputs)
    if len(given) == len(labels) and all(isinstance(flag, bool | np.bool_) for flag in given):
        given = list(labels[np.array(given)])
    places, positions = {label: at for at, label in enumerate(labels)}, []
    for one in given:
        is_flag = isinstance(one, bool | np.bool_)
        if pd.api.types.is_hashable(one) and one in places and not is_flag:
            positions.append(places[one])
        elif isinstance(one, Integral) and not is_flag and -len(labels) <= int(one) < len(labels):
            positions.append(int(one) % len(labels))
        else:
            raise ValueError(
                f"inputs names {one!r}, which is not among the columns {list(labels)}. Use their "
                "labels or positions."
            )
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"inputs must name one or more columns, each once; got inputs={inputs!r}.")
    return positions


def _as_input(column: pd.Series) -> pd.Series | None:
    """None unless it holds numbers, dates or durations."""
    kind = infer_dtype(column) if column.dtype == object else None
    if kind == "complex" or column.dtype.kind == "c":
        raise ValueError(f"X must hold real numbers, and {column.name!r} is complex. Split it.")
    if kind in _NUMBERS or is_numeric_dtype(column.dtype) or column.dtype.kind in "mM":
        return column
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column)
    return pd.to_timedelta(column) if kind in ("timedelta", "timedelta64") else None


def _chosen(column: pd.Series) -> pd.Series:
    if (found := _as_input(column)) is not None:
        return found
    if column.isna().all():
        return pd.Series(np.nan, column.index)
    raise ValueError(
        f"The input {column.name!r} holds {column.dropna().iloc[0]!r}, of dtype {column.dtype}, "
        "which has no slope. Convert it to numbers or dates, or leave it out of inputs."
    )


def _to_days(column: pd.Series) -> Array:
    if getattr(column.dt, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    times = column.to_numpy(dtype=f"{column.dtype.kind}8[us]")
    return np.where(np.isnat(times), np.nan, times.astype(np.int64) / _MICROSECONDS_A_DAY)


def _from_days(days: Array, dtype: Any) -> Any:
    """To the microsecond, also for a column that counts in whole seconds or days."""
    ticks = np.rint(np.nan_to_num(days) * _MICROSECONDS_A_DAY).astype(np.int64)
    times = pd.Series(ticks.view(f"{dtype.kind}8[us]")).mask(np.isnan(days))
    if (zone := getattr(dtype, "tz", None)) is not None:
        times = times.dt.tz_localize("UTC").dt.tz_convert(zone)
    return (times.dt.as_unit("ns") if "[ns" in str(dtype) else times).array
