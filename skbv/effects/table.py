"""The user's table, and changed copies of its rows in the form that the model takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.columns import kind_of
from skbv.inputs.frames import as_pandas
from skbv.inputs.models import Response


class Table:
    """A value is referred to by its position in `columns`, so that it keeps its own dtype.

    `columns` are those that the model takes, by label. Below the rows of X they may hold further
    values, which `add` has put there.
    """

    def __init__(self, X: Any, response: Response) -> None:
        frame = as_pandas(X, keep_dtypes=True)
        self.has_index = isinstance(X, pd.DataFrame)
        self.has_labels = isinstance(frame, pd.DataFrame)
        if np.ndim(frame) != 2 or not np.size(frame) or hasattr(frame, "toarray"):
            raise ValueError(f"X must be a dense table with rows and columns; got X={X!r}.")
        self._foreign = narwhals.from_native(X) if self.has_labels and frame is not X else None
        self._as_array = not response.takes_frames(self.has_labels)
        if not self.has_labels:
            frame = pd.DataFrame(frame).infer_objects()
            frame.columns = response.names_for(frame.shape[1])
        if frame.columns.has_duplicates:
            raise ValueError(
                f"X repeats some of its labels {list(frame)}. Give each column its own."
            )
        self._frame, self.labels, self.index = frame, frame.columns, frame.index
        self.columns = {label: frame[label] for label in response.columns_among(self.labels)}
        self.kinds = {label: kind_of(column) for label, column in self.columns.items()}

    def to_frame(self) -> pd.DataFrame:
        return self._frame.reset_index(drop=True)

    def name(self, label: Any) -> Any:
        """What a result calls a column."""
        return label if self.has_labels or isinstance(label, str) else f"x{label}"

    def add(self, label: Any, values: list[Any]) -> Array:
        """The positions of these values in a column. A category must be one that it holds."""
        column, kind = self.columns[label], self.kinds[label]
        if kind is None:
            positions = [np.flatnonzero(column.isin([value]))[0] for value in values]
            return np.array(positions)
        if kind == "number":
            added = pd.to_numeric(pd.Series(values))
        else:
            added = pd.Series(
                pd.array(values, "boolean") if kind == "boolean" else values, dtype=column.dtype
            )
        self.columns[label] = pd.concat([column, added], ignore_index=True)
        return len(column) + np.arange(len(values))

    def build(self, rows: Array, changes: Mapping[Any, Array]) -> Any:
        """These rows, with some columns changed: to positions if integers, or else to numbers."""
        parts = {}
        for label, column in self.columns.items():
            own = changes.get(label, rows)
            parts[label] = own if own.dtype.kind == "f" else column.array.take(own)
            if column.dtype == object and own.dtype.kind != "f":  # pandas would infer another
                parts[label] = pd.Series(parts[label], dtype=object)
        if self._as_array:
            return np.column_stack(list(parts.values()))
        if self._foreign is None:
            return pd.DataFrame(parts, copy=False)
        return _like(self._foreign, parts)


def _like(frame: Any, parts: dict[Any, Any]) -> Any:
    """A frame of the same library, such as Polars, and with its dtypes for all but numbers."""
    schema, backend = frame.collect_schema(), narwhals.get_native_namespace(frame)
    cells: dict[Any, Any] = {}
    for label, part in parts.items():
        is_plain = schema[label].is_numeric() and not pd.isna(part).any()
        cells[label] = (
            np.asarray(part)
            if is_plain
            else pd.array(part).to_numpy(object, na_value=None).tolist()
        )
    casts = [
        narwhals.col(name).cast(schema[name]) for name in parts if not schema[name].is_numeric()
    ]
    return narwhals.from_dict(cells, backend=backend).with_columns(casts).to_native()
