"""The formulas for estimating a derivative by a weighted sum of runs at shrinking steps.

They are from Section 5 of Lam, Zhang and Zhang (arXiv 1902.04673), whose numbering is used here. A
*run* is one biased, noisy estimate of the true value theta, such as a difference quotient. At the
step delta it follows equation (7):

    run(delta) = theta + B * delta**q1 + sigma * noise / delta**q2.

The noise has mean 0 and variance 1. The sizes B and sigma are unknown, and the orders q1 and q2 are
known: they are 2 and 1 for a central difference. With ``alpha = 1 / (2 * (q1 + q2))``, the estimate
from n runs is equation (21):

    sum(w[j] * run(delta[j])),   delta[j] = eta * d * (j + n0) ** -alpha,   j = 1, ..., n.

The weights w sum to 1, d sets the scale of the steps, and n0 narrows the first ones. The *baseline*
is the plain mean of n runs at the step ``d * (n + n0) ** -alpha``, and eta inflates the steps
relative to that. A sum's *risk ratio* is the worst ratio, over B and sigma, of its mean squared
error to the baseline's.

`weighted_sum` is the sum, `Schedule` holds its weights and steps, and `calibrate` finds the weights
and eta with the least risk ratio. `skbv.TwoDecayWeightedFD` gives the same number as the three
together:

>>> import skbv
>>> f, x, d, n = (lambda x: x**3), 1.0, 0.1, 100
>>> best = calibrate(n, q1=2, q2=1, K=2.0, n0=0)
>>> delta = best.eta * d * np.arange(1, n + 1) ** (-1 / 6)
>>> by_hand = best.weights @ ((f(x + delta) - f(x - delta)) / (2 * delta))
>>> result = skbv.TwoDecayWeightedFD(f, d=d, budget=2 * n).fit(x).estimate()
>>> math.isclose(result.value, by_hand)
True
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from skbv import theory
from skbv._typing import Array

CHECK_FACTOR = 1.6  # A run that only checks the bias steps this much wider than run 1.


def weighted_sum(weights: Array, runs: Array) -> Array:
    """Return equation (21) for ``(n,)`` weights and ``(n, ...)`` runs."""
    return np.einsum("j,j...->...", weights, runs)


def step_decay(q1: float, q2: float) -> float:
    """Return the alpha of Theorem 1, at which the squared bias and the variance fall alike."""
    return 1 / (2 * (q1 + q2))


@dataclass(frozen=True)
class Schedule:
    """The steps and weights of equation (21), which `WeightedEstimator.schedule` returns.

    Run j, counted from 1, has the step ``eta * d * (j + n0) ** -alpha``.

    Parameters
    ----------
    weights : ndarray of shape (n,)
        One for each run. They must sum to 1.
    eta : float
        The inflation of the steps.
    q1, q2, n0 : float
        As `WeightedEstimator.schedule` was given them.
    constant : bool, default=False
        Whether every run takes the last run's step, as the baseline's do.
    n_checks : int, default=0
        How many runs come before run 1 to check the bias. skbv sets it.
    known_risk_ratio : float, optional
        It spares working out `risk_ratio` from the weights.
    """

    weights: Array
    eta: float
    q1: float
    q2: float
    n0: float
    constant: bool = False
    n_checks: int = 0
    known_risk_ratio: float | None = None

    @cached_property
    def scale(self) -> float:
        """The factor that all steps share: eta, or for a constant schedule the step itself."""
        last = len(self.weights) - self.n_checks + self.n0
        alpha = step_decay(self.q1, self.q2) if self.constant else 0
        return float(self.eta * last**-alpha)

    def steps(self, runs: Array | float, scale: float | None = None) -> Array:
        """Return the steps for ``d = 1``.

        Parameters
        ----------
        runs : int or ndarray
            The runs, counted from 0.
        scale : float, optional
            Replaces `scale`, for runs that were made under another budget.

        Returns
        -------
        ndarray
            The step of each run.
        """
        alpha = 0 if self.constant else step_decay(self.q1, self.q2)
        # The checks come first. Each takes a multiple of the step of run 1.
        j = np.maximum(runs - self.n_checks, 0) if self.n_checks else runs
        steps: Any = (j + (1.0 + self.n0)) ** -alpha * (scale or self.scale)
        if self.n_checks:
            return np.where(runs < self.n_checks, CHECK_FACTOR * steps, steps)
        return steps

    @cached_property
    def widest(self) -> float:
        """The first step, for ``d = 1``."""
        return float(self.steps(0))

    @cached_property
    def narrowest(self) -> float:
        """The last step, for ``d = 1``."""
        return float(self.steps(len(self.weights) - 1))

    @property
    def risk_ratio(self) -> float:
        """The worst ratio of the sum's MSE to the baseline's."""
        if self.constant or self.known_risk_ratio:
            return self.known_risk_ratio or 1.0
        weights = self.weights[self.n_checks :]
        return theory.risk_ratio(weights, self.eta, q1=self.q1, q2=self.q2, n0=self.n0)


class Calibration(NamedTuple):
    """The solution of Theorem 8, with `lambda1`, `lambda2` and `a` as in equation (23).

    With ``t = (j + n0) ** -alpha``, run j has the weight
    ``(lambda1 * t**q1 + lambda2) * t ** (2 * q2)``. This sum of two powers is the *two-decay* form.
    The sum's bias is proportional to ``a = sum(weights * t**q1)``.
    """

    weights: Array
    eta: float
    risk_ratio: float
    lambda1: float
    lambda2: float
    a: float


@lru_cache(maxsize=2)
def calibrate(n: int, q1: float, q2: float, K: float, n0: float) -> Calibration:
    """Return the weights and the eta, at most K, with the least worst-case risk ratio for n runs.

    This is Theorem 8 at a finite n. With t a run's step over the last run's, the run has the bias
    ``t**q1`` and the precision ``t**(2 * q2)``. The precisions sum to `total`. Weighted by them,
    the biases have this `mean`, and `spread` is their sum of squares about it. Among weights whose
    bias is ``a = mean + shift``, those of least variance (problem 39) are

        weights = precision * (1 / total + shift * (bias - mean) / spread),
        variance = 1 / total + shift**2 / spread.

    That is the two-decay form. Centring avoids the 2×2 inverse in equation (23), which is near
    singular when n0 is large against n. The best eta for a given a is that of equation (34), or K
    if that is less. Unlike problem (24), this also admits an a at which the cap leaves bias and
    variance out of balance, as is best for a small K.
    """
    alpha, last = step_decay(q1, q2), n + n0
    # log1p and expm1 keep the steps apart even where n0 dwarfs n.
    log_t = -alpha * np.log1p(np.arange(1.0 - n, 1) / last)
    precision = np.exp(2 * q2 * log_t)
    centred = np.expm1(q1 * log_t, out=log_t)
    # These sums avoid BLAS, whose last digits depend on its number of threads.
    total = float(precision.sum())
    excess = float(np.sum(precision * centred)) / total
    centred -= excess
    mean, spread = 1 + excess, float(np.sum(precision * centred**2))

    def solve(shift: float) -> tuple[float, float, float]:
        """Return the risk ratio and the best eta at this shift, and the shift itself."""
        a = mean + shift
        variance = n * (1 / total + (shift**2 / spread if shift else 0))
        eta = min(K, (variance / a**2) ** alpha) if a else K
        return max(eta ** (2 * q1) * a**2, variance / eta ** (2 * q2)), eta, shift

    # The risk is least at a shift of 0, or else at a root of one of two quadratics.
    shifts = [0.0]
    if spread > 0:
        # At the first root, the best eta equals K. The exponent is limited to 200 to avoid
        # overflow, and the root no longer changes beyond that.
        cap = math.exp(min(math.log(K) / alpha, 200)) / n
        discriminant = cap * (mean**2 / spread + 1 / total) - 1 / (spread * total)
        shifts.append(_small_root(-cap * mean, 1 / total - cap * mean**2, discriminant))
        # The second root is the local minimum of the objective in problem (24).
        half, constant = q1 * mean / 2, q2 * spread / total
        shifts.append(_small_root(half, constant, half**2 - (q1 + q2) * constant))
    risk_ratio, eta, shift = min(map(solve, shifts))

    slope = shift / spread if shift else 0.0
    weights = precision * (1 / total + slope * centred)
    weights /= weights.sum()
    weights.flags.writeable = False  # The cache shares them.
    return Calibration(
        weights,
        eta,
        risk_ratio,
        lambda1=slope * last ** (alpha * (q1 + 2 * q2)),
        lambda2=(1 / total - slope * mean) * last ** (2 * alpha * q2),
        a=(mean + shift) * last ** (-alpha * q1),
    )


def _small_root(half_b: float, c: float, discriminant: float) -> float:
    """Return the root of ``a x² + 2 half_b x + c`` that is nearer to 0, or 0 if none is real.

    The caller works out the discriminant, ``half_b² - a c``, in a form that does not cancel.
    """
    if discriminant < 0:
        return 0.0
    return -c / (half_b + math.copysign(math.sqrt(discriminant), half_b))
