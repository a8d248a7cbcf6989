"""Steps that a loop's own calls teach, for ``warm_start=True``.

Most runs take the main step, and one in five is a *check* at another. A *cycle* is a stretch of
calls that holds both kinds, with the checks in its middle so that a steady drift of the slope
cancels. After each cycle the step moves towards the one that `LoopModel` finds best.

What is learned chooses steps, weights and a control variate, and is never added to a call's slopes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.base.loop_model import Cycle, LoopModel
from skbv.base.tracked_call import Call
from skbv.inputs.domain import NEAR, Domain
from skbv.stats.limits import LEAST_ULPS, TOWARDS_BOUND
from skbv.strategies import SPSA, RandomDirections, Strategy

_CYCLE = 5  # runs for each check; and the most calls in a cycle
_WIDER, _LEAST_WIDER, _NARROWER = 2.0, 1.4, 0.6  # r, as far as there is room for it
_SPREAD = 0.85  # of a call's main steps, so that a staircase's grain shows as noise
_FIRST_STEP = 0.25  # of an input's unit
_UNITS_IN_X = 8.0  # an angle's unit is 1, and that of an input far from 0 is this part of it
# The factors by which a step may change in one cycle: down, up, and up along the axes later on.
_MOST_FALL, _FIRST_GROWTH, _LATER_GROWTH = 0.25, 2.0, 1.5
HORIZON = 120.0  # calls, over which an optimizer averages the noise as it settles
_MEMORY = 20  # calls, over which the control variate's worth is judged
_CEILING_GROWTH = 1.01  # in each call, so that a step which once failed is tried again in time


class Tracker:
    """Call `plan` and then `learn`, once for each point. Its arrays are ``(k, p)`` or broadcast."""

    def __init__(
        self, site: Domain, strategy: Strategy, budget: int, seed: int, step: Array | None = None
    ) -> None:
        p, n_pairs = len(site.x), budget // 2
        self._site, self._sides = site, np.full(p, strategy.side)
        self._rng = np.random.default_rng(seed)
        self._is_joint = n_pairs < p or isinstance(strategy, RandomDirections)
        self._n_runs = n = n_pairs if self._is_joint else n_pairs // p
        has_own = isinstance(strategy, RandomDirections) and not isinstance(strategy, SPSA)
        self._law = strategy if has_own and not site.is_whole.any() else SPSA()
        self._directions = _OrthogonalSigns(p)

        # A call with three runs has its own check. With fewer, the middle call of a cycle is one.
        self._has_own_check = n >= 3
        self._is_check = np.arange(_CYCLE * n) // n == _CYCLE // 2
        self._spread = np.ones((1, 1))
        if self._has_own_check:
            self._is_check = np.arange(n) % _CYCLE == min(2, n // 2)
            self._spread = np.ones((n, 1))
            self._spread[~self._is_check, 0] = np.geomspace(_SPREAD, 1, (~self._is_check).sum())

        self._is_bounded = bool(np.isfinite([site.low, site.high]).any())
        self._least_reach = replace(site, x=np.zeros(p)).reach
        self._near = NEAR * (1 if site.max_step is None else np.isinf(site.max_step))
        self._unit, self._is_integer = _unit_of(site), site.is_whole
        step = _FIRST_STEP * self._unit if step is None else step
        self._model = LoopModel(step, self._unit, n, is_joint=self._is_joint)
        # The widest steps that are known or meant to work, and a limit that failures have set.
        self._proven = np.maximum(step, np.maximum(site.least_step / _SPREAD, self._is_integer))
        self._ceiling = np.full(p, np.inf)
        self._cycle: list[tuple[Array, Array]] = []  # each call's quotients and mean values
        self._slopes: Array = np.zeros((1, p))  # the latest, or for joint runs a running estimate
        self._agreement = np.array([0, 1e-300])  # the sums that regress changes on their forecast

    @property
    def step(self) -> Array:
        return self._model.step

    def plan(self, x: Array, horizon: float) -> Call:
        """The runs at x, for a caller who averages so many calls."""
        site, sides = self._site, self._sides
        largest = np.maximum(self._near * np.abs(x), self._least_reach)
        if self._is_bounded:
            up, down = site.high - x, x - site.low
            room = np.minimum(up, down) if not sides[0] else up if sides[0] > 0 else down
            if (is_cramped := room < np.maximum(self.step / 3, self._is_integer)).any():
                sides = np.where(is_cramped, np.where(up > down, 1, -1), sides)
                room = np.where(is_cramped, np.maximum(up, down), room)
            largest = np.minimum(largest, TOWARDS_BOUND * room)
        largest /= self._law.reach
        if not self._cycle:
            self._begin_cycle(x, np.minimum(largest, self._ceiling), sides, horizon)
        n, first = self._n_runs, len(self._cycle) * self._n_runs % len(self._is_check)
        steps = self._steps[first : first + n] * np.minimum(largest / self._widest, 1)
        if site.integrality is not None:
            steps[:, site.integrality] = 1
        directions, control = None, self._slopes
        if self._is_joint:
            law = self._law
            draw = self._directions.take if isinstance(law, SPSA) else law.directions  # type: ignore[attr-defined]
            directions = draw(n, len(x), self._rng)
            control = control * min(max(self._agreement[0] / self._agreement[1], 0), 1)
        is_new = bool((steps[n // 2] > self._proven).any())
        return Call(
            steps,
            sides,
            self._is_check[first : first + n],
            directions,
            self._law.reach,
            self._law.mean_square(len(x)),  # type: ignore[attr-defined]
            control,
            is_new,
            *self._for_cycle,
        )

    def _begin_cycle(self, x: Array, largest: Array, sides: Array, horizon: float) -> None:
        """Fix the steps and the weights of its calls."""
        least = np.maximum(self._site.least_step, LEAST_ULPS * np.spacing(np.abs(x) + self._unit))
        model = self._model
        model.rescale(np.minimum(np.maximum(self.step, least / _SPREAD), largest) / self.step)
        room, step = largest / self.step, self.step
        may_widen = (room >= _LEAST_WIDER) & (model.n_cycles > 0)  # narrow steps come first
        self._ratio = r = np.where(may_widen, np.minimum(room, _WIDER), _NARROWER)
        is_check = self._is_check[:, None]
        steps = step * np.where(is_check, r, self._spread)
        self._steps = np.maximum(steps, np.minimum(least, step))
        self._widest, self._horizon = self._steps.max(axis=0), horizon
        order = np.where(sides.any() if self._is_joint else sides, 1, 2)
        self._order, self._excess = order, np.where(self._is_integer, np.inf, r**order - 1)

        # The check's weight minimizes the MSE of the sum. It is negative where the bias is clear.
        n_checks = self._is_check.sum()
        n_main, variance = len(self._is_check) - n_checks, model.noise / step**2
        weight: Array = np.full((1, len(x)), n_checks / len(self._is_check))
        if not self._is_joint and model.n_cycles:
            clear = horizon * model.squared_bias / variance
            excess = r**order - 1
            weight = (1 / n_main - clear * excess) / (
                1 / n_main + 1 / (n_checks * r**2) + clear * excess**2
            )
        weights = np.where(is_check[..., None], weight / n_checks, (1 - weight) / n_main)
        if not self._has_own_check:
            weights = np.full((self._n_runs, 1, 1), 1 / self._n_runs)
        self._for_cycle = weights, self._excess, model.noise, model.bias, model.bias_variance

    def learn(self, call: Call, quotients: Array, values: Array, slopes: Array) -> Array:
        """Take in a call. It returns the slopes, with the latest ones for any that failed."""
        if np.isnan(quotients.sum()):
            # An input that failed at a new step keeps to its last one for a while.
            has_failed = np.isnan(quotients).any(axis=(0, 1)) & call.is_exploratory
            self._ceiling = np.where(has_failed, np.minimum(self.step, self._proven), self._ceiling)
            if has_failed.any():
                self._cycle = []
                return np.where(np.isnan(slopes), self._slopes, slopes)
            slopes = np.where(np.isnan(slopes), self._slopes, slopes)
            if np.isnan(quotients).all(axis=0).any():
                return slopes
            quotients = np.where(np.isnan(quotients), slopes, quotients)
        if call.is_exploratory:
            self._proven = np.maximum(self._proven, call.steps.max(axis=0))
        if call.directions is None:
            self._slopes = slopes
        else:
            # This is Kaczmarz's update: each direction corrects the forecast along itself.
            forecast, n = call.directions * call.steps @ self._slopes.T, self._n_runs
            changes = (values[:, 0] - values[:, 1]) / 2
            if not np.isnan(changes.sum()):
                agreement = (forecast * changes).sum(), np.vdot(forecast, forecast)
                self._agreement = (1 - 1 / _MEMORY) * self._agreement + agreement
                scores = call.directions / (call.steps * call.mean_square * (n + len(self.step)))
                self._slopes = self._slopes + (changes - forecast).T @ scores
        self._cycle.append((quotients, values))
        is_due = self._has_own_check and (self._horizon == 1 or self._model.n_cycles < 2 * _CYCLE)
        if is_due or len(self._cycle) == _CYCLE:
            self._end_cycle()
        return slopes

    def _end_cycle(self) -> None:
        model, is_check, n_calls = self._model, self._is_check, len(self._cycle)
        quotients, values = (np.concatenate(part) for part in zip(*self._cycle))
        quotients = quotients.reshape(-1, len(is_check), *quotients.shape[1:])
        means = values.reshape(*quotients.shape[:2], 2, -1, values.shape[2]).mean(axis=2)
        runs = quotients[:, ~is_check], quotients[:, is_check], means[:, ~is_check]
        factor = model.update(
            Cycle(n_calls, *runs, self._ratio, self._order, self._excess), self._horizon
        )
        growth = _FIRST_GROWTH if self._is_joint or model.n_cycles < _CYCLE else _LATER_GROWTH
        model.rescale(np.clip(factor, _MOST_FALL, growth))
        self._cycle, self._ceiling = [], self._ceiling * _CEILING_GROWTH**n_calls


def _unit_of(site: Domain) -> Array:
    """A guess at the length over which the function bends along each input."""
    size, width = np.maximum(np.abs(site.x), 1), site.high - site.low
    unit = np.maximum(1, np.maximum(size, np.where(np.isfinite(width), width, 0)) / _UNITS_IN_X)
    # An input that has a bound, such as a rate, mostly acts in proportion to its distance from it.
    room = np.minimum(site.x - site.low, site.high - site.x)
    is_one_sided = np.isfinite(room) & np.isinf(width) & (room > 0)
    unit = np.where(is_one_sided, np.minimum(room, size), np.minimum(unit, width / 2))
    return unit if site.x_scale is None else np.where(np.isnan(site.x_scale), unit, site.x_scale)


class _OrthogonalSigns:
    """Directions of ±1, each as random as SPSA's, in sets that are the rows of a Hadamard matrix.

    Over a set, the inputs' slopes cancel out of each other's quotients.
    """

    def __init__(self, p: int) -> None:
        # Entry (i, j) of Sylvester's matrix is the parity of the bits that i and j share.
        self._parity = np.ones(1)
        while len(self._parity) < p:
            self._parity = np.concatenate([self._parity, -self._parity])
        self._rows = np.empty(0, int)

    def take(self, n: int, p: int, rng: np.random.Generator) -> Array:
        size = len(self._parity)
        if len(self._rows) < n:
            self._columns, self._signs = rng.permutation(size)[:p], rng.choice([-1.0, 1.0], p)
            self._rows = np.concatenate([rng.permutation(size) for _ in range(-(-n // size))])
        rows, self._rows = self._rows[:n], self._rows[n:]
        return self._parity[rows[:, None] & self._columns] * self._signs
