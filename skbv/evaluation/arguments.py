"""Turning arrays of floats into the arguments that the oracle, the user's function, expects.

skbv moves points as plain floats. The setting `call_with` says whether the oracle takes an array, a
pandas object or keyword arguments. `Arguments` builds that, with the labels, shapes and dtypes of
the user's own points. `oracle.Caller` uses it unless the floats can be passed as they are.
"""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.points import Points


class Arguments:
    """Makes the oracle's arguments for points that are structured like the given ones.

    In each method, `x` holds the ``(m, p)`` inputs of m points. `others` holds each point's row of
    `Points.others`, which has the columns that cannot be rebuilt from floats, such as text.
    `integrality` is the ``(p,)`` mask of the integer inputs.
    """

    def __init__(self, points: Points, call_with: str, integrality: Array | None) -> None:
        self._form, self._table = points.form, points.table
        self._as_keywords = call_with == "keywords"
        self._as_pandas = call_with == "pandas" and not points.scalar
        self._labels = pd.RangeIndex(points.n_columns) if points.labels is None else points.labels
        self.keywords = list(self._form.keys or [None] if self._form else self._labels)
        self._whole = np.zeros(points.size, bool) if integrality is None else integrality
        is_number = ~points.holds("boolean", "time", "date", "duration")
        self._integers = list(compress(points.names, self._whole & is_number))
        if self._form and not self._as_keywords:
            # Integer inputs are passed as ints only in keywords. In other arrays they stay floats,
            # and only booleans get their dtype back.
            self._whole = self._whole & ~is_number

    def of_all(self, x: Array, others: Any) -> Any:
        """Return the argument for a vectorized oracle, which takes all m points in one call."""
        if self._form:
            return self._form.restore(x, self._whole)
        if self._as_keywords and self._table:
            table = self._table.join(x, others)
            return self._keywords_for(_as_array(column) for _, column in table.items())
        if self._as_keywords:
            return self._keywords_for(x.T)
        if self._as_pandas and self._table:
            return self._table.join(x, others, self._whole)
        if self._as_pandas:
            return pd.DataFrame(x, columns=self._labels, copy=False)
        return self._cells(x, others)

    def of_each(self, x: Array, others: Any) -> Any:
        """Return an iterable of m arguments, for an oracle that takes one point in each call."""
        if self._form:
            return (self._form.restore(point, self._whole) for point in x)
        cells = self._cells(x, others)
        if self._as_keywords:
            return map(self._keywords_for, cells.tolist())
        if self._as_pandas:
            return (pd.Series(row, index=self._labels, dtype=cells.dtype) for row in cells)
        return cells

    def _cells(self, x: Array, others: Any) -> Array:
        """Return all the columns in one array: of floats if that loses nothing, or else objects.

        Under ``call_with="array"``, integers and booleans count as floats too.
        """
        if not self._table:
            return x
        table = self._table.join(x, others)
        kinds = "f" if self._as_keywords or self._as_pandas else "biuf"
        are_floats = all(isinstance(t, np.dtype) and t.kind in kinds for t in table.dtypes)
        return table.astype(float if are_floats else object).to_numpy(copy=True)

    def _keywords_for(self, columns: Any) -> dict[Any, Any]:
        """Return each column's value by name. Integer inputs become ints, unless one is missing."""
        keywords = dict(zip(self.keywords, columns))
        for name in self._integers:
            value = keywords[name]
            if isinstance(value, float):
                keywords[name] = int(value) if value.is_integer() else value
            elif not np.isnan(value).any():
                keywords[name] = value.astype(np.int64)
        return keywords


def _as_array(column: pd.Series) -> Any:
    """Return a column as NumPy's array, or as pandas' own if NumPy would lose its dtype."""
    is_plain = isinstance(column.dtype, np.dtype | pd.StringDtype)
    return column.to_numpy(copy=True) if is_plain else column.array
