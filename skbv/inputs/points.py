"""Reading ``X``, the points at which a gradient is wanted, into an ``(m, p)`` array of floats.

m is the number of points, which are the *rows*. p is the number of *inputs*, which are the numbers
to differentiate by. ``X`` may be a number, one point or a table of points, with or without labels.
One point may also be a matrix or a dict of arrays. A table may have *passthrough* columns, such as
text, which the oracle receives unchanged and which get no slope.

`read_points` returns `Points`. That holds the floats, and all that is needed to put the user's
labels, shapes and dtypes back on the oracle's arguments and on the results.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import filterfalse
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar
from scipy import sparse
from sklearn.utils import check_array

from skbv._typing import Array
from skbv.inputs.columns import Columns, row_keys, split
from skbv.inputs.forms import Form, leaves
from skbv.inputs.frames import NATIVE, as_pandas

# NumPy would turn these into floats without complaint, though they are no real numbers.
_NOT_FLOATS = (str, bool, np.bool_, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Points:
    """m points with p inputs each, and the labels, shapes and dtypes that the user gave them."""

    values: Array  # (m, p), with NaN where a row lacks an input
    many: bool  # X was a table of points, even if of one row, and not a lone point.
    scalar: bool  # X was a single number, so the oracle takes a float.
    columns: pd.Index | None = None  # the labels of the inputs
    index: pd.Index | None = None  # the labels of the rows
    # These are the shapes of a point that is a matrix or a dict of arrays. `columns` then names its
    # entries.
    form: Form | None = None
    # This says which columns are inputs, and has their dtypes. It is None if every column is an
    # input and holds NumPy's floats.
    table: Columns | None = None
    # These are the passthrough columns and the original columns of times, if there are any.
    # `table.join` needs them to rebuild X.
    others: pd.DataFrame | None = None
    keys: Array | None = None  # (m,), a hash of each row's passthrough values, from `row_keys`
    # (p,), what each input holds, as in `Columns.kinds`. None means that all are plain numbers.
    kinds: Array | None = None
    # This says that X was a pandas DataFrame, whose index is the user's own. A frame from Polars is
    # given an index that counts from 0.
    has_index: bool = False

    @property
    def size(self) -> int:
        """The number of inputs, p."""
        return self.values.shape[1]

    @property
    def names(self) -> list[Any]:
        """The inputs' labels, or else names such as ``x0``."""
        if self.columns is not None:
            return list(self.columns)
        return ["x"] if self.scalar else [f"x{i}" for i in self.positions]

    @property
    def positions(self) -> Array:
        """The ``(p,)`` positions of the inputs among the columns of X."""
        return self.table.positions if self.table else np.arange(self.size)

    @property
    def labels(self) -> pd.Index | None:
        """The labels of all the columns of X, inputs or not."""
        return self.table.labels if self.table and self.columns is not None else self.columns

    @property
    def is_labelled(self) -> bool:
        """Whether the user named the inputs. The entries of a lone array are named by skbv."""
        return bool(self.form.keys) if self.form else self.columns is not None

    @property
    def n_columns(self) -> int:
        """The number of columns of X, inputs or not."""
        return self.table.labels.size if self.table else self.size

    def holds(self, *kinds: str) -> Array:
        """Return ``(p,)`` booleans that mark the inputs of these kinds."""
        return np.zeros(self.size, bool) if self.kinds is None else np.isin(self.kinds, kinds)

    def to_frame(self) -> pd.DataFrame:
        """Return all the columns of X, inputs or not, with rows that count from 0."""
        if self.table:
            return self.table.join(self.values, self.others, np.ones(self.size, bool))
        return pd.DataFrame(self.values, columns=self.columns)

    def take(self, rows: Array) -> Points:
        """Return the points at these positions."""
        index, keys, others = (
            None if part is None else part.take(rows)
            for part in (self.index, self.keys, self.others)
        )
        return replace(self, values=self.values[rows], index=index, keys=keys, others=others)

    def continuous(self) -> Points:
        """Return the points with booleans as real numbers, and with dates as times.

        Such inputs are then no longer integers. Studies that were saved in file formats up to 3
        treated them so, and are loaded in that way.
        """
        if not self.table:
            return replace(self, kinds=None)
        inputs, dtypes = self.table.labels[self.positions], {"boolean": float, "date": "M8[us]"}
        changes = {name: dtypes[k] for name, k in zip(inputs, self.table.kinds) if k in dtypes}
        frame = self.to_frame().astype(changes)
        frame.attrs.clear()
        read = _with_table(self, frame, inputs)
        return replace(self, table=read.table, others=read.others, kinds=read.kinds)

    def present(self, values: Array) -> Any:
        """Return ``(p,)`` numbers, one for each input, with the labels and shapes of one point."""
        if self.form:
            return self.form.restore(values)
        if self.columns is not None:
            return pd.Series(values, index=self.columns)
        return values[0] if self.scalar else values

    def describe(self, is_wrong: Array) -> str:
        """Return words that name the first entry of X that the ``(m, p)`` booleans mark."""
        row, i = np.argwhere(is_wrong)[0]
        where = f" in row {row if self.index is None else self.index[row]}" if self.many else ""
        return f"{self.names[i]!r}{where} is {self.values[row, i]}"


def read_points(
    X: Any,
    *,
    inputs: Any = None,
    one_point: bool = False,
    fitted: Points | None = None,
    owner: str = "",
) -> Points:
    """Return the points in X, or raise an error that says what is wrong with them.

    `inputs` picks the columns to differentiate by. `one_point` says that a 2-D array is one point,
    and not a table of points.

    `fitted` holds the points that an estimator was fitted to, if any, and `owner` is that
    estimator's name for error messages. X must then have the same columns. They are matched by
    label if both have labels, and otherwise by position.
    """
    has_index = isinstance(X, pd.DataFrame)
    X = X if isinstance(X, NATIVE) else as_pandas(X, keep_dtypes=True)
    if X is None:
        raise ValueError("X is None. Pass a number, one point, or rows of points.")
    if callable(X):
        raise TypeError(f"The point is a function, {X!r}. Pass the oracle first, and then x.")
    if sparse.issparse(X):
        raise TypeError("X is sparse, and every input is moved. Pass dense data: X.toarray().")
    if not isinstance(X, Mapping | pd.Series | pd.DataFrame):
        X = np.asarray(X)
    if (fitted and fitted.form) or _has_form(X, inputs, one_point):
        return _checked(_read_formed(X, inputs, fitted, owner))
    if isinstance(X, Mapping):
        X = pd.Series(X, dtype=object)
    labels = None if isinstance(X, np.ndarray) else X.axes[-1]
    if labels is not None and labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique().tolist()
        raise ValueError(f"X repeats the labels {repeated}. Give each input its own.")
    rows, scalar = _as_rows(X, inputs is not None), X.ndim == 0
    if fitted:
        rows, scalar = _in_fitted_order(rows, labels, fitted, owner), fitted.scalar
        labels = labels if fitted.labels is None else fitted.labels
    index = X.index if isinstance(X, pd.DataFrame) else None
    points = Points(rows, X.ndim > 1, scalar, labels, index, has_index=has_index)
    if inputs is not None or isinstance(rows, pd.DataFrame) or (fitted and fitted.table):
        labels = pd.RangeIndex(points.size) if labels is None else labels
        frame = pd.DataFrame(rows) if isinstance(rows, np.ndarray) else rows
        inputs = labels[fitted.positions] if fitted else inputs
        points = _with_table(points, frame.set_axis(labels, axis=1), inputs)
    elif isinstance(X, np.ndarray) and X.dtype == bool:
        points = replace(points, kinds=np.full(points.size, "boolean"))
    return _checked(points)


def _as_rows(X: Any, has_inputs: bool) -> Any:
    """Return X as a 2-D array of floats, or as a DataFrame if its columns need a closer look.

    They do if some may hold other values than floats, or if the user has picked some of them as
    inputs, which is what `has_inputs` says.
    """
    if not X.size:
        return _floats(np.atleast_2d(X))  # This refuses it in scikit-learn's words.
    if isinstance(X, pd.DataFrame):
        is_plain = all(isinstance(t, np.dtype) and t.kind == "f" for t in X.dtypes)
        return _floats(X) if is_plain and not has_inputs else X
    if isinstance(X, pd.Series):
        cells = X.to_numpy(na_value=np.nan) if X.hasnans else X.to_numpy()
        if not (has_inputs or any(isinstance(cell, _NOT_FLOATS) for cell in cells)):
            with suppress(TypeError, ValueError):
                return _floats(cells[None])
        return pd.DataFrame([cells])
    rows = np.atleast_2d(X)
    has_objects = X.dtype == object and (has_inputs or not X.ndim)
    if not (has_objects or X.dtype.kind in "mM"):
        return _floats(rows)
    if (cell := next(filterfalse(is_scalar, rows.flat), None)) is not None:
        raise TypeError(
            f"X holds {cell!r}, and in an array each argument must be a string, a date or a "
            "number. Pass a DataFrame, whose other columns may hold anything."
        )
    return pd.DataFrame(rows).infer_objects()


def _floats(rows: Any) -> Array:
    """Return rows of real numbers as floats, or refuse them as scikit-learn does."""
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "biuf" and rows.size:
        return rows.astype(float, copy=False)  # `check_array` would take a hundred times as long.
    try:
        return check_array(rows, dtype=np.float64, ensure_all_finite=False, input_name="X")
    except ValueError as error:
        raise ValueError(
            f"X must be a number, one point, or rows of points, all real numbers: {error}"
        ) from error


def _in_fitted_order(rows: Any, labels: pd.Index | None, fitted: Points, owner: str) -> Any:
    """Return the rows with their columns in the order in which they were fitted."""
    if labels is not None and fitted.labels is not None:
        return rows.take(positions_by_label(labels, fitted.labels, "X"), axis=1)
    if (width := rows.shape[1]) != fitted.n_columns:
        raise ValueError(
            f"X has {width} features, but {owner} is expecting {fitted.n_columns} features "
            "as input. A 1-D X is one point; pass several points as the rows of a 2-D X."
        )
    return rows


def _with_table(points: Points, frame: pd.DataFrame, inputs: Any) -> Points:
    """Return the points with a frame split into the columns that `inputs` picks, and the rest."""
    values, table = split(frame, inputs)
    labels = frame.columns[table.positions]
    others, passthrough = frame.iloc[:, table.kept], frame.drop(columns=labels)
    # The values of a lone point arrive as Python objects, so each column's dtype is inferred.
    others = others if points.many else others.infer_objects()
    return replace(
        points,
        values=values,
        columns=None if points.columns is None else labels,
        table=None if points.scalar and not table.times else table,
        others=None if others.empty else others.reset_index(drop=True).copy(),
        keys=None if passthrough.empty else row_keys(passthrough),
        kinds=table.kinds,
    )


def _has_form(X: Any, inputs: Any, one_point: bool) -> bool:
    """Return whether X is one point that is a matrix, a higher array, or a dict of arrays.

    Nested dicts of numbers count too. If `inputs` is given, a dict is instead one row of a table,
    whose passthrough cells may hold anything.
    """
    if isinstance(X, np.ndarray):
        return X.ndim > (1 if one_point else 2)
    if not isinstance(X, Mapping) or inputs is not None:
        return False
    nested = [isinstance(leaf, Real) for path, leaf in leaves(X) if len(path) > 1]
    has_arrays = any(isinstance(leaf, list | tuple) or np.ndim(leaf) for _, leaf in leaves(X))
    return has_arrays or (any(nested) and all(nested))


def _read_formed(X: Any, inputs: Any, fitted: Points | None, owner: str) -> Points:
    """Return the one point that an array of any shape, or a dict of arrays, holds."""
    try:
        form = given = Form.of(X)
        given.flatten(X).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(
            "A point that is made of arrays must hold real numbers alone, in arrays and dicts. "
            "Keep anything else inside the oracle, or name the numbers to move in inputs."
        ) from None
    if inputs is not None:
        raise ValueError(
            f"inputs picks columns, and x is one point with {form}. Set inputs=None, and fix "
            "entries by equal bounds, or keep them inside the oracle."
        )
    if fitted:
        form = fitted.form or Form(((fitted.size,),))
        if set(zip(form.paths, form.shapes)) != set(zip(given.paths, given.shapes)):
            raise ValueError(f"X has {given}, but {owner} was fitted with {form}. Fit it again.")
    kinds = ["boolean" if path in form.booleans else "number" for path in form.paths]
    return Points(
        _floats(form.flatten(X)[None]),
        many=False,
        scalar=False,
        columns=form.labels,
        form=form,
        kinds=np.repeat(kinds, list(map(math.prod, form.shapes))),
    )


def _checked(points: Points) -> Points:
    """Return the points with a copy of their values, or raise an error if a value is infinite.

    A row of a table may have NaN for a missing value. In a lone point a NaN is more likely a
    mistake, and is refused.
    """
    # Adding 0.0 makes a copy, and turns -0.0 into 0.0. Random streams are seeded by a point's bits,
    # and equal points must get the same streams.
    values = np.add(points.values, 0.0, order="C")
    if (is_wrong := np.isinf(values) if points.many else ~np.isfinite(values)).any():
        raise ValueError(
            f"X must hold no {'inf' if points.many else 'NaN or inf'}, but "
            f"{points.describe(is_wrong)}. Replace or drop it."
        )
    return replace(points, values=values)


def positions_by_label(given: pd.Index, wanted: pd.Index, what: str) -> Array:
    """Return where each wanted label stands among the given ones, which must be the same set."""
    missing = [label for label in wanted if label not in given]
    unknown = [label for label in given if label not in wanted]
    if missing or unknown or given.has_duplicates:
        raise ValueError(
            f"{what} must have each of the labels {list(wanted)} once; it lacks {missing} and has "
            f"the unknown {unknown}."
        )
    return given.get_indexer(wanted)
