"""Converting a table of mixed dtypes to floats, and back to the dtypes that the user gave.

The table ``X`` has m rows. p of its columns are *inputs*, which skbv moves in order to
differentiate by them. The others are *passthrough* columns, which reach the oracle (the user's
function) unconverted. `split` returns the inputs as ``(m, p)`` floats. `Columns.join` builds a
table like ``X`` from moved inputs, for the oracle to evaluate.

Dates, times and durations are measured in days. They are moved by adding a duration to the user's
own column, so that pandas keeps the column's dtype, unit and time zone.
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
    # This has the number of each input that is a date, time or duration, with its time zone or
    # None.
    times: Mapping[int, Any]

    @property
    def kept(self) -> Array:
        """The positions of the columns whose original values `join` needs.

        These are the passthrough columns, and the inputs that are measured in days.
        """
        numbers = np.delete(self.positions, list(self.times))
        return np.delete(np.arange(self.labels.size), numbers)

    def join(self, x: Array, others: Any, whole: Array | None = None) -> pd.DataFrame:
        """Return the whole table, from the ``(m, p)`` inputs x and the `kept` columns `others`.

        Without `whole`, numbers are NumPy's floats. `whole` is a ``(p,)`` mask of the integer
        inputs. With it, those get their original dtype back. The other numbers then become 64-bit
        floats of the same family as their original dtype: NumPy's, pandas' nullable ones, or
        Arrow's.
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
        """Return a value that the user set for input i, such as a bound or a step, in days.

        A plain number is taken to be in days already. A time without a zone is taken to be in the
        column's zone.
        """
        if value is None or (isinstance(value, Real) and not isinstance(value, np.timedelta64)):
            return value
        if self.kinds[i] == "duration" or kind_of(pd.Series([value])) == "duration":
            return pd.Timedelta(value) / _DAY
        moment = pd.Timestamp(value)
        moment = moment if moment.tz else moment.tz_localize(self.times[i])
        return to_floats(pd.Series([moment]), "time")[0]


def split(table: pd.DataFrame, inputs: Any) -> tuple[Array, Columns]:
    """Return the inputs' ``(m, p)`` values, with NaN where missing, and their `Columns`.

    `inputs` picks the columns. If it is None, every column of numbers, booleans, dates, times or
    durations is an input.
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
    """Return the positions among `labels` of the columns that the setting `inputs` picks.

    The setting is a boolean mask, or one or more labels or positions. An integer that is also a
    label is read as the label. `name` is the setting's name in the error message.
    """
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
    """Return a hash of each row of the passthrough columns, by which to tell equal rows.

    It has 53 bits, so that a float holds it exactly. It is negative if the row lacks a value.
    """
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
    """Return floats cast to each dtype in turn, or the floats themselves if that alters a value.

    For instance, uint8 cannot hold -1.
    """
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
    """Return a column of times or durations, moved to the values `days`.

    Each move is rounded to the column's resolution, such as a second. A value that is not moved
    stays exactly as it was.
    """
    unit: Any = "D" if kind == "date" else "us" if column.dtype == object else column.dt.unit
    ticks = np.nan_to_num(days - to_floats(column, kind)) * (_DAY / np.timedelta64(1, unit))
    moves = pd.Series(np.rint(ticks).astype(f"m8[{unit}]"))
    if column.dtype == object:
        return column.mask(column.notna(), column.dropna() + moves[column.notna()].astype(object))
    return (column + moves).astype(column.dtype)
