"""Reading a checkpoint or a saved study of format 1, the oldest, for `skbv.study.store.file`.

Later formats store evaluations in the *batches* in which they were proposed. A batch consists of
*runs*, each of which gives one difference quotient, and it has a *note*, which is the method's
metadata about them. Format 1 has only the evaluations, so its batches must be reconstructed:

- If the step size `d` was given as a number, the points do not depend on the values. The *plan*,
  which holds the stored settings, then proposes the same batches again.
- Otherwise consecutive evaluations are grouped into batches that have no note.

In both cases the file's own points and seeds are used wherever it has them. A *row* is a row of x,
and an evaluation's *position* is its number within its row. Format 1 gave it the id
``row * budget + position``. docs/format.md describes the tables.
"""

from __future__ import annotations

import json
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch
from skbv.inputs.labels import hashable
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.jobs import Entry, Request, RowJob, row_call_size
from skbv.study.log import seeds_of
from skbv.study.plan import BasePlan, Header
from skbv.study.store.database import Database


def read_meta(db: Database) -> dict[str, Any]:
    """Return the header and any layout of the outputs, in the form that later formats store."""
    rows = list(db.query("SELECT key, CAST(json AS BLOB), crc FROM meta"))
    keys = {key for key, _, _ in rows}
    if keys - {"outputs"} != {"header"} or any(zlib.crc32(text) != crc for _, text, crc in rows):
        raise db.damaged("its settings fail their checksum")
    meta = {key: json.loads(text) for key, text, _ in rows}
    header = meta["header"]
    header.pop("takes_randomness", None)
    header["settings"]["integrality"] = None
    header |= {"kind": "estimate", "format_1_budget": header["settings"]["budget"]}
    if "outputs" in meta:
        size, names = meta["outputs"]
        meta["outputs"] = Outputs.vector(size, names and tuple(map(hashable, names))).to_json()
    return meta


def read_requests(
    db: Database, plan: BasePlan, header: Header, outputs: Outputs | None
) -> Iterator[Request]:
    """Yield the reconstructed batches of every row, each as a request with its stored values."""
    # In format 1, a block is one record of the table, which holds some of a row's evaluations.
    blocks = defaultdict(list)
    for first, last, *blobs, crc in db.query("SELECT * FROM blocks"):
        data = b"".join(blob for blob in blobs if isinstance(blob, bytes))
        if zlib.crc32(f"{first} {last}".encode() + data) != crc:
            raise db.damaged("some evaluations fail their checksum")
        blocks[first // plan.budget].append(blobs)
    has_steps = isinstance(header["settings"].get("d"), list)
    for row, own_blocks in blocks.items():
        stored = _by_position(own_blocks, plan.budget, (outputs or NUMBER).width)
        round_number, is_out = 0, False
        for start, batch in _planned(plan, row, stored) if has_steps else _grouped(plan, stored):
            place = row, round_number, np.array([row]), start, len(batch.points)
            request = Request(batch, *place, row_call_size(plan), plan.crn)
            request.seeds = seeds_of(request, np.arange(request.size), plan.streams)
            own = stored[start : start + request.size]
            present, told = np.flatnonzero(own.is_present), np.flatnonzero(own.is_told)
            request.asked[present], request.seeds[present] = own.point[present], own.seed[present]
            request.enter(Entry(told, own.value[told]))
            is_out |= request.n_missing > 0
            # Every evaluation that has no value yet must be in the last round, so no new round
            # begins after one.
            round_number += not is_out
            yield request


def _by_position(blocks: list[list[Any]], budget: int, width: int) -> Any:
    """Return a record array of one row's evaluations, indexed by position.

    `is_present` says that the file has the evaluation's point, and `is_told` that it has its value
    too. `width` is the number of outputs.
    """
    positions = [np.frombuffer(ids, "<i8") % budget for ids, *_ in blocks]
    ids, points, *_ = blocks[0]
    fields = [("point", float, (len(points) // len(ids),)), ("value", float, (width,))]
    flags = [("seed", np.int64), ("is_present", bool), ("is_told", bool)]
    stored: Any = np.zeros(1 + np.concatenate(positions).max(), fields + flags).view(np.recarray)
    for own, (_, points, seeds, values) in zip(positions, blocks):
        stored.point[own] = np.frombuffer(points, "<f8").reshape(len(own), -1)
        stored.seed[own], stored.is_present[own] = np.frombuffer(seeds, "<i8"), True
        if values is not None:
            stored.value[own] = np.frombuffer(values, "<f8").reshape(len(own), -1)
            stored.is_told[own] = True
    return stored


def _planned(plan: BasePlan, row: int, stored: Array) -> Iterator[tuple[int, Batch]]:
    """Yield the plan's batches, each with its first position, as far as the file reaches."""
    job = RowJob(plan, row)
    while job.requests and job.requests[0].start < len(stored):
        for request in job.requests:
            yield request.start, replace(request.batch, points=request.batch.points.copy())
            # The points do not depend on the values, so zeros serve to reach the next round.
            request.fill(slice(None), np.zeros((request.size, 1)))
        job.advance(1)


def _grouped(plan: BasePlan, stored: Any) -> Iterator[tuple[int, Batch]]:
    """Yield batches of consecutive runs that are alike, each with its first position.

    Under common random numbers a run is the consecutive evaluations that share a seed, and
    otherwise it is one evaluation. Runs are alike if they have the same size, and either all are
    complete or none is.
    """
    present, is_told = np.flatnonzero(stored.is_present), stored.is_told
    labels = stored.seed if plan.crn else np.arange(len(stored))
    for stretch in np.split(present, 1 + np.flatnonzero(np.diff(present) > 1)):
        runs = np.split(stretch, 1 + np.flatnonzero(np.diff(labels[stretch])))
        for (size, is_out), alike in groupby(runs, lambda run: (len(run), not is_told[run].all())):
            positions = np.concatenate(list(alike))
            own = stored[positions]
            # Format 1 does not record which evaluations were exploratory, and so allowed to fail.
            # Under on_failure="raise" only those can have a stored failure, and any that has no
            # value yet may be one. Such batches are therefore marked as exploratory.
            may_fail = is_out or not np.isfinite(own.value).all()
            points = own.point.reshape(len(own) // size, size, -1).copy()
            yield positions[0], Batch(points, may_fail and not plan.skip_failures)
