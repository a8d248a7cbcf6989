"""Proposed batches, the values that have arrived for them, and the ids that name evaluations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch
from skbv.evaluation.streams import Streams

LARGEST_CALL = 2**14  # points; larger calls fall out of the processor's cache
_FEWEST_CALLS = 16  # so that even a small budget spreads over workers


def call_size(n_evaluations: int, n_inputs: int) -> int:
    size = int(np.clip(-(-n_evaluations // _FEWEST_CALLS), 8, LARGEST_CALL))
    # Given p points at once, a plain oracle such as x[0] * x[1] would pass as vectorized.
    return size + (size == n_inputs)


@dataclass(frozen=True)
class Ids:
    """Each row of x numbers its evaluations by position, and the rows take turns at the ids.

    Format 1 gave each row one stretch of `old_budget` ids instead, and its files keep those.
    """

    n_rows: int
    old_budget: int = 0

    def of(self, row: int, positions: Array) -> Array:
        old = positions < self.old_budget
        return np.where(old, row * self.old_budget + positions, positions * self.n_rows + row)

    def split(self, ids: Array) -> tuple[Array, Array]:
        """The row and position of each."""
        positions, rows = np.divmod(ids, self.n_rows)
        old = (ids >= 0) & (positions < self.old_budget)
        rows[old], positions[old] = np.divmod(ids[old], self.old_budget)
        return rows, positions


@dataclass(frozen=True)
class Entry:
    """Values for some of a request's evaluations. A later entry corrects an earlier one."""

    offsets: Array  # within the request
    values: Array
    points: Array | None = None  # those really run, if they are not the ones proposed
    seeds: Array | None = None  # likewise

    def part(self, keep: Array) -> Entry:
        parts = (self.offsets, self.values, self.points, self.seeds)
        return Entry(*(None if part is None else part[keep] for part in parts))  # type: ignore[arg-type]


class Request:
    """One batch, with all inputs, flattened to a line for each evaluation.

    `start` is its first position in its row, and `call_size` the points in one vectorized call.
    `seeds` are the stored ones, or else the streams that they follow from.
    """

    def __init__(
        self,
        batch: Batch,
        *,
        row: int,
        round_number: int,
        start: int,
        call_size: int,
        crn: bool,
        seeds: Array | Streams,
    ) -> None:
        self.batch, self.row, self.round_number, self.start = batch, row, round_number, start
        self.call_size, self.crn, self._seeds = call_size, crn, seeds
        self.n_runs, self.run_size, width = batch.points.shape
        self.size, self.exploratory = batch.size, batch.exploratory
        self.asked = batch.points.reshape(self.size, width)
        self.entries: list[Entry] = []
        self._clear()

    def _clear(self) -> None:
        self.points = self.asked  # those really run
        self.known = np.zeros(self.size, dtype=bool)
        self.values = np.full((self.size, 1), np.nan)
        self.n_missing = self.size
        self.is_sound = True  # no failure has arrived

    def missing(self) -> Array:
        return np.flatnonzero(~self.known)

    def listed(self, offsets: Array | slice) -> Array:
        return np.arange(*offsets.indices(self.size)) if isinstance(offsets, slice) else offsets

    def fill(self, offsets: Array | slice, values: Array, *, are_finite: bool = False) -> None:
        self.is_sound &= are_finite or bool(np.isfinite(values).all())
        # Until a call succeeds the number of outputs is unknown, and failures are one NaN wide.
        self.widen(values.shape[1])
        if self.values.shape[1] == 1:  # several times faster than assigning whole lines
            self.values[:, 0][offsets] = values[:, 0]
        else:
            self.values[offsets] = values
        self.n_missing -= len(values) - int(np.count_nonzero(self.known[offsets]))
        self.known[offsets] = True

    def forget(self, offsets: Array) -> None:
        """So that they are evaluated again."""
        self.n_missing += int(np.count_nonzero(self.known[offsets]))
        self.known[offsets] = False

    def widen(self, width: int) -> None:
        if width > self.values.shape[1]:
            self.values = np.full((self.size, width), np.nan)

    def enter(self, entry: Entry) -> None:
        """Like `fill`, but keeping the history."""
        self.entries.append(entry)
        self.fill(entry.offsets, entry.values)
        if entry.points is not None and self.points is self.asked:
            self.points = self.asked.copy()
        if self.points is not self.asked:
            really_run = self.asked[entry.offsets] if entry.points is None else entry.points
            self.points[entry.offsets] = really_run

    def keep_entries(self, n: int) -> None:
        """Undo all but the first n."""
        entries, self.entries = self.entries[:n], []
        self._clear()
        for entry in entries:
            self.enter(entry)

    def entry(self, offsets: Array, vectorized_by: Streams | None = None) -> Entry:
        """Filled values. A vectorized oracle got one seed for each call."""
        entry = Entry(offsets, self.values[offsets])
        if vectorized_by is None:
            return entry
        span = self.call_size * self._stride
        return replace(entry, seeds=vectorized_by.seeds(self.start + offsets - offsets % span))

    def seeds(self, offsets: Array) -> Array:
        """Those for a simulator that runs one point at a time."""
        if isinstance(self._seeds, Streams):
            return self._seeds.seeds(self.stream_positions(offsets))
        return self._seeds[offsets]

    def rows_at(self, offsets: Array) -> Array:
        """The row of x to which each belongs."""
        return np.full(len(offsets), self.row)

    def stream_positions(self, offsets: Array) -> Array:
        return self.start + (offsets - offsets % self.run_size if self.crn else offsets)

    def calls(self) -> Iterator[tuple[slice, int]]:
        """The offsets and stream position of each vectorized call, whatever the number of workers.

        Under common random numbers, calls that share a stream hold the same runs in the same
        order, so that line i of each draws the same numbers.
        """
        return self._calls(0, self.size)

    def _calls(self, low: int, high: int) -> Iterator[tuple[slice, int]]:
        span = self.call_size * self._stride
        for first in range(low, high, span):
            stop = min(first + span, high)
            for offset in range(self._stride):
                yield slice(first + offset, stop, self._stride), self.start + first - low

    def stretches(self, size: int) -> Iterator[Array | slice]:
        """What is missing, for calls of up to `size` points that may hold other rows' too."""
        if self.n_missing == self.size <= size:
            return iter([slice(0, self.size)])
        return (call for call, _ in self.calls() if not self.known[call].all())

    @property
    def _stride(self) -> int:
        return self.run_size if self.crn else 1
