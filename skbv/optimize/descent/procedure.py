"""The interface through which `skbv.minimize` and `skbv.least_squares` drive the search.

The search proceeds in *rounds*, each a set of simulator evaluations that can run in parallel. The
caller gets a state from `start`. It then alternates between `propose`, which returns the points of
the next round, and `absorb`, which takes in their values. At any time, `infer` turns the state into
a result. None of these methods calls the simulator (the *oracle*).

`Descent` is the trust-region search, whose algorithm is in `iteration`. `AllInputsFixed` takes its
place when bounds and equalities leave nothing to search.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.optimize import settings
from skbv.optimize.descent.iteration import Iteration
from skbv.optimize.descent.next_round import NextRound
from skbv.optimize.descent.oracle_record import OracleRecord
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.sampling import least_size, repeats
from skbv.optimize.descent.state import Iterate, Minimum, Row, State
from skbv.optimize.descent.status import best_supported, success_and_message
from skbv.optimize.descent.trust_region import TrustRegion
from skbv.optimize.descent.warm_start import start_from_earlier_runs
from skbv.optimize.surrogate.samples import mean_and_stderr


@dataclass(frozen=True)
class Descent:
    """The trust-region search, with the methods of `skbv.study.protocol.Procedure`.

    Batches and results hold the user's inputs. The state holds the search's own coordinates, in
    which some inputs may be logarithms and others are eliminated by linear equalities. `problem` is
    a callable because the oracle's outputs are unknown until it has been evaluated.
    """

    problem: Callable[[], SearchProblem]

    def start(self) -> State:
        """Return the state before any evaluation."""
        problem = self.problem()
        x, widths = problem.domain.x, problem.first_widths
        region = TrustRegion.first(problem, x, least_size(problem.domain), widths)
        oracle, unseen = OracleRecord.empty(x, len(problem.stochastic)), Iterate.unseen(x)
        return State(region, oracle, widths, start=unseen, last=unseen, incumbent=unseen)

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        """Return the state after one round, with the best point so far added to its history."""
        if not (batches := [batch for batch in evaluations if batch.size]):
            return state
        problem, is_first = self.problem(), np.isnan(state.start.fun)
        if coordinates := problem.coordinates:
            # Repeats are recognized by exact equality, so the points that a round may repeat must
            # convert back without rounding. The suspects are earlier points that are run again
            # because their values may have been rare events.
            known = [state.start.x, state.last.x, state.region.x, *state.oracle.suspects]
            batches = [replace(b, points=coordinates.from_inputs(b.points, known)) for b in batches]
        state = copy.copy(state)
        Iteration(problem, state, batches).run()
        if problem.earlier_runs and is_first and not np.isnan(state.start.fun):
            start_from_earlier_runs(problem, state, problem.earlier_runs)
        best = best_supported(state)
        x = problem.to_inputs(best.x)
        state.history += (
            Row(state.n_evaluations, x, best.fun, best.fun_stderr, best.measurements),
        )
        return state

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        """Return the next round's batches, or none once the search is over."""
        return NextRound(self.problem(), state, rng).batches(remaining)

    def infer(self, state: State) -> Minimum:
        """Return the best point, in the user's inputs, and whether the search has succeeded.

        That point is the search's current candidate (the *incumbent*), unless the evidence is too
        weak to prefer it to the start. `status.best_supported` has the rule.
        """
        problem = self.problem()
        # The resolution is the fitted model's upper limit on what is left to gain. Beside a region
        # where the oracle fails, the model cannot see what a move along the edge would gain.
        # `edge_gain` is a separate bound on that, and the larger of the two is reported.
        if (edge_gain := state.oracle.edge_gain) > state.incumbent.resolution:
            point = replace(state.incumbent, resolution=edge_gain, is_located=False)
            state = replace(state, incumbent=point)
        best = best_supported(state)
        if problem.coordinates:
            # Convert the gradient to the inputs by the chain rule. Under linear equalities, only
            # its projection on the directions that they allow is known. The columns of the Jacobian
            # are scaled so that the pseudoinverse does not drop a small one.
            tangents = problem.coordinates.tangents(best.x)
            scales = np.abs(tangents).max(axis=0)
            inverse = np.linalg.pinv(tangents / scales) / scales[:, None]
            best = replace(
                best,
                x=problem.to_inputs(best.x),
                gradient=best.gradient @ inverse,
                # The covariance is not kept, so the coordinates' errors are taken as independent.
                # That is an approximation where equalities mix the coordinates.
                gradient_stderr=np.sqrt(best.gradient_stderr**2 @ inverse**2),
                regression=best.regression and best.regression.mapped(tangents, inverse),
            )
        return Minimum(best, state.history, *success_and_message(problem, state))


@dataclass(frozen=True)
class AllInputsFixed:
    """The procedure when no input is free to move: one round that measures the statistics.

    Its state is the list of the batches that have been evaluated.
    """

    problem: Callable[[], SearchProblem]

    def start(self) -> list[Evaluations]:
        """Return the state before any evaluation."""
        return []

    def absorb(self, state: list[Evaluations], new: Sequence[Evaluations]) -> list[Evaluations]:
        """Return the batches so far."""
        return state + [batch for batch in new if batch.size]

    def propose(self, state: list[Evaluations], left: int, rng: np.random.Generator) -> list[Batch]:
        """Return one batch that repeats the only possible point, or none if it has been run."""
        runs = repeats(self.problem().domain.x, min(left, settings.MOST_REPEATS))
        return [] if state else [Batch(runs)]

    def infer(self, state: list[Evaluations]) -> Minimum:
        """Return the point with its measured statistics."""
        problem = self.problem()
        x = problem.domain.x
        if not state:
            return Minimum(Iterate.unseen(x), (), False, "x0 has no value yet.")
        own, *others = (Round(state, statistic, x) for statistic in problem.statistics)
        pairs, no_slope = zip(problem.stochastic, others), np.zeros_like(x)
        best = Iterate(
            x,
            *mean_and_stderr(own.values),
            gradient=no_slope,
            gradient_stderr=no_slope,
            gain=0.0,
            gain_stderr=0.0,
            resolution=0.0,
            measurements=tuple(c.measure(one.values, one.is_binary) for c, one in pairs),
        )
        return Minimum(
            best, (), not best.violation, "Every input is fixed by bounds or equalities."
        )
