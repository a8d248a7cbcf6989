"""Reading whatever the oracle, the user's function, returns into k floats for each evaluation.

An evaluation may be a number, an array, a Series, a DataFrame or a dict of those. Its k values are
kept as a flat array. Its axes and labels are the same every time, so they are kept only once, as
the *layout*: an instance of `Outputs`. The layout serves to check later evaluations, and to label
results.

A *plain* oracle evaluates one point in each call, and `read_one` reads its output. A *vectorized*
oracle evaluates m points in one call, and `read_many` reads its output.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.exceptions import OracleOutputError
from skbv.inputs.frames import NATIVE, as_pandas
from skbv.inputs.labels import index_from_json, index_to_json, product

VECTORIZED_CONTRACT = (
    "With vectorized=True the oracle takes m points at once and returns an array whose first axis "
    "has length m; if it takes one point at a time, set vectorized=False."
)


@dataclass(frozen=True)
class Axis:
    """One axis of an evaluation, with its labels if it has any.

    Labels are held as tuples, since a pandas index would be too slow to make for each call.
    """

    size: int
    labels: tuple[Any, ...] | None = None
    level_names: tuple[Any, ...] = field(default=(None,), compare=False)
    is_keys: bool = field(default=False, compare=False)  # The labels are the keys of a dict.

    @classmethod
    def of(cls, labels: Iterable[Any]) -> Axis:
        """Return the axis of an index, of a dict's keys, or of any other labels."""
        if isinstance(labels, pd.Index):
            return cls(labels.size, tuple(labels.tolist()), tuple(labels.names))
        keys = tuple(labels)
        return cls(len(keys), keys, is_keys=isinstance(labels, Mapping))

    @classmethod
    def from_json(cls, stored: Any) -> Axis:
        """Return the axis that `to_json` has stored."""
        if isinstance(stored, int):
            return cls(stored)
        labels: Any = index_from_json(stored["labels"])
        return replace(cls.of(labels), is_keys=stored["keys"])

    def to_json(self) -> Any:
        """Return the axis's size if it has no labels, and otherwise its labels."""
        if self.labels is None:
            return self.size
        return {"labels": index_to_json(self.index), "keys": self.is_keys}

    @property
    def index(self) -> pd.Index:
        """The labels as an index, or the positions if there are none."""
        if self.labels is None:
            return pd.RangeIndex(self.size)
        index = pd.Index(list(self.labels))
        return index.set_names(self.level_names) if any(self.level_names) else index

    def positions_in(self, given: Axis) -> Any:
        """Return where each label stands in `given`, or None if the two have different labels.

        Labels are compared as text, since those read from a saved study may have become text.
        """
        if given == self:
            return range(self.size)
        places = {str(label): place for place, label in enumerate(given.labels or ())}
        ours = [str(label) for label in self.labels or ()]
        is_same = len(places) == given.size and sorted(places) == sorted(ours)
        return [places[label] for label in ours] if is_same else None


@dataclass(unsafe_hash=True)
class Outputs:
    """The axes and labels of one evaluation. A number has no axes. Instances are never changed.

    `shape` has the size of each axis, and `width` is the number of values, k. `labelled` says
    whether any axis has labels.
    """

    axes: tuple[Axis, ...] = ()

    def __post_init__(self) -> None:
        self.shape = tuple(axis.size for axis in self.axes)
        self.width = math.prod(self.shape)
        self.labelled = any(axis.labels for axis in self.axes)

    @classmethod
    def vector(cls, size: int | None, names: Iterable[Any] | None = None) -> Outputs:
        """Return the layout of a vector of `size` values, or of a number if `size` is None."""
        if size is None:
            return NUMBER
        return cls((Axis(size) if names is None else Axis.of(names),))

    @classmethod
    def from_json(cls, stored: list[Any]) -> Outputs:
        """Return the layout that `to_json` has stored."""
        return cls(tuple(map(Axis.from_json, stored))) if stored else NUMBER

    def to_json(self) -> list[Any]:
        """Return a list with the JSON of each axis."""
        return [axis.to_json() for axis in self.axes]

    @cached_property
    def indexes(self) -> list[pd.Index]:
        """The index of each axis."""
        return [axis.index for axis in self.axes]

    @property
    def columns(self) -> list[Any]:
        """A label for each of the k values in a table. With several axes it is a tuple."""
        return product(self.indexes).tolist() if self.axes else ["value"]

    def align(self, values: Array, given: Outputs) -> Array:
        """Return ``(..., k)`` values that came in the layout `given`, in the order of this one."""
        if given == self:
            return values
        orders = [ours.positions_in(theirs) for ours, theirs in zip(self.axes, given.axes)]
        if given.shape != self.shape or None in orders:
            raise OracleOutputError(
                f"The oracle's output changed shape, from {self} to {given}. It must return the "
                "same shape and names every time; use NaN for an output that is missing."
            )
        return values[..., np.ravel_multi_index(np.ix_(*orders), self.shape).ravel()]

    def present(self, values: Array) -> Any:
        """Return ``(k,)`` values as an oracle would, but with a Series for a dict of numbers."""
        shaped = values.reshape(self.shape).copy()
        if not self.labelled:
            return shaped[()]
        first, *others = self.axes
        if not others:
            return pd.Series(shaped, *self.indexes)
        if len(others) == 1 and not first.is_keys:
            return pd.DataFrame(shaped, *self.indexes)
        return dict(zip(first.index, map(self._entry.present, shaped)))

    @cached_property
    def _entry(self) -> Outputs:
        """The layout of each entry of a dict."""
        return Outputs(self.axes[1:])

    def __str__(self) -> str:
        if self.labelled:
            labels = (reprlib.repr(index.tolist()) for index in self.indexes)
            return f"the outputs {' by '.join(labels)}"
        return f"shape {self.shape}" if self.axes else "one number"


NUMBER = Outputs()


def read_one(output: Any) -> tuple[Array, Outputs]:
    """Return the ``(k,)`` values of one plain call, and their layout."""
    values, axes = _read(output, 0)
    if not values.size:
        raise OracleOutputError(
            f"The oracle returned shape {values.shape}, which holds nothing. Return a number, an "
            "array, or a dict, Series or DataFrame of numbers."
        )
    return values.reshape(-1), Outputs(axes) if axes else NUMBER


def read_many(output: Any, m: int) -> tuple[Array, Outputs]:
    """Return the ``(m, k)`` values of a vectorized call at m points, and their layout."""
    if type(output) is np.ndarray and output.dtype == float and output.shape == (m,):
        # The commonest case skips the general reader, since `jac` is called in tight loops.
        return output[:, None].copy(), NUMBER
    values, axes = _read(output, 1)
    if not values.size or values.ndim == len(axes) or len(values) != m:
        raise OracleOutputError(
            f"The oracle returned shape {values.shape} for {m} points. {VECTORIZED_CONTRACT}"
        )
    return values.reshape(m, -1), Outputs(axes) if axes else NUMBER


def in_order(output: Any, points: Array, names: list[Any], *, had_index: bool) -> Any:
    """Return a vectorized call's output, with pandas rows put back in the order of the points.

    An oracle that sorts or groups its table may return the rows in another order. If their index is
    a permutation of 0 to m - 1, they are sorted by it. Rows that are indexed by the values of an
    input cannot be put back, so they are refused unless they are already in order.

    `points` are the ``(m, p)`` points of the call, and `names` the names of the inputs. `had_index`
    says whether the oracle was given a DataFrame with the index 0 to m - 1.
    """
    if isinstance(output, Mapping):
        return {k: in_order(part, points, names, had_index=had_index) for k, part in output.items()}
    if not isinstance(output, pd.Series | pd.DataFrame) or len(output) != len(points):
        return output
    index, positions = output.index, pd.RangeIndex(len(points))
    if index.equals(positions):
        return output
    # A groupby may put its keys in front of the rows' own labels.
    labels = index.get_level_values(-1)
    if labels.name not in names and labels.dtype.kind in "iu":
        ordered, order = labels.sort_values(return_indexer=True)
        if ordered.equals(positions):
            # An oracle that looks an integer input up in a Series, as in costs[n], returns that
            # input's values as the index. These may be a permutation by chance, and the rows are
            # then in order already.
            is_lookup = not had_index and (labels.to_numpy() == points.T).all(axis=1).any()
            return output if is_lookup else output.iloc[order]
    for level, name in enumerate(index.names):
        keys = index.get_level_values(level)
        is_input = name in names and keys.dtype.kind in "iuf"
        if is_input and not np.array_equal(keys, points[:, names.index(name)], equal_nan=True):
            raise OracleOutputError(
                f"The oracle returned its rows by {name!r}, in another order than it got them. "
                "Keep the index that they came with, as groupby's transform does."
            )
    return output


def _read(output: Any, n_leading: int) -> tuple[Array, tuple[Axis, ...]]:
    """Return an output's values as an array, and the axes of one evaluation.

    `n_leading` is 1 if the output's first axis runs over the points of a vectorized call, and
    otherwise 0. The keys of a dict become the first axis of the evaluation.
    """
    output = output if isinstance(output, NATIVE) else as_pandas(output)
    if not isinstance(output, Mapping):
        values = _floats(output)
        is_labelled = isinstance(output, pd.Series | pd.DataFrame)
        axes = output.axes if is_labelled else values.shape
        return values, tuple(map(Axis.of if is_labelled else Axis, axes[n_leading:]))
    if all(isinstance(part, float | int) for part in output.values()):
        return np.array(list(output.values()), dtype=float), (Axis.of(output),)
    parts = {key: _read(part, n_leading) for key, part in output.items()}
    first, (example, inner) = next(iter(parts.items()))
    for key, (values, own) in parts.items():
        if values.shape != example.shape or own != inner:
            raise OracleOutputError(
                f"The oracle returned a dict whose entries differ in shape or labels: {first!r} "
                f"has shape {example.shape}, and {key!r} has shape {values.shape}. Give them all "
                "one shape and the same labels, or give each number its own key."
            )
    stacked = np.stack([values for values, _ in parts.values()], min(n_leading, example.ndim))
    return stacked, (Axis.of(parts), *inner)


def _floats(output: Any) -> Array:
    """Return real numbers as a new array of floats, since the oracle may reuse its buffer."""
    if output is None:
        raise OracleOutputError(
            "The oracle returned None. Is a return statement missing? To report a failed run, "
            "return NaN."
        )
    with suppress(TypeError, ValueError):
        if np.ma.isMaskedArray(output):
            return np.ma.filled(output.astype(float), np.nan)
        values = np.asarray(output)
        if values.dtype.kind == "O":  # NumPy would read None as NaN, and so hide a mistake.
            cells = [np.nan if cell is pd.NA else float(cell) for cell in values.flat]
            return np.reshape(cells, values.shape)
        if values.dtype.kind in "biuf":
            return values.astype(float)
    raise OracleOutputError(
        f"The oracle returned {reprlib.repr(output)}. Return real numbers: one, an array, or a "
        "dict, Series or DataFrame of them."
    )
