"""The noise and bias of a weighted sum, from regressions that take the runs as they come.

The model is the paper's equation (7). With ``r`` a run's step over the last run's, its quotient is

    q = theta + B * r**q1 + noise,   with a variance proportional to 1 / u,   u = r ** (2 * q2).

So ``q`` is a line in the excess bias ``m = r**q1 - 1``, and ``theta`` is its height at ``m = -1``.
Runs of similar step form a *bin*, which has a variance of its own. Each output of each entry, and
in a block of each row, is a *column* with its own regression; those axes come last in every array.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.estimators.design import Schedule
from skbv.stats.variances import (
    PRIOR_DOF,
    REACH,
    least_variances,
    likeliest_power,
    shrunk_variances,
)
from skbv.theory._weighted import least_risk_bias, step_decay

_NO_SPREAD = 1e-12  # steps whose biases vary by less, in mean square, are one step
_CHANGES_SAMPLED = 2**12  # runs at a time, which are plenty to measure a correlation
_MISFIT_LEVEL = 1e-4  # the probability of a false alarm that the bins are off the line
_LEAST_CORRELATION = 0.5  # between successive runs; two rare events in a row give up to this
_SURE = 5.0  # standard errors of that correlation
_SMOOTH_FALL = 0.3  # a smooth misfit falls at least this much from the wider steps to the narrower
_NEGLIGIBLE = 1e-7  # a relative misfit that only a noise-free oracle could reveal
# Steps that barely differ would multiply the mean's noise by more than this, and show no bias.
_MOST_INFLATION = 12.0


class Sums(NamedTuple):
    """Over the runs that did not fail, for three terms ``t``, precisions ``u`` and data ``y``."""

    count: Array  # type: ignore[assignment]
    gram: Array  # (3, 3, ...), of u t t'. The columns share it, and the count, until a run fails.
    products: Array  # (3, ...), of u t y
    squares: Array  # of u y**2
    changes: Array  # of u times the squared change in y from one run to the next


@dataclass(frozen=True)
class Regression:
    """The sums for a weighted least-squares fit, in bins. Its size does not grow with the runs."""

    bins: Mapping[float, Sums] = field(default_factory=dict)  # by the log of a typical step
    origin: Array | float = np.nan  # a value of each column, taken off all against cancellation

    def add(self, log_step: float, terms: Array, u: Array, values: Array) -> Regression:
        """With n more runs: ``(3, n)`` terms, and ``(n, ...)`` values with NaN for a failure."""
        origin, (n, *columns) = self.origin, values.shape
        if np.isnan(origin).any():
            origin = np.where(np.isnan(origin), np.fmax.reduce(values), origin)
        y, weighted, shape = (values - origin).reshape(n, -1), terms * u, [1] * len(columns)
        if np.isnan(y.sum()):
            if not (present := ~np.isnan(y)).any():
                return self
            y[~present] = 0
            count, gram, shape = present.sum(axis=0), (weighted[:, None] * terms) @ present, columns
        else:
            count, gram = np.array(n), weighted @ terms.T
        sample = y[:_CHANGES_SAMPLED]
        changes = u[1 : len(sample)] @ np.diff(sample, axis=0) ** 2 * (n / len(sample))
        sums = Sums(
            count.reshape(shape),
            gram.reshape(3, 3, *shape),
            (weighted @ y).reshape(3, *columns),
            (u @ (y * y)).reshape(columns),
            changes.reshape(columns),
        )
        if log_step in self.bins:
            sums = Sums(*map(np.add, sums, self.bins[log_step]))
        return Regression({**self.bins, log_step: sums}, origin)


def bias_terms(schedule: Schedule, steps: Array, weights: Array) -> tuple[Array, Array]:
    """The terms ``(1, m, w / u)`` and the precisions ``u`` of runs with these planned weights.

    The weights ``u * (c @ terms)`` are the planned ones for ``c = (0, 0, 1)``, and those of any
    least-squares line for ``c = (a, b, 0)``. So the sums give the value and variance of them all.
    """
    ratios = steps / schedule.narrowest
    u = ratios ** (2 * schedule.q2)
    return np.array([np.ones_like(u), ratios**schedule.q1 - 1, weights / u]), u


class Reweighting:
    """Weights that sum to 1 over the runs that were made, whose `Sums.gram` is given.

    `planned_bias` is ``sum(w * m)`` over the planned runs, failed ones included. The weights are
    then the nearest to the planned ones that keep this bias, which amounts to replacing each failed
    run by its fitted value. It is NaN if the runs are too few, or at other steps than planned. The
    weights are then those of least risk for the steps really taken (problem 33).
    """

    def __init__(
        self, gram: Array, schedule: Schedule, n_runs: int, planned_bias: float = np.nan
    ) -> None:
        self._gram, self._is_planned = gram, float(not np.isnan(planned_bias))
        self.precision, self.mean = gram[0, 0], gram[0, 1] / gram[0, 0]
        self.spread = gram[1, 1] - gram[0, 1] * self.mean
        self.has_slope = self.spread > _NO_SPREAD * gram[1, 1]
        # One last run's squared bias and variance, over those of a baseline of `n_runs` runs.
        share = (n_runs + schedule.n0) / (len(schedule.weights) - schedule.n_checks + schedule.n0)
        ratio = schedule.eta * share ** step_decay(schedule.q1, schedule.q2)
        self._units = ratio ** (2 * schedule.q1), n_runs * ratio ** (-2 * schedule.q2)
        self.excess_bias: Array | float = planned_bias
        if not self._is_planned:
            exchange = self._units[0] / self._units[1]
            self.excess_bias = (
                least_risk_bias(self.precision, 1 + self.mean, self.spread, exchange) - 1
            )

    def coefficients(self, excess_bias: Array | float) -> Array:
        """The ``c`` of `bias_terms`, for weights with ``sum(weights * m) = excess_bias``."""
        kept_weight, kept_bias = self._is_planned * self._gram[2, :2]
        shortfall = excess_bias - kept_bias - (1 - kept_weight) * self.mean
        b = np.divide(shortfall, self.spread, np.zeros_like(shortfall), where=self.has_slope)
        a = (1 - kept_weight) / self.precision - b * self.mean
        return np.array([a, b, np.full_like(a, self._is_planned)])

    def risk_ratio(self, c: Array) -> Array:
        """The larger side of equation (32), for the weights with these coefficients."""
        bias, variance = 1 + (c * self._gram[1]).sum(0), (c * c[:, None] * self._gram).sum((0, 1))
        return np.maximum(self._units[0] * bias**2, self._units[1] * variance)


class BiasFit(NamedTuple):
    """For each column. All of them broadcast to the shape of `value`."""

    value: Array
    stderr: Array
    bias: Array
    total_stderr: Array
    dof: Array
    risk_ratio: Array
    noise: Array  # of one quotient at the narrowest step
    grain: Array  # the part of that which is roughness, or 0
    misfit: Array  # whether the quotients contradict the model


# A column or bin with too few runs gives NaN, which is the right answer.
@np.errstate(divide="ignore", invalid="ignore")
def fit_bias(
    regression: Regression, schedule: Schedule, n_runs: int, planned_bias: float, *, crn: bool
) -> tuple[BiasFit, list[Array]]:
    """The sum of `n_runs` runs, failed ones included, and its errors.

    The list has, with a first axis for the bins, their steps for ``d = 1``, their counts, and their
    mean quotients with the standard errors and fitted values of those.
    """
    log_steps = np.array(list(regression.bins))
    counts, gram, products, squares, changes = (
        np.array(np.broadcast_arrays(*parts)) for parts in zip(*regression.bins.values())
    )
    weighting = Reweighting(gram.sum(0), schedule, n_runs, planned_bias)
    weighting.has_slope &= counts.sum(0) > 2
    # A baseline whose budget grew has several steps, but too close together to show the bias.
    sees_bias = weighting.has_slope & (schedule.n_checks > 0 or not schedule.constant)

    # Each bin's means, and its sums of squares and products about them.
    u, filled = gram[:, 0, 0], counts > 0
    bin_m, bin_q = np.where(filled, gram[:, 0, 1] / u, 0), np.where(filled, products[:, 0] / u, 0)
    mm, mq = gram[:, 1, 1] - gram[:, 0, 1] * bin_m, products[:, 1] - gram[:, 0, 1] * bin_q
    qq = squares - products[:, 0] * bin_q

    # The line through all the runs, and each bin's variance about it.
    products = products.sum(0)
    slope = (products[1] - weighting.mean * products[0]) / weighting.spread
    slope = np.where(weighting.has_slope, slope, 0)
    fitted = products[0] / weighting.precision + slope * (bin_m - weighting.mean)
    bin_dof = (counts - 1).clip(0)
    total_dof = bin_dof.sum(0) - weighting.has_slope
    scatter = (qq - 2 * slope * mq + slope**2 * mm).clip(0) * (bin_dof.sum(0) / total_dof.clip(1))
    variances = _variances(log_steps, scatter, bin_dof, schedule.q2, crn)
    variances = np.where(total_dof < 1, np.nan, variances)
    bin_stderr = np.sqrt(variances / u)

    def summed(c: Array) -> tuple[Array, Array]:
        """The sum with the weights that `c` stands for, and each bin's part of its variance."""
        value = regression.origin + (c * products).sum(0)
        return value, (c * c[:, None] * gram).sum((1, 2)).clip(0) * variances

    c = weighting.coefficients(weighting.excess_bias)
    value, parts = summed(c)
    stderr = np.sqrt(parts.sum(0))
    # Satterthwaite's degrees of freedom, in which each bin has those of its prior too.
    dof = np.fmin(1 / ((parts / parts.sum(0)) ** 2 / (bin_dof + PRIOR_DOF)).sum(0), total_dof)
    bias, total_stderr, grain, misfit = np.array(np.nan), stderr, np.array(0.0), np.array(False)
    if len(log_steps) > 1 or sees_bias.any():
        unbiased, parts = summed(weighting.coefficients(-1.0))
        # An F test of whether the bins lie on the line. Where they do not, the model's own error
        # is the best guide to what it leaves out.
        residuals, n_spare = np.where(filled, abs(bin_q - fitted), 0), filled.sum(0) - 2
        statistic = np.where(filled, (residuals / bin_stderr) ** 2, 0).sum(0) / n_spare
        critical = special.fdtri(n_spare, np.fmin(total_dof, 2 * PRIOR_DOF), 1 - _MISFIT_LEVEL)
        misfit = (statistic > critical) & (residuals.max(0) > _NEGLIGIBLE * abs(value))
        total_stderr = np.sqrt(parts.sum(0) + misfit * residuals.max(0) ** 2)
        if (bin_dof.sum(0) > _SURE**2).any():  # with fewer runs, no correlation can be sure
            # This scatter is about each bin's own line, which follows any smooth curve closely.
            about_own = np.nan_to_num(qq - mq**2 / mm, neginf=0).clip(0)
            is_rough, inflation = _roughness(about_own, changes, u, bin_dof, log_steps)
            grain = np.sqrt(scatter.sum(0) / bin_dof.sum(0))
            grain = np.where(is_rough & (grain > _NEGLIGIBLE * abs(value)) & sees_bias, grain, 0)
            total_stderr = np.where(grain > 0, total_stderr * inflation, total_stderr)
        bias = np.where(sees_bias, value - unbiased, np.nan)
        total_stderr = np.where(sees_bias, total_stderr, stderr)

    risk_ratio, noise = weighting.risk_ratio(c), np.sqrt(variances[-1])
    return BiasFit(value, stderr, bias, total_stderr, dof, risk_ratio, noise, grain, misfit), [
        schedule.narrowest * (1 + bin_m) ** (1 / schedule.q1),
        counts,
        np.where(filled, regression.origin + bin_q, np.nan),
        bin_stderr,
        np.where(sees_bias, regression.origin + fitted, np.nan),
    ]


def _roughness(
    squares: Array, changes: Array, u: Array, dof: Array, log_steps: Array
) -> tuple[Array, Array]:
    """Whether the scatter is a rough function of the step, and what that does to an error.

    Independent errors change from run to run by twice their variance (von Neumann's ratio). Those
    of a rough function change by less, and so do those of a smooth one that the bias model misses;
    but the first grow as the step narrows, and the second shrink.
    """
    varied = dof * ((squares > 0) & (changes > 0))
    ratio = (varied * np.where(varied, changes / (2 * squares), 0)).sum(0) / varied.sum(0)
    correlation = 1 - ratio
    is_sure = correlation > np.maximum(_LEAST_CORRELATION, _SURE / np.sqrt(varied.sum(0)))
    narrow = log_steps <= np.median(log_steps)
    at_narrow, at_wide = (
        np.sqrt(squares[half].sum(0) / u[half].sum(0)) for half in (narrow, ~narrow)
    )
    # This is the variance of a mean of AR(1) errors, but no more than that of a single one.
    inflation = np.sqrt(np.fmin((1 + correlation) / ratio, dof.sum(0)))
    return is_sure & ~(at_narrow < _SMOOTH_FALL * at_wide), inflation


def _variances(log_steps: Array, squares: Array, dof: Array, q2: float, crn: bool) -> Array:
    """Each bin's variance at ``u = 1``, shrunk towards those of the bins at nearby steps."""
    if len(log_steps) == 1:
        return squares / dof.clip(1)
    shape = squares.shape
    squares, dof = (part.reshape(len(part), -1).T for part in np.broadcast_arrays(squares, dof))
    # Common random numbers, or random directions, make the noise fall more slowly than q2 says.
    powers = np.linspace(0, 2 * q2, 5 if crn else 3)
    has_trend = crn or dof.sum() > 100 * len(dof)
    power = likeliest_power(log_steps, squares, dof, powers) if has_trend else 0
    trend = np.exp(np.outer(power, log_steps - log_steps[-1]))
    closeness = np.exp(-np.abs(log_steps[:, None] - log_steps) / REACH) + 0.01
    shrunk = shrunk_variances(closeness, squares / trend, dof, unbiased=False) * trend
    return np.maximum(shrunk, least_variances(squares, dof)).T.reshape(shape)


def mean_terms(sizes: Array) -> tuple[Array, Array]:
    """The terms and precisions for a parabola in the runs' sizes.

    The mean of a run's values is biased in proportion to a power of its step. That power, in a unit
    that makes it about 1, is the run's size.
    """
    ones, excess = np.ones_like(sizes), sizes - 1
    return np.array([ones, excess, excess * excess]), ones


def fit_mean(regression: Regression) -> tuple[Array, Array, Array, Array]:
    """The oracle's mean at x, by extrapolating to a size of 0.

    It returns that, its standard error, the likely size of the bias that remains, and whether the
    sizes showed the bias at all. Where they are too alike for a parabola, a lower degree is used.
    """
    (sums,) = regression.bins.values()
    mean, line, parabola = (_polynomial_at_zero(sums, degree) for degree in range(3))
    has_line, has_parabola = line[2] < _MOST_INFLATION, parabola[2] < _MOST_INFLATION
    value, stderr, _ = np.where(has_parabola, parabola, np.where(has_line, line, mean))
    # As far as the last term stands out of the noise, the next one may matter as much.
    last_term = np.where(has_parabola, parabola[0] - line[0], 0)
    return (
        regression.origin + value,
        stderr,
        np.sqrt(np.fmax(last_term**2 - stderr**2, 0)),
        has_line,
    )


def _polynomial_at_zero(sums: Sums, degree: int) -> Array:
    """The fitted value at size 0, its standard error, and that over the plain mean's."""
    powers = np.arange(degree + 1)
    gram = np.moveaxis(sums.gram[powers[:, None], powers], (0, 1), (-2, -1))
    at_zero, products = (-1.0) ** powers, np.moveaxis(sums.products[powers], 0, -1)
    # The ridge keeps equal steps from a singular matrix, and leaves them a huge inflation.
    count = gram[..., :1, :1]
    ridge = 1e-13 * (gram + count) * (powers > 0) + (count == 0)
    inverse = np.linalg.inv(gram + ridge * np.eye(degree + 1))
    coefficients = np.einsum("...ij,...j->...i", inverse, products)
    residual = (sums.squares - (coefficients * products).sum(axis=-1)).clip(0)
    leverage, dof = np.abs(inverse @ at_zero @ at_zero), sums.count - degree - 1
    stderr = np.sqrt(leverage * residual / np.where(dof > 0, dof, np.nan))
    inflation = np.where(dof > 0, np.sqrt(leverage * sums.count), np.inf)
    return np.array(np.broadcast_arrays(coefficients @ at_zero, stderr, inflation))
