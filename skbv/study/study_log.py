"""The state behind a `Study`: every point that it has proposed, and every value told, in memory.

`Study` looks up and records evaluations here by their integer ids. When a round of points has all
its values, the log has the method propose the next round, or conclude with a result.

The user's x has a *row* for each point at which a result is wanted. A *job* runs the method for one
row, or for a *block* of rows together, and is known by its *key*. It proposes *requests*, which are
batches of points, and ends with a *conclusion*, which is its result (see `skbv.study.jobs`). A
request is identified by its job's key and by its `start`, and an *offset* is an evaluation's index
in it. An evaluation is *out* if it has been proposed and has no value yet.

The log is the study's only state. The *plan*, which holds x and the settings, is built from the
log's *header*, which is the same in JSON. The jobs are built by going through the logged rounds
again. Both can therefore be dropped, as after an error, and built again when they are next needed.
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

# When skbv calls the oracle without a checkpoint, it keeps three things for each request, by the
# request's key and start: which evaluations are known, their values, and how many evaluations of
# the job's budget had gone to the check in `skbv.study.company`.
Kept = dict[tuple[int, int], tuple[Array | slice, Array, int]]

# Where each run is a single evaluation, the runs are shuffled in groups of this size.
_LONE_POINTS = 16
_DERIVED = "plan", "jobs"  # These cached properties follow from the rest of a log.


class Lines(NamedTuple):
    """The log's record of n evaluations, which were looked up by their ids."""

    ids: Array  # (n,)
    rows: Array  # (n,), the rows of x
    # These are the points that were proposed, and those really run, which may have been rounded.
    asked: Array  # (n, inputs)
    points: Array  # (n, inputs)
    seeds: Array  # (n,), for a simulator that runs one point at a time
    values: Array  # (n, outputs), NaN until told
    told: Array  # (n,)
    # An exploratory evaluation tries out how far an input can move, and is allowed to fail.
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
        self.n_given = 0  # This many ids have been given out.
        self._requests: dict[int, dict[int, Request]] = defaultdict(dict)  # by key and start

    @classmethod
    def load(cls, path: str | os.PathLike[str], kinds: Mapping[str, type[BasePlan]]) -> StudyLog:
        """Return the log in a file. `kinds` has each class of plan by its stored name.

        If the file's main work has not begun, return the log of its *pilot*, which is the
        preliminary estimate that chooses the steps.
        """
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
        """Write to a file whatever it lacks of this log.

        The file may hold an earlier or a later state of the same study, or values that were told to
        another copy of it.
        """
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
        """Yield each job and then, if it is done by that time, jobs for the rows that it leaves.

        Only a block leaves any rows, namely those for which it has no final result.
        """
        for job in jobs:
            yield job
            if job.done:
                yield from job.successors(self.width)

    def restore(self, plan: BasePlan, kept: Kept, *, in_calls: bool) -> None:
        """Take in the values that were kept without a checkpoint, by proposing their points again.

        `in_calls` says that a vectorized oracle made the values.
        """
        kept = dict(kept)
        # The error that ended the work may come again, from making a job or from advancing one.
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
        """Return the first n ids that are out, in the order in which `Study.ask` gives them.

        With `told_too`, the ids that have values are included.

        In the order of their ids, plus and minus points alternate. If two machines took turns at
        them, a difference between the machines would pass for a slope, whereas after shuffling it
        is noise. The ids are shuffled only within each *run*, which is the evaluations of one
        difference quotient, so that the first rows of the table are complete runs, of use to a
        partial result. An id's place in the order follows from the seed and the id, so telling or
        saving does not reorder the others.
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
        # Each id draws a pseudorandom number, by which the ids of a group are ordered.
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
        """Yield each request that has some of `ids`, their indices in `ids`, and their offsets."""
        rows, positions = self.ids.split(ids)
        is_sought = np.ones(len(ids), bool)
        # An evaluation is sought in its row's first job, which may be a block, and then in the
        # row's own job.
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
        """Record all these values or none, and advance each job whose round is then complete.

        The n `ids` must be distinct, and must have been given out. `values` is ``(n, outputs)``,
        with NaN for a failure, and `points` has the ``(n, inputs)`` points that were really run. A
        value for an id that already has one is a correction. The old value then stays in the
        history, and the jobs are built again.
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
        # A checkpoint tests an edited oracle by repeating stored calls. Told values cannot be
        # repeated, since their simulator took other randomness, so the oracle's checksum is cleared
        # to turn that test off.
        self.header = self.header | {"oracle": None}

    def change(self, header: Header, *, reopens: bool = False) -> None:
        """Replace the header, as for a new budget. If the new one is refused, the old one stays.

        With `reopens`, the conclusions are discarded, so that the results are inferred again.
        """
        with self._undone_on_error():
            self.header, self.results = header, {} if reopens else self.results
            self._drop_derived()
            self.plan  # noqa: B018  # This checks the header.
            # If no id has been given out, the first round is not proposed yet, so that it can still
            # take further changes into account.
            if self.n_given:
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
