"""Taking a block of rows through the rounds that they make together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skbv._blas import one_thread
from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.results.rows import map_arrays
from skbv.study.plan import BasePlan, Block, BlockConclusion
from skbv.study.store.blocks import BlockRequest
from skbv.study.store.requests import LARGEST_CALL


def bounded_blocks(
    plan: BasePlan, width: Callable[[], int], stored_size: Callable[[int], int]
) -> Iterator[Block]:
    """The plan's blocks, cut to a round's memory, or as a file has them.

    `width` knows the number of outputs only after the first, which is no larger than one call.
    """
    is_first = True
    for rows, design in plan.blocks():
        while len(rows):
            n_rows = runs_per_round(design.size, max(plan.x.shape[1], width()))
            if is_first:
                n_rows = min(n_rows, max(1, LARGEST_CALL // design.size))
            n_rows = stored_size(int(rows[0])) or n_rows
            yield Block(rows[:n_rows], design)
            rows, is_first = rows[n_rows:], False


class BlockJob:
    """Fill in `request` and call `advance` until there is none. Then call `conclude`."""

    @one_thread()
    def __init__(self, plan: BasePlan, block: Block) -> None:
        self.plan, self.block, self.rows = plan, block, block.rows
        design: Any = block.design
        self._procedure = design if hasattr(design, "absorb") else _OneRound(design)
        self._embedding = plan.embedding(self.rows)
        self._keys = plan.stream_keys(self.rows)
        self._state = self._procedure.start(self._embedding.free_part(plan.x[self.rows]))
        self.rounds: list[BlockRequest] = []
        self.request = self._propose()

    @one_thread()
    def advance(self, width: int) -> None:
        request = self.request
        assert request is not None
        request.widen(width)
        shape, values = (request.n_runs, request.run_size, -1), request.values
        if not request.is_sound:
            values = np.where(np.isinf(values), np.nan, values)
        points = self._embedding.free_part(request.batch.points)
        evaluations = Evaluations(
            points, request.exploratory, request.batch.note, values=values.reshape(shape)
        )
        self._state = self._procedure.absorb(self._state, request.places, evaluations)
        self.rounds.append(request)
        self.request = self._propose()

    def _propose(self) -> BlockRequest | None:
        if (proposal := self._procedure.propose(self._state)) is None:
            return None
        places, batch = proposal
        request = BlockRequest(
            replace(batch, points=self._embedding.whole(batch.points, places)),
            self.rows,
            places,
            self._keys,
            after=self.rounds[-1] if self.rounds else None,
            seed=self.plan.seed,
            call_size=self.plan.call_size,
            crn=self.plan.crn,
        )
        assert request.stops.max() <= self.plan.budget, "A round overran the budget."
        return request

    @one_thread()
    def conclude(self, apart: Array) -> tuple[list[BlockConclusion], Array]:
        """The answer for any rows that are settled, and the places of those that must go on alone.

        Rows that are `apart` have already gone on alone.
        """
        stacked, is_settled = self._procedure.infer(self._state)
        is_settled = is_settled & ~apart
        if not is_settled.any():
            return [], np.arange(len(self.rows))
        if not is_settled.all():
            stacked = map_arrays(lambda array: array[is_settled], stacked)
        cost = n_failed = n_skipped = 0
        for request in self.rounds:
            cost += int(request.sizes[is_settled].sum())
            if not request.is_sound:
                failed = np.flatnonzero(~np.isfinite(request.values).all(axis=1))
                n = int(is_settled[request.places_at(failed)].sum())
                n_failed, n_skipped = n_failed + n, n_skipped + n * (not request.exploratory)
        rows = self.rows[is_settled]
        conclusion = BlockConclusion(stacked, self.plan.budget, cost, n_failed, n_skipped, rows)
        return [conclusion], np.flatnonzero(~is_settled)


class _OneRound:
    """A `BlockDesign` as a `BlockProcedure`. The state is x, and then the evaluations too."""

    def __init__(self, design: Any) -> None:
        self._design = design

    def start(self, x: Array) -> Any:
        return x, ~np.isnan(x[0]), None

    def propose(self, state: Any) -> tuple[Array, Batch] | None:
        x, present, evaluations = state
        if evaluations is not None:
            return None
        batch = self._design.propose(x[:, present])
        if not present.all():
            points = np.full((*batch.points.shape[:2], len(present)), np.nan)
            points[..., present] = batch.points
            batch = replace(batch, points=points)
        return np.arange(len(x)).repeat(len(batch.points) // len(x)), batch

    def absorb(self, state: Any, places: Array, evaluations: Evaluations) -> Any:
        return *state[:2], evaluations

    def infer(self, state: Any) -> tuple[Any, Array]:
        x, present, evaluations = state
        points = evaluations.points if present.all() else evaluations.points[..., present]
        points, values = (a.reshape(len(x), -1, *a.shape[1:]) for a in (points, evaluations.values))
        is_sound = np.isfinite(values).all(axis=(1, 2, 3))
        if not is_sound.any():
            return None, is_sound
        if not is_sound.all():
            values = np.where(is_sound[:, None, None, None], values, values[is_sound.argmax()])
        stacked, is_settled = self._design.infer(x[:, present], points, values)
        return stacked, is_settled & is_sound
