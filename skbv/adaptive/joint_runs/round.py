"""One round of joint runs: which inputs may move together, whether that pays, and how many runs.

An input is *ready* once its axis has shown a smooth, noisy slice with room on both sides. Unless
the user asked for random directions, the ready inputs move together only if

    log variance forecast for joint runs + margin <= log variance forecast for the axes.
"""

from __future__ import annotations

import math

import numpy as np

from skbv._typing import Array
from skbv.adaptive.axis_pilot import AxisPilot
from skbv.adaptive.joint_runs.axes import joint_lengths
from skbv.adaptive.joint_runs.planner import JointPlanner
from skbv.adaptive.pace import Pace
from skbv.adaptive.search.slices import Search
from skbv.adaptive.settings import EVIDENCE, JOINT
from skbv.adaptive.state import State
from skbv.evaluation.evaluations import Batch


class JointRound:
    """The decisions about joint runs in one round.

    `is_settled` marks the directions that are free of noise, and so will need few more runs if any.
    """

    def __init__(self, state: State, pace: Pace, pilot: AxisPilot) -> None:
        self._state, self._pace, self._pilot = state, pace, pilot
        self._longest_pilot = JOINT.longest_pilot * pilot.runs
        self.is_settled = state.posteriors.is_exact & (state.n_runs > self._longest_pilot)

    def movers(self, unfinished: Array) -> Array:
        """Return the inputs that may move together now, among the `unfinished` directions."""
        state, pilot = self._state, self._pilot
        if pilot.is_skipped or (pilot.may_join and pilot.is_asked and self._pace.rounds_left == 1):
            return np.flatnonzero(unfinished)
        # Axes or joint runs are chosen once, as the pilot ends.
        is_open = pilot.is_asked or state.joint.n_evaluations
        is_open = is_open or np.median(state.n_runs) <= self._longest_pilot
        if pilot.may_join and is_open and state.posteriors.slices:
            movers = np.flatnonzero(unfinished & self._is_ready())
            if len(movers) > 1:
                return movers
        return np.empty(0, int)

    def batches(
        self, movers: Array, share: int, room: int, rng: np.random.Generator
    ) -> list[Batch] | None:
        """Return the next joint runs of the `movers`, or None if the axes promise more.

        They have `share` evaluations left in all, and the memory has `room` for so many at once.
        """
        state, pace, planner = self._state, self._pace, JointPlanner(self._state, movers)
        size, block = planner.strategy.run_size(len(movers)), planner.block
        n_left, has_choice = share // size, not (self._pilot.is_asked or self._pilot.is_skipped)
        n_needed = max(block, JOINT.fewest_to_learn) if has_choice and not state.joint.stages else 1
        if n_left < n_needed:
            return None if has_choice else []
        if pace.tolerance and state.joint.stages:
            errors = ((fit.slopes.value, fit.slopes.error, fit.dof) for fit in planner.fits)
            if all(pace.tolerance.is_met(*error).all() for error in errors):
                return []

        # A tolerance may end the work early, so the plan is then for fewer runs than are left.
        n_made = (2 * state.n_runs[movers].sum() + state.joint.n_evaluations) / size
        n_planned = min(n_left, round(JOINT.horizon * n_made) + block) if pace.tolerance else n_left
        forecast = planner.forecast(n_planned)
        with_margin = forecast.log_variance + JOINT.margin
        if has_choice and self._log_variance_on_axes(movers, planner, n_planned) < with_margin:
            return None

        n_in_all, most = n_planned + state.joint.n_evaluations // size, max(room // size, 1)
        if n_in_all < 2 * block:  # No stage can tell all the slopes apart.
            block = max(n_in_all // 4, JOINT.fewest_runs)
        n_trial = max(round(JOINT.trial_share * n_in_all / block), 1) * block
        has_time = (pace.rounds_left or math.inf) > JOINT.hurried
        has_runs = n_left >= max(2 * n_trial, JOINT.kept_share * n_in_all)
        if forecast.trial_radius and has_time and has_runs:
            return planner.batches(forecast.trial_radius, 0.0, min(n_trial, most), rng)

        n_round = int(pace.round_size(n_made, n_made + n_left, JOINT.least_growth))
        n_round = max(n_round // block, 2) * block
        if n_left - n_round < block or pace.rounds_left == 1:
            n_round = n_left
        return planner.batches(forecast.radius, forecast.inner_share, min(n_round, most), rng)

    def _is_ready(self) -> Array:
        """Mark the inputs whose slices are noisy, and are probably smooth and resolved."""
        state, is_asked, posteriors = self._state, self._pilot.is_asked, self._state.posteriors
        posterior, slices = posteriors.posterior, posteriors.fitted_slices
        is_trouble = posterior.is_unresolved | (posterior.hypotheses.rough_size > 0)
        is_smooth = ~posteriors.any_slice(posterior.probability(is_trouble) >= EVIDENCE.suspect)
        is_overdue = is_asked & (state.n_runs > self._longest_pilot)
        is_noisy = posteriors.is_fitted & ~posteriors.any_slice(np.isinf(slices.dof))
        # Runs that are all on one side of x would bias every other input's slope too.
        needed = joint_lengths(state) / JOINT.least_room
        _, sides = state.grid.admissible(np.arange(len(needed)), needed)
        may_move = (sides == 0) & (is_asked | ~state.directions.is_integer)
        return (is_smooth | is_overdue) & is_noisy & may_move

    def _log_variance_on_axes(self, movers: Array, planner: JointPlanner, n_runs: int) -> float:
        """Return a typical slope's log variance, if `n_runs` more runs went along the axes.

        Only a few axes are forecast. Each is judged by the change over its own reference step, so
        that their units do not matter.
        """
        state, direction = self._state, self._state.posteriors.fitted_slices.direction
        few = np.unique(np.linspace(0, len(movers) - 1, JOINT.compared_axes).round().astype(int))
        rows = np.flatnonzero(np.isin(direction, movers[few]))
        search = Search(state, rows, state.n_runs[direction[rows]] + max(n_runs // len(movers), 1))
        _, allocation = search.allocation
        log_variances = allocation.log_variance + 2 * np.log(search.contrasts.target_unit)
        log_squares = 2 * np.log(planner.reference)
        return log_variances.mean() + log_squares[few].mean() - log_squares.mean()
