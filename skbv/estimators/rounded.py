"""Quotients of runs whose points were rounded before they were evaluated."""

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.strategies import SPSA, RandomDirections


@np.errstate(divide="ignore", invalid="ignore")
def rounded_quotients(design: Design, steps: Array, points: Array, values: Array) -> Array:
    """`Design.quotients`, with NaN where rounding has left a run no distance to divide by.

    Strategies along the axes divide by the distance between their points, and need nothing more.
    A random direction's quotient is divided by what the run would report for a slope of 1.
    """
    quotients, strategy = design.quotients(steps, points, values), design.strategy
    if isinstance(strategy, RandomDirections):
        real = ~design.site.is_whole
        runs = design.site.x[real], steps[:, real], design.run_sides[real]
        points = points[:, : strategy.run_size(len(real)), real]
        unit_change = np.broadcast_to([[1.0], [-1.0]], (len(points), 2, 1))
        response = strategy.quotients(*runs, points, unit_change)[:, 0]
        response *= strategy.changes(points - strategy.centre(*runs)[..., None, :])
        if not isinstance(strategy, SPSA):  # the others give 1 on average only
            response = np.nanmean(response, axis=0, keepdims=True)
        slopes = 0 if design.slopes is None else design.slopes[:, real]
        quotients[..., real] = slopes + (quotients[..., real] - slopes) / response[:, None]
    return np.where(np.isfinite(quotients), quotients, np.nan)
