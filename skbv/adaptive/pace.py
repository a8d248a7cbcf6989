"""How many runs `AdaptiveFD` makes in each round, and when a tolerance lets it stop.

The steps of a round are chosen from the results of the rounds before. So rounds grow geometrically,
and most runs are placed with the knowledge of many earlier ones. Let `ratio` be the number of runs
that are allowed in all, over the number made so far. A round multiplies the runs made by

    growth = ratio ** (1 / 3),

kept between a least value that the caller gives and `ROUNDS.most_growth`. There are three
exceptions. With a tolerance, which may end the work at any time, the growth is only
`ROUNDS.cautious_growth`. If rounds are limited, it is at least ``ratio ** (1 / rounds left)``. And
a round that would come within the factor `ROUNDS.last_round` of the end takes all that is left.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import ROUNDS, SEARCH
from skbv.results.intervals import half_width


@dataclass(frozen=True)
class Tolerance:
    """The user's target for the half-width of a 95% interval: ``atol + rtol * abs(value)``."""

    atol: float
    rtol: float

    def is_met(
        self, value: Array, error: Array, dof: Array, noise_dof: Array | None = None
    ) -> Array:
        """Return whether each estimate's 95% interval is narrow enough to stop.

        The interval is Student's, with the scale `error` and `dof` degrees of freedom. A few runs
        can agree by luck, so the variance of the noise must also have `ROUNDS.least_dof` degrees of
        freedom. Those are `noise_dof`, or by default `dof`.
        """
        # The first argument is the known bias, which is 0 since the estimate is corrected for it.
        width = half_width(np.zeros_like(error), error, dof, 0.95)
        is_measured = (dof if noise_dof is None else noise_dof) >= ROUNDS.least_dof
        return is_measured & (width <= self.atol + self.rtol * np.abs(value))


@dataclass(frozen=True)
class Policy:
    """The user's choices about when to stop, and whether a run may move several inputs at once."""

    may_move_together: bool = False
    tolerance: Tolerance | None = None
    max_rounds: int | None = None


@dataclass(frozen=True)
class Pace:
    """The budget and the limit on rounds, as they stand at the start of one round."""

    budget: int  # the evaluations in all, including those already made
    n_directions: int  # the number of inputs, plus that of any mixed entries of a Hessian
    tolerance: Tolerance | None
    rounds_left: int | None  # including this one; None if there is no limit

    @property
    def share(self) -> float:
        """The number of evaluations that one direction may expect in all.

        With a tolerance the budget is only a cap, so this number is limited too.
        """
        share = self.budget / self.n_directions
        return min(share, ROUNDS.expected_with_tolerance) if self.tolerance else share

    def round_size(
        self, made: Array | float, allowance: Array | float, least_growth: float
    ) -> Array:
        """Return this round's number of runs, given those `made` and the total `allowance`."""
        ratio = allowance / np.maximum(made, 1)
        # The cube root would spend the rest of the allowance in about three more rounds.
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
    """Return about how many evaluations, at the point x itself, should measure the noise.

    The square root makes them a falling share of the budget. The caller rounds the result.
    """
    return np.clip(np.sqrt(budget) / 2, *SEARCH.repeats_at_x)
