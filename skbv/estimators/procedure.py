"""Propose the runs of a weighted sum of difference quotients, and absorb their values.

A *run* is the few evaluations that give one quotient for each input, and a `Design` fixes the steps
and weights of all the runs. The caller, in `skbv.study`, works in *rounds*: it gets batches of
points from `WeightedSum.propose`, evaluates them, and passes the values to `absorb`. `infer` then
gives the estimate. Under ``d="auto"``, a *pilot* spends some of the budget first to choose the
design.

The points of a large budget do not fit in memory at once, so there may be many batches. Each
carries a *note*: a JSON record of the design, and of which of its runs the batch holds. A
checkpoint stores the note, so that the batch can be read under a larger budget or by a later
release.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import LEAST_RUNS, Design
from skbv.estimators.rounded import rounded_quotients
from skbv.estimators.totals import Totals
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.results.inference import Inference
from skbv.stats.limits import MOST_FLOATS
from skbv.study.protocol import TooFewEvaluations

NOTE = "weighted_sum"  # This is the key of the notes, which docs/format.md specifies.


@dataclass(frozen=True)
class SumState:
    """What `WeightedSum` has absorbed."""

    totals: Totals | None = None  # It is None before the first runs.
    note: Mapping[str, Any] = field(default_factory=dict)  # the latest batch's note
    n_rounds: int = 0
    # The quotients of all the runs so far are kept here, but only if `WeightedSum.next_pause` is
    # set.
    quotients: Array | float = np.nan


@dataclass(frozen=True)
class WeightedSum:
    """The `Procedure` that makes the runs of a weighted sum at one point.

    It ignores batches that lack its note, so a procedure with a pilot can hand it every round. Once
    it has absorbed some runs, the design is the one in their note, and not the field `design`.
    """

    design: Design
    budget: int  # the evaluations for this point, including those of any pilot
    max_rounds: int | None = None  # for the runs of the sum, not counting a pilot's rounds
    # `iter_estimates` sets this. Given the number of runs so far, it returns the number at which
    # the next estimate is wanted, and a round stops there.
    next_pause: Callable[[int], int] | None = None

    def start(self) -> SumState:
        return SumState()

    def propose(
        self,
        state: SumState,
        remaining: int,
        rng: np.random.Generator,
        design: Design | None = None,
    ) -> list[Batch]:
        """Return the batches of the next round, with at most `remaining` evaluations.

        For the first round, a pilot may pass the `design` that it has chosen.
        """
        if state.totals is None:
            first, before, design = 0, self.budget - remaining, design or self.design
            design = replace(design, n_runs=remaining // design.run_size)
        else:
            first, before, design = state.note["stop"], state.note["before"], state.totals.design
            # Random directions come from one stream, however the runs are split into rounds.
            rng.bit_generator.state = state.note["rng"]
        stop = min(design.n_runs, first + remaining // design.run_size)
        if self.next_pause:
            stop = min(stop, self.next_pause(first))
        starts = range(first, stop, design.runs_per_batch)
        # A round has one batch, unless max_rounds asks for more.
        rounds_left = max(1, self.max_rounds - state.n_rounds) if self.max_rounds else math.inf
        return [
            batch_of(design, start, min(stop, start + starts.step), before, rng)
            for start in starts[: max(1, math.ceil(len(starts) / rounds_left))]
        ]

    def absorb(self, state: SumState, evaluations: Sequence[Evaluations]) -> SumState:
        """Return the state with one more round added to its totals."""
        totals, note, kept = state.totals, state.note, state.quotients
        for batch in filter(is_weighted, evaluations):
            note = self.own_note(batch.note[NOTE])
            totals = totals or Totals.start(self.design_of(note))
            design = totals.design
            to_quotients = rounded_quotients if batch.rounded else Design.quotients
            for runs, points, values in _in_parts(batch, design):
                steps = design.steps(runs, note["scales"])
                quotients = to_quotients(design, steps, points, values)
                totals = totals.with_values(steps, points, values)
                totals = totals.with_quotients(runs, note["scales"], quotients)
                if self.next_pause:
                    # If all the earlier runs failed, the number of outputs was not yet known.
                    earlier = np.broadcast_to(kept, (runs[0], *quotients.shape[1:]))
                    kept = np.concatenate([earlier, quotients])
        return state if totals is state.totals else SumState(totals, note, state.n_rounds + 1, kept)

    def infer(self, state: SumState) -> Inference:
        """Return the answer from the runs so far, or raise `TooFewEvaluations`."""
        totals = state.totals
        if totals is None or not all(running.regression.bins for running in totals.sums):
            raise TooFewEvaluations(min(LEAST_RUNS * self.design.run_size, self.budget))
        design, n = totals.design, totals.n_runs
        if self.next_pause and n < design.n_runs:
            totals = totals.as_if_complete(np.asarray(state.quotients))
        elif (n_more := min(LEAST_RUNS, design.n_runs) - n) > 0:
            raise TooFewEvaluations(n_more * design.run_size)
        return totals.inference()

    def design_of(self, note: Mapping[str, Any]) -> Design:
        """Return the design of a note's runs, with as many runs as the budget now allows."""
        design = self.design.with_note(note)
        return replace(design, n_runs=(self.budget - note["before"]) // design.run_size)

    def own_note(self, note: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the note, reduced to the inputs that this point has.

        Points that were run together in `skbv.estimators.blocks` share one note, which may list
        inputs that are missing at this point.
        """
        if "inputs" not in note:
            return note
        d, sides, scales = zip(*map(note["inputs"].get, self.design.site.names))
        groups = replace(self.design, sides=np.array(sides)).groups
        return {**note, "d": d, "sides": sides, "scales": [scales[g.inputs[0]] for g in groups]}


def is_weighted(batch: Batch) -> bool:
    """Return whether the batch holds runs of the weighted sum, and not of a pilot."""
    return NOTE in batch.note


def batch_of(design: Design, first: int, stop: int, before: int, rng: np.random.Generator) -> Batch:
    """Return the batch of the runs from `first` up to `stop`, with its note.

    `before` is the number of evaluations that were set aside for a pilot.
    """
    points = design.points(design.steps(np.arange(first, stop)), rng)
    place = {"rng": rng.bit_generator.state, "first": first, "stop": stop, "before": before}
    return Batch(points, note={NOTE: design.to_note() | place})


def _in_parts(batch: Evaluations, design: Design) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the numbers, points and values of the batch's runs, in parts that fit in memory.

    The batch was sized for its points, and with many outputs its quotients are far larger.
    """
    n_runs, _, k = batch.values.shape
    runs = batch.note[NOTE]["first"] + (np.arange(n_runs) if batch.runs is None else batch.runs)
    size = max(2, MOST_FLOATS // (k * design.entry_inputs.shape[1]))
    for start in range(0, n_runs, size):
        part = slice(start, start + size)
        yield runs[part], batch.points[part], batch.values[part]
