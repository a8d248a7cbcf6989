"""A fast path for the many calls of `jac` in an optimizer's loop, if the step factor d is a number.

The gradient is a weighted sum of the difference quotients of several runs. Their steps and weights
are the same at every x that is clear of the bounds, so `FixedRuns` computes them once. Each call
then only builds its points and adds up its quotients, without standard errors. Shapes are for k
outputs and p inputs.
"""

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.estimators.weighted_sum import weighted_sum
from skbv.evaluation.streams import Streams
from skbv.stats.limits import EPS, LEAST_ULPS
from skbv.strategies import Backward, Central, Forward, Second


class FixedRuns:
    """The runs of a `design` whose steps have been checked, as a `skbv.base.loops.shortcut.Runs`.

    `usual` is the design as it would be without bounds. The attribute `region` holds the least and
    the greatest x, each ``(p,)``, between which the runs can be used without a new check.
    """

    def __init__(self, design: Design, usual: Design) -> None:
        site, strategy = design.site, design.strategy
        self._design, self._steps = design, design.steps(np.arange(design.n_runs))
        # Without random directions, the runs make the same moves from every x.
        self._moves: Array | None = None
        if type(strategy) in (Central, Forward, Backward, Second):
            origin, rng = np.zeros_like(site.x), np.random.default_rng(0)
            self._moves = design.stencil.points(origin, self._steps, design.run_sides, rng)
        # The design holds as long as no other input comes near a bound, and no step is lost in
        # rounding. An input that is near a bound already must stay where it is.
        margin = strategy.reach * np.maximum(self._steps[0], usual.steps(np.arange(1))[0])
        largest = design.last_steps / (LEAST_ULPS * EPS)
        low, high = np.maximum(site.low + margin, -largest), np.minimum(site.high - margin, largest)
        is_inside = (low <= site.x) & (site.x <= high) & (design.sides == usual.sides)
        self.region = np.where(is_inside, low, site.x), np.where(is_inside, high, site.x)

    def points(self, x: Array, streams: Streams) -> Array:
        """Return the ``(runs, evaluations, p)`` points around `x`."""
        if self._moves is not None:
            return x + self._moves
        return self._design.stencil.points(x, self._steps, self._design.run_sides, streams.rng(0))

    def slopes(self, x: Array, points: Array, values: Array) -> Array:
        """Return the ``(k, p)`` weighted sums of the quotients of those runs."""
        design = self._design
        quotients = design.stencil.quotients(x, self._steps, design.run_sides, points, values)
        slopes = weighted_sum(design.groups[0].schedule.weights, quotients)
        for schedule, _, entries in design.groups[1:]:
            slopes[:, entries] = weighted_sum(schedule.weights, quotients[..., entries])
        return slopes
