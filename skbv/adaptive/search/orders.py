"""Requests for runs at given steps, and the choice of the first steps along a direction.

A *run* is the few evaluations that give one difference quotient, and a *direction* is an input's
axis or, for a mixed entry of a Hessian, a pair of inputs. Each rule of the search for a step
returns `Orders`, which `search.round` fits to the budget and turns into points.

Before a direction has any data, all that is known is a prior for its *length scale*, the distance
over which the function bends. The first steps are the share `SEARCH.first_share` of evenly spaced
quantiles of that prior. They are then spread apart if need be, and moved to the nearest allowed
steps.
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
    side: Array  # 0 for a central difference, 1 for one above x and -1 for one below
    n_runs: Array

    def take(self, which: Array) -> Orders:
        return Orders(*(field[which] for field in self))


def apportion(shares: Array, n_runs: Array) -> Array:
    """Divide ``n_runs[i]`` runs in about the proportions ``shares[i]``, and return the integers."""
    edges = shares.cumsum(axis=1)
    edges = (edges / (edges[:, -1:] + 1e-300) * n_runs[:, None] + (0.5 + 1e-9)).astype(int)
    return np.diff(edges, prepend=0)


def first_orders(state: State, directions: Array, n_steps: int, n_runs: Array) -> Orders:
    """Return the first orders of these `directions`, which have no data yet.

    Each direction's `n_runs` are spread evenly over `n_steps` steps.
    """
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
    # For an integer input the estimand is one particular quotient, so that is run first.
    is_integer, (step, side) = geometry.is_integer[directions], geometry.integer_stencils
    integers = directions[is_integer]
    steps[is_integer, 0], sides[is_integer, 0] = step[integers], side[integers]
    # A mixed direction evaluates the corners of a rectangle, whose usual radius is ``size / 3``.
    # `State` recovers that rectangle from the first run, so this run must be exactly
    # `GRID.first_spacing` times smaller.
    is_mixed = geometry.is_mixed[directions] & ~is_integer
    mixed = directions[is_mixed]
    narrowest = geometry.size[mixed] / (3 * GRID.first_spacing)
    steps[is_mixed, 0] = grid.admissible(mixed, narrowest)[0]
    counts = apportion(np.ones(steps.shape), n_runs)
    return Orders(np.broadcast_to(directions[:, None], steps.shape), steps, sides, counts)
