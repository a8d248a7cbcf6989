"""One round of joint runs: which inputs may move together, and whether that pays.

An input is ready once its axis has shown a smooth, noisy slice with room on both sides. Unless the
user asked for random directions, the ready inputs move together only if

    log variance forecast for joint runs + margin <= log variance forecast for the axes.
"""

from __future__ import annotations

import math

import numpy as np

from skbv._typing import Array
from skbv.adaptive.acquisition import Search
from skbv.adaptive.axis_pilot import AxisPilot
from skbv.adaptive.joint_runs.planner import JointPlanner
from skbv.adaptive.joint_runs.slopes import JointFit
from skbv.adaptive.pace import Pace
from skbv.adaptive.settings import EVIDENCE, GRID, JOINT, SEARCH
from skbv.adaptive.state import State
from skbv.evaluation.evaluations import Batch
from skbv.strategies import SPSA, RandomDirections


class JointRound:
    def __init__(self, state: State, pace: Pace, pilot: AxisPilot) -> None:
        self._state, self._pace, self._pilot = state, pace, pilot

    def movers(self, unfinished: Array) -> Array:
        """Return the inputs that are ready to move together, once the pilot is over."""
        state, pilot, directions = self._state, self._pilot, np.flatnonzero(unfinished)
        none = np.empty(0, int)
        if not pilot.may_join:
            return none
        if pilot.is_skipped or (pilot.is_asked and self._pace.rounds_left == 1):
            return directions
        # Axes or joint runs are chosen once, as the pilot ends.
        is_open = (
            pilot.is_asked
            or state.joint.n_evaluations
            or np.median(state.n_runs) <= JOINT.longest_pilot * pilot.runs
        )
        if not (is_open and state.posteriors.slices):
            return none
        directions = directions[self._is_ready()[directions]]
        return directions if len(directions) > 1 else none

    @property
    def is_settled(self) -> Array:
        """Whether each direction is free of noise, and so will need few more runs, if any."""
        return self._state.posteriors.is_exact & (
            self._state.n_runs > JOINT.longest_pilot * self._pilot.runs
        )

    def batches(
        self, movers: Array, share: int, room: int, rng: np.random.Generator
    ) -> list[Batch] | None:
        """Propose a round out of `share` evaluations, or return None if the axes promise more."""
        state, pace = self._state, self._pace
        planner = joint_planner(state, movers)
        size, block = planner.strategy.run_size(len(movers)), planner.block
        made = (2 * state.n_runs[movers].sum() + state.joint.n_evaluations) / size
        n_left, has_choice = share // size, not (self._pilot.is_asked or self._pilot.is_skipped)
        if n_left < (
            max(block, JOINT.fewest_to_learn) if has_choice and not state.joint.stages else 1
        ):
            return None if has_choice else []
        fits = joint_fits(state, movers, planner)
        if pace.tolerance and state.joint.stages and self._is_met(fits):
            return []

        horizon = min(n_left, round(JOINT.horizon * made) + block) if pace.tolerance else n_left
        forecast = planner.forecast(list(fits.values()), horizon)
        if (
            has_choice
            and self._on_axes(movers, planner, horizon) < forecast.log_variance + JOINT.margin
        ):
            return None
        n_all, most = horizon + state.joint.n_evaluations // size, max(room // size, 1)
        if n_all < 2 * block:  # No stage can tell all the slopes apart.
            block = max(n_all // 4, JOINT.fewest_runs)
        n_trial = max(round(JOINT.trial_share * n_all / block), 1) * block
        may_wait = (pace.rounds_left or math.inf) > JOINT.hurried
        if (
            forecast.trial_radius
            and may_wait
            and n_left >= max(2 * n_trial, JOINT.kept_share * n_all)
        ):
            return planner.batches(forecast.trial_radius, 0.0, min(n_trial, most), rng)

        n_round = (
            max(int(pace.round_size(made, made + n_left, JOINT.least_growth)) // block, 2) * block
        )
        if n_left - n_round < block or pace.rounds_left == 1:
            n_round = n_left
        return planner.batches(forecast.radius, forecast.inner_share, min(n_round, most), rng)

    def _is_ready(self) -> Array:
        """Mark the inputs whose slices are probably resolved and smooth, and are noisy."""
        state, pilot, posteriors = self._state, self._pilot, self._state.posteriors

        posterior, directions = posteriors.posterior, np.arange(state.setting.p)
        trouble = posterior.probability(
            posterior.is_unresolved | (posterior.hypotheses.rough_size > 0)
        )
        is_ready = ~posteriors.any_slice(trouble >= EVIDENCE.suspect)
        is_ready |= pilot.is_asked & (state.n_runs > JOINT.longest_pilot * pilot.runs)
        # Runs that are all on one side of x would bias every other input's slope too.
        is_ready &= (
            state.grid.admissible(directions, modest_lengths(state) / JOINT.least_room)[1] == 0
        )
        is_ready &= posteriors.is_fitted & ~posteriors.any_slice(
            np.isinf(posteriors.fitted_slices.dof)
        )
        return is_ready & (pilot.is_asked | ~state.directions.is_integer)

    def _is_met(self, fits: dict[int, JointFit]) -> bool:
        assert self._pace.tolerance is not None
        dof = np.sum([stage.dof for stage in self._state.joint.stages], axis=0)
        return all(
            self._pace.tolerance.is_met(fit.slopes.value, fit.slopes.error, dof[j]).all()
            for j, fit in fits.items()
        )

    def _on_axes(self, movers: Array, planner: JointPlanner, n_runs: int) -> float:
        """Return the mean log variance that these runs would give along a few of the axes."""
        state, slices = self._state, self._state.posteriors.fitted_slices
        few = np.unique(np.linspace(0, len(movers) - 1, JOINT.compared_axes).round().astype(int))
        rows = np.flatnonzero(np.isin(slices.direction, movers[few]))
        allowance = state.n_runs[slices.direction[rows]] + max(n_runs // len(movers), 1)
        search = Search(state, rows, allowance)
        _, allocation = search.allocation
        log_variances = allocation.log_variance + 2 * np.log(search.contrasts.target_unit)
        # Go by the change over each input's own step, so that units do not matter.
        log_squares = 2 * np.log(planner.reference)
        return float(log_variances.mean() + log_squares[few].mean() - log_squares.mean())


def modest_lengths(state: State) -> Array:
    """Return the lengths for joint runs, capped by the prior that the inputs share.

    A linear input could take a wide step alone, but its interactions would bias other slopes.
    """
    posteriors = state.posteriors
    has_no_signal = posteriors.is_fitted
    if posteriors.slices:
        has_no_signal = has_no_signal & ~posteriors.any_slice(~posteriors.slices.has_no_signal)
    usual, short = posteriors.prior.quantiles(JOINT.modest_quantiles).T
    guess = np.where(has_no_signal & np.isinf(state.directions.room.min(axis=1)), short, usual)
    return np.minimum(posteriors.length, 2.0**guess)


def axis_slopes(state: State) -> tuple[Array, Array]:
    """Return the ``(k, p)`` slopes and errors along the axes; 0 and infinity if not fitted."""
    shape, slices = (len(state.record.alive), state.setting.p), state.posteriors.slices
    value, error = np.zeros(shape), np.full(shape, np.inf)
    if slices:
        summary, unit = state.posteriors.posterior.summary, state.posteriors.target_unit
        value[slices.output, slices.direction] = summary.value * unit
        error[slices.output, slices.direction] = summary.deviation * unit
    return value, error


def joint_planner(state: State, movers: Array) -> JointPlanner:
    """Return the planner for these inputs, with their sides, room and first steps."""
    setting, record, grid = state.setting, state.record, state.grid
    lengths, is_known = modest_lengths(state)[movers], np.zeros(len(movers), bool)
    if state.posteriors.slices:
        value, error = axis_slopes(state)
        is_known = (np.abs(value) > EVIDENCE.significant * error).max(axis=0)[movers]
    # An input moves both ways unless a bound leaves far too little room. If its slope has not
    # shown, its length is a mere guess, and the room must be smaller still.
    sides = grid.admissible(
        movers, lengths / np.where(is_known, JOINT.least_room, JOINT.least_room**3)
    )[1]
    below, above = state.directions.room[movers].T
    room = np.where(sides, np.where(sides > 0, above, below), np.minimum(below, above))
    room *= np.where(state.directions.is_integer[movers], 1, GRID.jointly_towards_bound)
    room = np.minimum(room, grid.limits[movers, sides])
    return JointPlanner(
        setting.domain,
        setting.strategy if isinstance(setting.strategy, RandomDirections) else SPSA(),
        state.joint,
        columns=movers,
        first_steps=np.minimum(lengths, 2 * room)
        * JOINT.first_radius
        * len(movers) ** -JOINT.first_narrowing,
        room=room,
        sides=sides,
        repeats_exactly=bool(record.centre and not record.noise.deviation.any()),
    )


def joint_fits(state: State, movers: Array, planner: JointPlanner) -> dict[int, JointFit]:
    """Return the fit for each output that steers."""
    stages, slices = (
        [stage.of_inputs(movers) for stage in state.joint.stages],
        state.posteriors.slices,
    )
    outputs = slices.output[slices.direction == movers[0]].tolist() if slices else []
    if stages and not outputs:
        outputs = np.flatnonzero(stages[0].deviation)[: SEARCH.most_steering_outputs].tolist()
    if not outputs:
        return {}
    lengths, (value, error) = modest_lengths(state)[movers], axis_slopes(state)
    return {
        j: JointFit(
            stages,
            j,
            planner.reference,
            lengths,
            value[j, movers],
            error[j, movers],
            state.change_noise[j],
        )
        for j in outputs
    }
