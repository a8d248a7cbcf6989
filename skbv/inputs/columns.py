"""A table's columns on their way to floats, and back to what the user gave.

A *passthrough* column is no input, and is never converted. A date or duration counts in days. It
is moved by adding to the user's own column, so that pandas keeps its dtype, unit and time zone.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_hashable, is_numeric_dtype

from skbv._typing import Array

_DAY = np.timedelta64(1, "D")
# The kind of input that a column is, by what pandas infers that it holds.
_KINDS = {
    **dict.fromkeys(["floating", "integer", "mixed-integer-float", "decimal"], "number"),
    **dict.fromkeys(["datetime", "datetime64"], "time"),
    **dict.fromkeys(["timedelta", "timedelta64"], "duration"),
    "date": "date",
    "boolean": "boolean",
}
_IN_DAYS = ("time", "date", "duration")


@dataclass(frozen=True)
class Columns:
    """Where the inputs stand among all the columns of ``X``, and what they hold."""

    labels: pd.Index  # of all columns; their positions if X has no labels
    positions: Array  # (p,), of each input
    kinds: Array  # (p,), each a value of `_KINDS`
    dtypes: list[Any]  # of each input
    times: Mapping[int, Any]  # the inputs that count in days, with the time zone of each, or None

    @property
    def kept(self) -> Array:
        """The positions of the columns that `join` needs: the passthrough ones, and the times."""
        numbers = np.delete(self.positions, list(self.times))
        return np.setdiff1d(np.arange(len(self.labels)), numbers)

    def join(self, x: Array, others: Any, whole: Array | None = None) -> pd.DataFrame:
        """The whole table, from ``(m, p)`` values of the inputs and m rows of the kept columns.

        Numbers are NumPy's floats unless `whole` says which inputs are whole numbers. Those then
        have their own dtype, and the others the 64-bit floats of their own dtype's family.
        """
        parts = {}
        if others is not None:
            parts = dict(others.reset_index(drop=True).set_axis(self.kept, axis=1).items())
        for i, (position, kind, dtype) in enumerate(zip(self.positions, self.kinds, self.dtypes)):
            if i in self.times:
                parts[position] = _moved_to(x[:, i], parts[position], kind)
            elif kind == "boolean":
                parts[position] = _cast(x[:, i], "boolean", bool if whole is None else dtype)
            elif whole is None or dtype == np.float64:
                parts[position] = x[:, i]
            else:
                parts[position] = _cast(x[:, i], dtype if whole[i] else _floats_like(dtype))
        return pd.DataFrame(dict(sorted(parts.items())), copy=False).set_axis(self.labels, axis=1)

    def in_days(self, i: int, value: Any) -> Any:
        """A setting of an input that counts in days. A time without a zone is in the column's."""
        if value is None or (isinstance(value, Real) and not isinstance(value, np.timedelta64)):
            return value
        if self.kinds[i] == "duration" or kind_of(pd.Series([value])) == "duration":
            return pd.Timedelta(value) / _DAY
        moment = pd.Timestamp(value)
        moment = moment if moment.tz else moment.tz_localize(self.times[i])
        return to_floats(pd.Series([moment]), "time")[0]


def split(table: pd.DataFrame, inputs: Any) -> tuple[Array, Columns]:
    """The ``(m, p)`` values of the inputs, with NaN for any that are missing, and their places."""
    chosen = range(table.shape[1]) if inputs is None else find_columns(inputs, table.columns)
    values: list[Array] = []
    found, times = [], {}
    for position in chosen:
        column = table.iloc[:, position]
        kind = "date" if column.name in table.attrs.get("dates", ()) else kind_of(column)
        if kind is None and inputs is None:
            continue
        if kind is None and column.notna().any():
            raise ValueError(
                f"The input {column.name!r} holds {column.dropna().iloc[0]!r}, of dtype "
                f"{column.dtype}, which has no slope. Convert it to numbers or dates, or leave it "
                "out of inputs. For the effect of a category, use skbv.marginal_effects."
            )
        if kind in _IN_DAYS:
            times[len(values)] = getattr(next(iter(column.dropna()), None), "tzinfo", None)
        values.append(to_floats(column, kind))
        found.append((position, kind or "number", column.dtype))
    if not found:
        raise ValueError(
            "X must hold real numbers or dates to differentiate by, and its columns "
            f"{list(table.columns)} hold neither. Convert some, as with pandas.to_numeric."
        )
    positions, kinds, dtypes = zip(*found)
    columns = Columns(table.columns, np.array(positions), np.array(kinds), list(dtypes), times)
    return np.column_stack(values), columns


def kind_of(column: pd.Series) -> str | None:
    """One of the values of `_KINDS`, or None for a column that has no slope, such as text."""
    inferred = infer_dtype(column)
    if inferred == "complex":
        raise ValueError(f"X must hold real numbers, and {column.name!r} is complex. Split it.")
    return _KINDS.get(inferred, "number" if is_numeric_dtype(column.dtype) else None)


def find_columns(inputs: Any, labels: pd.Index, name: str = "inputs") -> list[int]:
    """The positions of the columns that `inputs` names or masks. A label wins over a position."""
    is_one = not np.iterable(inputs) or isinstance(inputs, str)
    given = [inputs] if is_one or (isinstance(inputs, tuple) and inputs in labels) else list(inputs)
    if len(given) == len(labels) and infer_dtype(given) == "boolean":
        given = list(labels[np.array(given)])
    places: dict[Any, int] = {at: at % len(labels) for at in range(-len(labels), len(labels))}
    places |= {label: at for at, label in enumerate(labels)}
    for one in given:
        if isinstance(one, bool | np.bool_) or not is_hashable(one) or one not in places:
            raise ValueError(
                f"{name} names {one!r}, which is not among the columns {list(labels)}. Use their "
                "labels or positions."
            )
    positions = [places[one] for one in given]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"inputs must name one or more columns, each once; got inputs={inputs!r}.")
    return positions


def row_keys(others: pd.DataFrame) -> Array:
    """A hash of each row that a float and JSON can hold. It is negative if a value is missing."""
    try:
        hashes = pd.util.hash_pandas_object(others, index=False)
    except (TypeError, NotImplementedError):  # Cells such as lists have no hash, but they print.
        hashes = pd.util.hash_pandas_object(others.astype(object).astype(str), index=False)
    keys = (hashes.to_numpy() >> np.uint64(11)).astype(float)
    return np.where(others.isna().any(axis=1), -1 - keys, keys)


def _floats_like(dtype: Any) -> str:
    """A small step would be lost in 32 bits, so an input that is moved always has 64."""
    if isinstance(dtype, pd.ArrowDtype):
        return "double[pyarrow]"
    return "float64" if isinstance(dtype, np.dtype | pd.SparseDtype) else "Float64"


def _cast(values: Array, *dtypes: Any) -> pd.Series:
    """To each dtype in turn. They stay floats if one cannot hold them, as uint8 cannot hold -1."""
    floats = pd.Series(values, copy=False)
    with suppress(TypeError, ValueError), np.errstate(invalid="ignore"):
        cast = reduce(pd.Series.astype, dtypes, floats).where(floats.notna())
        if np.array_equal(cast.to_numpy(float, na_value=np.nan), values, equal_nan=True):
            return cast
    return floats


def to_floats(column: pd.Series, kind: str | None) -> Array:
    """With NaN for what is missing. Times and dates count in days since 1970, in UTC."""
    if kind not in _IN_DAYS:
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype == object or kind == "date":
        column = pd.to_timedelta(column) if kind == "duration" else pd.to_datetime(column, utc=True)
    times = column.to_numpy(dtype="m8[us]" if kind == "duration" else "M8[us]")
    return times.view("m8[us]") / _DAY


def _moved_to(days: Array, column: pd.Series, kind: str) -> pd.Series:
    """To the nearest tick of the column's own unit. A value that is not moved stays as it was."""
    unit: Any = "D" if kind == "date" else "us" if column.dtype == object else column.dt.unit
    ticks = np.nan_to_num(days - to_floats(column, kind)) * (_DAY / np.timedelta64(1, unit))
    moves = pd.Series(np.rint(ticks).astype(f"m8[{unit}]"))
    if column.dtype == object:
        return column.mask(column.notna(), column.dropna() + moves[column.notna()].astype(object))
    return (column + moves).astype(column.dtype)
