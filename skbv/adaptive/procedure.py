"""Estimate the derivatives of a noisy oracle at one point, choosing the steps round by round.

`Adaptive` is the main procedure of `AdaptiveFD`, and also serves as the pilot of ``d="auto"``. The
loop in `skbv.study.run` asks it to *propose* a round of points, evaluates them, and has it *absorb*
the values, until the budget is spent or the work is done. It can *infer* the result at any time.
All three rest on the *step model* (`skbv.adaptive.model`), a Gaussian process for the function
along each direction. A *direction* is the axis of one input or, for a mixed entry of a Hessian, a
pair of inputs.

A *run* is the few evaluations that give one difference quotient. A round holds up to three kinds:

- repeats at x, which measure the noise;
- runs along the directions, at the steps that `search` chooses;
- *joint* runs, which move many inputs at once. They begin after a few runs along each axis
  (`axis_pilot`), if they promise a smaller variance or the user has asked for random directions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.axis_pilot import AxisPilot
from skbv.adaptive.directions import CORNERS, Setting
from skbv.adaptive.evidence.runs import AT_X
from skbv.adaptive.joint_runs.round import JointRound
from skbv.adaptive.pace import Pace, Policy, repeats_at_x
from skbv.adaptive.report import infer
from skbv.adaptive.search.round import (
    DirectionRound,
    allowances,
    unfinished_directions,
    with_mixed_directions,
)
from skbv.adaptive.settings import ROUNDS
from skbv.adaptive.state import LAST_ROUND_OF, State
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.exceptions import OracleError
from skbv.results.inference import Inference
from skbv.strategies import (
    Backward,
    Central,
    Direct,
    Forward,
    Hessian,
    RandomDirections,
    Second,
    Strategy,
)

LEAST_AT_X = 2  # With fewer evaluations at x, the noise could not be measured.


@dataclass(frozen=True)
class Adaptive:
    """A `Procedure` for one point. It keeps nothing itself; all is in the `State`."""

    setting: Setting
    policy: Policy

    def start(self) -> State:
        return State.start(self.setting)

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        return state.absorbed(evaluations)

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        """Return the next round's batches, or none if the work is done."""
        policy, p = self.policy, self.setting.p
        least = self.setting.strategy.run_size(1) if state.record.centre else 1
        # Once the last round that `max_rounds` allows has been made, only a larger budget starts
        # another. A few evaluations that were left over do not.
        if remaining < least or state.ended_budget >= state.n_evaluations + remaining:
            return []
        n_directions = self.setting.n_directions
        rounds_left = policy.max_rounds and max(policy.max_rounds - state.n_rounds, 1)
        pace = Pace(state.n_evaluations + remaining, n_directions, policy.tolerance, rounds_left)
        pilot = AxisPilot(state, policy, pace)
        at_x = self._at_x(state, pace, 1 if pilot.is_skipped else p, remaining)
        # If the oracle has only failed at x so far, nothing else is worth running.
        if at_x and state.n_evaluations and not state.record.centre and rounds_left != 1:
            return at_x
        spare = remaining - sum(batch.size for batch in at_x)
        # `room` is the most evaluations that the memory allows in a round. A user who limits the
        # rounds has chosen a short wait over a small memory, so no such limit then applies.
        room = spare if rounds_left else 2 * runs_per_round(2, p)

        state = with_mixed_directions(state, pace)
        state.grid.check_can_move()
        unfinished, together = unfinished_directions(state, pace), []
        first = pilot.wanted(unfinished)
        joint = JointRound(state, pace, pilot)
        if not first.any() and len(movers := joint.movers(unfinished)):
            # The `movers` are the inputs that may take part in joint runs. The other directions
            # keep their equal shares of the budget, unless they have no noise and need little more.
            others = unfinished.copy()
            others[movers] = False
            owed = pace.budget // n_directions - state.n_runs * self.setting.run_sizes
            needy = others & ~joint.is_settled
            share = max(spare - int(owed[needy].clip(0).sum()), 0)
            if (runs := joint.batches(movers, share, room, rng)) is not None:
                unfinished, together = others, runs
                spare -= share if runs and needy.any() else sum(batch.size for batch in runs)
        along = _along_directions(state, pace, unfinished, first, spare, room)
        batches = at_x + along + together
        # This note is stored with the runs, so that a resumed study knows that its rounds are
        # spent.
        if batches and rounds_left == 1:
            batches[0] = replace(batches[0], note={LAST_ROUND_OF: pace.budget})
        return batches

    def _at_x(self, state: State, pace: Pace, n_axes: int, remaining: int) -> list[Batch]:
        """Propose the repeats at x that measure the noise, if they have not been made yet.

        They leave enough of the budget for one run along `n_axes` axes and along each mixed
        direction. The batch is not marked as exploratory, so an exception that the oracle raises at
        x is not taken for a step that went too far.
        """
        n_tried, sizes = state.record.n_runs[AT_X], self.setting.run_sizes
        if (state.record.centre and state.n_runs.any()) or self.setting.is_direct:
            return []
        n = int(repeats_at_x(pace.budget))
        spare = remaining - int(sizes[0] * n_axes + sizes[self.setting.p :].sum())
        # The rounds that this point made together with other points had only a few repeats at x.
        if state.record.centre:
            n = min(n - n_tried, spare)
        elif n_tried < min(ROUNDS.tries_at_x * n, pace.budget // 2):
            n = min(max(min(n, spare), LEAST_AT_X), remaining)
        else:
            raise OracleError(
                f"Too many failures: the oracle failed in all {n_tried} evaluations at x itself. "
                "Mend it, or choose a point where it works."
            )
        return [Batch(np.tile(self.setting.domain.x, (n, 1, 1)))] if n > 0 else []

    def infer(self, state: State) -> Inference:
        return infer(state)


def _along_directions(
    state: State, pace: Pace, directions: Array, first: Array, spare: int, room: int
) -> list[Batch]:
    """Propose the runs along the directions that the mask `directions` marks.

    If the axis pilot still wants runs, whose numbers are in `first`, only those are proposed. The
    directions have `spare` evaluations left in all, and the memory has `room` for so many in this
    round. If directions without noise turn out to want no more runs, their share goes to the
    others.
    """
    n_left = allowances(state, directions, spare)
    if first.any() and (runs := DirectionRound(state, pace, n_left, first).batches(spare, room)):
        return runs
    runs = DirectionRound(state, pace, n_left, n_left).batches(spare, room)
    is_spent = directions & state.posteriors.is_exact & (n_left > 0)
    if runs or not is_spent.any():
        return runs
    return _along_directions(state, pace, directions & ~is_spent, np.zeros_like(first), spare, room)


def least_budget(strategy: Strategy, p: int) -> int:
    """Return the evaluations for the noise at x and for one run along each direction."""
    if isinstance(strategy, RandomDirections):
        return LEAST_AT_X + 2 + strategy.one_measurement
    if type(strategy) not in (Central, Forward, Backward, Second, Hessian, Direct):
        raise ValueError(
            f"Steps cannot be chosen from the data for strategy={strategy!r}. Use it in one of the "
            "paper's estimators, with a numeric d."
        )
    if isinstance(strategy, Direct):
        return LEAST_AT_X + 1
    n_mixed = p * (p - 1) // 2 if isinstance(strategy, Hessian) else 0
    return LEAST_AT_X + p * (strategy.derivative + 1) + CORNERS * n_mixed
