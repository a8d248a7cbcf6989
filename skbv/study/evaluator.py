"""Filling requests with values from the oracle.

What is missing is cut into tasks, in which several rows may travel together. A vectorized oracle
that is given randomness has a stream for each of a row's own calls, so only one that takes none is
called for several rows at once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation.oracle import TASK_SECONDS, Caller, Crash, NotFinite, Outcome, Task
from skbv.evaluation.shared_noise import BETWEEN_ROWS, RowWatch
from skbv.evaluation.streams import Streams
from skbv.evaluation.workers import Workers
from skbv.exceptions import OracleError, OracleOutputError, SharedNoiseWarning
from skbv.inputs.outputs import Outputs
from skbv.study.failures import explain, first_call_advice
from skbv.study.jobs import (
    Offsets,
    Request,
    call_size,
    check_failure_rate,
    row_call_size,
)
from skbv.study.plan import BasePlan

MOST_ROWS_OUT = 256  # that advance side by side, each with its procedure's state
_TASKS_PER_WORKER = 4  # in a round, so that a slow task holds up little
_FIRST = np.zeros(1, int)  # the position of a lone call
_MOST_GROWTH = 16  # from one task's size to the next
_HOPELESS_CALLS = 50  # plain ones that all fail, and so end a run; four vectorized ones do too


class Piece(NamedTuple):
    """Some evaluations of one request."""

    request: Request
    offsets: Offsets
    size: int


class Packed(NamedTuple):
    task: Task
    pieces: list[Piece]
    is_shared: bool = False  # a vectorized call that no row would make alone


class Evaluator:
    """Runs tasks, and applies the failure policy.

    `listener` hears of every task: its pieces, its values, how many are new, and its seconds.
    """

    def __init__(
        self,
        plan: BasePlan,
        caller: Caller,
        workers: Workers,
        listener: Callable[[list[Piece], Array, int, float], None],
        *,
        has_timeout: bool,
    ) -> None:
        self.outputs: Outputs | None = None
        self.plan, self.caller, self._workers, self._listener = plan, caller, workers, listener
        self._streams = lru_cache(MOST_ROWS_OUT)(plan.streams)
        self._order = np.random.default_rng(plan.seed)
        self._task_size = 1
        # A timeout was set with one row's call in mind.
        self._may_share = len(plan.x) > 1 and not (caller.randomness or has_timeout)
        self._lead = 0  # of the shared calls that returned, over those that raised
        self._apart: set[Request] = set()  # those whose rows must make their own calls
        self._row_watch = RowWatch() if caller.vectorized else None
        self._has_worked, self._n_void = False, 0
        # What ends the run, with the points at which the oracle failed if it is the oracle's.
        self._fatal: tuple[BaseException, Array | None] | None = None
        self._tolerated: BaseException | None = None

    @property
    def shares_calls(self) -> bool:
        return self.caller.vectorized and self._may_share and self._lead >= 0

    def evaluate(self, requests: list[Request]) -> None:
        # A task that runs out of time leaves evaluations for another pass.
        while requests := [request for request in requests if request.n_missing]:
            in_flight: dict[int, Packed] = {}
            for ticket, outcome in self._workers.run(self._hand_out(requests, in_flight)):
                try:
                    self._accept(in_flight.pop(ticket), outcome)
                except OracleError as error:
                    self._fatal = self._fatal or (error, None)
            if self._fatal:
                cause, points = self._fatal
                if points is None or not isinstance(cause, Exception):
                    raise cause
                works = self._works_at_x(cause)
                raise explain(self.caller, cause, points, self.outputs, works_at_x=works)
        self._apart.clear()

    def replay(self, task: Task) -> Array | None:
        """The values of a task, which are kept nowhere, or None if it fails."""
        while not (outcomes := list(self._workers.run([(0, task)]))):
            pass  # stale workers were restarted
        ((_, outcome),) = outcomes
        if not isinstance(outcome.fatal, Exception | None):
            raise outcome.fatal
        if outcome.fatal or not outcome.outputs:
            return None
        with suppress(OracleOutputError):
            return (self.outputs or outcome.outputs).align(outcome.values, outcome.outputs)
        return outcome.values

    def add_cause(self, error: OracleError) -> None:
        """Give an error about too many failures the last one that was tolerated as its cause."""
        is_of_one_call = self._fatal and self._fatal[1] is not None
        if is_of_one_call or isinstance(error, OracleOutputError) or not (last := self._tolerated):
            return
        error.__cause__ = last
        if not self.outputs:
            advice = first_call_advice(self.caller, works_at_x=self._works_at_x(last))
            error.args = (f"{error} The last failure was {last!r}. {advice}",)

    def _works_at_x(self, failure: BaseException) -> bool:
        """Try an oracle that has only raised exceptions at its latest point, with nothing moved."""
        if self.outputs or isinstance(failure, Crash | NotFinite | OracleOutputError):
            return False
        request, offsets, _ = self._latest.pieces[0]
        offsets = request.listed(offsets)[: None if self.caller.vectorized else 1]
        offsets = offsets[request.places_at(offsets) == request.places_at(offsets[0])]
        rows, points = request.locate(offsets)[0], request.asked[offsets]
        unmoved = np.hstack([self.plan.x[rows], points[:, self.plan.x.shape[1] :]])
        is_moved = bool((abs(unmoved - points) > 0).any())
        return is_moved and self.replay(self.task_at(rows, unmoved)) is not None

    def task(self, pieces: list[Piece], position: int | None = None) -> Task:
        """Plain calls, or one vectorized call whose stream has this `position`."""
        points = _joined([request.asked[offsets] for request, offsets, _ in pieces])
        rows = positions = np.zeros(len(points), int) if position is None else np.array([position])
        # Finding each point's row takes time, so it is only done where the row matters.
        if position is None and self.caller.randomness:
            places = [request.streams_at(request.listed(offsets)) for request, offsets, _ in pieces]
            rows, positions = map(_joined, zip(*places))
        elif self.plan.others is not None:
            rows = rows_of(pieces)
        elif self.caller.randomness:  # the call is then one row's own
            request, call, _ = pieces[0]
            rows = request.locate(np.array([call.start]))[0]  # type: ignore[union-attr]
        return self.task_at(rows, points, positions, tolerant=self._tolerates(pieces[0].request))

    def task_at(
        self, rows: Array, points: Array, positions: Array = _FIRST, *, tolerant: bool = True
    ) -> Task:
        """For points that belong to these rows of x; by default in one call."""
        streams: Streams | list[Streams] = []
        if self.caller.randomness:
            is_one = (rows == rows[0]).all()
            streams = (
                self._streams(int(rows[0])) if is_one else [*map(self._streams, rows.tolist())]
            )
        others = None if self.plan.others is None else self.plan.others.take(rows)
        return Task(points, streams, positions, tolerant, others)

    def _tolerates(self, request: Request) -> bool:
        return self.plan.skip_failures or request.batch.exploratory

    def _hand_out(
        self, requests: list[Request], in_flight: dict[int, Packed]
    ) -> Iterator[tuple[int, Task]]:
        for ticket, packed in enumerate(self._pack(requests)):
            if self._fatal:  # hand out no more, but collect what is under way
                return
            in_flight[ticket] = packed
            yield ticket, packed.task

    def _pack(self, requests: list[Request]) -> Iterator[Packed]:
        """Each missing evaluation once. What is heard of one task may change those after it."""
        n_workers = self._workers.count
        share = sum(request.n_missing for request in requests)
        share = max(1, share // (1 if n_workers == 1 else _TASKS_PER_WORKER * n_workers))
        for _, alike in groupby(sorted(requests, key=self._tolerates), self._tolerates):
            if not self.caller.vectorized:
                yield from self._plain_calls(list(alike), share)
                continue
            together = []
            for request in alike:
                if self.shares_calls and request not in self._apart:
                    together.append(request)
                else:
                    yield from self._own_calls(request)
            yield from self._shared_calls(together, share)

    def _plain_calls(self, requests: list[Request], share: int) -> Iterator[Packed]:
        pieces: list[Piece] = []
        room = 0
        for request in requests:
            # Machines that take turns must not each get one side of every difference. Runs stay in
            # order, so that an interrupted round leaves whole ones.
            offsets = np.arange(request.size).reshape(-1, request.run_size)
            if not self.caller.takes_delta:  # which has no sides
                self._order.permuted(offsets, axis=int(request.run_size > 1), out=offsets)
            offsets = offsets[~request.known[offsets]]
            while len(offsets):
                room = room or min(self._task_size, share)
                own, offsets = offsets[:room], offsets[room:]
                pieces.append(Piece(request, own, len(own)))
                if not (room := room - len(own)):
                    yield Packed(self.task(pieces), pieces)
                    pieces = []
        if pieces:
            yield Packed(self.task(pieces), pieces)

    def _own_calls(self, request: Request) -> Iterator[Packed]:
        for place in np.flatnonzero(request.sizes).tolist():
            for position, same in groupby(request.calls(place), lambda call: call[1]):
                calls = [call for call, _ in same]
                # Under common random numbers each of these has one side of every difference.
                self._order.shuffle(calls)
                for call in calls:
                    if not (known := request.known[call]).all():
                        pieces = [Piece(request, call, len(known))]
                        yield Packed(self.task(pieces, position), pieces)

    def _shared_calls(self, requests: list[Request], share: int) -> Iterator[Packed]:
        plan, pieces, n_points = self.plan, list[Piece](), 0
        most = call_size(plan.budget * len(plan.x), plan.x.shape[1])
        size = max(row_call_size(plan), min(share, most))
        for piece in (piece for request in requests for piece in _stretches(request, size)):
            if pieces and n_points + piece.size > size:
                yield Packed(self.task(pieces, 0), pieces, is_shared=True)
                pieces, n_points = [], 0
            if not self.shares_calls:  # the next pass takes up the rest
                return
            pieces.append(piece)
            n_points += piece.size
        if pieces:
            yield Packed(self.task(pieces, 0), pieces, is_shared=True)

    def _accept(self, packed: Packed, outcome: Outcome) -> None:
        task, values, fatal = packed.task, outcome.values, outcome.fatal
        self._tolerated, self._latest = outcome.tolerated or self._tolerated, packed
        if packed.is_shared:
            self._lead += -1 if outcome.tolerated else 1
            if outcome.tolerated:  # one row's exception must not cost another its values
                self._apart.update(piece.request for piece in packed.pieces)
                return
        if outcome.outputs:
            if self.outputs is None:
                self.plan.check_outputs(outcome.outputs)
            self.outputs = self.outputs or outcome.outputs
            values = self.outputs.align(values, outcome.outputs)
        finite, stopped_at = np.isfinite(values), task.points[len(values) :]
        are_finite, usable = bool(finite.all()), None
        excused = np.zeros(1, bool) if are_finite else task.has_gap(slice(len(values)))
        if not (are_finite or task.tolerant or (finite.all(axis=1) | excused).all()):
            usable = np.asarray(finite.all(axis=1) | excused)
            first = int(np.argmin(usable))
            fatal, stopped_at = NotFinite(values[first].squeeze()), task.points[first : first + 1]
        # A task that brought no values may have lost its worker, and the next is a single call.
        pace = TASK_SECONDS / 2 * len(values) / max(outcome.seconds, 1e-9)
        self._task_size = max(1, int(min(pace, _MOST_GROWTH * max(self._task_size, len(values)))))
        n_new = _fill(packed.pieces, values, usable, are_finite)
        self._listener(packed.pieces, values, n_new, outcome.seconds)
        if self._row_watch and len(values):
            points = task.points
            if task.others is not None:  # rows with equal inputs may differ in other columns
                points = np.column_stack([points, rows_of(packed.pieces)])
            if self._row_watch.sees_shared_noise(points, values):
                warn(BETWEEN_ROWS, SharedNoiseWarning)
        if fatal and not (self._fatal and isinstance(fatal, Exception)):
            self._fatal = fatal, stopped_at
        elif self.plan.skip_failures and not self._has_worked:
            # The rest of a long round is spared when nothing at all has worked.
            flags = [not piece.request.batch.exploratory for piece in packed.pieces]
            counted = np.repeat(flags, [piece.size for piece in packed.pieces])[: len(values)]
            finite = finite[counted & ~excused]
            self._has_worked, self._n_void = bool(finite.any()), self._n_void + len(finite)
            least = 4 * row_call_size(self.plan) if self.caller.vectorized else _HOPELESS_CALLS
            check_failure_rate(self._n_void * (not self._has_worked), self._n_void, least=least)


def rows_of(pieces: list[Piece]) -> Array:
    """The row of x of each evaluation."""
    return _joined([request.locate(request.listed(offsets))[0] for request, offsets, _ in pieces])


def _stretches(request: Request, size: int) -> Iterator[Piece]:
    """What is missing, in whole rows where they fit, so that one row's exception ends one call."""
    low = 0
    while low < request.size:
        high = int(request.edges[request.places_at(np.array(low + size))])
        high = high if high > low else low + size
        missing = ~request.known[low:high]
        if n := int(np.count_nonzero(missing)):
            offsets = slice(low, high) if n == high - low else low + np.flatnonzero(missing)
            yield Piece(request, offsets, n)
        low = high


def _fill(pieces: list[Piece], values: Array, usable: Array | None, are_finite: bool) -> int:
    """Give each piece its values, which may end early. Returns how many were new."""
    stop = n_new = 0
    for request, offsets, size in pieces:
        own = slice(stop, stop := stop + size)
        part, known = values[own], request.known[offsets]
        if usable is not None or len(part) < size or known.any():
            keep = ~known[: len(part)]  # a partly known call was repeated whole
            keep &= True if usable is None else usable[own]
            offsets, part = request.listed(offsets)[: len(part)][keep], part[keep]
        if len(part):
            request.fill(offsets, part, are_finite=are_finite)
            n_new += len(part)
    return n_new


def _joined(parts: list[Array] | tuple[Array, ...]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
