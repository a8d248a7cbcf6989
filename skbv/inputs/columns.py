"""Converting a mixed table's columns to floats, and back to the dtypes that the user gave.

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
from pandas.api.types import infer_dtype, is_hashable, is_list_like, is_numeric_dtype

from skbv._typing import Array

_DAY = np.timedelta64(1, "D")
# This gives the kind of input that a column is, from what pandas infers that it holds.
_KINDS = {
    "floating": "number",
    "integer": "number",
    "mixed-integer-float": "number",
    "decimal": "number",
    "datetime": "time",
    "datetime64": "time",
    "timedelta": "duration",
    "timedelta64": "duration",
    "date": "date",
    "boolean": "boolean",
}
_IN_DAYS = ("time", "date", "duration")


@dataclass(frozen=True)
class Columns:
    """Where the p inputs stand among all the columns of ``X``, and what they hold."""

    labels: pd.Index  # the labels of all the columns, or their positions if X has none
    positions: Array  # (p,), each input's position among them
    kinds: Array  # (p,), each input's kind, which is a value of `_KINDS`
    dtypes: list[Any]  # each input's dtype in X
    times: Mapping[int, Any]  # the time zone, or None, of each input that counts in days

    @property
    def kept(self) -> Array:
        """The positions of the columns that `join` needs: the passthrough ones, and the times."""
        numbers = np.delete(self.positions, list(self.times))
        return np.delete(np.arange(self.labels.size), numbers)

    def join(self, x: Array, others: Any, whole: Array | None = None) -> pd.DataFrame:
        """Return the whole table, from ``(m, p)`` inputs and m rows of the kept columns.

        Numbers are NumPy's floats unless `whole` says which inputs are whole numbers. Those then
        have their own dtype, and the others the 64-bit floats of their own dtype's family.
        """
        parts = {}
        if others is not None:
            parts = dict(others.reset_index(drop=True).set_axis(self.kept, axis=1).items())
        inputs = zip(x.T, self.positions, self.kinds, self.dtypes)
        for i, (values, position, kind, dtype) in enumerate(inputs):
            if i in self.times:
                parts[position] = _moved_to(values, parts[position], kind)
            elif kind == "boolean":  # Only pandas' own booleans keep a missing value missing.
                parts[position] = _cast(values, "boolean", bool if whole is None else dtype)
            elif whole is None or dtype == np.float64:
                parts[position] = values
            else:
                parts[position] = _cast(values, dtype if whole[i] else _floats_like(dtype))
        return pd.DataFrame(dict(sorted(parts.items())), copy=False).set_axis(self.labels, axis=1)

    def in_days(self, i: int, value: Any) -> Any:
        """Return a setting of input i in days. A time without a zone is in the column's zone."""
        if value is None or (isinstance(value, Real) and not isinstance(value, np.timedelta64)):
            return value
        if self.kinds[i] == "duration" or kind_of(pd.Series([value])) == "duration":
            return pd.Timedelta(value) / _DAY
        moment = pd.Timestamp(value)
        moment = moment if moment.tz else moment.tz_localize(self.times[i])
        return to_floats(pd.Series([moment]), "time")[0]


def split(table: pd.DataFrame, inputs: Any) -> tuple[Array, Columns]:
    """Return the ``(m, p)`` values of the inputs, with NaN for missing ones, and their columns.

    If `inputs` is None, they are all the columns that have a slope.
    """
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
    """Return one of the values of `_KINDS`, or None for a column with no slope, such as text."""
    inferred = infer_dtype(column)
    if inferred == "complex":
        raise ValueError(f"X must hold real numbers, and {column.name!r} is complex. Split it.")
    return _KINDS.get(inferred, "number" if is_numeric_dtype(column.dtype) else None)


def find_columns(inputs: Any, labels: pd.Index, name: str = "inputs") -> list[int]:
    """Return the positions of the columns that `inputs` masks, names or, failing that, numbers."""
    is_one = not is_list_like(inputs) or (isinstance(inputs, tuple) and inputs in labels)
    given, n = [inputs] if is_one else list(inputs), labels.size
    if len(given) == n and infer_dtype(given) == "boolean":
        given = list(labels[given])
    places: dict[Any, int] = {at: at % n for at in range(-n, n)}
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
    """Return a 53-bit hash of each row, as a float. It is negative if a value is missing."""
    try:
        hashes = pd.util.hash_pandas_object(others, index=False)
    except (TypeError, NotImplementedError):  # Cells such as lists have no hash, but they print.
        hashes = pd.util.hash_pandas_object(others.astype(object).astype(str), index=False)
    keys = (hashes.to_numpy() >> np.uint64(11)).astype(float)
    return np.where(others.isna().any(axis=1), -1 - keys, keys)


def _floats_like(dtype: Any) -> str:
    """Return the 64-bit floats of a dtype's family. A small step would be lost in 32 bits."""
    if isinstance(dtype, pd.ArrowDtype):
        return "double[pyarrow]"
    return "float64" if isinstance(dtype, np.dtype | pd.SparseDtype) else "Float64"


def _cast(values: Array, *dtypes: Any) -> pd.Series:
    """Return floats cast to each dtype in turn, or uncast if that changes any, as uint8 does -1."""
    floats = pd.Series(values, copy=False)
    with suppress(TypeError, ValueError), np.errstate(invalid="ignore"):
        cast = reduce(pd.Series.astype, dtypes, floats).where(floats.notna())
        if np.array_equal(cast.to_numpy(float, na_value=np.nan), values, equal_nan=True):
            return cast
    return floats


def to_floats(column: pd.Series, kind: str | None) -> Array:
    """Return a column as floats, with NaN for missing values. Times count days from 1970 in UTC."""
    if kind not in _IN_DAYS:
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype == object or kind == "date":
        column = pd.to_timedelta(column) if kind == "duration" else pd.to_datetime(column, utc=True)
    times = column.to_numpy(dtype="m8[us]" if kind == "duration" else "M8[us]")
    return times.view("m8[us]") / _DAY


def _moved_to(days: Array, column: pd.Series, kind: str) -> pd.Series:
    """Return a column of times moved to these `days`, to the nearest tick of its own unit.

    A value that is not moved stays exactly as it was.
    """
    unit: Any = "D" if kind == "date" else "us" if column.dtype == object else column.dt.unit
    ticks = np.nan_to_num(days - to_floats(column, kind)) * (_DAY / np.timedelta64(1, unit))
    moves = pd.Series(np.rint(ticks).astype(f"m8[{unit}]"))
    if column.dtype == object:
        return column.mask(column.notna(), column.dropna() + moves[column.notna()].astype(object))
    return (column + moves).astype(column.dtype)
