"""Decide whether the next round has *joint runs*, which move many inputs at once, and how many.

A *round* is a set of evaluations that are proposed together. `Adaptive` builds a `JointRound` for
each, asks `movers` which inputs may move together, and asks `batches` for their runs. The
alternative is to go on *along the axes*, moving one input at a time, as a short *pilot* has done
first.

An input is *ready* to move with others once the runs along its axis have shown outputs that are
noisy and smooth, and it has room on both sides of x. The ready inputs move together if the user
asked for random directions, or else if

    forecast for joint runs + JOINT.margin <= forecast for runs along the axes,

where each forecast is of a typical slope's log variance after the planned runs. If the budget is
too small for a pilot, all the inputs move together from the start.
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

    The attribute `is_settled` marks the inputs that have shown no noise in more runs than the
    longest pilot has. They will need few more runs if any, so no budget is kept back for them.
    """

    def __init__(self, state: State, pace: Pace, pilot: AxisPilot) -> None:
        self._state, self._pace, self._pilot = state, pace, pilot
        self._longest_pilot = JOINT.longest_pilot * pilot.runs
        self.is_settled = state.posteriors.is_exact & (state.n_runs > self._longest_pilot)

    def movers(self, unfinished: Array) -> Array:
        """Return the indices of the inputs that may move together now, which may be none.

        `unfinished` marks the inputs that still need runs. All of them move if there is no budget
        for a pilot, or if the user asked for random directions and this is the last round.
        """
        state, pilot = self._state, self._pilot
        if pilot.is_skipped or (pilot.may_join and pilot.is_asked and self._pace.rounds_left == 1):
            return np.flatnonzero(unfinished)
        # Unless the user asked for them, joint runs can begin only soon after the pilot. If they
        # have not begun by then, the work stays along the axes.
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
        """Return the next joint runs of the `movers`, or None if they should go on along the axes.

        `share` is the number of evaluations that these inputs have left, and `room` is the number
        that fit in memory at once. The list is empty if the tolerance is met, or if no run can be
        afforded.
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

        # A block is the number of runs from which a regression can separate all the slopes. A trial
        # is a few blocks at one radius, or common multiple of the steps, to learn whether that
        # radius is better.
        n_in_all, most = n_planned + state.joint.n_evaluations // size, max(room // size, 1)
        if n_in_all < 2 * block:  # The runs are too few for two whole blocks.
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
        """Return whether each input is ready to move together with others.

        All its outputs must be noisy. They must also probably be smooth, with no feature finer than
        the steps tried, and the input must not be an integer. If the user asked for random
        directions, an integer may move, and so may an input whose smoothness is still in doubt
        after the longest pilot.
        """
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

        The forecast is costly, so it is made for only a few inputs. Each of their slopes is
        multiplied by its step in `planner.reference`, so that its units do not matter. The mean is
        then converted back with the geometric mean of all those steps, which makes it comparable
        with the forecast for joint runs.
        """
        state, direction = self._state, self._state.posteriors.fitted_slices.direction
        few = np.unique(np.linspace(0, len(movers) - 1, JOINT.compared_axes).round().astype(int))
        rows = np.flatnonzero(np.isin(direction, movers[few]))
        search = Search(state, rows, state.n_runs[direction[rows]] + max(n_runs // len(movers), 1))
        _, allocation = search.allocation
        log_variances = allocation.log_variance + 2 * np.log(search.contrasts.target_unit)
        log_squares = 2 * np.log(planner.reference)
        return log_variances.mean() + log_squares[few].mean() - log_squares.mean()
