"""Labels off: any form of ``X`` becomes rows of floats."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import filterfalse, islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skbv._typing import Array
from skbv.inputs.columns import Columns, row_keys, split
from skbv.inputs.forms import Form
from skbv.inputs.frames import as_pandas


@dataclass(frozen=True)
class Points:
    """Rows of points, and what is needed to hand results back in the caller's form."""

    values: Array  # (m, p), of the inputs alone; NaN where a row lacks one
    many: bool  # X had a row axis
    scalar: bool  # the oracle takes a float
    columns: pd.Index | None = None
    index: pd.Index | None = None
    form: Form | None = None  # of one point that is no vector; `columns` then name its entries
    table: Columns | None = None  # unless every column is an input and a plain number
    others: pd.DataFrame | None = None  # with `table`: the columns that are no inputs
    keys: Array | None = None  # (m,), which tell rows apart by those; below 0 if one is missing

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

    def column(self, label: Any) -> pd.Series:
        """One of X's, input or not."""
        if self.table is None:
            return pd.Series(self.values[:, self.names.index(label)], name=label)
        return self.table.join(self.values, self.others)[label]

    def take(self, rows: Array) -> Points:
        index, keys = (None if part is None else part[rows] for part in (self.index, self.keys))
        others = None if self.others is None else self.others.iloc[rows]
        return replace(self, values=self.values[rows], index=index, keys=keys, others=others)

    def present(self, values: Array) -> Any:
        """A number for each input, in the form in which one point was given."""
        if self.form is not None:
            return self.form.restore(values)
        if self.columns is not None:
            return pd.Series(values, index=self.columns)
        return values[0] if self.scalar else values

    def by_input(self, setting: Any) -> Any:
        """A setting may be given in the form of the point."""
        return setting if self.form is None else self.form.by_input(setting)


def read_points(
    X: Any,
    *,
    inputs: Any = None,
    one_point: bool = False,
    fitted: Points | None = None,
    owner: str = "",
) -> Points:
    """With the columns of `fitted`, if it is given: by label if both have labels."""
    X = as_pandas(X, keep_dtypes=True)
    if X is None:
        raise ValueError("X is None. Pass a number, one point, or rows of points.")
    if callable(X):
        raise TypeError(f"The point is a function, {X!r}. Pass the oracle first, and then x.")
    if not (isinstance(X, Mapping | pd.Series | pd.DataFrame) or sparse.issparse(X)):
        X = np.asarray(X)
    if (fitted and fitted.form) or _has_form(X, one_point):
        return _checked(_read_formed(X, inputs, fitted, owner))
    if isinstance(X, Mapping) and not sparse.issparse(X):
        X = pd.Series(X, dtype=object)
    labels = X.axes[-1] if isinstance(X, pd.Series | pd.DataFrame) else None
    if labels is not None and labels.has_duplicates:
        repeated = list(labels[labels.duplicated()].unique())
        raise ValueError(f"X repeats the labels {repeated}. Give each input its own.")
    index = X.index if isinstance(X, pd.DataFrame) else None
    rows, scalar = _as_rows(X, inputs is not None), X.ndim == 0
    if fitted:
        rows, scalar = _like(rows, labels, fitted, owner), fitted.scalar
        labels = labels if fitted.labels is None else fitted.labels
        is_mixed = isinstance(rows, pd.DataFrame) or fitted.table is not None
        inputs = _labels_of(rows, labels)[fitted.positions] if is_mixed else None
    if inputs is None and not isinstance(rows, pd.DataFrame):
        return _checked(Points(rows, X.ndim > 1, scalar, labels, index))
    values, table, others = split(
        pd.DataFrame(rows).set_axis(_labels_of(rows, labels), axis=1), inputs
    )
    columns = None if labels is None else labels[table.positions]
    points = Points(values, X.ndim > 1, scalar, columns, index)
    if table.times or not np.array_equal(table.positions, np.arange(rows.shape[1])):
        keys = row_keys(others) if others.shape[1] else None
        points = replace(points, table=table, others=others, keys=keys)
    return _checked(points)


def _has_form(X: Any, one_point: bool) -> bool:
    if isinstance(X, np.ndarray):
        return X.ndim > (1 if one_point else 2)
    is_dict = isinstance(X, Mapping) and not sparse.issparse(X)
    return is_dict and any(np.ndim(part) for part in X.values())


def _read_formed(X: Any, inputs: Any, fitted: Points | None, owner: str) -> Points:
    form = given = Form.of(X)
    if inputs is not None:
        raise ValueError(
            f"inputs picks columns, and x is one point with {form}. Set inputs=None, and fix "
            "entries by equal bounds, or keep them inside the oracle."
        )
    if fitted:
        form = fitted.form or Form(((fitted.size,),))
        if dict(zip(form.keys or [None], form.shapes)) != dict(
            zip(given.keys or [None], given.shapes)
        ):
            raise ValueError(f"X has {given}, but {owner} was fitted with {form}. Fit it again.")
    return Points(_floats(form.flatten(X)[None]), False, False, form.labels, form=form)


def _as_rows(X: Any, has_inputs: bool) -> Any:
    """An array of floats, or a DataFrame if some columns may be of another kind."""
    if isinstance(X, pd.DataFrame):
        is_plain = all(isinstance(t, np.dtype) and t.kind in "biuf" for t in X.dtypes)
        return X if X.size and (has_inputs or not is_plain) else _floats(X)
    if isinstance(X, pd.Series):
        cells = X.to_numpy(na_value=np.nan) if X.hasnans else X.to_numpy()
        if not has_inputs and cells.dtype.kind not in "mM":
            with suppress(TypeError, ValueError):
                return _floats(cells[None])
        return pd.DataFrame([cells]) if X.size else _floats(cells[None])
    rows = X if X.ndim > 1 else X.reshape(1, -1)
    if not (has_inputs and X.dtype == object and X.size):
        return _floats(rows)
    for cell in islice(filterfalse(pd.api.types.is_scalar, rows.flat), 1):
        raise TypeError(
            f"X holds {cell!r}, and in an array each argument must be a string, a date or a "
            "number. Pass a DataFrame, whose other columns may hold anything."
        )
    return pd.DataFrame(rows).infer_objects()


def _floats(rows: Any) -> Array:
    try:
        return check_array(rows, dtype=np.float64, ensure_all_finite=False, input_name="X")
    except ValueError as error:
        raise ValueError(
            f"X must be a number, one point, or rows of points, all real numbers: {error}"
        ) from error


def _like(rows: Any, labels: pd.Index | None, fitted: Points, owner: str) -> Any:
    if labels is not None and fitted.labels is not None:
        return rows.take(positions_by_label(labels, fitted.labels, "X"), axis=1)
    if rows.shape[1] != fitted.n_columns:
        raise ValueError(
            f"X has {rows.shape[1]} features, but {owner} is expecting {fitted.n_columns} features "
            "as input. A 1-D X is one point; pass several points as the rows of a 2-D X."
        )
    return rows


def _labels_of(rows: Any, labels: pd.Index | None) -> pd.Index:
    return pd.RangeIndex(rows.shape[1]) if labels is None else labels


def _checked(points: Points) -> Points:
    """A row of a table may lack a value. A lone point that does has more likely gone astray."""
    # Adding 0.0 copies, and turns -0.0 into 0.0 so that equal points share a random key.
    values = np.add(points.values, 0.0, order="C")
    if (unfit := np.isinf(values) if points.many else ~np.isfinite(values)).any():
        row, column = np.argwhere(unfit)[0]
        raise ValueError(
            f"X must hold no {'inf' if points.many else 'NaN or inf'}, but "
            f"{locate(points, row, column)} is {values[row, column]}. Replace or drop it."
        )
    return replace(points, values=values)


def locate(points: Points, row: int, column: int) -> str:
    """One entry of X, in words."""
    where = f" in row {row if points.index is None else points.index[row]}" if points.many else ""
    return f"{points.names[column]!r}{where}"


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


def per_coordinate(name: str, value: Any, points: Points) -> Array:
    """One positive number for each input, from a number, a sequence or a mapping by label."""
    given, value = value, points.by_input(value)
    if isinstance(value, Mapping | pd.Series):
        value = pd.Series(value)
        if points.columns is not None or not isinstance(value.index, pd.RangeIndex):
            value = value.iloc[positions_by_label(value.index, pd.Index(points.names), name)]
    try:
        numbers = np.broadcast_to(np.asarray(value, dtype=float), points.size)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if isinstance(value, str | bool) or not np.all((numbers > 0) & np.isfinite(numbers)):
        raise ValueError(
            f"{name} must be a finite number above 0, or one for each of the {points.size} "
            f"inputs; got {name}={given!r}."
        )
    return numbers.copy()
