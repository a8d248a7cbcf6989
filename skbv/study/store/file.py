"""Reading and writing the points, values and results in a checkpoint or a saved study.

`File` is the log of evaluations on disk, and is used by `skbv.study.checkpoint` and by `Study.save`
and `Study.load`. The user's x has a *row* for each point at which a result is wanted. A *job* does
the work for one row, and then its *key* is that row, or for a *block* of rows together, and then
its key is ``-1 - r`` where r is the first of them. There are four tables, which docs/format.md
specifies:

- ``meta`` has the *header*, which is x and the settings as JSON, and the layout of the outputs.
- ``batches`` has each set of points that a job has proposed. A batch is identified by its job's key
  and by its *start*, which is the number of evaluations that its rows had before it. Its points
  form *runs*, one for each difference quotient, and its *note* is the method's metadata about them.
- ``entries`` has the values, each entry for some of the points of one batch. Entries are only ever
  added, and a later value for the same point is a correction.
- ``results`` has the *conclusion* of each finished job, which is its result and its cost.

In memory, a batch together with its entries is a `Request`.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import ROUND_FLOATS, Batch
from skbv.evaluation.streams import Streams
from skbv.inputs.labels import jsonable
from skbv.inputs.outputs import Outputs
from skbv.study.jobs import Entry, Request
from skbv.study.log import Log, seeds_of, seeds_received
from skbv.study.plan import BasePlan, BlockConclusion, Conclusion, Header
from skbv.study.store import codec, format_1
from skbv.study.store.database import Database
from skbv.study.store.header import difference

# With more slopes than this, storing a block's result would take longer than inferring it again.
_MOST_STORED_SLOPES = 10_000
_TABLES = {
    "meta": "key TEXT PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL",
    # The UNIQUE constraint is needed because a write that Ctrl-C cut off just after its commit is
    # repeated, and must not add its batches twice.
    "batches": "row INTEGER NOT NULL, round INTEGER NOT NULL, start INTEGER NOT NULL,"
    " n_runs INTEGER NOT NULL, run_size INTEGER NOT NULL, call_size INTEGER NOT NULL,"
    " exploratory INTEGER NOT NULL, note TEXT NOT NULL, points BLOB NOT NULL, seeds BLOB NOT NULL,"
    " crc INTEGER NOT NULL, UNIQUE (row, start)",
    "entries": "row INTEGER NOT NULL, start INTEGER NOT NULL, offsets BLOB NOT NULL,"
    " outputs BLOB NOT NULL, points BLOB, seeds BLOB, crc INTEGER NOT NULL",
    "results": "row INTEGER PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL",
}

StreamsOfRow = Callable[[int], Streams]


class File(Log):
    """The tables of one estimate or minimization in an open database.

    With `is_pilot` they are the separate tables of its *pilot*, which is a preliminary estimate
    that chooses the steps. `header` and `outputs` are available at once, and the rest after `read`.
    Formats 2 and 3 are read as they are. Format 1 is converted into temporary tables, and the first
    `write` replaces the file's old tables with those.

    Attributes
    ----------
    header : dict
        It is empty if nothing has been written, and `n_rows` then gives the number of rows of x.
    finished : dict
        For each job that has a result, by its key, the budget under which it finished.
    n_proposed : int
        The largest number of evaluations that have been proposed for any one row of x.
    n_values : int
        The number of evaluations in all the entries, as of `read`.
    """

    def __init__(self, db: Database, n_rows: int = 0, *, is_pilot: bool = False) -> None:
        self.db, self.error = db, db.error
        self.is_pilot = is_pilot and db.version != 1  # Format 1 has no room for a pilot.
        self._prefix = "pilot_" if self.is_pilot else ""
        self._meta = format_1.read_meta(db) if db.version == 1 else self._read_meta()
        self.header: Header = self._meta.get("header", {})
        super().__init__(len(self.header["x"]) if self.header else n_rows)
        self.finished: dict[int, int] = {}
        self.n_proposed = self.n_values = 0
        # These are the rowids of each job's batches, and of each batch's entries by key and start.
        self._batches: dict[int, list[int]] = defaultdict(list)
        self._entries: dict[tuple[int, int], list[int]] = {}

    @property
    def outputs(self) -> Outputs | None:
        return Outputs.from_json(self._meta["outputs"]) if "outputs" in self._meta else None

    def _read_meta(self) -> dict[str, Any]:
        """Return the table ``meta`` as a dict, which is empty if the tables do not exist yet."""
        table = f"{self._prefix}batches"
        if not list(self.db.query("SELECT 1 FROM sqlite_master WHERE name = ?", table)):
            return {}
        meta = {key: json.loads(text) for _, (key, text) in self._rows("meta")}
        if "header" not in meta:
            raise self.db.damaged("it lacks its settings")
        return meta

    def read_own(self, header: Header, plan: BasePlan) -> None:
        """Read the file, or raise `CheckpointError` if it belongs to another call than this one.

        `header` and `plan` describe this call.
        """
        if problem := difference(self.header, header, plan.may_change):
            raise self.error(problem)
        self.read(type(plan))

    def read(self, kind: type[BasePlan]) -> None:
        """Check every checksum, and note where each job's batches, entries and result are."""
        self._result_type = kind.result_type
        if self.db.version == 1:
            self._convert(kind.from_header(self.header))
        sizes = np.zeros_like(self.first_keys)
        for rowid, (key, _, start, n_runs, run_size, _, _, note, *_) in self._rows("batches"):
            rows, runs_of_each, _ = _read_note(key, note, n_runs)
            self.register(key, rows)
            self._batches[key].append(rowid)
            self._entries[key, start] = []
            sizes[rows] += runs_of_each * run_size
        self.n_proposed = int(sizes.max())
        for rowid, (key, start, offsets, *_) in self._rows("entries"):
            # In format 3, what was told for a row's part of a block is filed under that row.
            key = key if (key, start) in self._entries else self.first_keys[key]
            self._entries[key, start].append(rowid)
            self.n_values += len(offsets) // 8
        for _, (key, text) in self._rows("results"):
            # Earlier releases stored a bare mark, with no counts, for a finished row of format 1.
            # Such a mark is not needed, and is ignored.
            if "n_evaluations" in (stored := json.loads(text)):
                self.finished[key] = stored["budget"]
        self.alone.update(key for key in self.finished if key >= 0)

    def all_requests(self) -> Iterator[Request]:
        """Return the requests of every job, which are read on demand."""
        return (request for key in self._batches for request in self.requests(key))

    def requests(self, key: int) -> Iterator[Request]:
        """Yield a job's requests with their values as of `read`, one by one to save memory."""
        ends: Any = 0  # These are the positions that a block's rows have reached.
        for rowid in self._batches.get(key, ()):
            _, number, start, n_runs, run_size, call_size, *cells = self._cells("batches", rowid)
            exploratory, note, points, seeds = cells
            rows, runs_of_each, note = _read_note(key, note, n_runs)
            points = _array(points, "<f8", n_runs, run_size, -1).copy()
            place = key, number, rows, ends if key < 0 else start, runs_of_each
            crn = self.header["settings"]["crn"]
            request = Request(Batch(points, bool(exploratory), note), *place, call_size, crn)
            request.seeds = None if key < 0 else _array(seeds, "<i8", -1)
            for entry_rowid in self._entries[key, start]:
                request.enter(self._read_entry(request, entry_rowid))
            ends = request.ends
            yield request

    def _read_entry(self, request: Request, rowid: int) -> Entry:
        """Return the entry at this rowid of the table ``entries``, which belongs to `request`."""
        key, _, offsets, values, points, seeds = self._cells("entries", rowid)
        # If the key is a row's, as in format 3, the offsets count from that row's first evaluation.
        offsets = _array(offsets, "<i8", -1) + request.edges[np.searchsorted(request.rows, key)]
        values, points = (_array(blob, "<f8", len(offsets), -1) for blob in (values, points))
        in_calls = _implies_calls(self.header, key)
        return Entry(offsets, values, points, _array(seeds, "<i8", -1), in_calls)

    def result(self, key: int) -> Conclusion | None:
        """Return a job's conclusion, whose own `result` is None if this release cannot read it."""
        if key not in self.finished:
            return None
        _, text = self._cells("results", key)
        fields = json.loads(text)
        # `Conclusion.result` is declared as Any, which does not tell the decoder what class to
        # build. The result is therefore decoded separately, with the class that the plan names.
        kind = BlockConclusion if key < 0 else Conclusion
        conclusion = codec.decode({"fields": fields | {"result": None}}, kind)
        with suppress(TypeError):
            return replace(conclusion, result=codec.decode(fields["result"], self._result_type))
        return conclusion

    def write(
        self,
        header: Header,
        outputs: Outputs | None,
        entries: Mapping[Request, list[Entry]],
        results: Mapping[int, Conclusion],
        streams: StreamsOfRow,
    ) -> None:
        """Write the header, the outputs' layout, new values and results, all in one transaction.

        `entries` has the new values for each request. A request's points are written too, unless
        the file has them. ``streams(row)`` gives a row's random streams, from which its seeds are
        worked out.

        A stored result is deleted if its job gets new points or values. All are deleted if the
        header has new *earlier runs*, which are evaluations that were made outside skbv.
        """
        meta = {"header": header} | ({"outputs": outputs.to_json()} if outputs else {})
        finished = self._still_finished(header, entries)
        with self.db.transaction():
            if self.db.version == 1:
                self._replace_format_1()
            self._create_tables("main")
            for name, value in meta.items():
                if value != self._meta.get(name):
                    self._put("meta", name, json.dumps(value))
            for request, own in entries.items():
                self._put_request(request, own, header, streams)
            for key in self.finished.keys() - finished:
                self.db.execute(f"DELETE FROM {self._prefix}results WHERE row = ?", key)
            for key, conclusion in results.items():
                is_small = key >= 0 or conclusion.result.value.size <= _MOST_STORED_SLOPES
                if finished.get(key) != conclusion.budget and is_small:
                    self._put("results", key, json.dumps(codec.encode(conclusion)["fields"]))
                    finished[key] = conclusion.budget
        self._meta, self.header, self.finished = self._meta | meta, header, finished
        for request in entries:
            self._entries.setdefault((request.key, request.start), [])

    def _still_finished(
        self, header: Header, entries: Mapping[Request, list[Entry]]
    ) -> dict[int, int]:
        """Return `finished` without the jobs whose points, values or earlier runs are changing."""
        if header.get("runs") != self.header.get("runs"):
            return {}
        changed = {request.key for request in entries}
        if self.alone:  # A block's values also bear on its rows that went on alone.
            for request, own in entries.items():
                for entry in own:
                    changed.update(request.rows[request.places[entry.offsets]].tolist())
        return {key: budget for key, budget in self.finished.items() if key not in changed}

    def _put_request(
        self, request: Request, entries: list[Entry], header: Header, streams: StreamsOfRow
    ) -> None:
        """Write a request's batch unless the file has it, and then these entries."""
        key, start, batch = request.key, request.start, request.batch
        if (key, start) not in self._entries:
            note, seeds = dict(batch.note), b""
            if key < 0:
                runs_of_each = request.sizes // request.run_size
                note = {"rows": request.rows, "runs": runs_of_each, "note": note}
            else:
                seeds = _blob(seeds_of(request, np.arange(request.size), streams), "<i8")
            sizes = len(batch.points), request.run_size, request.call_size
            numbers = map(int, (key, request.round_number, start, *sizes, batch.exploratory))
            text = json.dumps(note, default=_plain)
            self._put("batches", *numbers, text, _blob(request.asked, "<f8"), seeds)
        for entry in entries:
            # The entry's seeds are written out if a reader would otherwise assume the wrong ones.
            if entry.in_calls != _implies_calls(header, key):
                entry = entry._replace(seeds=seeds_received(request, entry, streams))
            n = max(1, ROUND_FLOATS // entry.values.shape[1])  # SQLite limits a blob's size.
            for low in range(0, len(entry.offsets), n):
                blobs = map(_blob, entry.take(slice(low, low + n)), ("<i8", "<f8", "<f8", "<i8"))
                self._put("entries", key, start, *blobs)

    def _create_tables(self, schema: str) -> None:
        for name, columns in _TABLES.items():
            self.db.execute(f"CREATE TABLE IF NOT EXISTS {schema}.{self._prefix}{name} ({columns})")

    def _convert(self, plan: BasePlan) -> None:
        """Copy a file of format 1 into temporary tables of the present format.

        SQLite looks for a table's name among the temporary tables first, so these hide the file's
        own.
        """
        self._create_tables("temp")
        for name, value in self._meta.items():
            self._put("meta", name, json.dumps(value))
        for request in format_1.read_requests(self.db, plan, self.header, self.outputs):
            self._put_request(request, request.entries, self.header, plan.streams)

    def _replace_format_1(self) -> None:
        """Put the temporary tables in place of those of format 1."""
        self.db.execute("DROP TABLE main.meta")
        self.db.execute("DROP TABLE main.blocks")
        self._create_tables("main")
        for name in _TABLES:
            self.db.execute(f"INSERT INTO main.{name} SELECT * FROM temp.{name}")
            self.db.execute(f"DROP TABLE temp.{name}")

    def _rows(self, table: str) -> Iterator[tuple[int, list[Any]]]:
        return self.db.checked_rows(self._prefix + table)

    def _cells(self, table: str, rowid: int) -> list[Any]:
        """Return the cells of the table row at `rowid`, without its checksum."""
        statement = f"SELECT * FROM {self._prefix}{table} WHERE rowid = ?"
        ((*cells, _crc),) = self.db.query(statement, rowid)
        return cells

    def _put(self, table: str, *cells: Any) -> None:
        self.db.put(self._prefix + table, *cells)


def _implies_calls(header: Header, key: int) -> bool:
    """Return whether a job's entries that store no seeds were made by vectorized calls.

    If so, their seeds are those of the calls. Otherwise each evaluation had the seed that
    `Study.ask` gives it.
    """
    return key < 0 and header["settings"]["vectorized"]


def _read_note(key: int, text: str, n_runs: int) -> tuple[Array, Array | int, Any]:
    """Return a batch's rows of x, the number of runs for each, and the procedure's own note.

    `text` is the stored note. For a block it holds the rows and their numbers of runs as well.
    """
    note = json.loads(text)
    if key >= 0:
        return np.array([key]), n_runs, note
    rows = np.array(note["rows"])
    # Format 3 does not store "runs", since all the rows of a block have the same number.
    return rows, np.array(note.get("runs", n_runs // len(rows))), note["note"]


def _array(blob: bytes | None, dtype: str, *shape: int) -> Any:
    return None if blob is None else np.frombuffer(blob, dtype).reshape(shape)


def _blob(array: Any, dtype: str) -> Any:
    return None if array is None else array.astype(dtype, copy=False).tobytes()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else jsonable(value)
