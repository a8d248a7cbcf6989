"""The descent as a procedure, which absorbs a round, proposes the next, and infers a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.optimize import settings
from skbv.optimize.descent.budget import NextRound
from skbv.optimize.descent.coordinates import Coordinates
from skbv.optimize.descent.oracle_record import OracleRecord
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rare_events import RareEvents
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.sampling import least_size, repeats
from skbv.optimize.descent.state import Iterate, Minimum, Row, State
from skbv.optimize.descent.status import best_supported, success_and_message
from skbv.optimize.descent.trust_region import first_region
from skbv.optimize.descent.update import absorb_round
from skbv.optimize.descent.warm_start import warm_started
from skbv.optimize.surrogate.samples import mean_and_stderr


@dataclass(frozen=True)
class Descent:
    """A trust-region search, in `coordinates` if given. Batches and results use the inputs.

    `problem` is a callable because the oracle's outputs are unknown until it has been evaluated.
    """

    problem: Callable[[], SearchProblem]
    coordinates: Coordinates | None = None

    def start(self) -> State:
        problem = self.problem()
        x = problem.domain.x
        n, widths, unseen = len(problem.stochastic), problem.first_widths, Iterate.unseen(x)
        oracle = OracleRecord(
            (x, x),
            np.zeros_like(x, bool),
            (True,) * n,
            (RareEvents(),) * (n + 1),
            np.empty((0, len(x))),
        )
        region = first_region(problem, x, least_size(problem.domain), widths)
        return State(region, oracle, widths, unseen, unseen, unseen)

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        if not (batches := [batch for batch in evaluations if batch.size]):
            return state
        if coordinates := self.coordinates:
            known = [state.start.x, state.last.x, state.region.x, *state.oracle.suspects]
            batches = [replace(b, points=coordinates.from_inputs(b.points, known)) for b in batches]
        problem, is_first = self.problem(), np.isnan(state.start.fun)
        rounds = [Round(batches, statistic, state.region.x) for statistic in problem.statistics]
        state = replace(state, n_evaluations=state.n_evaluations + len(rounds[0].values))
        state = absorb_round(problem, state, rounds)
        if problem.earlier_runs and is_first and not np.isnan(state.start.fun):
            state = warm_started(problem, state, problem.earlier_runs)
        best = best_supported(state)
        x = coordinates.within_bounds(best.x) if coordinates else best.x
        row = Row(state.n_evaluations, x, best.fun, best.fun_stderr, best.measurements)
        return replace(state, history=(*state.history, row))

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        batches = NextRound(self.problem(), state, rng).batches(remaining)
        if coordinates := self.coordinates:
            return [replace(b, points=coordinates.within_bounds(b.points)) for b in batches]
        return batches

    def infer(self, state: State) -> Minimum:
        if (edge_gain := state.oracle.edge_gain) > state.incumbent.resolution:
            point = replace(state.incumbent, resolution=edge_gain, is_located=False)
            state = replace(state, incumbent=point)
        best = best_supported(state)
        if self.coordinates:  # Of the slope, only the part along the linear equalities is known.
            tangents = self.coordinates.tangents(best.x)
            scales = np.abs(tangents).max(axis=0)
            inverse = np.linalg.pinv(tangents / scales) / scales[:, None]
            best = replace(
                best,
                x=self.coordinates.within_bounds(best.x),
                gradient=best.gradient @ inverse,
                gradient_stderr=np.sqrt(best.gradient_stderr**2 @ inverse**2),
                regression=best.regression and best.regression.mapped(tangents, inverse),
            )
        return Minimum(best, state.history, *success_and_message(self.problem(), state))


@dataclass(frozen=True)
class AllInputsFixed:
    """With no input free to move, it only measures the statistics. Its state is the batches."""

    problem: Callable[[], SearchProblem]

    def start(self) -> list[Evaluations]:
        return []

    def absorb(self, state: list[Evaluations], new: Sequence[Evaluations]) -> list[Evaluations]:
        return [*state, *new]

    def propose(self, state: list[Evaluations], left: int, rng: np.random.Generator) -> list[Batch]:
        runs = repeats(self.problem().domain.x, min(left, settings.MOST_REPEATS))
        return [] if state else [Batch(runs)]

    def infer(self, state: list[Evaluations]) -> Minimum:
        problem = self.problem()
        x = problem.domain.x
        if not state:
            return Minimum(Iterate.unseen(x), (), False, "x0 has no value yet.")
        own, *others = (Round(state, statistic, x) for statistic in problem.statistics)
        measured = tuple(
            constraint.measure(one.values, are_events=one.are_events)
            for constraint, one in zip(problem.stochastic, others)
        )
        no_slope = np.zeros_like(x)
        best = Iterate(
            x,
            *mean_and_stderr(own.values),
            no_slope,
            no_slope,
            0.0,
            0.0,
            0.0,
            measurements=measured,
        )
        return Minimum(
            best, (), not best.violation, "Every input is fixed by bounds or equalities."
        )
