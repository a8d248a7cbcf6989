"""An optional first round of the optimizer, for inputs whose order of magnitude is uncertain.

The *first widths* are the typical moves of the inputs when the search begins, and usually come from
the bounds. They may be far too wide for an input that starts decades (powers of ten) below that
width, or whose positive bounds span decades. `decade_runs` tries each such input alone at
``x0 * 10**k`` for a range of integers k, where x0 is its start.

`start_from_decades` reads the results. If x0 is clearly worse than the best value tried, the input
starts at that value. If the largest value tried is clearly worse than the best, the input's width
is limited to a share of the largest value that is not. Where noise hides the differences, nothing
changes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.state import State
from skbv.optimize.descent.trust_region import TrustRegion
from skbv.optimize.surrogate.samples import mean_and_stderr


def decade_runs(problem: SearchProblem) -> Array:
    """Return two identical runs of x0 and the points to try, ``(2, points, p)`` for p inputs.

    The second run shows the noise. There are no runs if no input needs them, if they cost too much,
    or if the problem has stochastic constraints or earlier runs to start from.
    """
    domain, widths, x = problem.domain, problem.first_widths, problem.domain.x
    box = problem.around(x)
    starts_low = widths > settings.LOOSE_BOUNDS * problem.likely_scales
    spans = (domain.low > 0) & (domain.high >= 10**settings.DECADES_BELOW * domain.low)
    is_unsure = (starts_low | spans) & (x != 0) & ~(domain.is_whole | problem.logged)
    if domain.x_scale is not None:
        is_unsure &= np.isnan(domain.x_scale)
    values = np.outer(10.0 ** np.arange(-settings.DECADES_BELOW, settings.DECADES_ABOVE + 1), x)
    is_tried = np.where(abs(values) < abs(x), spans, (values != x) & (abs(values - x) <= widths))
    decade, column = np.nonzero(is_tried & is_unsure & (box.low < values) & (values < box.high))
    share = settings.DECADES_SHARE if starts_low.any() else settings.LARGEST_ROUND
    is_costly = (
        2 * len(column) > share * problem.budget or problem.max_rounds < settings.MANY_ROUNDS
    )
    # Under a stochastic constraint, the objective alone cannot say which value is best.
    if is_costly or problem.stochastic or problem.earlier_runs:
        return np.empty((0, 1, len(x)))
    points = np.where(column[:, None] == range(len(x)), values[decade], x)
    points = points[problem.feasible.allows(points)]
    return np.tile(np.vstack([x, points]), (2 * bool(len(points)), 1, 1))


def start_from_decades(problem: SearchProblem, state: State, round_: Round) -> None:
    """Set the state's first region, and its value at x0, from the evaluated `decade_runs`."""
    x0, runs = problem.domain.x, round_.batches[0]
    # Under common random numbers, subtracting each run's value at x0 removes the shared noise.
    values = round_.values[runs] - round_.values[runs[:, :1]] * problem.domain.crn
    means, spreads = np.fmin(values.mean(axis=0), np.inf), np.nan_to_num(np.ptp(values, axis=0))
    # The difference between a point's two values shows its noise. It may be small by chance, so it
    # is raised to the median over the points.
    errors = settings.Z_CLEAR / 2 * spreads.clip(np.median(spreads)) + round_.rounding
    points, x, widths = round_.points[runs[0]], x0.copy(), state.first_widths.copy()
    for i in np.flatnonzero((points != x0).any(axis=0)):
        tried = np.append(0, np.flatnonzero(points[:, i] != x0[i]))  # The first is x0.
        best, sizes = tried[means[tried].argmin()], np.abs(points[tried, i])
        is_worse = means[tried] > means[best] + errors[tried]
        if is_worse[0]:
            x[i] = points[best, i]
        if is_worse[sizes.argmax()]:
            widths[i] = min(widths[i], settings.SHARE_OF_SIZE * sizes[~is_worse].max())
    fun, stderr = mean_and_stderr(round_.at_centre)
    start = replace(state.start, fun=fun, fun_stderr=stderr, gain=0.0, gain_stderr=0.0)
    state.start, state.last, state.incumbent, state.first_widths = start, start, start, widths
    x = x if problem.feasible.allows(x[None]).all() else x0
    state.region = TrustRegion.first(problem, x, state.region.size, widths)
