"""The mean squared error (MSE) of any weighted sum of runs, and how low it can be made.

A *run* at the step h estimates theta as ``theta + B * h**q1 + sigma * noise / h**q2``, with noise
of mean 0 and variance 1. With ``alpha = 1 / (2 * (q1 + q2))``, the estimator from the runs j = 1,
..., n is

    sum(w[j] * run(step[j])),    step[j] = eta * d * (j + n0) ** -alpha.

This is equation (21) of "the paper": Lam, Zhang and Zhang (arXiv 1902.04673), Section 5. The
*baseline* is the plain mean of n runs at the step ``d * (n + n0) ** -alpha``. A sum's *risk ratio*
is the worst ratio, over B and sigma, of its MSE to the baseline's. The *two-decay* estimator has
the least risk ratio for an eta of at most K.

In the code, t is a run's step over the last run's. Relative to the last run, it then has the bias
``t ** q1`` and the precision (inverse variance) ``t ** (2 * q2)``.
"""

import numpy as np
from numpy.typing import ArrayLike

from skbv._checks import check_positive
from skbv._typing import Array


def checked_alpha(q1: float, q2: float) -> float:
    """Return the alpha of Theorem 1, after refusing orders that the paper's model excludes."""
    return 1 / (2 * (check_positive("q1", q1) + check_positive("q2", q2, or_zero=True)))


def bias_and_variance_ratios(
    weights: Array, q1: float, q2: float, n0: float
) -> tuple[float, float]:
    """Return the two sides of equation (32) at ``eta = 1``.

    They are the sum's squared bias over the baseline's, and its variance over the baseline's.
    """
    n = len(weights)
    t = ((np.arange(1, n + 1) + n0) / (n + n0)) ** -checked_alpha(q1, q2)
    return float(np.sum(weights * t**q1) ** 2), float(n * np.sum(weights**2 / t ** (2 * q2)))


def risk_ratio(
    weights: ArrayLike, eta: float = 1.0, *, q1: float = 2, q2: float = 1, n0: float = 0
) -> float:
    """The worst ratio, over all B and sigma, of a weighted sum's MSE to the baseline's.

    Run ``j`` has step ``eta * d * (j + n0) ** -alpha``, and the weights must sum to 1.

    It is the larger of the two sides of the paper's equation (32), at a finite n.

    Parameters
    ----------
    weights : array-like of shape (n,)
        One for each run.
    eta : float, default=1.0
        The inflation of the steps.
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.
    n0 : float, default=0
        The offset that narrows the first steps.

    Returns
    -------
    float
        Below 1, the weighted sum beats the baseline whatever B and sigma are.

    Examples
    --------
    >>> round(risk_ratio([0.01] * 100, eta=0.83), 3)
    1.095
    """
    eta = check_positive("eta", eta)
    n0 = check_positive("n0", n0, or_zero=True)
    weights = np.asarray(weights, dtype=float)
    if weights.ndim != 1 or not abs(weights.sum() - 1) <= 1e-8 * np.abs(weights).sum():
        raise ValueError(
            f"weights must be 1-D and sum to 1; got shape {weights.shape} and sum "
            f"{weights.sum():g}. Divide them by their sum."
        )
    bias2, variance = bias_and_variance_ratios(weights, q1, q2, n0)
    return max(eta ** (2 * q1) * bias2, variance / eta ** (2 * q2))


def weighted_mse(
    weights: ArrayLike, steps: ArrayLike, *, B: float, sigma: float, q1: float = 2, q2: float = 1
) -> float:
    """The MSE of ``sum(weights[j] * run(steps[j]))`` under the model, for weights summing to 1.

    Equation (31) of the paper, without its higher-order terms.

    Parameters
    ----------
    weights : array-like of shape (n,)
        One for each run.
    steps : float or array-like of shape (n,)
        Each run's step.
    B, sigma : float
        The sizes of the bias and of the noise at step 1.
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.

    Returns
    -------
    float
        The squared bias plus the variance.

    Examples
    --------
    >>> weighted_mse([0.5, 0.5], 1.0, B=2.0, sigma=1.0)
    4.5
    """
    weights, steps = np.broadcast_arrays(np.asarray(weights, float), np.asarray(steps, float))
    bias = B * (weights @ steps**q1)
    return float(bias**2 + sigma**2 * (weights**2 @ steps ** (-2 * q2)))


def asymptotic_two_decay_ratio(q1: float = 2, q2: float = 1, *, K: float = 2.0) -> float:
    """The limit of the two-decay estimator's risk ratio.

    It is approached like ``1 / log(n)``, so no real budget attains it: see
    `skbv.MinimaxCalibrator` for the ratio at yours.

    Theorem 8, equation (22), of the paper.

    Parameters
    ----------
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.
    K : float, default=2.0
        The largest inflation of the steps.

    Returns
    -------
    float
        The worst ratio of its MSE to the baseline's, as the runs grow many.
    """
    return 2 * q1 * checked_alpha(q1, q2) * check_positive("K", K) ** (-2 * q2)
