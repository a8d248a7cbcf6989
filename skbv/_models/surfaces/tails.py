"""Statistics of samples that may hold wild values."""

import numpy as np
from scipy import special

from skbv._typing import Array

GROSS = 6.0  # standard deviations: normal noise never gets there
_HALF_WEIGHT = 3.5  # standard deviations at which a value counts half
_LOPSIDED = 2.5  # the signed-rank statistic that symmetric outliers pass one time in a hundred
_RARER_SHARE = 0.25  # in a short record, where that test has no power
_MEDIAN_SIZE = special.ndtri(0.75)  # of a standard normal


def are_balanced(outliers: Array) -> bool:
    """Whether both signs are common, and Wilcoxon's signed-rank test finds no lean."""
    if min(np.sum(outliers > 0), np.sum(outliers < 0)) < max(2, _RARER_SHARE * len(outliers)):
        return False
    ranks = np.arange(1, len(outliers) + 1)
    signs = np.sign(outliers[np.argsort(np.abs(outliers))])
    return bool(abs(signs @ ranks) < _LOPSIDED * np.sqrt(ranks @ ranks))


def robust_sd(deviations: Array) -> float:
    sizes = np.sort(np.abs(deviations), axis=None)
    return float(sizes[len(sizes) // 2] / _MEDIAN_SIZE)


def trimming_weights(scores: Array) -> Array:
    """Near 1 for a normal score, and falling so fast that a wild value has no pull at all."""
    return 1 / (1 + (np.minimum(np.abs(scores), 1e20) / _HALF_WEIGHT) ** 6)


def mean_and_stderr(values: Array, *, trim: bool = False) -> tuple[float, float]:
    """Of the values that did not fail. NaN where there are too few."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan, np.nan
    middle = np.median(values)
    deviations = values - middle
    if trim:
        deviations = deviations[np.abs(deviations) <= GROSS * robust_sd(deviations)]
    size = np.abs(deviations).max() or 1.0  # squares of the values themselves may overflow
    stderr = size * np.std(deviations / size, ddof=1) / np.sqrt(len(deviations))
    return float(middle + deviations.mean()), float(stderr)
