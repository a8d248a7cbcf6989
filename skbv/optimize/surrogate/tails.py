"""Statistics of samples that may hold wild values."""

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.stats.moments import moments_of

CONFIDENCE = 0.95  # of every bound that a result states
CLEARLY = 3.0  # standard errors by which an effect must stand out to count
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


def middle(values: Array) -> float:
    """The upper median, which is one of the values."""
    return float(np.sort(values)[len(values) // 2])


def robust_sd(deviations: Array) -> float:
    return float(middle(np.abs(deviations)) / _MEDIAN_SIZE)


def trimming_weights(scores: Array) -> Array:
    """Near 1 for a normal score, and falling so fast that a wild value has no pull at all."""
    return 1 / (1 + (np.minimum(np.abs(scores), 1e20) / _HALF_WEIGHT) ** 6)


def confidence_limits(values: Array, level: float, *, are_events: bool) -> tuple[float, float]:
    """One-sided limits for the mean, from the values that did not fail.

    Each is the wider of Student's, and of Gaffke's (2005) with the sample's extreme for the end of
    the range. That allows for skew; for events, which are 0 or 1, it is Clopper and Pearson's.
    """
    values = values[~np.isnan(values)]
    if (n := len(values)) < 2:
        return -np.inf, np.inf
    least, most = (0.0, 1.0) if are_events else (float(values.min()), float(values.max()))
    if least == most:
        return least, most

    def upper(shares: Array) -> float:
        student = shares.mean() + special.stdtrit(n - 1, level) * shares.std(ddof=1) / n**0.5
        # The mean under Dirichlet weights, as the beta variable with its two moments.
        mean, variance = (both := np.append(shares, 1)).mean(), both.var() / (n + 2)
        size = mean * (1 - mean) / variance - 1 if variance else np.nan
        gaffke = special.betaincinv(size * mean, size * (1 - mean), level) if variance else 1.0
        return float(gaffke if are_events else max(student, gaffke))

    shares = (values - least) / (span := most - least)
    return most - span * upper(1 - shares), least + span * upper(shares)


def mean_and_stderr(values: Array, *, trim: bool = False) -> tuple[float, float]:
    """Of the values that did not fail. NaN where there are too few."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return float(values[0]) if len(values) else np.nan, np.nan
    if trim:
        deviations = values - np.median(values)
        values = values[np.abs(deviations) <= GROSS * robust_sd(deviations)]
    n, mean, deviation, _ = moments_of(values)
    return float(mean), float(deviation / np.sqrt(n - 1))
