"""The log of evaluations: each job's requests with their values, and its conclusion."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from skbv._typing import Array
from skbv.evaluation.streams import Streams
from skbv.study.jobs import Entry, Request, in_rounds
from skbv.study.plan import Conclusion


class Log:
    """All is by a job's key: the row, or ``-1 - r`` for the block whose first row is r.

    A row's evaluations are its part of its block's rounds, if it has a block, and then its own.
    This log is in memory, and `store.file.File` reads the same from disk.
    """

    def __init__(self) -> None:
        self.blocks: dict[int, Array] = {}  # the rows of each
        self.alone: set[int] = set()  # the rows that have requests or a conclusion of their own
        self.results: dict[int, Conclusion] = {}
        self.by_key: dict[int, list[Request]] = defaultdict(list)

    def requests(self, key: int) -> Iterator[Request]:
        return iter(self.by_key.get(key, [])[:])

    def rounds(self, key: int) -> Iterator[list[Request]]:
        """Those from which a job goes on."""
        return in_rounds(self.requests(key))

    def result(self, key: int) -> Conclusion | None:
        return self.results.get(key)

    def add(self, request: Request) -> None:
        """Log a new request, which reopens its job."""
        request.is_logged = True
        self.by_key[request.key].append(request)
        self.results.pop(request.key, None)
        if request.key < 0:
            self.blocks[request.key] = request.rows
        else:
            self.alone.add(request.key)

    def first_keys(self, n_rows: int) -> Array:
        """The key of each row's first job, or `n_rows` if the log has nothing of it."""
        keys, alone = np.full(n_rows, n_rows), np.array(list(self.alone), int)
        keys[alone] = alone
        for key, rows in self.blocks.items():
            keys[rows] = key
        return keys


def seeds_of(
    request: Request, offsets: Array, streams: Callable[[int], Streams], *, in_calls: bool = False
) -> Array:
    """Those for a simulator that runs one point at a time, or else those of vectorized calls."""
    if request.seeds is not None and not in_calls:
        return request.seeds[offsets]
    rows, positions = request.streams_at(offsets, in_calls=in_calls)
    seeds = np.empty(len(offsets), np.int64)
    for own in groups(rows):
        seeds[own] = streams(int(rows[own[0]])).seeds(positions[own])
    return seeds


def seeds_received(request: Request, entry: Entry, streams: Callable[[int], Streams]) -> Array:
    if entry.seeds is not None:
        return entry.seeds
    return seeds_of(request, entry.offsets, streams, in_calls=entry.in_calls)


def groups(keys: Array) -> list[Array]:
    """The places of each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(keys[order]))) if len(keys) else []
