"""Reading a file of format 1, which holds evaluations but not the batches that they came in."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, runs_per_round
from skbv.evaluation.streams import Streams
from skbv.exceptions import CheckpointError
from skbv.inputs.labels import hashable
from skbv.inputs.outputs import Outputs
from skbv.study.store.codec import MAY_HAVE_STOPPED, Stored
from skbv.study.store.database import Database
from skbv.study.store.header import Header
from skbv.study.store.requests import Entry, Request, call_size

_LARGEST_PILOT_RUN = 3  # evaluations; the release's step choice left less than this unspent


class Planner(Protocol):
    """What only a run's plan can say of its evaluations. `BasePlan` describes each."""

    def streams(self, row: int) -> Streams: ...

    def embedding(self, row: int) -> Any: ...

    def released_runs(
        self, row: int, points: Array, values: Array
    ) -> tuple[int, Iterator[Batch]] | None: ...


ReadPlan = Callable[[Header], Planner]


@dataclass(frozen=True)
class _Row:
    """By position. Where the file has no point, the point is NaN."""

    points: Array
    seeds: Array
    values: Array
    told: Array

    @property
    def present(self) -> Array:
        return ~np.isnan(self.points[:, 0])


class File:
    def __init__(self, db: Database, read_plan: ReadPlan) -> None:
        self._db, self._read_plan = db, read_plan
        rows = list(db.query("SELECT key, CAST(json AS BLOB), crc FROM meta"))
        keys = {key for key, _, _ in rows}
        if keys - {"outputs"} != {"header"} or any(zlib.crc32(t) != crc for _, t, crc in rows):
            raise db.damaged("its settings fail their checksum")
        meta = {key: json.loads(text) for key, text, _ in rows}
        header = meta["header"]
        header.pop("takes_randomness", None)
        self._settings = header["settings"] | {"integrality": None}
        self._budget = self._settings["budget"]
        header |= {"kind": "estimate", "settings": self._settings, "format_1_budget": self._budget}
        self.meta: dict[str, Any] = {"header": header}
        self._width = 1
        if "outputs" in meta:
            size, names = meta["outputs"]
            outputs = Outputs.vector(size, names and tuple(map(hashable, names)))
            self.meta["outputs"], self._width = outputs.to_json(), outputs.width
        self._blocks = self._index_blocks()
        self._latest: tuple[int, list[Request]] | None = None

    @cached_property
    def plan(self) -> Planner | None:
        """None if it uses a class that is not imported. Its evaluations can still be read."""
        with suppress(CheckpointError):
            return self._read_plan(self.meta["header"])
        return None

    def requests(self, row: int) -> list[Request]:
        if self._latest is None or self._latest[0] != row:
            self._latest = row, list(self._requests(row))
        return self._latest[1]

    def result(self, row: int) -> Stored | None:
        """The mark of a finished row. Format 1 has none, so it is read from the evaluations."""
        requests = self.requests(row)
        if not self.plan or not requests or any(request.n_missing for request in requests):
            return None
        if requests[-1].batch.note:  # the weighted sum knows by itself when it is done
            return None
        is_spent = self._budget - sum(request.size for request in requests) < _LARGEST_PILOT_RUN
        return {"budget": self._budget} | ({} if is_spent else {MAY_HAVE_STOPPED: True})

    def _requests(self, row: int) -> Iterator[Request]:
        if row not in self._blocks:
            return
        stored, runs = self._read_row(row), None
        if self.plan:
            free_part = self.plan.embedding(row).free_part(stored.points)
            runs = self.plan.released_runs(row, free_part, stored.values)
        start = runs[0] if runs else len(stored.told)
        round_number, is_out = -1, False
        for first, batch in self._loose_batches(stored, start):
            round_number += not is_out  # whatever is out must be in the last round
            request = self._request(stored, row, round_number, first, batch.points, batch)
            is_out |= request.n_missing > 0
            yield request
        for batch in runs[1] if runs and self.plan else ():
            if start >= len(stored.told):
                return
            round_number += not is_out
            points = self.plan.embedding(row).whole(batch.points)  # type: ignore[union-attr]
            request = self._request(stored, row, round_number, start, points, batch)
            is_out, start = is_out or request.n_missing > 0, start + batch.size
            yield request

    def _loose_batches(self, stored: _Row, stop: int) -> Iterator[tuple[int, Batch]]:
        """Stretches of runs of one size. A run is what shares a seed, one after the other."""
        positions = np.flatnonzero(stored.present[:stop])
        if not len(positions):
            return
        follows = np.diff(positions) == 1
        same_run = follows & (np.diff(stored.seeds[positions]) == 0) & self._settings["crn"]
        firsts = np.flatnonzero(np.r_[True, ~same_run])
        sizes = np.diff(firsts, append=len(positions))
        is_out = np.logical_or.reduceat(~stored.told[positions], firsts)
        alike = follows[firsts[1:] - 1] & (np.diff(sizes) == 0) & (is_out[1:] == is_out[:-1])
        for runs in np.split(np.arange(len(firsts)), 1 + np.flatnonzero(~alike)):
            size, p = sizes[runs[0]], stored.points.shape[1]
            for part in np.split(runs, range(0, len(runs), runs_per_round(size, p))[1:]):
                first = int(positions[firsts[part[0]]])
                own = slice(first, first + len(part) * size)
                # Under "raise" only an exploratory step can have failed, or may yet be told so.
                failed = not np.isfinite(stored.values[own]).all()
                exploratory = failed and self._settings["on_failure"] == "raise"
                yield first, Batch(stored.points[own].reshape(-1, size, p), exploratory)

    def _request(
        self, stored: _Row, row: int, round_number: int, start: int, points: Array, batch: Batch
    ) -> Request:
        """The file's own points and seeds stand wherever it has them."""
        own, crn = slice(start, start + batch.size), self._settings["crn"]
        present, told = np.flatnonzero(stored.present[own]), np.flatnonzero(stored.told[own])
        lines = points.reshape(batch.size, -1).copy()
        lines[present] = stored.points[own][present]
        seeds: Array | Streams = stored.seeds[own]
        if len(present) < batch.size and self.plan:
            seeds = self.plan.streams(row)
        request = Request(
            Batch(lines.reshape(points.shape), batch.exploratory, batch.note),
            row=row,
            round_number=round_number,
            start=start,
            call_size=call_size(self._budget, len(self.meta["header"]["x"][0])),
            crn=crn,
            seeds=seeds,
        )
        if len(told):
            request.enter(Entry(told, stored.values[own][told]))
        return request

    def _read_row(self, row: int) -> _Row:
        query = "SELECT ids, points, seeds, outputs FROM blocks WHERE rowid = ?"
        blocks = [cells for rowid in self._blocks[row] for cells in self._db.query(query, rowid)]
        places = [np.frombuffer(block[0], "<i8") - row * self._budget for block in blocks]
        n, p = 1 + max(map(np.max, places)), len(blocks[0][1]) // len(blocks[0][0])
        stored = _Row(
            np.full((n, p), np.nan),
            np.zeros(n, np.int64),
            np.full((n, self._width), np.nan),
            np.zeros(n, bool),
        )
        for positions, (_, points, seeds, values) in zip(places, blocks):
            stored.points[positions] = np.frombuffer(points, "<f8").reshape(-1, p)
            stored.seeds[positions] = np.frombuffer(seeds, "<i8")
            if values is not None:
                stored.values[positions] = np.frombuffer(values, "<f8").reshape(len(positions), -1)
                stored.told[positions] = True
        return stored

    def _index_blocks(self) -> dict[int, list[int]]:
        """Each row's blocks, after checking them."""
        blocks: dict[int, list[int]] = {}
        for rowid, first, last, *blobs, stored in self._db.query("SELECT rowid, * FROM blocks"):
            crc = zlib.crc32(f"{first} {last}".encode())
            for blob in blobs:
                crc = zlib.crc32(blob, crc) if isinstance(blob, bytes) else crc
            if crc != stored:
                raise self._db.damaged("some evaluations fail their checksum")
            blocks.setdefault(first // self._budget, []).append(rowid)
        return blocks
