"""General weighted estimators (Section 5): their risk at a finite budget, and the best weights.

The estimator is ``sum(w[j] * run(step[j]))`` with ``step[j] = eta * d * (j + n0) ** -alpha``,
equation (21). Here steps are measured in units of the last one, so that with ``t = step / last``
run j has the bias ``t ** q1`` and the precision (inverse variance) ``t ** (2 * q2)``.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from skbv._checks import check_positive
from skbv._typing import Array


def step_decay(q1: float, q2: float) -> float:
    """The alpha of Theorem 1: steps that shrink like ``n ** -alpha`` balance bias and variance."""
    return 1 / (2 * (check_positive("q1", q1) + check_positive("q2", q2, or_zero=True)))


def log_relative_steps(n: int, q1: float, q2: float, n0: float) -> Array:
    """The log of each step of equation (21) over the last, accurate even when n0 dwarfs n."""
    logs = np.arange(1 - n, 1, dtype=float)
    logs /= n + n0
    np.log1p(logs, out=logs)
    logs *= -step_decay(q1, q2)
    return logs


def bias_and_variance_ratios(
    weights: Array, q1: float, q2: float, n0: float
) -> tuple[float, float]:
    """Squared bias and variance over the baseline's: the sides of equation (32) at ``eta = 1``."""
    logs = log_relative_steps(len(weights), q1, q2, n0)
    bias = np.sum(weights * np.exp(q1 * logs))
    return float(bias**2), float(len(weights) * np.sum(weights**2 * np.exp(-2 * q2 * logs)))


def least_risk_bias(total: Array, mean: Array, spread: Array, exchange: float) -> Array:
    """The bias ``a`` that minimizes ``max(exchange * a**2, variance(a))`` when steps are given.

    The runs' precisions sum to `total`, and weighted by them their biases have this `mean` and
    this sum of squares. The least variance is then ``1 / total + (a - mean)**2 / spread``,
    which solves problem (39).
    """
    # Unless the variance is the larger even at its least, the two cross between 0 and the mean.
    constant = spread / total + mean**2
    discriminant = spread * (exchange * constant - 1 / total)
    return np.minimum(mean, constant / (mean + np.sqrt(np.maximum(discriminant, 0))))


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
    return 2 * q1 * step_decay(q1, q2) * check_positive("K", K) ** (-2 * q2)


@dataclass(frozen=True)
class Calibration:
    """The solution, with `lambda1`, `lambda2` and `a` as in equations (23) and (24)."""

    weights: Array
    eta: float
    risk_ratio: float
    lambda1: float
    lambda2: float
    a: float


@lru_cache(maxsize=2)
def calibrate(n: int, q1: float, q2: float, K: float, n0: float) -> Calibration:
    """The weights and inflation (at most K) with the least worst-case risk ratio.

    This is Theorem 8 at a finite n. For a given bias ``a``, in units of the baseline's, the weights
    of least variance (problem 39) are those of a weighted regression on the runs' biases:

        weights = precision * (1 / total + (a - mean) * (bias - mean) / spread)

    That is the two-decay form. Centring the regression avoids the 2×2 inverse in equation (23),
    which is near singular when n0 is large against n. The best ``eta`` for an ``a`` is that of
    equation (34), or K if that is less. Unlike problem (24), this also admits an ``a`` at which the
    cap leaves bias and variance out of balance, as is best for a small K.
    """
    alpha = step_decay(q1, q2)
    logs = log_relative_steps(n, q1, q2, n0)
    precision = np.exp(2 * q2 * logs)
    centred = np.expm1(q1 * logs, out=logs)
    total = float(precision.sum())
    # These sums avoid BLAS, whose last digits depend on its number of threads.
    excess = float(np.sum(precision * centred)) / total
    centred -= excess
    mean, spread = 1 + excess, float(np.sum(precision * centred**2))

    def solve(shift: float) -> tuple[float, float, float]:
        """The risk ratio and the best eta for the bias ``a = mean + shift``, and that shift."""
        a = mean + shift
        variance = n * (1 / total + (shift**2 / spread if shift else 0))
        eta = min(K, (variance / a**2) ** alpha) if a else K
        return max(eta ** (2 * q1) * a**2, variance / eta ** (2 * q2)), eta, shift

    # The risk has two local minima, so compare every stationary point instead of searching.
    shifts = [0.0]
    if spread > 0:
        # These are the points where the cap on eta binds. Past e**200 they no longer move.
        cap = math.exp(min(math.log(K) / alpha, 200)) / n
        shifts += _roots(
            1 / spread - cap,
            -cap * mean,
            1 / total - cap * mean**2,
            cap * (mean**2 / spread + 1 / total) - 1 / (spread * total),
        )
        # These are the stationary points of problem (24), where the cap does not bind.
        constant = q2 * spread / total
        half = q1 * mean / 2
        shifts += _roots(q1 + q2, half, constant, half**2 - (q1 + q2) * constant)
    ratio, eta, shift = min(map(solve, shifts))

    slope = shift / spread if shift else 0.0
    weights = precision * (1 / total + slope * centred)
    weights /= weights.sum()
    weights.flags.writeable = False
    last = n + n0
    return Calibration(
        weights=weights,
        eta=eta,
        risk_ratio=ratio,
        lambda1=slope * last ** (alpha * (q1 + 2 * q2)),
        lambda2=(1 / total - slope * mean) * last ** (2 * alpha * q2),
        a=(mean + shift) * last ** (-alpha * q1),
    )


def _roots(a: float, half_b: float, c: float, discriminant: float) -> list[float]:
    """Real roots of ``a x² + 2 half_b x + c``, given ``half_b² - a c`` free of cancellation."""
    if discriminant < 0:
        return []
    pivot = -(half_b + math.copysign(math.sqrt(discriminant), half_b))
    return [top / bottom for top, bottom in [(pivot, a), (c, pivot)] if bottom]
