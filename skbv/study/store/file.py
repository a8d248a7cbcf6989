"""The log of evaluations on disk. docs/format.md specifies it."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import ROUND_FLOATS, Batch
from skbv.evaluation.streams import Streams
from skbv.inputs.labels import jsonable
from skbv.inputs.outputs import Outputs
from skbv.study.jobs import Entry, Request
from skbv.study.log import Log, seeds_of, seeds_received
from skbv.study.plan import BasePlan, BlockConclusion, Conclusion
from skbv.study.store import codec, format_1
from skbv.study.store.database import Database
from skbv.study.store.header import Header

# The slopes of a block beyond which storing its result would take longer than inferring it again.
_MOST_STORED_SLOPES = 10_000
_TABLES = {
    "meta": "key TEXT PRIMARY KEY, json TEXT NOT NULL",
    "batches": "row INTEGER NOT NULL, round INTEGER NOT NULL, start INTEGER NOT NULL,"
    " n_runs INTEGER NOT NULL, run_size INTEGER NOT NULL, call_size INTEGER NOT NULL,"
    " exploratory INTEGER NOT NULL, note TEXT NOT NULL, points BLOB NOT NULL, seeds BLOB NOT NULL",
    "entries": "row INTEGER NOT NULL, start INTEGER NOT NULL, offsets BLOB NOT NULL,"
    " outputs BLOB NOT NULL, points BLOB, seeds BLOB",
    "results": "row INTEGER PRIMARY KEY, json TEXT NOT NULL",
}


class File(Log):
    """A run's part of an open file, or its pilot's. `header` is None if that part is empty.

    Call `read` before anything but `header` and `outputs`. Formats 2 and 3 are read as they are.
    Format 1 is converted into temporary tables, which the first `write` puts in place of its own.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, read_only: bool = False, is_pilot: bool = False
    ) -> None:
        super().__init__()
        self._db = db = Database(path, read_only=read_only)
        is_pilot &= db.version != 1  # which has one run, and no room for another
        self.path, self.error, self.is_pilot = db.path, db.error, is_pilot
        self._tables = {name: "pilot_" * is_pilot + name for name in _TABLES}
        self._is_converted = False
        self._meta: dict[str, Any] = {}
        try:
            if db.version == 1:
                self._meta = format_1.read_meta(db)
            elif db.has_table(self._tables["batches"]):
                self._meta = {key: json.loads(text) for _, key, text in self._rows("meta")}
                if "header" not in self._meta:
                    raise db.damaged("it lacks its settings")
        except BaseException:
            db.close()
            raise

    def __enter__(self) -> Self:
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
    def keys(self) -> list[int]:
        return list(self._batches)

    def read(self, kind: type[BasePlan]) -> None:
        """Check every checksum, and note where each job's batches and entries are."""
        self._result_type = kind.result_type
        self._batches: dict[int, list[int]] = defaultdict(list)
        self._entries: dict[tuple[int, int], list[int]] = defaultdict(list)
        self.finished: dict[int, int] = {}  # the budget of each job that has a result
        self.n_proposed = self.n_values = 0  # the most of any row, and those of all rows
        if not (header := self.header):
            return
        if self._db.version == 1 and not self._is_converted:
            self._convert(kind.from_header(header))
        sizes, starts = np.zeros(len(header["x"]), int), set()
        for rowid, key, _, start, n_runs, run_size, _, _, note, *_ in self._rows("batches"):
            self._batches[key].append(rowid)
            starts.add((key, start))
            rows, counts, _ = _read_note(key, note, n_runs)
            sizes[rows] += counts * run_size
            if key < 0:
                self.blocks[key] = rows
        self.n_proposed, first_keys = int(sizes.max()), self.first_keys(len(sizes))
        for rowid, key, start, offsets, *_ in self._rows("entries"):
            # In format 3, what was told for a row's part of a block is filed under that row.
            key = key if (key, start) in starts else first_keys[key]
            self._entries[key, start].append(rowid)
            self.n_values += len(offsets) // 8
        for _, key, text in self._rows("results"):
            # Earlier releases gave the rows of format 1 a mere mark, which is not needed.
            if "n_evaluations" in (stored := json.loads(text)):
                self.finished[key] = stored["budget"]
        self.alone = {key for key in (*self._batches, *self.finished) if key >= 0}

    def requests(self, key: int) -> Iterator[Request]:
        """With their values, as of the last `read`. They come one by one, to save memory."""
        before = None
        for rowid in self._batches.get(key, ()):
            _, number, start, n_runs, run_size, call_size, *cells = self._cells("batches", rowid)
            exploratory, note, points, seeds = cells
            rows, counts, note = _read_note(key, note, n_runs)
            points = _array(points, "<f8", n_runs, run_size, -1).copy()
            starts = np.full(len(rows), start)
            request = Request(
                Batch(points, bool(exploratory), note),
                key,
                number,
                before.starts + before.sizes if before and key < 0 else starts,
                call_size,
                self._meta["header"]["settings"]["crn"],
                rows=rows,
                counts=counts,
                seeds=None if key < 0 else _array(seeds, "<i8", -1),
            )
            for entry_rowid in self._entries.get((key, start), ()):
                request.enter(self._read_entry(request, entry_rowid))
            request.is_logged = True
            yield (before := request)

    def _read_entry(self, request: Request, rowid: int) -> Entry:
        key, _, offsets, values, points, seeds = self._cells("entries", rowid)
        offsets = _array(offsets, "<i8", -1) + request.edges[np.searchsorted(request.rows, key)]
        values, points = (_array(blob, "<f8", len(offsets), -1) for blob in (values, points))
        return Entry(offsets, values, points, _array(seeds, "<i8", -1), self._implies_calls(key))

    def _implies_calls(self, key: int) -> bool:
        """Whether an entry without seeds has those of vectorized calls, and not its batch's."""
        return key < 0 and self._meta["header"]["settings"]["vectorized"]

    def result(self, key: int) -> Conclusion | None:
        """Its own `result` is None if this release cannot read it."""
        if key not in self.finished:
            return None
        stored, result = json.loads(self._cells("results", key)[1]), None
        with suppress(TypeError):
            result = codec.decode(stored.pop("result"), self._result_type)
        conclusion = BlockConclusion if key < 0 else Conclusion
        return codec.decode({"fields": stored}, conclusion, result=result)

    def write(
        self,
        header: Header,
        outputs: Outputs | None,
        requests: list[Request],
        entries: list[tuple[Request, Entry]],
        results: Mapping[int, Conclusion],
        streams: Callable[[int], Streams],
    ) -> None:
        """Add all of this or nothing. New points or values of a row end its stored result."""
        meta = {"header": header} | ({"outputs": outputs.to_json()} if outputs else {})
        changed = {request.key for request in (*requests, *(request for request, _ in entries))}
        for request, entry in entries if self.alone else ():
            changed.update(np.unique(request.locate(entry.offsets)[0]).tolist())
        if header.get("runs") != (self.header or {}).get("runs"):
            changed.update(self.finished)
        finished = {key: budget for key, budget in self.finished.items() if key not in changed}
        results = {
            key: one
            for key, one in results.items()
            if finished.get(key) != one.budget
            and (key >= 0 or one.result.value.size <= _MOST_STORED_SLOPES)
        }
        before, self._meta = self._meta, self._meta | meta
        if not (changed or results or self._is_converted) and self._meta == before:
            return
        try:
            with self._db.transaction():
                if not before or self._is_converted:
                    self._create_tables()
                for name, value in self._meta.items():
                    if value != before.get(name):
                        self._put("meta", name, json.dumps(value))
                self._add(requests, entries, streams)
                for key in changed & self.finished.keys():
                    self._db.execute(f"DELETE FROM {self._tables['results']} WHERE row = ?", key)
                for key, conclusion in results.items():
                    self._put("results", key, json.dumps(codec.encode(conclusion)["fields"]))
        except BaseException:
            self._meta = before
            raise
        self._is_converted = False
        self.finished = finished | {key: one.budget for key, one in results.items()}

    def _add(
        self,
        requests: list[Request],
        entries: list[tuple[Request, Entry]],
        streams: Callable[[int], Streams],
    ) -> None:
        for r in requests:
            note: Any = dict(r.batch.note)
            if r.key < 0:
                note, seeds = {"rows": r.rows, "runs": r.sizes // r.run_size, "note": note}, b""
            else:
                seeds = _blob(seeds_of(r, np.arange(r.size), streams), "<i8")
            shape = r.n_runs, r.run_size, r.call_size, r.batch.exploratory
            cells = (
                *map(int, (r.key, r.round_number, r.start, *shape)),
                json.dumps(note, default=_plain),
            )
            self._put("batches", *cells, _blob(r.asked, "<f8"), seeds)
        for request, entry in entries:
            is_implied = entry.in_calls == self._implies_calls(request.key)
            own = entry.seeds if is_implied else seeds_received(request, entry, streams)
            arrays = entry.offsets, entry.values, entry.points, own
            n = max(1, ROUND_FLOATS // entry.values.shape[1])  # SQLite limits a blob's size
            for low in range(0, len(entry.offsets), n):
                parts = (None if array is None else array[low : low + n] for array in arrays)
                blobs = map(_blob, parts, ("<i8", "<f8", "<f8", "<i8"))
                self._put("entries", request.key, request.start, *blobs)

    def _create_tables(self, schema: str = "main") -> None:
        if self._is_converted:
            self._db.execute("DROP TABLE main.meta")
            self._db.execute("DROP TABLE main.blocks")
        for name, table in self._tables.items():
            columns = f"{_TABLES[name]}, crc INTEGER NOT NULL"
            # A write that Ctrl-C cut off just after its commit is repeated, and must add no batch.
            columns += ", UNIQUE (row, start)" * (name == "batches")
            self._db.execute(f"CREATE TABLE IF NOT EXISTS {schema}.{table} ({columns})")
            if self._is_converted:
                self._db.execute(f"INSERT INTO main.{table} SELECT * FROM temp.{table}")
                self._db.execute(f"DROP TABLE temp.{table}")

    def _convert(self, plan: BasePlan) -> None:
        """SQLite looks among temporary tables first, so these hide those of format 1."""
        self._create_tables("temp")
        for key, value in self._meta.items():
            self._put("meta", key, json.dumps(value))
        for request in format_1.read_requests(self._db, plan, self._meta):
            self._add([request], [(request, entry) for entry in request.entries], plan.streams)
        self._is_converted = True

    def _rows(self, table: str) -> Iterator[list[Any]]:
        return self._db.checked_rows(self._tables[table])

    def _cells(self, table: str, rowid: int) -> Any:
        (cells,) = self._db.query(f"SELECT * FROM {self._tables[table]} WHERE rowid = ?", rowid)
        return cells[:-1]

    def _put(self, table: str, *cells: Any) -> None:
        self._db.put(self._tables[table], *cells)


def _read_note(key: int, text: str, n_runs: int) -> tuple[Array, Array, Any]:
    """A batch's rows, the runs of each, and the procedure's own note."""
    about = json.loads(text) if key < 0 else {"rows": [key], "note": json.loads(text)}
    rows = np.array(about["rows"])
    # In format 3 all rows of a block have as many runs.
    return rows, np.full(len(rows), about.get("runs", n_runs // len(rows))), about["note"]


def _array(blob: bytes | None, dtype: str, *shape: int) -> Any:
    return None if blob is None else np.frombuffer(blob, dtype).reshape(shape)


def _blob(array: Array | None, dtype: str) -> Any:
    return None if array is None else array.astype(dtype, copy=False).tobytes()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else jsonable(value)
