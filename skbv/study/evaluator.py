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
from skbv.evaluation.oracle import TASK_SECONDS, Caller, NotFinite, Outcome, Task
from skbv.evaluation.shared_noise import BETWEEN_ROWS, RowWatch
from skbv.evaluation.workers import Workers
from skbv.exceptions import OracleError, OracleOutputError, SharedNoiseWarning
from skbv.inputs.outputs import Outputs
from skbv.study.failures import explain, with_last_failure
from skbv.study.jobs import Offsets, Request, call_size, check_failure_rate, row_call_size
from skbv.study.plan import BasePlan

MOST_ROWS_OUT = 256  # that advance side by side, each with its procedure's state
_TASKS_PER_WORKER = 4  # in a round, so that a slow task holds up little
_MOST_GROWTH = 16  # from one task's size to the next
_HOPELESS_CALLS = {False: 50, True: 4}  # plain or vectorized calls that all fail, and so end a run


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

    `listener` hears of every task: the task, its values, how many of them are new, and its seconds.
    """

    def __init__(
        self,
        plan: BasePlan,
        caller: Caller,
        workers: Workers,
        listener: Callable[[Task, Array, int, float], None],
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
        self._n_void: int | None = 0  # the failures so far, or None once an evaluation has worked
        self._fatal: BaseException | None = None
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
                    self._fatal = self._fatal or error
            if self._fatal:
                raise self._fatal
        self._apart.clear()

    def replay(self, task: Task) -> Array | None:
        """The values of a task, which are kept nowhere, or None if it fails."""
        while not (outcomes := list(self._workers.run([(0, task)]))):
            pass  # stale workers were restarted
        ((_, outcome),) = outcomes
        if not isinstance(outcome.fatal, Exception | None):
            raise outcome.fatal
        if outcome.fatal or not (outcome.outputs and self.outputs):
            return None
        with suppress(OracleOutputError):
            return self.outputs.align(outcome.values, outcome.outputs)
        return outcome.values

    def explain(self, error: OracleError) -> None:
        """Give an error that a job raised, for too many failures, the last of them as its cause."""
        if error is not self._fatal and self._tolerated:
            with_last_failure(error, self._tolerated, has_worked=self.outputs is not None)

    def task(self, pieces: list[Piece], position: int | None = None) -> Task:
        """Plain calls, or one vectorized call whose stream has this `position`."""
        points = _joined([request.asked[offsets] for request, offsets, _ in pieces])
        others, tolerant = self.plan.others, self._tolerates(pieces[0].request)
        positions = np.zeros(len(points), int) if position is None else np.array([position])
        if others is None and not self.caller.randomness:
            return Task(points, [], positions, tolerant)
        places = [request.streams_at(request.listed(offsets)) for request, offsets, _ in pieces]
        rows, own_positions = map(_joined, zip(*places))
        if not self.caller.randomness:
            streams = []
        elif (rows == rows[0]).all():
            streams = self._streams(int(rows[0]))
        else:
            streams = list(map(self._streams, rows.tolist()))
        positions = own_positions if position is None else positions
        others = None if others is None else others.take(rows)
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
        for place in np.unique(request.places_at(np.flatnonzero(~request.known))):
            for position, same in groupby(request.calls(place), lambda call: call[1]):
                calls = [call for call, _ in same]
                # Under common random numbers each of these has one side of every difference.
                self._order.shuffle(calls)  # type: ignore[arg-type]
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
        self._tolerated = outcome.tolerated or self._tolerated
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
        self._listener(task, values, n_new, outcome.seconds)
        if self._row_watch and len(values):
            self._watch_rows(self._row_watch, packed, values)
        if not isinstance(fatal, Exception | None):
            self._fatal = fatal
        elif fatal:
            raise explain(self.caller, fatal, stopped_at, self.outputs)
        elif self.plan.skip_failures and self._n_void is not None:
            flags = [not piece.request.batch.exploratory for piece in packed.pieces]
            counted = np.repeat(flags, [piece.size for piece in packed.pieces])
            self._stop_if_hopeless(self._n_void, finite[counted[: len(values)] & ~excused])

    def _watch_rows(self, watch: RowWatch, packed: Packed, values: Array) -> None:
        points = packed.task.points
        if packed.task.others is not None:  # rows with equal inputs may differ in other columns
            rows = [request.locate(request.listed(own))[0] for request, own, _ in packed.pieces]
            points = np.column_stack([points, _joined(rows)])
        if watch.sees_shared_noise(points, values):
            warn(BETWEEN_ROWS, SharedNoiseWarning)

    def _stop_if_hopeless(self, n_void: int, finite: Array) -> None:
        """Spare the rest of a long round when nothing at all has worked."""
        self._n_void = None if finite.any() else n_void + len(finite)
        vectorized = self.caller.vectorized
        least = _HOPELESS_CALLS[vectorized] * row_call_size(self.plan) ** vectorized
        try:
            check_failure_rate(self._n_void or 0, self._n_void or 0, least=least)
        except OracleError as error:
            self.explain(error)
            raise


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
