"""What the user allows, and how fast the budget is spent.

Rounds grow geometrically, so that most runs are placed with the knowledge of many before them. With
``ratio = allowance / runs so far``, a round multiplies the runs by about ``ratio ** (1 / 3)``, or
by ``ratio ** (1 / rounds left)`` if that is more.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import ROUNDS, SEARCH
from skbv.results.intervals import half_width


@dataclass(frozen=True)
class Tolerance:
    atol: float
    rtol: float

    def is_met(
        self, value: Array, error: Array, dof: Array, noise_dof: Array | None = None
    ) -> Array:
        """Whether each 95% interval is narrow enough, and rests on a well-measured noise."""
        width = half_width(np.zeros_like(error), error, dof, 0.95)
        is_measured = (dof if noise_dof is None else noise_dof) >= ROUNDS.least_dof
        return is_measured & (width <= self.atol + self.rtol * np.abs(value))


@dataclass(frozen=True)
class Policy:
    """The user's choices about rounds and joint runs."""

    may_move_together: bool = False
    tolerance: Tolerance | None = None
    max_rounds: int | None = None


@dataclass(frozen=True)
class Pace:
    """The budget as one round sees it."""

    budget: int  # in all
    n_directions: int
    tolerance: Tolerance | None
    rounds_left: int | None  # including this one

    @property
    def share(self) -> float:
        """The evaluations that one direction may expect in all."""
        share = self.budget / self.n_directions
        return min(share, ROUNDS.expected_with_tolerance) if self.tolerance else share

    def round_size(
        self, made: Array | float, allowance: Array | float, least_growth: float
    ) -> Array:
        """Return the runs to add now to those `made`, on the way to `allowance`."""
        ratio = allowance / np.maximum(made, 1)
        growth = np.clip(ratio ** (1 / 3), least_growth, ROUNDS.most_growth)
        if self.tolerance:
            growth = ROUNDS.cautious_growth
        if self.rounds_left:
            growth = np.maximum(growth, ratio ** (1 / self.rounds_left))
        target = np.where(
            ROUNDS.last_round * growth > ratio, allowance, growth * np.maximum(made, 1)
        )
        return np.maximum(1, np.round(target - made)).astype(int)


def repeats_at_x(budget: int) -> float:
    """Return the number of evaluations at x with which to measure the noise."""
    return np.clip(np.sqrt(budget) / 2, *SEARCH.repeats_at_x)
