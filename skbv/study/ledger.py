"""A study's evaluations in memory, by id."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.exceptions import CheckpointError
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.jobs import Job, store
from skbv.study.plan import BasePlan, open_journal
from skbv.study.store.codec import Stored
from skbv.study.store.header import Header, difference, read_ids, with_budget
from skbv.study.store.journal import Journal, News, in_rounds
from skbv.study.store.merging import add_unsaved
from skbv.study.store.requests import Entry, Request


@dataclass(frozen=True)
class Lines:
    """One line for each of some evaluations."""

    ids: Array
    rows: Array  # of x
    runs: Array  # the id of the first evaluation of its run
    asked: Array  # (n, inputs)
    points: Array  # those really run
    seeds: Array  # those for a simulator that runs one point at a time
    values: Array  # (n, outputs), NaN until told
    told: Array
    exploratory: Array
    exists: Array  # False for an id that was never given out, whose other fields mean nothing


class Ledger:
    """What a file holds, and the jobs that follow from it. These are built only when needed."""

    def __init__(self, header: Header, outputs: Outputs | None = None) -> None:
        self.header, self.outputs, self.ids = header, outputs, read_ids(header)
        self.requests: list[list[Request]] = [[] for _ in header["x"]]
        self.results: dict[int, Stored] = {}
        self._lacks_notes = False
        self._plan: BasePlan | None = None
        self._jobs: list[Job] | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Ledger:
        with open_journal(path, read_only=True) as journal:
            return cls.read(journal)

    @classmethod
    def read(cls, journal: Journal) -> Ledger:
        if journal.header is None:
            raise journal.error("is empty: nothing was ever saved in it.")
        ledger = cls(journal.header, journal.outputs)
        ledger._lacks_notes = journal.lacks_notes
        for row, requests in enumerate(ledger.requests):
            requests += journal.requests(row)
            if result := journal.result(row):
                ledger.results[row] = result
        return ledger

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plan": None, "_jobs": None}

    @property
    def width(self) -> int:
        return (self.outputs or NUMBER).width

    @property
    def n_told(self) -> int:
        return sum(r.size - r.n_missing for requests in self.requests for r in requests)

    @property
    def plan(self) -> BasePlan:
        if self._plan is None:
            plan = BasePlan.read(self.header)
            if self._lacks_notes:
                raise CheckpointError("This study's class was not imported. Load the study again.")
            self._plan = plan
        return self._plan

    @property
    def jobs(self) -> list[Job]:
        if self._jobs is None:
            self._jobs = [self._resumed(row) for row in range(len(self.requests))]
        return self._jobs

    def pending_ids(self) -> Array:
        """In order."""
        waiting = (request for job in self.jobs for request in job.requests)
        return _sorted(self.ids.of(r.row, r.start + r.missing()) for r in waiting)

    def told_ids(self) -> Array:
        """In order."""
        every = (request for requests in self.requests for request in requests)
        return _sorted(self.ids.of(r.row, r.start + np.flatnonzero(r.known)) for r in every)

    def given_ids(self) -> Array:
        """All that were ever given out, told or not, in order."""
        every = (request for requests in self.requests for request in requests)
        return _sorted(self.ids.of(r.row, r.start + np.arange(r.size)) for r in every)

    @property
    def n_given(self) -> int:
        return sum(request.size for requests in self.requests for request in requests)

    def look_up(self, ids: Array, *, seeds_received: bool = False) -> Lines:
        """In time that grows with the ids given, and not with the study.

        `seeds_received` asks for those that a vectorized oracle got, and takes longer.
        """
        n, p = len(ids), len(self.header["x"][0]) + self.is_direct
        lines = Lines(
            ids=ids,
            rows=np.zeros(n, np.int64),
            runs=np.zeros(n, np.int64),
            asked=np.full((n, p), np.nan),
            points=np.full((n, p), np.nan),
            seeds=np.zeros(n, np.int64),
            values=np.full((n, self.width), np.nan),
            told=np.zeros(n, bool),
            exploratory=np.zeros(n, bool),
            exists=np.zeros(n, bool),
        )
        for request, where, offsets in self._locate(ids):
            run_starts = request.start + offsets - offsets % request.run_size
            lines.rows[where], lines.runs[where] = request.row, self.ids.of(request.row, run_starts)
            lines.asked[where], lines.points[where] = (
                request.asked[offsets],
                request.points[offsets],
            )
            lines.values[where], lines.told[where] = request.values[offsets], request.known[offsets]
            lines.exploratory[where], lines.exists[where] = request.exploratory, True
            lines.seeds[where] = (_received if seeds_received else Request.seeds)(request, offsets)
        return lines

    @property
    def is_direct(self) -> bool:
        strategy = self.header["settings"].get("strategy")
        return isinstance(strategy, list) and strategy[0] == "Direct"

    def record(
        self, ids: Array, values: Array, outputs: Outputs | None, points: Array | None = None
    ) -> None:
        """Take in values for distinct ids that exist, and go on: all of it, or on an error none.

        NaN is a failure. A value for an id that has one corrects it, and the old one is kept.
        `points` are those really run, if they are not the ones asked for.
        """
        self.plan.check_outputs(outputs or NUMBER)
        jobs, places = self.jobs, list(self._locate(ids))
        corrected = {r.row for r, _, offsets in places if r.known[offsets].any()}
        rows = sorted({request.row for request, _, _ in places})
        with self._undone_on_error(rows, [request for request, _, _ in places]):
            self.outputs = outputs
            for request, where, offsets in places:
                moved = points is not None and (points[where] != request.asked[offsets]).any()
                request.enter(Entry(offsets, values[where], points[where] if moved else None))  # type: ignore[index]
            for row in rows:
                self.results.pop(row, None)
                if row in corrected:
                    jobs[row] = self._resumed(row)
                elif not any(request.n_missing for request in jobs[row].requests):
                    jobs[row].advance(self.width)
                    self.requests[row] += jobs[row].requests

    def extend(self, budget: int) -> None:
        plan = BasePlan.read(header := with_budget(self.header, budget))
        self.results |= self._conclusions()
        with self._undone_on_error(range(len(self.requests)), []):
            self.header, self._plan = header, plan
            self._jobs = [self._resumed(row) for row in range(len(self.requests))]

    def include(self, news: News) -> None:
        """What a run had not yet written to the file that this was read from."""
        for request in news.requests:
            request.keep_entries(0)
            self.requests[request.row].append(request)
            self.results.pop(request.row, None)
        by_start = {(r.row, r.start): r for requests in self.requests for r in requests}
        for row, start, entry in news.entries:
            by_start[row, start].enter(entry)
        self.results |= news.results

    def save(self, path: str | os.PathLike[str]) -> None:
        results = self._conclusions()
        with open_journal(path) as journal:
            header, news = self.header, News()
            if journal.header:
                if problem := difference(journal.header, header, self.plan.may_change):
                    raise journal.error(problem)
                if read_ids(journal.header) != self.ids:
                    raise journal.error("numbers its evaluations otherwise. Use another path.")
                header = with_budget(
                    header, max(self.plan.budget, journal.header["settings"]["budget"])
                )
            if len({str(o.to_json()) for o in (journal.outputs, self.outputs) if o}) > 1:
                raise journal.error(f"holds {journal.outputs}, not {self.outputs}.")
            for row, requests in enumerate(self.requests):
                is_ahead = add_unsaved(news, journal, row, requests)
                if row in results and not is_ahead:
                    news.results[row] = results[row]
            journal.write(header, journal.outputs or self.outputs, news)

    def _conclusions(self) -> dict[int, Stored]:
        return {job.row: store(job.conclusion) for job in self.jobs if job.conclusion}

    def _resumed(self, row: int) -> Job:
        job, requests = Job(self.plan, row), self.requests[row]
        job.resume(in_rounds(requests), self.width, self.results.get(row))
        if job.requests and not (requests and job.requests[-1] is requests[-1]):
            requests += job.requests
            self.results.pop(row, None)
        return job

    def _locate(self, ids: Array) -> Iterator[tuple[Request, Array, Array]]:
        """Each request that has some of the ids, which ones, and their offsets in it."""
        rows, positions = self.ids.split(ids)
        for where in _groups(rows):
            requests = self.requests[rows[where[0]]]
            which = np.searchsorted([r.start for r in requests], positions[where], "right") - 1
            for own in _groups(which):
                if which[own[0]] >= 0:
                    request = requests[which[own[0]]]
                    offsets = positions[where[own]] - request.start
                    if (inside := offsets < request.size).any():
                        yield request, where[own][inside], offsets[inside]

    @contextmanager
    def _undone_on_error(self, rows: Iterable[int], requests: list[Request]) -> Iterator[None]:
        header, outputs = self.header, self.outputs
        before = [(row, len(self.requests[row]), self.results.get(row)) for row in rows]
        n_entries = [len(request.entries) for request in requests]
        try:
            yield
        except BaseException:
            self.header, self.outputs, self._plan, self._jobs = header, outputs, None, None
            for row, n_requests, result in before:
                del self.requests[row][n_requests:]
                self.results |= {row: result} if result else {}
            for request, n in zip(requests, n_entries):
                request.keep_entries(n)
            raise


def _received(request: Request, offsets: Array) -> Array:
    seeds = request.seeds(np.arange(request.size))
    for entry in request.entries:
        seeds[entry.offsets] = request.seeds(entry.offsets) if entry.seeds is None else entry.seeds
    return seeds[offsets]


def _groups(keys: Array) -> list[Array]:
    """The places of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(keys[order]))) if len(keys) else []


def _sorted(parts: Iterable[Array]) -> Array:
    return np.sort(np.concatenate([np.empty(0, np.int64), *parts]), kind="stable")
