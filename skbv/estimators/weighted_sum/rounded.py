"""Quotients of runs whose points were rounded before they were evaluated."""

import numpy as np

from skbv._typing import Array
from skbv.estimators.weighted_sum.design import Design
from skbv.strategies import SPSA, RandomDirections


def rounded_quotients(design: Design, steps: Array, points: Array, values: Array) -> Array:
    """With NaN where rounding has left a run no distance to divide by."""
    x, sides = design.site.x, design.run_sides
    with np.errstate(divide="ignore", invalid="ignore"):
        quotients = design.stencil.quotients(x, steps, sides, points, values)
        if isinstance(design.strategy, RandomDirections):
            moved = ~design.site.is_whole
            quotients[..., moved] /= _response(
                design.strategy, x[moved], steps[:, moved], sides[moved], points[..., moved]
            )[:, None]
    return np.where(np.isfinite(quotients), quotients, np.nan)


def _response(
    strategy: RandomDirections, x: Array, steps: Array, sides: Array, points: Array
) -> Array:
    """What each run would report for a slope of 1, which rounding moves away from 1.

    The other strategies divide by the distance between their points, and need no such correction.
    """
    points = points[:, : strategy.run_size(len(x))]
    unit_change = np.broadcast_to([[1.0], [-1.0]], (len(points), 2, 1))
    scores = strategy.quotients(x, steps, sides, points, unit_change)[:, 0]
    response = scores * strategy.changes(points - strategy.centre(x, steps, sides)[..., None, :])
    # Only SPSA's directions make it 1 in each run, and not just on average.
    return response if isinstance(strategy, SPSA) else response.mean(axis=0, keepdims=True)
