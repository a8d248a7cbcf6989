"""Getting the values for a round of points from the oracle, which is the user's simulator.

`skbv.study.run` passes in *requests*, which are batches of points that await their values (see
`skbv.study.jobs`). The `Evaluator` cuts the missing evaluations into *tasks*, has the workers run
them, and writes the values into the requests. A failure becomes NaN under ``on_failure="skip"``, or
in an *exploratory* batch, which tries out how far an input can move. Any other failure ends the
work with an error.

A *plain* oracle takes one point in each call, and a *vectorized* one takes many. The user's x has a
*row* for each point at which a result is wanted. There are three kinds of task:

- Plain calls. A task has as many as take a fraction of a second, and may serve several rows.
- A vectorized call for one row. All its points draw from one random stream, so the row's
  evaluations are always cut into the same calls, or else the values would change.
- A *shared* call, which is a vectorized call for several rows. These are made only if the oracle
  takes neither `rng` nor `seed`, and no timeout is set.

A *run* is the evaluations that give one difference quotient, such as a plus and a minus point. An
*offset* is an evaluation's index in its request.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation.oracle import TASK_SECONDS, Caller, Crash, NotFinite, Outcome, Task
from skbv.evaluation.shared_noise import BETWEEN_ROWS, RowWatch
from skbv.evaluation.workers import Workers
from skbv.exceptions import OracleError, OracleOutputError, SharedNoiseWarning
from skbv.inputs.outputs import Outputs
from skbv.study.failures import explain, first_call_advice
from skbv.study.jobs import (
    Request,
    call_size,
    check_failure_rate,
    row_call_size,
    vectorized_calls,
)
from skbv.study.plan import BasePlan

MOST_ROWS_OUT = 256  # This many rows may be in progress at once, each with its state in memory.
# A round is cut into at least this many tasks for each worker, so that a slow task holds up little.
_TASKS_PER_WORKER = 4
_MOST_GROWTH = 16  # A task of plain calls is at most this many times as large as the one before.
# Even if failures are skipped, the work ends if this many of the first calls all fail. The first
# number is for a plain oracle, and the second for a vectorized one.
_HOPELESS_CALLS, _HOPELESS_VECTORIZED_CALLS = 50, 4


class Piece(NamedTuple):
    """Some evaluations of one request."""

    request: Request
    offsets: Array
    # This selects the same evaluations as `offsets`. Where it can be a slice, it does so far
    # faster.
    where: Array | slice


class Packed(NamedTuple):
    """A task, with the pieces that its values belong to."""

    task: Task
    pieces: list[Piece]
    is_shared: bool


class Evaluator:
    """Fills requests with values, by having the workers call the oracle.

    `outputs` is the layout of the oracle's outputs, and is None until a call has returned.
    """

    def __init__(
        self, plan: BasePlan, caller: Caller, workers: Workers, *, has_timeout: bool
    ) -> None:
        self.plan, self.caller, self._workers = plan, caller, workers
        self.outputs: Outputs | None = None
        self.n_made = 0  # This many evaluations have been filled in.
        self._streams = lru_cache(MOST_ROWS_OUT)(plan.streams)
        self._shuffler, self._task_size = np.random.default_rng(plan.seed), 1
        # A timeout rules out shared calls, since the user chose it with one row's call in mind.
        self._may_share = len(plan.x) > 1 and not (caller.randomness or has_timeout)
        # This counts the shared calls that returned, less those that raised an exception.
        self._shared_balance = 0
        self._row_watch = RowWatch() if caller.vectorized else None
        # These say whether an evaluation that is not exploratory has worked, and how many failed
        # before.
        self._has_worked, self._n_void = False, 0
        # This is the error that ends the work and, if one call caused it, the points of that call.
        self._fatal: tuple[BaseException, Array | None] | None = None
        self._tolerated: BaseException | None = None  # This is the last failure that was skipped.

    @property
    def shares_calls(self) -> bool:
        """Whether rows share vectorized calls. Sharing stops once most shared calls have raised."""
        return self.caller.vectorized and self._may_share and self._shared_balance >= 0

    def evaluate(self, requests: list[Request]) -> Iterator[tuple[Packed, Outcome]]:
        """Fill in every request, and yield each task with its outcome as it ends.

        After an error no task is handed out, but those under way are collected before it is raised.
        """
        apart: set[Request] = set()  # The rows of these requests must make their own calls.
        # A task that runs out of time leaves evaluations for another pass.
        while requests := [request for request in requests if request.n_missing]:
            tasks = takewhile(lambda _: not self._fatal, self._tasks(requests, apart))
            for packed, outcome in self._workers.run((one, one.task) for one in tasks):
                self._latest, self._tolerated = packed, outcome.tolerated or self._tolerated
                if packed.is_shared:
                    self._shared_balance += -1 if outcome.tolerated else 1
                if packed.is_shared and outcome.tolerated:
                    # One row's exception must not cost another row its values.
                    apart.update(piece.request for piece in packed.pieces)
                    continue
                try:
                    self._accept(packed, outcome)
                except OracleError as error:
                    self._fatal = self._fatal or (error, None)
                else:
                    yield packed, outcome
            if self._fatal:
                cause, points = self._fatal
                if points is None or not isinstance(cause, Exception):
                    raise cause
                works = self._works_at_x(cause)
                raise explain(self.caller, cause, points, self.outputs, works_at_x=works)

    def replay(self, task: Task) -> Array | None:
        """Run a task whose values belong to no request, and return them, or None if it fails."""
        while not (outcomes := list(self._workers.run([(None, task)]))):
            pass  # The workers were out of date and have been restarted, so the task is sent again.
        ((_, outcome),) = outcomes
        if not isinstance(outcome.fatal, Exception | None):
            raise outcome.fatal
        if outcome.fatal or not outcome.outputs:
            return None
        with suppress(OracleOutputError):
            return (self.outputs or outcome.outputs).align(outcome.values, outcome.outputs)
        return outcome.values

    def add_cause(self, error: OracleError) -> None:
        """If `error` is about too many failures, set the last skipped failure as its cause.

        If no call has ever worked, the message also gets that failure, and advice.
        """
        is_of_one_call = self._fatal and self._fatal[1] is not None
        if is_of_one_call or isinstance(error, OracleOutputError) or not self._tolerated:
            return
        error.__cause__ = last = self._tolerated
        if not self.outputs:
            advice = first_call_advice(self.caller, works_at_x=self._works_at_x(last))
            error.args = (f"{error} The last failure was {last!r}. {advice}",)

    def task(self, pieces: list[Piece]) -> Task:
        """Return the task that evaluates these pieces, by plain calls or by one vectorized call."""
        plan, vectorized = self.plan, self.caller.vectorized
        points = _joined([request.asked[where] for request, _, where in pieces])
        others = None if plan.others is None else plan.others.take(rows_of(pieces))
        positions = np.zeros(1 if vectorized else len(points), int)
        task = Task(points, [], positions, self._tolerates(pieces[0].request), others)
        if self.caller.randomness:
            calls = [
                request.streams_at(offsets[:1] if vectorized else offsets, in_calls=vectorized)
                for request, offsets, _ in pieces
            ]
            rows, task.positions = np.concatenate(calls, axis=1)
            rows = rows.tolist()
            is_one_row = len(set(rows)) == 1
            task.streams = self._streams(rows[0]) if is_one_row else [*map(self._streams, rows)]
        return task

    def own_calls(self, request: Request) -> Iterator[Piece]:
        """Yield a piece for each vectorized call of a request, where no call serves two rows."""
        for low, high in pairwise(request.edges.tolist()):
            calls = vectorized_calls(high - low, request.run_size, request.call_size, request.crn)
            for _, same_stream in groupby(calls, lambda call: call[1]):
                # Under common random numbers, one of these calls has all the plus points, say, and
                # another all the minus points. Their order is shuffled. Otherwise two machines that
                # take turns would each get one side, and any difference between the machines would
                # pass for a slope.
                sides = [side for side, _ in same_stream]
                self._shuffler.shuffle(sides)
                for side in sides:
                    bounds = low + side.start, low + side.stop, side.step
                    yield Piece(request, np.arange(*bounds), slice(*bounds))

    def _tolerates(self, request: Request) -> bool:
        """Return whether a failure in this request gives NaN, and does not end the work."""
        return self.plan.skip_failures or request.batch.exploratory

    def _tasks(self, requests: list[Request], apart: set[Request]) -> Iterator[Packed]:
        """Yield tasks that cover each missing evaluation once. Requests in `apart` share no calls.

        The tasks are made on demand, so the outcome of one may change those after it.
        """
        plan, n_workers = self.plan, self._workers.count
        n_missing = sum(request.n_missing for request in requests)
        # No task is larger than this, so that every worker gets some.
        most = max(1, n_missing // (1 if n_workers == 1 else _TASKS_PER_WORKER * n_workers))
        largest_call = call_size(plan.budget * len(plan.x), plan.x.shape[1])
        shared_size = max(row_call_size(plan), min(most, largest_call))

        def kind(request: Request) -> tuple[bool, bool]:
            """Return what all the requests of one task must have in common."""
            return self._tolerates(request), self.shares_calls and request not in apart

        pieces: Iterable[Piece]
        for (_, is_shared), alike in groupby(sorted(requests, key=kind), kind):
            if is_shared:
                pieces = (one for request in alike for one in _whole_rows(request, shared_size))
                # If sharing stops, the next pass takes up the rest.
                pieces = takewhile(lambda _: self.shares_calls, pieces)
                tasks = _packed(pieces, lambda: shared_size)
            elif self.caller.vectorized:
                pieces = (one for request in alike for one in self.own_calls(request))
                tasks = ([one] for one in pieces if not one.request.known[one.where].all())
            else:
                pieces = (one for request in alike for one in self._shuffled(request, most))
                tasks = _packed(pieces, lambda: min(self._task_size, most))
            yield from (Packed(self.task(held), held, is_shared) for held in tasks)

    def _shuffled(self, request: Request, most: int) -> Iterator[Piece]:
        """Yield the missing evaluations for plain calls, in pieces that each fit in a task.

        Each run is shuffled, so that two machines that take turns do not each get one side of every
        difference. The runs stay in order, so that an interrupted round leaves complete runs. If
        each run is a single evaluation, the runs themselves are shuffled.
        """
        offsets = np.arange(request.size).reshape(-1, request.run_size)
        # A `Direct` oracle returns a whole estimate in each call, so it has no sides to shuffle.
        if not self.caller.takes_delta:
            self._shuffler.permuted(offsets, axis=int(request.run_size > 1), out=offsets)
        offsets = offsets[~request.known[offsets]]
        while len(offsets):
            n = min(self._task_size, most)
            own, offsets = offsets[:n], offsets[n:]
            yield Piece(request, own, own)

    def _accept(self, packed: Packed, outcome: Outcome) -> None:
        """Put a task's values in their requests, and note any failure that must end the work."""
        task, fatal = packed.task, outcome.fatal
        values = outcome.values = self._in_known_layout(outcome)  # The task may have ended early.
        is_usable, failed_at = np.ones(len(values), bool), task.points[len(values) :]
        if not (task.tolerant or np.isfinite(values).all()):
            # NaN is no failure at a point that has a missing value itself.
            is_usable = np.isfinite(values).all(axis=1) | task.has_gap(slice(len(values)))
            if not is_usable.all():
                first = is_usable.argmin()
                fatal, failed_at = NotFinite(values[first].squeeze()), task.points[[first]]
        self.n_made += _fill(packed.pieces, values, is_usable)
        # The next task is sized to take half of `TASK_SECONDS` at this task's speed. A task that
        # brought no values may have lost its worker, so the next is then a single call.
        pace = TASK_SECONDS / 2 * len(values) / max(outcome.seconds, 1e-9)
        self._task_size = max(1, int(min(pace, _MOST_GROWTH * max(self._task_size, len(values)))))
        if self._row_watch and len(values):
            _watch_noise(self._row_watch, packed, values)
        # The first error is the one to report, unless Ctrl-C follows it.
        if fatal and not (self._fatal and isinstance(fatal, Exception)):
            self._fatal = fatal, failed_at
        elif self.plan.skip_failures and not self._has_worked:
            self._stop_if_nothing_works(packed, values)

    def _in_known_layout(self, outcome: Outcome) -> Array:
        """Return a task's values with the outputs in the order of the first successful call."""
        if outcome.outputs and not self.outputs:
            self.plan.check_outputs(outcome.outputs)
            self.outputs = outcome.outputs
        if self.outputs and outcome.outputs and outcome.outputs != self.outputs:
            return self.outputs.align(outcome.values, outcome.outputs)
        return outcome.values

    def _stop_if_nothing_works(self, packed: Packed, values: Array) -> None:
        """Raise `OracleError` without waiting for the round to end, if the first calls all fail.

        Exploratory evaluations are not counted, and nor are failures at points with a missing
        value.
        """
        if any(piece.request.batch.exploratory for piece in packed.pieces):
            return
        self._has_worked = bool(np.isfinite(values).any())
        if not self._has_worked:
            self._n_void += int(np.sum(~packed.task.has_gap(slice(len(values)))))
            least = _HOPELESS_CALLS
            if self.caller.vectorized:
                least = _HOPELESS_VECTORIZED_CALLS * row_call_size(self.plan)
            check_failure_rate(self._n_void, self._n_void, least=least)

    def _works_at_x(self, failure: BaseException) -> bool:
        """Return whether an oracle that has only raised exceptions works at x, with no input moved.

        This makes one further call, whose outcome decides what advice the error gives.
        """
        caller = self.caller
        if self.outputs or isinstance(failure, Crash | NotFinite | OracleOutputError):
            return False
        request, offsets, _ = self._latest.pieces[0]
        offsets = offsets[: request.call_size if caller.vectorized else 1]
        pieces = [Piece(request, offsets, offsets)]
        task, x = self.task(pieces), self.plan.x[rows_of(pieces)]
        if caller.takes_delta or np.array_equal(task.points, x, equal_nan=True):
            return False
        return self.replay(replace(task, points=x)) is not None


def rows_of(pieces: list[Piece]) -> Array:
    """Return the row of x of each evaluation."""
    return _joined([request.rows[request.places[where]] for request, _, where in pieces])


def _watch_noise(watch: RowWatch, packed: Packed, values: Array) -> None:
    """Warn if the points of a vectorized call share one draw of the noise."""
    points = packed.task.points
    if packed.task.others is not None:  # Rows with equal inputs may differ in other columns.
        points = np.column_stack([points, rows_of(packed.pieces)])
    if watch.sees_shared_noise(points, values):
        warn(BETWEEN_ROWS, SharedNoiseWarning)


def _whole_rows(request: Request, size: int) -> Iterator[Piece]:
    """Yield the missing evaluations in pieces of at most `size`, for shared calls.

    The evaluations for one row of x are split between pieces only if they do not fit in one.
    """
    low = 0
    while low < request.size:
        high = int(request.edges[np.searchsorted(request.edges, low + size, "right") - 1])
        high = high if high > low else low + size
        offsets = low + np.flatnonzero(~request.known[low:high])
        if len(offsets):
            yield Piece(
                request, offsets, slice(low, high) if len(offsets) == high - low else offsets
            )
        low = high


def _packed(pieces: Iterable[Piece], size: Callable[[], int]) -> Iterator[list[Piece]]:
    """Yield lists of consecutive pieces, each with as many as fit in `size()` evaluations."""
    held: list[Piece] = []
    n_held = 0
    for piece in pieces:
        if held and n_held + len(piece.offsets) > size():
            yield held
            held, n_held = [], 0
        held.append(piece)
        n_held += len(piece.offsets)
    if held:
        yield held


def _fill(pieces: list[Piece], values: Array, is_usable: Array) -> int:
    """Write a task's usable values into its pieces' requests, and return how many were new.

    There are fewer values than evaluations if the task ended early.
    """
    start = n_new = 0
    for request, offsets, where in pieces:
        own = slice(start, start + len(offsets))
        part, start = values[own], own.stop
        # A vectorized call that was partly known has been repeated whole.
        is_new = is_usable[own] & ~request.known[where][: len(part)]
        if np.count_nonzero(is_new) < len(offsets):
            where, part = offsets[: len(part)][is_new], part[is_new]
        request.fill(where, part)
        n_new += len(part)
    return n_new


def _joined(parts: list[Array]) -> Array:
    """Concatenate arrays, without copying a lone one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
