"""`marginal_effects`, which reads and checks its arguments and then takes the package's steps."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import special
from sklearn.base import clone

from skbv._checks import check_count, draw_seed
from skbv._typing import Array, RandomStateLike
from skbv._warn import warn
from skbv.effects.bootstrap import Averages, Bootstrap
from skbv.effects.choice import MOST_LEVELS, choose_contrasts
from skbv.effects.result import MarginalEffects, count_failures
from skbv.effects.table import Table
from skbv.exceptions import FailedRunsWarning, SkbvWarning
from skbv.inputs.columns import find_columns
from skbv.inputs.frames import as_pandas
from skbv.inputs.models import Response
from skbv.results.grouping import read_column, read_groups, read_weights

_UNLIKE = (
    "Some effects of the model lie far outside those of all its refits, so their intervals are "
    "infinite. Pass the X and y that it was fitted to, with any transformation of y applied."
)
# An effect is unlike the refits' beyond twice their prediction interval at this level, unless it is
# within the second share of their mean. Resampling shifts a flexible model's effects a little.
_UNLIKE_LEVEL, _ALIKE = 1e-6, 0.01


def marginal_effects(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    inputs: Any = None,
    by: Any = None,
    at: Mapping[Any, Any] | None = None,
    response_method: str = "auto",
    sample_weight: Any = None,
    groups: Any = None,
    n_refits: int = 100,
    n_jobs: int | None = None,
    random_state: RandomStateLike = None,
) -> MarginalEffects:
    """Return the average effect of each column on a fitted model's response, with intervals.

    A number's effect is its slope in the units of `X`, or for a tree model the slope of its trend.
    A boolean's is the change from False to True, and a category's the change from its first level.

    Parameters
    ----------
    model : estimator
        A fitted scikit-learn regressor, classifier or pipeline. It is left as it is.
    X : DataFrame or 2-D array
        The rows to average over. With `y`, those that the model was fitted to.
    y : array-like, optional
        The target that it was fitted to. Clones are then refitted on bootstrap samples, and the
        intervals cover the sampling error of the fit and of the rows. Without it there are none.
    inputs : list of labels or positions, optional
        The columns to find effects of. By default, all that the model takes.
    by : label, array, Series, or a list of them, optional
        Average each group of rows: by a column of `X`, a level of its index, or a value for each.
    at : dict, optional
        Set columns to these values in all rows, as in ``at={"age": [30, 50]}``. Each combination
        has its own effects.
    response_method : {"auto", "predict_proba", "decision_function", "predict"}, default="auto"
        A classifier's probability if it has one. With two classes, that of the second.
    sample_weight : label, array or Series, optional
        The rows' weights in the averages. Refits get them too if the model was fitted with them.
    groups : label, array or Series, optional
        Rows that are resampled together, such as one person's.
    n_refits : int, default=100
        The number of bootstrap samples. With 100, standard errors vary by 7% between seeds.
    n_jobs : int, optional
        The number of workers for the refits, or -1 for all cores. The result does not depend on it.
    random_state : int, Generator or RandomState, optional
        An int reproduces the intervals. The values do not depend on it.

    Returns
    -------
    MarginalEffects
        It prints as a table, and `~MarginalEffects.to_frame` gives one.

    Warns
    -----
    FailedRunsWarning
        If some refits failed, as when a rare category or class was not drawn.
    SkbvWarning
        If the refits are unlike the model, as when it was fitted to another `y`. Or if it has no
        finite slope at some rows, as a square root has none at 0. Those are left out.

    Examples
    --------
    >>> import pandas as pd
    >>> import skbv
    >>> from sklearn.linear_model import LinearRegression
    >>> X = pd.DataFrame({"size": [50, 70, 90, 60], "garden": [False, True, True, False]})
    >>> model = LinearRegression().fit(X, 3 * X["size"] + 20 * X["garden"])
    >>> skbv.marginal_effects(model, X).to_frame()[["input", "contrast", "value"]].round(3)
        input      contrast  value
    0    size         slope    3.0
    1  garden  True - False   20.0
    """
    response = Response(model, response_method)
    table = Table(X, response)
    rows, seed = np.arange(len(table.index)), draw_seed(random_state)
    n_refits = check_count("n_refits", n_refits, least=2)
    labels = _read_columns("inputs", inputs, table)
    cells, at_axes = _read_at(at, table)
    group_codes, group_labels = read_groups(by, table.index, table)
    weights = read_weights(sample_weight, table.index, table, "sample_weight")
    clusters = rows if groups is None else _read_clusters(groups, table)
    y = None if y is None else _read_target(y, model, len(rows))

    contrasts = choose_contrasts(response, table, labels, are_named=inputs is not None)
    notes = ["The effects are the model's own, which need not be those in the data."]
    if any("trend" in one.names for one in contrasts.values()):
        notes.append("A trend is the slope across a model's steps. Trees tend to flatten it.")
    if left_out := [label for label in labels if label not in contrasts]:
        notes.append(f"Left out, for having one value or over {MOST_LEVELS} levels: {left_out}.")
        if inputs is not None or not contrasts:
            raise ValueError(f"{notes[-1]} Pass all the rows as X, and choose values with at.")
    for label, one in contrasts.items():
        if one.steep:
            notes.append(
                f"The model has no finite slope at some values of {table.name(label)!r}, such as "
                f"{one.steep[0]:g}. That column's average leaves out the rows that hold them, and "
                "is true only of the rest."
            )
            warn(notes[-1], SkbvWarning)
    averages = Averages(table, contrasts, cells, group_codes, weights)
    effects = averages.by_row(response, rows, progress="auto")
    values = averages.of(effects, rows)

    refits, sample_sizes = np.empty((0, *values.shape)), np.empty(0)
    covers = ["There are no intervals. Pass y, the model's target, to get them from refits."]
    if y is not None:
        bootstrap = Bootstrap(averages, response, y, clusters)
        if sample_weight is not None:
            bootstrap = bootstrap.with_weights()
        refits, failures = _stacked(bootstrap.run(n_refits, n_jobs, seed), values)
        if (is_unlike := _is_unlike_refits(values, refits)).any():
            refits[:, is_unlike] = np.nan  # This makes their intervals infinite.
            warn(_UNLIKE, SkbvWarning)
            failures.append(_UNLIKE)
        sample_sizes = bootstrap.sample_sizes()
        drawn = "rows" if groups is None else f"{clusters.max() + 1:,} clusters"
        covers = [
            "95% intervals cover the sampling error of the fit and of the rows, "
            f"by {n_refits} refits on resampled {drawn}.",
            *failures,
        ]

    terms = [(table.name(label), name) for label, one in contrasts.items() for name in one.names]
    return MarginalEffects(
        _values=values,
        _refits=refits,
        _sample_sizes=sample_sizes,
        _terms=terms,
        _at=at_axes,
        _groups=group_labels,
        _outputs=response.outputs(values.shape[-1]),
        _title=f"Average marginal effects on the {response.name}, over {len(rows):,} rows",
        _notes=covers + notes,
        _row_effects=effects,
        _row_groups=group_codes,
        _table=table,
    )


def _read_columns(name: str, given: Any, table: Table) -> list[Any]:
    """Return the labels of the columns that a setting names, or of all, in the order of X's."""
    if given is None:
        return [label for label in table.labels if label in table.columns]
    labels = list(table.labels[sorted(find_columns(given, table.labels, name))])
    if unused := [label for label in labels if label not in table.columns]:
        raise ValueError(f"{name} names {unused}, but the model takes only {list(table.columns)}.")
    return labels


def _read_at(at: Any, table: Table) -> tuple[list[dict[Any, int]], list[pd.Index]]:
    """Return each combination of the values in `at`, and an index of each column's values.

    A combination has, by label, the position at which the table's column holds its value.
    """
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'age': [30, 50]}}; got at={at!r}.")
    positions, axes = {}, []
    for key, given in (at or {}).items():
        (label,) = _read_columns("at", [key], table)
        values = pd.Index(list(given) if is_list_like(given) else [given], name=label)
        try:
            positions[label] = table.add(label, list(values))
        except (IndexError, TypeError, ValueError):
            values = values[:0]
        if values.empty or values.hasnans or values.has_duplicates:
            raise ValueError(
                f"at must give {label!r} distinct values that it can hold, such as "
                f"{table.columns[label].dropna().unique()[:5].tolist()}; got {given!r}."
            )
        axes.append(values)
    return [dict(zip(positions, cell)) for cell in product(*positions.values())], axes


def _read_clusters(groups: Any, table: Table) -> Array:
    """Return the ``(m,)`` cluster of each row, counting from 0."""
    codes = pd.factorize(read_column("groups", groups, table.index, table))[0]
    if codes.min() < 0 or codes.max() < 1:
        raise ValueError("groups must name a cluster for every row, and at least two in all.")
    return codes


def _read_target(y: Any, model: Any, n_rows: int) -> Array:
    """Return y as an array, if the model can be refitted to it."""
    y = np.asarray(as_pandas(y))
    if y.shape[:1] != (n_rows,):
        raise ValueError(
            f"y must have a value for each of the {n_rows:,} rows of X; it has shape {y.shape}."
        )
    if clone(model) is model:
        raise ValueError(
            "The model is frozen and cannot be refitted. Pass the one inside, or no y."
        )
    return y


def _is_unlike_refits(values: Array, refits: Array) -> Array:
    """Mark the effects that no refit comes near, as when y is not the model's own target."""
    known = np.ma.masked_invalid(refits)
    quantile = special.stdtrit(np.maximum(known.count(axis=0) - 1, 1), 1 - _UNLIKE_LEVEL / 2)
    allowed = 2 * quantile * known.std(axis=0, ddof=1) + _ALIKE * np.abs(values)
    return np.asarray((np.abs(known.mean(axis=0) - values) > allowed).filled(False))


def _stacked(outcomes: list[Any], values: Array) -> tuple[Array, list[str]]:
    """Return the refits' averages with NaN for those that failed, and a note if any did."""
    errors = [one for one in outcomes if isinstance(one, Exception)]
    if len(errors) == len(outcomes):
        raise ValueError(
            f"Every refit failed, the first with {errors[0]!r}. Pass the X and y that the model "
            "was fitted to."
        ) from errors[0]
    refits = np.array([values * np.nan if isinstance(one, Exception) else one for one in outcomes])
    if not (n_failed := count_failures(refits, values)):
        return refits, []
    cause = (
        f"The first error was {errors[0]!r}." if errors else "A rare level or group was not drawn."
    )
    message = (
        f"{n_failed} of {len(refits)} refits failed for some or all effects, and are left out of "
        f"those. {cause}"
    )
    warn(message, FailedRunsWarning)
    return refits, [message]
