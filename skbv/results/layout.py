"""Putting the user's labels and shapes back on a result, so that it looks like the user's x.

skbv computes with ``(m, k, p)`` arrays, for m points (the *rows*), k outputs and p inputs.
`Estimate` passes each through its `Layout`, which returns a float, an array, a dict of arrays, a
Series or a DataFrame. The layout also makes the *tidy* tables, which have a line for each
combination of row, output and input.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.inputs.forms import Form
from skbv.inputs.labels import product
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.inputs.points import Points


@dataclass(frozen=True)
class Layout:
    """How an ``(m, k, p)`` array of rows, outputs and inputs looks to the user.

    The user's problem may lack any of these axes, as a scalar x lacks that of the inputs, and the k
    outputs may span several axes. A `symmetric` layout is that of a Hessian. Its last axis holds
    the upper triangle of the matrix, and the user is shown the whole matrix.
    """

    rows: pd.Index | None  # None at one point
    outputs: Outputs
    inputs: pd.Index | None  # None if x is a scalar
    labelled: bool  # whether the user gets pandas objects, or else arrays
    symmetric: bool = False
    scalar_name: str = "x"  # how a table names a lone value
    form: Form | None = None  # the shapes of a point that is a matrix or a dict of arrays
    points: Points | None = None  # the user's table, so that rows can be grouped by its columns
    # The result is a mean over rows, and its intervals leave out the sampling error of those rows.
    is_average: bool = False

    @property
    def row_axes(self) -> list[pd.Index]:
        """The labels of the rows, in a list that is empty at one point."""
        return [] if self.rows is None else [self.rows]

    @property
    def input_axes(self) -> list[pd.Index]:
        """The labels of the inputs, once for a gradient and twice for a Hessian."""
        return [] if self.inputs is None else [self.inputs] * (1 + self.symmetric)

    @property
    def axes(self) -> list[pd.Index]:
        """The labels along each axis that the user has."""
        return [*self.row_axes, *self.outputs.indexes, *self.input_axes]

    def by_input(self) -> Layout:
        """Return the layout of a quantity such as the step, which all outputs share."""
        return replace(self, outputs=NUMBER, symmetric=False)

    def unfold(self, values: Array, axis: int = -1) -> Array:
        """Return the values with any upper triangle along `axis` as a whole, flattened matrix."""
        if not self.symmetric or self.inputs is None:
            return values
        upper = np.triu_indices(len(self.inputs))
        positions = np.empty([len(self.inputs)] * 2, dtype=int)
        positions[upper] = positions.T[upper] = np.arange(len(upper[0]))
        return values.take(positions.ravel(), axis=axis)

    def as_array(self, values: Array) -> Array:
        """Return ``(m, k, p)`` values as an array with the user's axes, and the shape of x."""
        values = _shaped(self.unfold(values), self.axes)
        if self.form is None or self.form.keys is not None or self.inputs is None:
            return values
        n_axes = len(self.input_axes)
        return values.reshape(values.shape[:-n_axes] + self.form.shapes[0] * n_axes)

    def present(self, values: Array | None) -> Any:
        """Return ``(m, k, p)`` values in the user's form. None stays None."""
        if values is None:
            return None
        if self.form is not None and self.inputs is not None and not self.outputs.labelled:
            if self.form.keys is None:
                return self.as_array(values)
            if not self.symmetric:
                return self.form.restore(self.as_array(values))
        return self._label(self.unfold(values), self.axes)

    def present_pairs(self, values: Array) -> Any:
        """Return ``(m, k, p, p)`` values, one for each pair of entries, in the user's form."""
        return self._label(self.unfold(self.unfold(values), -2), [*self.axes, *self.input_axes])

    def tidy(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Return a table with a row for each entry, from ``(m, k, p)`` columns."""
        table = {name: self.unfold(values).ravel() for name, values in columns.items()}
        return pd.DataFrame(table, index=self.tidy_index())

    def tidy_index(self) -> pd.Index:
        """Return the label of each entry, with a level for each axis."""
        return product(self.tidy_axes()) if self.axes else pd.Index([self.scalar_name])

    def tidy_axes(self) -> list[pd.Index]:
        """Return the `axes`, each with a name. A Hessian's second input axis gets the suffix _2."""
        inputs = _named(self.input_axes, "input")
        if len(inputs) == 2:
            inputs[1] = inputs[0].set_names([name and f"{name}_2" for name in inputs[0].names])
        return [*_named(self.row_axes, "row"), *_named(self.outputs.indexes, "output"), *inputs]

    def _label(self, values: Array, axes: list[pd.Index]) -> Any:
        """Return a number, an array, a Series, or a DataFrame with the last axis as its columns."""
        values = _shaped(values, axes)
        if not (axes and self.labelled):
            return values[()]
        *down, across = axes
        if not down:
            return pd.Series(values, index=across)
        return pd.DataFrame(values.reshape(-1, len(across)), index=product(down), columns=across)


def _shaped(values: Array, axes: list[pd.Index]) -> Array:
    """Return a copy of the values, with one dimension for each of the axes."""
    return values.reshape([len(axis) for axis in axes]).copy()


def _named(axes: Any, name: str) -> list[pd.Index]:
    """Return the axes, with those that have no name called ``name``, ``name_2`` and so on."""
    names = (name if i == 1 else f"{name}_{i}" for i in count(1))
    return [axis.rename(next(names)) if axis.names == [None] else axis for axis in axes]
