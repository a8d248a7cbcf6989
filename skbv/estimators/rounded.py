"""Difference quotients for runs whose points the user rounded before evaluating them.

A user who makes the evaluations outside skbv may report that the points really run were not quite
those proposed. The moves then differ from the planned steps. For such a batch, `WeightedSum` calls
`rounded_quotients` in place of `Design.quotients`, so that the rounding does not rescale the
slopes.
"""

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.strategies import SPSA, RandomDirections


@np.errstate(divide="ignore", invalid="ignore")
def rounded_quotients(design: Design, steps: Array, points: Array, values: Array) -> Array:
    """Return the ``(runs, k, entries)`` quotients of k outputs, as `Design.quotients` does.

    They are NaN where rounding has left no distance to divide by. Strategies that move one input at
    a time already divide by the distance between their points. Along a random direction, an input's
    quotient is further divided by its *response*: the quotient that the same points would give if
    the oracle returned that input, whose true slope is 1.
    """
    quotients, strategy = design.quotients(steps, points, values), design.strategy
    if isinstance(strategy, RandomDirections):
        real = ~design.is_integer
        x, steps, sides = design.site.x[real], steps[:, real], design.run_sides[real]
        points = points[:, : strategy.run_size(len(x)), real]
        # A quotient is the change along the direction, times the quotient for a change of 1.
        unit_change = np.broadcast_to([[1.0], [-1.0]], (len(points), 2, 1))
        response = strategy.quotients(x, steps, sides, points, unit_change)[:, 0]
        response *= strategy.changes(points - strategy.centre(x, steps, sides)[..., None, :])
        if not isinstance(strategy, SPSA):
            # Even without rounding, other directions have a response of 1 only on average.
            response = np.nanmean(response, axis=0, keepdims=True)
        slopes = 0 if design.slopes is None else design.slopes[:, real]
        quotients[..., real] = slopes + (quotients[..., real] - slopes) / response[:, None]
    return np.where(np.isfinite(quotients), quotients, np.nan)
