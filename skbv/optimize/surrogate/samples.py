"""Means, scales and confidence limits of samples that may hold outliers or failures (NaN).

The optimizer applies them to repeated evaluations of one point, and to the residuals of its fits.
"""

from typing import Any

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.optimize import settings
from skbv.stats.moments import moments_of


def upper_median(values: Array) -> Any:
    """Return the median along the first axis. Of two middle values, it is the upper one."""
    return np.sort(values, axis=0)[len(values) // 2]


def robust_sd(deviations: Array) -> float:
    """Return the median absolute value of the deviations, scaled to a normal standard deviation."""
    return upper_median(np.abs(deviations)) / special.ndtri(0.75)


def trimming_weights(scores: Array) -> Array:
    """Return a weight from 0 to 1 for each standardized residual.

    It is near 1 for the scores of normal noise, and falls so fast that an outlier has no influence.
    """
    return 1 / (1 + (np.abs(scores).clip(max=1e20) / settings.HALF_WEIGHT) ** 6)


def mean_and_stderr(
    values: Array, *, trim: bool = False, least_sd: float = 0.0
) -> tuple[float, float]:
    """Return the mean of the values that did not fail, and its standard error.

    Either is NaN if there are too few values. With `trim`, outliers are left out. They are judged
    by a standard deviation of at least `least_sd`, since the robust one is 0 if most values tie.
    """
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return float(np.append(values, np.nan)[0]), np.nan
    if trim:
        deviations = values - np.median(values)
        sd = max(robust_sd(deviations), least_sd)
        values = values[np.abs(deviations) <= settings.Z_OUTLIER * sd]
    n, mean, deviation, _ = moments_of(values)
    return float(mean), float(deviation / np.sqrt(n - 1))


def confidence_limits(values: Array, level: float, *, are_events: bool) -> tuple[float, float]:
    """Return the lower and upper one-sided limits for the mean of the values that did not fail.

    Each is the wider of Student's limit and Gaffke's (2005), which allows for skew. Gaffke's upper
    limit adds the largest possible value to the sample, and takes a quantile of the mean under
    uniform Dirichlet weights. The largest observed value stands in for the largest possible one.

    If the values `are_events`, which are 0 or 1, only Gaffke's limit is used, with the range from 0
    to 1. It then equals Clopper and Pearson's.
    """
    values = values[~np.isnan(values)]
    if (n := len(values)) < 2:
        return -np.inf, np.inf
    least, most = (0.0, 1.0) if are_events else (float(values.min()), float(values.max()))
    if least == most:
        return least, most

    def upper(shares: Array) -> float:
        """Return the upper limit for values that lie between 0 and 1."""
        student = shares.mean() + special.stdtrit(n - 1, level) * shares.std(ddof=1) / n**0.5
        # The weighted mean is taken as the beta variable that has its first two moments.
        with_end = np.append(shares, 1)
        mean, variance = with_end.mean(), with_end.var() / (n + 2)
        if not variance:
            return 1.0
        size = mean * (1 - mean) / variance - 1
        gaffke = special.betaincinv(size * mean, size * (1 - mean), level)
        return float(gaffke if are_events else max(student, gaffke))

    span = most - least
    shares = (values - least) / span
    return most - span * upper(1 - shares), least + span * upper(shares)
