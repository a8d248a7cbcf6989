"""The weight that each run has in the recursive and in the averaged estimator.

A *run* is one noisy estimate, such as a difference quotient. The recursive estimate after run j is

    theta[j] = (1 - gain[j]) * theta[j - 1] + gain[j] * run[j],    gain[j] = c * (j + n0) ** -beta,

and the averaged estimate is the mean of theta[1] to theta[n]. Both are linear in the runs, so
`RecursiveFD` and `AveragedFD` compute them as weighted sums, with the weights from this module.
"The paper" is Lam, Zhang and Zhang (arXiv 1902.04673), Section 4.2.
"""

import numpy as np
from scipy.linalg import solve_banded

from skbv._checks import check_count, check_positive
from skbv._typing import Array


def recursive_weights(n: int, *, c: float = 1.0, beta: float = 1.0, n0: float = 0) -> Array:
    """Each run's weight in ``theta[j] = (1 - gain[j]) * theta[j - 1] + gain[j] * run[j]``.

    The gain is ``c * (j + n0) ** -beta``. The share that the recursion leaves on ``theta[0]`` is
    spread over the runs in proportion, so the weights sum to 1 and no starting value is needed.

    Equation (15) of the paper, written as a sum of the form (21).

    Parameters
    ----------
    n : int
        The number of runs.
    c, beta, n0 : float, default=1.0, 1.0 and 0
        Run j has the gain ``c * (j + n0) ** -beta``.

    Returns
    -------
    ndarray of shape (n,)
        Weights that sum to 1.

    Examples
    --------
    >>> recursive_weights(4)
    array([0.25, 0.25, 0.25, 0.25])
    """
    gains = _gains(n, c, beta, n0)
    # A run's survival is the product of 1 - gain over all the later runs.
    survival = np.ones_like(gains)
    with np.errstate(over="ignore", invalid="ignore"):
        survival[:-1] = np.cumprod(1 - gains[:0:-1])[::-1]
        return _normalized(gains * survival, c)


def averaged_weights(n: int, *, c: float = 1.0, beta: float = 0.5, n0: float = 0) -> Array:
    """Each run's weight in the mean of the first ``n`` iterates of the recursion.

    The starting value is removed as in `recursive_weights`.

    Equation (16) of the paper, written as a sum of the form (21).

    Parameters
    ----------
    n : int
        The number of runs.
    c, beta, n0 : float, default=1.0, 0.5 and 0
        Run j has the gain ``c * (j + n0) ** -beta``.

    Returns
    -------
    ndarray of shape (n,)
        Weights that sum to 1.
    """
    gains = _gains(n, c, beta, n0)
    # Here a run's survival s is the product of 1 - gain over the later runs up to an iterate,
    # summed over the iterates. It obeys s[j] = 1 + (1 - gain[j + 1]) * s[j + 1], which is a
    # bidiagonal system.
    bands = np.stack([gains - 1, np.ones_like(gains)])
    survival = solve_banded((0, 1), bands, np.ones_like(gains), overwrite_ab=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return _normalized(gains * survival, c)


def _gains(n: int, c: float, beta: float, n0: float) -> Array:
    """Return the ``(n,)`` gains, which are the gamma of equation (15)."""
    runs = np.arange(1, check_count("n", n) + 1) + check_positive("n0", n0, or_zero=True)
    return check_positive("c", c) * runs ** -check_positive("beta", beta)


def _normalized(weights: Array, c: float) -> Array:
    """Return the weights scaled to sum to 1, which removes the starting value of equation (15)."""
    total = weights.sum()
    if not abs(total) > 1e-8 * np.abs(weights).sum():
        raise ValueError(
            f"With c={c:g} the early gains are so far above 1 that the recursion blows up. "
            "Lower c or raise n0."
        )
    return weights / total
