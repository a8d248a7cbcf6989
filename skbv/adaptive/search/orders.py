"""Requests for runs at given steps, and the first requests along a direction.

The first steps are ``first_share * length``, for lengths at evenly spaced quantiles of the prior
for the function's length scale.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import GRID, SEARCH
from skbv.adaptive.state import State
from skbv.stats.quantiles import even_levels


class Orders(NamedTuple):
    """Requests for `n_runs` runs at each step, as arrays of one shape, the most useful first."""

    direction: Array
    step: Array  # in the user's units
    side: Array  # 0 for a central stencil, 1 for one above x and -1 for one below
    n_runs: Array

    def take(self, which: Array) -> Orders:
        return Orders(*(field[which] for field in self))


def apportion(shares: Array, n_runs: Array) -> Array:
    """Return integers that are proportional to each row of `shares` and add up to `n_runs`."""
    edges = shares.cumsum(axis=1)
    edges = (edges / (edges[:, -1:] + 1e-300) * n_runs[:, None] + (0.5 + 1e-9)).astype(int)
    return np.diff(edges, prepend=0)


def first_orders(state: State, directions: Array, n_steps: int, n_runs: Array) -> Orders:
    """Spread each direction's `n_runs` evenly over `n_steps` steps, for those with no data yet."""
    grid, geometry, (low, high) = state.grid, state.directions, SEARCH.first_quantiles
    levels = low + (high - low) * even_levels(n_steps)
    steps = SEARCH.first_share * 2.0 ** state.posteriors.prior.take(directions).quantiles(levels)
    if not state.posteriors.slices:  # Before any data, the input's own size is the safest guess.
        steps[:, 0] = np.minimum(steps[:, 0], SEARCH.first_share * geometry.size[directions])
    # The steps must stay far enough apart to show a bend, even where a limit cuts them off.
    widest = grid.nearest(directions, steps[:, -1])[0][:, None]
    spacing = GRID.first_spacing ** (np.arange(n_steps) * min(1, 1.5 / max(n_steps - 1, 1)))
    steps = np.maximum(
        np.minimum(steps, widest / spacing[::-1]), grid.least[directions, None] * spacing
    )
    steps, sides = grid.nearest(directions[:, None], steps)
    # An integer direction starts with the quotient that is its target.
    is_integer, (step, side) = geometry.is_integer[directions], geometry.integer_stencils
    integers = directions[is_integer]
    steps[is_integer, 0], sides[is_integer, 0] = step[integers], side[integers]
    # A mixed direction's rectangle is read back from its narrowest run, so that one is fixed.
    is_mixed = geometry.is_mixed[directions] & ~is_integer
    mixed = directions[is_mixed]
    narrowest = geometry.size[mixed] / (3 * GRID.first_spacing)
    steps[is_mixed, 0] = grid.admissible(mixed, narrowest)[0]
    counts = apportion(np.ones(steps.shape), n_runs)
    return Orders(np.broadcast_to(directions[:, None], steps.shape), steps, sides, counts)
