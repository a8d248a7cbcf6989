"""The file behind checkpoints and saved studies. docs/format.md specifies it."""

from __future__ import annotations

import itertools
import json
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import ROUND_FLOATS, Batch
from skbv.inputs.labels import jsonable
from skbv.inputs.outputs import Outputs
from skbv.study.store import format_1
from skbv.study.store.blocks import BlockRequest, parts
from skbv.study.store.codec import Stored
from skbv.study.store.database import Database
from skbv.study.store.header import Header
from skbv.study.store.requests import Entry, Request

_BLOCKS_KEPT = 16  # in memory, since the rows of several may take turns
_TABLES = {
    "meta": "key TEXT PRIMARY KEY, json TEXT NOT NULL",
    "batches": "row INTEGER NOT NULL, round INTEGER NOT NULL, start INTEGER NOT NULL,"
    " n_runs INTEGER NOT NULL, run_size INTEGER NOT NULL, call_size INTEGER NOT NULL,"
    " exploratory INTEGER NOT NULL, note TEXT NOT NULL, points BLOB NOT NULL, seeds BLOB NOT NULL",
    "entries": "row INTEGER NOT NULL, start INTEGER NOT NULL, offsets BLOB NOT NULL,"
    " outputs BLOB NOT NULL, points BLOB, seeds BLOB",
    "results": "row INTEGER PRIMARY KEY, json TEXT NOT NULL",
}


@dataclass
class News:
    """What a file does not hold yet."""

    requests: list[Request] = field(default_factory=list)
    entries: list[tuple[int, int, Entry]] = field(default_factory=list)  # row, start, entry
    results: dict[int, Stored] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.requests or self.entries or self.results)


class Journal:
    """An open file. One of format 1 reads like any other, and the first `write` migrates it.

    `read_plan` makes a plan of a header, which that format needs.
    """

    def __init__(
        self, path: str | os.PathLike[str], read_plan: format_1.ReadPlan, *, read_only: bool = False
    ) -> None:
        self._db = Database(path, read_only=read_only)
        self.path, self.error = self._db.path, self._db.error
        self._old: format_1.File | None = None
        self._meta: dict[str, Any] = {}
        try:
            if self._db.version == 1:
                self._old = format_1.File(self._db, read_plan)
                self._meta = self._old.meta
            self.reread()
        except BaseException:
            self._db.close()
            raise

    def __enter__(self) -> Journal:
        return self

    def __exit__(self, *exception: object) -> None:
        self._db.close()

    @property
    def header(self) -> Header | None:
        return self._meta.get("header")

    @property
    def outputs(self) -> Outputs | None:
        return Outputs.from_json(self._meta["outputs"]) if "outputs" in self._meta else None

    @property
    def lacks_notes(self) -> bool:
        """Whether it is of format 1, and uses a class that is not imported."""
        return self._old is not None and self._old.plan is None

    def n_proposed(self) -> int:
        """The most evaluations, told or out, that any row has."""
        if self._old:
            rows = range(len(self._meta["header"]["x"]))
            return max(sum(request.size for request in self._old.requests(row)) for row in rows)
        return int(self._sizes.max(initial=0))

    def requests(self, row: int) -> Iterator[Request]:
        """With their values, as of the last `reread`."""
        if self._old:
            return iter(self._old.requests(row))
        own = map(self._read_request, self._batches.get(row, ()))
        if row >= len(self._block_of) or self._block_of[row] < 0:
            return own
        block = self._kept_block(int(self._block_of[row]))
        vectorized = self._meta["header"]["settings"]["vectorized"]
        first = parts(block, int(np.searchsorted(block[0].rows, row)), vectorized=vectorized)
        return itertools.chain(map(self._with_entries, first), own)

    def block(self, first_row: int) -> list[BlockRequest]:
        """The rounds of the one that begins with this row, if there is one."""
        return self._read_block(first_row)

    def block_size(self, first_row: int) -> int:
        return int(np.count_nonzero(self._block_of == first_row))

    def holds(self, rows: Array) -> Array:
        """Whether each row has any points."""
        return np.ones(len(rows), bool) if self._old else np.isin(rows, np.flatnonzero(self._sizes))

    def holds_apart(self, rows: Array) -> Array:
        """Whether each has points, values or a result other than in a block."""
        return np.isin(rows, self._apart)

    def rounds(self, row: int) -> Iterator[list[Request]]:
        return in_rounds(self.requests(row))

    def result(self, row: int) -> Stored | None:
        if self._old:
            return self._old.result(row)
        found = list(self._db.query("SELECT json FROM results WHERE row = ?", row))
        return json.loads(found[0][0]) if found else None

    def write(self, header: Header, outputs: Outputs | None, news: News) -> None:
        """Atomically. News of a row ends its stored result."""
        meta = {"header": header} | ({"outputs": outputs.to_json()} if outputs else {})
        if not (news or self._old) and self._meta | meta == self._meta:
            return
        with self._db.transaction():
            if self._old or not self._meta:
                self._create()
            for key, value in (self._meta | meta).items():
                if self._old or value != self._meta.get(key):
                    self._db.put("meta", key, json.dumps(value))
            self._add(news)
        self._meta |= meta
        if self._old:
            self._old = None
            self.reread()

    def reread(self) -> None:
        """Check every checksum, and note where each row's batches and entries are."""
        self._batches: dict[int, list[int]] = defaultdict(list)
        self._entries: dict[tuple[int, int], list[int]] = defaultdict(list)
        self._sizes = self._block_of = self._apart = np.empty(0, int)
        self._kept_block = lru_cache(_BLOCKS_KEPT)(self._read_block)
        if self._db.version < 2:
            return
        self._meta = {key: json.loads(text) for _, key, text in self._db.checked_rows("meta")}
        if "header" not in self._meta:
            raise self._db.damaged("it lacks its settings")
        n_rows = len(self._meta["header"]["x"])
        self._sizes, self._block_of = np.zeros(n_rows, int), np.full(n_rows, -1)
        for rowid, row, _, _, n_runs, run_size, _, _, note, *_ in self._db.checked_rows("batches"):
            self._batches[row].append(rowid)
            about = {"rows": [row]} if row >= 0 else json.loads(note)
            rows = about["rows"]
            self._sizes[rows] += _counts(about, n_runs) * run_size
            if row < 0:
                self._block_of[rows] = rows[0]
        for rowid, row, start, *_ in self._db.checked_rows("entries"):
            self._entries[row, start].append(rowid)
        finished = (row for _, row, _ in self._db.checked_rows("results"))
        self._apart = np.array([*self._batches, *(row for row, _ in self._entries), *finished], int)

    def _create(self) -> None:
        self._db.execute("DROP TABLE IF EXISTS meta")
        for table, columns in _TABLES.items():
            self._db.execute(f"CREATE TABLE {table} ({columns}, crc INTEGER NOT NULL)")
        # A write that Ctrl-C cut off just after its commit is made again, and must add no batch.
        self._db.execute("CREATE UNIQUE INDEX batch_places ON batches (row, start)")
        if self._old:
            for row in range(len(self._meta["header"]["x"])):
                requests, result = self._old.requests(row), self._old.result(row)
                entries = [(row, r.start, entry) for r in requests for entry in r.entries]
                self._add(News(requests, entries, {row: result} if result else {}))
            self._db.execute("DROP TABLE blocks")

    def _add(self, news: News) -> None:
        for r in news.requests:
            place = r.row, r.round_number, r.start, r.n_runs, r.run_size, r.call_size
            if isinstance(r, BlockRequest):
                about = {"rows": r.rows, "runs": r.sizes // r.run_size, "note": dict(r.batch.note)}
                seeds = _blob(r.keys, "<f8")
            else:
                about, seeds = dict(r.batch.note), _blob(r.seeds(np.arange(r.size)), "<i8")
            note, blobs = json.dumps(about, default=_plain), (_blob(r.asked, "<f8"), seeds)
            self._db.put("batches", *map(int, place), int(r.exploratory), note, *blobs)
        for row, start, whole in news.entries:
            n_parts = 1 + whole.values.size // ROUND_FLOATS  # SQLite limits a blob's size
            for part in np.array_split(np.arange(len(whole.offsets)), n_parts):
                entry = whole.part(part)
                blobs = _blob(entry.offsets, "<i8"), _blob(entry.values, "<f8")
                really_run = _blob(entry.points, "<f8"), _blob(entry.seeds, "<i8")
                self._db.put("entries", int(row), int(start), *blobs, *really_run)
        for row in {r.row for r in news.requests} | {row for row, _, _ in news.entries}:
            self._db.execute("DELETE FROM results WHERE row = ?", int(row))
        for row, result in news.results.items():
            self._db.put("results", row, json.dumps(result))

    def _read_request(self, rowid: int) -> Request:
        (cells,) = self._db.query("SELECT * FROM batches WHERE rowid = ?", rowid)
        row, round_number, start, n_runs, run_size, call_size, exploratory, note, *blobs, _ = cells
        points = np.frombuffer(blobs[0], "<f8").reshape(n_runs, run_size, -1).copy()
        request = Request(
            Batch(points, bool(exploratory), json.loads(note)),
            row=row,
            round_number=round_number,
            start=start,
            call_size=call_size,
            crn=self._meta["header"]["settings"]["crn"],
            seeds=np.frombuffer(blobs[1], "<i8"),
        )
        return self._with_entries(request)

    def _read_block(self, first_row: int) -> list[BlockRequest]:
        rounds: list[BlockRequest] = []
        for rowid in self._batches.get(-1 - first_row, ()):
            (cells,) = self._db.query("SELECT * FROM batches WHERE rowid = ?", rowid)
            *_, n_runs, run_size, call_size, exploratory, note, points, keys, _ = cells
            about, header = json.loads(note), self._meta["header"]
            points, m = np.frombuffer(points, "<f8"), len(about["rows"])
            request = BlockRequest(
                Batch(points.reshape(n_runs, run_size, -1), bool(exploratory), about["note"]),
                np.array(about["rows"]),
                np.arange(m).repeat(_counts(about, n_runs)),
                np.frombuffer(keys, "<f8").reshape(m, -1),
                after=rounds[-1] if rounds else None,
                seed=int(header["seed"]),
                call_size=call_size,
                crn=header["settings"]["crn"],
            )
            self._with_entries(request)
            rounds.append(request)
        return rounds

    def _with_entries(self, request: Request) -> Request:
        for entry_rowid in self._entries.get((request.row, request.start), ()):
            (cells,) = self._db.query("SELECT * FROM entries WHERE rowid = ?", entry_rowid)
            offsets, values, really_run, seeds = cells[2:6]
            n = len(offsets) // 8
            request.enter(
                Entry(
                    np.frombuffer(offsets, "<i8"),
                    np.frombuffer(values, "<f8").reshape(n, -1),
                    really_run and np.frombuffer(really_run, "<f8").reshape(n, -1),
                    seeds and np.frombuffer(seeds, "<i8"),
                )
            )
        return request


def _counts(about: dict[str, Any], n_runs: int) -> Array:
    """The runs of each row of a block. In format 3 all rows have as many."""
    return np.array(about.get("runs", n_runs // len(about["rows"])))


def in_rounds(requests: Any) -> Iterator[list[Request]]:
    return (list(same) for _, same in itertools.groupby(requests, lambda r: r.round_number))


def _blob(array: Array | None, dtype: str) -> bytes | None:
    return None if array is None else array.astype(dtype, copy=False).tobytes()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else jsonable(value)
