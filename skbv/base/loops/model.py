"""Estimates of a finite difference's bias and noise, and the best step, over the calls of a loop.

When an optimizer asks for gradients at one point after another, `Tracker` passes the difference
quotients of those calls to `LoopModel`, which says by what factor each input's step should change.
A *run* is the evaluations that give one quotient for each input. It either moves the inputs one at
a time, or is a *joint* run, which moves them all at once along a random direction.

For a run at the step h, the model is equation (7) of Lam, Zhang and Zhang (arXiv:1902.04673)::

    quotient = slope + b * (h / step)**q1 + error,    variance of the error = noise / h².

Here `step` is the current main step, b is the bias at that step, and the order q1 is 2 for a
central difference and 1 for a one-sided one. Most runs take the main step, and a few *checks* take
r times that step. The checks' mean quotient less that of the main runs, divided by ``r**q1 - 1``,
then measures b. The best step is the lesser of two:

- The first minimizes the mean squared error of the caller's average over `horizon` calls, as in
  that paper's equation (8). If the caller is an optimizer (``horizon > 1``), a bias that only
  rescales a large slope does no harm. So measurements of b at large slopes then count for little.
- The second is the step beyond which that rescaling loses more signal than the wider step saves in
  noise. The relative size of the rescaling, ``abs(b / slope)``, is called the *attenuation*.

Old measurements are discounted, since the point moves. With k outputs and p inputs, arrays are
``(k, p)`` or broadcast to that. An input's *unit* is a length over which the function may bend.
"""

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.stats.limits import EPS

# These constants were chosen on examples/benchmarks/loop_problems.py, without its held-out loops.
# In each of the three running estimates, a measurement's weight falls by a factor e over this many
# calls.
_NOISE_MEMORY, _BIAS_MEMORY, _ATTENUATION_MEMORY = 10.0, 40.0, 100.0
# A call with n runs along the axes ages the bias and the attenuation by n / _MANY_RUNS calls, if
# that is more than 1. Such a call measures them well by itself, so old data matter less.
_MANY_RUNS = 10
# The median of the inputs' noise estimates is too low while each rests on few squares. So it is
# multiplied by 1 + _FEW_CALLS / n, where n is the discounted number of calls.
_FEW_CALLS = 3.0
# If a measured bias is more than this many standard errors from its forecast, the forecast's
# variance is raised until it is not, so that the bias is learned afresh.
_SURPRISE = 4.0
# A measurement of the bias is given a further standard error, in proportion to the slope. In an
# optimizer's estimate of b it is _RESCALING times the slope, since a rescaled gradient leads to the
# same minimum. In the estimate of the attenuation it is _UNSTEADY times the slope, since the
# attenuation varies along the optimizer's path.
_RESCALING, _UNSTEADY = 1 / 3, 0.1
# Along the axes, b² is taken to be the square of b's estimate less _MARGIN times its variance, but
# at least _LEAST_SHARE of that variance. For the sum over the inputs of a joint run, the variance
# is subtracted once, and the floor is _LEAST_JOINT_SHARE of it.
_MARGIN, _LEAST_SHARE, _LEAST_JOINT_SHARE = 1.5, 0.005, 0.015
# A bias is significant if its square exceeds _SIGNIFICANT times its variance. Along the axes, one
# that is not significant is taken to be at most _USUAL_BIAS times a typical slope.
_SIGNIFICANT, _USUAL_BIAS = 7.0, 0.02
# The attenuation a, plus its standard error, is kept below this. A difference at the step h has a
# signal in proportion to h (1 - a), and a grows as h², so the signal peaks at a = 1 / 3.
_MOST_ATTENUATION = 0.35
# These are the attenuation's prior standard deviations at a step of one unit, along the axes and in
# joint runs.
_USUAL_ATTENUATION, _USUAL_JOINT_ATTENUATION = 0.5, 0.9
# This stands in for a variance of 0, and can still be squared.
_TINY = 1e-100


class Cycle(NamedTuple):
    """The runs of a few successive calls that share one main step.

    The main runs and the checks come in a fixed pattern, and the arrays' first axis counts the
    repeats of that pattern. A *pair* is the two evaluations of one difference, so a run has p pairs
    along the axes, and one if it is joint.
    """

    n_calls: int
    main: Array  # (patterns, runs, k, p), the quotients of the main runs
    checks: Array  # (patterns, runs, k, p), those of the checks
    means: Array  # (patterns, runs, pairs, k), the mean value of each pair of evaluations in `main`
    ratio: Array  # (p,), r, the checks' step over the main step
    order: Array  # (p,), q1, the order of the bias
    excess: Array  # (p,), r**q1 - 1, but infinite for an integer, which has no bias


class LoopModel:
    """The running estimates of the noise, the bias and the attenuation.

    Call `update` after each `Cycle`, and `rescale` to change the main `step`.

    `step` and `unit` are ``(p,)``. A call has `n_runs` runs, which are joint runs if `is_joint`.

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
        # These four are discounted sums. The first counts calls, and the second adds up the two
        # noise estimates of `_update_noise`. The last two are the sums of squares and of products
        # in the regression of `_update_attenuation`.
        self._n_calls, self._noise_sums, self._squares, self._products = 0.0, zeros, zeros, zeros
        # This sums, over the cycles, the inputs' mean of (slope * unit)². It gives a typical slope.
        self._signal = zeros

    @np.errstate(all="ignore")  # An output that never changes gives NaN, which `fmin` ignores.
    def update(self, cycle: Cycle, horizon: float) -> Array:
        """Take in a cycle, and return the ``(p,)`` factors that would give the best steps.

        The steps are for a caller who averages the slopes of `horizon` calls. They balance the
        outputs' summed relative errors, within the narrowest of the outputs' limits on attenuation.
        """
        self.n_cycles += 1
        step2, r2, in_units = self.step**2, cycle.ratio**2, self.step / self._unit
        reducible = self._update_noise(cycle) / step2
        variance = self.noise / step2
        at_main, at_checks = cycle.main.mean(axis=(0, 1)), cycle.checks.mean(axis=(0, 1))
        # These are the two means' precisions, in units of one main run's.
        on_main, on_checks = cycle.main.size / at_main.size, cycle.checks.size / at_main.size * r2
        # The slopes are estimated by weighting the two means by their precisions. The error of that
        # estimate is uncorrelated with the error of the measured bias.
        precision = on_main + on_checks
        slopes = (on_main * at_main + on_checks * at_checks) / precision
        signal = slopes**2 - variance / precision  # This is unbiased for the squared slopes.
        self._signal = self._signal + np.mean(signal * self._unit**2, axis=1, keepdims=True)
        # `bias` is this cycle's measurement of b, and `error` is its sampling variance.
        bias = (at_checks - at_main) / cycle.excess
        error = variance * (1 / on_main + 1 / on_checks) / (cycle.ratio**cycle.order - 1) ** 2
        # Earlier measurements age by this many calls.
        age = cycle.n_calls * (1 if self._is_joint else max(1, self._n_runs / _MANY_RUNS))

        # A Kalman filter tracks b. `measured` is the variance that it gives to the measurement, and
        # `prior` is the variance of its forecast, which grows as earlier measurements age.
        measured = error + (horizon > 1) * _RESCALING**2 * np.maximum(signal, 0)
        prior, innovation = self.bias_variance * np.exp(age / _BIAS_MEMORY), bias - self.bias
        prior = np.maximum(prior, (innovation / _SURPRISE) ** 2 - measured)
        self.bias_variance = 1 / (1 / prior + 1 / measured)
        self.bias = self.bias + self.bias_variance / measured * innovation

        # The attenuation grows as the squared step. This factor would bring it to its limit.
        terms = np.array([signal, bias * slopes]) / (error + (_UNSTEADY * slopes) ** 2)
        factor = np.sqrt(_MOST_ATTENUATION / self._update_attenuation(terms, age))

        # Let v be a quotient's `reducible` variance, and N the number of runs that the caller
        # averages. After the step is multiplied by f, the mean squared error is
        #     b² f**(2 q1) + v / (N f²).
        # It is least at f = (allowed / b²)**power, with allowed = v / (q1 N).
        allowed = reducible / (cycle.order * horizon * self._n_runs)
        power, squared, unknown = 1 / (2 * cycle.order + 2), self.bias**2, self.bias_variance
        # All outputs share the steps, so their errors are added up, each relative to its slopes.
        # Otherwise an output without noise would draw the steps down to where the others drown.
        size = np.mean((slopes * self._unit) ** 2, axis=1)
        weights = np.where(size > 0, np.nanmax(size, initial=0) / size, not size.any())[:, None]
        allowed = np.nansum(weights * allowed, axis=0)
        if self._is_joint:
            # In joint runs one input's bias is seldom clear. So the inputs' squared biases and
            # variances are summed, with their squared steps as weights, to give one shared factor.
            # It applies to the step that is widest in units, and the other steps are brought to the
            # same number of units. Only a significant bias holds an input's step below that.
            total = np.maximum((squared - unknown) @ step2, _LEAST_JOINT_SHARE * unknown @ step2)
            shared = (allowed @ step2 / np.nansum(weights[:, 0] * total)) ** power
            factor = np.minimum(factor, shared) * in_units.max() / in_units
            self.squared_bias = np.maximum(squared - _SIGNIFICANT * unknown, 0)
        else:
            self.squared_bias = self._likely_squared_bias(squared, unknown)
        balanced = (allowed / np.nansum(weights * self.squared_bias, axis=0)) ** power
        factor = np.minimum(np.fmin.reduce(factor), balanced)
        return np.where(np.isnan(factor), 1, factor)

    def rescale(self, factor: Array) -> None:
        """Multiply the steps by `factor`, and convert the estimates as if the bias grew as h²."""
        self.step, growth = self.step * factor, factor**2
        self.bias, self.bias_variance = self.bias * growth, self.bias_variance * growth**2
        self.squared_bias = self.squared_bias * growth**2
        growth = np.exp(np.log(growth).mean()) if self._is_joint else growth
        self._squares, self._products = self._squares / growth**2, self._products / growth

    def _update_noise(self, cycle: Cycle) -> Array:
        """Update `noise`, and return the part of it whose effect a wider step would reduce.

        There are two estimates, each from the differences between successive main runs. The first
        uses their quotients. Besides the simulator's noise, it includes the slope's change between
        calls, and in joint runs the other inputs' slopes. The second uses the mean value of each
        pair of evaluations. It is free of those two terms, but includes the noise that common
        random numbers cancel from a quotient. So `noise` comes from the first, and the reducible
        part is the lesser of the two.
        """
        of_quotients = np.mean(np.diff(cycle.main, axis=1) ** 2, axis=(0, 1)) * self.step**2
        # A change that all the pairs of a run share is a change in f(x), and is not noise. So where
        # a run has several pairs, only the variance between them is counted.
        changes = np.diff(cycle.means, axis=1)
        squares = changes.var(axis=2, ddof=1) if changes.shape[2] > 1 else changes[:, :, 0] ** 2
        of_means = squares.mean(axis=(0, 1))[:, None]
        rounding = np.fmax((EPS * cycle.means[0, 0, 0, :, None]) ** 2, _TINY)
        both = np.array([of_quotients, np.where(np.isnan(of_means), of_quotients, of_means)])
        discount = np.exp(-cycle.n_calls / _NOISE_MEMORY)
        self._n_calls = discount * self._n_calls + cycle.n_calls
        self._noise_sums = discount * self._noise_sums + cycle.n_calls * (both / 2 + rounding)
        of_quotients, of_means = self._noise_sums / self._n_calls
        # One input's own estimate is rough. So `noise` is at least the median over the inputs, and
        # the reducible part is at most twice that median.
        median = np.sort(of_quotients, axis=1)[:, len(self.step) // 2, None]
        self.noise = np.maximum(of_quotients, median * (1 + _FEW_CALLS / self._n_calls))
        return np.minimum(np.minimum(of_quotients, 2 * median), of_means)

    def _update_attenuation(self, terms: Array, age: float) -> Array:
        """Update the estimate of ``b / slope``, and return its size plus one standard error.

        The estimate is the coefficient of a weighted ridge regression of the measured bias on the
        slope, through the origin. `terms` holds a cycle's squared slopes and then the slopes'
        products with the bias, each divided by the variance of the measured bias. Earlier terms are
        discounted by `age` calls. The ridge is a normal prior whose standard deviation grows as the
        squared step.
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

    def _likely_squared_bias(self, squared: Array, variance: Array) -> Array:
        """Return the value of b² for which to choose the steps of runs along the axes.

        `squared` is the square of b's posterior mean, and `variance` is its posterior variance. The
        result is the larger of an estimate from each input's own evidence, and an empirical Bayes
        estimate that pools all the inputs.
        """
        usual = _USUAL_BIAS**2 * np.maximum(self._signal, 0) / self.n_cycles / self._unit**2
        own = np.maximum(squared - _MARGIN * variance, _LEAST_SHARE * variance)
        own = np.where(squared > _SIGNIFICANT * variance, own, np.minimum(own, usual))

        # Biases that are each too small to detect may be detectable together. Each is converted to
        # b * unit**3 / step**2, which is in proportion to a third derivative with the input
        # measured in units. These are taken as draws from one normal prior with mean 0. Its
        # variance is estimated by the method of moments, and lowered by one standard error. The
        # squared z-scores are capped, so that one clear bias counts for little. The pooled estimate
        # is the mean of b² under the resulting posterior.
        in_units = variance * (self._unit**3 / self.step**2) ** 2
        precision = in_units.min(axis=1, keepdims=True) / in_units
        excess = np.sum((np.minimum(squared / variance, _SIGNIFICANT) - 1) * precision, axis=1)
        information = np.sum(precision**2, axis=1)
        prior_variance = np.maximum(excess - np.sqrt(2 * information), 0) / information
        gain = 1 - 1 / (1 + prior_variance[:, None] * precision)
        return np.fmax(own, gain**2 * squared + gain * variance)
