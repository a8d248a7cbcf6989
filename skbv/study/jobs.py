"""Taking a procedure from round to round, whoever supplies the values.

A *job* runs the procedure of one row of x, or of a block of rows. It puts each round out as
`Request` objects. When those have their values it absorbs them and proposes the next round, and in
the end it infers a result.

Each row numbers its evaluations by *position*, in the order in which they are proposed. A position
fixes an evaluation's random stream. An *offset* is an evaluation's index in its request.
"""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.exceptions import OracleError
from skbv.study.plan import BasePlan, Conclusion
from skbv.study.protocol import TooFewEvaluations

LARGEST_CALL = 2**14  # A call with more points than this falls out of the processor's cache.
_FEWEST_CALLS = 16  # Even a small budget is cut into so many calls, to spread it over workers.
# The failure rate is judged early enough to save the budget, and late enough not to be unlucky.
_FAILURE_SAMPLE = 100

_blas, _blas_lock, _blas_limit = cache(ThreadpoolController), threading.Lock(), ExitStack()
_n_blas_users = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit linear algebra to one thread while a procedure computes. The oracle is not affected.

    A procedure's matrices are too small to gain from more, and a threaded sum rounds differently
    for each number of threads. The limit holds for the whole process, so the last thread to leave
    lifts it.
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
    """Return the number of points in one call of a vectorized oracle."""
    size = min(max(-(-n_evaluations // _FEWEST_CALLS), 8), LARGEST_CALL)
    # Given p points at once, a plain oracle such as x[0] * x[1] would pass as vectorized.
    return size + (size == n_inputs)


def row_call_size(plan: BasePlan) -> int:
    """Return the number of points in a vectorized call that one row makes alone."""
    n_evaluations = max(plan.budget // plan.typical_rounds, _FEWEST_CALLS * plan.least_call)
    return call_size(n_evaluations, plan.x.shape[1])


def vectorized_calls(
    size: int, run_size: int, call_size: int, crn: bool
) -> list[tuple[slice, int]]:
    """Return the offsets of each call for one row's batch, and the offset that names its stream.

    The calls do not depend on the number of workers. Under common random numbers, calls that share
    a stream hold the same runs in the same order, so that line i of each draws the same numbers.
    """
    stride = run_size if crn else 1
    span = call_size * stride
    return [
        (slice(first + side, min(first + span, size), stride), first)
        for first in range(0, size, span)
        for side in range(stride)
    ]


def stream_positions(offsets: Array, run_size: int, crn: bool) -> Array:
    """Return the stream of each plain call. Under common random numbers a run has one stream."""
    return offsets - offsets % run_size if crn else offsets


class Entry(NamedTuple):
    """Values for m of a request's evaluations. A later entry corrects an earlier one."""

    offsets: Array  # (m,)
    values: Array  # (m, outputs)
    points: Array | None = None  # (m, inputs), if those really run were not the ones proposed
    seeds: Array | None = None  # (m,), if a file has others than the request's own
    in_calls: bool = False  # A vectorized oracle made the values, with one seed for each call.

    def take(self, index: Array | slice) -> Entry:
        """Return the entry for some of its evaluations."""
        parts: Any = (part[index] if isinstance(part, np.ndarray) else part for part in self)
        return Entry(*parts)


class Tally(NamedTuple):
    """Numbers of evaluations, or arrays of them. Those that are not exploratory are *planned*."""

    n_evaluations: Any
    n_failed: Any  # These lack some outputs.
    n_void: Any  # These lack all outputs.
    n_planned: Any
    n_skipped: Any  # These are planned, and lack some outputs.
    n_planned_void: Any


class Request:
    """A batch of runs for one or more rows of x, with the values that have arrived.

    The batch has `n_runs` runs for each of `rows`, one row after the other, and `starts` has each
    row's first position. `key` names the job: it is the row, or ``-1 - rows[0]`` for a block.

    Attributes
    ----------
    asked, points : (size, inputs) arrays
        The points that were proposed, and those really run. They are one object until they differ.
    values : (size, outputs) array
        It has NaN where a value is not yet `known`.
    sizes, ends : (rows,) arrays
        Each row's number of evaluations, and its position after them.
    edges : (rows + 1,) array
        The offsets between one row's evaluations and the next's.
    entries : list of Entry
        The history of the values, in a study or a file.
    """

    seeds: Array | None = None  # (size,), if a file has them

    def __init__(
        self,
        batch: Batch,
        key: int,
        round_number: int,
        rows: Array,
        starts: Array | int,
        n_runs: Array | int,
        call_size: int,
        crn: bool,
    ) -> None:
        self.batch, self.key, self.round_number = batch, key, round_number
        self.call_size, self.crn = call_size, crn
        _, self.run_size, n_inputs = batch.points.shape
        self.rows, self.starts = rows, np.full(len(rows), starts)
        self.sizes = np.full(len(rows), n_runs * self.run_size)
        self.ends, self.edges = self.starts + self.sizes, np.append(0, self.sizes.cumsum())
        self.size, self.start = int(self.edges[-1]), int(self.starts.sum())
        self.asked = batch.points.reshape(self.size, n_inputs)
        self.reset()

    def reset(self, entries: Iterable[Entry] = ()) -> None:
        """Forget every value, and then take in these entries."""
        self.points, self.entries = self.asked, list[Entry]()
        self.values, self.known = np.full((self.size, 1), np.nan), np.zeros(self.size, bool)
        for entry in entries:
            self.enter(entry)

    def enter(self, entry: Entry) -> None:
        """Take in an entry's values and points, and add it to the history."""
        self.entries.append(entry)
        self.fill(entry.offsets, entry.values)
        if entry.points is not None and self.points is self.asked:
            self.points = self.asked.copy()
        if self.points is not self.asked:
            really_run = self.asked[entry.offsets] if entry.points is None else entry.points
            self.points[entry.offsets] = really_run

    def fill(self, offsets: Array | slice, values: Array) -> None:
        """Take in ``(m, outputs)`` values, and keep no history of them."""
        self.widen(values.shape[1])
        self.values[offsets] = values
        self.known[offsets] = True

    def widen(self, width: int) -> None:
        """Make room for so many outputs. Until a call succeeds, failures are one NaN wide."""
        if width > self.values.shape[1]:
            self.values = np.full((self.size, width), np.nan)

    @property
    def n_missing(self) -> int:
        return self.size - int(np.count_nonzero(self.known))

    @property
    def is_void(self) -> Array:
        """The ``(size,)`` mask of evaluations that were made and gave no output at all."""
        return self.known & ~np.isfinite(self.values).any(axis=1)

    def worth_keeping(self) -> Array:
        """Return the ``(size,)`` mask of the values to keep if the run ends now.

        A failure at an exploratory step may be the start of an outage, so until the request is
        complete it is left for a resumed run to try again.
        """
        if self.batch.exploratory and self.n_missing:
            return np.asarray(np.isfinite(self.values).all(axis=1))
        return self.known

    def counts(self) -> Array:
        """Return the fields of a `Tally` for each row, as a ``(6, rows)`` array."""
        is_finite, counts = np.isfinite(self.values), np.outer([1, 0, 0], self.sizes)
        if not is_finite.all():
            masks = self.known, self.known & ~is_finite.all(axis=1), self.is_void
            counts = np.array([self.sum_by_row(mask) for mask in masks])
        return np.concatenate([counts, counts * (not self.batch.exploratory)])

    def sum_by_row(self, mask: Array) -> Array:
        """Return how many of each row's evaluations a ``(size,)`` mask selects."""
        return np.bincount(self.places[mask], minlength=len(self.rows))

    @cached_property
    def places(self) -> Array:
        """The ``(size,)`` index in `rows` of each evaluation's row."""
        return np.arange(len(self.rows)).repeat(self.sizes)

    def locate(self, offsets: Array, span: int = 1) -> tuple[Array, Array]:
        """Return each evaluation's row and position.

        With a `span`, a row's evaluations form groups of that size, and the position is that of
        the first in the group.
        """
        places = np.searchsorted(self.edges, offsets, "right") - 1
        within_row = offsets - self.edges[places]
        return self.rows[places], self.starts[places] + within_row - within_row % span

    def offsets_at(self, rows: Array, positions: Array) -> Array:
        """Return the offset of each row and position, or -1 if another request has it."""
        places = np.searchsorted(self.rows, rows)
        within_row = positions - self.starts[places]
        is_here = (within_row >= 0) & (within_row < self.sizes[places])
        return np.where(is_here, self.edges[places] + within_row, -1)

    def streams_at(self, offsets: Array, *, in_calls: bool) -> tuple[Array, Array]:
        """Return each evaluation's row, and its stream's position in plain or vectorized calls."""
        span = self.run_size if self.crn else 1
        return self.locate(offsets, span * self.call_size if in_calls else span)


class Job(ABC):
    """The rounds of a procedure. Fill in `requests` and call `advance`, until the job is `done`.

    It first absorbs the stored `rounds`, of which the last may still be out. In every method,
    `width` is the number of outputs, or 1 while that is unknown.
    """

    conclusion: Conclusion | None = None
    _state: Any  # This is the procedure's, after the absorbed rounds.
    n_charged = 0  # So many evaluations of its budget were spent on replays.

    def __init__(
        self, plan: BasePlan, key: int, rows: Array, rounds: Iterable[list[Request]]
    ) -> None:
        self.plan, self.key, self.rows, self._stored = plan, key, rows, iter(rounds)
        self._embedding = plan.embedding(rows if key < 0 else key)
        self.requests: list[Request] = []  # These make up the round that is out.
        self._counts = np.zeros((len(Tally._fields), len(rows)), int)  # of the absorbed rounds
        self._starts: Array | int = 0  # This is each row's next position.
        self._round_number = 0

    @property
    def done(self) -> bool:
        return not self.requests

    @property
    def is_due(self) -> bool:
        """Whether a round is out and has all its values."""
        return not (self.done or any(request.n_missing for request in self.requests))

    @one_thread()
    def advance(self, width: int) -> None:
        """Absorb the round that is out, and then put out the next or conclude."""
        self._absorb(width)
        self._check_failures(least=_FAILURE_SAMPLE)
        self._go_on(width)

    def successors(self, width: int) -> Iterable[RowJob]:
        """Return a job for each row that this one leaves unsettled. Only a block leaves any."""
        return ()

    @abstractmethod
    def _next_round(self) -> list[Request]:
        """Return the next stored round, or else a new one, or else conclude and return none."""

    @abstractmethod
    def _state_after(self, width: int) -> Any:
        """Return the procedure's state after the round that is out."""

    def _check_failures(self, least: int = 0) -> None:  # noqa: B027
        """Raise `OracleError` if too many have failed. A block leaves that to its rows."""

    def _go_on(self, width: int) -> None:
        """Absorb rounds up to the first that lacks values, and leave that one out."""
        self.requests = self._next_round()
        while self.is_due:
            self._absorb(width)
            self.requests = self._next_round()

    def _absorb(self, width: int) -> None:
        """Absorb and count the round that is out, which leaves none out."""
        last, counts = self.requests[-1], self._counts_so_far()
        # These change together, so that a partial result after Ctrl-C counts no round twice.
        self._state, self._counts, self.requests = self._state_after(width), counts, []
        self._starts, self._round_number = last.ends, last.round_number + 1

    def _counts_so_far(self) -> Array:
        """Return the ``(6, rows)`` counts of the absorbed rounds and of the one that is out."""
        return sum((request.counts() for request in self.requests), self._counts)

    def _request(self, batch: Batch, n_runs: Array | int, places: Array | None = None) -> Request:
        """Return a proposed batch as a request, whose points have all the oracle's inputs."""
        if self._embedding:
            batch = replace(batch, points=self._embedding.whole(batch.points, places))
        place = self.key, self._round_number, self.rows, self._starts
        request = Request(batch, *place, n_runs, row_call_size(self.plan), self.plan.crn)
        self._starts = request.ends
        return request

    def _evaluations(self, request: Request, width: int) -> Evaluations:
        """Return a request as its procedure sees it: by run, and with NaN for every failure."""
        request.widen(width)
        batch, values = request.batch, request.values
        if np.isinf(values).any():
            values = np.where(np.isinf(values), np.nan, values)
        return Evaluations(
            self._free_part(request.points.reshape(batch.points.shape)),
            batch.exploratory,
            batch.note,
            values=values.reshape(len(batch.points), request.run_size, -1),
            rounded=request.points is not request.asked,
        )

    def _free_part(self, points: Array) -> Array:
        return self._embedding.free_part(points) if self._embedding else points


class RowJob(Job):
    """The job of one row, which runs a `Procedure`.

    An `earlier` conclusion stands unless the budget has grown and the procedure has a use for it.
    """

    @one_thread()
    def __init__(
        self,
        plan: BasePlan,
        row: int,
        width: int = 1,
        rounds: Iterable[list[Request]] = (),
        earlier: Conclusion | None = None,
    ) -> None:
        super().__init__(plan, row, np.array([row]), rounds)
        self._was_finished = earlier is not None and earlier.budget >= plan.budget
        # A result that this release cannot read is None, and is inferred again.
        is_readable = earlier and earlier.result is not None and plan.keeps_results
        self._earlier = earlier if is_readable else None
        if is_readable and self._was_finished:
            self.conclusion = earlier
            return
        self._streams, self._procedure = plan.streams(row), plan.procedure(row)
        self._state = self._procedure.start()
        self._go_on(width)

    @property
    def n_left(self) -> int:
        """The budget that is neither spent nor set out."""
        n_out = sum(request.size for request in self.requests)
        return self.plan.budget - self._tally.n_evaluations - self.n_charged - n_out

    @one_thread()
    def so_far(self, width: int) -> Conclusion:
        """Return the conclusion from whatever is known, or else raise `TooFewEvaluations`.

        The job is left as it was.
        """
        if self.conclusion:
            return self.conclusion
        told = [part for request in self.requests for part in self._known_runs(request, width)]
        state = self._procedure.absorb(self._state, told) if told else self._state
        return conclusion_of(self._procedure.infer(state), self.plan, self._counts_so_far())

    @property
    def _tally(self) -> Tally:
        """The numbers of evaluations in the absorbed rounds."""
        return Tally(*self._counts.ravel().tolist())

    @property
    def _is_undefined(self) -> bool:
        """Whether the row has a missing value, and the oracle has given nothing but NaN for it."""
        tally = self._tally
        return 0 < tally.n_evaluations == tally.n_void and self.plan.has_gap(self.key)

    def _next_round(self) -> list[Request]:
        requests = next(self._stored, None) or self._propose()
        if not requests:
            self._conclude()
        return requests

    def _propose(self) -> list[Request]:
        """Return the procedure's next round, which is empty if the work is done."""
        if self._was_finished or self._is_undefined:
            return []
        rng, n_left = self._streams.rng(self._tally.n_evaluations), self.n_left
        batches = self._procedure.propose(self._state, n_left, rng)
        requests = [self._request(one, len(one.points)) for one in batches if len(one.points)]
        assert sum(one.size for one in requests) <= max(n_left, 0), "A round overran the budget."
        return requests

    def _state_after(self, width: int) -> Any:
        evaluations = [self._evaluations(request, width) for request in self.requests]
        return self._procedure.absorb(self._state, evaluations)

    def _known_runs(self, request: Request, width: int) -> Iterator[Evaluations]:
        """Yield a request's complete runs, and then its other known values as runs of one.

        Under common random numbers those others are left out, since their noise is not independent.
        """
        every = self._evaluations(request, width)
        points, values = every.points, every.values
        known = request.known.reshape(-1, request.run_size)
        runs = np.flatnonzero(known.all(axis=1))
        if len(runs):
            subset = runs if request.n_missing else None
            yield replace(every, points=points[runs], values=values[runs], runs=subset)
        lone = known & ~known.all(axis=1, keepdims=True)
        if lone.any() and not request.crn:
            yield replace(every, points=points[lone, None], values=values[lone, None], note={})

    def _check_failures(self, least: int = 0) -> None:
        if not self._is_undefined:
            check_failure_rate(self._tally.n_planned_void, self._tally.n_planned, least=least)

    def _conclude(self) -> None:
        """Set `conclusion`, or raise `OracleError` if too many evaluations have failed."""
        if self._earlier and self._earlier.n_evaluations == self._tally.n_evaluations:
            # A larger budget has added nothing.
            self.conclusion = replace(self._earlier, budget=self.plan.budget)
        elif self._is_undefined:
            self.conclusion = replace(conclusion_of(None, self.plan, self._counts), n_skipped=0)
        else:
            self._check_failures()
            try:
                result = self._procedure.infer(self._state)
            except TooFewEvaluations as lack:
                raise OracleError(
                    f"There is no result: {self._tally.n_failed} of {self._tally.n_evaluations} "
                    f"evaluations failed, and about {lack.n_more} more are needed. Mend the "
                    "oracle, or raise the budget."
                ) from None
            self.conclusion = conclusion_of(result, self.plan, self._counts)
        # With many rows, what finished jobs hold would add up.
        del self._state, self._procedure, self._stored


def conclusion_of(result: object, plan: BasePlan, counts: Array) -> Conclusion:
    """Return a result with its cost, from the ``(6, rows)`` counts of `Request.counts`."""
    tally = Tally(*counts.sum(axis=1).tolist())
    return Conclusion(result, plan.budget, tally.n_evaluations, tally.n_failed, tally.n_skipped)


def check_failure_rate(n_failed: int, n_evaluations: int, *, least: int) -> None:
    """Raise `OracleError` if over half have failed, out of at least `least` evaluations."""
    if n_evaluations >= least and 2 * n_failed > n_evaluations:
        raise OracleError(
            f"Too many failures: {n_failed} of {n_evaluations} evaluations failed, and "
            "on_failure='skip' allows half at most. Mend the oracle, or set bounds that keep it "
            "where it works."
        )
