"""How many runs to make along each axis before several inputs are moved at once.

A *run* is the few evaluations that give one difference quotient. A *joint* run moves many inputs
together. That can give more precise slopes than runs along the axes do, but it needs a sensible
step for each input. So if joint runs are allowed, every axis first makes a few runs, the *axis
pilot*. With p inputs, each of which may expect `share` evaluations, their number is

    pilot_factor * share ** pilot_power * min(few_inputs / p, 1) ** sharing_power,

and at least 2. The constants are in `ROUNDS`.

If there are many inputs, three of them, the *pilot coordinates*, go even earlier, whether or not
joint runs are allowed. Inputs tend to share the length over which the function bends, so the others
then start from what those three have shown. `procedure` asks in each round for the runs that are
due.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.pace import Pace, Policy
from skbv.adaptive.settings import ROUNDS
from skbv.adaptive.state import State
from skbv.strategies import RandomDirections


class AxisPilot:
    """The plan for the axis pilot, which is made afresh in each round.

    Attributes
    ----------
    is_asked : bool
        Whether the user chose a strategy of random directions, and so asked for joint runs.
    may_join : bool
        Whether joint runs are allowed.
    is_skipped : bool
        Whether the budget is too small for a pilot, so that joint runs begin from the prior alone.
    runs : int
        The number of runs along each axis before any joint run, or 0 if joint runs are not allowed.
    """

    def __init__(self, state: State, policy: Policy, pace: Pace) -> None:
        self._state, self._pace, setting = state, pace, state.setting
        self.is_asked = isinstance(setting.strategy, RandomDirections)
        # Under common random numbers, a joint run would add the other inputs' noise to each slope,
        # and that would undo its gain. So it is then made only if the user asks.
        may_pay = policy.may_move_together and not setting.domain.crn
        self.may_join = pace.n_directions > 1 and (self.is_asked or may_pay)
        self.is_skipped = self.may_join and pace.share < ROUNDS.fewest_for_pilot[self.is_asked]
        sharing = min(ROUNDS.few_inputs / pace.n_directions, 1) ** ROUNDS.sharing_power
        runs = ROUNDS.pilot_factor * pace.share**ROUNDS.pilot_power * sharing
        self.runs = max(round(runs), 2) * self.may_join  # One step cannot show a bend.

    def wanted(self, unfinished: Array) -> Array:
        """Return the pilot runs that each direction still has to make, before any other runs.

        Only the directions in the mask `unfinished` get any, and none that has been free of noise.
        """
        state, pace, setting = self._state, self._pace, self._state.setting
        # Where rounds are limited, the pilot gets half of them at most, and never the last.
        rounds_left = pace.rounds_left or np.inf
        is_late = rounds_left <= state.n_rounds + 1
        if state.joint.n_evaluations or self.is_skipped or is_late:
            return np.zeros_like(state.n_runs)
        unfinished = unfinished & ~state.posteriors.is_exact

        # The pilot coordinates are a small, a middling and a large input, since the length over
        # which the function bends may depend on an input's size. They cost extra rounds and runs,
        # so they go first only if rounds are unlimited and the budget is ample.
        levels, first = ROUNDS.coordinate_quantiles, np.zeros_like(state.n_runs)
        cost = setting.run_sizes[0] * ROUNDS.coordinate_runs * len(levels)
        is_affordable = cost <= ROUNDS.coordinates_share * pace.budget and not pace.rounds_left
        if is_affordable and setting.p > ROUNDS.few_inputs:
            order = np.argsort(np.abs(setting.domain.x), kind="stable")
            first[order[(levels * setting.p).astype(int)]] = ROUNDS.coordinate_runs
        is_due = unfinished & (first > state.n_runs)
        return np.maximum((first if is_due.any() else self.runs) - state.n_runs, 0) * unfinished
