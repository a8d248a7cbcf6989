"""Steps that a loop's own calls teach, for ``warm_start=True``.

The paper's model of one run, equation (7), is fitted across calls instead of within one:

    quotient(h) = slope + b * (h / step)**q1 + noise * step / h.

Most runs take the main `step`, and one in five is a *check* at a multiple r of it. A *cycle* is a
stretch of calls that holds both kinds, with the checks in its middle so that a steady drift of the
slope cancels. The difference of the two kinds' means, over ``r**q1 - 1``, then measures b. After
each cycle the step moves towards the least of two:

- The step at which the bias balances the noise that is left once the caller has averaged some
  calls, as in equation (8). A bias that only rescales a large slope does an optimizer no harm, so
  cycles with large slopes count for little here.
- The step at which that rescaling, the *attenuation*, costs more signal than it saves noise.

What is learned fades, since the path moves. It chooses steps, weights and a control variate, and
is never added to a call's slopes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.base.tracked_call import Call
from skbv.inputs.domain import NEAR, Domain
from skbv.stats.limits import EPS, LEAST_ULPS, TOWARDS_BOUND
from skbv.strategies import SPSA, RandomDirections, Strategy

_CYCLE = 5  # runs for each check; and the most calls in a cycle
_WIDER, _LEAST_WIDER, _NARROWER = 2.0, 1.4, 0.72  # r, as far as there is room for it
_SPREAD = 0.85  # of a call's main steps, so that a staircase's grain shows as noise
_FIRST_STEP = 0.25  # of an input's unit
_UNITS_IN_X = 8.0  # an angle's unit is 1, and that of an input far from 0 is this part of it
# The factors by which a step may change in one cycle: down, up at first, and up later on.
_MOST_FALL, _FIRST_GROWTH, _LATER_GROWTH = 0.25, 2.0, 1.5
HORIZON = 120.0  # calls, over which an optimizer averages the noise as it settles
# These are the calls over which what was learned fades by a factor e.
_NOISE_MEMORY, _BIAS_MEMORY, _ATTENUATION_MEMORY = 10.0, 40.0, 100.0
_LEAST_SHARE = 0.005  # of its variance: the least that the squared bias is taken to be
# A bias that is not this many variances from 0 is taken to be at most this share of the slopes.
_SIGNIFICANT, _USUAL_BIAS = 7.0, 0.02
_MOST_ATTENUATION = 0.4  # with its error; the signal h * (1 - a * h**2) peaks at a third
_FEW = 3.0  # calls; the median of so few squares is well below their mean
_SINE = 1 / 6  # the attenuation of a sine at a step of one unit, which is the prior's scale
_JOINT_PRIOR, _JOINT_SHARE = 6.0, 0.04  # replace 1 and _LEAST_SHARE when all inputs move at once


class Tracker:
    """Call `plan` and then `learn`, once for each point. Its arrays are ``(k, p)`` or broadcast."""

    def __init__(
        self, site: Domain, strategy: Strategy, budget: int, seed: int, step: Array | None = None
    ) -> None:
        p, n_pairs = len(site.x), budget // 2
        self._site, self._sides, self.rng = (
            site,
            np.full(p, strategy.side),
            np.random.default_rng(seed),
        )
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
        self.step = _FIRST_STEP * self._unit if step is None else step
        self._proven, self._ceiling = self.step, np.full(p, np.inf)
        self._cycle: list[tuple[Array, Array]] = []  # each call's quotients and mean values
        self._n_cycles = 0
        self._slopes: Array = np.zeros((1, p))  # the latest, or for joint runs a running estimate
        self._agreement = np.array([0, 1e-300])  # the sums that regress changes on their forecast
        self._noise: Array = np.zeros((3, 1, p))  # sums: of weights, and of two noise variances
        self._run_noise = np.zeros((1, p))  # the variance of a quotient, times its squared step
        self._bias, self._bias_variance = np.zeros((1, p)), np.full((1, p), np.inf)
        self._squared_bias = np.zeros((1, p))  # the likely one, which sets steps and weights
        self._attenuation: Array = np.zeros((2, 1, 1))  # its information, and that times it
        self._signal: Array | float = 0.0  # the sum over cycles of the squared slopes, in units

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
            directions = draw(n, len(x), self.rng)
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
        self._rescale(np.minimum(np.maximum(self.step, least / _SPREAD), largest) / self.step)
        room, step = largest / self.step, self.step
        may_widen = (room >= _LEAST_WIDER) & (self._n_cycles > 0)  # narrow steps come first
        self._ratio = r = np.where(may_widen, np.minimum(room, _WIDER), _NARROWER)
        is_check = self._is_check[:, None]
        steps = step * np.where(is_check, r, self._spread)
        self._steps = np.maximum(steps, np.minimum(least, step))
        self._widest, self._horizon = self._steps.max(axis=0), horizon
        order = np.where(sides.any() if self._is_joint else sides, 1, 2)
        self._order, self._excess = order, np.where(self._is_integer, np.inf, r**order - 1)

        # The check's weight minimizes the MSE of the sum. It is negative where the bias is clear.
        n_checks = self._is_check.sum()
        n_main, variance = len(self._is_check) - n_checks, self._run_noise / step**2
        weight: Array = np.full((1, len(x)), n_checks / len(self._is_check))
        if not self._is_joint and self._n_cycles:
            clear = horizon * self._squared_bias / variance
            excess = r**order - 1
            weight = (1 / n_main - clear * excess) / (
                1 / n_main + 1 / (n_checks * r**2) + clear * excess**2
            )
        weights = np.where(is_check[..., None], weight / n_checks, (1 - weight) / n_main)
        if not self._has_own_check:
            weights = np.full((self._n_runs, 1, 1), 1 / self._n_runs)
        self._for_cycle = weights, self._excess, self._run_noise, self._bias, self._bias_variance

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
                agreement = np.vdot(forecast, changes), np.vdot(forecast, forecast)
                self._agreement = (1 - 2 / _BIAS_MEMORY) * self._agreement + agreement
                scores = call.directions / (call.steps * call.mean_square * (n + len(self.step)))
                self._slopes = self._slopes + (changes - forecast).T @ scores
        self._cycle.append((quotients, values))
        is_due = self._has_own_check and (self._horizon == 1 or self._n_cycles < 2 * _CYCLE)
        if is_due or len(self._cycle) == _CYCLE:
            self._end_cycle()
        return slopes

    def _end_cycle(self) -> None:
        n_calls, is_check, step, r = len(self._cycle), self._is_check, self.step, self._ratio
        quotients, values = (np.concatenate(part) for part in zip(*self._cycle))
        self._cycle, self._n_cycles = [], self._n_cycles + 1
        # The axes are now stretches with one pattern of checks, their runs, and then (k, p).
        k, p = quotients.shape[1:]
        quotients = quotients.reshape(-1, len(is_check), k, p)
        means = values.reshape(len(quotients), len(is_check), 2, -1, k).mean(axis=2)
        main, checks = quotients[:, ~is_check], quotients[:, is_check]
        n_main, n_checks = main[..., 0, 0].size, checks[..., 0, 0].size

        # Successive differences measure the noise. What all pairs share is a change in f(x).
        changes = np.diff(means[:, ~is_check], axis=1)
        of_means = changes.var(axis=2, ddof=1) if changes.shape[2] > 1 else changes[:, :, 0] ** 2
        rounding = (EPS * np.abs(means[0, 0, 0, :, None])) ** 2
        of_differences = np.mean(np.diff(main, axis=1) ** 2, axis=(0, 1)) / 2 * step**2 + rounding
        of_means = of_means.mean(axis=(0, 1))[:, None] / 2 + rounding
        fresh = np.ones((3, k, p))
        fresh[1], fresh[2] = of_differences, np.where(np.isnan(of_means), of_differences, of_means)
        self._noise = np.exp(-n_calls / _NOISE_MEMORY) * self._noise + n_calls * fresh
        # A quotient's variance also holds the slope's change between calls, and for joint runs the
        # other inputs' slopes. A wider step reduces neither. A pair's mean value is free of them,
        # though not of common random numbers, so the lesser of the two estimates is the reducible.
        own, of_means = self._noise[1:] / self._noise[0] + 1e-300
        typical = np.sort(own, axis=1)[:, p // 2, None]
        self._run_noise = np.maximum(own, typical * (1 + _FEW / self._noise[0]))
        variance = self._run_noise / step**2
        reducible = np.minimum(np.minimum(own, 2 * typical), of_means) / step**2

        # The slope is the mean by precision, whose error is independent of the difference's.
        at_main, at_checks, precision = (
            main.mean(axis=(0, 1)),
            checks.mean(axis=(0, 1)),
            n_main + n_checks * r**2,
        )
        slopes = (n_main * at_main + n_checks * r**2 * at_checks) / precision
        squared_slopes = slopes**2 - variance / precision
        bias = (at_checks - at_main) / self._excess
        error = variance * (1 / n_main + 1 / (n_checks * r**2)) / (r**self._order - 1) ** 2

        # Calls with many runs along the axes learn anew quickly, so they may forget quickly.
        age = n_calls * (1 if self._is_joint else max(1, self._n_runs / (2 * _CYCLE)))
        # A Kalman filter follows the bias. One that is far from its forecast starts afresh.
        rescaling = (self._horizon > 1) * np.maximum(squared_slopes, 0) / 9
        prior = self._bias_variance * np.exp(age / _BIAS_MEMORY)
        prior = np.maximum(prior, (bias - self._bias) ** 2 / 16 - error - rescaling)
        self._bias_variance = 1 / (1 / prior + 1 / (error + rescaling))
        self._bias = self._bias + self._bias_variance / (error + rescaling) * (bias - self._bias)

        # The attenuation is the regression of the bias on the slope. Joint runs share one.
        fresh = np.array([squared_slopes, bias * slopes]) / (error + slopes**2 / 100)
        scale = _SINE * (step / self._unit) ** 2
        if self._is_joint:
            fresh, scale = fresh.sum(axis=2, keepdims=True), _JOINT_PRIOR * scale.mean()
        self._attenuation = np.exp(-age / _ATTENUATION_MEMORY) * self._attenuation + fresh
        information = np.maximum(self._attenuation[0], 0) + scale**-2
        attenuation = np.abs(self._attenuation[1]) / information + information**-0.5
        factor = np.sqrt(_MOST_ATTENUATION / attenuation)

        # Equation (8) is least where the squared bias is this, for the runs that are averaged.
        allowed = reducible / (self._order * self._horizon * self._n_runs)
        squared, unknown, power = self._bias**2, self._bias_variance, 1 / (2 * self._order + 2)
        self._signal = self._signal + np.mean(squared_slopes * self._unit**2, axis=1, keepdims=True)
        if self._is_joint:
            # One input's bias is seldom clear, so all steps keep in proportion unless it is.
            pooled = np.maximum(
                np.mean((squared - unknown) * step**2, axis=1),
                _JOINT_SHARE * np.mean(unknown * step**2, axis=1),
            )
            shared = (np.mean(allowed * step**2, axis=1) / pooled)[:, None] ** power
            factor = np.minimum(factor, shared) * np.max(step / self._unit) * self._unit / step
            squared = np.maximum(squared - _SIGNIFICANT * unknown, 1e-300)
        else:
            usual = (
                _USUAL_BIAS**2 * np.maximum(self._signal, 1e-300) / self._n_cycles / self._unit**2
            )
            likely = np.maximum(squared - 1.5 * unknown, _LEAST_SHARE * unknown)
            squared = np.where(squared > _SIGNIFICANT * unknown, likely, np.minimum(likely, usual))
            to_units = (self._unit**3 / step**2) ** 2
            shared = _shared_variance(self._bias**2 * to_units, unknown * to_units) / to_units
            gain = shared / (shared + unknown)
            squared = np.maximum(squared, gain**2 * self._bias**2 + gain * unknown)
        self._squared_bias = squared
        with np.errstate(over="ignore", divide="ignore"):
            factor = np.minimum(factor, (allowed / squared) ** power)
        growth = _FIRST_GROWTH if self._n_cycles < _CYCLE else _LATER_GROWTH
        self._rescale(np.clip(np.fmin.reduce(factor), _MOST_FALL, growth))
        self._ceiling = self._ceiling * np.exp(n_calls / _ATTENUATION_MEMORY)

    def _rescale(self, factor: Array) -> None:
        """Change the steps, and with them what is known of the bias at the main one."""
        self.step, squared = self.step * factor, factor**2
        self._bias, self._bias_variance = self._bias * squared, self._bias_variance * squared**2
        self._squared_bias = self._squared_bias * squared**2
        squared = np.exp(np.log(squared).mean()) if self._is_joint else squared
        self._attenuation = np.array(
            [self._attenuation[0] / squared**2, self._attenuation[1] / squared]
        )


def _shared_variance(squares: Array, variances: Array) -> Array:
    """A low estimate of the variance that the inputs' true values have, given noisy squares.

    It is one standard error below the estimate. Biases that are each too small to show may show
    together, while one clear bias counts for little.
    """
    precision = variances.min(axis=1, keepdims=True) / variances
    excess = (np.minimum(squares / variances, _SIGNIFICANT) - 1) * precision
    information = np.sum(precision**2, axis=1, keepdims=True)
    low = excess.sum(axis=1, keepdims=True) - np.sqrt(2 * information)
    return np.maximum(low, 0) / information * variances.min(axis=1, keepdims=True)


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
