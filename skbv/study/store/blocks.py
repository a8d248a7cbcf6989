"""The first rounds of many rows, held as one request."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch
from skbv.evaluation.streams import Streams
from skbv.study.store.requests import Entry, Request


class BlockRequest(Request):
    """Each of `rows` has as many runs, one row after the other. `keys` are their streams' keys.

    Its own `row` is negative, and names it in a file.
    """

    def __init__(
        self, batch: Batch, rows: Array, keys: Array, *, seed: int, call_size: int, crn: bool
    ) -> None:
        row, seeds = -1 - int(rows[0]), np.empty(0, np.int64)
        super().__init__(
            batch, row=row, round_number=0, start=0, call_size=call_size, crn=crn, seeds=seeds
        )
        self.rows, self.keys, self._seed = rows, keys, seed
        self.row_size = self.size // len(rows)

    def by_row(self, lines: Array) -> Array:
        return lines.reshape(len(self.rows), self.row_size, *lines.shape[1:])

    def offsets_of(self, places: Array) -> Array:
        """Of all the evaluations of the rows at these places."""
        return (places[:, None] * self.row_size + np.arange(self.row_size)).ravel()

    def part(self, place: int, *, vectorized: bool) -> Request:
        """One row's own request, with the values that have arrived."""
        n_runs, streams = self.n_runs // len(self.rows), Streams(self._seed, self.keys[place])
        points = self.batch.points[place * n_runs : (place + 1) * n_runs].copy()
        request = Request(
            replace(self.batch, points=points),
            row=int(self.rows[place]),
            round_number=0,
            start=0,
            call_size=self.call_size,
            crn=self.crn,
            seeds=streams,
        )
        if len(offsets := np.flatnonzero(self.by_row(self.known)[place])):
            request.fill(offsets, self.by_row(self.values)[place, offsets])
            request.enter(request.entry(offsets, streams if vectorized else None))
        return request

    def entry(self, offsets: Array, vectorized_by: Streams | None = None) -> Entry:
        """Without seeds, which `part` works out."""
        return super().entry(offsets)

    def rows_at(self, offsets: Array) -> Array:
        return self.rows[offsets // self.row_size]

    def stream_positions(self, offsets: Array) -> Array:
        return super().stream_positions(offsets % self.row_size)

    def calls(self) -> Iterator[tuple[slice, int]]:
        """Those that each unfinished row would make alone."""
        for place in self._unfinished().tolist():
            yield from self._calls(place * self.row_size, (place + 1) * self.row_size)

    def stretches(self, size: int) -> Iterator[Array | slice]:
        n_rows = size // self.row_size
        if not n_rows:
            return super().stretches(size)
        span = n_rows * self.row_size
        if self.n_missing == self.size:
            return (slice(low, min(low + span, self.size)) for low in range(0, self.size, span))
        places = self._unfinished()
        parts = (self.offsets_of(places[i : i + n_rows]) for i in range(0, len(places), n_rows))
        return (offsets[~self.known[offsets]] for offsets in parts)

    def _unfinished(self) -> Array:
        return np.flatnonzero(~self.by_row(self.known).all(axis=1))
