"""Repeat earlier evaluations, to find noise that shows only rarely.

The *ladder* differentiates a function on the assumption that it has no noise. But an oracle that
has repeated exactly so far may still have a random event that is too rare to have shown. So some of
the ladder's points are evaluated again. One repeat that fails, or differs by more than rounding, is
taken as proof of noise. Its *row*, the point of x to which it belongs, is then left to the Bayesian
step model.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.climbing import Findings
from skbv.adaptive.ladder.directions import Directions, Moves, differ


class Repeats:
    """The points to repeat, which are two along each direction. Each row cycles through its own.

    A *departure* is the nearest point on one side of x that misses the parabola through the narrow
    steps. It may have met a rare event, so departures come first, and are always repeated. A side
    without one uses the point of the widest step, where events may be likelier.

    Attributes
    ----------
    n_points : (n_rows,) array
        The number of points that each row can repeat.
    n_departures : (n_rows,) array
        The number of its departures that have not been repeated yet.
    """

    def __init__(self, directions: Directions, found: Findings, n_rows: int) -> None:
        # Each direction takes its departures from the output that has them on most sides. Only that
        # output's value is known there, so the others are set to NaN and are not compared.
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
        """Return the next points to repeat, ``counts[i]`` of them for row i."""
        return self._moves.take(self._next(counts))

    def contradict(self, counts: Array, values: Array) -> Array:
        """Return which repeats have failed or differ from the first evaluation of their point.

        `values` holds the values at ``moves(counts)``. Those repeats are then counted as made.
        """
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
