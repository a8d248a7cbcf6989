"""The gradient from a table of runs alone, and the hints that such runs give to an oracle's steps.

Each output has a `Surface` of its own. A slope that the runs cannot show is NaN, with a warning
that names the cause.
"""

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import FitWarning
from skbv.from_runs.surface import Slopes, Surface
from skbv.inputs.points import Points
from skbv.results.estimate import Estimate
from skbv.results.inference import Inference, correlation_of
from skbv.results.layout import Layout
from skbv.study.jobs import one_thread
from skbv.study.plan import EarlierRuns
from skbv.study.tables.runs import without_copies

MOST_INPUTS, MOST_RUNS = 200, 50_000  # The terms of all the runs then fit in 1 GB.
_MOST_INFLATION = 1000  # If collinearity multiplies a slope's variance by more, it is unknown.


def gradient_from_runs(runs: EarlierRuns, points: Points) -> Estimate:
    """Return the gradient of each output at each of the points."""
    n_rows = len(runs.points) + runs.n_failed
    runs = EarlierRuns(*without_copies(runs.points, runs.values), runs.outputs, runs.n_failed)
    n, p = runs.points.shape
    if p > MOST_INPUTS or n > MOST_RUNS:
        raise ValueError(
            f"{n:,} runs of {p:,} inputs are above the limit of {MOST_RUNS:,} runs and "
            f"{MOST_INPUTS} inputs. Pass the runs that are nearest to x, or fewer inputs."
        )
    if n < (least := 2 * p + 8):
        raise ValueError(
            f"{n} runs are too few for {p} inputs: slopes and their errors need at least {least}, "
            "not counting copies. Add runs, or pass an oracle."
        )
    causes, varies = _why_unknown(runs, points), np.ptp(runs.points, axis=0) > 0
    messages = list(filter(None, dict.fromkeys(causes.flat)))
    if (causes != "").all():
        raise ValueError(" ".join(messages))
    for message in messages:
        warn(message, FitWarning)
    with one_thread():
        surfaces = {
            output: Surface(runs.points[:, varies], values)
            for output, values in enumerate(runs.values.T)
            if np.ptp(values)
        }
        answers = [_answer(surfaces, x, varies, own, n) for x, own in zip(points.values, causes)]
    layout = Layout(
        rows=_axis(points.index, len(answers)) if points.many else None,
        outputs=runs.outputs,
        inputs=None if points.scalar else _axis(points.columns, p),
        labelled=points.is_labelled or runs.outputs.labelled,
        form=points.form,
        points=points if points.many else None,
    )
    return Estimate(answers, layout, points.values, n_rows, runs.n_failed)


def _axis(labels: pd.Index | None, size: int) -> pd.Index:
    return pd.RangeIndex(size) if labels is None else labels


def _why_unknown(runs: EarlierRuns, points: Points) -> Array:
    """Return ``(rows, outputs, inputs)`` warnings, which are empty for the slopes that can show."""
    names, x = np.array(points.names, object), points.values
    low, high = runs.points.min(axis=0), runs.points.max(axis=0)
    causes = np.full((len(x), runs.outputs.width, len(names)), "", object)
    is_tied = _move_together(runs.points)
    causes[..., is_tied] = (
        f"The inputs {list(names[is_tied])} moved together in the runs, so their slopes cannot "
        "be told apart, and are NaN. Add runs in which each moves alone."
    )
    is_fixed = low == high
    causes[..., is_fixed] = (
        f"{list(names[is_fixed])} never varied in the runs, so its slope is NaN."
    )
    causes[:, np.ptp(runs.values, axis=0) == 0] = (
        "An output never varied in the runs, which cannot show how rare a change is. Its slopes "
        "are NaN."
    )
    rows, inputs = np.nonzero(x != x.clip(low, high))
    if len(rows):
        i, remedy = inputs[0], "Choose a point among them, or pass an oracle."
        if (n_outside := len(set(rows))) < len(x):
            remedy = f"The slopes of {n_outside} rows are NaN."
        causes[rows] = (
            f"{names[i]}={x[rows[0], i]:g} is outside the range of the runs, {low[i]:g} to "
            f"{high[i]:g}, and they say nothing of a slope there. {remedy}"
        )
    return causes


def _move_together(points: Array) -> Array:
    """Mark the inputs that the others all but determine, by their values, squares or ranks."""
    centred, p = points - points.mean(axis=0), points.shape[1]
    is_tied = np.zeros(p, bool)
    # The square of an input with two levels says nothing new.
    squares = centred**2 * (pd.DataFrame(points).nunique().to_numpy() > 2)
    for columns in (np.hstack([centred, squares]), stats.rankdata(points, axis=0)) * (p > 1):
        correlation = correlation_of(np.cov(columns.T))
        inflation = np.linalg.inv(correlation + 1e-9 * np.eye(len(correlation))).diagonal()
        is_tied |= (inflation > _MOST_INFLATION).reshape(-1, p).any(axis=0)
    return is_tied


def _answer(
    surfaces: dict[int, Surface], x: Array, varies: Array, causes: Array, n_runs: int
) -> Inference:
    """Return the inference at one point, whose ``(outputs, inputs)`` warnings are `causes`."""
    (k, p), is_known = causes.shape, causes == ""
    found = Slopes._make([*np.full((7, k, 1 + p), np.nan), np.zeros((k, 1 + p, n_runs))])
    for output in np.flatnonzero(is_known.any(axis=1)).tolist():
        for field, own in zip(found, surfaces[output].slopes(x[varies])):
            field[output, np.r_[True, varies]] = own
    slopes = Slopes(*(field[:, 1:] for field in found))
    slopes.value[~is_known] = slopes.error[~is_known] = np.nan
    between_outputs = correlation_of(np.einsum("ain,bin->iab", found.influence, found.influence))
    return Inference(
        value=slopes.value,
        stderr=np.minimum(np.linalg.norm(slopes.influence, axis=2), slopes.error),
        bias=slopes.value - slopes.centre,
        total_stderr=slopes.error,
        dof=slopes.dof,
        step=np.fmin.reduce(slopes.half_width),
        level=found.centre[:, 0],
        level_stderr=found.error[:, 0],
        curves=[None] * p,
        correlation=correlation_of(slopes.influence @ slopes.influence.swapaxes(1, 2)),
        diagnostics={
            "noise": slopes.noise,
            "scale": slopes.scale,
            "fits": is_known,
            "warning": causes,
        },
        output_correlation=between_outputs[1:],
        level_correlation=between_outputs[0],
    )


def scales_from_runs(runs: EarlierRuns, points: Points) -> dict[Any, float]:
    """Return an `x_scale` for each input whose usual size, ``max(abs(x), 1)``, the runs contradict.

    They do if they show a bend within that size above their noise, or if they range beyond it.
    """
    x, varies = np.nanmedian(points.values, axis=0), np.ptp(runs.points, axis=0) > 0
    some, values = without_copies(runs.points[:MOST_RUNS], runs.values[:MOST_RUNS, :1])
    if not (np.ptp(values) and 0 < varies.sum() <= MOST_INPUTS):
        return {}
    with one_thread():
        found = Surface(some[:, varies], values.ravel()).slopes(x[varies])
    bend, reach, size = found.scale[1:], found.half_width[1:], np.maximum(abs(x[varies]), 1)
    hints = zip(compress(points.names, varies), np.where(bend < size, bend, reach))
    return dict(compress(hints, (bend < size) | (reach > size)))
