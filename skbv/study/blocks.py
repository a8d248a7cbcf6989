"""Running the first rounds of many rows of x together, and creating all the jobs of a plan.

The user's x has a *row* for each point at which a result is wanted, and the *plan* describes the
whole call. A *job* takes a procedure, which is a method of estimation, through its rounds of
evaluations (see `skbv.study.jobs`). One job for each row would be slow for a large table, so rows
are grouped into *blocks*, and a `BlockJob` treats a block's rows together in arrays. It *settles*
the rows for which it gives a final result. Each other row *goes on alone*, in a `RowJob` that
starts from the values which the block got for it.

`jobs_of` yields the jobs for `skbv.study.run` and for a `Study`. It resumes them from a *log*,
which holds the rounds and results that have been stored so far.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import runs_per_round
from skbv.results.rows import map_arrays
from skbv.study.jobs import LARGEST_CALL, Job, Request, RowJob, conclusion_of, one_thread
from skbv.study.log import Log, are_alike
from skbv.study.plan import BasePlan, BlockConclusion
from skbv.study.protocol import BlockProcedure


def jobs_of(plan: BasePlan, log: Log, width: Callable[[], int]) -> Iterator[Job]:
    """Yield the first job of every row: the log's blocks, then new blocks, then single rows.

    New blocks are cut so that one round fits in memory. That depends on the number of outputs,
    which `width` returns, and which is known only once the oracle has been called. The first block
    is therefore kept so small that a round of it fits in one vectorized call.
    """
    groups, group_of = plan.blocks(), np.full(len(plan.x), -1)
    for i, (rows, _) in enumerate(groups):
        group_of[rows] = i
    for rows in log.blocks.values():
        # Another release may have grouped the rows otherwise, and then no procedure fits them.
        i, *others = np.unique(group_of[rows])
        yield BlockJob(plan, rows, None if others or i < 0 else groups[i][1], log, width())
    # A row is new if the log has nothing of it, and single as long as it is in no block.
    is_new, is_single = log.first_keys == len(plan.x), log.first_keys >= 0
    for rows, procedure in groups:
        rows = rows[is_new[rows]]
        while len(rows):
            n = runs_per_round(procedure.size, max(plan.x.shape[1], width()))
            # No row is in a block yet, so this is the first block.
            if is_single.all():
                n = min(n, max(1, LARGEST_CALL // procedure.size))
            block, rows = np.split(rows, [n])
            is_single[block] = False
            yield BlockJob(plan, block, procedure, log, width())
    for row in np.flatnonzero(is_single).tolist():
        yield RowJob(plan, row, width(), log.rounds(row), log.result(row))


class BlockJob(Job):
    """The job for a block of rows, which runs a `BlockProcedure`.

    Its `conclusion` is for the rows that the procedure settles, and its `successors` are the jobs
    for the other rows. The log may have other rounds than the procedure proposes, as after a value
    was corrected, or when another release wrote it. Then the stored rounds are completed, and all
    the rows go on alone. The same happens if `procedure` is None.

    `round_size` is the most evaluations that one round can have.
    """

    conclusion: BlockConclusion | None

    @one_thread()
    def __init__(
        self,
        plan: BasePlan,
        rows: Array,
        procedure: BlockProcedure[Any] | None,
        log: Log,
        width: int,
    ) -> None:
        key = -1 - int(rows[0])
        super().__init__(plan, key, rows, log.rounds(key))
        self.round_size = len(rows) * (procedure.size if procedure else 1)
        self._log, self._absorbed = log, list[Request]()
        self._is_alone = np.isin(rows, list(log.alone))
        # A stored conclusion stands unless the budget has grown, or one of its rows has gone on.
        earlier: Any = log.result(key)
        is_current = earlier and earlier.result is not None and earlier.budget >= plan.budget
        if is_current and log.alone.isdisjoint(earlier.rows.tolist()):
            self.conclusion, procedure = earlier, None
        self._procedure = procedure
        self._state = procedure and procedure.start(self._free_part(plan.x[rows]))
        self._go_on(width)

    @property
    def settled_rows(self) -> Array:
        """The rows that `conclusion` is for."""
        return self.conclusion.rows if self.conclusion else self.rows[:0]

    def successors(self, width: int) -> Iterator[RowJob]:
        """Yield a job for each row that is not settled, which has absorbed the row's runs."""
        requests = self._absorbed + self.requests
        for place in np.flatnonzero(~np.isin(self.rows, self.settled_rows)).tolist():
            row = int(self.rows[place])
            parts = [[_part(request, place)] for request in requests if request.sizes[place]]
            rounds = chain(parts, self._log.rounds(row))
            yield RowJob(self.plan, row, width, rounds, self._log.result(row))

    def _next_round(self) -> list[Request]:
        """Return the next stored round, or else a new one, or else an empty list.

        The procedure is dropped as soon as a stored round differs from what it proposes.
        """
        stored = next(self._stored, [])
        if not self._procedure:
            return stored
        proposed = self._propose(self._procedure)
        if stored:
            if not (proposed and are_alike(stored[0], proposed)):
                self._procedure = None
            return stored
        if not proposed:
            self._conclude(*self._procedure.infer(self._state))
        # A row that has gone on alone has used the ids and random streams that another round of the
        # block would take. The block then ends here, and all its rows go on alone.
        return [proposed] if proposed and not self._is_alone.any() else []

    def _propose(self, procedure: BlockProcedure[Any]) -> Request | None:
        """Return the procedure's next round, or None if its work is done."""
        if not (proposal := procedure.propose(self._state)):
            return None
        places, batch = proposal
        request = self._request(batch, np.bincount(places, minlength=len(self.rows)), places)
        assert np.max(self._starts) <= self.plan.budget, "A round overran the budget."
        return request

    def _state_after(self, width: int) -> Any:
        (request,) = self.requests
        self._absorbed.append(request)
        if not self._procedure:
            return None
        places = np.arange(len(self.rows)).repeat(request.sizes // request.run_size)
        return self._procedure.absorb(self._state, places, self._evaluations(request, width))

    def _conclude(self, stacked: Any, is_settled: Array) -> None:
        """Set `conclusion` for the rows that are settled, if there are any.

        The arrays of `stacked` have a leading axis for all the block's rows. A row does not count
        as settled if it has already gone on alone, or if any of its points was rounded before it
        was run.
        """
        is_settled = is_settled & ~self._is_alone
        for request in self._absorbed:
            # Only a row's own procedure allows for points that were rounded before they were run.
            if request.points is not request.asked:
                is_settled &= request.sum_by_row(_is_moved(request)) == 0
        if not is_settled.all():
            stacked = map_arrays(lambda array: array[is_settled], stacked)
        if is_settled.any():
            conclusion = conclusion_of(stacked, self.plan, self._counts * is_settled)
            self.conclusion = BlockConclusion(**vars(conclusion), rows=self.rows[is_settled])


def _part(request: Request, place: int) -> Request:
    """Return a copy of the part of a block's request that belongs to ``request.rows[place]``."""
    own, row = slice(*request.edges[place : place + 2]), request.rows[[place]]
    points = request.asked[own].reshape(-1, *request.batch.points.shape[1:]).copy()
    where = row.item(), request.round_number, row, request.starts[place], len(points)
    part = Request(replace(request.batch, points=points), *where, request.call_size, request.crn)
    part.values, part.known = request.values[own].copy(), request.known[own].copy()
    if _is_moved(request, own).any():
        part.points = request.points[own]
    return part


def _is_moved(request: Request, offsets: slice = slice(None)) -> Array:
    """Return the mask of evaluations that were run at another point than the one asked for."""
    return np.asarray((abs(request.points[offsets] - request.asked[offsets]) > 0).any(axis=1))
