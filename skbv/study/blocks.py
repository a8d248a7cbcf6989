"""Taking rows through their first rounds together, and making all the jobs of a plan."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations, runs_per_round
from skbv.results.rows import map_arrays
from skbv.study.jobs import LARGEST_CALL, Job, Request, one_thread, row_call_size
from skbv.study.log import Log
from skbv.study.plan import BasePlan, BlockConclusion
from skbv.study.protocol import BlockProcedure
from skbv.study.store.merging import are_alike


def jobs_of(plan: BasePlan, log: Log, width: Callable[[], int]) -> Iterator[Job | BlockJob]:
    """The first job of every row, from what the log has of it.

    New blocks are cut to a round's memory. `width` knows the number of outputs only after the
    first, which is therefore no larger than one call.
    """
    n_rows, p = plan.x.shape
    groups = plan.blocks()
    group_of = np.full(n_rows, -1)
    for i, (rows, _) in enumerate(groups):
        group_of[rows] = i
    is_new = log.first_keys(n_rows) == n_rows
    for rows in list(log.blocks.values()):
        (i, *others) = np.unique(group_of[rows])
        yield BlockJob(plan, rows, None if others or i < 0 else groups[i][1], log, width())
    for rows, procedure in groups:
        rows = rows[is_new[rows]]
        while len(rows):
            n = runs_per_round(procedure.size, max(p, width()))
            n = n if log.blocks else min(n, max(1, LARGEST_CALL // procedure.size))
            log.blocks[-1 - int(rows[0])] = rows[:n]
            yield BlockJob(plan, rows[:n], procedure, log, width())
            rows = rows[n:]
    for row in np.flatnonzero(log.first_keys(n_rows) >= 0).tolist():
        yield Job(plan, row, width(), log.rounds(row), log.result(row))


class BlockJob:
    """Like a `Job`, for a `BlockProcedure`. Its `successors` take up the rows that it leaves.

    If the log has other rounds than the procedure proposes, as after a correction or from another
    release, those are completed, and all rows go on alone.
    """

    n_charged = 0  # a block's procedure keeps its own account of the budget

    @one_thread()
    def __init__(
        self,
        plan: BasePlan,
        rows: Array,
        procedure: BlockProcedure[Any] | None,
        log: Log,
        width: int,
    ) -> None:
        self.plan, self.key, self.rows, self._log = plan, -1 - int(rows[0]), rows, log
        self.n_floats = len(rows) * (procedure.size if procedure else 1) * plan.x.shape[1]
        self.conclusion: BlockConclusion | None = None  # of the rows that it settles
        self._is_alone = np.isin(rows, list(log.alone))
        earlier = log.result(self.key)
        if isinstance(earlier, BlockConclusion) and earlier.budget >= plan.budget:
            is_valid = earlier.result is not None and log.alone.isdisjoint(earlier.rows.tolist())
            self.conclusion, procedure = (earlier, None) if is_valid else (None, procedure)
        self._procedure, self._embedding = procedure, plan.embedding(rows)
        self._state = procedure.start(self._free_part(plan.x[rows])) if procedure else None
        self._stored = log.rounds(self.key)
        self._absorbed: list[Request] = []
        self._go_on(width)

    @property
    def done(self) -> bool:
        return not self.requests

    @one_thread()
    def advance(self, width: int) -> None:
        self._absorb(self.requests[0], width)
        self._go_on(width)

    def successors(self, width: int) -> Iterable[Job]:
        """A job for each row that is not settled, which has absorbed the row's runs so far."""
        settled = self.conclusion.rows if self.conclusion else self.rows[:0]
        requests = self._absorbed + self.requests
        for place in np.flatnonzero(~np.isin(self.rows, settled)).tolist():
            row = int(self.rows[place])
            parts = [[_part(request, place)] for request in requests if request.sizes[place]]
            rounds = chain(parts, self._log.rounds(row))
            yield Job(self.plan, row, width, rounds, self._log.result(row))

    def _go_on(self, width: int) -> None:
        """Absorb stored rounds, up to one that is out or new."""
        for (stored,) in self._stored:
            proposed = self._propose()
            if not (proposed and are_alike(stored, proposed)):
                self._procedure = None
            if stored.n_missing:
                self.requests = [stored]
                return
            self._absorb(stored, width)
        proposed = self._propose()
        # Rows that have gone on alone have used the positions that another round would take.
        self.requests = [proposed] if proposed and not self._is_alone.any() else []
        if self._procedure and not proposed:
            self.conclusion = self._conclude(*self._procedure.infer(self._state))

    def _propose(self) -> Request | None:
        if not (proposal := self._procedure and self._procedure.propose(self._state)):
            return None
        (places, batch), plan, m = proposal, self.plan, len(self.rows)
        if self._embedding:
            batch = replace(batch, points=self._embedding.whole(batch.points, places))
        starts = sum((request.sizes for request in self._absorbed), np.zeros(m, int))
        place, counts = (self.key, len(self._absorbed), starts), np.bincount(places, minlength=m)
        request = Request(
            batch, *place, row_call_size(plan), plan.crn, rows=self.rows, counts=counts
        )
        assert (starts + request.sizes).max() <= plan.budget, "A round overran the budget."
        return request

    def _absorb(self, request: Request, width: int) -> None:
        self._absorbed.append(request)
        if self._procedure:
            batch, values = request.batch, request.finite_values(width)
            points = self._free_part(batch.points)
            places = np.arange(len(self.rows)).repeat(request.sizes // request.run_size)
            evaluations = Evaluations(points, batch.exploratory, batch.note, values=values)
            self._state = self._procedure.absorb(self._state, places, evaluations)

    def _conclude(self, stacked: Any, is_settled: Array) -> BlockConclusion | None:
        is_settled = is_settled & ~self._is_alone
        counts = np.zeros((3, len(self.rows)), int)  # evaluations, failures, and skipped ones
        for request in self._absorbed:
            counts[0] += request.sizes
            if not request.is_sound:
                failed = request.places_at(np.flatnonzero(~np.isfinite(request.values).all(axis=1)))
                which = slice(1, 2 if request.batch.exploratory else 3)
                counts[which] += np.bincount(failed, minlength=len(self.rows))
            # Only a row's own procedure allows for points that were rounded before they were run.
            if request.points is not request.asked:
                moved = np.flatnonzero((abs(request.points - request.asked) > 0).any(axis=1))
                is_settled[request.places_at(moved)] = False
        if not is_settled.any():
            return None
        if not is_settled.all():
            stacked = map_arrays(lambda array: array[is_settled], stacked)
        n_evaluations, n_failed, n_skipped = (counts @ is_settled).tolist()
        rows = self.rows[is_settled]
        return BlockConclusion(stacked, self.plan.budget, n_evaluations, n_failed, n_skipped, rows)

    def _free_part(self, points: Array) -> Array:
        return self._embedding.free_part(points) if self._embedding else points


def _part(request: Request, place: int) -> Request:
    """A copy of one row's runs, with the values that have arrived."""
    lines = slice(*request.edges[place : place + 2])
    points = request.asked[lines].reshape(-1, *request.batch.points.shape[1:]).copy()
    where = int(request.rows[place]), request.round_number, request.starts[[place]]
    part = Request(replace(request.batch, points=points), *where, request.call_size, request.crn)
    offsets = np.flatnonzero(request.known[lines])
    part.fill(offsets, request.values[lines][offsets])
    if (abs(request.points[lines] - part.asked) > 0).any():
        part.points = request.points[lines]
    return part
