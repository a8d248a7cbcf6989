"""A study's log of evaluations, which is in memory and is read and filled by id.

The log is the study's only state. Its plan follows from its header, and its jobs from absorbing its
rounds, so both are dropped after a correction or an error, and are built again when next needed.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.evaluation.streams import Streams
from skbv.exceptions import OracleError
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.blocks import jobs_of
from skbv.study.jobs import Entry, Job, Request
from skbv.study.log import Log, groups, seeds_of, seeds_received
from skbv.study.plan import BasePlan, Conclusion, Header
from skbv.study.store.database import Database
from skbv.study.store.file import File
from skbv.study.store.header import read_ids, read_runs, with_budget
from skbv.study.store.merging import unsaved

# A run without a checkpoint keeps this of each request, by its key and start: which evaluations
# are known, their values, and the evaluations that its job had been charged for replays.
Kept = dict[tuple[int, int], tuple[Array | slice, Array, int]]

_LONE_POINTS = 16  # Runs of one point are asked for in shuffled groups of so many.
_DERIVED = "plan", "jobs"  # These cached properties follow from the rest of a log.


class Lines(NamedTuple):
    """What the log has for n ids."""

    ids: Array  # (n,)
    rows: Array  # (n,), the rows of x
    asked: Array  # (n, inputs)
    points: Array  # (n, inputs), those really run
    seeds: Array  # (n,), for a simulator that runs one point at a time
    values: Array  # (n, outputs), NaN until told
    told: Array  # (n,)
    exploratory: Array  # (n,)
    exists: Array  # (n,), False for an id that was never given out, whose other fields mean nothing


class StudyLog(Log):
    """The requests and conclusions of a study whose plan is of the class `kind`."""

    def __init__(
        self, header: Header, kind: type[BasePlan], outputs: Outputs | None = None
    ) -> None:
        super().__init__(len(header["x"]))
        self.header, self.outputs, self.ids, self._kind = header, outputs, read_ids(header), kind
        self.results: dict[int, Conclusion] = {}
        self.n_given = 0  # So many ids have been given out.
        self._requests: dict[int, dict[int, Request]] = defaultdict(dict)  # by key and start

    @classmethod
    def load(cls, path: str | os.PathLike[str], kinds: Mapping[str, type[BasePlan]]) -> StudyLog:
        """Return the log of a file's run, or of its pilot if the run has not begun."""
        with Database(path, read_only=True) as db:
            file = File(db)
            file = file if file.header else File(db, is_pilot=True)
            if not file.header:
                raise db.error("is empty: nothing was ever saved in it.")
            if (kind := kinds.get(file.header["kind"])) is None:
                raise db.error(f"is of the unknown kind {file.header['kind']}. Upgrade skbv.")
            return cls.of_file(file, kind)

    @classmethod
    def of_file(cls, file: File, kind: type[BasePlan]) -> StudyLog:
        """Return a copy in memory of all that an open file holds."""
        file.read(kind)
        log = cls(file.header, kind, file.outputs)
        for request in file.all_requests():
            log.add(request)
        log.alone |= file.alone
        log.results = {key: file.result(key) for key in file.finished}  # type: ignore[misc]
        return log

    def save(self, path: str | os.PathLike[str]) -> None:
        """Add to a file, which may hold an earlier, a later or another copy's part of this log."""
        self.jobs  # noqa: B018  # This proposes the round that is due.
        header = self.header
        with Database(path) as db:
            file = File(db, self.ids.n_rows, is_pilot=header.get("is_pilot", False))
            if file.header:
                self._check_against(file)
                budget = max(self.plan.budget, file.header["settings"]["budget"])
                header = with_budget(header, budget)
            entries, behind = unsaved(self.all_requests(), file)
            results = {key: one for key, one in self.results.items() if key not in behind}
            file.write(header, file.outputs or self.outputs, entries, results, self.plan.streams)

    def _check_against(self, file: File) -> None:
        """Read a file, and refuse it if it is another study's."""
        file.read_own(self.header, self.plan)
        is_in_both = np.maximum(self.first_keys, file.first_keys) < self.ids.n_rows
        are_other_jobs = (is_in_both & (self.first_keys != file.first_keys)).any()
        if are_other_jobs or read_ids(file.header) != self.ids:
            raise file.error("numbers its evaluations otherwise. Use another path.")
        if len({str(one.to_json()) for one in (file.outputs, self.outputs) if one}) > 1:
            raise file.error(f"holds {file.outputs}, not {self.outputs}.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    def add(self, request: Request) -> Request:
        """Log a request unless it is there already, and return the one that the log has."""
        if request.start not in (requests := self._requests[request.key]):
            requests[request.start] = request
            self.register(request.key, request.rows)
            self.results.pop(request.key, None)
            self.n_given += request.size
        return requests[request.start]

    def requests(self, key: int) -> list[Request]:
        return list(self._requests[key].values())

    def all_requests(self) -> list[Request]:
        """Return the requests of every job."""
        return [request for by_start in self._requests.values() for request in by_start.values()]

    def result(self, key: int) -> Conclusion | None:
        return self.results.get(key)

    @property
    def width(self) -> int:
        """The number of outputs, or 1 while that is unknown."""
        return (self.outputs or NUMBER).width

    @property
    def is_direct(self) -> bool:
        """Whether each point ends in the ``delta`` of a `Direct` oracle."""
        return bool(self.header["settings"]["strategy"][0] == "Direct")

    @property
    def n_told(self) -> int:
        return sum(request.size - request.n_missing for request in self.all_requests())

    @cached_property
    def plan(self) -> BasePlan:
        plan = self._kind.from_header(self.header)
        plan.earlier_runs = read_runs(self.header)
        if self.outputs:
            plan.check_outputs(self.outputs)
        return plan

    @cached_property
    def jobs(self) -> dict[int, Job]:
        """Every job, by its key. Asking for them proposes any round that is due."""
        return self._logged(jobs_of(self.plan, self, lambda: self.width))

    def _logged(self, jobs: Iterable[Job]) -> dict[int, Job]:
        """Log the rounds and conclusions of these jobs and their successors, and return them all.

        Nothing is logged until all have been made, since making one may raise.
        """
        by_key = {job.key: job for job in self._with_successors(jobs)}
        for key, job in by_key.items():
            for request in job.requests:
                self.add(request)
            if job.conclusion:
                self.results[key] = job.conclusion
        return by_key

    def _with_successors(self, jobs: Iterable[Job]) -> Iterator[Job]:
        """Yield each job and then, if it is done by that time, its successors."""
        for job in jobs:
            yield job
            if job.done:
                yield from job.successors(self.width)

    def restore(self, plan: BasePlan, kept: Kept, *, in_calls: bool) -> None:
        """Take in the values that a run kept, by having its plan propose their points again."""
        kept = dict(kept)
        # The error that ended the run may come again, from making a job or from advancing one.
        with suppress(OracleError):
            for job in self._with_successors(jobs_of(plan, self, lambda: self.width)):
                with suppress(OracleError):
                    self._restore_job(job, kept, in_calls)
                if not kept:
                    return

    def _restore_job(self, job: Job, kept: Kept, in_calls: bool) -> None:
        """Advance a job for as long as `kept` has its rounds, and take those out of `kept`."""
        while job.requests and all((job.key, one.start) in kept for one in job.requests):
            for request in job.requests:
                which, values, job.n_charged = kept.pop((job.key, request.start))
                offsets = np.arange(request.size)[which]
                self.add(request).enter(Entry(offsets, values, in_calls=in_calls))
            if job.is_due:
                job.advance(self.width)

    def given_ids(self) -> Array:
        """Return all the ids that were ever given out, in order."""
        ids = [self.ids.of(*one.locate(np.arange(one.size))) for one in self.all_requests()]
        return np.sort(np.concatenate([np.empty(0, np.int64), *ids]), kind="stable")

    def pending_ids(self) -> Array:
        """Return the ids that are out, in order."""
        return np.sort(self.asking_order())

    def asking_order(self, n: int | None = None, *, told_too: bool = False) -> Array:
        """Return the first n ids that are out, or with `told_too` of all, in `Study.ask`'s order.

        In the order of their ids plus and minus points alternate, so a difference between two
        machines that take turns would pass for a slope. Shuffled, it becomes noise. They are only
        shuffled within runs, so that the first rows are whole runs, of use to a partial result. A
        place follows from the seed and the id, so telling or saving does not reorder the rest.
        """
        out = [request for job in self.jobs.values() for request in job.requests]
        parts: list[Any] = [np.empty((2, 0), np.int64)]
        for request in self.all_requests() if told_too else out:
            span = request.run_size if request.run_size > 1 else _LONE_POINTS
            offsets = np.flatnonzero(told_too | ~request.known)
            parts.append([self.ids.of(*request.locate(offsets)), request.locate(offsets, span)[1]])
        ids, group = np.hstack(parts)
        if n is not None and n < len(ids):  # Only the early groups need to be sorted.
            is_early = group <= np.partition(group, n)[n]
            ids, group = ids[is_early], group[is_early]
        lots = Streams(self.plan.seed, np.empty(0)).seeds(ids)
        return ids[np.lexsort([lots, group])][:n]

    def look_up(self, ids: Array, *, as_received: bool = False) -> Lines:
        """Return what the log has for these ids, in a time that does not grow with the study.

        With `as_received` the seeds are those that the oracle got, which takes longer.
        """
        n, n_inputs = len(ids), len(self.header["x"][0]) + self.is_direct
        asked, points = np.full((2, n, n_inputs), np.nan)
        seeds, values = np.zeros(n, np.int64), np.full((n, self.width), np.nan)
        told, exploratory, exists = np.zeros((3, n), bool)
        streams = cache(lambda row: self.plan.streams(row))  # Stored seeds need no plan.
        for request, where, offsets in self._locate(ids):
            asked[where], points[where] = request.asked[offsets], request.points[offsets]
            values[where], told[where] = request.values[offsets], request.known[offsets]
            exploratory[where], exists[where] = request.batch.exploratory, True
            seeds[where] = (_received if as_received else seeds_of)(request, offsets, streams)
        rows, _ = self.ids.split(ids)
        return Lines(ids, rows, asked, points, seeds, values, told, exploratory, exists)

    def _locate(self, ids: Array) -> Iterator[tuple[Request, Array, Array]]:
        """Yield each request that has some of the ids, their indices, and their offsets in it."""
        rows, positions = self.ids.split(ids)
        is_sought = np.ones(len(ids), bool)
        # An evaluation belongs to its row's first job, or else to the row's own.
        for keys in self.first_keys[rows], rows:
            sought = np.flatnonzero(is_sought)
            for key, same in groups(keys[sought]):
                where = sought[same]
                # Most ids are of the latest round, so the search begins there.
                for request in reversed(self.requests(key)):
                    offsets = request.offsets_at(rows[where], positions[where])
                    is_here = offsets >= 0
                    found, where = where[is_here], where[~is_here]
                    if len(found):
                        is_sought[found] = False
                        yield request, found, offsets[is_here]
                    if not len(where):
                        break

    def record(self, ids: Array, values: Array, outputs: Outputs | None, points: Array) -> None:
        """Take in values for distinct ids that exist, and go on. On an error none is taken in.

        NaN is a failure. A value for an id that has one corrects it, and the old one is kept.
        `points` are those really run.
        """
        self.plan.check_outputs(outputs or NUMBER)
        jobs, located = self.jobs, list(self._locate(ids))
        requests = [request for request, _, _ in located]
        keys = {request.key for request in requests}
        is_correction = any(request.known[offsets].any() for request, _, offsets in located)
        with self._undone_on_error(requests):
            self.outputs = outputs
            for request, where, offsets in located:
                is_moved = (abs(points[where] - request.asked[offsets]) > 0).any()
                request.enter(Entry(offsets, values[where], points[where] if is_moved else None))
            if is_correction:
                keys.update(self.ids.split(ids)[0].tolist())
                self.results = {key: one for key, one in self.results.items() if key not in keys}
                self.jobs = self._logged(jobs_of(self.plan, self, lambda: self.width))
            else:
                due = [jobs[key] for key in keys if key in jobs and jobs[key].is_due]
                for job in due:
                    job.advance(self.width)
                jobs |= self._logged(due)
        # Values that were told cannot be replayed, since their simulator took other randomness.
        self.header = self.header | {"oracle": None}

    def change(self, header: Header, *, reopens: bool = False) -> None:
        """Go on under another header, unless it is refused. `reopens` voids the conclusions."""
        with self._undone_on_error():
            self.header, self.results = header, {} if reopens else self.results
            self._drop_derived()
            self.plan  # noqa: B018  # This checks the header.
            if self.n_given:  # If none is, the first round waits for any further change.
                self.jobs  # noqa: B018

    @contextmanager
    def _undone_on_error(self, requests: Iterable[Request] = ()) -> Iterator[None]:
        """On an error, put back the header, outputs and conclusions, and these requests' values."""
        before = self.header, self.outputs, self.results
        histories = {request: request.entries.copy() for request in requests}
        try:
            yield
        except BaseException:
            self.header, self.outputs, self.results = before
            for request, entries in histories.items():
                request.reset(entries)
            self._drop_derived()
            raise

    def _drop_derived(self) -> None:
        for name in _DERIVED:
            vars(self).pop(name, None)


def _received(request: Request, offsets: Array, streams: Any) -> Array:
    """Return the seeds with which the latest values at these offsets were made."""
    seeds = np.zeros(request.size, np.int64)
    for entry in request.entries:
        seeds[entry.offsets] = seeds_received(request, entry, streams)
    return seeds[offsets]
