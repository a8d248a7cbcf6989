"""The conventional finite-difference estimator: the mean of n difference quotients at one step.

It is equation (2) of Lam, Zhang and Zhang (arXiv 1902.04673), and the other estimators' errors are
measured against it. If a quotient at the step h has a bias of order ``h**q1`` and noise of order
``h**-q2``, the step shrinks as ``n**-alpha`` with ``alpha = 1 / (2 * (q1 + q2))``, which balances
the two.
"""

from dataclasses import dataclass

import numpy as np

from skbv.estimators.weighted import WeightedEstimator
from skbv.estimators.weighted_sum import Schedule


@dataclass(eq=False, repr=False, kw_only=True)
class BaselineFD(WeightedEstimator):
    """The mean of n runs, all at the step ``d * (n + n0) ** -alpha`` (equation 2).

    One step cannot show its own bias, so with a numeric `d` the interval covers noise only.
    `WeightedEstimator` and `GradientEstimator` describe its other parameters, and its attributes.

    Parameters
    ----------
    oracle : callable or None
        Makes one noisy evaluation.
    d : "auto", float, or one for each input, default="auto"
        The factor in the step.

    Examples
    --------
    >>> from skbv import BaselineFD
    >>> def noisy_square(x, rng):
    ...     return x**2 + 0.1 * rng.standard_normal()
    >>> result = BaselineFD(noisy_square, d=1.0, random_state=0).fit(3.0).estimate()
    >>> round(float(result), 1), result.covers_bias
    (6.0, False)
    """

    def schedule(self, n: int, q1: float, q2: float, n0: float) -> Schedule:
        return Schedule(np.full(n, 1 / n), 1.0, q1, q2, n0, constant=True)
