"""Constraints on statistics that only the simulator can measure, such as a mean waiting time.

`StochasticConstraint` states such a constraint, and tests it on repeated evaluations of a point.
The optimizer's *final check* is such a test on fresh evaluations. It accepts the point if the
one-sided confidence limits of the statistic lie within the constraint's limits.

A point exactly on a limit would seldom pass, so a step aims a margin inside it. `Inequality`
predicts whether a move keeps that margin, from a polynomial that was fitted to the statistic around
the current point (the *centre*)::

    margin = q(CONFIDENCE) * se + q(assurance) * sqrt(se**2 + v) + extrapolation error

Here q is the normal quantile function, se is the standard error that the final check will have, and
v is the variance of the polynomial's prediction. The *assurance* is the desired probability of
passing the check. The extrapolation error is the polynomial's likely lack of fit beyond the sampled
points, and is 0 among them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skbv._schema import stored
from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.samples import confidence_limits, mean_and_stderr
from skbv.optimize.surrogate.statistics import Statistic

_Z = special.ndtri(settings.CONFIDENCE)


@stored("value stderr low high", doubt="violation")
@dataclass(frozen=True)
class Measurement:
    """The estimate of a constraint's statistic at one point, from fresh evaluations there."""

    value: float
    stderr: float
    low: float  # `low` and `high` are one-sided confidence limits.
    high: float
    violation: float  # how far those limits reach beyond the constraint's; 0 if the check passes


@dataclass(frozen=True)
class StochasticConstraint:
    """The constraint ``low <= statistic(means) <= high`` on the means of the outputs."""

    statistic: Statistic
    low: float
    high: float

    @property
    def binary_sd(self) -> float:
        """The standard deviation of an output of 0 or 1 whose probability is at a limit.

        Of the two limits, the one that gives the larger value is used.
        """
        probabilities = np.clip([self.low, self.high], 0, 1)
        return np.sqrt(probabilities * (1 - probabilities)).max()

    def excess(self, values: Array) -> Array:
        """Return how far each value lies outside the limits. It is negative inside them."""
        return np.maximum(self.low - values, values - self.high)

    def measure(self, values: Array, is_binary: bool, noise_floor: float = 0.0) -> Measurement:
        """Return the statistic and its confidence limits from its `values` at repeats of a point.

        `is_binary` says that the values can only be 0 or 1. The repeats may have missed rare events
        that were seen elsewhere. `noise_floor` is the standard deviation that those events give one
        evaluation, and the limits are at least as wide as it implies.
        """
        value, stderr = mean_and_stderr(values)
        low, high = confidence_limits(values, settings.CONFIDENCE, are_events=is_binary)
        if noise_floor and not is_binary:
            stderr = np.fmax(stderr, noise_floor / len(values) ** 0.5)
            low, high = min(low, value - _Z * stderr), max(high, value + _Z * stderr)
        return Measurement(value, stderr, low, high, max(self.low - low, high - self.high, 0.0))


@dataclass(frozen=True)
class Inequality:
    """One finite limit of a stochastic constraint, as a function of the move from the centre.

    `slack`, `noise_sd` and the predicted violations are in multiples of ``response.unit``.
    """

    position: int  # the index of the constraint among the stochastic ones
    # This predicts the statistic from the fitted polynomial.
    response: Response
    sign: int  # 1 for an upper limit, and -1 for a lower one
    slack: float  # how far inside the limit the fitted statistic is at the centre
    noise_sd: float  # the standard deviation of one evaluation
    n_check: float  # the number of evaluations that the final check can have
    assurance: float  # the probability with which that check should pass

    @property
    def step_error(self) -> float:
        """The relative error of a step that follows the statistic's gradient to the limit.

        It is about the standard error of an entry of the gradient over the gradient's length.
        Adding 2 to the inverse of that ratio caps the result at 1/2 where the gradient is lost in
        noise.
        """
        model = self.response.quadratic
        return 1 / (np.linalg.norm(model.gradient) / model.stderrs.mean() + 2)

    def excess(self, moves: Array, jumps: Array) -> Array:
        """Return the predicted violation, with the margin added, at each of ``(n, p)`` moves.

        A move keeps the margin if its result is at most 0. `jumps`, ``(n,)``, is 1 for a move that
        changes an integer input and 0 otherwise. For such a move, v also includes the variance of
        the polynomial's lack of fit, which is the residual variance less that of the noise.
        """
        model, stderr = self.response.quadratic, self.noise_sd / self.n_check**0.5
        change, error, extrapolation_error = self.response.predict(moves, with_value=True)
        variance = error**2 + jumps * max(model.residual_sd**2 - model.noise_sd**2, 0)
        margin = _Z * stderr + special.ndtri(self.assurance) * np.sqrt(stderr**2 + variance)
        return self.sign * change - self.slack + margin + extrapolation_error

    def runs_to_confirm(self, move: Array) -> float:
        """Return how many repeats at the end of a move would show on which side of the limit it is.

        With so many, the predicted distance from the limit is ``q(CONFIDENCE) + Z_CLEAR`` standard
        errors of their mean, which makes the outcome of the check all but certain.
        """
        (change,), (error,), _ = self.response.predict(move[None], with_value=True)
        distance = abs(self.slack - self.sign * change)
        # To be safe, the distance is reduced by its standard error, but by no more than half. A
        # distance of exactly 0 is replaced by one unit, which avoids a division by zero.
        sure_distance = max(distance - error, distance / 2) or 1
        return ((_Z + settings.Z_CLEAR) * self.noise_sd / sure_distance) ** 2
