"""The weighted sum of a stream of quotients, with its noise and bias, in constant memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.estimators.schedule import NO_SPREAD, Schedule
from skbv.stats.limits import CACHED_FLOATS
from skbv.stats.variances import (
    PRIOR_DOF,
    REACH,
    least_variances,
    likeliest_power,
    shrunk_variances,
)
from skbv.theory._weighted import least_risk_bias

_CHANGES_SAMPLED = 2**12  # runs of each chunk, which are plenty to measure a correlation
_MISFIT_LEVEL = 1e-4
_LEAST_CORRELATION = 0.5  # between successive runs; two rare events in a row give up to this
_SURE = 5.0  # standard errors of that correlation
_SMOOTH_FALL = 0.3  # a smooth misfit falls at least this much from the wider steps to the narrower
_NEGLIGIBLE = 1e-7  # a relative misfit that only a noise-free oracle could reveal


@dataclass(frozen=True)
class Summary:
    """For each column; the last five have a first axis for the bins. All of them broadcast."""

    value: Array
    stderr: Array
    bias: Array
    total_stderr: Array
    dof: Array
    risk_ratio: Array
    noise: Array  # of one quotient at the narrowest step
    grain: Array  # the part of that which is roughness, or 0
    misfit: Array  # whether the quotients contradict the bias model
    steps: Array  # for d = 1
    counts: Array
    means: Array
    mean_stderr: Array
    fitted: Array


class Bin(NamedTuple):
    """The moments of runs of similar step, for each column of quotients.

    With ``r`` a run's step over the last run's, ``u = r ** (2 q2)`` is its precision and
    ``m = r ** q1 - 1`` its excess bias. Every estimator needed here has weights
    ``w + u * (a + b * m)`` on the runs that did not fail, so a few moments give them all.
    """

    log_step: float
    # 1, u, um, umm, w, wm, ww/u. The columns share one set of these until a run fails.
    design: Array = np.zeros(())
    data: Array = np.zeros(())  # uq, umq, wq, uqq, and u times the squared change in q
    origin: Array = np.array(np.nan)  # subtracted from q, against cancellation
    planned_bias: float = 0.0  # wm, with the failed runs; NaN if the weights are yet to be solved

    def add(self, schedule: Schedule, start: int, quotients: Array) -> Bin:
        n, *columns = quotients.shape
        ratio = schedule.steps(range(start, start + n)) / schedule.narrowest
        u, m = ratio ** (2 * schedule.noise_order), ratio**schedule.bias_order - 1
        w, um, origin = schedule.weights[start : start + n], u * m, self.origin
        if np.isnan(origin).any():
            origin = np.where(np.isnan(origin), np.fmax.reduce(quotients), origin)
        q = (quotients - origin).reshape(n, -1)
        if np.isnan(q.sum()):
            present = ~np.isnan(q)
            q[~present] = 0
            terms = np.stack([np.ones_like(u), u, um, um * m, w, w * m, w * w / u])
            design = (terms @ present).reshape(-1, *columns)
        else:
            totals = [n, u.sum(), um.sum(), um @ m, w.sum(), w @ m, w @ (w / u)]
            design = np.reshape(totals, [-1] + [1] * len(columns))
        sample = q[:_CHANGES_SAMPLED]
        changes = u[1 : len(sample)] @ np.square(sample[1:] - sample[:-1]) * (n / len(sample))
        data = np.reshape([u @ q, um @ q, w @ q, u @ (q * q), changes], (-1, *columns))
        planned_bias = self.planned_bias + float(w @ m)
        return Bin(self.log_step, self.design + design, self.data + data, origin, planned_bias)

    def stretched(self, schedule: Schedule, stretch: Array) -> Bin:
        """Without its weights, and with the columns' steps `stretch` times those planned."""
        precision, bias = stretch ** (2 * schedule.noise_order), stretch**schedule.bias_order
        count, u, um, umm, *_ = self.design
        uq, umq, _, uqq, changes = self.data
        shift = bias - 1
        um, umm = bias * um + shift * u, bias * bias * umm + 2 * bias * shift * um + shift**2 * u
        design = np.broadcast_arrays(count, precision * u, precision * um, precision * umm, 0, 0, 0)
        data = precision * np.array([uq, bias * umq + shift * uq, 0 * uq, uqq, changes])
        log_step = self.log_step + np.log(stretch).mean()
        return Bin(log_step, np.array(design), data, self.origin, np.nan)


@dataclass(frozen=True)
class WeightedSums:
    """The bins of one schedule that have had runs, by their first run."""

    schedule: Schedule
    bins: Mapping[int, Bin] = field(default_factory=dict)

    def add(self, first: int, quotients: Array) -> WeightedSums:
        """With the ``(n, ..., k, entries)`` quotients from run `first` on, NaN where one failed."""
        schedule, bins = self.schedule, dict(self.bins)
        chunk = max(64, CACHED_FLOATS // math.prod(quotients.shape[1:][-2:]))
        for low, high in itertools.pairwise(schedule.bin_edges.tolist()):
            stop = min(high, first + len(quotients))
            for start in range(max(low, first), stop, chunk):
                earlier = bins.get(low) or Bin(math.log(schedule.steps((low + high - 1) / 2)))
                runs = slice(start - first, min(start + chunk, stop) - first)
                bins[low] = earlier.add(schedule, start, quotients[runs])
        return WeightedSums(schedule, dict(sorted(bins.items())))


# A column or bin with too few runs gives NaN, which is the right answer.
@np.errstate(divide="ignore", invalid="ignore")
def summarize(bins: Sequence[Bin], schedule: Schedule, n_runs: int, *, crn: bool) -> Summary:
    """The weighted sum of `n_runs` runs, failed ones included."""
    planned_bias: Array | float = sum(own.planned_bias for own in bins)
    if np.isnan(planned_bias):
        bins = [own for own in bins if own.design[0].any()] or bins[-1:]
    log_steps, design, data, origins = (
        np.array(np.broadcast_arrays(*parts)) for parts in zip(*(own[:4] for own in bins))
    )
    counts, u, um, umm, w, wm, wwu = design.swapaxes(0, 1)
    uq, umq, wq, uqq, changes = data.swapaxes(0, 1)
    filled = counts > 0
    bin_m, bin_q = np.where(filled, um / u, 0), np.where(filled, uq / u, 0)
    within_mm, within_mq = umm - um * bin_m, umq - um * bin_q
    reference = np.fmax.reduce(origins[-2:])
    reference = np.where(np.isnan(reference), np.fmax.reduce(origins), reference)
    origin = np.where(filled, origins - reference, 0)
    means = bin_q + origin

    # The weighted regression of q on m.
    mean_m, mean_q = um.sum(0) / u.sum(0), (u * means).sum(0) / u.sum(0)
    spread = (within_mm + u * (bin_m - mean_m) ** 2).sum(0)
    has_slope = (spread > NO_SPREAD * umm.sum(0)) & (counts.sum(0) > 2)
    slope = np.where(has_slope, (within_mq + u * (bin_m - mean_m) * means).sum(0) / spread, 0)
    fitted = mean_q + slope * (bin_m - mean_m)
    # A baseline whose budget grew has several steps, but too close together to show the bias.
    sees_bias = has_slope & (not schedule.constant)

    squares = (uqq - uq * bin_q - 2 * slope * within_mq + slope**2 * within_mm).clip(0)
    bin_dof = (counts - 1).clip(0)
    total_dof = bin_dof.sum(0) - has_slope
    squares = squares * bin_dof.sum(0) / total_dof.clip(1)
    variances = _variances(log_steps, squares, bin_dof, schedule.noise_order, crn)
    variances = np.where(total_dof < 1, np.nan, variances)
    bias_unit, variance_unit = schedule.units_of_risk(n_runs)

    def combine(excess_bias: Array | float) -> tuple[Array, Array, Array, Array]:
        """The nearest weights that sum to 1 and have this bias: value, stderr, dof, risk ratio."""
        lack = 1 - w.sum(0)
        b = np.where(has_slope, (excess_bias - wm.sum(0) - lack * mean_m) / spread, 0)
        a = lack / u.sum(0) - b * mean_m
        value = (wq + a * uq + b * umq + origin * (w + a * u + b * um)).sum(0)
        parts = wwu + 2 * (a * w + b * wm) + a * a * u + 2 * a * b * um + b * b * umm
        bias = 1 + (wm + a * um + b * umm).sum(0)
        risk_ratio = np.maximum(bias_unit * bias**2, variance_unit * parts.sum(0))
        parts = parts.clip(0) * variances
        shares = parts / parts.sum(0)
        dof = np.fmin(1 / (shares**2 / (bin_dof + PRIOR_DOF)).sum(0), total_dof)
        return reference + value, np.sqrt(parts.sum(0)), dof, risk_ratio

    if np.isnan(planned_bias):
        planned_bias = least_risk_bias(u.sum(0), 1 + mean_m, spread, bias_unit / variance_unit) - 1
    value, stderr, dof, risk_ratio = combine(planned_bias)

    mean_stderr = np.sqrt(variances / u)
    summary = Summary(
        value=value,
        stderr=stderr,
        bias=np.array([np.nan]),
        total_stderr=stderr,
        dof=dof,
        risk_ratio=risk_ratio,
        noise=np.sqrt(variances[-1]),
        grain=np.zeros(1),
        misfit=np.array([False]),
        steps=schedule.narrowest * (1 + bin_m) ** (1 / schedule.bias_order),
        counts=counts,
        means=np.where(filled, reference + means, np.nan),
        mean_stderr=mean_stderr,
        fitted=np.broadcast_to(np.nan, means.shape),
    )
    if len(counts) == 1 and not sees_bias.any():
        return summary

    unbiased, total_stderr, *_ = combine(-1.0)
    residuals = np.where(filled, means - fitted, 0)
    misfit_dof = filled.sum(0) - 2
    excess = np.where(filled, (residuals / mean_stderr) ** 2, 0).sum(0) / misfit_dof
    most = special.fdtri(misfit_dof, np.fmin(total_dof, 2 * PRIOR_DOF), 1 - _MISFIT_LEVEL)
    misfit = (excess > most) & (abs(residuals).max(0) > _NEGLIGIBLE * abs(value))
    # The model's own error, where it shows, is the best guide to what it leaves out.
    total_stderr = np.where(misfit, np.hypot(total_stderr, abs(residuals).max(0)), total_stderr)
    grain = np.zeros(1)
    if (bin_dof.sum(0) > _SURE**2).any():  # with fewer runs, no correlation can be sure
        # About each bin's own line, which follows any smooth curve closely.
        scatter = np.nan_to_num(uqq - uq * bin_q - within_mq**2 / within_mm, neginf=0).clip(0)
        is_rough, inflation = _roughness(scatter, changes, u, bin_dof, log_steps)
        grain = np.sqrt(squares.sum(0) / bin_dof.sum(0))
        grain = np.where(is_rough & (grain > _NEGLIGIBLE * abs(value)) & sees_bias, grain, 0)
        total_stderr = np.where(grain > 0, total_stderr * inflation, total_stderr)
    return replace(
        summary,
        bias=np.where(sees_bias, value - unbiased, np.nan),
        total_stderr=np.where(sees_bias, total_stderr, stderr),
        grain=grain,
        misfit=misfit,
        fitted=np.where(sees_bias, reference + fitted, np.nan),
    )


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
    # The variance of a mean of AR(1) errors, but no more than that of a single one.
    inflation = np.sqrt(np.fmin((1 + correlation) / ratio, dof.sum(0)))
    return is_sure & ~(at_narrow < _SMOOTH_FALL * at_wide), inflation


def _variances(
    log_steps: Array, squares: Array, dof: Array, noise_order: float, crn: bool
) -> Array:
    if len(log_steps) == 1:  # it has no neighbours to borrow from
        return squares / dof.clip(1)
    shape = squares.shape
    squares, dof = (part.reshape(len(part), -1).T for part in np.broadcast_arrays(squares, dof))
    # Common random numbers, or random directions, make the noise fall more slowly than q2 says.
    powers = np.linspace(0, 2 * noise_order, 5 if crn else 3)
    has_trend = crn or dof.sum() > 100 * len(dof)
    power = likeliest_power(log_steps, squares, dof, powers) if has_trend else 0
    trend = np.exp(np.outer(power, log_steps - log_steps[-1]))
    closeness = np.exp(-np.abs(log_steps[:, None] - log_steps) / REACH) + 0.01
    shrunk = shrunk_variances(closeness, squares / trend, dof, unbiased=False) * trend
    return np.maximum(shrunk, least_variances(squares, dof)).T.reshape(shape)
