"""Limits on statistics that only the simulator can measure, and what it takes to be sure of them.

The final check accepts a point if a one-sided confidence limit from fresh runs meets the limit. So
a step aims inside it. With se the check's standard error and v the variance of the prediction::

    margin = z(CONFIDENCE) * se + z(assurance) * sqrt(se**2 + v)

where z is the normal quantile, and the assurance is the probability of passing the check.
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
    """A constraint's statistic, from fresh evaluations."""

    value: float
    stderr: float
    low: float  # one-sided confidence limits
    high: float
    violation: float  # how far they reach beyond the constraint's limits; 0 if it holds


@dataclass(frozen=True)
class StochasticConstraint:
    """``low <= statistic(means) <= high``."""

    statistic: Statistic
    low: float
    high: float

    @property
    def binary_sd(self) -> float:
        """The standard deviation of one run at the limit, if the statistic is a probability."""
        probabilities = np.clip([self.low, self.high], 0, 1)
        return np.sqrt(probabilities * (1 - probabilities)).max()

    def excess(self, values: Array) -> Array:
        """Return how far each value lies outside the limits. It is negative inside them."""
        return np.maximum(self.low - values, values - self.high)

    def measure(self, values: Array, is_binary: bool, noise_floor: float = 0.0) -> Measurement:
        """Return the statistic and its confidence limits from repeats of a point.

        The repeats may lack rare events, whose standard deviation is `noise_floor`.
        """
        value, stderr = mean_and_stderr(values)
        low, high = confidence_limits(values, settings.CONFIDENCE, are_events=is_binary)
        if noise_floor and not is_binary:
            stderr = np.fmax(stderr, noise_floor / len(values) ** 0.5)
            low, high = min(low, value - _Z * stderr), max(high, value + _Z * stderr)
        return Measurement(value, stderr, low, high, max(self.low - low, high - self.high, 0.0))


@dataclass(frozen=True)
class Inequality:
    """One end of a stochastic constraint on its statistic's surface, in that surface's unit."""

    position: int  # of the constraint
    response: Response
    sign: int  # 1 for an upper limit, and -1 for a lower one
    slack: float  # at the centre
    noise_sd: float  # of one evaluation
    n_check: float  # the evaluations that the final check can have
    assurance: float  # the probability with which that check should pass

    @property
    def step_error(self) -> float:
        """The radius of the error of a step of radius 1 towards the limit."""
        model = self.response.quadratic
        return 1 / (np.linalg.norm(model.gradient) / model.stderrs.mean() + 2)

    def excess(self, moves: Array, jumps: Array) -> Array:
        """Return the predicted violation, with the margin added, at each of ``(n, p)`` moves.

        `jumps` is 1 for a move that changes an integer input, where the misfit adds to v.
        """
        model, stderr = self.response.quadratic, self.noise_sd / self.n_check**0.5
        change, error, misfit = self.response.predict(moves, with_value=True)
        variance = error**2 + jumps * max(model.residual_sd**2 - model.noise_sd**2, 0)
        margin = _Z * stderr + special.ndtri(self.assurance) * np.sqrt(stderr**2 + variance)
        return self.sign * change - self.slack + margin + misfit

    def runs_to_confirm(self, move: Array) -> float:
        """Return the size of a check that is all but sure to show on which side a move ends."""
        (change,), (error,), _ = self.response.predict(move[None], with_value=True)
        distance = abs(self.slack - self.sign * change)
        sure_distance = max(distance - error, distance / 2) or 1
        return ((_Z + settings.Z_CLEAR) * self.noise_sd / sure_distance) ** 2
