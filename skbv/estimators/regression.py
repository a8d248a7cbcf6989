"""The noise and the bias of a weighted sum, from a regression on its runs.

The model is the paper's equation (7). With ``r`` a run's step over the last run's, its quotient is

    q = theta + B * r**q1 + noise,   with a variance proportional to 1 / u,   u = r ** (2 * q2).

So ``q`` is a line in the excess bias ``m = r**q1 - 1``, and ``theta`` is its height at ``m = -1``.
The sum's bias is its distance from that height, and the scatter about the line gives its noise.

Runs of similar step form a *bin*, which has a variance of its own. Each output of each entry, and
in a block of each row, is a *column* with its own regression; those axes come last in every array.

Start at `RunningSum`, whose `fit` gives the result. `Regression` and `NoiseProducts` hold the sums
that stand in for the runs, and `Reweighting` mends the weights when runs fail or the budget grows.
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

_MOST_BINS, _SMALLEST_BIN = 10, 5
_NO_SPREAD = 1e-12  # Steps whose biases vary by less, in mean square, count as one step.
_MISFIT_LEVEL = 1e-4  # This is the probability of a false alarm that the bins are off the line.
_NEGLIGIBLE = 1e-7  # Only an oracle without noise could show a relative misfit as small as this.
# Successive runs are correlated if their correlation is above the first number, which two rare
# events in a row can reach, and above the second number of standard errors.
_LEAST_CORRELATION, _SURE = 0.5, 5.0
_CHANGES_SAMPLED = 2**12  # So many runs of a batch are plenty to measure that correlation.
_SMOOTH_FALL = 0.3  # A smooth misfit falls to this share from the wider steps to the narrower.
# Correlations between outputs take at most so many products, but at least so many runs.
_MOST_PRODUCTS, _ENOUGH_RUNS = 2**26, 500


class Sums(NamedTuple):
    """Sums over the runs that did not fail, for three terms t, precisions u and data y."""

    count: Array  # type: ignore[assignment]
    gram: Array  # (3, 3, ...), of u t t'. The columns share it, and the count, until a run fails.
    products: Array  # (3, ...), of u t y
    squares: Array  # of u y**2
    changes: Array  # of u times the squared change in y from one run to the next


@dataclass(frozen=True)
class Regression:
    """The sums for a weighted least-squares fit, in bins. Its size does not grow with the runs."""

    bins: Mapping[float, Sums] = field(default_factory=dict)  # by the log of a typical step
    origin: Array | float = np.nan  # One value of each column is taken off all, for accuracy.

    def add(self, log_step: float, terms: Array, u: Array, values: Array) -> Regression:
        """Return the sums with n more runs: ``(3, n)`` terms, and ``(n, ...)`` values or NaN."""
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
        """Return the sums of all the bins, with an axis for those before the columns."""
        axis, by_field = -1 - np.ndim(self.origin), zip(*self.bins.values())
        return Sums(*(np.stack(np.broadcast_arrays(*parts), axis) for parts in by_field))


@dataclass(frozen=True)
class NoiseProducts:
    """Sums of products of the noise in m variables, from which their correlations follow."""

    products: Array | None = None  # (..., m, m)

    def add(
        self, series: Array, weights: Array, most_floats: int, *, may_thin: bool = True
    ) -> NoiseProducts:
        """Return the sums with an ``(n, ..., m)`` series, unless a point needs too many floats."""
        n, m = len(series), series.shape[-1]
        size = math.prod(series.shape[1:][-2:]) * m
        if n < 2 or m < 2 or size > most_floats:
            return self
        stride = max(1, n // max(_ENOUGH_RUNS, _MOST_PRODUCTS // size)) if may_thin else 1
        # Successive differences drop the mean and the slowly changing bias alike.
        changes = np.ascontiguousarray(np.moveaxis(series[1::stride] - series[:-1:stride], 0, -2))
        changes *= weights[1::stride, None]
        changes[np.isnan(changes)] = 0
        fresh = stride * (changes.swapaxes(-1, -2) @ changes)
        return NoiseProducts(fresh if self.products is None else self.products + fresh)

    def correlation(self) -> Array | None:
        """Return the ``(..., m, m)`` correlations, or None if none were measured."""
        return None if self.products is None else correlation_of(self.products)


def bias_terms(schedule: Schedule, steps: Array, weights: Array) -> tuple[Array, Array]:
    """Return the terms ``(1, m, w / u)`` and the precisions u of runs with the planned weights w.

    The weights ``u * (c @ terms)`` are the planned ones for ``c = (0, 0, 1)``, and those of any
    least-squares line for ``c = (a, b, 0)``. So the sums give the value and variance of them all.
    """
    ratios = steps / schedule.narrowest
    u = ratios ** (2 * schedule.q2)
    return np.array([np.ones_like(u), ratios**schedule.q1 - 1, weights / u]), u


class Reweighting:
    """Weights that sum to 1 over the runs that were really made, whose `Sums.gram` is given.

    `planned_bias` is ``sum(w * m)`` over the planned runs, failed ones included. The weights are
    then the nearest to the planned ones that keep this bias, which amounts to replacing each failed
    run by its fitted value. It is NaN if the runs are too few, or at other steps than planned. The
    weights are then those of least risk for the steps really taken (problem 33).
    """

    def __init__(
        self, gram: Array, schedule: Schedule, n_runs: int, planned_bias: float = np.nan
    ) -> None:
        self._gram, self._is_planned = gram, not math.isnan(planned_bias)
        # These are as in `calibrate`, but `mean` is that of m.
        self.total, self.mean = gram[0, 0], gram[0, 1] / gram[0, 0]
        self.spread = gram[1, 1] - gram[0, 1] * self.mean
        self.has_slope = self.spread > _NO_SPREAD * gram[1, 1]
        # These are one last run's squared bias and variance, over a baseline's with `n_runs` runs.
        share = (n_runs + schedule.n0) / (len(schedule.weights) - schedule.n_checks + schedule.n0)
        ratio = schedule.eta * share ** step_decay(schedule.q1, schedule.q2)
        self._bias_unit = ratio ** (2 * schedule.q1)
        self._variance_unit = n_runs * ratio ** (-2 * schedule.q2)
        self.excess_bias = planned_bias if self._is_planned else self._least_risk_bias() - 1

    def _least_risk_bias(self) -> Array:
        """Return the bias a at which the larger side of equation (32) is least.

        The least variance for a is ``1 / total + (a - mean)**2 / spread`` (problem 39). Unless it
        is the larger side even at the mean, the two sides cross between 0 and the mean.
        """
        mean, exchange = 1 + self.mean, self._bias_unit / self._variance_unit
        constant = self.spread / self.total + mean**2
        discriminant = self.spread * (exchange * constant - 1 / self.total)
        return np.minimum(mean, constant / (mean + np.sqrt(discriminant.clip(0))))

    def coefficients(self, excess_bias: Array | float) -> Array:
        """Return the ``c`` of `bias_terms`, for weights with ``sum(weights * m) = excess_bias``."""
        kept_weight, kept_bias = self._is_planned * self._gram[2, :2]
        shortfall = excess_bias - kept_bias - (1 - kept_weight) * self.mean
        b = np.divide(shortfall, self.spread, np.zeros_like(shortfall), where=self.has_slope)
        a = (1 - kept_weight) / self.total - b * self.mean
        return np.array([a, b, np.full_like(a, self._is_planned)])

    def risk_ratio(self, c: Array) -> Array:
        """Return the larger side of equation (32), for the weights with these coefficients."""
        bias = 1 + np.einsum("i...,i...->...", c, self._gram[1])
        return np.maximum(self._bias_unit * bias**2, self._variance_unit * _form(c, self._gram))


def _form(c: Array, gram: Array) -> Array:
    """Return ``sum(weights**2 / u)`` for the weights that the coefficients `c` stand for."""
    return np.einsum("i...,j...,ij...->...", c, c, gram).clip(0)


class SumFit(NamedTuple):
    """The weighted sum and its errors. Each array has one number for each column."""

    value: Array
    stderr: Array
    bias: Array
    total_stderr: Array  # of value - bias
    dof: Array
    risk_ratio: Array
    noise: Array  # the deviation of one quotient at the narrowest step
    grain: Array  # the part of that which is roughness, or 0
    misfit: Array  # how far the quotients contradict the model, or 0


class Bins(NamedTuple):
    """The evidence for a `SumFit`. Each array has a first axis for the bins."""

    steps: Array  # for d = 1
    n_runs: Array
    quotients: Array  # their means
    stderr: Array
    fitted: Array


@dataclass(frozen=True)
class RunningSum:
    """The weighted sum of one schedule's runs so far, and the regression that gives its errors."""

    schedule: Schedule
    total: Array | float = 0.0  # It is NaN where a run failed.
    planned_bias: float = 0.0  # See `Reweighting`.
    regression: Regression = field(default_factory=Regression)

    def add(self, runs: Array, scale: float, quotients: Array) -> RunningSum:
        """Return the sums with these runs, in rising order, made at this `Schedule.scale`."""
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
        """Return the sum of `n_runs` runs, failed ones included, with its errors and its bins."""
        schedule, origin = self.schedule, self.regression.origin
        sums = self.regression.stacked()
        planned_bias = self.planned_bias if n_runs == len(schedule.weights) else np.nan
        weighting = Reweighting(sums.gram.sum(2), schedule, n_runs, planned_bias)
        weighting.has_slope &= sums.count.sum(0) > 2
        # A baseline whose budget grew has several steps, but too close together to show the bias.
        sees_bias = weighting.has_slope & (schedule.n_checks > 0 or not schedule.constant)
        line = _Line(sums, np.array(list(self.regression.bins)), weighting, schedule.q2, crn)

        c = weighting.coefficients(weighting.excess_bias)
        value, shares = origin + line.sum_with(c), line.variances_with(c)
        stderr = np.sqrt(shares.sum(0))
        # These are Satterthwaite's degrees of freedom. Each bin has those of its prior too.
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

        # Where every planned run is in, the value is the paper's sum itself. But quotients that are
        # all equal give that very number, free of the rounding in a sum.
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
        variances = _variances(log_steps, self._scatter, self.bin_dof, q2, crn)
        self.variances = np.where(self.dof < 1, np.nan, variances)  # of one run at u = 1
        self.stderr = np.sqrt(self.variances / self._u)  # of the bin's mean quotient

    def sum_with(self, c: Array) -> Array:
        """Return the sum of the quotients, with the weights that the coefficients `c` stand for."""
        return (c * self._products).sum(0)

    def variances_with(self, c: Array) -> Array:
        """Return each bin's part of the variance of that sum."""
        return _form(c, self._sums.gram) * self.variances

    def misfit(self, negligible: Array) -> Array:
        """Return the bins' largest residual where an F test rejects the line, and elsewhere 0.

        That residual is the best guide to what the model leaves out.
        """
        residuals = np.where(self.is_filled, abs(self.q - self.fitted), 0)
        n_spare, largest = self.is_filled.sum(0) - 2, residuals.max(0)
        statistic = np.where(self.is_filled, (residuals / self.stderr) ** 2, 0).sum(0) / n_spare
        critical = special.fdtri(n_spare, np.fmin(self.dof, 2 * PRIOR_DOF), 1 - _MISFIT_LEVEL)
        return np.where((statistic > critical) & (largest > negligible), largest, 0)

    def roughness(self, negligible: Array) -> tuple[Array | float, Array | float]:
        """Return the scatter's size, and the factor by which it widens an error, where it is rough.

        Elsewhere they are 0 and 1. Independent errors change from run to run by twice their
        variance (von Neumann's ratio). Those of a rough function of the step change by less, and so
        do those of a smooth one that the line misses. But the first grow as the step narrows, and
        the second shrink.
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
        # This is the variance of a mean of AR(1) errors, but no more than that of a single one.
        inflation = np.sqrt(np.fmin((1 + correlation) / ratio, self._within_dof))
        return np.where(is_rough, grain, 0), np.where(is_rough, inflation, 1)


def is_same_scale(scale: float, other: float) -> bool:
    """Return whether two scales differ only in their last digits, as two calibrations' may."""
    return math.isclose(scale, other, rel_tol=1e-12)


def _bin_edges(schedule: Schedule) -> list[int]:
    """Return the first run of each bin, and then the number of runs. Any checks form one bin."""
    n, n0, edges = len(schedule.weights), schedule.n0, [0, schedule.n_checks]
    if not schedule.constant:
        for cut in (np.geomspace(1 + n0, n + n0, _MOST_BINS + 1) - n0).astype(int):
            if edges[-1] + _SMALLEST_BIN <= cut <= n - _SMALLEST_BIN:
                edges.append(cut)
    return [*edges, n]


def _variances(log_steps: Array, squares: Array, dof: Array, q2: float, crn: bool) -> Array:
    """Return each bin's variance at ``u = 1``, shrunk towards those of the bins at nearby steps."""
    if len(log_steps) == 1:
        return squares / dof.clip(1)
    shape = squares.shape
    squares, dof = (part.reshape(len(part), -1).T for part in np.broadcast_arrays(squares, dof))
    # Common random numbers, or random directions, make the noise fall more slowly than q2 says.
    # Without the first, that trend is looked for only if a column has about 100 runs or more.
    powers = np.linspace(0, 2 * q2, 5 if crn else 3)
    has_trend = crn or dof.sum() > 100 * len(dof)
    power = likeliest_power(log_steps, squares, dof, powers) if has_trend else 0
    trend = np.exp(np.outer(power, log_steps - log_steps[-1]))
    closeness = np.exp(-np.abs(log_steps[:, None] - log_steps) / REACH) + 0.01
    shrunk = shrunk_variances(closeness, squares / trend, dof, unbiased=False) * trend
    return np.maximum(shrunk, least_variances(squares, dof)).T.reshape(shape)
