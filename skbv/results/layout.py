"""Labels on: plain arrays become floats, Series or DataFrames."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import accumulate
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

    None is an axis that the user lacks. The k outputs may span several axes, or none. The p entries
    of a `symmetric` layout are the upper triangle of a matrix, which is shown whole.
    """

    rows: pd.Index | None
    outputs: Outputs
    inputs: pd.Index | None
    labelled: bool
    symmetric: bool = False
    scalar_name: str = "x"  # how a table names a lone value
    form: Form | None = None  # of a point that is no vector. Tables name its entries instead
    points: Points | None = None  # those of the rows, for grouping by their columns
    is_average: bool = False  # of rows, whose sampling error its intervals leave out

    @property
    def row_axes(self) -> list[pd.Index]:
        return [] if self.rows is None else [self.rows]

    @property
    def input_axes(self) -> list[pd.Index]:
        return [] if self.inputs is None else [self.inputs] * (1 + self.symmetric)

    @property
    def axes(self) -> list[pd.Index]:
        return [*self.row_axes, *self.outputs.indexes, *self.input_axes]

    def by_input(self) -> Layout:
        """For what each input has once, whatever the output."""
        return replace(self, outputs=NUMBER, symmetric=False)

    def unfold(self, values: Array, axis: int = -1) -> Array:
        """With an entry along `axis` for each one that is shown."""
        if not self.symmetric or self.inputs is None:
            return values
        upper = np.triu_indices(len(self.inputs))
        positions = np.empty([len(self.inputs)] * 2, dtype=int)
        positions[upper] = positions.T[upper] = np.arange(len(upper[0]))
        return values.take(positions.ravel(), axis=axis)

    def squeeze(self, values: Array) -> Array:
        return self.unfold(values).reshape([len(axis) for axis in self.axes]).copy()

    def as_array(self, values: Array) -> Array:
        """With every axis apart."""
        values = self.squeeze(values)
        if self.form is None or self.form.keys is not None or self.inputs is None:
            return values
        n_axes = len(self.input_axes)
        return values.reshape(values.shape[:-n_axes] + self.form.shapes[0] * n_axes)

    def present(self, values: Array) -> Any:
        """Values in the caller's form. Axes beyond two are stacked into the index."""
        if self.form is not None and self.inputs is not None and not self.outputs.labelled:
            if self.form.keys is None:
                return self.as_array(values)
            if not self.symmetric:
                return self.form.restore(self.squeeze(values))
        return self._label(self.squeeze(values), self.axes)

    def present_pairs(self, values: Array) -> Any:
        """The same for ``(m, k, p, p)``, a value for each pair of entries."""
        axes = [*self.axes, *self.input_axes]
        pairs = self.unfold(self.unfold(values), axis=-2)
        return self._label(pairs.reshape([len(axis) for axis in axes]).copy(), axes)

    def tidy_axes(self) -> list[pd.Index]:
        """The axes, each with a name."""
        defaults = [
            *["row"] * len(self.row_axes),
            *_numbered("output", [axis.names == [None] for axis in self.outputs.indexes]),
            *_numbered("input", [True] * len(self.input_axes)),
        ]
        axes = [a.rename(name) if a.names == [None] else a for a, name in zip(self.axes, defaults)]
        if self.symmetric and self.inputs is not None and self.inputs.names != [None]:
            axes[-1] = axes[-1].set_names([name and f"{name}_2" for name in self.inputs.names])
        return axes

    def tidy_index(self) -> pd.Index:
        """One entry for each value that is shown."""
        return product(self.tidy_axes()) if self.axes else pd.Index([self.scalar_name])

    def _label(self, values: Array, axes: list[pd.Index]) -> Any:
        if not axes:
            return values[()]
        if not self.labelled:
            return values
        if len(axes) == 1:
            return pd.Series(values, index=axes[0])
        table = values.reshape(-1, len(axes[-1]))
        return pd.DataFrame(table, index=product(axes[:-1]), columns=axes[-1])


def _numbered(name: str, is_counted: list[bool]) -> list[str]:
    return [name if i <= 1 else f"{name}_{i}" for i in accumulate(is_counted)]
