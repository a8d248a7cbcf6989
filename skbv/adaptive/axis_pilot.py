"""The axis pilot: the first runs along the axes, which come before any joint run.

Among many inputs, a few *pilot coordinates* go first. The others then start from what those have
shown of the length scale that inputs share. If inputs may move together, every axis then makes a
few runs, from which the joint runs take their steps.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.pace import Pace, Policy
from skbv.adaptive.settings import ROUNDS
from skbv.adaptive.state import State
from skbv.strategies import RandomDirections


class AxisPilot:
    """The pilot as one round sees it.

    Attributes
    ----------
    is_asked : bool
        The user chose random directions.
    may_join : bool
        Joint runs are allowed.
    is_skipped : bool
        The budget is too small for a pilot, so joint runs begin from the prior alone.
    runs : int
        The runs along each axis before any joint run, or 0 if there will be none.
    """

    def __init__(self, state: State, policy: Policy, pace: Pace) -> None:
        self._state, self._pace, setting = state, pace, state.setting
        self.is_asked = isinstance(setting.strategy, RandomDirections)
        # Under common random numbers the other inputs' noise would undo what is gained.
        may_pay = policy.may_move_together and not setting.domain.crn
        self.may_join = pace.n_directions > 1 and (self.is_asked or may_pay)
        self.is_skipped = self.may_join and pace.share < ROUNDS.fewest_for_pilot[self.is_asked]
        sharing = min(ROUNDS.few_inputs / pace.n_directions, 1) ** ROUNDS.sharing_power
        runs = ROUNDS.pilot_factor * pace.share**ROUNDS.pilot_power * sharing
        self.runs = max(round(runs), 2) * self.may_join  # One step cannot show a bend.

    def wanted(self, unfinished: Array) -> Array:
        """Return the runs that each of the `unfinished` directions must make before all others."""
        state, pace, setting = self._state, self._pace, self._state.setting
        # Where rounds are limited, the pilot gets half of them at most, and never the last.
        rounds_left = pace.rounds_left or np.inf
        is_late = rounds_left <= state.n_rounds + 1
        if state.joint.n_evaluations or self.is_skipped or is_late:
            return np.zeros_like(state.n_runs)
        unfinished = unfinished & ~state.posteriors.is_exact

        # The pilot coordinates are inputs of different sizes, since sizes may set the lengths.
        levels, first = ROUNDS.coordinate_quantiles, np.zeros_like(state.n_runs)
        cost = setting.run_sizes[0] * ROUNDS.coordinate_runs * len(levels)
        is_affordable = cost <= ROUNDS.coordinates_share * pace.budget and not pace.rounds_left
        if is_affordable and setting.p > ROUNDS.few_inputs:
            order = np.argsort(np.abs(setting.domain.x), kind="stable")
            first[order[(levels * setting.p).astype(int)]] = ROUNDS.coordinate_runs
        is_due = unfinished & (first > state.n_runs)
        return np.maximum((first if is_due.any() else self.runs) - state.n_runs, 0) * unfinished
