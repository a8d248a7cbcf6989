"""Keeping every value of a run: in its checkpoint, or else for a Study if it fails."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import lru_cache, partial
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.exceptions import OracleError
from skbv.inputs.outputs import Outputs
from skbv.study.blocks import BlockJob
from skbv.study.jobs import Job, store
from skbv.study.ledger import Ledger
from skbv.study.outages import forget_doomed, without_outage
from skbv.study.plan import BasePlan, Block, Conclusion
from skbv.study.store.blocks import BlockRequest, parts
from skbv.study.store.header import Header
from skbv.study.store.journal import Journal, News, in_rounds
from skbv.study.store.merging import SAME
from skbv.study.store.requests import Request
from skbv.study.tasks import MOST_ROWS_OUT, Offsets

_MEMORY_BYTES = 2**26  # what is kept beyond this goes to a file
_UNSAVED_SECONDS = 0.5  # of the oracle's work

Rescue = Ledger | Callable[[], Ledger]


def _is_sure(request: Request, offsets: Array) -> Array:
    """A failure at an exploratory step may be the start of an outage, which the round will show.

    Until the round is absorbed it is not kept, so that a resumed run tries it again.
    """
    return np.isfinite(request.values[offsets]).all(axis=1) | (not request.exploratory)


class FileRecorder:
    def __init__(self, journal: Journal, plan: BasePlan, header: Header, vectorized: bool) -> None:
        self._journal, self._plan, self._header = journal, plan, header
        self._vectorized = vectorized
        self._news = News()
        self._unsaved_blocks: dict[tuple[int, int], BlockRequest] = {}
        self._doubtful: dict[int, list[tuple[Request, Array]]] = {}
        self._last_start: dict[int, int] = {}
        self._streams = lru_cache(MOST_ROWS_OUT)(plan.streams)
        self._seconds, self._bytes = 0.0, 0

    def begin(self, job: Job, width: int, first: list[Request] | None = None) -> None:
        """`first` is the row's part of a block."""
        stored = self._journal.result(job.row)
        rounds: Iterator[list[Request]] = self._stored_rounds(job.row, is_finished=bool(stored))
        if first and not self._journal.holds_apart(np.array([job.row]))[0]:
            rounds, self._last_start[job.row] = in_rounds(first), first[-1].start
        job.resume(rounds, width, stored)
        if job.conclusion and not (
            stored and stored.get("result") and stored["budget"] == job.conclusion.budget
        ):
            self._news.results[job.row] = store(job.conclusion)

    def _stored_rounds(self, row: int, *, is_finished: bool) -> Iterator[list[Request]]:
        read = partial(self._journal.rounds, row)
        for requests in read() if is_finished else without_outage(read):
            self._last_start[row] = requests[-1].start
            yield requests

    def block_size(self, first_row: int) -> int:
        return self._journal.block_size(first_row)

    def apart(self, rows: Array) -> Array:
        return self._journal.holds_apart(rows)

    def begin_block(self, job: BlockJob, width: int) -> bool:
        """False if the file holds these rows in another way, so that each must go on alone."""
        if not (rounds := self._journal.block(int(job.rows[0]))):
            return not self._journal.holds(job.rows).any()
        forget_doomed([rounds[-1]])
        for stored in rounds:
            if not (job.request and _are_alike(stored, job.request)):
                return False
            job.request, self._last_start[stored.row] = stored, stored.start
            if not stored.n_missing:
                job.advance(width)
        return not (job.request and self.apart(job.rows).any())

    def proposed_block(self, request: BlockRequest) -> None:
        if request.start > self._last_start.get(request.row, -1):
            self._news.requests.append(request)
            self._unsaved_blocks[request.row, request.start] = request
            self._bytes += request.asked.nbytes

    def proposed(self, job: Job) -> None:
        if job.requests[0].start > self._last_start.get(job.row, -1):
            self._news.requests += job.requests
            self._bytes += sum(request.asked.nbytes for request in job.requests)

    def arrived(self, filled: list[tuple[Request, Offsets]], seconds: float) -> None:
        for request, where in filled:
            sure = _is_sure(request, offsets := request.listed(where))
            if not sure.all():
                self._doubtful.setdefault(request.row, []).append((request, offsets[~sure]))
            self._queue(request, offsets[sure])
        self._seconds += seconds

    def absorbed(self, requests: list[Request], conclusion: Conclusion | None = None) -> None:
        for request, offsets in self._doubtful.pop(requests[0].row, ()):
            self._queue(request, offsets)
        if conclusion:
            self._news.results[requests[0].row] = store(conclusion)

    def save(self, outputs: Outputs | None, *, if_due: bool = False) -> None:
        if not if_due or self._seconds >= _UNSAVED_SECONDS or self._bytes > _MEMORY_BYTES:
            self._journal.write(self._header, outputs, self._news)
            self._news, self._seconds, self._bytes = News(), 0.0, 0
            self._unsaved_blocks = {}

    def rescue(self, outputs: Outputs | None) -> Rescue:
        if not self._news and self._journal.path.stat().st_size > _MEMORY_BYTES:
            return partial(Ledger.load, self._journal.path)
        self._journal.reread()
        ledger = Ledger.read(self._journal)
        ledger.outputs = outputs
        for block in self._unsaved_blocks.values():
            for place in np.flatnonzero(block.sizes * ~self.apart(block.rows)).tolist():
                part = block.part(place, vectorized=self._vectorized)
                earlier = [one for one in ledger.requests[part.row] if one.start < part.start]
                ledger.requests[part.row] = [*earlier, part]
        requests = [request for request in self._news.requests if request.row >= 0]
        entries = [entry for entry in self._news.entries if entry[0] >= 0]
        ledger.include(News(requests, entries, self._news.results))
        return ledger

    def _queue(self, request: Request, offsets: Array) -> None:
        if not len(offsets):
            return
        if isinstance(request, BlockRequest):
            entry = request.entry(offsets)
            self._unsaved_blocks[request.row, request.start] = request
        else:
            entry = request.entry(offsets, self._streams(request.row) if self._vectorized else None)
        self._news.entries.append((request.row, request.start, entry))
        self._bytes += entry.values.nbytes


def _are_alike(stored: BlockRequest, proposed: BlockRequest) -> bool:
    """To the last digits, in which machines may differ."""
    return (
        np.array_equal(stored.rows, proposed.rows)
        and np.array_equal(stored.places, proposed.places)
        and stored.batch.points.shape == proposed.batch.points.shape
        and np.allclose(stored.asked, proposed.asked, SAME, 0, equal_nan=True)
    )


class MemoryRecorder:
    """It keeps values alone. Their points take more room, and the plan will propose them again."""

    def __init__(
        self, stack: ExitStack, plan: BasePlan, header: Callable[[], Header], vectorized: bool
    ) -> None:
        self._stack, self._plan, self._header, self._vectorized = stack, plan, header, vectorized
        self._out: dict[int, list[Request]] = {}
        self._blocks: list[Block] = []
        self._in_memory: dict[tuple[int, int], Array] = {}
        self._spilled: list[tuple[int, int]] = []
        self._spill: Any = None
        self._bytes = 0

    def begin(self, job: Job, width: int, first: list[Request] | None = None) -> None:
        job.resume(in_rounds(first or ()), width)

    def block_size(self, first_row: int) -> int:
        return 0

    def apart(self, rows: Array) -> Array:
        return np.zeros(len(rows), bool)

    def begin_block(self, job: BlockJob, width: int) -> bool:
        self._blocks.append(job.block)
        return True

    def proposed_block(self, request: BlockRequest) -> None:
        self._out[request.row] = [request]

    def proposed(self, job: Job) -> None:
        self._out[job.row] = job.requests

    def arrived(self, filled: list[tuple[Request, Offsets]], seconds: float) -> None:
        pass

    def absorbed(self, requests: list[Request], conclusion: Conclusion | None = None) -> None:
        for request in requests:
            if self._bytes + request.values.nbytes < _MEMORY_BYTES:
                self._in_memory[request.row, request.start] = request.values
                self._bytes += request.values.nbytes
                continue
            self._spill = self._spill or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            np.save(self._spill, request.values)
            self._spilled.append((request.row, request.start))
        del self._out[requests[0].row]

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
        return partial(
            _proposed_again, self._plan, self._header, outputs, self._blocks, kept, self._vectorized
        )


def _proposed_again(
    plan: BasePlan,
    header: Callable[[], Header],
    outputs: Outputs | None,
    begun: list[Block],
    kept: dict[tuple[int, int], Any],
    vectorized: bool,
) -> Ledger:
    ledger = Ledger(header(), outputs)
    for block in begun:
        together = BlockJob(plan, block)
        rounds = []
        while (out := together.request) and (out.row, out.start) in kept:
            out.fill(*kept[out.row, out.start])
            rounds.append(out)
            if out.n_missing:
                break
            together.advance(ledger.width)
        for place, row in enumerate(block.rows):
            ledger.requests[row] += parts(rounds, place, vectorized=vectorized)
    for row in sorted({row for row, _ in kept if row >= 0}):
        job = Job(plan, row)
        job.resume(in_rounds(ledger.requests[row]), ledger.width)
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
