"""Estimates of a simulator's noise variance at each step, from few repeats of each.

A step may have only one or two runs, so its variance borrows strength from the steps nearby.
`evidence.reduction` calls `value_variances` for single values that are independent, and
`difference_variances` for differences whose values share their random numbers. With the sum of
squares S_j on d_j degrees of freedom at step j,

    variance_j = (S_j + PRIOR_DOF * m_j) / (d_j + PRIOR_DOF),

where m_j is a mean of the sample variances whose weights fall with the distance in log step. Both S
and d are discounted for heavy tails. For differences, a fitted power of the step is divided out
first. A step whose own repeats show far more noise than this formula gives keeps its own sample
variance.

A *sample* is the repeats at one point or one step. Arrays have a first axis of b slices, each of
which is one output along one direction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import NOISE
from skbv.stats.moments import Moments
from skbv.stats.variances import (
    OUTLIER,
    PRIOR_DOF,
    REACH,
    least_variances,
    likeliest_power,
    shrunk_variances,
    typical_variance,
)


class PooledNoise(NamedTuple):
    """The noise of one evaluation, as arrays with an entry for each output."""

    deviation: Array  # the standard deviation
    dof: Array  # the degrees of freedom that would be as informative under normal noise
    kurtosis: Array


def pooled_noise(moments: Moments) -> PooledNoise:
    """Pool ``(samples, outputs)`` moments, capping the variance of any outlying sample."""
    unit = moments.deviation.max(axis=0, initial=0)
    dof = np.maximum(moments.n - 1, 0)
    sample = (moments.deviation / np.where(unit > 0, unit, 1)) ** 2 * moments.n / np.maximum(dof, 1)
    total, most = dof.sum(axis=0), OUTLIER * typical_variance(sample.T, dof.T).T
    variance = (dof * np.minimum(sample, most)).sum(axis=0) / np.maximum(total, 1)
    kurtosis = _kurtosis(moments, axis=0)
    return PooledNoise(unit * np.sqrt(variance), total * as_if_normal(kurtosis), kurtosis)


def value_variances(moments: Moments, offsets: Array, pool: PooledNoise) -> tuple[Array, Array]:
    """Return the variances of ``(b, m)`` samples of values, and their ``(b,)`` degrees of freedom.

    `offsets` holds each sample's signed distance from x. The first sample is at x, and also borrows
    from `pool`, which is the noise measured along all directions.
    """
    squares, dof = _squares_and_dof(moments)
    own = dof.sum(axis=1)
    borrowed = np.clip(pool.dof - own, 0, PRIOR_DOF)
    squares[:, 0] += borrowed * pool.deviation**2
    dof[:, 0] += borrowed
    # The point x has no log step, so it is placed at the narrowest step.
    logs = np.log(np.maximum(np.abs(offsets), np.abs(offsets[:, 1:2])))
    sides = np.where(offsets[:, :, None] * offsets[:, None] >= 0, 1, NOISE.unlike_weight)
    variance = _smoothed(logs, squares, dof, sides)
    return np.maximum(variance, NOISE.least_share * variance[:, :1]), own + borrowed


def difference_variances(
    moments: Moments, distance: Array, powers: Array, jump: Array
) -> tuple[Array, Array, Array]:
    """Return the variances of ``(b, s)`` samples of differences, their dof and the likeliest power.

    The variance is taken to be proportional to the step's `distance` to one of the `powers`. Under
    common random numbers that power is 2 where a run is Lipschitz in the input, and 1 where it has
    jumps. The degrees of freedom and the power are ``(b,)``.

    Rare jumps may not have been seen yet, so one more, of the ``(b,)`` size `jump`, is allowed for.
    A jump falls within a step in proportion to the step's width. Its rate is therefore taken as 1
    over the *exposure*, the total width of the runs at this step and at all that are not much
    wider.
    """
    squares, dof = _squares_and_dof(moments)
    logs = np.log(distance / distance[:, -1:])
    power = likeliest_power(logs, squares, dof, powers)
    trend = np.exp(np.maximum(power[:, None] * logs, -300))
    variance = _smoothed(logs, squares / trend, dof, 1.0) * trend
    is_near = distance[:, None] <= NOISE.exposure_ratio * distance[:, :, None]
    exposure = (is_near * (distance * moments.n)[:, None]).sum(axis=2) + distance
    return variance + jump[:, None] ** 2 * distance / exposure, dof.sum(axis=1), power


def _smoothed(logs: Array, squares: Array, dof: Array, sides: Array | float) -> Array:
    """Apply the module's formula to ``(b, m)`` samples at the log steps `logs`.

    `sides` multiplies the weight that each sample gives to each neighbour, and is 1 or
    ``(b, m, m)``.
    """
    gaps = logs[:, None] - logs[:, :, None]
    pooled = np.where(gaps < REACH, 1, NOISE.unlike_weight)
    # Every sample also gets a weight that does not fall with the distance. Together these weights
    # count for at most half of `PRIOR_DOF`.
    pooled /= np.maximum(2 * pooled @ dof[..., None] / PRIOR_DOF, 1)
    closeness = np.exp(abs(gaps) / -REACH) * sides + pooled
    shrunk = shrunk_variances(closeness, squares, dof, unbiased=True)
    # If the result is below the lower confidence limit of a sample's own variance, the noise
    # changes with the step, and the sample's own variance is used.
    is_changing = (dof >= 1) & (shrunk <= least_variances(squares, dof))
    return np.where(is_changing, squares / np.maximum(dof, 1), shrunk)


def as_if_normal(kurtosis: Array) -> Array:
    """Return the worth of a degree of freedom, relative to one of normal noise.

    A sample variance has the relative variance ``(kurtosis - 1) / n``, where a normal's has 2 / n.
    With rare events the kurtosis is the number of runs for each event, so it is events that count.
    """
    return 2 / (kurtosis - 1)


def _squares_and_dof(moments: Moments) -> tuple[Array, Array]:
    """Return the module's S and d for ``(b, m)`` samples."""
    worth = as_if_normal(_kurtosis(moments, axis=1)[:, None])
    return moments.n * moments.deviation**2 * worth, np.maximum(moments.n - 1, 0) * worth


def _kurtosis(moments: Moments, axis: int) -> Array:
    """Return the mean kurtosis of the samples that varied, but no less than a normal's."""
    weights = moments.n * (moments.deviation > 0)
    return np.maximum((weights * moments.kurtosis).sum(axis) / np.maximum(weights.sum(axis), 1), 3)
