"""Points as the oracle gets them: arrays, pandas objects or keywords."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.points import Points


class Arguments:
    """`others` are the columns that ride along, with a line for each point."""

    def __init__(self, points: Points, call_with: str, integrality: Array | None) -> None:
        self._call_with, self._scalar = call_with, points.scalar
        self._form, self._table = points.form, points.table
        self.labels = pd.RangeIndex(points.n_columns) if points.labels is None else points.labels
        self.keywords = list(self.labels if self._form is None else self._form.keys or [None])
        is_whole: Any = np.zeros(points.size, bool) if integrality is None else integrality
        self._whole = list(compress(points.names, is_whole))
        if self._form is not None and self._form.keys is not None:
            self._whole = [key for key, part in self._form.restore(is_whole).items() if part.all()]
        elif self._table is not None:  # a date stays a date
            self._whole = [
                name for name in self._whole if points.names.index(name) not in self._table.times
            ]

    def of_all(self, x: Array, others: pd.DataFrame | None) -> Any:
        """For one call of a vectorized oracle."""
        if self._form is not None:
            return self._with_whole(self._form.restore(x))
        if self._table is not None:
            table = self._table.join(x, others)
            if self._call_with == "keywords":
                return self._with_whole({name: _array(part) for name, part in table.items()})
            return table if self._call_with == "pandas" else _cells(table, "biuf")
        if self._call_with == "keywords":
            return self._with_whole(dict(zip(self.keywords, x.T)))
        if self._call_with == "pandas" and not self._scalar:
            return pd.DataFrame(x, columns=self.labels, copy=False)
        return x[:, 0] if self._scalar else x

    def of_each(self, x: Array, others: pd.DataFrame | None) -> Iterable[Any]:
        """For a call of a plain oracle at each point."""
        if self._form is not None:
            return map(self._with_whole, map(self._form.restore, x))
        if self._table is not None:
            x = _cells(self._table.join(x, others), "biuf" if self._call_with == "array" else "f")
        if self._call_with == "keywords":
            forms = (dict(zip(self.keywords, row)) for row in x.tolist())
            return map(self._with_whole, forms) if self._whole else forms
        if self._call_with == "pandas" and not self._scalar:
            return (pd.Series(row, index=self.labels, dtype=x.dtype) for row in x)
        return x[:, 0].tolist() if self._scalar else x

    def _with_whole(self, parts: Any) -> Any:
        if self._call_with != "keywords":
            return parts
        return parts | {name: _as_whole(parts[name]) for name in self._whole}


def _as_whole(value: Any) -> Any:
    """Unless some are missing."""
    if isinstance(value, float):
        return int(value) if value == value else value
    return value if np.isnan(value).any() else value.astype(np.int64)


def _array(column: pd.Series) -> Any:
    """NumPy's, unless that would lose the dtype."""
    is_plain = isinstance(column.dtype, np.dtype | pd.StringDtype)
    return column.to_numpy(copy=True) if is_plain else column.array


def _cells(table: pd.DataFrame, float_kinds: str) -> Array:
    """Floats if every column is of these kinds, and otherwise objects."""
    are_floats = all(isinstance(t, np.dtype) and t.kind in float_kinds for t in table.dtypes)
    return table.astype(float if are_floats else object).to_numpy(copy=True)
