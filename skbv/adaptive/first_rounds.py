"""Choose the cheap method that all points try first, and hand over the points that it leaves.

A *row* is one point of x. All rows make their first rounds together, under one of two methods.

- `PilotedRows` is a fixed design for slopes. It applies if a pilot at a few rows has found noise,
  or a *staircase*: a function with many small jumps, such as a tree model.
- Otherwise the `Ladder` applies. It extrapolates from a geometric sequence of steps, its *rungs*,
  which is enough for a smooth oracle without noise.

`piloted_rows_for` and `ladder_for` return None where their method cannot be used. A derivative is
*settled* if the first method's value for it is final. A row that is not settled in full goes on
alone under `AfterLadder`. That wraps a procedure for noisy oracles, which is built on a Gaussian
process, the *step model*, and gives it whichever of the earlier runs it can use.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.procedure import AT_X, NOTE, OTHERS, REPEATS, RUNGS, Ladder, Progress
from skbv.adaptive.piloted.procedure import PilotedRows
from skbv.adaptive.procedure import least_budget
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference
from skbv.results.rows import row_of
from skbv.strategies import Backward, Central, Direct, Forward, Strategy
from skbv.study.protocol import Procedure


def ladder_for(
    domain: Domain, strategy: Strategy, budget: int, max_rounds: int | None
) -> Ladder | None:
    """Return the ladder, or None if the budget is too small or the rounds are limited.

    It is also None for a `Direct` oracle, whose step is an accuracy parameter ``delta``. The ladder
    starts with tiny steps, and a smaller ``delta`` usually costs more.
    """
    if isinstance(strategy, Direct) or max_rounds:
        return None
    ladder = Ladder(domain, strategy, budget, least_budget(strategy, len(domain.x)))
    return ladder if ladder.spare >= 2 else None


def piloted_rows_for(domain: Domain, strategy: Strategy, budget: int) -> PilotedRows | None:
    """Return the fixed design, or None unless a pilot has found noise or a staircase.

    It is also None unless the strategy is a first difference along the axes, and the design
    `is_possible`.
    """
    start = domain.start
    is_rough = np.any(start.noise) or np.any(start.grain)
    if not is_rough or type(strategy) not in (Central, Forward, Backward):
        return None
    rows = PilotedRows(domain, strategy.side, budget)
    return rows if rows.is_possible else None


class LadderResult(NamedTuple):
    """What the ladder has found at one row."""

    answer: Inference
    is_settled: Array  # (k, entries), for k outputs and the entries of the gradient or Hessian
    treads: Array  # (p,), for each input the least step that shows a staircase's trend, or 0


@dataclass(frozen=True)
class AfterLadder:
    """The `Procedure` of a row that the first rounds have not settled in full.

    It replays any runs of the ladder to learn what they showed. The procedure that `build` returns
    then takes over. On a staircase, its steps must be wide enough to leave the *tread*, the flat or
    smooth piece that holds x. Entries that the ladder has settled keep its values, unless noise
    shows after all.
    """

    domain: Domain
    ladder: Ladder | None
    build: Callable[[Domain], Procedure[Any, Inference]]

    def start(self) -> Handover:
        return Handover(self, ())

    def absorb(self, state: Handover, evaluations: Sequence[Evaluations]) -> Handover:
        if state.later is None and all(NOTE in batch.note for batch in evaluations):
            return Handover(self, (*state.rounds, *evaluations))
        procedure, inner = state.model
        later = procedure, procedure.absorb(inner, evaluations)
        return replace(state, later=later, kept=state.settled)

    def propose(self, state: Handover, remaining: int, rng: np.random.Generator) -> list[Batch]:
        procedure, inner = state.model
        return procedure.propose(inner, remaining, rng)

    def infer(self, state: Handover) -> Inference:
        if state.later is None and state.settled and state.settled.is_settled.all():
            return state.settled.answer
        procedure, inner = state.model
        answer = procedure.infer(inner)
        return _with_settled(answer, state.settled) if state.settled else answer


@dataclass(frozen=True)
class Handover:
    """The state of `AfterLadder`."""

    owner: AfterLadder
    rounds: tuple[Evaluations, ...]  # the batches that the ladder made
    # Both are None until other runs than the ladder's are absorbed. From then on, `later` holds the
    # next procedure with its state, and `kept` holds the ladder's result.
    later: tuple[Procedure[Any, Inference], Any] | None = None
    kept: LadderResult | None = None

    @cached_property
    def _progress(self) -> Progress | None:
        """The ladder's state after a replay of its runs, or None if it has no rungs or met noise.

        The runs may come from a file that another release wrote, so the replay stops at the first
        batch that this release's ladder would not have made.
        """
        domain, ladder, rounds = self.owner.domain, self.owner.ladder, self.rounds
        if not (ladder and rounds and rounds[0].note[NOTE] == AT_X) or len(rounds) < 2:
            return None
        progress = replace(ladder, domain=domain).start(domain.x[None])
        for batch in rounds:
            kind, expected = batch.note[NOTE], progress.expected(batch.size)
            if kind not in (AT_X, REPEATS):
                if expected is None:
                    break
                _, moves = expected
                if not np.array_equal(moves.points(progress.x), batch.points[:, 0]):
                    break
            progress.take(kind, np.zeros(batch.size, int), batch.values[:, 0])
        progress.finish()
        return None if progress.is_noisy[0] else progress

    @cached_property
    def settled(self) -> LadderResult | None:
        """The ladder's result, or None if it has none."""
        if self.later or self._progress is None:
            return self.kept
        answer, is_settled = self._progress.answer()
        return LadderResult(row_of(answer, 0), is_settled[0], self._progress.treads()[0])

    @cached_property
    def model(self) -> tuple[Procedure[Any, Inference], Any]:
        """The procedure that follows the ladder, and its state after the runs that it can use."""
        if self.later:
            return self.later
        domain, usable = self.owner.domain, []
        treads = self.settled.treads if self.settled else np.zeros(len(domain.x))
        domain = replace(domain, min_step=np.fmax(domain.least_step, treads), max_step=domain.reach)
        noise = domain.start.noise
        if self._progress is None and noise is not None and not noise.any():
            # The ladder has no result for this row, as when noise has shown, but the pilot saw no
            # noise. Steps that the pilot took from the ladder would be far too narrow under noise,
            # so its steps are dropped.
            domain = replace(domain, start=replace(domain.start, steps=None))
        procedure = self.owner.build(domain)
        # If noise has shown, the equal values at x were luck. The nearest rungs are then counted as
        # evaluations at x, since as steps they would draw the search far too close. Moves up to
        # `as_at_x` are treated in that way.
        as_at_x = self._nearest_rungs() * (self._progress is None) * ~domain.is_whole
        for batch in self.rounds:
            is_near = np.abs(batch.points - domain.x) <= as_at_x
            batch = replace(batch, points=np.where(is_near, domain.x, batch.points))
            moves = np.abs(batch.points[:, 0] - domain.x)
            # A point on the tread that holds x says nothing of the trend. A failed point is dropped
            # too, since another input may have caused the failure if both were in one call.
            is_usable = ~((moves > 0) & (moves < 0.9 * treads)).any(axis=1)
            is_usable &= ~(batch.exploratory & np.isnan(batch.values[:, 0]).all(axis=1))
            if batch.note[NOTE] != OTHERS and is_usable.any():
                points, values = batch.points[is_usable], batch.values[is_usable]
                usable.append(replace(batch, points=points, values=values, runs=None))
        state = procedure.start()
        return procedure, procedure.absorb(state, usable) if usable else state

    def _nearest_rungs(self) -> Array:
        """Return how far the ladder's first two batches of rungs moved each input."""
        x = self.owner.domain.x
        first = [batch.points[:, 0] for batch in self.rounds if batch.note[NOTE] == RUNGS][:2]
        return np.abs(np.vstack([x, *first]) - x).max(axis=0)


def _with_settled(answer: Inference, found: LadderResult) -> Inference:
    """Return the step model's `answer`, with the ladder's values for the entries that it settled.

    An entry keeps the model's value if the model has since found noise in it.
    """
    ladder = found.answer
    is_kept = found.is_settled & ~(answer.diagnostics["noise"] > 0)
    names = "value", "stderr", "bias", "total_stderr", "dof"
    merged: Any = {
        name: np.where(is_kept, getattr(ladder, name), getattr(answer, name)) for name in names
    }
    diagnostics = dict(answer.diagnostics)
    for name in diagnostics.keys() & ladder.diagnostics.keys():
        diagnostics[name] = np.where(is_kept, ladder.diagnostics[name], diagnostics[name])
    diagnostics["trend"] = diagnostics.get("trend", False) | ladder.diagnostics["trend"]
    # A Hessian has more entries than steps, and keeps the model's steps.
    p = len(answer.step)
    is_axis = is_kept[:, :p].all(axis=0) & (is_kept.shape[1] == p)
    return replace(
        answer,
        **merged,
        step=np.where(is_axis, ladder.step, answer.step),
        diagnostics=diagnostics,
        doubts=[*answer.general_doubts, *filter(None, dict.fromkeys(diagnostics["warning"].flat))],
        runs=None if is_kept.any() else answer.runs,
    )
