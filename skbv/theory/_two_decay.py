"""Minimax weights at a finite budget, in closed form."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skbv._blas import one_thread
from skbv._typing import Array
from skbv.theory._risk import log_relative_steps, step_decay


@dataclass(frozen=True)
class Calibration:
    """The solution. `lambda1`, `lambda2` and `a` are on the paper's scale."""

    weights: Array
    eta: float
    risk_ratio: float
    lambda1: float
    lambda2: float
    a: float


@lru_cache(maxsize=2)
@one_thread()
def calibrate(n: int, q1: float, q2: float, K: float, n0: float) -> Calibration:
    """The weights and inflation (at most K) with the least worst-case risk ratio.

    For a given bias ``a``, in units of the baseline's, the weights of least variance are a
    weighted regression's. Centring that regression avoids the paper's 2×2 inverse, which is
    near singular when n0 is large against n.
    """
    alpha = step_decay(q1, q2)
    logs = log_relative_steps(n, q1, q2, n0)
    precision = np.exp(2 * q2 * logs)
    centred = np.expm1(q1 * logs, out=logs)
    total = float(precision.sum())
    excess = float(precision @ centred) / total
    centred -= excess
    mean, spread = 1 + excess, float(precision @ centred**2)

    def solve(shift: float) -> tuple[float, float, float]:
        a = mean + shift
        variance = n * (1 / total + (shift**2 / spread if shift else 0))
        eta = min(K, (variance / a**2) ** alpha) if a else K
        return max(eta ** (2 * q1) * a**2, variance / eta ** (2 * q2)), eta, shift

    # The risk has two local minima, so compare every stationary point instead of searching.
    shifts = [0.0]
    if spread > 0:
        # Where the cap on eta binds. Past e**200 the roots no longer move.
        cap = math.exp(min(math.log(K) / alpha, 200)) / n
        shifts += _roots(
            1 / spread - cap,
            -cap * mean,
            1 / total - cap * mean**2,
            cap * (mean**2 / spread + 1 / total) - 1 / (spread * total),
        )
        # Where it does not.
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
