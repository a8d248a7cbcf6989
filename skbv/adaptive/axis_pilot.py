"""The axis pilot: the first runs along the axes, which come before any joint run.

Among many inputs, a few *pilot coordinates* go first. The others then start from what those have
shown of the length that inputs share. If inputs may move together, every axis then makes a few
runs, from which the joint runs take their steps.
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

    `is_asked` says that the user chose random directions, and `may_join` that joint runs are
    allowed. `is_skipped` says that the budget is too small for any pilot. Otherwise each axis gets
    `runs`.
    """

    def __init__(self, state: State, policy: Policy, pace: Pace) -> None:
        self._state, self._pace, setting = state, pace, state.setting
        self.is_asked = isinstance(setting.strategy, RandomDirections)
        # Under common random numbers the other inputs' noise would undo what is gained.
        may_pay = policy.may_move_together and not setting.domain.crn
        self.may_join = pace.n_directions > 1 and (self.is_asked or may_pay)
        self.is_skipped = self.may_join and pace.share < ROUNDS.fewest_for_pilot[self.is_asked]
        runs = (
            ROUNDS.pilot_factor
            * pace.share**ROUNDS.pilot_power
            * min(ROUNDS.few_inputs / pace.n_directions, 1) ** ROUNDS.sharing_power
        )
        self.runs = max(round(runs), 2) * self.may_join  # One step cannot show a bend.

    def wanted(self, unfinished: Array) -> Array:
        """Return the runs along each direction that must come before all others."""
        state, rounds_left = self._state, self._pace.rounds_left
        is_late = rounds_left and state.n_rounds >= max(1, (state.n_rounds + rounds_left) // 2)
        if state.joint.n_evaluations or self.is_skipped or is_late or rounds_left == 1:
            return np.zeros_like(state.n_runs)
        unfinished = unfinished & ~state.posteriors.is_exact
        leading = (
            np.maximum(ROUNDS.coordinate_runs * self._is_pilot_coordinate() - state.n_runs, 0)
            * unfinished
        )
        return leading if leading.any() else np.maximum(self.runs - state.n_runs, 0) * unfinished

    def _is_pilot_coordinate(self) -> Array:
        """Mark a few inputs of different sizes, if there are many and the budget allows."""
        pace, setting = self._pace, self._state.setting
        is_chosen = np.zeros(pace.n_directions, bool)
        order = np.argsort(np.abs(setting.domain.x), kind="stable")
        cost = setting.run_sizes[0] * ROUNDS.coordinate_runs * len(ROUNDS.coordinate_quantiles)
        if (
            cost <= ROUNDS.coordinates_share * pace.budget
            and setting.p > ROUNDS.few_inputs
            and not pace.rounds_left
        ):
            is_chosen[order[(ROUNDS.coordinate_quantiles * setting.p).astype(int)]] = True
        return is_chosen
