"""The first moments of samples, in a form that can be pooled and that no unit overflows."""

from __future__ import annotations

from collections.abc import Sequence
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
    """Along the last axis, leaving out NaN."""
    present = None
    n, origin = np.full(samples.shape[:-1], float(samples.shape[-1])), samples[..., 0]
    # Measuring from one of the values keeps the deviation of equal values exactly 0.
    centred = np.subtract(samples, origin[..., None], order="C")
    total = centred.sum(axis=-1)
    if np.isnan(total).any():
        present = ~np.isnan(samples)
        n, origin = present.sum(axis=-1, dtype=float), np.nan_to_num(np.fmax.reduce(samples, -1))
        centred = np.where(present, samples - origin[..., None], 0)
        total = centred.sum(axis=-1)
    if not centred.any():
        return Moments(n, origin, 0 * n, 0 * n)
    divisor = np.maximum(n, 1)
    centred -= (total / divisor)[..., None]
    if present is not None:
        centred *= present
    size = np.maximum(centred.max(axis=-1), -centred.min(axis=-1))
    centred /= np.where(size > 0, size, 1)[..., None]
    centred *= centred
    second, fourth = centred.sum(axis=-1) / divisor, np.einsum("...i,...i", centred, centred)
    kurtosis = fourth / divisor / np.where(size > 0, second, 1) ** 2
    return Moments(n, origin + total / divisor, size * np.sqrt(second), kurtosis)


def pool(parts: Sequence[Moments], groups: Array) -> Moments:
    """Merge the rows of `parts` that share a group, numbered from 0 without gaps.

    The kurtosis leaves out the term in the parts' skewness, which is small beside the others.
    """
    order = np.argsort(groups, kind="stable")
    n, mean, deviation, kurtosis = (np.concatenate(field)[order] for field in zip(*parts))
    groups = groups[order]
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    total = np.add.reduceat(n, starts)
    share = n / np.maximum(total, 1)[groups]
    origin = np.where(total > 0, np.maximum.reduceat(np.where(n > 0, mean, -np.inf), starts), 0)
    pooled_mean = origin + np.add.reduceat(share * (mean - origin[groups]), starts)

    shift = (mean - pooled_mean[groups]) * (n > 0)
    size = np.maximum.reduceat(np.maximum(deviation, np.abs(shift)), starts)
    unit = np.where(size > 0, size, 1)[groups]
    within, between = (deviation / unit) ** 2, (shift / unit) ** 2
    second = np.add.reduceat(share * (within + between), starts)
    fourth = kurtosis * within**2 + 6 * within * between + between**2
    kurtosis = np.add.reduceat(share * fourth, starts) / np.where(size > 0, second, 1) ** 2
    return Moments(total, pooled_mean, size * np.sqrt(second), kurtosis)


def moments_of_stretches(samples: Array, starts: Array) -> Moments:
    """Of each stretch of the last axis from one start to the next, leaving out NaN."""
    sizes, is_nan = np.diff(starts, append=samples.shape[-1]), np.isnan(samples)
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
    centred /= np.where(size > 0, size, 1).repeat(sizes, axis=-1)
    second = mean_of(np.square(centred, out=centred))
    kurtosis = mean_of(np.square(centred, out=centred)) / np.where(size > 0, second, 1) ** 2
    return Moments(n, origin + shift, size * np.sqrt(second), kurtosis)
