"""Choose the steps and the points of *joint runs*, which move many inputs at once.

Wide steps reduce the noise in the slopes but increase their bias. All the steps are scaled
together: a run at the *radius* r moves each input by r times its *reference* step, which is its
widest in the joint runs so far. The remaining runs are split between an outer radius and an inner
one, which is a fixed fraction of it, since two radii together show the bias. The planner chooses
the outer radius and the split that minimize the posterior expectation of a typical slope's log
variance (`JointFit.log_variances`). While the best radius is uncertain, it also suggests a *trial*:
a few runs at one radius, before the rest are committed. `JointRound` decides whether to follow
these plans.

A *step* here is that of a central difference with the same bias, whatever the distribution of the
random directions. A *stage* is the summary of earlier joint runs that had nearly the same steps.
Runs *along the axes* move one input at a time, and have given each input's *length scale*: the
distance over which the function bends.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.joint_runs import orthogonal
from skbv.adaptive.joint_runs.axes import axis_slopes, joint_lengths
from skbv.adaptive.joint_runs.slopes import JointFit
from skbv.adaptive.joint_runs.stages import MOST_FOR_LEAST_SQUARES, widest_steps
from skbv.adaptive.settings import EVIDENCE, GRID, JOINT, SEARCH
from skbv.adaptive.state import State
from skbv.evaluation.evaluations import Batch
from skbv.strategies import SPSA, RandomDirections

_SAMPLE = 4096  # The moments of the random directions are estimated from this many components.
# Runs are marked as exploratory if a step is above this multiple of its widest so far, so that
# their failures can be blamed on the step.
_NEW_STEP = 1.05


class Forecast(NamedTuple):
    """The best way to spend all the runs that are left."""

    # This is a typical slope's expected log variance after those runs. Before the first stage it is
    # an optimistic quantile instead, since a trial costs little.
    log_variance: float
    radius: float  # the outer radius
    inner_share: float  # the share of the runs that take the inner radius
    trial_radius: float | None  # a radius that is worth a few runs first


class JointPlanner:
    """The plan for the p `inputs` that move together. Its arrays have an entry for each of them.

    Attributes
    ----------
    strategy : RandomDirections
        The user's strategy if it has random directions, and otherwise SPSA.
    sides : (p,) array
        0 for an input that moves both ways from x, 1 for one that stays above x, and -1 for one
        that stays below it.
    reference : (p,) array
        The steps at radius 1. An input that has had no joint run gets a share of its length scale.
    block : int
        The number of runs in which a regression can separate all the slopes and estimate the noise.
    efficiency : float
        The precision that one run gives a slope, over that from an SPSA run with the same bias.
    """

    def __init__(self, state: State, inputs: Array) -> None:
        self._state, self._inputs, p = state, inputs, len(inputs)
        domain, strategy = state.setting.domain, state.setting.strategy
        self.strategy = strategy = strategy if isinstance(strategy, RandomDirections) else SPSA()
        self._is_orthogonal = type(strategy) is SPSA and p < MOST_FOR_LEAST_SQUARES
        self.block = orthogonal.block_size(p) if self._is_orthogonal else p + 2 + p // 2
        # The bias from a cubic term is proportional to the fourth moment of a direction's component
        # over its second. The root of that ratio is the step that goes with a step parameter of 1.
        sample = strategy.directions(max(2, _SAMPLE // p), p, np.random.default_rng(0))
        self._step_per_unit = math.sqrt(np.sum(sample**4) / np.sum(sample**2))
        self.efficiency = strategy.mean_square(p) / self._step_per_unit**2

        self._lengths, self._is_integer = joint_lengths(state)[inputs], domain.is_whole[inputs]
        self.sides, room = self._sides_and_room()
        # For a one-sided input the strategy shifts the centre and halves its step parameter, so the
        # parameter must be twice as large.
        self._nominal_per_step = (1 + (self.sides != 0)) / self._step_per_unit
        self._least = domain.least_step[inputs]
        self._most = room / (strategy.reach * self._nominal_per_step)
        self._stages = [stage.of_inputs(inputs) for stage in state.joint.stages]
        # After the oracle has failed, steps stay below a half of those that failed, or below a
        # quarter if no joint runs have succeeded yet.
        if (failed := state.joint.failed_steps) is not None:
            limit = failed[inputs] / (2 if self._stages else 4)
            self._most = np.minimum(self._most, np.where(limit > 0, limit, np.inf))

        # The first steps are narrower the more inputs there are, since each adds to the others'
        # bias.
        self._first = np.minimum(self._lengths, 2 * room) * JOINT.first_radius
        self._first *= p**-JOINT.first_narrowing
        # An input that joins late starts at the radius that the others have reached.
        self._widest = widest_steps(self._stages, p)
        has_moved = self._widest > 0
        radius = np.median((self._widest / self._first)[has_moved]) if has_moved.any() else 1.0
        self.reference = np.where(has_moved, self._widest, self._nearest(radius * self._first))

    @cached_property
    def fits(self) -> list[JointFit]:
        """The posterior of the slopes for each output that is used to choose the steps.

        Of very many outputs, only a few are used. The list is empty before any run.
        """
        state, inputs, stages = self._state, self._inputs, self._stages
        slices = state.posteriors.slices
        outputs = slices.output[slices.direction == inputs[0]].tolist() if slices else []
        if stages and not outputs:
            outputs = np.flatnonzero(stages[0].deviation)[: SEARCH.most_steering_outputs].tolist()
        if not outputs:
            return []
        value, error = np.take(axis_slopes(state), inputs, axis=2)
        noise = state.change_noise
        return [
            JointFit(stages, j, self.reference, self._lengths, value[j], error[j], noise[j])
            for j in outputs
        ]

    def forecast(self, n_left: int) -> Forecast:
        """Return the best radius and split for `n_left` more runs, on average over the `fits`."""
        if not self.fits:
            return Forecast(math.inf, 1.0, 0.5, None)
        outer, share = map(np.ravel, np.meshgrid(self._candidate_radii(), JOINT.inner_shares))
        radii = np.outer(outer, [1, JOINT.inner_radius])
        n_runs = n_left * np.column_stack([1 - share, share]) * self.efficiency
        # Both arrays hold log variances, by posterior draw and candidate. `alone` is from the runs
        # alone, and `risks` also counts the slopes' prior as information.
        alone, risks = np.mean([fit.log_variances(radii, n_runs) for fit in self.fits], axis=0)
        best = np.where(outer <= JOINT.widest_untried, risks.mean(axis=0), np.inf).argmin()
        radius, inner_share = outer[best], share[best]
        if not self._stages:
            hopeful = np.quantile(alone.min(axis=1), JOINT.trial_quantiles[0])
            return Forecast(hopeful, radius, inner_share, min(radius, JOINT.first_trial))
        trial = self._trial_radius(radius, outer[risks.argmin(axis=1)])
        return Forecast(alone[:, best].mean(), radius, inner_share, trial)

    def batches(
        self, radius: float, inner_share: float, n_runs: int, rng: np.random.Generator
    ) -> list[Batch]:
        """Return `n_runs` runs, of which about `inner_share` take the inner radius.

        The inner runs are a whole number of blocks, so that their design stays balanced.
        """
        n_blocks = n_runs // self.block
        n_inner = min(round(inner_share * n_blocks), max(n_blocks - 1, 0)) * self.block
        parts = [(radius, n_runs - n_inner), (JOINT.inner_radius * radius, n_inner)]
        return [self._batch(self._nearest(r * self.reference), n, rng) for r, n in parts if n]

    def nominal(self, steps: Array) -> Array:
        """Return the strategy's own step parameter for the allowed steps nearest to these."""
        return self._nearest(steps) * self._nominal_per_step

    def allows(self, radii: Array) -> Array:
        """Return whether each of these ascending radii is allowed. The first always is.

        A radius is refused if the limits on the steps would cut them, on average, below the share
        `JOINT.least_kept` of what it asks for.
        """
        reached = self._nearest(np.outer(radii, self.reference)) / self.reference
        return (reached.mean(axis=1) > JOINT.least_kept * radii) | (radii == radii[0])

    def _sides_and_room(self) -> tuple[Array, Array]:
        """Return each input's side, and the furthest that it may move there.

        An input moves both ways unless the room for that is below its length scale divided by
        `JOINT.least_room`. If its slope is not yet significant, its length scale is a mere guess,
        so the divisor is cubed.
        """
        state, inputs = self._state, self._inputs
        is_known: Any = False
        if state.posteriors.slices:
            value, error = axis_slopes(state)
            is_known = (np.abs(value) > EVIDENCE.significant * error)[:, inputs].any(axis=0)
        needed = self._lengths / JOINT.least_room ** np.where(is_known, 1, 3)
        _, sides = state.grid.admissible(inputs, needed)
        below, above = state.directions.room[inputs].T
        room = np.choose(sides + 1, [below, np.minimum(below, above), above])
        room *= np.where(self._is_integer, 1, GRID.jointly_towards_bound)
        return sides, np.minimum(room, state.grid.limits[inputs, sides])

    def _nearest(self, steps: Array) -> Array:
        """Return the nearest steps that `min_step`, the bounds and earlier failures allow.

        An integer input's step is rounded down to an integer, but is at least 1.
        """
        steps = np.clip(steps, self._least, self._most)
        return np.where(self._is_integer, np.maximum(steps // 1, 1), steps)

    def _candidate_radii(self) -> Array:
        """Return the candidates for the outer radius.

        If the oracle has no noise, the narrowest radii are left out. They would seem best, but a
        rounded output may not change at all over such steps.
        """
        radii, record = JOINT.radii[self.allows(JOINT.radii)], self._state.record
        if record.centre and not record.noise.deviation.any():
            least = JOINT.least_radius * np.median(self._first / self.reference)
            radii = radii[radii >= min(least, radii[-1])]
        return radii

    def _trial_radius(self, best: float, best_by_draw: Array) -> float | None:
        """Return a radius that may well be the best and is far from those tried, or else None.

        `best` is the radius that is best on average, and `best_by_draw` holds the best radius under
        each posterior draw.
        """
        narrowest = min(np.max(stage.steps / self.reference) for stage in self._stages)
        low, high = np.quantile(best_by_draw, JOINT.trial_quantiles, method="nearest")
        if low < narrowest / JOINT.new_radius:
            return low
        if high > JOINT.new_radius:
            return high
        # A single stage cannot show how the bias grows with the radius, so a narrower one is tried.
        return min(best, JOINT.inner_radius) if len(self._stages) == 1 else None

    def _batch(self, steps: Array, n: int, rng: np.random.Generator) -> Batch:
        """Draw n runs with these steps. An integer moves by its whole step, up or down."""
        x, inputs, strategy = self._state.setting.domain.x, self._inputs, self.strategy
        draw = orthogonal.signs if self._is_orthogonal else strategy.directions
        directions, unit = draw(n, len(inputs), rng), steps / self._step_per_unit
        moves = np.where(self._is_integer, np.copysign(steps, directions), directions * unit)
        centre = x[inputs] + self.sides * np.where(self._is_integer, steps, strategy.reach * unit)
        points = np.tile(x, (n, strategy.run_size(len(inputs)), 1))
        points[:, 0, inputs] = centre + moves
        if not strategy.one_measurement:
            points[:, 1, inputs] = centre - moves
        return Batch(points, exploratory=bool(np.any(steps > _NEW_STEP * self._widest)))
