"""The standard error and the bias of a weighted sum of difference quotients, by regression.

Each *run* gives one quotient q, at its own step. `Totals` passes the quotients to `RunningSum.add`
as they arrive, and `RunningSum.fit` returns their weighted sum with its errors. Start reading
there.

Let theta be the true derivative, and r a run's step over the last run's. With known orders q1 and
q2, and an unknown B, the model is

    q = theta + B * r**q1 + noise,   with a variance proportional to 1 / u,   u = r ** (2 * q2).

This is equation (7) of Lam, Zhang and Zhang (arXiv 1902.04673), whose numbering is used below. So
the mean of q is a line in the *excess bias* ``m = r**q1 - 1``, and theta is its height at
``m = -1``. The line is fitted by least squares with the precisions u as weights. The sum's
estimated bias is the sum less that height, and the scatter about the line gives its standard error.

Runs of similar step form a *bin*, which has a variance of its own in case q2 is not exact. Each
derivative of each output at each point is a *column*, with its own regression. The columns' axes
come last in every array, and are written as dots in shapes.

No run is kept. `Regression` and `NoiseProducts` hold sums over the runs, and `Reweighting` adjusts
the weights when runs fail or the budget grows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.estimators.weighted_sum import Schedule, step_decay, weighted_sum
from skbv.results.inference import correlation_of
from skbv.stats.variances import (
    PRIOR_DOF,
    REACH,
    least_variances,
    likeliest_power,
    shrunk_variances,
)

_MOST_BINS, _SMALLEST_BIN = 10, 5  # The second is a number of runs.
# The runs count as having one step if the variance of m is below this share of its mean square.
_NO_SPREAD = 1e-12
_MISFIT_LEVEL = 1e-4  # This is the level of the test that the bins' means lie on the line.
_NEGLIGIBLE = 1e-7  # Only an oracle without noise could show a relative misfit as small as this.
# Successive runs count as correlated only if their correlation is above `_LEAST_CORRELATION`, a
# value that two rare events in a row can reach, and is also more than `_SURE` standard errors.
_LEAST_CORRELATION, _SURE = 0.5, 5.0
_CHANGES_SAMPLED = 2**12  # So many runs of a batch are plenty to measure that correlation.
# Residuals are put down to a smooth curve, and not to roughness, if at the narrower steps they are
# below this share of their size at the wider ones.
_SMOOTH_FALL = 0.3
# To save time, correlations between outputs use only as many of a batch's runs as take about
# `_MOST_PRODUCTS` multiplications, but no fewer than `_ENOUGH_RUNS`.
_MOST_PRODUCTS, _ENOUGH_RUNS = 2**26, 500


class Sums(NamedTuple):
    """The sums for a weighted regression, over the runs that did not fail.

    Each run has a vector t of three regressors, a precision u and a response y.
    """

    count: Array  # type: ignore[assignment]
    # This is the (3, 3, ...) sum of u t t'. The columns share it, and the count, until a run fails.
    gram: Array
    products: Array  # (3, ...), the sum of u t y
    squares: Array  # the sum of u y**2
    changes: Array  # the sum of u times the squared change in y from one run to the next


@dataclass(frozen=True)
class Regression:
    """The sums for a weighted least-squares fit, in bins. Its size does not grow with the runs."""

    bins: Mapping[float, Sums] = field(default_factory=dict)  # keyed by the log of the middle step
    # One of each column's values is subtracted from all of them, so that the sums of squares keep
    # their digits.
    origin: Array | float = np.nan

    def add(self, log_step: float, terms: Array, u: Array, values: Array) -> Regression:
        """Return the sums with n more runs added to the bin whose key is `log_step`.

        `terms` holds their ``(3, n)`` regressors, `u` their precisions, and `values` their
        ``(n, ...)`` responses, which are NaN for a failure.
        """
        origin, weighted = self.origin, terms * u
        if np.isnan(origin).any():
            origin = np.where(np.isnan(origin), np.fmax.reduce(values), origin)
        y = values - origin
        if np.isnan(y.sum()):
            if (has_failed := np.isnan(y)).all():
                return self
            y[has_failed] = 0
            count = np.sum(~has_failed, axis=0)
            gram = np.tensordot(weighted[:, None] * terms, ~has_failed, 1)
        else:
            count = np.full([1] * (y.ndim - 1), len(y))
            gram = (weighted @ terms.T).reshape(3, 3, *count.shape)
        sample = y[:_CHANGES_SAMPLED]
        changes = np.tensordot(u[1 : len(sample)], np.diff(sample, axis=0) ** 2, 1)
        products, squares = np.tensordot(weighted, y, 1), np.tensordot(u, y * y, 1)
        sums = Sums(count, gram, products, squares, changes * (len(y) / len(sample)))
        if log_step in self.bins:
            sums = Sums(*map(np.add, sums, self.bins[log_step]))
        return Regression({**self.bins, log_step: sums}, origin)

    def stacked(self) -> Sums:
        """Return the sums of all the bins, on a new axis just before those of the columns."""
        axis, by_field = -1 - np.ndim(self.origin), zip(*self.bins.values())
        return Sums(*(np.stack(np.broadcast_arrays(*parts), axis) for parts in by_field))


@dataclass(frozen=True)
class NoiseProducts:
    """Sums of products of the noise in m variables, from which their correlations follow."""

    products: Array | None = None  # (..., m, m)

    def add(
        self, series: Array, weights: Array, most_floats: int, *, may_thin: bool = True
    ) -> NoiseProducts:
        """Return the sums with n more runs, given as an ``(n, ..., m)`` series with n weights.

        Nothing is added if the products for one point would take more than `most_floats` numbers.
        With `may_thin`, only an evenly spaced sample of a long series is used.
        """
        n, m = len(series), series.shape[-1]
        size = math.prod(series.shape[1:][-2:]) * m
        if n < 2 or m < 2 or size > most_floats:
            return self
        stride = max(1, n // max(_ENOUGH_RUNS, _MOST_PRODUCTS // size)) if may_thin else 1
        # Differences between successive runs remove both the mean and the slowly changing bias.
        changes = np.ascontiguousarray(np.moveaxis(series[1::stride] - series[:-1:stride], 0, -2))
        changes *= weights[1::stride, None]
        changes[np.isnan(changes)] = 0
        fresh = stride * (changes.swapaxes(-1, -2) @ changes)
        return NoiseProducts(fresh if self.products is None else self.products + fresh)

    def correlation(self) -> Array | None:
        """Return the ``(..., m, m)`` correlations, or None if none were measured."""
        return None if self.products is None else correlation_of(self.products)


def bias_terms(schedule: Schedule, steps: Array, weights: Array) -> tuple[Array, Array]:
    """Return the ``(3, n)`` regressors ``(1, m, w / u)`` and the precisions u of n runs.

    The runs have these `steps`, and the planned `weights` w. Every set of weights that this module
    needs has the form ``u * (c @ terms)`` for three coefficients c. The planned weights have
    ``c = (0, 0, 1)``, and the height of the least-squares line at any m has ``c = (a, b, 0)`` for
    some a and b. So the `Sums` of these regressors give the value and the variance of all such
    weighted sums.
    """
    ratios = steps / schedule.narrowest
    u = ratios ** (2 * schedule.q2)
    return np.array([np.ones_like(u), ratios**schedule.q1 - 1, weights / u]), u


class Reweighting:
    """Weights that sum to 1 over the runs that succeeded, given their ``(3, 3, ...)`` `Sums.gram`.

    `n_runs` counts the failed runs too. `planned_bias` is ``sum(w * m)`` with the planned weights
    w, also over the failed runs. The new weights are then the nearest to w that keep this sum,
    which amounts to replacing each failed run by its fitted value.

    `planned_bias` is NaN if some planned runs are still to come, or if runs were made at other
    steps than planned. The weights are then those with the least *risk ratio* for the steps really
    taken (problem 33). That is the worst ratio, over B and the size of the noise, of the sum's mean
    squared error to that of the *baseline*, which is the plain mean at the conventional step.

    The attribute `excess_bias` is ``sum(weights * m)`` for the new weights.
    """

    def __init__(
        self, gram: Array, schedule: Schedule, n_runs: int, planned_bias: float = np.nan
    ) -> None:
        self._gram, self._is_planned = gram, not math.isnan(planned_bias)
        # These are the sum of u, the mean of m weighted by u, and the weighted sum of squares of m
        # about that mean.
        self.total, self.mean = gram[0, 0], gram[0, 1] / gram[0, 0]
        self.spread = gram[1, 1] - gram[0, 1] * self.mean
        self.has_slope = self.spread > _NO_SPREAD * gram[1, 1]
        # The two units are the squared bias and the variance of one run at the last step, each
        # divided by that of a baseline with `n_runs` runs.
        share = (n_runs + schedule.n0) / (len(schedule.weights) - schedule.n_checks + schedule.n0)
        ratio = schedule.eta * share ** step_decay(schedule.q1, schedule.q2)
        self._bias_unit = ratio ** (2 * schedule.q1)
        self._variance_unit = n_runs * ratio ** (-2 * schedule.q2)
        self.excess_bias = planned_bias if self._is_planned else self._least_risk_bias() - 1

    def _least_risk_bias(self) -> Array:
        """Return the value a of ``sum(weights * r**q1)`` at which the risk ratio is least.

        The risk ratio is the larger of the squared bias and the variance, each over the baseline's
        (equation 32). The least variance for a given a is ``1 / total + (a - mean)**2 / spread``
        (problem 39), where `mean` is now that of ``r**q1``. If the variance's ratio is the larger
        even at ``a = mean``, that a is best. Otherwise the best a is where the two ratios are
        equal, between 0 and `mean`.
        """
        mean, exchange = 1 + self.mean, self._bias_unit / self._variance_unit
        constant = self.spread / self.total + mean**2
        discriminant = self.spread * (exchange * constant - 1 / self.total)
        return np.minimum(mean, constant / (mean + np.sqrt(discriminant.clip(0))))

    def coefficients(self, excess_bias: Array | float) -> Array:
        """Return the ``c`` of `bias_terms`, for weights with ``sum(weights * m) = excess_bias``.

        An `excess_bias` of -1 gives the weights of an unbiased estimate.
        """
        kept_weight, kept_bias = self._is_planned * self._gram[2, :2]
        shortfall = excess_bias - kept_bias - (1 - kept_weight) * self.mean
        b = np.divide(shortfall, self.spread, np.zeros_like(shortfall), where=self.has_slope)
        a = (1 - kept_weight) / self.total - b * self.mean
        return np.array([a, b, np.full_like(a, self._is_planned)])

    def risk_ratio(self, c: Array) -> Array:
        """Return the risk ratio of the weights with the coefficients `c`."""
        bias = 1 + np.einsum("i...,i...->...", c, self._gram[1])
        return np.maximum(self._bias_unit * bias**2, self._variance_unit * _variance(c, self._gram))


def _variance(c: Array, gram: Array) -> Array:
    """Return ``sum(weights**2 / u)``: a sum's variance, if a run at ``u = 1`` has variance 1.

    The weights are those that the coefficients `c` of `bias_terms` stand for.
    """
    return np.einsum("i...,j...,ij...->...", c, c, gram).clip(0)


class SumFit(NamedTuple):
    """The weighted sum and its errors. Each array has one number for each column."""

    value: Array
    stderr: Array
    bias: Array
    total_stderr: Array  # the standard error of value - bias
    dof: Array
    risk_ratio: Array
    noise: Array  # the standard deviation of one quotient at the narrowest step
    grain: Array  # the scatter's size if it comes from roughness, such as rounding, and otherwise 0
    misfit: Array  # the bins' largest residual if a test rejects the line, and otherwise 0


class Bins(NamedTuple):
    """The evidence for a `SumFit`. Each array has a first axis for the bins."""

    steps: Array  # for d = 1
    n_runs: Array
    quotients: Array  # the mean of the bin's quotients
    stderr: Array
    fitted: Array  # the height of the line


@dataclass(frozen=True)
class RunningSum:
    """The weighted sum of one schedule's runs so far, and the regression that gives its errors."""

    schedule: Schedule
    total: Array | float = 0.0  # It is NaN where a run failed.
    planned_bias: float = 0.0  # See `Reweighting`.
    regression: Regression = field(default_factory=Regression)

    def add(self, runs: Array, scale: float, quotients: Array) -> RunningSum:
        """Return the sums with the ``(n, ...)`` quotients of n more runs.

        `runs` holds their ascending indices in the schedule. `scale` is the `Schedule.scale` at
        which they were made, which may differ from the present one if the budget has grown.
        """
        schedule, regression = self.schedule, self.regression
        weights = schedule.weights[runs]
        total = self.total + weighted_sum(weights, quotients)

        is_planned = is_same_scale(scale, schedule.scale)
        scale = schedule.scale if is_planned else scale
        planned_bias = self.planned_bias if is_planned else np.nan
        for low, high in itertools.pairwise(_bin_edges(schedule)):
            own = slice(*runs.searchsorted([low, high]))
            if own.start < own.stop:
                terms, u = bias_terms(schedule, schedule.steps(runs[own], scale), weights[own])
                log_step = math.log(schedule.steps((low + high - 1) / 2, scale))
                regression = regression.add(log_step, terms, u, quotients[own])
                planned_bias += weights[own] @ terms[1]
        return RunningSum(schedule, total, planned_bias, regression)

    # A column or bin with too few runs gives NaN, which is the right answer.
    @np.errstate(divide="ignore", invalid="ignore")
    def fit(self, n_runs: int, *, crn: bool) -> tuple[SumFit, Bins]:
        """Return the weighted sum with its errors, and the summary of its bins.

        `n_runs` counts the runs so far, including those that failed. `crn` says whether the
        evaluations of a run shared their random numbers.
        """
        schedule, origin = self.schedule, self.regression.origin
        sums = self.regression.stacked()
        planned_bias = self.planned_bias if n_runs == len(schedule.weights) else np.nan
        weighting = Reweighting(sums.gram.sum(2), schedule, n_runs, planned_bias)
        weighting.has_slope &= sums.count.sum(0) > 2
        # A schedule with one step has several after its budget has grown, but they are too close
        # together to show the bias. It needs *checks* for that: extra runs at a wider step, which
        # have no weight.
        sees_bias = weighting.has_slope & (schedule.n_checks > 0 or not schedule.constant)
        line = _Line(sums, np.array(list(self.regression.bins)), weighting, schedule.q2, crn)

        c = weighting.coefficients(weighting.excess_bias)
        value, shares = origin + line.sum_with(c), line.variances_with(c)
        stderr = np.sqrt(shares.sum(0))
        # These are Satterthwaite's degrees of freedom. Each bin's variance has been shrunk towards
        # those of its neighbours, which adds `PRIOR_DOF` to its own.
        dof = 1 / ((shares / stderr**2) ** 2 / (line.bin_dof + PRIOR_DOF)).sum(0)

        # Runs at one step show neither a bias nor a misfit.
        bias: Array | float = np.nan
        grain: Array | float = 0.0
        total_stderr, misfit = stderr, np.zeros(())
        if len(sums.count) > 1 or sees_bias.any():
            unbiased, negligible = weighting.coefficients(-1.0), _NEGLIGIBLE * abs(value)
            misfit = line.misfit(negligible)
            grain, inflation = line.roughness(np.where(sees_bias, negligible, np.inf))
            bias = np.where(sees_bias, line.sum_with(c - unbiased), np.nan)
            variance = line.variances_with(unbiased).sum(0) + misfit**2
            total_stderr = np.where(sees_bias, inflation * np.sqrt(variance), stderr)

        # Where every planned run has succeeded, the value is the plain weighted sum. The exception
        # is where all the quotients are equal: the regression then returns that very number,
        # without a sum's rounding error.
        value = np.where(~np.isnan(self.total + planned_bias) & (stderr > 0), self.total, value)
        dof, noise = np.fmin(dof, line.dof), np.sqrt(line.variances[-1])
        fit = value, stderr, bias, total_stderr, dof, weighting.risk_ratio(c), noise, grain, misfit
        return SumFit(*np.broadcast_arrays(*fit)), Bins(
            steps=schedule.narrowest * (1 + line.m) ** (1 / schedule.q1),
            n_runs=sums.count,
            quotients=np.where(line.is_filled, origin + line.q, np.nan),
            stderr=line.stderr,
            fitted=np.where(sees_bias, origin + line.fitted, np.nan),
        )


class _Line:
    """The least-squares line through all the runs, and the bins' scatter about it.

    Arrays have a first axis for the bins, and the quotients are relative to `Regression.origin`.
    """

    def __init__(
        self, sums: Sums, log_steps: Array, overall: Reweighting, q2: float, crn: bool
    ) -> None:
        self._sums, self._log_steps, self._products = sums, log_steps, sums.products.sum(1)
        # Find each bin's means of m and q, and its sums of squares and products about them.
        (self._u, um), uq, self.is_filled = sums.gram[0, :2], sums.products[0], sums.count > 0
        self.m, self.q = (np.where(self.is_filled, total / self._u, 0) for total in (um, uq))
        self._mm, self._mq = sums.gram[1, 1] - um * self.m, sums.products[1] - um * self.q
        self._qq = sums.squares - uq * self.q

        total_q, total_mq, _ = self._products
        slope = np.where(overall.has_slope, (total_mq - overall.mean * total_q) / overall.spread, 0)
        self.fitted = total_q / overall.total + slope * (self.m - overall.mean)
        self.bin_dof = (sums.count - 1).clip(0)
        self._within_dof = self.bin_dof.sum(0)
        self.dof = self._within_dof - overall.has_slope
        scatter = (self._qq - 2 * slope * self._mq + slope**2 * self._mm).clip(0)
        self._scatter = scatter * (self._within_dof / self.dof.clip(1))
        variances = _bin_variances(log_steps, self._scatter, self.bin_dof, q2, crn)
        self.variances = np.where(self.dof < 1, np.nan, variances)  # of one run at u = 1
        self.stderr = np.sqrt(self.variances / self._u)  # of the bin's mean quotient

    def sum_with(self, c: Array) -> Array:
        """Return the sum of the quotients, with the weights that the coefficients `c` stand for."""
        return (c * self._products).sum(0)

    def variances_with(self, c: Array) -> Array:
        """Return each bin's part of the variance of that sum."""
        return _variance(c, self._sums.gram) * self.variances

    def misfit(self, negligible: Array) -> Array:
        """Return the bins' largest residual where an F test rejects the line, and elsewhere 0.

        That residual is the best guide to the size of what the model leaves out. It is ignored if
        it is below `negligible`.
        """
        residuals = np.where(self.is_filled, abs(self.q - self.fitted), 0)
        n_spare, largest = self.is_filled.sum(0) - 2, residuals.max(0)
        statistic = np.where(self.is_filled, (residuals / self.stderr) ** 2, 0).sum(0) / n_spare
        critical = special.fdtri(n_spare, np.fmin(self.dof, 2 * PRIOR_DOF), 1 - _MISFIT_LEVEL)
        return np.where((statistic > critical) & (largest > negligible), largest, 0)

    def roughness(self, negligible: Array) -> tuple[Array | float, Array | float]:
        """Return the size of any roughness in the quotients, and the factor by which errors grow.

        Roughness is error that is a fixed but irregular function of the step, such as rounding.
        Where none above `negligible` is found, the results are 0 and 1.

        The test is von Neumann's ratio. The mean squared difference between successive independent
        errors is twice their variance. It is less for roughness, since successive steps are close,
        and also for a smooth curve that the line misses. The two are told apart by the narrower
        steps, at which roughness grows and a smooth misfit shrinks.
        """
        if not (self._within_dof > _SURE**2).any():  # No correlation can be sure.
            return 0.0, 1.0
        # These squares are about each bin's own line, which follows any smooth curve closely.
        squares = np.nan_to_num(self._qq - self._mq**2 / self._mm, neginf=0).clip(0)
        dof = self.bin_dof * ((squares > 0) & (self._sums.changes > 0))
        ratio = np.where(dof, dof * self._sums.changes / (2 * squares), 0).sum(0) / dof.sum(0)
        correlation = 1 - ratio
        is_sure = correlation > np.maximum(_LEAST_CORRELATION, _SURE / np.sqrt(dof.sum(0)))
        is_narrow = self._log_steps <= np.median(self._log_steps)
        at_narrow, at_wide = (
            np.sqrt(squares[half].sum(0) / self._u[half].sum(0)) for half in (is_narrow, ~is_narrow)
        )
        grain = np.sqrt(self._scatter.sum(0) / self._within_dof)
        is_rough = is_sure & ~(at_narrow < _SMOOTH_FALL * at_wide) & (grain > negligible)
        # AR(1) errors multiply the variance of a mean by (1 + correlation) / (1 - correlation). The
        # factor is capped, since a mean varies no more than a single error does.
        inflation = np.sqrt(np.fmin((1 + correlation) / ratio, self._within_dof))
        return np.where(is_rough, grain, 0), np.where(is_rough, inflation, 1)


def is_same_scale(scale: float, other: float) -> bool:
    """Return whether two values of `Schedule.scale` differ only by rounding error."""
    return math.isclose(scale, other, rel_tol=1e-12)


def _bin_edges(schedule: Schedule) -> list[int]:
    """Return the index of the first run of each bin, and then the number of runs.

    The bins are about equally wide in the log of the step. Any wider runs that only check the bias
    come first, and form one bin.
    """
    n, n0, edges = len(schedule.weights), schedule.n0, [0, schedule.n_checks]
    if not schedule.constant:
        for cut in (np.geomspace(1 + n0, n + n0, _MOST_BINS + 1) - n0).astype(int):
            if edges[-1] + _SMALLEST_BIN <= cut <= n - _SMALLEST_BIN:
                edges.append(cut)
    return [*edges, n]


def _bin_variances(log_steps: Array, squares: Array, dof: Array, q2: float, crn: bool) -> Array:
    """Return each bin's variance at ``u = 1``, shrunk towards those of the bins at nearby steps.

    `squares` and `dof` are the bins' residual sums of squares and their degrees of freedom.
    """
    if len(log_steps) == 1:
        return squares / dof.clip(1)
    shape = squares.shape
    squares, dof = (part.reshape(len(part), -1).T for part in np.broadcast_arrays(squares, dof))
    # Under common random numbers, or along random directions, the noise falls more slowly with the
    # step than q2 says. So the bins' variances may follow a power of the step, which is estimated.
    # Without common random numbers this is done only if the columns have about 100 runs or more.
    powers = np.linspace(0, 2 * q2, 5 if crn else 3)
    has_trend = crn or dof.sum() > 100 * len(dof)
    power = likeliest_power(log_steps, squares, dof, powers) if has_trend else 0
    trend = np.exp(np.outer(power, log_steps - log_steps[-1]))
    closeness = np.exp(-np.abs(log_steps[:, None] - log_steps) / REACH) + 0.01
    shrunk = shrunk_variances(closeness, squares / trend, dof, unbiased=False) * trend
    return np.maximum(shrunk, least_variances(squares, dof)).T.reshape(shape)
