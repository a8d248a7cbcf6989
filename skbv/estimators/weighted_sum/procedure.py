"""Runs at planned steps, each batch with a note from which its steps can be had again."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.estimators.schedule import Schedule
from skbv.estimators.weighted_sum.design import Design
from skbv.estimators.weighted_sum.rounded import rounded_quotients
from skbv.estimators.weighted_sum.totals import Totals
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.results.inference import Inference
from skbv.stats.limits import MOST_FLOATS
from skbv.study.protocol import TooFewEvaluations

NOTE = "weighted_sum"  # the key of its notes, which docs/format.md specifies
_LEAST_RUNS = 3  # one each for the value, the bias and the noise


def is_weighted(batch: Batch) -> bool:
    return NOTE in batch.note


@dataclass(frozen=True)
class Pauses:
    """An estimate is wanted after `every` runs, or else after each tenth more."""

    every: int | None

    def next_after(self, n_runs: int) -> int:
        if self.every:
            return (n_runs // self.every + 1) * self.every
        stop = 1
        while stop <= n_runs:
            stop += max(1, stop // 10)
        return stop

    def precede(self, batch: Batch) -> bool:
        first = batch.note[NOTE]["first"] if is_weighted(batch) else 0
        return self.next_after(first - 1) == first > 0


@dataclass(frozen=True)
class SumState:
    totals: Totals | None = None  # None before the first runs
    note: Mapping[str, Any] = field(default_factory=dict)  # the latest
    n_rounds: int = 0
    quotients: Array | None = None  # every run's, but only with pauses


@dataclass(frozen=True)
class WeightedSum:
    """It absorbs the batches that carry its note, and passes over any others.

    So a procedure with a pilot can hand it every round, and `propose` with the design that the
    pilot chose. From the first runs on it is the notes that fix the design, not `design`.
    """

    design: Design  # its n_runs is ignored
    budget: int  # for the whole point, with any pilot
    max_rounds: int | None = None  # for these runs alone
    pauses: Pauses | None = None
    doubts_grain: bool = False  # for steps that no pilot has checked against it

    def start(self) -> SumState:
        return SumState()

    def absorb(self, state: SumState, evaluations: Sequence[Evaluations]) -> SumState:
        batches = [batch for batch in evaluations if is_weighted(batch)]
        if not batches:
            return state
        totals = state.totals or Totals.start(self.design_of(batches[0].note[NOTE]))
        design, kept = totals.design, state.quotients
        for batch in batches:
            note = batch.note[NOTE]
            for runs, part in _in_parts(batch, len(design.entry_inputs[0])):
                steps = design.steps(runs, note["scales"])
                steps = steps if part.runs is None else steps[part.runs]
                quotients = _quotients(design, part, steps, len(runs))
                totals = totals.with_values(steps, part.points, part.values)
                totals = totals.with_quotients(runs.start, quotients, note["scales"], len(steps))
                if self.pauses:
                    shape = runs.start, *quotients.shape[1:]
                    earlier = np.broadcast_to(0.0 if kept is None else kept, shape)
                    kept = np.concatenate([earlier, quotients])
        return SumState(totals, note, state.n_rounds + 1, kept)

    def propose(
        self,
        state: SumState,
        remaining: int,
        rng: np.random.Generator,
        design: Design | None = None,
    ) -> list[Batch]:
        """A pilot may give the `design`. It is ignored once the first runs are made."""
        if state.totals is None:
            first, before, design = 0, self.budget - remaining, design or self.design
            if remaining < design.run_size:
                return []
            design = replace(design, n_runs=remaining // design.run_size)
        else:
            first, before, design = state.note["stop"], state.note["before"], state.totals.design
            # Random directions come from one stream, however the runs are split into rounds.
            rng.bit_generator.state = state.note["rng"]
        stop = min(design.n_runs, first + remaining // design.run_size)
        if self.pauses:
            stop = min(stop, self.pauses.next_after(first))
        n_batches = 1
        if self.max_rounds:
            n_runs = _batch_size(design) * max(1, self.max_rounds - state.n_rounds)
            n_batches = max(1, -(-(stop - first) // n_runs))
        return list(itertools.islice(batches_of(design, first, stop, before, rng), n_batches))

    def infer(self, state: SumState) -> Inference:
        if (totals := state.totals) is None:
            raise TooFewEvaluations(min(_LEAST_RUNS * self.design.run_size, self.budget))
        if state.quotients is not None and totals.n_runs < totals.design.n_runs:
            totals = totals.for_prefix(state.quotients)
        elif (n_more := min(_LEAST_RUNS, totals.design.n_runs) - totals.n_runs) > 0:
            raise TooFewEvaluations(n_more * totals.design.run_size)
        return totals.inference(doubts_grain=self.doubts_grain)

    def design_of(self, note: Mapping[str, Any]) -> Design:
        """The design of a note's runs, for as many runs as the budget now allows."""
        design = self.design.with_note(note)
        return replace(design, n_runs=(self.budget - note["before"]) // design.run_size)

    def steps_after(self, notes: Sequence[Mapping[str, Any]]) -> tuple[Schedule, Array] | None:
        """The first group's schedule and its steps for ``d = 1``, if the notes change them."""
        design = self.design_of(notes[0])
        schedule = design.groups[0].schedule
        planned = schedule.steps(np.arange(design.n_runs))
        steps = planned.copy()
        for note in notes:
            runs = np.arange(note["first"], note["stop"])
            steps[runs] = schedule.steps(runs, note["scales"][0])
        return None if np.array_equal(steps, planned) else (schedule, steps)


def batches_of(
    design: Design, first: int, stop: int, before: int, rng: np.random.Generator
) -> Iterator[Batch]:
    """The runs from `first` up to `stop`, after `before` evaluations of a pilot."""
    size = _batch_size(design)
    for start in range(first, stop, size):
        runs = range(start, min(stop, start + size))
        points = design.stencil.points(design.site.x, design.steps(runs), design.run_sides, rng)
        note = design.to_note() | {"scales": design.scales, "rng": rng.bit_generator.state}
        note |= {"first": start, "stop": start + len(runs), "before": before}
        yield Batch(points, note={NOTE: note})


def _batch_size(design: Design) -> int:
    return runs_per_round(design.run_size, len(design.d))


def _in_parts(batch: Evaluations, n_entries: int) -> Iterator[tuple[range, Evaluations]]:
    """A batch was sized for its points, and with many outputs its quotients are far larger."""
    planned = range(batch.note[NOTE]["first"], batch.note[NOTE]["stop"])
    size = max(2, MOST_FLOATS // (batch.values.shape[2] * n_entries))
    for start in range(0, len(planned), size):
        own, runs = slice(start, start + size), None
        if batch.runs is not None:
            own = slice(*np.searchsorted(batch.runs, [start, start + size]))
            runs = batch.runs[own] - start
        if len(values := batch.values[own]):
            part = replace(batch, points=batch.points[own], values=values, runs=runs)
            yield planned[start : start + size], part


def _quotients(design: Design, batch: Evaluations, steps: Array, n_planned: int) -> Array:
    """For every run that was proposed, with NaN for those that failed or are not yet told."""
    values = batch.values - design.offset if np.any(design.offset) else batch.values
    if design.slopes is not None:
        values = values - (batch.points - design.site.x) @ design.slopes.T
    if batch.rounded:
        told = rounded_quotients(design, steps, batch.points, values)
    else:
        told = design.stencil.quotients(
            design.site.x, steps, design.run_sides, batch.points, values
        )
    if design.slopes is not None:
        told += design.slopes
    if batch.runs is None:
        return told
    quotients = np.full((n_planned, *told.shape[1:]), np.nan)
    quotients[batch.runs] = told
    return quotients
