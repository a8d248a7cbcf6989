"""The count, mean, spread and kurtosis of many samples at once, and the pooling of such summaries.

They let the methods summarize any number of evaluations in fixed memory. The spread is stored as a
standard deviation and the fourth moment as a ratio, so that very large or very small values do not
overflow.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array


class Moments(NamedTuple):
    """Arrays of one shape, with an entry for each sample. An empty sample has zeros."""

    n: Array
    mean: Array
    deviation: Array  # the root mean square about the mean
    kurtosis: Array  # the fourth central moment over deviation**4; 0 if nothing varied

    def take(self, rows: Array | list[int] | int) -> Moments:
        return Moments(*(part[rows] for part in self))


def moments_of(samples: Array) -> Moments:
    """Return the moments along the last axis, leaving out NaN."""
    return Moments(*(part[..., 0] for part in moments_of_stretches(samples, np.zeros(1, int))))


def pool(moments: Moments, groups: Array) -> Moments:
    """Merge the samples along the first axis that have the same number in `groups`.

    Groups are numbered from 0 without gaps, and the result has an entry for each. Let a sample have
    the variance w, and let b be the squared distance of its mean from the pooled one. Weighted by
    the samples' sizes, the pooled second moment is the mean of ``w + b``, and the fourth is that of
    ``kurtosis w² + 6 w b + b²``. That leaves out the term in the samples' skewness, which is not
    kept. So the pooled kurtosis is approximate, and can be a third too low for a few skewed values.
    """
    order = groups.argsort(kind="stable")
    (n, mean, deviation, kurtosis), groups = moments.take(order), groups[order]
    starts = groups.searchsorted(np.arange(groups[-1] + 1))
    total = np.add.reduceat(n, starts)
    share = n / np.maximum(total, 1)[groups]
    # Measuring from one of the means keeps the pooled mean of equal means exact.
    origin = np.where(total > 0, np.maximum.reduceat(np.where(n > 0, mean, -np.inf), starts), 0)
    pooled_mean = origin + np.add.reduceat(share * (mean - origin[groups]), starts)

    shift = (mean - pooled_mean[groups]) * (n > 0)
    size = np.maximum.reduceat(np.maximum(deviation, np.abs(shift)), starts)
    unit = (size + (size == 0))[groups]
    within, between = (deviation / unit) ** 2, (shift / unit) ** 2
    second = np.add.reduceat(share * (within + between), starts)
    fourth = kurtosis * within**2 + 6 * within * between + between**2
    kurtosis = np.add.reduceat(share * fourth, starts) / (second + (size == 0)) ** 2
    return Moments(total, pooled_mean, size * np.sqrt(second), kurtosis)


def moments_of_stretches(samples: Array, starts: Array) -> Moments:
    """Return the moments of consecutive parts of the last axis, leaving out NaN.

    Each part runs from one of the rising `starts` to the next, or to the end. The last axis of the
    result has an entry for each part.
    """
    sizes, is_nan = np.concatenate([starts[1:], samples.shape[-1:]]) - starts, np.isnan(samples)
    n, origin = sizes + np.zeros((*samples.shape[:-1], 1)), samples[..., starts]
    if has_nan := is_nan.any():
        n = n - np.add.reduceat(is_nan, starts, axis=-1, dtype=float)
        origin = np.nan_to_num(np.fmax.reduceat(samples, starts, axis=-1))

    def mean_of(values: Array) -> Array:
        if has_nan:
            values[is_nan] = 0
        return np.add.reduceat(values, starts, axis=-1) / np.maximum(n, 1)

    # Measuring from one of the values keeps the deviation of equal values exactly 0.
    centred = samples - origin.repeat(sizes, axis=-1)
    shift = mean_of(centred)
    centred -= shift.repeat(sizes, axis=-1)
    size = mean_of(np.abs(centred, out=centred))
    centred /= (size + (size == 0)).repeat(sizes, axis=-1)
    second = mean_of(np.square(centred, out=centred))
    kurtosis = mean_of(np.square(centred, out=centred)) / (second + (size == 0)) ** 2
    return Moments(n, origin + shift, size * np.sqrt(second), kurtosis)
