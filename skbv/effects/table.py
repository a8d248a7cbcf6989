"""The user's table X, and copies of its rows with some values changed, for a model to predict at.

`marginal_effects` measures a column's effect by changing that column and predicting again.
`Table.build` makes the changed copies. It returns what the model expects: an array, a pandas
DataFrame or a frame of X's own library, with the original dtypes wherever it can.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import count
from typing import Any

import narwhals.stable.v1 as narwhals
import numpy as np
import pandas as pd
from pandas.api.types import is_object_dtype

from skbv._typing import Array
from skbv.inputs.columns import kind_of
from skbv.inputs.frames import as_pandas
from skbv.inputs.models import Response

# A change maps the labels of some columns to their new values in each of m rows. Floats are the
# values themselves, and integers are positions in that column from which to take them.
Change = dict[Any, Array]


class Table:
    """The columns of X that the model takes.

    `columns` has each as a Series, by label. `kinds` says what each holds, such as "number" or
    "boolean", with None for categories and text.

    A value is referred to by its position in its column, so that it keeps its own dtype. After the
    rows of X, a column may hold further values, which `add` has put there.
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
        """Return all the columns of X, with rows that count from 0."""
        return self._frame.reset_index(drop=True)

    def name(self, label: Any) -> Any:
        """Return what a result calls a column. Those of an array are x0, x1 and so on."""
        return label if self.has_labels or isinstance(label, str) else f"x{label}"

    def add(self, label: Any, values: list[Any]) -> Array:
        """Return positions at which a column holds these values, appending them to it if need be.

        Nothing is appended to a column of categories. An unknown category raises an IndexError.
        """
        column, kind = self.columns[label], self.kinds[label]
        if kind is None:
            return np.array([np.flatnonzero(column.isin([value]))[0] for value in values])
        if kind == "number":
            added = pd.to_numeric(pd.Series(values))
        elif kind == "boolean":  # pandas' own booleans refuse a value such as 0.3.
            added = pd.Series(pd.array(values, "boolean"), dtype=column.dtype)
        else:
            added = pd.Series(values, dtype=column.dtype)
        self.columns[label] = pd.concat([column, added], ignore_index=True)
        return len(column) + np.arange(len(values))

    def build(self, rows: Array, changes: Sequence[Change] = ({},), floats: Collection = ()) -> Any:
        """Return a table for the model, with one copy of these rows for each of the changes.

        The copies are stacked in the order of the changes. `floats` must hold the label of every
        column that some change sets to floats.
        """
        n, parts = len(changes), {}
        for label, column in self.columns.items():
            if label in floats:
                parts[label] = np.tile(column.array.take(rows).to_numpy(float, na_value=np.nan), n)
            else:
                parts[label] = column.array.take(np.tile(rows, n))
        for start, change in zip(count(0, len(rows)), changes):
            for label, new in change.items():
                values = new if new.dtype.kind == "f" else self.columns[label].array.take(new)
                parts[label][start : start + len(rows)] = values
        if self._as_array:
            return np.column_stack(list(parts.values()))
        if self._foreign is not None:
            return _like(self._foreign, parts)
        # pandas would infer another dtype for objects.
        objects = {
            label: pd.Series(part, dtype=object)
            for label, part in parts.items()
            if is_object_dtype(part.dtype)
        }
        return pd.DataFrame(parts | objects, copy=False)


def _like(frame: Any, parts: dict[Any, Any]) -> Any:
    """Return the columns `parts` as a frame of the same library as `frame`, such as Polars.

    Columns that are not numeric get the dtypes that they have in `frame`.
    """
    schema, cells, casts = frame.collect_schema(), {}, []
    for label, part in parts.items():
        dtype = schema[label]
        if dtype.is_numeric() and not pd.isna(part).any():
            cells[label] = np.asarray(part)
        else:
            cells[label] = pd.array(part).to_numpy(object, na_value=None).tolist()
        if not dtype.is_numeric():
            casts.append(narwhals.col(label).cast(dtype))
    backend = narwhals.get_native_namespace(frame)
    return narwhals.from_dict(cells, backend=backend).with_columns(casts).to_native()
