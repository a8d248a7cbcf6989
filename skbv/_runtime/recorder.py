"""Keeping every value of a run: in its checkpoint, or else for a Study if it fails."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from skbv._core.outputs import Outputs
from skbv._runtime.jobs import Job, store
from skbv._runtime.ledger import Ledger
from skbv._runtime.plan import BasePlan
from skbv._store.header import Header
from skbv._store.journal import Journal, News
from skbv._store.requests import Request
from skbv._typing import Array
from skbv.exceptions import OracleError

_MEMORY_BYTES = 2**26  # what is kept beyond this goes to a file
_UNSAVED_SECONDS = 0.5  # of the oracle's work

Rescue = Ledger | Callable[[], Ledger]


def _is_sure(request: Request, offsets: Array) -> Array:
    """A failure at an exploratory step may be the start of an outage, which the round will show.

    Until the round is absorbed it is not kept, so that a resumed run tries it again.
    """
    return np.isfinite(request.values[offsets]).all(axis=1) | (not request.exploratory)


class FileRecorder:
    def __init__(self, journal: Journal, header: Header, vectorized: bool) -> None:
        self._journal, self._header, self._vectorized = journal, header, vectorized
        self._news = News()
        self._doubtful: dict[int, list[tuple[Request, Array]]] = {}
        self._last_start: dict[int, int] = {}
        self._seconds, self._bytes = 0.0, 0

    def begin(self, job: Job, width: int) -> None:
        def rounds() -> Iterator[list[Request]]:
            for requests in self._journal.rounds(job.row):
                self._last_start[job.row] = requests[-1].start
                yield requests

        stored = self._journal.result(job.row)
        job.resume(rounds(), width, stored)
        if job.conclusion and not (
            stored and stored.get("result") and stored["budget"] == job.conclusion.budget
        ):
            self._news.results[job.row] = store(job.conclusion)

    def proposed(self, job: Job) -> None:
        if job.requests[0].start > self._last_start.get(job.row, -1):
            self._news.requests += job.requests
            self._bytes += sum(request.asked.nbytes for request in job.requests)

    def arrived(self, job: Job, request: Request, offsets: Array | slice, seconds: float) -> None:
        offsets = request.listed(offsets)
        sure = _is_sure(request, offsets)
        if not sure.all():
            self._doubtful.setdefault(job.row, []).append((request, offsets[~sure]))
        self._queue(job, request, offsets[sure])
        self._seconds += seconds

    def absorbed(self, job: Job, requests: list[Request]) -> None:
        for request, offsets in self._doubtful.pop(job.row, ()):
            self._queue(job, request, offsets)
        if job.conclusion:
            self._news.results[job.row] = store(job.conclusion)

    def save(self, outputs: Outputs | None, *, if_due: bool = False) -> None:
        if not if_due or self._seconds >= _UNSAVED_SECONDS or self._bytes > _MEMORY_BYTES:
            self._journal.write(self._header, outputs, self._news)
            self._news, self._seconds, self._bytes = News(), 0.0, 0

    def rescue(self, outputs: Outputs | None) -> Rescue:
        if not self._news and self._journal.path.stat().st_size > _MEMORY_BYTES:
            return partial(Ledger.load, self._journal.path)
        self._journal.reread()
        ledger = Ledger.read(self._journal)
        ledger.outputs = outputs
        ledger.include(self._news)
        return ledger

    def _queue(self, job: Job, request: Request, offsets: Array) -> None:
        if len(offsets):
            entry = request.entry(offsets, job.streams if self._vectorized else None)
            self._news.entries.append((job.row, request.start, entry))
            self._bytes += entry.values.nbytes


class MemoryRecorder:
    """It keeps values alone. Their points take more room, and the plan will propose them again."""

    def __init__(
        self, stack: ExitStack, plan: BasePlan, header: Callable[[], Header], vectorized: bool
    ) -> None:
        self._stack, self._plan, self._header, self._vectorized = stack, plan, header, vectorized
        self._out: dict[int, list[Request]] = {}
        self._in_memory: dict[tuple[int, int], Array] = {}
        self._spilled: list[tuple[int, int]] = []
        self._spill: Any = None
        self._bytes = 0

    def begin(self, job: Job, width: int) -> None:
        job.resume()

    def proposed(self, job: Job) -> None:
        self._out[job.row] = job.requests

    def arrived(self, job: Job, request: Request, offsets: Array | slice, seconds: float) -> None:
        pass

    def absorbed(self, job: Job, requests: list[Request]) -> None:
        for request in requests:
            if self._bytes + request.values.nbytes < _MEMORY_BYTES:
                self._in_memory[job.row, request.start] = request.values
                self._bytes += request.values.nbytes
                continue
            self._spill = self._spill or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            np.save(self._spill, request.values)
            self._spilled.append((job.row, request.start))
        del self._out[job.row]

    def save(self, outputs: Outputs | None, *, if_due: bool = False) -> None:
        pass

    def rescue(self, outputs: Outputs | None) -> Rescue:
        if self._spill:
            self._spill.seek(0)
        whole = self._in_memory | {place: np.load(self._spill) for place in self._spilled}
        kept = {place: (slice(None), values) for place, values in whole.items()}
        for request in (request for requests in self._out.values() for request in requests):
            offsets = np.flatnonzero(request.known)
            offsets = offsets[_is_sure(request, offsets)]
            kept[request.row, request.start] = offsets, request.values[offsets]  # type: ignore[assignment]
        return partial(_proposed_again, self._plan, self._header(), outputs, kept, self._vectorized)


def _proposed_again(
    plan: BasePlan,
    header: Header,
    outputs: Outputs | None,
    kept: dict[tuple[int, int], Any],
    vectorized: bool,
) -> Ledger:
    ledger = Ledger(header, outputs)
    for row in sorted({row for row, _ in kept}):
        job = Job(plan, row)
        job.resume()
        while job.requests and (row, job.requests[0].start) in kept:
            ledger.requests[row] += job.requests
            for request in job.requests:
                which, values = kept[row, request.start]
                if len(offsets := np.arange(request.size)[which]):
                    request.fill(offsets, values)
                    request.enter(request.entry(offsets, job.streams if vectorized else None))
            if any(request.n_missing for request in job.requests):
                break
            try:
                job.advance(ledger.width)
            except OracleError:  # the one that ended the run
                break
    return ledger
