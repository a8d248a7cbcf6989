"""The half-width of an interval around an estimate that may be biased."""

import numpy as np
from scipy import special

from skbv._typing import Array


def half_width(bias: Array, stderr: Array, dof: Array, level: float) -> Array:
    """The least w with ``P(|bias + stderr * T| <= w) = level``, for T Student's with `dof`.

    With one run there is no estimate of the noise, and the interval is infinite.
    """
    bias = np.abs(np.nan_to_num(bias))
    unknown = np.isnan(stderr) | ~(dof > 0)
    dof = np.where(unknown, 1, dof).clip(max=1e9)
    noisy = ~unknown & (stderr > 1e-12 * bias)
    shift = np.divide(bias, stderr, out=np.zeros_like(bias), where=noisy)
    # The margin beyond the bias lies between the one-sided and the two-sided quantile.
    low, high = special.stdtrit(dof, level), special.stdtrit(dof, (1 + level) / 2)
    for _ in range(40 if shift.any() else 0):
        margin = (low + high) / 2
        covers = special.stdtr(dof, margin) - special.stdtr(dof, -margin - 2 * shift) >= level
        low, high = np.where(covers, low, margin), np.where(covers, margin, high)
    return np.where(unknown, np.inf, bias + high * stderr)
