"""The gradient at points among scattered runs.

A surface is fitted to all the runs, and again to those in ever smaller boxes around the point,
while these hold enough. A wider box's error grows by whatever the narrower ones show to be wrong
with it, and each slope is then taken from the box that knows it best.
"""

from collections.abc import Iterator
from dataclasses import astuple, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import FitWarning
from skbv.from_runs.expansion import Expansion, Reading
from skbv.inputs.points import Points
from skbv.results.estimate import Estimate
from skbv.results.inference import Inference, correlation_of
from skbv.results.layout import Layout
from skbv.study.jobs import one_thread
from skbv.study.tables.runs import Runs

MOST_INPUTS, MOST_RUNS = 200, 50_000  # The terms of all the runs then fit in 1 GB.
_CLEARLY = 0.975  # the quantile at which boxes are compared
_AGREEMENT = 3.0  # Two boxes agree within so many standard errors of the narrower.
_TILT = 2.0  # Misfit may tilt a surface by this many times its size, over half the box.
_MOST_INFLATION = 1000  # If collinearity multiplies a slope's variance by more, it is unknown.


def gradient_from_runs(runs: Runs, points: Points) -> Estimate:
    (n, p), names = runs.points.shape, np.array(points.names, object)
    if p > MOST_INPUTS or n > MOST_RUNS:
        raise ValueError(
            f"{n:,} runs of {p:,} inputs are above the limit of {MOST_RUNS:,} runs and "
            f"{MOST_INPUTS} inputs. Pass the runs that are nearest to x, or fewer inputs."
        )
    if n < (least := 2 * p + 8):
        raise ValueError(
            f"{n} runs are too few for {p} inputs: slopes and their errors need at least {least}. "
            "Add runs, or pass an oracle."
        )
    low, high = runs.points.min(axis=0), runs.points.max(axis=0)
    is_outside = ~((low <= points.values) & (points.values <= high))
    varies, said = low < high, np.full((runs.outputs.width, p), "", object)
    if (is_tied := _tied(runs.points)).any():
        said[:, is_tied] = (
            f"The inputs {list(names[is_tied])} moved together in the runs, so their slopes cannot "
            "be told apart, and are NaN. Add runs in which each moves alone."
        )
    said[:, ~varies] = f"{list(names[~varies])} never varied in the runs, so its slope is NaN."
    said[np.ptp(runs.values, axis=0) == 0] = (
        "An output never varied in the runs, which cannot show how rare a change is. Its slopes "
        "are NaN."
    )
    doubts = list(dict.fromkeys(filter(None, said.flat)))
    if not (said == "").any():
        raise ValueError(" ".join(doubts))
    if is_outside.any():
        row, i = np.argwhere(is_outside)[0]
        outside = (
            f"{names[i]}={points.values[row, i]:g} is outside the range of the runs, {low[i]:g} to "
            f"{high[i]:g}, and they say nothing of a slope there."
        )
        if is_outside.any(axis=1).all():
            raise ValueError(f"{outside} Choose a point among them, or pass an oracle.")
        doubts.append(f"{outside} The slopes of {is_outside.any(axis=1).sum()} rows are NaN.")
    for doubt in doubts:
        warn(doubt, FitWarning)
    with one_thread():
        surfaces = [_Surfaces(runs.points[:, varies], values) for values in runs.values.T]
        answers = [
            _answer(surfaces, x, varies, np.where(is_out.any(), doubts[-1:] or "", said))
            for x, is_out in zip(points.values, is_outside)
        ]
    layout = Layout(
        rows=_axis(points.index, len(answers)) if points.many else None,
        outputs=runs.outputs,
        inputs=None if points.scalar else _axis(points.columns, p),
        labelled=points.is_labelled or runs.outputs.labelled,
        form=points.form,
        points=points if points.many else None,
    )
    return Estimate(answers, layout, points.values, n + runs.n_failed, runs.n_failed)


def _axis(labels: pd.Index | None, size: int) -> pd.Index:
    return pd.RangeIndex(size) if labels is None else labels


def _tied(points: Array) -> Array:
    """Which inputs the others all but determine, by their values, their squares or their ranks."""
    centred = points - points.mean(axis=0)
    is_tied = np.zeros(points.shape[1], bool)
    # The square of an input with two levels says nothing new.
    squares = centred**2 * (pd.DataFrame(points).nunique().to_numpy() > 2)
    for columns in (np.hstack([centred, squares]), stats.rankdata(points, axis=0)):
        correlation = correlation_of(np.atleast_2d(np.cov(columns.T)))
        inflation = np.linalg.inv(correlation + 1e-9 * np.eye(len(correlation))).diagonal()
        is_tied |= (inflation > _MOST_INFLATION).reshape(-1, len(is_tied)).any(axis=0)
    return is_tied & (len(is_tied) > 1)


class _Surfaces:
    """One output's. The fit to all the runs serves every point."""

    def __init__(self, points: Array, values: Array) -> None:
        self._points, self.values = points, values
        self._whole = Expansion(points, values) if np.ptp(values) else None

    def read(self, x: Array) -> Reading:
        assert self._whole
        readings = [self._whole.read(x), *self._in_boxes(x)]
        stacked = Reading(*map(np.array, zip(*map(astuple, readings))))
        centre, error, noise = stacked.centre, stacked.error, stacked.noise
        # Scatter that shrinks with the box is misfit, which tilts a surface however many runs there
        # are. The last box is taken to have as large a share of it as the one before.
        chance = special.fdtri(stacked.dof[:-1], stacked.dof[1:], _CLEARLY)
        shares = (1 - chance * (noise[1:] / noise[:-1]) ** 2).clip(0)
        shares = np.vstack([shares, shares[-1:]]) if len(shares) else 0
        misfit = shares * (_TILT * noise / stacked.half_width) ** 2
        # A box is also biased by as much as it differs from a later one, beyond chance.
        factors = special.stdtrit(stacked.dof, _CLEARLY) / special.ndtri(_CLEARLY)
        excess = (centre[:, None] - centre) ** 2 - (_AGREEMENT * factors) ** 2 * (error**2 + misfit)
        bias = np.where(np.tri(len(error), k=-1).T[..., None], excess, 0).max(axis=1)
        stacked = replace(stacked, error=np.sqrt(error**2 + misfit + bias))
        best = (factors * stacked.error).argmin(axis=0)
        return Reading(*(part[best, np.arange(len(best))] for part in astuple(stacked)))

    def _in_boxes(self, x: Array) -> Iterator[Reading]:
        """Each box is at most half as wide as the last, and holds at most half as many runs."""
        distances = (abs(self._points - x) / np.ptp(self._points, axis=0)).max(axis=1)
        inside = np.ones(len(distances), bool)
        while True:
            inside = distances <= min(distances[inside].max() / 2, np.median(distances[inside]))
            points, values = self._points[inside], self.values[inside]
            if len(values) < 4 * len(x) + 8 or not (
                np.ptp(points, axis=0).all() and np.ptp(values)
            ):
                return
            reading = Expansion(points, values).read(x)
            influence = np.zeros((1 + len(x), len(inside)))
            influence[:, inside] = reading.influence
            yield replace(reading, influence=influence)


def _answer(surfaces: list[_Surfaces], x: Array, varies: Array, said: Array) -> Inference:
    """`said` is ``(outputs, inputs)``, with the warning of each slope that is unknown."""
    k, p = said.shape
    is_known = np.column_stack([(said == "").any(axis=1), said == ""])
    places = np.flatnonzero(np.r_[True, varies])
    value, centre, error, dof, noise, step, scale = np.full((7, k, 1 + p), np.nan)
    influence = np.zeros((k, 1 + p, len(surfaces[0].values)))
    for output in np.flatnonzero(is_known[:, 0]):
        parts = astuple(surfaces[output].read(x[varies]))
        for whole, part in zip((value, centre, error, dof, noise, step, scale, influence), parts):
            whole[output, places] = part
    value[~is_known] = error[~is_known] = np.nan
    stderr = np.minimum(np.linalg.norm(influence, axis=2), error)
    between_outputs = correlation_of(np.einsum("ain,bin->iab", influence, influence))
    return Inference(
        value=value[:, 1:],
        stderr=stderr[:, 1:],
        bias=(value - centre)[:, 1:],
        total_stderr=error[:, 1:],
        dof=dof[:, 1:],
        step=np.fmin.reduce(step[:, 1:]),
        level=centre[:, 0],
        level_stderr=error[:, 0],
        curves=[None] * p,
        correlation=correlation_of(influence[:, 1:] @ influence[:, 1:].swapaxes(1, 2)),
        diagnostics={
            "noise": noise[:, 1:],
            "scale": scale[:, 1:],
            "fits": said == "",
            "warning": said,
        },
        output_correlation=between_outputs[1:],
        level_correlation=between_outputs[0],
    )


def scales_from_runs(runs: Runs, points: Points) -> dict[Any, float]:
    """An `x_scale` for each input whose usual size, ``max(abs(x), 1)``, the runs contradict.

    They do if they show a bend within that size above their noise, or if they range beyond it.
    """
    x, varies = np.nanmedian(points.values, axis=0), np.ptp(runs.points, axis=0) > 0
    some, values = runs.points[:MOST_RUNS, varies], runs.values[:MOST_RUNS, 0]
    if not (np.ptp(values) and 0 < varies.sum() <= MOST_INPUTS):
        return {}
    with one_thread():
        reading = _Surfaces(some, values).read(x[varies])
    bend, reach, size = reading.scale[1:], reading.half_width[1:], np.maximum(abs(x[varies]), 1)
    hints = zip(compress(points.names, varies), np.where(bend < size, bend, reach))
    return dict(compress(hints, (bend < size) | (reach > size)))
