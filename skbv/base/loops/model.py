"""The paper's model of bias and noise, fitted across the calls of a loop.

For a run at the step h, equation (7) reads

    quotient = slope + b * (h / step)**q1 + error,    variance of the error = noise / h².

Most runs take the main `step`, and the *checks* take r times as much. The difference of the two
kinds' means, over ``r**q1 - 1``, then measures the bias b. The best step is the lesser of two:

- The one at which the bias balances the noise that is left once the caller has averaged some calls,
  as in equation (8). A bias that only rescales a large slope does an optimizer no harm, so
  measurements at large slopes count for little here.
- The one at which that rescaling costs more signal than it saves noise. Its size, ``b / slope``, is
  the *attenuation*.

Old measurements are discounted, since the point moves. Arrays are ``(k, p)``, or broadcast to that.
"""

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.stats.limits import EPS

# These constants were chosen on examples/benchmarks/loop_problems.py, without its held-out loops.
# A measurement's weight falls by a factor e over this many calls.
_NOISE_MEMORY, _BIAS_MEMORY, _ATTENUATION_MEMORY = 10.0, 40.0, 100.0
# A call with more runs along the axes learns anew quickly, and so counts as several calls there.
_MANY_RUNS = 10
# After n calls the inputs' median noise is raised by this over n, since a median of squares is low.
_FEW_CALLS = 3.0
# A bias that is more standard errors than this from its forecast is learned afresh.
_SURPRISE = 4.0
# A measurement of the bias has these shares of the slope as further errors. The first is for its
# effect on the minimum, which a rescaling does not move. The second is for the attenuation, which
# varies along the path.
_RESCALING, _UNSTEADY = 1 / 3, 0.1
# A squared bias is taken to be its estimate less this many times the bias's variance, but at least
# the second share of that variance, or for joint runs the third.
_MARGIN, _LEAST_SHARE, _LEAST_JOINT_SHARE = 1.5, 0.005, 0.015
# A bias is significant if its square exceeds this many times its variance. If it does not, it is
# taken to be at most the second share of a typical slope.
_SIGNIFICANT, _USUAL_BIAS = 7.0, 0.02
# The attenuation a, plus its error, stays below this. The signal h (1 - a) peaks at a = 1 / 3.
_MOST_ATTENUATION = 0.35
# At a step of one unit it has these prior deviations, along the axes and in joint runs.
_USUAL_ATTENUATION, _USUAL_JOINT_ATTENUATION = 0.5, 0.9
# This stands in for a variance of 0, and can still be squared.
_TINY = 1e-100


class Cycle(NamedTuple):
    """Some calls at one main step. The pattern of checks repeats along the arrays' first axis."""

    n_calls: int
    main: Array  # (patterns, runs, k, p), the quotients of the main runs
    checks: Array  # (patterns, runs, k, p), those of the checks
    means: Array  # (patterns, runs, pairs, k), the mean value of each pair of evaluations in `main`
    ratio: Array  # (p,), r
    order: Array  # (p,), q1
    excess: Array  # (p,), r**q1 - 1, but infinite for an integer, which has no bias


class LoopModel:
    """The estimates so far. Call `update` after each cycle, and `rescale` to change the `step`.

    `unit` holds the lengths over which the function may bend. A call has `n_runs` runs, each of
    which moves all inputs at once if `is_joint`.

    Attributes
    ----------
    noise : ndarray
        The variance of a quotient, times its squared step.
    bias, bias_variance : ndarray
        The posterior mean and variance of b.
    squared_bias : ndarray
        The value of b² that steps and weights are chosen for.
    """

    def __init__(self, step: Array, unit: Array, n_runs: int, *, is_joint: bool) -> None:
        self.step, self._unit, self._n_runs, self._is_joint = step, unit, n_runs, is_joint
        self.noise = self.bias = self.squared_bias = zeros = np.zeros((1, len(step)))
        self.bias_variance, self.n_cycles = zeros + np.inf, 0
        # These are discounted sums: of calls and of the two estimates in `_update_noise`, and of
        # the squares and the products in the attenuation's regression.
        self._n_calls, self._noise_sums, self._squares, self._products = 0.0, zeros, zeros, zeros
        self._signal = zeros  # the sum over cycles of the mean squared change over one unit

    @np.errstate(all="ignore")  # An output that never changes gives NaN, and so has no say.
    def update(self, cycle: Cycle, horizon: float) -> Array:
        """Take in a cycle, and return the ``(p,)`` factors that would give the best steps.

        The steps are for a caller who averages `horizon` calls.
        """
        self.n_cycles += 1
        step2, r2, in_units = self.step**2, cycle.ratio**2, self.step / self._unit
        reducible = self._update_noise(cycle) / step2
        variance = self.noise / step2
        at_main, at_checks = cycle.main.mean(axis=(0, 1)), cycle.checks.mean(axis=(0, 1))
        # These are the two means' precisions, in units of one main run's.
        on_main, on_checks = cycle.main.size / at_main.size, cycle.checks.size / at_main.size * r2
        # The slopes are the mean by precision, whose error is independent of the bias's.
        precision = on_main + on_checks
        slopes = (on_main * at_main + on_checks * at_checks) / precision
        signal = slopes**2 - variance / precision  # an unbiased estimate of their squares
        self._signal = self._signal + np.mean(signal * self._unit**2, axis=1, keepdims=True)
        bias = (at_checks - at_main) / cycle.excess
        error = variance * (1 / on_main + 1 / on_checks) / (cycle.ratio**cycle.order - 1) ** 2
        # Earlier measurements age by this many calls.
        age = cycle.n_calls * (1 if self._is_joint else max(1, self._n_runs / _MANY_RUNS))

        # A Kalman filter follows the bias.
        measured = error + (horizon > 1) * _RESCALING**2 * np.maximum(signal, 0)
        prior, innovation = self.bias_variance * np.exp(age / _BIAS_MEMORY), bias - self.bias
        prior = np.maximum(prior, (innovation / _SURPRISE) ** 2 - measured)
        self.bias_variance = 1 / (1 / prior + 1 / measured)
        self.bias = self.bias + self.bias_variance / measured * innovation

        # The attenuation grows as the squared step, which sets the first limit.
        terms = np.array([signal, bias * slopes]) / (error + (_UNSTEADY * slopes) ** 2)
        factor = np.sqrt(_MOST_ATTENUATION / self._update_attenuation(terms, age))

        # Equation (8) is least where the squared bias is `allowed`, for the runs that are averaged.
        allowed = reducible / (cycle.order * horizon * self._n_runs)
        power, squared, unknown = 1 / (2 * cycle.order + 2), self.bias**2, self.bias_variance
        if self._is_joint:
            # One input's bias is seldom clear, so all steps keep in proportion unless it is.
            total = np.maximum((squared - unknown) @ step2, _LEAST_JOINT_SHARE * unknown @ step2)
            shared = (allowed @ step2 / total)[:, None] ** power
            factor = np.minimum(factor, shared) * in_units.max() / in_units
            self.squared_bias = np.maximum(squared - _SIGNIFICANT * unknown, 0)
        else:
            self.squared_bias = self._likely_squared_bias(squared, unknown)
        factor = np.fmin.reduce(np.minimum(factor, (allowed / self.squared_bias) ** power))
        return np.where(np.isnan(factor), 1, factor)

    def rescale(self, factor: Array) -> None:
        """Multiply the steps by `factor`, and carry the estimates over as if q1 were 2."""
        self.step, growth = self.step * factor, factor**2
        self.bias, self.bias_variance = self.bias * growth, self.bias_variance * growth**2
        self.squared_bias = self.squared_bias * growth**2
        growth = np.exp(np.log(growth).mean()) if self._is_joint else growth
        self._squares, self._products = self._squares / growth**2, self._products / growth

    def _update_noise(self, cycle: Cycle) -> Array:
        """Update `noise`, and return the part of it that a wider step would reduce.

        There are two estimates, each from differences between successive runs. That from the
        quotients also holds the slope's change between calls, and in joint runs the other inputs'
        slopes. That from the pairs' mean values is free of those, but holds the noise that common
        random numbers cancel. So the lesser of the two is the reducible part.
        """
        of_quotients = np.mean(np.diff(cycle.main, axis=1) ** 2, axis=(0, 1)) * self.step**2
        # What all the pairs of a run share is a change in f(x), and no noise.
        changes = np.diff(cycle.means, axis=1)
        squares = changes.var(axis=2, ddof=1) if changes.shape[2] > 1 else changes[:, :, 0] ** 2
        of_means = squares.mean(axis=(0, 1))[:, None]
        rounding = np.fmax((EPS * cycle.means[0, 0, 0, :, None]) ** 2, _TINY)
        both = np.array([of_quotients, np.where(np.isnan(of_means), of_quotients, of_means)])
        discount = np.exp(-cycle.n_calls / _NOISE_MEMORY)
        self._n_calls = discount * self._n_calls + cycle.n_calls
        self._noise_sums = discount * self._noise_sums + cycle.n_calls * (both / 2 + rounding)
        of_quotients, of_means = self._noise_sums / self._n_calls
        # One input's own estimate is rough, so it is held near the median over the inputs.
        median = np.sort(of_quotients, axis=1)[:, len(self.step) // 2, None]
        self.noise = np.maximum(of_quotients, median * (1 + _FEW_CALLS / self._n_calls))
        return np.minimum(np.minimum(of_quotients, 2 * median), of_means)

    def _update_attenuation(self, terms: Array, age: float) -> Array:
        """Update the attenuation, and return its size plus one standard error.

        It is the coefficient of a ridge regression of the bias on the slope. `terms` holds a
        cycle's squared slopes and their products with the bias, each over the bias's variance.
        """
        deviation = (self.step / self._unit) ** 2
        if self._is_joint:  # All inputs then share one attenuation.
            terms = terms.sum(axis=2, keepdims=True)
            deviation = _USUAL_JOINT_ATTENUATION * deviation.mean()
        else:
            deviation *= _USUAL_ATTENUATION
        discount = np.exp(-age / _ATTENUATION_MEMORY)
        self._squares = discount * self._squares + terms[0]
        self._products = discount * self._products + terms[1]
        information = np.maximum(self._squares, 0) + deviation**-2
        return np.abs(self._products) / information + information**-0.5

    def _likely_squared_bias(self, squared: Array, unknown: Array) -> Array:
        """Return b² for runs along the axes, from b's `squared` mean and its variance `unknown`.

        It is the larger of what each input's own evidence says, and what all inputs say together.
        """
        usual = _USUAL_BIAS**2 * np.maximum(self._signal, 0) / self.n_cycles / self._unit**2
        own = np.maximum(squared - _MARGIN * unknown, _LEAST_SHARE * unknown)
        own = np.where(squared > _SIGNIFICANT * unknown, own, np.minimum(own, usual))

        # Biases that are each too small to show may show together. Taken as third derivatives in
        # units, they are draws from one normal prior. Its variance is estimated by moments, and put
        # one standard error lower. The scores are capped, so one clear bias counts for little.
        in_units = unknown * (self._unit**3 / self.step**2) ** 2
        precision = in_units.min(axis=1, keepdims=True) / in_units
        excess = np.sum((np.minimum(squared / unknown, _SIGNIFICANT) - 1) * precision, axis=1)
        information = np.sum(precision**2, axis=1)
        prior_variance = np.maximum(excess - np.sqrt(2 * information), 0) / information
        gain = 1 - 1 / (1 + prior_variance[:, None] * precision)
        return np.fmax(own, gain**2 * squared + gain * unknown)
