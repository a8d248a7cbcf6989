"""The paper's model of bias and noise, fitted across the calls of a loop.

For a run at the step h, equation (7) reads

    quotient = slope + b * (h / step)**q1 + noise * step / h.

Most runs take the main `step`, and the *checks* take r times as much. The difference of the two
kinds' means, over ``r**q1 - 1``, then measures b. The best step is the lesser of two:

- The one at which the bias balances the noise that is left once the caller has averaged some calls,
  as in equation (8). A bias that only rescales a large slope does an optimizer no harm, so
  measurements at large slopes count for little here.
- The one at which that rescaling, the *attenuation*, costs more signal than it saves noise.

What is learned fades, since the path moves. Arrays are ``(k, p)``, or broadcast to that.
"""

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.stats.limits import EPS

# These were chosen on examples/benchmarks/loop_problems.py, without its held-out loops.
# The calls over which what was learned fades by a factor e. Calls with more runs along the axes
# than the last figure learn anew quickly, and so forget quickly.
_NOISE_MEMORY, _BIAS_MEMORY, _ATTENUATION_MEMORY, _MANY_RUNS = 10.0, 40.0, 100.0, 10
_FEW_CALLS = 3.0  # the median of so few squares lies well below their mean
_SURPRISE = 4.0  # standard errors, beyond which a bias that differs from its forecast starts afresh
# A measurement of the bias gains these shares of the slope as errors: the first as a shift of the
# minimum, which it may not be, and the second as an attenuation, which varies along the path.
_RESCALING, _UNSTEADY = 1 / 3, 0.1
# A bias is taken to be its estimate less so many variances, but at least this share of a variance.
_MARGIN, _LEAST_SHARE, _LEAST_JOINT_SHARE = 1.5, 0.005, 0.015
# A bias that is not this many variances from 0 is taken to be at most this share of the slopes.
_SIGNIFICANT, _USUAL_BIAS = 7.0, 0.02
_MOST_ATTENUATION = 0.35  # with its error; the signal h * (1 - a * h**2) peaks at a third
# The prior's scale for it at a step of one unit, along the axes and with all inputs moved at once.
_USUAL_ATTENUATION, _USUAL_JOINT_ATTENUATION = 0.5, 0.9
_TINY = 1e-100  # stands in for a variance of 0, and can still be squared


class Cycle(NamedTuple):
    """Some calls at one main step. The first axis is for stretches with one pattern of checks."""

    n_calls: int
    main: Array  # (stretches, runs, k, p), the quotients of the main runs
    checks: Array  # likewise
    means: Array  # (stretches, runs, pairs, k), the mean value of each pair in the main runs
    ratio: Array  # (p,), r
    order: Array  # (p,), q1
    excess: Array  # (p,), r**q1 - 1, but infinite for an integer, which has no bias


class LoopModel:
    """`update` it after each cycle, and `rescale` it when the step changes.

    `unit` is a guess at the length over which the function bends. A call has `n_runs` runs, each of
    which moves all inputs at once if `is_joint`.
    """

    def __init__(self, step: Array, unit: Array, n_runs: int, *, is_joint: bool) -> None:
        self.step, self._unit, self._n_runs, self._is_joint = step, unit, n_runs, is_joint
        self.n_cycles, zeros = 0, np.zeros((1, len(step)))
        self.noise = zeros  # the variance of a quotient, times its squared step
        self.bias, self.bias_variance = zeros, zeros + np.inf
        self.squared_bias = zeros  # the likely one, which sets steps and weights
        self._noise_sums: Array = np.zeros((3, 1, 1))  # of weights, and of two estimates
        self._attenuation: Array = np.zeros((2, 1, 1))  # its information, and that times it
        self._signal: Array | float = 0.0  # the sum over cycles of the squared slopes, in units

    @np.errstate(all="ignore")  # an output that never changes gives NaN, and so has no say
    def update(self, cycle: Cycle, horizon: float) -> Array:
        """The factor that would give the best steps, for a caller who averages so many calls."""
        self.n_cycles += 1
        reducible = self._update_noise(cycle) / self.step**2
        variance, r = self.noise / self.step**2, cycle.ratio
        n_main, n_checks = cycle.main[..., 0, 0].size, cycle.checks[..., 0, 0].size
        at_main, at_checks = cycle.main.mean(axis=(0, 1)), cycle.checks.mean(axis=(0, 1))
        # The slope is the mean by precision, whose error is independent of the difference's.
        precision = n_main + n_checks * r**2
        slopes = (n_main * at_main + n_checks * r**2 * at_checks) / precision
        signal = slopes**2 - variance / precision
        self._signal = self._signal + np.mean(signal * self._unit**2, axis=1, keepdims=True)
        bias = (at_checks - at_main) / cycle.excess
        error = variance * (1 / n_main + 1 / (n_checks * r**2)) / (r**cycle.order - 1) ** 2
        age = cycle.n_calls * (1 if self._is_joint else max(1, self._n_runs / _MANY_RUNS))

        # A Kalman filter follows the bias.
        as_shift = error + (horizon > 1) * _RESCALING**2 * np.maximum(signal, 0)
        prior = self.bias_variance * np.exp(age / _BIAS_MEMORY)
        prior = np.maximum(prior, ((bias - self.bias) / _SURPRISE) ** 2 - as_shift)
        self.bias_variance = 1 / (1 / prior + 1 / as_shift)
        self.bias = self.bias + self.bias_variance / as_shift * (bias - self.bias)

        # The attenuation is the regression of the bias on the slope. Joint runs share one.
        fresh = np.array([signal, bias * slopes]) / (error + (_UNSTEADY * slopes) ** 2)
        in_units = self.step / self._unit
        scale = _USUAL_ATTENUATION * in_units**2
        if self._is_joint:
            fresh = fresh.sum(axis=2, keepdims=True)
            scale = _USUAL_JOINT_ATTENUATION * np.mean(in_units**2)
        self._attenuation = np.exp(-age / _ATTENUATION_MEMORY) * self._attenuation + fresh
        information = np.maximum(self._attenuation[0], 0) + scale**-2
        attenuation = np.abs(self._attenuation[1]) / information + information**-0.5
        factor = np.sqrt(_MOST_ATTENUATION / attenuation)

        # Equation (8) is least where the squared bias is `allowed`, for the runs that are averaged.
        allowed = reducible / (cycle.order * horizon * self._n_runs)
        power, squared, unknown = 1 / (2 * cycle.order + 2), self.bias**2, self.bias_variance
        if self._is_joint:
            # One input's bias is seldom clear, so all steps keep in proportion unless it is.
            sums = (
                np.array([allowed, squared - unknown, _LEAST_JOINT_SHARE * unknown]) @ self.step**2
            )
            shared = (sums[0] / sums[1:].max(axis=0))[:, None] ** power
            factor = np.minimum(factor, shared) * in_units.max() / in_units
            self.squared_bias = np.maximum(squared - _SIGNIFICANT * unknown, 0)
        else:
            self.squared_bias = self._likely_squared_bias()
        factor = np.fmin.reduce(np.minimum(factor, (allowed / self.squared_bias) ** power))
        return np.where(np.isnan(factor), 1, factor)

    def rescale(self, factor: Array) -> None:
        """Change the steps, and with them what is known of the bias at the main one."""
        self.step, growth = self.step * factor, factor**2
        self.bias, self.bias_variance = self.bias * growth, self.bias_variance * growth**2
        self.squared_bias = self.squared_bias * growth**2
        growth = np.exp(np.log(growth).mean()) if self._is_joint else growth
        information, weighted = self._attenuation
        self._attenuation = np.array([information / growth**2, weighted / growth])

    def _update_noise(self, cycle: Cycle) -> Array:
        """From successive differences. It returns the part of `noise` that a wider step reduces.

        A quotient's variance also holds the slope's change between calls, and for joint runs the
        other inputs' slopes. A pair's mean value is free of those, though not of common random
        numbers, so the lesser of the two estimates is the reducible one.
        """
        changes = np.diff(cycle.means, axis=1)
        # What all the pairs of a run share is a change in f(x), and no noise.
        of_means = changes.var(axis=2, ddof=1) if changes.shape[2] > 1 else changes[:, :, 0] ** 2
        fresh = np.ones((3, *cycle.main.shape[2:]))
        fresh[1] = np.mean(np.diff(cycle.main, axis=1) ** 2, axis=(0, 1)) / 2 * self.step**2
        fresh[2] = of_means.mean(axis=(0, 1))[:, None] / 2
        fresh[2] = np.where(np.isnan(fresh[2]), fresh[1], fresh[2])
        fresh[1:] += np.fmax((EPS * cycle.means[0, 0, 0, :, None]) ** 2, _TINY)  # for rounding
        fading = np.exp(-cycle.n_calls / _NOISE_MEMORY)
        self._noise_sums = sums = fading * self._noise_sums + cycle.n_calls * fresh
        own, of_means = sums[1:] / sums[0]
        typical = np.sort(own, axis=1)[:, len(self.step) // 2, None]
        self.noise = np.maximum(own, typical * (1 + _FEW_CALLS / sums[0]))
        return np.minimum(np.minimum(own, 2 * typical), of_means)

    def _likely_squared_bias(self) -> Array:
        """For runs along the axes: from each input's own evidence, or from that of them all."""
        squared, unknown = self.bias**2, self.bias_variance
        usual = _USUAL_BIAS**2 * np.maximum(self._signal, 0) / self.n_cycles / self._unit**2
        own = np.maximum(squared - _MARGIN * unknown, _LEAST_SHARE * unknown)
        own = np.where(squared > _SIGNIFICANT * unknown, own, np.minimum(own, usual))

        # Biases that are each too small to show may show together. Taken as third derivatives in
        # units, they have a variance, which is put one standard error below its estimate. A single
        # clear bias counts for little in that.
        in_units = unknown * (self._unit**3 / self.step**2) ** 2
        precision = in_units.min(axis=1, keepdims=True) / in_units
        excess = np.sum((np.minimum(squared / unknown, _SIGNIFICANT) - 1) * precision, axis=1)
        information = np.sum(precision**2, axis=1)
        shared = np.maximum(excess - np.sqrt(2 * information), 0) / information
        gain = 1 - 1 / (1 + shared[:, None] * precision)
        return np.fmax(own, gain**2 * squared + gain * unknown)
