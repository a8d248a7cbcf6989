"""A round of many rows, held as one request."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch
from skbv.evaluation.streams import Streams
from skbv.study.store.requests import Entry, Request


class BlockRequest(Request):
    """One round of `rows`. `places` has each run's place among them, in rising order.

    `keys` are the keys of their streams, and `after` is the block's round before. Its own `row` is
    negative, and names the block in a file.
    """

    def __init__(
        self,
        batch: Batch,
        rows: Array,
        places: Array,
        keys: Array,
        *,
        after: BlockRequest | None,
        seed: int,
        call_size: int,
        crn: bool,
    ) -> None:
        super().__init__(
            batch,
            row=-1 - int(rows[0]),
            round_number=after.round_number + 1 if after else 0,
            start=after.start + after.size if after else 0,
            call_size=call_size,
            crn=crn,
            seeds=np.empty(0, np.int64),
        )
        self.rows, self.places, self.keys, self._seed = rows, places, keys, seed
        # Each row's evaluations lie between two edges, and have its positions from start to stop.
        self._edges = np.searchsorted(places, np.arange(len(rows) + 1)) * self.run_size
        self.sizes = np.diff(self._edges)
        self._starts: Array = after.stops if after else np.zeros(len(rows), int)
        self.stops: Array = self._starts + self.sizes

    def part(self, place: int, *, vectorized: bool) -> Request:
        """One row's own request, with the values that have arrived."""
        (low, high), streams = self._edges[place : place + 2], Streams(self._seed, self.keys[place])
        points = self.batch.points[low // self.run_size : high // self.run_size].copy()
        request = Request(
            replace(self.batch, points=points),
            row=int(self.rows[place]),
            round_number=self.round_number,
            start=int(self._starts[place]),
            call_size=self.call_size,
            crn=self.crn,
            seeds=streams,
        )
        if len(offsets := np.flatnonzero(self.known[low:high])):
            request.fill(offsets, self.values[low + offsets])
            request.enter(request.entry(offsets, streams if vectorized else None))
        return request

    def entry(self, offsets: Array, vectorized_by: Streams | None = None) -> Entry:
        """Without seeds, which `part` works out."""
        return super().entry(offsets)

    def places_at(self, offsets: Array) -> Array:
        return self.places[offsets // self.run_size]

    def rows_at(self, offsets: Array) -> Array:
        return self.rows[self.places_at(offsets)]

    def stream_positions(self, offsets: Array) -> Array:
        places = self.places_at(offsets)
        own = offsets - self._edges[places]
        return self._starts[places] + (own - own % self.run_size if self.crn else own)

    def calls(self) -> Iterator[tuple[slice, int]]:
        """Those that each unfinished row would make alone."""
        for place in np.unique(self.places_at(self.missing())).tolist():
            low, high = self._edges[place : place + 2].tolist()
            for call, position in self._calls(low, high):
                yield call, position - self.start + int(self._starts[place])

    def stretches(self, size: int) -> Iterator[Array | slice]:
        """Whole rows where they fit, so that an exception at one row ends only one call."""
        low = 0
        while low < self.size:
            high = int(self._edges[np.searchsorted(self._edges, low + size, "right") - 1])
            high = high if high > low else low + size
            missing = ~self.known[low:high]
            if missing.any():
                yield slice(low, high) if missing.all() else low + np.flatnonzero(missing)
            low = high


def parts(rounds: list[BlockRequest], place: int, *, vectorized: bool) -> list[Request]:
    """One row's own requests, from the rounds in which it has any runs."""
    return [one.part(place, vectorized=vectorized) for one in rounds if one.sizes[place]]
