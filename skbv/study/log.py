"""The interface through which stored evaluations are read, and the seeds that they were given.

The user's x has a *row* for each point at which a result is wanted. A *job* does the work for one
row, or for a *block* of rows that are treated together (see `skbv.study.jobs`). A *log* holds each
job's *requests*, which are batches of points with the values that have arrived, and its
*conclusion*, which is its result. Work is resumed by reading these from the log.

A job's *key* is its row, or ``-1 - r`` for the block whose first row is r. A row's evaluations are
its part of its block's rounds, if it has a block, followed by those of its own job. An *offset* is
an evaluation's index in its request.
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
    """An empty log, from which jobs start afresh. Its subclasses `StudyLog` and `File` hold values.

    Attributes
    ----------
    blocks : dict
        The rows of each block, by the block's key.
    alone : set
        The rows that have a job of their own, with requests or a conclusion.
    first_keys : (rows,) array
        The key of each row's first job, which is its block if it has one. For a row of which the
        log has nothing it is the number of rows, which is no job's key.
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
        """Return a job's requests as a list for each round, which a resumed job absorbs in turn."""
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
    """Return the seeds of a request's evaluations at these offsets.

    They are the seeds for a simulator that runs one point at a time or, with `in_calls`, those of
    the vectorized calls that hold the evaluations. ``streams(row)`` gives a row's random streams.
    """
    if request.seeds is not None and not in_calls:
        return request.seeds[offsets]
    rows, positions = request.streams_at(offsets, in_calls=in_calls)
    seeds = np.empty(len(offsets), np.int64)
    for row, own in groups(rows):
        seeds[own] = streams(row).seeds(positions[own])
    return seeds


def seeds_received(request: Request, entry: Entry, streams: Callable[[int], Streams]) -> Array:
    """Return the seeds that the oracle really got when it made the values in `entry`."""
    if entry.seeds is not None:
        return entry.seeds
    return seeds_of(request, entry.offsets, streams, in_calls=entry.in_calls)


def groups(keys: Array) -> Iterator[tuple[int, Array]]:
    """Return each distinct value in `keys`, paired with the indices at which it occurs."""
    order = np.argsort(keys, kind="stable")
    distinct, firsts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, firsts[1:]))
