"""Taking a block of rows through the one round that is fixed in advance for them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from skbv._blas import one_thread
from skbv._typing import Array
from skbv.evaluation.evaluations import runs_per_round
from skbv.results.rows import map_arrays
from skbv.study.plan import BasePlan, Block, BlockConclusion
from skbv.study.store.blocks import BlockRequest


def bounded_blocks(plan: BasePlan, width: Callable[[], int]) -> Iterator[Block]:
    """The plan's blocks, cut to a round's memory. A resumed run must cut them alike.

    The first is one row, after which `width` knows the number of outputs.
    """
    is_first = True
    for rows, design in plan.blocks():
        while len(rows):
            n_rows = 1 if is_first else runs_per_round(design.size, max(plan.x.shape[1], width()))
            yield Block(rows[:n_rows], design)
            rows, is_first = rows[n_rows:], False


def propose(plan: BasePlan, block: Block) -> BlockRequest:
    embedding, m = plan.embedding(block.rows), len(block.rows)
    batch = block.design.propose(embedding.free_part(plan.x[block.rows]))
    points = embedding.whole(batch.points.reshape(m, block.design.size, -1))
    return BlockRequest(
        replace(batch, points=points.reshape(*batch.points.shape[:2], -1)),
        block.rows,
        plan.stream_keys(block.rows),
        seed=plan.seed,
        call_size=plan.call_size,
        crn=plan.crn,
    )


@one_thread()
def conclude(
    plan: BasePlan, block: Block, request: BlockRequest
) -> tuple[list[BlockConclusion], Array]:
    """The answer for any rows that are settled, and the places of those that must go on alone."""
    embedding, m = plan.embedding(block.rows), len(block.rows)
    shape = m, -1, request.run_size
    x, points = embedding.free_part(plan.x[block.rows]), embedding.free_part(request.asked)
    points, values = (part.reshape(*shape, part.shape[1]) for part in (points, request.values))
    places = np.arange(m)
    if not request.is_sound:
        places = np.flatnonzero(np.isfinite(values).all(axis=(1, 2, 3)))
        x, points, values = x[places], points[places], values[places]
    if len(places):
        stacked, is_settled = block.design.infer(x, points, values)
        if not is_settled.all():
            places, stacked = places[is_settled], map_arrays(lambda a: a[is_settled], stacked)
    if not len(places):
        return [], np.arange(m)
    cost = len(places) * request.row_size
    conclusion = BlockConclusion(stacked, plan.budget, cost, 0, 0, block.rows[places])
    return [conclusion], np.delete(np.arange(m), places)
