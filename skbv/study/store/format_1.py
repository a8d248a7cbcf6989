"""Reading a file of format 1, which holds evaluations but not the batches that they came in."""

from __future__ import annotations

import json
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch
from skbv.inputs.labels import hashable
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.jobs import Entry, Job, Request, row_call_size
from skbv.study.log import seeds_of
from skbv.study.plan import BasePlan
from skbv.study.store.database import Database


class _Row(NamedTuple):
    """By position."""

    points: Array
    seeds: Array
    values: Array
    is_present: Array  # told, or out
    is_told: Array


def read_meta(db: Database) -> dict[str, Any]:
    rows = list(db.query("SELECT key, CAST(json AS BLOB), crc FROM meta"))
    keys = {key for key, _, _ in rows}
    if keys - {"outputs"} != {"header"} or any(zlib.crc32(t) != crc for _, t, crc in rows):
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


def read_requests(db: Database, plan: BasePlan, meta: dict[str, Any]) -> Iterator[Request]:
    """The file's own points and seeds stand wherever it has them."""
    settings, blocks = meta["header"]["settings"], defaultdict(list)
    width = (Outputs.from_json(meta["outputs"]) if "outputs" in meta else NUMBER).width
    for first, last, *blobs, stored_crc in db.query("SELECT * FROM blocks"):
        crc = zlib.crc32(f"{first} {last}".encode())
        for blob in blobs:
            crc = zlib.crc32(blob, crc) if isinstance(blob, bytes) else crc
        if crc != stored_crc:
            raise db.damaged("some evaluations fail their checksum")
        blocks[first // plan.budget].append(blobs)
    for row, own_blocks in blocks.items():
        stored, round_number, is_out = _read_row(own_blocks, plan.budget, width), -1, False
        has_steps = isinstance(settings.get("d"), list)
        for start, batch in _planned(plan, row, stored) if has_steps else _loose(plan, stored):
            round_number += not is_out  # whatever is out must be in the last round
            place = row, round_number, np.array([start])
            request = Request(batch, *place, row_call_size(plan), plan.crn)
            own = _Row(*(part[start : start + request.size] for part in stored))
            present, told = np.flatnonzero(own.is_present), np.flatnonzero(own.is_told)
            request.seeds = seeds_of(request, np.arange(request.size), plan.streams)
            request.asked[present], request.seeds[present] = own.points[present], own.seeds[present]
            if len(told):
                request.enter(Entry(told, own.values[told]))
            is_out |= request.n_missing > 0
            yield request


def _read_row(blocks: list[list[Any]], budget: int, width: int) -> _Row:
    places = [np.frombuffer(ids, "<i8") % budget for ids, *_ in blocks]
    n, p = 1 + max(map(np.max, places)), len(blocks[0][1]) // len(blocks[0][0])
    row = _Row(np.zeros((n, p)), np.zeros(n, int), np.zeros((n, width)), *np.zeros((2, n), bool))
    for positions, (_, points, seeds, values) in zip(places, blocks):
        row.points[positions] = np.frombuffer(points, "<f8").reshape(-1, p)
        row.seeds[positions], row.is_present[positions] = np.frombuffer(seeds, "<i8"), True
        if values is not None:
            row.values[positions] = np.frombuffer(values, "<f8").reshape(len(positions), -1)
            row.is_told[positions] = True
    return row


def _planned(plan: BasePlan, row: int, stored: _Row) -> Iterator[tuple[int, Batch]]:
    """With a numeric d the runs do not depend on the values, so they are proposed again."""
    job = Job(plan, row)
    while True:
        for request in job.requests:
            yield request.start, replace(request.batch, points=request.batch.points.copy())
            request.fill(slice(None), np.zeros((request.size, 1)))
        if job.done or request.start + request.size >= len(stored.points):
            return
        job.advance(1)


def _loose(plan: BasePlan, stored: _Row) -> Iterator[tuple[int, Batch]]:
    """Stretches of runs of one size. A run is what shares a seed, one after the other."""
    positions = np.flatnonzero(stored.is_present)
    follows = np.diff(positions) == 1
    same_run = follows & (np.diff(stored.seeds[positions]) == 0) & plan.crn
    firsts = np.flatnonzero(np.r_[True, ~same_run])
    sizes = np.diff(firsts, append=len(positions))
    is_out = np.logical_or.reduceat(~stored.is_told[positions], firsts)
    alike = follows[firsts[1:] - 1] & (np.diff(sizes) == 0) & (is_out[1:] == is_out[:-1])
    for runs in np.split(np.arange(len(firsts)), 1 + np.flatnonzero(~alike)):
        start, size = int(positions[firsts[runs[0]]]), sizes[runs[0]]
        own = slice(start, start + len(runs) * size)
        # Under "raise" only an exploratory step can have failed, or may yet be told so.
        failed = is_out[runs[0]] or not np.isfinite(stored.values[own]).all()
        points = stored.points[own].reshape(len(runs), size, -1)
        yield start, Batch(points, bool(failed) and not plan.skip_failures)
