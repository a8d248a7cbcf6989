"""Taking a procedure from round to round, whether the values come from the oracle or the user.

A *procedure* is a method of estimation or minimization, which proposes rounds of points, absorbs
their values and infers a result (see `skbv.study.protocol`). The user's x has a *row* for each
point at which a result is wanted. A *job* runs the procedure for one row, or for a *block* of rows
that are treated together. It presents each round as `Request` objects, which its caller,
`skbv.study.run` or a `Study`, fills with values. The job then absorbs them and proposes the next
round, and in the end it concludes with a result. The module also fixes how a round is cut into
calls of a vectorized oracle, which is one that takes many points at once.

These terms are used:

- A *run* is the evaluations that give one difference quotient, and a *batch* is a set of runs of
  equal size. Under common random numbers (`crn`) a run's evaluations share their random stream.
- A round is *out* from when it is proposed until it is absorbed.
- An evaluation's *position* is its number among all the evaluations of its row, in the order in
  which they are proposed. The position determines its random stream. Its *offset* is its index in
  its request.
- An *exploratory* batch tries out how far an input can move, so its evaluations are allowed to
  fail. All other evaluations are called *planned*.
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
# Even a small budget is cut into about this many calls, so that it can be spread over workers.
_FEWEST_CALLS = 16
# A job that is under way is stopped for its failure rate only after this many planned evaluations.
# That is early enough to save the budget, and late enough that bad luck is unlikely to stop it.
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
    """Return the number of points in each vectorized call, when `n_evaluations` are to be made.

    It is ``n_evaluations / _FEWEST_CALLS``, rounded up and kept between 8 and `LARGEST_CALL`. It is
    one more if it would equal the number of inputs.
    """
    size = min(max(-(-n_evaluations // _FEWEST_CALLS), 8), LARGEST_CALL)
    # Given a square array of points, a one-point oracle such as x[0] * x[1] would return one number
    # for each point, and so would pass as vectorized.
    return size + (size == n_inputs)


def row_call_size(plan: BasePlan) -> int:
    """Return the number of points in a vectorized call that serves a single row of x."""
    n_evaluations = max(plan.budget // plan.typical_rounds, _FEWEST_CALLS * plan.least_call)
    return call_size(n_evaluations, plan.x.shape[1])


def vectorized_calls(
    size: int, run_size: int, call_size: int, crn: bool
) -> list[tuple[slice, int]]:
    """Return the vectorized calls into which one row's batch of `size` evaluations is cut.

    Each call is given as a slice of offsets, and the offset whose random stream the call gets. The
    calls do not depend on the number of workers.

    Under common random numbers, a call takes the same member, such as the plus point, of each of up
    to `call_size` runs. The calls for the other members of those runs get the same stream and have
    the runs in the same order, so that the i-th point of each call draws the same random numbers.
    """
    stride = run_size if crn else 1
    span = call_size * stride
    return [
        (slice(first + side, min(first + span, size), stride), first)
        for first in range(0, size, span)
        for side in range(stride)
    ]


def stream_positions(offsets: Array, run_size: int, crn: bool) -> Array:
    """Return the offset whose random stream each evaluation gets, in calls of one point each.

    That is its own offset, or under common random numbers the first offset of its run.
    """
    return offsets - offsets % run_size if crn else offsets


class Entry(NamedTuple):
    """Values for m of a request's evaluations. A later entry corrects an earlier one."""

    offsets: Array  # (m,)
    values: Array  # (m, outputs)
    points: Array | None = None  # (m, inputs), if the points that were run are not those proposed
    seeds: Array | None = None  # (m,), if a file records other seeds than those of the request
    # This is True if a vectorized oracle made the values, with one seed for each call.
    in_calls: bool = False

    def take(self, index: Array | slice) -> Entry:
        """Return the entry for some of its evaluations."""
        parts: Any = (part[index] if isinstance(part, np.ndarray) else part for part in self)
        return Entry(*parts)


class Tally(NamedTuple):
    """Counts of evaluations by their outcome. Each field is a number, or an array of numbers."""

    n_evaluations: Any
    n_failed: Any  # These lack at least one output.
    n_void: Any  # These lack all outputs, and are called void.
    n_planned: Any
    n_skipped: Any  # These are planned, and lack at least one output.
    n_planned_void: Any


class Request:
    """A batch of runs for one or more rows of x, with the values that have arrived.

    The batch has `n_runs` runs for each of `rows`, one row after the other, and `starts` has the
    position of each row's first evaluation in it. `key` names the job that made the request: it is
    the row, or ``-1 - rows[0]`` for a block.

    Attributes
    ----------
    size : int
        The number of evaluations.
    start : int
        The sum of `starts`. Together with `key` it identifies the request in a log or a file.
    asked, points : (size, inputs) arrays
        The points that were proposed, and those that were really run, which the user's program may
        have rounded. They are the same object until they differ.
    known : (size,) array
        Whether each evaluation has been made, even if it failed.
    values : (size, outputs) array
        The values, with NaN for an evaluation that is not yet known.
    sizes, ends : (rows,) arrays
        Each row's number of evaluations, and the position that follows its last one.
    edges : (rows + 1,) array
        The evaluations of ``rows[i]`` have the offsets from ``edges[i]`` up to ``edges[i + 1]``.
    entries : list of Entry
        The values in the order in which they arrived, with any corrections. Only a study or a file
        keeps this history.
    """

    seeds: Array | None = None  # (size,), if the seeds were read from a file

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
        """Make room for `width` outputs.

        Until a call succeeds the number of outputs is unknown, and `values` is a single column of
        NaN. Replacing it therefore loses nothing.
        """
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
        """Return the ``(size,)`` mask of the values to keep if the work is interrupted now.

        A failure at an exploratory point may mean that the oracle has stopped working altogether,
        and not that the point is out of range. So until the request is complete, such a failure is
        not kept, and it is tried again when the work is resumed.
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
        """Return the row of x and the position of the evaluation at each offset.

        With a `span`, each row's evaluations in this request are taken in consecutive groups of
        that size, and the position is that of the first evaluation in the group.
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
        """Return each evaluation's row of x, and the position whose random stream it gets.

        With `in_calls` the streams are those of vectorized calls, and otherwise of one-point calls.
        """
        span = self.run_size if self.crn else 1
        return self.locate(offsets, span * self.call_size if in_calls else span)


class Job(ABC):
    """A procedure at work. The caller fills in `requests` and calls `advance`, until it is `done`.

    A job first absorbs the stored `rounds`, of which the last may still lack values. `key` is the
    row of x, or ``-1 - rows[0]`` for a block. In every method, `width` is the number of the
    oracle's outputs, or 1 while that is unknown.
    """

    conclusion: Conclusion | None = None
    _state: Any  # This is the procedure's state after the absorbed rounds.
    # The check in `skbv.study.company` has spent this many evaluations of the job's budget.
    n_charged = 0

    def __init__(
        self, plan: BasePlan, key: int, rows: Array, rounds: Iterable[list[Request]]
    ) -> None:
        self.plan, self.key, self.rows, self._stored = plan, key, rows, iter(rounds)
        self._embedding = plan.embedding(rows if key < 0 else key)
        self.requests: list[Request] = []  # These make up the round that is out.
        # These are the fields of a `Tally` for each row, over the absorbed rounds.
        self._counts = np.zeros((len(Tally._fields), len(rows)), int)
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
        """Return a job for each row that this job leaves without a result. Only a block has any."""
        return ()

    @abstractmethod
    def _next_round(self) -> list[Request]:
        """Return the next stored round, or else a new one, or else conclude and return none."""

    @abstractmethod
    def _state_after(self, width: int) -> Any:
        """Return the procedure's state after the round that is out."""

    def _check_failures(self, least: int = 0) -> None:  # noqa: B027
        """Raise `OracleError` if over half of at least `least` planned evaluations gave no output.

        A block does nothing here, and leaves the check to the jobs of its rows.
        """

    def _go_on(self, width: int) -> None:
        """Absorb every complete stored round, and put the first incomplete round in `requests`."""
        self.requests = self._next_round()
        while self.is_due:
            self._absorb(width)
            self.requests = self._next_round()

    def _absorb(self, width: int) -> None:
        """Absorb and count the round that is out, and leave `requests` empty."""
        last, counts = self.requests[-1], self._counts_so_far()
        # These change together, so that a partial result after Ctrl-C counts no round twice.
        self._state, self._counts, self.requests = self._state_after(width), counts, []
        self._starts, self._round_number = last.ends, last.round_number + 1

    def _counts_so_far(self) -> Array:
        """Return the ``(6, rows)`` counts of the absorbed rounds and of the one that is out."""
        return sum((request.counts() for request in self.requests), self._counts)

    def _request(self, batch: Batch, n_runs: Array | int, places: Array | None = None) -> Request:
        """Return a proposed batch as a request, whose points have all the oracle's inputs.

        `n_runs` is the number of runs for each row. In a block, `places` has the index in `rows` of
        each run's row.
        """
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
        """Return the points with only the inputs that the procedure moves."""
        return self._embedding.free_part(points) if self._embedding else points


class RowJob(Job):
    """The job for one row of x, which runs a `Procedure`.

    `earlier` is the row's stored conclusion, if it has one. That conclusion is kept, unless the
    budget has grown and the procedure proposes more evaluations. If its result is unreadable, or
    the plan keeps no results, the result is inferred again from the stored rounds.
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
        """The number of evaluations in the budget that are neither spent nor already proposed."""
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
        """Yield a request's complete runs, and then each other known value as a run by itself.

        Under common random numbers the values of incomplete runs are left out, since their noise is
        not independent.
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
            # The larger budget has led to no further evaluations, so the earlier result stands.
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
        # These are freed, since the memory of many finished jobs would add up.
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
