"""The mean squared errors (MSE) and best settings of three estimators, in the limit of many runs.

A *run* at the step h estimates theta as ``theta + B * h**q1 + sigma * noise / h**q2``, with noise
of mean 0 and variance 1. Throughout, ``alpha = 1 / (2 * (q1 + q2))``.

- The *baseline* estimator is the mean of n runs at the step ``d * n ** -alpha``.
- The *recursive* estimator makes run j at the step ``eta * d * j ** -alpha``, and moves its
  estimate towards that run by the share ``c * j ** -beta``, called the *gain*. The factor eta is
  the *inflation*.
- The *averaged* estimator is the mean of the recursive one's successive estimates.

An estimator's *risk ratio* is the worst ratio, over B and sigma, of its MSE to the baseline's, and
*minimax* settings minimize it. "The paper" is Lam, Zhang and Zhang (arXiv 1902.04673), Sections 3
and 4.2.
"""

import math

from skbv._checks import check_positive
from skbv.theory._weighted import checked_alpha


def asymptotic_baseline_mse(
    n: float, d: float, *, B: float, sigma: float, q1: float = 2, q2: float = 1
) -> float:
    """The MSE of the mean of ``n`` runs at step ``d * n ** -alpha``.

    Theorem 1 and equation (10) of the paper.

    Parameters
    ----------
    n : float
        The number of runs.
    d : float
        The factor in the steps.
    B, sigma : float
        The sizes of the bias and of the noise at step 1.
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.

    Returns
    -------
    float
        The mean squared error, to leading order.
    """
    bias2, variance = _baseline_terms(n, d, B, sigma, q1, q2)
    return bias2 + variance


def asymptotic_recursive_mse(
    n: float,
    d: float,
    *,
    B: float,
    sigma: float,
    c: float = 1.0,
    beta: float = 1.0,
    q1: float = 2,
    q2: float = 1,
) -> float:
    """The recursive estimator's MSE, with steps ``d * j ** -alpha`` and gains ``c * j ** -beta``.

    It is inf where ``beta = 1`` and ``c <= q1 * alpha``: the error then falls at a slower rate.

    Theorem 2 of the paper.

    Parameters
    ----------
    n : float
        The number of runs.
    d : float
        The factor in the steps.
    B, sigma : float
        The sizes of the bias and of the noise at step 1.
    c, beta : float, default=1.0
        The size of the gains, and how fast they shrink.
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.

    Returns
    -------
    float
        The mean squared error, to leading order.
    """
    check_recursion_converges(beta, q1, q2)
    bias2, variance = _baseline_terms(n, d, B, sigma, q1, q2)
    margin = check_positive("c", c) - q1 * checked_alpha(q1, q2)
    if beta < 1:
        return bias2 + variance * c / 2 * n ** (1 - beta)
    if margin <= 0:
        return math.inf
    return bias2 * (c / margin) ** 2 + variance * c**2 / (2 * margin)


def asymptotic_averaged_mse(
    n: float, d: float, *, B: float, sigma: float, q1: float = 2, q2: float = 1
) -> float:
    """The averaged estimator's MSE, which is the same for any ``c > 0`` and ``0 < beta < 1``.

    Theorem 5 of the paper.

    Parameters
    ----------
    n : float
        The number of runs.
    d : float
        The factor in the steps.
    B, sigma : float
        The sizes of the bias and of the noise at step 1.
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.

    Returns
    -------
    float
        The mean squared error, to leading order.
    """
    return asymptotic_recursive_mse(n, d, B=B, sigma=sigma, q1=q1, q2=q2)


def optimal_d(*, B: float, sigma: float, q1: float = 2, q2: float = 1) -> float:
    """The baseline's best ``d``, for one who knows B and sigma.

    It minimizes equation (10) of the paper, and so attains equation (9).

    Parameters
    ----------
    B, sigma : float
        The sizes of the bias and of the noise at step 1.
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.

    Returns
    -------
    float
        The factor in the step ``d * n ** -alpha`` that gives the least MSE.
    """
    signal = check_positive("abs(B)", abs(B)) / check_positive("sigma", sigma)
    return (q2 / (q1 * signal**2)) ** checked_alpha(q1, q2)


def recursive_c(q1: float = 2, q2: float = 1) -> float:
    """The recursive estimator's minimax ``c`` when it keeps the baseline's ``d`` (``eta = 1``).

    Theorem 3 of the paper.

    Parameters
    ----------
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.

    Returns
    -------
    float
        The factor in the gains ``c / j``.

    Examples
    --------
    >>> round(recursive_c(), 2)
    2.33
    """
    return (5 * q1 + 4 * q2) * checked_alpha(q1, q2)


def recursive_eta(q1: float = 2, q2: float = 1, *, c: float = 1.0) -> float:
    """The minimax inflation of the recursive estimator, and at ``c = 1`` of the averaged one.

    It solves equation (20) of the paper. At ``c = 1`` that gives Theorems 4 and 6.

    Parameters
    ----------
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.
    c : float, default=1.0
        The factor in the gains ``c / j``.

    Returns
    -------
    float
        The factor by which to multiply the baseline's ``d``.

    Examples
    --------
    >>> round(recursive_eta(), 2)
    0.83
    """
    alpha = checked_alpha(q1, q2)
    if check_positive("c", c) <= q1 * alpha:
        raise ValueError(f"c must be above q1 * alpha = {q1 * alpha:.4g}; got c={c!r}.")
    return ((c - q1 * alpha) / 2) ** alpha


def asymptotic_recursive_ratio(q1: float = 2, q2: float = 1, *, keep_d: bool = False) -> float:
    """The recursive estimator's minimax risk ratio, with the best ``eta`` or with ``eta = 1``.

    Theorem 4 of the paper, or with `keep_d` Theorem 3.

    Parameters
    ----------
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.
    keep_d : bool, default=False
        Whether to keep the baseline's ``d``, so that ``eta = 1``.

    Returns
    -------
    float
        The worst ratio of its MSE to the baseline's, as the runs grow many.

    Examples
    --------
    >>> round(asymptotic_recursive_ratio(), 2), round(asymptotic_recursive_ratio(keep_d=True), 2)
    (1.08, 1.36)
    """
    c, eta = (recursive_c(q1, q2), 1.0) if keep_d else (1.0, recursive_eta(q1, q2))
    return (eta**q1 * c / (c - q1 * checked_alpha(q1, q2))) ** 2


def asymptotic_averaged_ratio(q1: float = 2, q2: float = 1) -> float:
    """The averaged estimator's minimax risk ratio, which equals the recursive one's.

    Theorem 6 of the paper.

    Parameters
    ----------
    q1, q2 : float, default=2 and 1
        The orders of the bias and of the noise.

    Returns
    -------
    float
        The worst ratio of its MSE to the baseline's, as the runs grow many.
    """
    return asymptotic_recursive_ratio(q1, q2)


def check_gains_add_up(beta: float) -> None:
    """Refuse ``beta > 1``, which Proposition 1 shows to be inconsistent."""
    if check_positive("beta", beta) > 1:
        raise ValueError(
            f"beta={beta!r} is inconsistent: above 1 the gains have a finite sum, so the "
            "recursion never forgets its first runs. Use beta <= 1."
        )


def check_recursion_converges(beta: float, q1: float, q2: float) -> None:
    """Refuse gains for which Proposition 1 shows the recursion to be inconsistent."""
    check_gains_add_up(beta)
    least = 2 * q2 * checked_alpha(q1, q2)
    if beta <= least:
        raise ValueError(
            f"beta={beta!r} is inconsistent: the noise grows at least as fast as the gains "
            f"shrink, so the variance never vanishes. Use q2 / (q1 + q2) = {least:.4g} < beta <= 1."
        )


def _baseline_terms(
    n: float, d: float, B: float, sigma: float, q1: float, q2: float
) -> tuple[float, float]:
    """Return the baseline's squared bias and its variance, the two terms of equation (8)."""
    step = check_positive("d", d) * check_positive("n", n) ** -checked_alpha(q1, q2)
    return (B * step**q1) ** 2, sigma**2 / (n * step ** (2 * q2))
