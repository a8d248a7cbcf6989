"""The runs of one of the paper's estimators at many rows that take the same steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.estimators.weighted_sum.design import Design
from skbv.estimators.weighted_sum.procedure import batches_of
from skbv.estimators.weighted_sum.totals import Totals
from skbv.evaluation.evaluations import Batch, runs_per_round
from skbv.results.inference import Inference
from skbv.strategies import Backward, Central, Forward, Hessian, Second


def suits_blocks(design: Design) -> bool:
    """Its runs make one batch, with the same moves at every row: none is drawn at random."""
    is_fixed = type(design.strategy) in (Central, Forward, Backward, Second, Hessian)
    return is_fixed and design.n_runs <= runs_per_round(design.run_size, len(design.d))


@dataclass(frozen=True)
class WeightedRows:
    """A `BlockDesign` that gives what `WeightedSum` would at each row, but for rounding."""

    design: Design  # at any of the rows

    @property
    def size(self) -> int:
        return self.design.n_runs * self.design.run_size

    @cached_property
    def _at_origin(self) -> Design:
        site = self.design.site
        moved = replace(site, x=0 * site.x, low=site.low - site.x, high=site.high - site.x)
        return replace(self.design, site=moved)

    @cached_property
    def _moves(self) -> Batch:
        return next(batches_of(self._at_origin, 0, self.design.n_runs, 0, np.random.default_rng(0)))

    def propose(self, x: Array) -> Batch:
        points = np.tile(x, self.size)
        points += self._moves.points.ravel()
        return replace(self._moves, points=points.reshape(-1, *self._moves.points.shape[1:]))

    def infer(self, x: Array, points: Array, values: Array) -> tuple[Inference, Array]:
        design, (m, n, size, k) = self._at_origin, values.shape
        steps = design.steps(range(n))
        # These stencils divide by the distances between their points, whatever x and the steps are.
        runs = points.reshape(m * n, size, -1), values.reshape(m * n, size, k)
        any_steps = np.broadcast_to(steps[0], (m * n, steps.shape[1]))
        quotients = design.stencil.quotients(design.site.x, any_steps, design.run_sides, *runs)
        quotients = np.ascontiguousarray(quotients.reshape(m, n, k, -1).swapaxes(0, 1))
        values = np.ascontiguousarray(np.moveaxis(values, 0, 2))
        totals = Totals.start(design).with_values(steps, self._moves.points, values)
        totals = totals.with_quotients(0, quotients, design.scales, n)
        return totals.inference(doubts_grain=design.site.start.bias is None), np.ones(m, bool)
