"""The search for rare events: points that have been evaluated are run again, and must tie.

An oracle that has repeated exactly so far may still have an event that is too rare to have shown.
One repeat that differs by more than rounding proves noise, and its row then leaves the ladder.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.climbing import Findings
from skbv.adaptive.ladder.directions import Directions, Moves, differ


class Repeats:
    """Two points of each direction, which a row's repeats take in turn.

    A point that left the function's course close to x may have met a rare event, so such points
    come first, and are always repeated. The others are the widest, where events may be likelier.
    """

    def __init__(self, directions: Directions, found: Findings, n_rows: int) -> None:
        # Each direction follows the output that has departures on most sides.
        output = np.isfinite(found.ends).sum(axis=0).argmax(axis=0)
        each = np.arange(len(output))
        ends, end_rises = (part[:, output, each] for part in (found.ends, found.end_rises))
        is_departure = ~np.isnan(ends)
        offsets = np.where(is_departure, ends, found.top_offsets)
        rises = found.top_rises.copy()
        rises[is_departure[:, None].repeat(rises.shape[1], axis=1)] = np.nan
        rises[:, output, each] = np.where(is_departure, end_rises, rises[:, output, each])
        direction, side = np.nonzero(np.isfinite(rises).any(axis=1).T)
        order = np.lexsort([~is_departure[side, direction], directions.row[direction]])
        direction, side = direction[order], side[order]

        self._moves = directions.moves(direction, offsets[side, direction])
        self._rises, self._at_x = rises[side, :, direction], directions.at_x.T[direction]
        self.n_points = np.bincount(self._moves.row, minlength=n_rows)
        departed = self._moves.row[is_departure[side, direction]]
        self.n_departures = np.bincount(departed, minlength=n_rows)
        self._n_made = np.zeros(n_rows, int)

    def moves(self, counts: Array) -> Moves:
        """Return the next `counts` repeats of each row."""
        return self._moves.take(self._next(counts))

    def contradict(self, counts: Array, values: Array) -> Array:
        """Take in the values of `moves`, and say which of them differ from the first run's."""
        which = self._next(counts)
        self._n_made += counts
        self.n_departures = np.maximum(self.n_departures - counts, 0)
        at_x, rises = self._at_x[which], self._rises[which]
        magnitude = np.abs(at_x) + np.abs(rises) + np.abs(at_x).mean(axis=0)
        return np.any(differ(values, at_x + rises, magnitude) | np.isnan(values), axis=1)

    def _next(self, counts: Array) -> Array:
        """Return the indices of the points whose turn it is."""
        row = np.arange(len(counts)).repeat(counts)
        turn = np.arange(len(row)) + (self._n_made - counts.cumsum() + counts)[row]
        return (self.n_points.cumsum() - self.n_points)[row] + turn % self.n_points[row]
