"""Choosing the finite-difference steps and weights of each call in a loop, from its earlier calls.

Under ``warm_start=True``, an estimator that is called at one point after another does not search
for its steps each time. A `Tracker` plans each call's n *runs*, each of which gives one difference
quotient for each of the p inputs and k outputs. A run either takes a difference along every axis,
or is a *joint* run: one pair of evaluations along a random direction. A call's slopes are a
weighted sum of its quotients.

Most runs take the main step. About one in five is a *check*, which takes r times that step, so that
the difference between the two kinds measures the bias. A *cycle* is five successive calls, or at
times a single call that has both kinds. Its checks lie in the middle, so that a steady drift of the
slope cancels from that difference. After each cycle the main step moves towards the one that
`LoopModel` finds best.

Earlier calls choose the steps, the weights and a control variate, and their slopes are not averaged
into a later call's. The one exception is an input whose runs all failed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.base.loops.call import Call
from skbv.base.loops.directions import Directions
from skbv.base.loops.model import Cycle, LoopModel
from skbv.evaluation.streams import Streams
from skbv.inputs.domain import NEAR, Domain
from skbv.stats.limits import LEAST_ULPS, TOWARDS_BOUND
from skbv.strategies import SPSA, RandomDirections, Strategy

# An optimizer near its minimum in effect averages the noise of about this many calls of `jac`.
HORIZON = 120.0
# There is one check in this many runs, and a cycle has at most this many calls.
_CYCLE = 5
# The ratio r is _WIDER, or as much of that as the limits on the step allow. If they allow less than
# _LEAST_WIDER, and also in the first cycle, the checks are narrower instead, with r = _NARROWER.
_WIDER, _LEAST_WIDER, _NARROWER = 2.0, 1.4, 0.6
# The main runs of a call with three runs or more take steps from this share of the main step up to
# all of it. Roughness that repeats exactly, as from rounding, then shows as noise between the runs.
_SPREAD = 0.85
# Unless steps are known already, the first is this share of the input's unit; see `_unit_of`.
_FIRST_STEP = 0.25
# An input's unit is its size divided by this, but at least 1. So an angle, up to 2π, has a unit of
# 1.
_UNITS_IN_X = 8.0
# One cycle multiplies a step by at least _MOST_FALL and at most _FIRST_GROWTH. From the fifth cycle
# on, steps along the axes grow by at most _LATER_GROWTH.
_MOST_FALL, _FIRST_GROWTH, _LATER_GROWTH = 0.25, 2.0, 1.5
# A failed evaluation puts a ceiling on the step. The ceiling rises by this factor with each call,
# so that wider steps are tried again in time.
_CEILING_GROWTH = 1.01


class Tracker:
    """The planner of a loop's calls. At each point, call `plan` or `points`, and then `slopes`.

    `site` holds the loop's first point and its bounds, for the inputs that are free to move.
    `budget` is the number of evaluations in a call, and `seed` is for the random directions. `step`
    holds the ``(p,)`` steps to begin with, if any are known.
    """

    def __init__(
        self, site: Domain, strategy: Strategy, budget: int, seed: int, step: Array | None
    ) -> None:
        p, n_pairs = len(site.x), budget // 2
        self._site, self._sides = site, np.full(p, strategy.side)
        self.region = site.low, site.high
        # With less than a pair of evaluations for each input, a run moves all inputs at once.
        self._is_joint = n_pairs < p or isinstance(strategy, RandomDirections)
        self._n_runs = n = n_pairs if self._is_joint else n_pairs // p
        # Only SPSA's directions keep an integer input whole.
        all_real = not site.is_whole.any()
        self._law = strategy if isinstance(strategy, RandomDirections) and all_real else SPSA()
        self._directions = Directions(self._law, p, seed)
        self._is_check, self._spread = _pattern(n)
        self._has_own_check = len(self._is_check) == n

        # An input's reach is the furthest that it may move. To save building a `Domain` in each
        # call, it is computed as the larger of ``_near * abs(x)`` and the reach at x = 0.
        self._reach_at_zero = replace(site, x=np.zeros(p)).reach
        self._near = NEAR * (site.max_step is None or np.isinf(site.max_step))
        self._is_bounded, self._unit = np.isfinite(self.region).any(), _unit_of(site)
        step = _FIRST_STEP * self._unit if step is None else step
        self._model = LoopModel(step, self._unit, n, is_joint=self._is_joint)
        # `_proven` holds the widest steps that have worked or are expected to. A wider step is
        # exploratory: if the oracle fails there, that is no error, and only lowers `_ceiling`.
        self._proven = np.maximum(step, np.maximum(site.least_step / _SPREAD, site.is_whole))
        self._ceiling: Array | float = np.inf
        self._cycle: list[tuple[Array, Array]] = []  # each call's quotients and values so far
        self._last_slopes = self._directions.gradient

    @property
    def step(self) -> Array:
        """The ``(p,)`` main steps."""
        return self._model.step

    def plan(self, x: Array, horizon: float) -> Call:
        """Return the runs to make at x, and keep them as `call`.

        Their steps and weights suit a caller who averages the slopes of `horizon` calls.
        """
        site, model, n = self._site, self._model, self._n_runs
        sides, largest = self._sides_and_limits(x)
        if not self._cycle:
            self._begin_cycle(x, np.minimum(largest, self._ceiling), sides, horizon)
        first = len(self._cycle) * n % len(self._is_check)
        runs = slice(first, first + n)
        # The point has moved since the cycle began, and may now have less room.
        steps = self._steps[runs] * np.minimum(largest / self._widest, 1)
        if site.integrality is not None:
            steps[:, site.integrality] = 1
        self.call = Call(
            steps=steps,
            sides=sides,
            is_check=self._is_check[runs],
            directions=self._directions.draw(n) if self._is_joint else None,
            reach=self._law.reach,
            mean_square=self._law.mean_square(len(x)),
            control=self._directions.control,
            is_exploratory=bool((steps > self._proven).any()),
            weights=self._weights,
            excess=self._excess,
            noise=model.noise,
            bias=model.bias,
            bias_variance=model.bias_variance,
        )
        return self.call

    def points(self, x: Array, streams: Streams) -> Array:
        """Plan a call of `jac` at x, and return its ``(n, e, p)`` points."""
        return self.plan(x, HORIZON).points(x)

    def slopes(self, x: Array, points: Array, values: Array) -> Array:
        """Learn from the values of the planned call, and return its ``(k, p)`` slopes.

        `points` is ``(n, e, p)`` and `values` is ``(n, e, k)``, for e evaluations in a run. A value
        is NaN where the oracle failed. An input whose runs all failed gets its last slope, or with
        joint runs the running estimate of it.
        """
        call = self.call
        quotients = call.quotients(x, points, values)
        slopes = (call.weights * quotients).sum(axis=0)
        if np.isnan(slopes.sum()):
            is_known = ~np.isnan(quotients)
            is_lost = ~is_known.any(axis=0)
            slopes = np.nansum(call.weights_for(is_known) * quotients, axis=0)
            slopes = np.where(is_lost, self._last_slopes, slopes)
            if call.is_exploratory:
                # An input that failed at an exploratory step is held for a while to a step that has
                # worked. The cycle is abandoned, so that the next call plans its steps anew.
                fallback = np.minimum(self.step, self._proven)
                self._ceiling = np.where(is_known.all(axis=(0, 1)), self._ceiling, fallback)
                self._cycle = []
            if call.is_exploratory or is_lost.any():
                return slopes
            quotients = np.where(is_known, quotients, slopes)
        if call.is_exploratory:
            self._proven = np.maximum(self._proven, call.steps.max(axis=0))
        self._last_slopes = slopes
        if call.directions is not None:
            self._directions.learn(call.directions, call.steps, values)
            self._last_slopes = self._directions.gradient
        self._cycle.append((quotients, values))
        # A call that contains a check of its own is a whole cycle during the first ten cycles, so
        # that the steps adapt quickly. It always is for `estimate`, whose horizon is 1.
        is_due = self._has_own_check and (self._horizon == 1 or self._model.n_cycles < 2 * _CYCLE)
        if is_due or len(self._cycle) == _CYCLE:
            self._end_cycle()
        return slopes

    def _sides_and_limits(self, x: Array) -> tuple[Array, Array]:
        """Return each input's side at x, and the largest step that its reach and bounds allow.

        The side is 0 for a central difference, 1 for a forward one and -1 for a backward one.
        """
        site, sides = self._site, self._sides
        largest = np.maximum(self._near * np.abs(x), self._reach_at_zero)
        if self._is_bounded:
            up, down = site.high - x, x - site.low
            room = (np.minimum(up, down), up, down)[sides[0]]
            # An input with room for less than a third of its step, or an integer with room for less
            # than 1, takes a one-sided difference towards the side on which it has more.
            if (is_cramped := room < np.maximum(self.step / 3, site.is_whole)).any():
                sides = np.where(is_cramped, np.where(up > down, 1, -1), sides)
                room = np.where(is_cramped, np.maximum(up, down), room)
            largest = np.minimum(largest, TOWARDS_BOUND * room)
        # A component of a random direction may be as large as the reach of its distribution.
        return sides, largest / self._law.reach

    def _begin_cycle(self, x: Array, largest: Array, sides: Array, horizon: float) -> None:
        """Fix the steps and the weights of the next cycle, with no step above `largest`."""
        model, n, is_check = self._model, self._n_runs, self._is_check[:, None]
        least = np.maximum(self._site.least_step, LEAST_ULPS * np.spacing(np.abs(x) + self._unit))
        model.rescale(np.minimum(np.maximum(self.step, least / _SPREAD), largest) / self.step)
        step, room = self.step, largest / self.step
        # The first cycle's checks are narrower than the main step, which has not yet been tried.
        may_widen = (room >= _LEAST_WIDER) & (model.n_cycles > 0)
        self._ratio = r = np.where(may_widen, np.minimum(room, _WIDER), _NARROWER)
        self._steps = np.maximum(
            step * np.where(is_check, r, self._spread), np.minimum(least, step)
        )
        self._widest, self._horizon = self._steps.max(axis=0), horizon
        # The bias is of order q1 = 2 in the step for a central difference, and 1 for a one-sided
        # one. In a joint run, a single one-sided input gives all the slopes a bias of order 1.
        self._order = np.where(sides.any() if self._is_joint else sides, 1, 2)
        # A check's bias exceeds a main run's by `excess` times the latter. An integer's slope is
        # defined as its difference at a step of 1, so it has no bias, and dividing by inf gives
        # that.
        excess = r**self._order - 1
        self._excess = np.where(self._site.is_whole, np.inf, excess)

        self._weights = np.full((n, 1, 1), 1 / n)
        if self._has_own_check and model.n_cycles and not self._is_joint:
            # The checks share the weight w, and the main runs 1 - w. The mean squared error of the
            # caller's average is then in proportion to
            #     bias2 (1 + w excess)² + (1 - w)² / n_main + w² / (n_checks r²),
            # where bias2 is `horizon` times a main run's squared bias over its variance. The w
            # below minimizes it. If the bias is clear, the wider kind gets a negative weight.
            n_checks, n_main = is_check.sum(), (~is_check).sum()
            bias2 = horizon * model.squared_bias * step**2 / model.noise
            w = (1 / n_main - bias2 * excess) / (
                1 / n_main + 1 / (n_checks * r**2) + bias2 * excess**2
            )
            self._weights = np.where(is_check[..., None], w / n_checks, (1 - w) / n_main)

    def _end_cycle(self) -> None:
        """Update the model from the cycle's runs, and move the steps towards its best ones."""
        model, is_check, n_calls = self._model, self._is_check, len(self._cycle)
        quotients, values = map(np.concatenate, zip(*self._cycle))
        _, k, p = quotients.shape
        quotients = quotients.reshape(-1, len(is_check), k, p)
        means = values.reshape(*quotients.shape[:2], 2, -1, k).mean(axis=2)
        runs = quotients[:, ~is_check], quotients[:, is_check], means[:, ~is_check]
        cycle = Cycle(n_calls, *runs, self._ratio, self._order, self._excess)
        factor = model.update(cycle, self._horizon)
        growth = _FIRST_GROWTH if self._is_joint or model.n_cycles < _CYCLE else _LATER_GROWTH
        model.rescale(factor.clip(_MOST_FALL, growth))
        self._cycle, self._ceiling = [], self._ceiling * _CEILING_GROWTH**n_calls


def _pattern(n: int) -> tuple[Array, Array]:
    """Return a mask of the runs that are checks, and each main run's share of the main step.

    A call of n >= 3 runs has room for a check between two main runs. The mask is then for one call,
    and the shares are an ``(n, 1)`` column. With fewer runs the mask is for a whole cycle, whose
    middle call consists of checks, and every share is 1.
    """
    if n < 3:
        return np.arange(_CYCLE * n) // n == _CYCLE // 2, np.ones(1)
    is_check, shares = np.arange(n) % _CYCLE == min(2, n // 2), np.ones((n, 1))
    shares[~is_check, 0] = np.geomspace(_SPREAD, 1, (~is_check).sum())
    return is_check, shares


def _unit_of(site: Domain) -> Array:
    """Return each input's *unit*, which is a length over which the function may bend.

    It is the user's `x_scale` where that is given. Otherwise it is guessed from the size of x and
    the width between the bounds, and is at most half that width.
    """
    size, width = np.maximum(np.abs(site.x), 1), site.high - site.low
    unit = np.maximum(1, np.maximum(size, np.nan_to_num(width, posinf=0)) / _UNITS_IN_X)
    # An input with one bound, such as a rate, mostly acts in proportion to its distance from it.
    room = np.minimum(site.x - site.low, site.high - site.x)
    has_one_bound = np.isfinite(room) & np.isinf(width) & (room > 0)
    unit = np.where(has_one_bound, np.minimum(room, size), np.minimum(unit, width / 2))
    return unit if site.x_scale is None else np.where(np.isnan(site.x_scale), unit, site.x_scale)
