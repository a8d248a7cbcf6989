"""Taking one row's procedure from round to round, whoever supplies the values.

A `Job` absorbs a round, proposes the next as `Request` objects, and in the end infers. Each row
numbers its evaluations by *position*, in the order in which they are proposed, and a position
fixes an evaluation's random stream.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby

import numpy as np
from threadpoolctl import ThreadpoolController

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.exceptions import OracleError
from skbv.study.plan import BasePlan, Conclusion
from skbv.study.protocol import TooFewEvaluations

Offsets = Array | slice  # of evaluations in a request; a slice is several times faster

LARGEST_CALL = 2**14  # points; larger calls fall out of the processor's cache
_FEWEST_CALLS = 16  # so that even a small budget spreads over workers
# The failure rate is judged early enough to save the budget, and late enough not to be unlucky.
_FAILURE_SAMPLE = 100

_blas, _blas_lock, _blas_limit = cache(ThreadpoolController), threading.Lock(), ExitStack()
_n_blas_users = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Procedures do their linear algebra on one thread. The oracle is not affected.

    Their matrices are too small to gain from more, and a threaded sum rounds differently for each
    number of threads. The limit is the whole process's, so the last thread to leave lifts it.
    """
    global _n_blas_users
    with _blas_lock:
        if not _n_blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _n_blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _n_blas_users -= 1
            if not _n_blas_users:
                _blas_limit.close()


def call_size(n_evaluations: int, n_inputs: int) -> int:
    """The points in one call of a vectorized oracle."""
    size = min(max(-(-n_evaluations // _FEWEST_CALLS), 8), LARGEST_CALL)
    # Given p points at once, a plain oracle such as x[0] * x[1] would pass as vectorized.
    return size + (size == n_inputs)


def row_call_size(plan: BasePlan) -> int:
    """The points in a vectorized call that one row makes alone."""
    n_evaluations = max(plan.budget // plan.typical_rounds, _FEWEST_CALLS * plan.least_call)
    return call_size(n_evaluations, plan.x.shape[1])


def vectorized_calls(
    size: int, run_size: int, call_size: int, crn: bool, low: int = 0
) -> list[tuple[slice, int]]:
    """The calls for one row's batch, whatever the number of workers.

    Each has its offsets, counted from `low`, and its stream's position in the batch. Under common
    random numbers, calls that share a stream hold the same runs in the same order, so that line i
    of each draws the same numbers.
    """
    stride = run_size if crn else 1
    span = call_size * stride
    return [
        (slice(low + first + side, low + min(first + span, size), stride), first)
        for first in range(0, size, span)
        for side in range(stride)
    ]


def stream_positions(offsets: Array, run_size: int, crn: bool) -> Array:
    """The stream of each plain call. Under common random numbers a run has one."""
    return offsets - offsets % run_size if crn else offsets


@dataclass(frozen=True)
class Entry:
    """Values for some of a request's evaluations. A later entry corrects an earlier one."""

    offsets: Array
    values: Array
    points: Array | None = None  # those really run, if they are not the ones proposed
    seeds: Array | None = None  # likewise
    in_calls: bool = False  # a vectorized oracle made them, with one seed for each call


class Request:
    """A batch with all its inputs, a line for each evaluation, and the values that have arrived.

    It holds `counts` runs of each of `rows`, one row after the other, and `starts` has each row's
    first position. `key` names its job: it is the row, or ``-1 - rows[0]`` for a block. `seeds`
    are those that a file has for it.
    """

    def __init__(
        self,
        batch: Batch,
        key: int,
        round_number: int,
        starts: Array,
        call_size: int,
        crn: bool,
        *,
        rows: Array | None = None,
        counts: Array | None = None,
        seeds: Array | None = None,
    ) -> None:
        self.batch, self.key, self.round_number, self.starts = batch, key, round_number, starts
        self.call_size, self.crn, self.seeds = call_size, crn, seeds
        self.n_runs, self.run_size, width = batch.points.shape
        self.size, self.start = self.n_runs * self.run_size, int(starts.sum())
        self.rows = np.array([key]) if rows is None else rows
        self.sizes = self.run_size * (np.array([self.n_runs]) if counts is None else counts)
        self.edges = np.append(0, self.sizes.cumsum())  # between one row's lines and the next's
        self.asked = batch.points.reshape(self.size, width)
        self.is_logged = False
        self.entries: list[Entry] = []
        self.keep_entries(0)

    def keep_entries(self, n: int) -> None:
        """Undo all but the first n."""
        entries, self.entries = self.entries[:n], []
        self.points = self.asked  # those really run
        self.values = np.full((self.size, 1), np.nan)
        self.known, self._entered = np.zeros((2, self.size), bool)
        self.n_missing = self.size
        self.is_sound = True  # no failure has arrived
        for entry in entries:
            self.enter(entry)

    def fill(self, offsets: Offsets, values: Array, *, are_finite: bool = False) -> None:
        """Take in values, and leave it to `enter_filled` to make an entry of them."""
        self.is_sound &= are_finite or bool(np.isfinite(values).all())
        self.widen(values.shape[1])
        if self.values.shape[1] == 1:  # this is several times faster than assigning whole lines
            self.values[:, 0][offsets] = values[:, 0]
        else:
            self.values[offsets] = values
        self.n_missing -= len(values) - int(np.count_nonzero(self.known[offsets]))
        self.known[offsets] = True

    def widen(self, width: int) -> None:
        """Until a call succeeds the number of outputs is unknown, and failures are one NaN wide."""
        if width > self.values.shape[1]:
            self.values = np.full((self.size, width), np.nan)

    def enter(self, entry: Entry) -> None:
        """Like `fill`, but keeping the history."""
        self.entries.append(entry)
        self.fill(entry.offsets, entry.values)
        self._entered[entry.offsets] = True
        if entry.points is not None and self.points is self.asked:
            self.points = self.asked.copy()
        if self.points is not self.asked:
            really_run = self.asked[entry.offsets] if entry.points is None else entry.points
            self.points[entry.offsets] = really_run

    def sure(self) -> Array:
        """The values that are worth keeping if the run ends now.

        A failure at an exploratory step may be the start of an outage, so until the request is
        complete it is left for a resumed run to try again.
        """
        if self.is_sound or not (self.batch.exploratory and self.n_missing):
            return self.known
        return self.known & np.isfinite(self.values).all(axis=1)

    def enter_filled(self, *, in_calls: bool) -> list[Entry]:
        """Make an entry of any sure values that have none."""
        if not len(offsets := np.flatnonzero(self.sure() & ~self._entered)):
            return []
        self.entries.append(Entry(offsets, self.values[offsets], in_calls=in_calls))
        self._entered[offsets] = True
        return self.entries[-1:]

    def forget(self, which: Array) -> None:
        """So that these known evaluations are made again."""
        self.known[which] = self._entered[which] = False
        self.n_missing = self.size - int(self.known.sum())

    def listed(self, offsets: Offsets) -> Array:
        return np.arange(*offsets.indices(self.size)) if isinstance(offsets, slice) else offsets

    def places_at(self, offsets: Array) -> Array:
        """The place in `rows` of each evaluation's row."""
        return np.searchsorted(self.edges, offsets, "right") - 1

    def locate(self, offsets: Array, span: int = 1) -> tuple[Array, Array]:
        """The row and position of each, or of the first of the `span` evaluations with it."""
        places = self.places_at(offsets)
        own = offsets - self.edges[places]
        return self.rows[places], self.starts[places] + own - own % span

    def streams_at(self, offsets: Array, *, in_calls: bool = False) -> tuple[Array, Array]:
        """The row of each, and the position of its stream in a plain or a vectorized call."""
        return self.locate(offsets, self.run_size**self.crn * self.call_size**in_calls)

    def calls(self, place: int) -> list[tuple[slice, int]]:
        """The offsets and stream position of each vectorized call that one row makes alone."""
        size, low, start = (int(part[place]) for part in (self.sizes, self.edges, self.starts))
        calls = vectorized_calls(size, self.run_size, self.call_size, self.crn, low)
        return [(call, start + first) for call, first in calls]

    def finite_values(self, width: int) -> Array:
        """By run, with NaN for every failure."""
        self.widen(width)
        values = self.values
        if not self.is_sound:
            values = np.where(np.isinf(values), np.nan, values)
        return values.reshape(self.n_runs, self.run_size, -1)


def in_rounds(requests: Iterable[Request]) -> Iterator[list[Request]]:
    return (list(same) for _, same in groupby(requests, lambda request: request.round_number))


class Job:
    """Fill in `requests` and call `advance`, until it is `done`.

    It starts from stored `rounds`, of which the last may be out, and from any `earlier`
    conclusion. `width` is the number of outputs, or 1 while that is unknown.
    """

    def __init__(
        self,
        plan: BasePlan,
        row: int,
        width: int = 1,
        rounds: Iterable[list[Request]] = (),
        earlier: Conclusion | None = None,
    ) -> None:
        self.plan, self.key = plan, row
        self.requests: list[Request] = []  # the round that is out
        self.conclusion: Conclusion | None = None
        self.n_charged = 0  # evaluations of its budget that were spent on something else
        was_finished = earlier is not None and earlier.budget >= plan.budget
        # A result that this release cannot read is None, and is inferred again.
        earlier = earlier if earlier and earlier.result is not None and plan.keeps_results else None
        if earlier and was_finished:
            self.conclusion = earlier
            return
        self.n_absorbed = self._n_failed = self._n_skipped = 0
        self._n_counted = self._n_void = self._position = self._round_number = 0
        self._has_value, self._stored = False, iter(rounds)
        self._streams, self._embedding = plan.streams(row), plan.embedding(row)
        with one_thread():
            self.procedure = plan.procedure(row)
            self.state = self.procedure.start()
            self._absorb_stored(width)
            if not (self.requests or was_finished):
                self._propose()
            self._conclude_if_done(earlier)

    @property
    def done(self) -> bool:
        return not self.requests

    @property
    def n_floats(self) -> int:
        """About the most memory that it takes."""
        return self.plan.budget * self.plan.x.shape[1]

    @property
    def n_left(self) -> int:
        """The budget that is neither spent nor set out."""
        n_out = sum(request.size for request in self.requests)
        return self.plan.budget - self.n_absorbed - self.n_charged - n_out

    @one_thread()
    def advance(self, width: int) -> None:
        """Absorb the round that is out, and go on."""
        self._absorb(width)
        self._absorb_stored(width)
        if not self.requests:
            if not self._is_undefined:
                check_failure_rate(self._n_void, self._n_counted, least=_FAILURE_SAMPLE)
            self._propose()
            self._conclude_if_done()

    def successors(self, width: int) -> Iterable[Job]:
        """A block leaves some rows to jobs of their own. A row leaves nothing."""
        return ()

    @one_thread()
    def so_far(self, width: int) -> Conclusion:
        """From whatever is known, or else raise `TooFewEvaluations`. The job is left as it was."""
        if self.conclusion:
            return self.conclusion
        told = [part for request in self.requests for part in self._told(request, width)]
        state = self.procedure.absorb(self.state, told) if told else self.state
        n_told, n_failed, n_skipped = self.n_absorbed, self._n_failed, self._n_skipped
        for request in self.requests:
            failed = int((~np.isfinite(request.values[request.known]).all(axis=1)).sum())
            n_told, n_failed = n_told + request.size - request.n_missing, n_failed + failed
            n_skipped += 0 if request.batch.exploratory else failed
        result = self.procedure.infer(state)
        return Conclusion(result, self.plan.budget, n_told, n_failed, n_skipped)

    @property
    def _is_undefined(self) -> bool:
        """The row lacks a value, and the oracle has given nothing but NaN for it."""
        return self.n_absorbed > 0 and not self._has_value and self.plan.has_gap(self.key)

    def _absorb_stored(self, width: int) -> None:
        for requests in self._stored:
            self.requests = requests
            if any(request.n_missing for request in requests):
                return
            self._absorb(width)

    def _absorb(self, width: int) -> None:
        told = [part for request in self.requests for part in self._told(request, width)]
        for request, batch in zip(self.requests, told):
            failed = void = 0  # the evaluations that lack some outputs, and those that lack all
            if not request.is_sound:
                is_nan = np.isnan(batch.values)
                failed, void = int(is_nan.any(axis=2).sum()), int(is_nan.all(axis=2).sum())
            self.n_absorbed += request.size
            self._has_value |= void < request.size
            self._n_failed += failed
            if not batch.exploratory:
                self._n_skipped += failed
                self._n_void += void
                self._n_counted += request.size
        self._position, self._round_number = request.start + request.size, request.round_number + 1
        self.state, self.requests = self.procedure.absorb(self.state, told), []

    def _propose(self) -> None:
        if self._is_undefined:
            return
        plan, start, rng = self.plan, self._position, self._streams.rng(self.n_absorbed)
        for batch in self.procedure.propose(self.state, self.n_left, rng):
            if self._embedding:
                batch = replace(batch, points=self._embedding.whole(batch.points))
            place = self.key, self._round_number, np.array([start])
            request = Request(batch, *place, row_call_size(plan), plan.crn)
            self.requests += [request] if request.size else []
            start += request.size
        assert self.n_left >= 0 or not self.requests, "A round overran the budget."

    def _conclude_if_done(self, earlier: Conclusion | None = None) -> None:
        if self.requests:
            return
        if earlier:  # a larger budget has added nothing
            self.conclusion = replace(earlier, budget=self.plan.budget)
        elif self._is_undefined:
            self.conclusion = Conclusion(None, self.plan.budget, self.n_absorbed, self._n_failed, 0)
        else:
            check_failure_rate(self._n_void, self._n_counted)
            try:
                self.conclusion = self.so_far(1)
            except TooFewEvaluations as lack:
                raise OracleError(
                    f"There is no result: {self._n_failed} of {self.n_absorbed} evaluations "
                    f"failed, and about {lack.n_more} more are needed. Mend the oracle, or raise "
                    "the budget."
                ) from None
        # With many rows, what finished jobs hold would add up.
        del self.state, self.procedure, self._stored

    def _told(self, request: Request, width: int) -> Iterator[Evaluations]:
        """A request's whole runs; and where no seed is shared, then the rest one by one."""
        points = request.points.reshape(request.batch.points.shape)
        points = self._embedding.free_part(points) if self._embedding else points
        values = request.finite_values(width)
        exploratory, note = request.batch.exploratory, request.batch.note
        evaluations = partial(Evaluations, rounded=request.points is not request.asked)
        if not request.n_missing:
            yield evaluations(points, exploratory, note, values=values)
            return
        known = request.known.reshape(values.shape[:2])
        if len(runs := np.flatnonzero(known.all(axis=1))):
            yield evaluations(points[runs], exploratory, note, values=values[runs], runs=runs)
        loose = known & ~known.all(axis=1, keepdims=True)
        if loose.any() and not request.crn:
            yield evaluations(points[loose][:, None], exploratory, values=values[loose][:, None])


def check_failure_rate(n_failed: int, n_evaluations: int, *, least: int = 0) -> None:
    if n_evaluations >= least and 2 * n_failed > n_evaluations:
        raise OracleError(
            f"Too many failures: {n_failed} of {n_evaluations} evaluations failed, and "
            "on_failure='skip' allows half at most. Mend the oracle, or set bounds that keep it "
            "where it works."
        )
