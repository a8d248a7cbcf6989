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
    statistic: Statistic
    low: float
    high: float

    @property
    def event_sd(self) -> float:
        """The noise at the limit, if the statistic is the probability of an event."""
        probabilities = np.clip([self.low, self.high], 0, 1)
        return np.sqrt(probabilities * (1 - probabilities)).max()

    def excess(self, values: Array) -> Array:
        return np.maximum(self.low - values, values - self.high)

    def measure(self, values: Array, *, are_events: bool, least_noise: float = 0.0) -> Measurement:
        """From repeats of a point. They may lack rare events, whose noise is `least_noise`."""
        value, stderr = mean_and_stderr(values)
        low, high = confidence_limits(values, settings.CONFIDENCE, are_events=are_events)
        if least_noise and not are_events:
            stderr = np.fmax(stderr, least_noise / len(values) ** 0.5)
            low, high = min(low, value - _Z * stderr), max(high, value + _Z * stderr)
        return Measurement(value, stderr, low, high, max(self.low - low, high - self.high, 0.0))


@dataclass(frozen=True)
class Inequality:
    """One end of a stochastic constraint on its statistic's surface, in that surface's unit."""

    position: int  # of the constraint
    response: Response
    sign: int  # 1 for an upper limit, and -1 for a lower one
    slack: float  # at the centre
    noise: float  # the standard deviation of one evaluation
    n_check: float  # the evaluations that the final check can have
    assurance: float

    @property
    def step_error(self) -> float:
        """The radius of the error of a step of radius 1 towards the limit."""
        model = self.response.quadratic
        return 1 / (np.linalg.norm(model.gradient) / model.errors.mean() + 2)

    def excess(self, moves: Array, jumps: Array) -> Array:
        """The violation with the margin added. `jumps` marks the moves of integer inputs."""
        model, stderr = self.response.quadratic, self.noise / self.n_check**0.5
        change, error, misfit = self.response.predict(moves, with_level=True)
        variance = error**2 + jumps * max(model.scatter**2 - model.noise**2, 0)
        margin = _Z * stderr + special.ndtri(self.assurance) * np.sqrt(stderr**2 + variance)
        return self.sign * change - self.slack + margin + misfit

    def runs_to_confirm(self, move: Array) -> float:
        """The size of a check that is all but sure to show on which side the move ends."""
        (change,), (error,), _ = self.response.predict(move[None], with_level=True)
        distance = abs(self.slack - self.sign * change)
        sure_distance = max(distance - error, distance / 2) or 1
        return ((_Z + settings.CLEARLY) * self.noise / sure_distance) ** 2
