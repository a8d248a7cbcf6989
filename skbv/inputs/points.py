"""Labels off: any form of ``X`` becomes rows of floats."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import filterfalse
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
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
    """Rows of points, and what is needed to hand results back in the caller's form."""

    values: Array  # (m, p), of the inputs alone; NaN where a row lacks one
    many: bool  # X had a row axis
    scalar: bool  # the oracle takes a float
    columns: pd.Index | None = None
    index: pd.Index | None = None
    form: Form | None = None  # of one point that is no vector; `columns` then name its entries
    table: Columns | None = None  # None if every column is an input and holds NumPy's floats
    others: pd.DataFrame | None = None  # the columns that `table.join` needs, if there are any
    keys: Array | None = None  # (m,), the `row_keys` of any passthrough columns
    # (p,), what each input holds, as in `Columns.kinds`. None means that all are plain numbers.
    kinds: Array | None = None
    index_is_made_up: bool = False  # X was a frame without an index, as those of Polars are

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def names(self) -> list[Any]:
        if self.columns is not None:
            return list(self.columns)
        return ["x"] if self.scalar else [f"x{i}" for i in self.positions]

    @property
    def positions(self) -> Array:
        """Of the inputs among the columns of X."""
        return np.arange(self.size) if self.table is None else self.table.positions

    @property
    def labels(self) -> pd.Index | None:
        """Of all the columns of X, inputs or not."""
        return self.columns if self.table is None or self.columns is None else self.table.labels

    @property
    def is_labelled(self) -> bool:
        return self.columns is not None and (self.form is None or self.form.keys is not None)

    @property
    def n_columns(self) -> int:
        return self.size if self.table is None else len(self.table.labels)

    @property
    def has_index(self) -> bool:
        return self.index is not None and not self.index_is_made_up

    def holds(self, *kinds: str) -> Array:
        """``(p,)``, True for the inputs of these kinds."""
        return np.zeros(self.size, bool) if self.kinds is None else np.isin(self.kinds, kinds)

    def to_frame(self) -> pd.DataFrame:
        """All the columns of X, inputs or not, with rows that count from 0."""
        if self.table is None:
            return pd.DataFrame(self.values, columns=self.columns)
        return self.table.join(self.values, self.others, np.ones(self.size, bool))

    def take(self, rows: Array) -> Points:
        index, keys = (None if part is None else part[rows] for part in (self.index, self.keys))
        others = None if self.others is None else self.others.iloc[rows]
        return replace(self, values=self.values[rows], index=index, keys=keys, others=others)

    def continuous(self) -> Points:
        """With booleans as numbers and dates as times, as runs up to format 3 had them."""
        if self.table is None:
            return replace(self, kinds=None)
        frame = self.to_frame()
        for position, kind in zip(self.positions, self.table.kinds):
            column = frame.iloc[:, position]
            if kind == "boolean":
                frame.isetitem(position, column.astype(float))
            elif kind == "date":
                frame.isetitem(position, pd.to_datetime(column).dt.as_unit("us"))
        frame.attrs.clear()
        read = _read_table(replace(self, values=frame, columns=frame.columns), None, self)
        return replace(self, table=read.table, others=read.others, kinds=read.kinds)

    def present(self, values: Array) -> Any:
        """A number for each input, in the form in which one point was given."""
        if self.form is not None:
            return self.form.restore(values)
        if self.columns is not None:
            return pd.Series(values, index=self.columns)
        return values[0] if self.scalar else values

    def describe(self, row: int, column: int) -> str:
        """One entry of X and its value, for a message."""
        where = f" in row {row if self.index is None else self.index[row]}" if self.many else ""
        return f"{self.names[column]!r}{where} is {float(self.values[row, column])!r}"


def read_points(
    X: Any,
    *,
    inputs: Any = None,
    one_point: bool = False,
    fitted: Points | None = None,
    owner: str = "",
) -> Points:
    """With the columns of `fitted`, if it is given: by label if both have labels."""
    given, X = X, X if isinstance(X, NATIVE) else as_pandas(X, keep_dtypes=True)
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
        repeated = list(labels[labels.duplicated()].unique())
        raise ValueError(f"X repeats the labels {repeated}. Give each input its own.")
    rows, scalar = _as_rows(X, inputs is not None), X.ndim == 0
    if fitted:
        rows, scalar = _like(rows, labels, fitted, owner), fitted.scalar
        labels = labels if fitted.labels is None else fitted.labels
    index = X.index if isinstance(X, pd.DataFrame) else None
    points = Points(rows, X.ndim > 1, scalar, labels, index, index_is_made_up=X is not given)
    if inputs is not None or isinstance(rows, pd.DataFrame) or (fitted and fitted.table):
        points = _read_table(points, inputs, fitted)
    elif isinstance(X, np.ndarray) and X.dtype == bool:
        points = replace(points, kinds=np.full(points.size, "boolean"))
    return _checked(points)


def _read_table(points: Points, inputs: Any, fitted: Points | None) -> Points:
    """The `values` of these points are still all the columns of X, in their own dtypes."""
    labels = pd.RangeIndex(points.size) if points.columns is None else points.columns
    rows: Any = points.values
    rows = (pd.DataFrame(rows) if isinstance(rows, np.ndarray) else rows).set_axis(labels, axis=1)
    values, table = split(rows, labels[fitted.positions] if fitted else inputs)
    others = rows.iloc[:, table.kept].reset_index(drop=True).copy()
    passthrough = rows.drop(columns=labels[table.positions])
    return replace(
        points,
        values=values,
        columns=None if points.columns is None else labels[table.positions],
        table=None if points.scalar and not table.times else table,
        # The cells of one point came as objects, though each has a dtype of its own.
        others=None if others.empty else others if points.many else others.infer_objects(),
        keys=None if passthrough.empty else row_keys(passthrough),
        kinds=table.kinds,
    )


def _has_form(X: Any, inputs: Any, one_point: bool) -> bool:
    """With `inputs`, a dict is one row of a table, whose other cells may hold anything."""
    if isinstance(X, np.ndarray):
        return X.ndim > (1 if one_point else 2)
    if not isinstance(X, Mapping) or inputs is not None:
        return False
    nested = [leaf for path, leaf in leaves(X) if len(path) > 1]
    has_arrays = any(isinstance(leaf, list | tuple) or np.ndim(leaf) for _, leaf in leaves(X))
    return has_arrays or (bool(nested) and all(isinstance(leaf, Real) for leaf in nested))


def _read_formed(X: Any, inputs: Any, fitted: Points | None, owner: str) -> Points:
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
    kinds = np.repeat(
        ["boolean" if path in form.booleans else "number" for path in form.paths],
        [entries.stop - entries.start for *_, entries in form.parts],
    )
    return Points(_floats(form.flatten(X)[None]), False, False, form.labels, form=form, kinds=kinds)


def _as_rows(X: Any, has_inputs: bool) -> Any:
    """An array of floats, or a DataFrame if some columns may be of another kind."""
    if isinstance(X, pd.DataFrame):
        is_plain = all(isinstance(t, np.dtype) and t.kind == "f" for t in X.dtypes)
        return X if X.size and (has_inputs or not is_plain) else _floats(X)
    if isinstance(X, pd.Series):
        cells = X.to_numpy(na_value=np.nan) if X.hasnans else X.to_numpy()
        if not (has_inputs or any(isinstance(cell, _NOT_FLOATS) for cell in cells)):
            with suppress(TypeError, ValueError):
                return _floats(cells[None])
        return pd.DataFrame([cells]) if X.size else _floats(cells[None])
    rows = X if X.ndim > 1 else X.reshape(1, -1)
    if not (
        X.size and (X.dtype.kind in "mM" or (X.dtype == object and (has_inputs or not X.ndim)))
    ):
        return _floats(rows)
    if (cell := next(filterfalse(pd.api.types.is_scalar, rows.flat), None)) is not None:
        raise TypeError(
            f"X holds {cell!r}, and in an array each argument must be a string, a date or a "
            "number. Pass a DataFrame, whose other columns may hold anything."
        )
    return pd.DataFrame(rows).infer_objects()


def _floats(rows: Any) -> Array:
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "biuf" and rows.size:
        return rows.astype(float, copy=False)  # `check_array` would take a hundred times as long
    try:
        return check_array(rows, dtype=np.float64, ensure_all_finite=False, input_name="X")
    except ValueError as error:
        raise ValueError(
            f"X must be a number, one point, or rows of points, all real numbers: {error}"
        ) from error


def _like(rows: Any, labels: pd.Index | None, fitted: Points, owner: str) -> Any:
    """With the columns in the order in which they were fitted."""
    if labels is not None and fitted.labels is not None:
        return rows.take(positions_by_label(labels, fitted.labels, "X"), axis=1)
    if rows.shape[1] != fitted.n_columns:
        raise ValueError(
            f"X has {rows.shape[1]} features, but {owner} is expecting {fitted.n_columns} features "
            "as input. A 1-D X is one point; pass several points as the rows of a 2-D X."
        )
    return rows


def _checked(points: Points) -> Points:
    """A row of a table may lack a value. A lone point that does has more likely gone astray."""
    # Adding 0.0 copies, and turns -0.0 into 0.0 so that equal points share a random key.
    values = np.add(points.values, 0.0, order="C")
    if (unfit := np.isinf(values) if points.many else ~np.isfinite(values)).any():
        raise ValueError(
            f"X must hold no {'inf' if points.many else 'NaN or inf'}, but "
            f"{points.describe(*np.argwhere(unfit)[0])}. Replace or drop it."
        )
    return replace(points, values=values)


def positions_by_label(given: pd.Index, wanted: pd.Index, what: str) -> Array:
    """Where each wanted label stands among the given ones, which must be the same set."""
    missing = [label for label in wanted if label not in given]
    unknown = [label for label in given if label not in wanted]
    if missing or unknown or given.has_duplicates:
        raise ValueError(
            f"{what} must have each of the labels {list(wanted)} once; it lacks {missing} and has "
            f"the unknown {unknown}."
        )
    return given.get_indexer(wanted)
