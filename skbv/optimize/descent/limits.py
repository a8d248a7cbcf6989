"""Limits on figures that only the simulator can measure, and what it takes to be sure of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.optimize.surrogate.figures import Figure
from skbv.optimize.surrogate.response import Response
from skbv.optimize.surrogate.tails import CLEARLY, CONFIDENCE, confidence_limits, mean_and_stderr

CHECK_SHARE = 0.55  # of the budget: the most for the final check. About this makes the margin least
ASSURANCE = 0.79  # the chance with which the point should pass it. More would cost a wider margin


@dataclass(frozen=True)
class Limit:
    figure: Figure
    low: float
    high: float

    @property
    def event_sd(self) -> float:
        """If the figure is the chance of an event: the noise at the limit."""
        chances = np.clip([self.low, self.high], 0, 1)
        return float(np.sqrt(chances * (1 - chances)).max())

    def excess(self, values: Array) -> Array:
        return np.maximum(self.low - values, values - self.high)

    def measure(self, values: Array, *, are_events: bool) -> Measurement:
        low, high = confidence_limits(values, CONFIDENCE, are_events=are_events)
        excess = max(self.low - low, high - self.high)
        return Measurement(*mean_and_stderr(values), low, high, max(excess, 0.0))


@dataclass(frozen=True)
class Measurement:
    """Of a limit's figure, from fresh evaluations. `low` and `high` are one-sided bounds."""

    value: float
    stderr: float
    low: float
    high: float
    doubt: float  # how far they reach beyond the limit; 0 if it holds


@dataclass(frozen=True)
class Side:
    """One end of a limit on the surface of its figure, in that surface's unit."""

    position: int  # of the limit
    response: Response
    sign: int  # 1 for an upper end
    bound: float
    noise: float  # of one evaluation
    n_check: float  # the evaluations that the final check can have
    assurance: float  # the chance with which this side should pass it

    @property
    def slack(self) -> float:
        return self.sign * (self.bound - self.response.level) / self.response.unit

    @property
    def blur(self) -> float:
        """The radius of the error of a step of radius 1 toward it."""
        slope, error = self.response.quadratic.gradient, self.response.quadratic.errors
        return float(error.mean() / (np.linalg.norm(slope) + 2 * error.mean()))

    def excess(self, moves: Array, jumps: Array) -> Array:
        """Beyond where the final check is likely to pass. `jumps` marks steps of whole numbers."""
        response, quadratic = self.response, self.response.quadratic
        change, error, misfit = response.predict(moves, with_level=True)
        variance = error**2 + jumps * max(quadratic.scatter**2 - quadratic.noise**2, 0)
        stderr = self.noise / self.n_check**0.5
        margin = special.ndtri(CONFIDENCE) * stderr
        margin += special.ndtri(self.assurance) * np.sqrt(stderr**2 + variance)
        return self.sign * change - self.slack + margin + misfit

    def runs_to_confirm(self, move: Array) -> float:
        """For a check that is all but sure to show on which side of the limit the move ends."""
        (change,), (error,), _ = self.response.predict(move[None], with_level=True)
        distance = abs(self.slack - self.sign * change)
        needed = (special.ndtri(CONFIDENCE) + CLEARLY) * self.noise
        return float(needed / (max(distance - error, distance / 2) or 1)) ** 2
