"""The rounds that rows make together before the step model, and the way from those to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.procedure import AT_X, NOTE, OTHERS, REPEATS, RUNGS, Ladder, Progress
from skbv.adaptive.piloted import PilotedRows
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
    """The ladder, unless the budget or the rounds are too few. `Direct` has none.

    A smaller ``delta`` usually costs more, so a `Direct` oracle goes only as far down as pays.
    """
    if isinstance(strategy, Direct) or max_rounds:
        return None
    ladder = Ladder(domain, strategy, budget, least_budget(strategy, len(domain.x)))
    return ladder if ladder.spare >= 2 else None


def piloted_rows_for(domain: Domain, strategy: Strategy, budget: int) -> PilotedRows | None:
    """For slopes along the axes, if a pilot has found noise or a staircase."""
    start = domain.start
    is_rough = np.any(start.noise) or np.any(start.grain)
    if not is_rough or type(strategy) not in (Central, Forward, Backward):
        return None
    rows = PilotedRows(domain, strategy.side, budget)
    return rows if rows.is_possible else None


@dataclass(frozen=True)
class AfterLadder:
    """The `Procedure` of a row that the ladder has not settled whole.

    It goes through the ladder's runs again to learn what they showed. The procedure from `build`
    then takes over, with no step narrower than a tread of any staircase. Entries that the ladder
    has settled keep its values, unless noise shows after all.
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
        return replace(
            state, later=(state.settled, procedure, procedure.absorb(inner, evaluations))
        )

    def propose(self, state: Handover, remaining: int, rng: np.random.Generator) -> list[Batch]:
        procedure, inner = state.model
        return procedure.propose(inner, remaining, rng)

    def infer(self, state: Handover) -> Inference:
        if state.later is None and state.settled and state.settled[1].all():
            return state.settled[0]
        procedure, inner = state.model
        answer = procedure.infer(inner)
        return _with_settled(answer, *state.settled) if state.settled else answer


@dataclass(frozen=True)
class Handover:
    """The ladder's runs; and once others follow, its answer, the next procedure and its state."""

    owner: AfterLadder
    rounds: tuple[Evaluations, ...]
    later: tuple[Any, Procedure[Any, Inference], Any] | None = None

    @cached_property
    def _progress(self) -> Progress | None:
        """None if the runs are not those that this release's ladder would make."""
        domain, ladder, rounds = self.owner.domain, self.owner.ladder, self.rounds
        if not (ladder and rounds and rounds[0].note[NOTE] == AT_X) or len(rounds) < 2:
            return None
        progress = replace(ladder, domain=domain).start(domain.x[None])
        for batch in rounds:
            kind, expected = batch.note[NOTE], progress.expected(batch.size)
            points = expected[1].points(progress.x) if expected else None
            if kind not in (AT_X, REPEATS) and not np.array_equal(points, batch.points[:, 0]):
                break
            progress.take(kind, np.zeros(batch.size, int), batch.values[:, 0])
        progress.finish()
        return None if progress.is_noisy[0] else progress

    @cached_property
    def settled(self) -> tuple[Inference, Array, Array] | None:
        """The ladder's answer, its ``(k, entries)`` settled values, and its ``(p,)`` treads."""
        if self.later:
            return self.later[0]
        if self._progress is None:
            return None
        answer, is_settled = self._progress.answer()
        return row_of(answer, 0), is_settled[0], self._progress.treads()[0]

    @cached_property
    def model(self) -> tuple[Procedure[Any, Inference], Any]:
        """The next procedure, and its state after the runs that it can use."""
        if self.later:
            return self.later[1:]
        domain, usable = self.owner.domain, []
        treads = self.settled[2] if self.settled else np.zeros(len(domain.x))
        domain = replace(domain, min_step=np.fmax(domain.least_step, treads), max_step=domain.reach)
        procedure = self.owner.build(domain)
        # If the very first rungs have shown noise, the ties at x were luck. Those rungs are so
        # near that they count as x, and as steps they would draw the search far too close.
        is_luck = self._progress is None and [b.note[NOTE] for b in self.rounds] == [
            AT_X,
            RUNGS,
            RUNGS,
        ]
        for batch in self.rounds:
            if is_luck and not domain.is_whole.any():
                batch = replace(batch, points=np.broadcast_to(domain.x, batch.points.shape))
            moves = np.abs(batch.points[:, 0] - domain.x)
            # A point on the first tread says nothing of the trend. A failure may be another
            # input's, if the two were in one call.
            is_usable = ~((moves > 0) & (moves < 0.9 * treads)).any(axis=1)
            is_usable &= ~(batch.exploratory & np.isnan(batch.values[:, 0]).all(axis=1))
            if batch.note[NOTE] != OTHERS and is_usable.any():
                points, values = batch.points[is_usable], batch.values[is_usable]
                usable.append(replace(batch, points=points, values=values, runs=None))
        state = procedure.start()
        return procedure, procedure.absorb(state, usable) if usable else state


def _with_settled(answer: Inference, ladder: Inference, is_settled: Array, _: Array) -> Inference:
    is_kept = is_settled & ~(answer.diagnostics["noise"] > 0)
    names = "value", "stderr", "bias", "total_stderr", "dof"
    merged: Any = {
        name: np.where(is_kept, getattr(ladder, name), getattr(answer, name)) for name in names
    }
    diagnostics = dict(answer.diagnostics)
    for name in diagnostics.keys() & ladder.diagnostics.keys():
        diagnostics[name] = np.where(is_kept, ladder.diagnostics[name], diagnostics[name])
    diagnostics["trend"] = diagnostics.get("trend", False) | ladder.diagnostics["trend"]
    is_axis = is_kept.all(axis=0)[: len(answer.step)] & (is_kept.shape[1] == len(answer.step))
    return replace(
        answer,
        **merged,
        step=np.where(is_axis, ladder.step, answer.step),
        diagnostics=diagnostics,
        doubts=[*answer.general_doubts, *filter(None, dict.fromkeys(diagnostics["warning"].flat))],
        runs=None if is_kept.any() else answer.runs,
    )
