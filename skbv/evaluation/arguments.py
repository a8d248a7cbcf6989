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
    """`x` holds m points, and `others` a row of `Points.others` for each of them."""

    def __init__(self, points: Points, call_with: str, integrality: Array | None) -> None:
        self._call_with, self._scalar = call_with, points.scalar
        self._form, self._table = points.form, points.table
        self.labels = pd.RangeIndex(points.n_columns) if points.labels is None else points.labels
        self.keywords = list(self.labels if self._form is None else self._form.keys or [None])
        self._whole = np.zeros(points.size, bool) if integrality is None else integrality
        is_number = ~points.holds("boolean", "time", "date", "duration")
        self._integers = list(compress(points.names, self._whole & is_number))
        if self._form is not None and call_with != "keywords":
            self._whole = self._whole & ~is_number  # Only a keyword is an int.

    def of_all(self, x: Array, others: pd.DataFrame | None) -> Any:
        """For one call of a vectorized oracle."""
        if self._form is not None:
            return self._form.restore(x, self._whole)
        if self._call_with == "keywords":
            parts = x.T if self._table is None else self._columns(x, others)
            return self._with_integers(dict(zip(self.keywords, parts)))
        if self._call_with == "pandas" and not self._scalar:
            if self._table is not None:
                return self._table.join(x, others, self._whole)
            return pd.DataFrame(x, columns=self.labels, copy=False)
        cells = self._cells(x, others)
        return cells[:, 0] if self._scalar else cells

    def of_each(self, x: Array, others: pd.DataFrame | None) -> Iterable[Any]:
        """For a call of a plain oracle at each point."""
        if self._form is not None:
            return (self._form.restore(point, self._whole) for point in x)
        cells = self._cells(x, others)
        if self._call_with == "keywords":
            forms = (dict(zip(self.keywords, row)) for row in cells.tolist())
            return map(self._with_integers, forms) if self._integers else forms
        if self._call_with == "pandas" and not self._scalar:
            return (pd.Series(row, index=self.labels, dtype=cells.dtype) for row in cells)
        return cells[:, 0].tolist() if self._scalar else cells

    def _cells(self, x: Array, others: pd.DataFrame | None) -> Array:
        """Floats if they lose nothing, and otherwise objects. An array holds no ints or bools."""
        if self._table is None:
            return x
        table = self._table.join(x, others)
        kinds = "biuf" if self._call_with == "array" else "f"
        are_floats = all(isinstance(t, np.dtype) and t.kind in kinds for t in table.dtypes)
        return table.astype(float if are_floats else object).to_numpy(copy=True)

    def _columns(self, x: Array, others: pd.DataFrame | None) -> Iterable[Any]:
        """Each is NumPy's array, unless that would lose its dtype."""
        assert self._table is not None
        for _, column in self._table.join(x, others).items():
            is_plain = isinstance(column.dtype, np.dtype | pd.StringDtype)
            yield column.to_numpy(copy=True) if is_plain else column.array

    def _with_integers(self, keywords: dict[Any, Any]) -> dict[Any, Any]:
        return keywords | {name: _as_integer(keywords[name]) for name in self._integers}


def _as_integer(value: Any) -> Any:
    """Unless a value is missing."""
    if isinstance(value, float):
        return int(value) if value == value else value
    return value if np.isnan(value).any() else value.astype(np.int64)
