"""The half-width of a confidence interval around an estimate that may be biased.

`Estimate` centres its intervals on the estimate itself, and widens them to allow for the estimated
bias. The estimate's error is ``bias + stderr * T``, where T has Student's distribution with `dof`
degrees of freedom and the distribution function F. Write the half-width as
``|bias| + margin * stderr``. The interval then covers with the probability

    F(margin) - F(-margin - 2 |bias| / stderr).

With no bias the margin is the two-sided quantile of T. As the bias grows, it falls to the one-sided
quantile. Bisection finds it between the two.
"""

import numpy as np
from scipy import special

from skbv._typing import Array

_BISECTIONS = 40  # They give the margin to twelve digits.


def half_width(bias: Array, stderr: Array, dof: Array, level: float) -> Array:
    """Return the half-widths that cover with the probability `level`, for arrays of one shape.

    A bias of NaN counts as 0. Where the noise is unknown, as after a single difference quotient,
    the width is infinite.
    """
    bias = np.abs(np.nan_to_num(bias))
    is_known = ~np.isnan(stderr) & (dof > 0)
    dof = np.where(is_known, dof, 1).clip(max=1e9)
    # Where stderr is negligible beside the bias, the margin does not matter, and the shift is set
    # to 0 to avoid dividing by 0.
    shift = bias / np.where(stderr > 1e-12 * bias, stderr, np.inf)
    low, high = special.stdtrit(dof, level), special.stdtrit(dof, (1 + level) / 2)
    for _ in range(_BISECTIONS if shift.any() else 0):
        margin = (low + high) / 2
        covers = special.stdtr(dof, margin) - special.stdtr(dof, -margin - 2 * shift) >= level
        low, high = np.where(covers, low, margin), np.where(covers, margin, high)
    return np.where(is_known, bias + high * stderr, np.inf)
