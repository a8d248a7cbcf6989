"""The log of evaluations: each job's requests with their values, and its conclusion.

A job's *key* is its row of x, or ``-1 - r`` for the block whose first row is r. A row's evaluations
are its part of its block's rounds, if it has a block, and then those of its own job.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

import numpy as np

from skbv._typing import Array
from skbv.evaluation.streams import Streams
from skbv.study.jobs import Entry, Request
from skbv.study.plan import Conclusion

SAME = 1e-12  # Numbers this close count as equal, since CSV and Excel keep about 15 digits.


class Log:
    """An empty log, from which jobs start afresh. `StudyLog` and `File` hold evaluations.

    Attributes
    ----------
    blocks : dict
        The rows of each block, by its key.
    alone : set
        The rows that have requests or a conclusion of their own.
    first_keys : (rows,) array
        The key of each row's first job, or the number of rows if the log has nothing of it.
    """

    def __init__(self, n_rows: int) -> None:
        self.blocks: dict[int, Array] = {}
        self.alone: set[int] = set()
        self.first_keys = np.full(n_rows, n_rows)

    def register(self, key: int, rows: Array) -> None:
        """Note that a job has begun for these rows."""
        self.first_keys[rows] = self.first_keys[rows].clip(max=key)
        if key < 0:
            self.blocks[key] = rows
        else:
            self.alone.add(key)

    def requests(self, key: int) -> Iterable[Request]:
        """Return a job's requests, in the order in which they were proposed."""
        return ()

    def rounds(self, key: int) -> Iterator[list[Request]]:
        """Return the rounds from which a job goes on."""
        rounds = groupby(self.requests(key), lambda request: request.round_number)
        return (list(requests) for _, requests in rounds)

    def result(self, key: int) -> Conclusion | None:
        """Return a job's conclusion, if it has finished."""
        return None


def are_alike(ours: Request, theirs: Request) -> bool:
    """Return whether two requests ask for the same points, but for the last digits."""
    return (
        (ours.start, ours.batch.points.shape) == (theirs.start, theirs.batch.points.shape)
        and np.array_equal([ours.rows, ours.sizes], [theirs.rows, theirs.sizes])
        and np.allclose(ours.asked, theirs.asked, SAME, 0, equal_nan=True)
    )


def seeds_of(
    request: Request, offsets: Array, streams: Callable[[int], Streams], *, in_calls: bool = False
) -> Array:
    """Return the seeds for a simulator that runs one point at a time, or for vectorized calls."""
    if request.seeds is not None and not in_calls:
        return request.seeds[offsets]
    rows, positions = request.streams_at(offsets, in_calls=in_calls)
    seeds = np.empty(len(offsets), np.int64)
    for row, own in groups(rows):
        seeds[own] = streams(row).seeds(positions[own])
    return seeds


def seeds_received(request: Request, entry: Entry, streams: Callable[[int], Streams]) -> Array:
    """Return the seeds with which an entry's values were made."""
    if entry.seeds is not None:
        return entry.seeds
    return seeds_of(request, entry.offsets, streams, in_calls=entry.in_calls)


def groups(keys: Array) -> Iterator[tuple[int, Array]]:
    """Return each distinct key, with the indices at which it stands."""
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, firsts[1:]))
