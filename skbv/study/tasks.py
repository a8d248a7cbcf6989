"""Cutting the requests that are out into tasks, in which rows travel together."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.evaluation.oracle import TASK_SECONDS, Caller, Task
from skbv.evaluation.streams import Streams
from skbv.study.plan import BasePlan
from skbv.study.store.requests import Request, call_size

Offsets = Array | slice  # a slice is several times faster, and will do for a whole call

MOST_ROWS_OUT = 256  # that advance side by side, each with its procedure's state
_TASKS_PER_WORKER = 4  # in a round, so that a slow task holds up little
_MOST_GROWTH = 16  # from one task's size to the next


class Piece(NamedTuple):
    """Some evaluations of one request."""

    request: Request
    offsets: Offsets
    size: int


class Packed(NamedTuple):
    task: Task
    pieces: list[Piece]
    is_shared: bool = False  # a vectorized call that no row would make alone


class Packer:
    """A vectorized oracle that is given randomness has a stream for each of a row's own calls.

    So only one that takes none is called for several rows at once.
    """

    def __init__(self, plan: BasePlan, caller: Caller, *, has_timeout: bool) -> None:
        self._plan, self._caller = plan, caller
        self._streams = lru_cache(MOST_ROWS_OUT)(plan.streams)
        self._order = np.random.default_rng(plan.seed)
        self._task_size = 1
        # A timeout was set with one row's call in mind.
        self._may_share = len(plan.x) > 1 and not (caller.randomness or has_timeout)
        self._apart: set[Request] = set()
        self._lead = 0  # of the shared calls that returned, over those that raised

    @property
    def shares_calls(self) -> bool:
        return self._caller.vectorized and self._may_share and self._lead >= 0

    def tolerates(self, request: Request) -> bool:
        return self._plan.skip_failures or request.exploratory

    def pack(self, requests: list[Request], n_workers: int) -> Iterator[Packed]:
        """Each missing evaluation once. What is heard of one task may change those after it."""
        requests = [request for request in requests if request.n_missing]
        self._apart.intersection_update(requests)
        share = sum(request.n_missing for request in requests)
        share //= 1 if n_workers == 1 else _TASKS_PER_WORKER * n_workers
        if not self._caller.vectorized:
            yield from self._plain(requests, max(1, share))
            return
        together = [r for r in requests if self.shares_calls and r not in self._apart]
        for request in (r for r in requests if not self.shares_calls or r in self._apart):
            yield from self._own_calls(request)
        for tolerant in (False, True) if together else ():
            yield from self._shared([r for r in together if self.tolerates(r) == tolerant], share)

    def paced(self, n_values: int, seconds: float) -> None:
        """Hear how long a task took. If it brought no values, its worker may have been lost."""
        pace = TASK_SECONDS / 2 * n_values / max(seconds, 1e-9)
        self._task_size = max(1, int(min(pace, _MOST_GROWTH * max(self._task_size, n_values))))

    def returned(self, packed: Packed, *, raised: bool) -> None:
        """One row's exception must not cost another its values, so each then makes its own call."""
        self._lead += -1 if raised else 1
        if raised:
            self._apart.update(piece.request for piece in packed.pieces)

    def _plain(self, requests: list[Request], share: int) -> Iterator[Packed]:
        pieces: list[Piece] = []
        room = 0
        for request in requests:
            offsets = self._shuffled(request)
            while len(offsets):
                if pieces and self.tolerates(pieces[0].request) != self.tolerates(request):
                    yield self._of_calls(pieces)
                    pieces = []
                room = room if pieces else min(self._task_size, share)
                own, offsets = offsets[:room], offsets[room:]
                pieces.append(Piece(request, own, len(own)))
                if not (room := room - len(own)):
                    yield self._of_calls(pieces)
                    pieces = []
        if pieces:
            yield self._of_calls(pieces)

    def _shuffled(self, request: Request) -> Array:
        """Machines that take turns must not each get one side of every difference.

        Runs stay in order, so that an interrupted round leaves whole ones.
        """
        offsets = np.arange(request.size).reshape(-1, request.run_size)
        if not self._caller.takes_delta:  # which has no sides
            self._order.permuted(offsets, axis=int(request.run_size > 1), out=offsets)
        return offsets.ravel()[~request.known[offsets.ravel()]]

    def _own_calls(self, request: Request) -> Iterator[Packed]:
        calls = request.calls()
        if request.crn:  # each call then has one side of every difference
            for_each_stream = groupby(calls, lambda call: (call[0].stop, call[1]))
            calls = (call for _, same in for_each_stream for call in self._mixed(list(same)))
        for call, position in calls:
            if not (known := request.known[call]).all():
                row = int(request.rows_at(np.array([call.start]))[0])
                pieces = [Piece(request, call, len(known))]
                yield Packed(self._task(pieces, self._streams(row), np.array([position])), pieces)

    def _mixed(self, calls: list[tuple[slice, int]]) -> Iterable[tuple[slice, int]]:
        return (calls[i] for i in self._order.permutation(len(calls)))

    def _shared(self, requests: list[Request], share: int) -> Iterator[Packed]:
        plan, pieces, n_points = self._plan, list[Piece](), 0
        most = call_size(plan.budget * len(plan.x), plan.x.shape[1])
        size = max(plan.call_size, min(share, most))
        for request in requests:
            for offsets in request.stretches(size):
                piece = Piece(request, offsets, len(request.known[offsets]))
                if pieces and n_points + piece.size > size:
                    yield self._of_one_call(pieces)
                    pieces, n_points = [], 0
                if not self.shares_calls:  # the next pass takes up the rest
                    return
                pieces.append(piece)
                n_points += piece.size
        if pieces:
            yield self._of_one_call(pieces)

    def _of_one_call(self, pieces: list[Piece]) -> Packed:
        return Packed(self._task(pieces, [], np.zeros(1, int)), pieces, is_shared=True)

    def _of_calls(self, pieces: list[Piece]) -> Packed:
        positions = _joined([r.stream_positions(r.listed(offsets)) for r, offsets, _ in pieces])
        if not self._caller.randomness:
            return Packed(self._task(pieces, [], positions), pieces)
        rows = rows_of(pieces)
        if (rows == rows[0]).all():
            return Packed(self._task(pieces, self._streams(int(rows[0])), positions), pieces)
        streams = list(map(self._streams, rows.tolist()))
        return Packed(self._task(pieces, streams, positions), pieces)

    def _task(
        self, pieces: list[Piece], streams: Streams | list[Streams], positions: Array
    ) -> Task:
        points = _joined([request.asked[offsets] for request, offsets, _ in pieces])
        others = self._plan.others
        others = None if others is None else others.take(rows_of(pieces))
        return Task(points, streams, positions, self.tolerates(pieces[0].request), others)


def rows_of(pieces: list[Piece]) -> Array:
    """The row of x of each evaluation."""
    return _joined([request.rows_at(request.listed(offsets)) for request, offsets, _ in pieces])


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
