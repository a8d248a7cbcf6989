"""A study's log of evaluations, by id, and the jobs that follow from it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.streams import Streams
from skbv.exceptions import OracleError
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.blocks import BlockJob, jobs_of
from skbv.study.jobs import Entry, Job, Offsets, Request
from skbv.study.log import Log, groups, seeds_of, seeds_received
from skbv.study.plan import BasePlan, Conclusion
from skbv.study.store.file import File
from skbv.study.store.header import Header, difference, read_ids, read_runs, with_budget
from skbv.study.store.merging import unsaved

# What a run without a checkpoint keeps of each request, by its key and start: which evaluations
# are known, their values, and the evaluations that its job had been charged for replays.
Kept = dict[tuple[int, int], tuple[Offsets, Array, int]]

_LONE_POINTS = 16  # runs of one point are asked for in shuffled groups of so many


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


class Ledger(Log):
    """The plan, of the class `kind`, and the jobs are built only when they are needed."""

    def __init__(
        self, header: Header, kind: type[BasePlan], outputs: Outputs | None = None
    ) -> None:
        super().__init__()
        self.header, self.outputs, self.ids, self._kind = header, outputs, read_ids(header), kind
        self.n_given = 0  # the ids that were ever given out
        self._plan: BasePlan | None = None
        self._jobs: dict[int, Job | BlockJob] | None = None
        self._first_keys: Array | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str], kinds: Mapping[str, type[BasePlan]]) -> Ledger:
        """The file's run, or its pilot if the run has not begun."""
        for is_pilot in (False, True):
            with File(path, read_only=True, is_pilot=is_pilot) as file:
                if not file.header:
                    continue
                if (kind := kinds.get(file.header["kind"])) is None:
                    raise file.error(f"is of the unknown kind {file.header['kind']}. Upgrade skbv.")
                file.read(kind)
                return cls.of_file(file, kind)
        raise file.error("is empty: nothing was ever saved in it.")

    @classmethod
    def of_file(cls, file: File, kind: type[BasePlan]) -> Ledger:
        ledger = cls(file.header or {}, kind, file.outputs)
        for key in file.keys:
            for request in file.requests(key):
                ledger.add(request)
        ledger.alone |= file.alone
        ledger.results = {key: one for key in file.finished if (one := file.result(key))}
        return ledger

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plan": None, "_jobs": None}

    @property
    def width(self) -> int:
        return (self.outputs or NUMBER).width

    @property
    def is_direct(self) -> bool:
        strategy = self.header["settings"].get("strategy")
        return isinstance(strategy, list) and strategy[0] == "Direct"

    @property
    def n_told(self) -> int:
        return sum(request.size - request.n_missing for request in self._every())

    @property
    def n_proposed(self) -> int:
        """The most evaluations, told or out, that any row has."""
        return max((int((one.starts + one.sizes).max()) for one in self._every()), default=0)

    @property
    def plan(self) -> BasePlan:
        if self._plan is None:
            plan = self._kind.from_header(self.header)
            plan.earlier_runs = read_runs(self.header)
            if self.outputs:
                plan.check_outputs(self.outputs)
            self._plan = plan
        return self._plan

    @property
    def jobs(self) -> list[Job | BlockJob]:
        """Asking for them proposes any round that is due."""
        return list(self._jobs_by_key().values())

    def _jobs_by_key(self) -> dict[int, Job | BlockJob]:
        if self._jobs is None:
            jobs = self._with_successors(jobs_of(self.plan, self, lambda: self.width))
            self._jobs = self._logged(jobs)
            # A block that proposed nothing leaves no trace, in a file or here.
            self.blocks = {key: rows for key, rows in self.blocks.items() if key in self.by_key}
        return self._jobs

    def _with_successors(self, jobs: Iterable[Job | BlockJob]) -> list[Job | BlockJob]:
        return [
            one for job in jobs for one in (job, *(job.successors(self.width) if job.done else ()))
        ]

    def _logged(self, jobs: list[Job | BlockJob]) -> dict[int, Job | BlockJob]:
        for job in jobs:
            for request in job.requests:
                if not request.is_logged:
                    self.add(request)
            if job.conclusion:
                self.results[job.key] = job.conclusion
        return {job.key: job for job in jobs}

    def add(self, request: Request) -> None:
        super().add(request)
        self.n_given += request.size
        if request.key < 0:
            self._first_keys = None

    def restore(self, plan: BasePlan, kept: Kept, *, in_calls: bool) -> None:
        """Take in the values that a run kept, by having its plan propose their points again."""
        kept = dict(kept)

        def restore(jobs: Iterable[Job | BlockJob]) -> None:
            with suppress(OracleError):  # the one that ended the run
                for job in jobs if kept else ():
                    with suppress(OracleError):
                        self._restore_job(job, kept, in_calls)
                        restore(job.successors(self.width) if job.done else ())
                    if not kept:
                        return

        restore(jobs_of(plan, self, lambda: self.width))

    def _restore_job(self, job: Job | BlockJob, kept: Kept, in_calls: bool) -> None:
        while job.requests and all((job.key, one.start) in kept for one in job.requests):
            for request in job.requests:
                offsets, values, job.n_charged = kept.pop((job.key, request.start))
                self.add(request)
                request.fill(offsets, values)
                request.enter_filled(in_calls=in_calls)
            if any(request.n_missing for request in job.requests):
                return
            job.advance(self.width)

    def pending_ids(self) -> Array:
        """In order."""
        return self._ids_of((one, ~one.known) for job in self.jobs for one in job.requests)

    def told_ids(self) -> Array:
        """In order."""
        return self._ids_of((request, request.known) for request in self._every())

    def given_ids(self) -> Array:
        """All that were ever given out, told or not, in order."""
        return self._ids_of((request, np.ones(request.size)) for request in self._every())

    def _every(self) -> Iterator[Request]:
        return (request for requests in self.by_key.values() for request in requests)

    def _ids_of(self, parts: Iterable[tuple[Request, Array]]) -> Array:
        ids = [self.ids.of(*request.locate(np.flatnonzero(which))) for request, which in parts]
        return np.sort(np.concatenate([np.empty(0, np.int64), *ids]), kind="stable")

    def asking_order(self, n: int | None = None, *, told_too: bool = False) -> Array:
        """The first n ids that are out, or with `told_too` of all, as `Study.ask` lists them.

        In the order of their ids plus and minus points alternate, so a difference between two
        machines that take turns would pass for a slope. Shuffled, it becomes noise. They are only
        shuffled within runs, so that the first rows are whole runs, of use to a partial result. A
        place follows from the seed and the id, so telling or saving does not reorder the rest.
        """
        waiting = [request for job in self.jobs for request in job.requests]
        parts = [np.empty((2, 0), np.int64)]
        for request in self._every() if told_too else waiting:
            offsets = np.flatnonzero(told_too | ~request.known)
            span = request.run_size if request.run_size > 1 else _LONE_POINTS
            ids = self.ids.of(*request.locate(offsets))
            parts.append(np.array([ids, request.locate(offsets, span)[1]]))
        ids, group = np.hstack(parts)
        if n is not None and n < len(ids):
            is_early = group <= np.partition(group, n)[n]
            ids, group = ids[is_early], group[is_early]
        lots = Streams(self.plan.seed, np.empty(0)).seeds(ids)
        return ids[np.lexsort([lots, group])][:n]

    def look_up(self, ids: Array, *, seeds_received: bool = False) -> Lines:
        """In time that grows with the ids given, and not with the study.

        `seeds_received` asks for those that a vectorized oracle got, and takes longer.
        """
        n, p = len(ids), len(self.header["x"][0]) + self.is_direct
        (rows, runs, seeds), (asked, points) = (
            np.zeros((3, n), np.int64),
            np.full((2, n, p), np.nan),
        )
        values, (told, exploratory, exists) = (
            np.full((n, self.width), np.nan),
            np.zeros((3, n), bool),
        )
        streams = lru_cache(None)(lambda row: self.plan.streams(row))
        for request, where, offsets in self._locate(ids):
            rows[where], run_starts = request.locate(offsets, request.run_size)
            runs[where] = self.ids.of(rows[where], run_starts)
            asked[where], points[where] = request.asked[offsets], request.points[offsets]
            values[where], told[where] = request.values[offsets], request.known[offsets]
            exploratory[where], exists[where] = request.batch.exploratory, True
            seeds[where] = (_received if seeds_received else seeds_of)(request, offsets, streams)
        return Lines(ids, rows, runs, asked, points, seeds, values, told, exploratory, exists)

    def _locate(self, ids: Array) -> Iterator[tuple[Request, Array, Array]]:
        """Each request that has some of the ids, which ones, and their offsets in it."""
        if self._first_keys is None:
            self._first_keys = self.first_keys(self.ids.n_rows)
        rows, positions = self.ids.split(ids)
        is_sought = np.ones(len(ids), bool)
        for keys in (np.minimum(self._first_keys[rows], rows), rows):  # its block's, and its own
            sought = np.flatnonzero(is_sought)
            for where in (sought[same] for same in groups(keys[sought])):
                # Most ids are of the latest round, so the search begins there.
                for request in reversed(self.by_key.get(keys[where[0]], ())):
                    places = np.searchsorted(request.rows, rows[where])
                    own = positions[where] - request.starts[places]
                    if (inside := (own >= 0) & (own < request.sizes[places])).any():
                        is_sought[where[inside]] = False
                        yield request, where[inside], (request.edges[places] + own)[inside]
                    if not len(where := where[~inside]):
                        break

    def record(
        self, ids: Array, values: Array, outputs: Outputs | None, points: Array | None = None
    ) -> None:
        """Take in values for distinct ids that exist, and go on: all of it, or on an error none.

        NaN is a failure. A value for an id that has one corrects it, and the old one is kept.
        `points` are those really run, if they are not the ones asked for.
        """
        self.plan.check_outputs(outputs or NUMBER)
        jobs, places = self._jobs_by_key(), list(self._locate(ids))
        is_correction = any(request.known[offsets].any() for request, _, offsets in places)
        keys = {request.key for request, _, _ in places}
        before, n_entries = (self.outputs, self.results), [len(r.entries) for r, _, _ in places]
        try:
            self.outputs = outputs
            for request, where, offsets in places:
                moved = (
                    points is not None and (abs(points[where] - request.asked[offsets]) > 0).any()
                )
                request.enter(Entry(offsets, values[where], points[where] if moved else None))  # type: ignore[index]
            if is_correction:
                keys.update(self.ids.split(ids)[0].tolist())
                self.results = {key: one for key, one in self.results.items() if key not in keys}
                self._jobs = None
                self._jobs_by_key()
            else:
                due = [jobs[key] for key in keys if key in jobs and jobs[key].requests]
                due = [job for job in due if not any(one.n_missing for one in job.requests)]
                for job in due:
                    job.advance(self.width)
                jobs |= self._logged(self._with_successors(due))
        except BaseException:
            (self.outputs, self.results), self._plan, self._jobs = before, None, None
            for (request, _, _), n in zip(places, n_entries):
                request.keep_entries(n)
            raise
        # Values that were told cannot be replayed, since their simulator took other randomness.
        self.header = self.header | {"oracle": None}

    def change(self, header: Header, *, reopens: bool = False) -> None:
        """Go on under another header, unless it is refused. `reopens` voids the conclusions."""
        before = self.header, self._plan, self._jobs, self.results
        try:
            self.header, self._plan, self._jobs = header, None, None
            self.results = {} if reopens else self.results
            self.plan  # noqa: B018  # which checks it
            if self.n_given:  # if not, the first round waits for any further change
                self._jobs_by_key()
        except BaseException:
            self.header, self._plan, self._jobs, self.results = before
            raise

    def conclusions(self) -> tuple[list[Job], list[Conclusion]]:
        """The conclusions of blocks, after a job for each other row, in their order."""
        blocks = [job for job in self.jobs if isinstance(job, BlockJob)]
        rows = [job for job in self.jobs if isinstance(job, Job)]
        rows += [job for block in blocks if not block.done for job in block.successors(self.width)]
        rows.sort(key=lambda job: job.key)
        return rows, [block.conclusion for block in blocks if block.conclusion]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Add to a file, which may hold an earlier, a later or another copy's part of this."""
        self._jobs_by_key()
        with File(path, is_pilot=self.header.get("is_pilot", False)) as file:
            header = self.header
            if stored := file.header:
                if problem := difference(stored, header, self.plan.may_change):
                    raise file.error(problem)
                header = with_budget(header, max(self.plan.budget, stored["settings"]["budget"]))
            file.read(self._kind)
            n = self.ids.n_rows
            ours, theirs = self.first_keys(n), file.first_keys(n)
            are_other_jobs = ((ours != theirs) & (ours < n) & (theirs < n)).any()
            if stored and (read_ids(stored) != self.ids or are_other_jobs):
                raise file.error("numbers its evaluations otherwise. Use another path.")
            if len({str(o.to_json()) for o in (file.outputs, self.outputs) if o}) > 1:
                raise file.error(f"holds {file.outputs}, not {self.outputs}.")
            requests, entries, behind = unsaved(self, file, file.error)
            results = {key: one for key, one in self.results.items() if key not in behind}
            outputs = file.outputs or self.outputs
            file.write(header, outputs, requests, entries, results, self.plan.streams)


def _received(request: Request, offsets: Array, streams: Any) -> Array:
    seeds = np.zeros(request.size, np.int64)
    for entry in request.entries:
        seeds[entry.offsets] = seeds_received(request, entry, streams)
    return seeds[offsets]
