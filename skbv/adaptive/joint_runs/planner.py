"""The design of joint runs: their radii, and their points.

The runs that are left are split between an outer radius and an inner one. The planner takes the
pair, and the split, with the least expected log variance of a typical slope under the posterior
(`JointFit.log_variances`). While the best radius is uncertain, it first spends a few runs on a
trial.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.joint_runs import orthogonal
from skbv.adaptive.joint_runs.record import JointRecord
from skbv.adaptive.joint_runs.slopes import JointFit
from skbv.adaptive.joint_runs.stages import MOST_FOR_LEAST_SQUARES
from skbv.adaptive.settings import JOINT
from skbv.evaluation.evaluations import Batch
from skbv.inputs.domain import Domain
from skbv.strategies import SPSA, RandomDirections


class Forecast(NamedTuple):
    """The best way to spend all the runs that are left."""

    # Before any stage this is an optimistic quantile, since a trial costs little.
    log_variance: float
    radius: float
    inner_share: float
    trial_radius: float | None  # a radius that is worth a few runs first


@dataclass(frozen=True)
class JointPlanner:
    """The design for the inputs in `columns`. The other arrays have an entry for each."""

    domain: Domain
    strategy: RandomDirections
    record: JointRecord
    columns: Array
    first_steps: Array
    room: Array  # the furthest that each may move
    sides: Array
    repeats_exactly: bool

    @cached_property
    def reference(self) -> Array:
        """The steps at radius 1: the widest so far."""
        if not self.record.stages:
            return self._steps(self.first_steps)
        widest = self.record.widest[self.columns]
        if widest.all():
            return widest
        radius = (
            np.median(widest[widest > 0] / self.first_steps[widest > 0]) if widest.any() else 1.0
        )
        return np.where(widest > 0, widest, self._steps(radius * self.first_steps))

    @property
    def block(self) -> int:
        """The fewest runs that tell all the slopes apart, and show the noise too."""
        p = len(self.columns)
        return orthogonal.block_size(p) if self._is_orthogonal else p + 2 + p // 2

    def forecast(self, fits: Sequence[JointFit], n_left: int) -> Forecast:
        """Return the best design for `n_left` runs, on average over the outputs' `fits`."""
        if not fits:
            return Forecast(math.inf, 1.0, 0.5, None)
        allowed = self._allowed_radii()
        outer, share = (part.ravel() for part in np.meshgrid(allowed, JOINT.inner_shares))
        radii = outer[:, None] * [1, JOINT.inner_radius]
        n_runs = n_left * np.column_stack([1 - share, share]) * self.efficiency
        alone, risks = np.mean([fit.log_variances(radii, n_runs) for fit in fits], 0)
        best = int(np.where(outer <= JOINT.widest_untried, risks.mean(axis=0), np.inf).argmin())
        log_variance = alone[:, best].mean()
        if not self.record.stages:
            hopeful = np.quantile(alone.min(axis=1), JOINT.trial_quantiles[0])
            return Forecast(hopeful, outer[best], share[best], min(outer[best], JOINT.first_trial))
        trial = self._trial(outer[best], outer[risks.argmin(axis=1)])
        return Forecast(log_variance, outer[best], share[best], trial)

    def _trial(self, best: float, by_draw: Array) -> float | None:
        """Return a radius that may well be the best and is unlike any so far, if there is one."""
        steps = np.array([stage.steps[self.columns] for stage in self.record.stages])
        narrowest = np.max(steps / self.reference, axis=1).min()
        low, high = np.quantile(by_draw, JOINT.trial_quantiles, method="nearest")
        if low < narrowest / JOINT.new_radius:
            return float(low)
        if high > JOINT.new_radius:
            return float(high)
        return min(best, JOINT.inner_radius) if len(steps) == 1 else None

    def batches(
        self, radius: float, inner_share: float, n_runs: int, rng: np.random.Generator
    ) -> list[Batch]:
        """Return the runs at the outer and the inner radius, in whole blocks where possible."""
        n_blocks = n_runs // self.block
        n_inner = min(round(inner_share * n_blocks), max(n_blocks - 1, 0)) * self.block
        parts = [(radius, n_runs - n_inner), (JOINT.inner_radius * radius, n_inner)]
        return [self._batch(self._steps(r * self.reference), n, rng) for r, n in parts if n]

    @property
    def _is_orthogonal(self) -> bool:
        return type(self.strategy) is SPSA and len(self.columns) < MOST_FOR_LEAST_SQUARES

    @cached_property
    def _step_per_unit(self) -> float:
        """The step whose central quotient has the same bias as a unit move in these directions.

        A cubic term biases the slope by a component's fourth moment over its second.
        """
        p = len(self.columns)
        sample = self.strategy.directions(max(2, 4096 // p), p, np.random.default_rng(0))
        return math.sqrt(np.sum(sample**4) / np.sum(sample**2))

    @property
    def efficiency(self) -> float:
        """The information in a run, beside that of SPSA's with the same bias."""
        return self.strategy.mean_square(len(self.columns)) / self._step_per_unit**2

    def nominal(self, steps: Array) -> Array:
        """Return the strategy's own step parameter for the allowed runs nearest to these steps."""
        return self._steps(steps) / self._step_per_unit * (1 + (self.sides != 0))

    def _steps(self, wanted: Array) -> Array:
        """Return the nearest steps that stay within the room, and below any that have failed."""
        reach = self.strategy.reach / self._step_per_unit * (1 + (self.sides != 0))
        steps = np.clip(wanted, self.domain.least_step[self.columns], self.room / reach)
        if (failed := self.record.failed_steps) is not None:
            limit = failed[self.columns] / (2 if self.record.stages else 4)
            steps = np.where(limit > 0, np.minimum(steps, limit), steps)
        return np.where(self.domain.is_whole[self.columns], np.maximum(steps // 1, 1), steps)

    def allows(self, radii: Array) -> Array:
        """Mark the ascending radii that the room hardly cuts. The first is always allowed."""
        reached = self._steps(radii[:, None] * self.reference) / self.reference
        return (reached.mean(axis=1) > JOINT.least_kept * radii) | (radii == radii[0])

    def _allowed_radii(self) -> Array:
        radii = JOINT.radii[self.allows(JOINT.radii)]
        if self.repeats_exactly:
            least = JOINT.least_radius * np.median(self.first_steps / self.reference)
            radii = radii[radii >= min(least, radii[-1])]
        return radii

    def _batch(self, steps: Array, n: int, rng: np.random.Generator) -> Batch:
        """Draw n runs with these steps. An input that steps one way has its centre moved off x."""
        x, columns, strategy = self.domain.x, self.columns, self.strategy
        directions = (
            orthogonal.signs(n, len(columns), rng)
            if self._is_orthogonal
            else strategy.directions(n, len(columns), rng)
        )
        unit = steps / self._step_per_unit
        moves, centre = directions * unit, x[columns] + self.sides * strategy.reach * unit
        is_integer = self.domain.is_whole[columns]
        moves[:, is_integer] = np.copysign(steps[is_integer], moves[:, is_integer])
        centre[is_integer] = (x[columns] + self.sides * steps)[is_integer]
        points = np.tile(x, (n, strategy.run_size(len(columns)), 1))
        points[:, 0, columns] = centre + moves
        if not strategy.one_measurement:
            points[:, 1, columns] = centre - moves
        proven = self.record.widest[columns] if self.record.stages else 0.0
        return Batch(points, exploratory=bool(np.any(steps > 1.05 * proven)))
