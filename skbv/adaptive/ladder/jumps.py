"""Search for jumps near x, to tell whether a noise-free function is a staircase.

A *staircase*, such as a rounded output, consists of flat or smooth pieces, its *treads*, with jumps
between them. Narrow steps give the slope of one tread, but users mean the slope of the trend across
many. So `mark_staircases` revises the `Findings` from the narrow steps wherever it finds jumps.

The *departure* is the function less the parabola that fits it close to x. The search starts with
the interval from x to the first point that has a clear departure. It cuts that interval in four,
again and again, each time keeping the first quarter over which the departure grows. Past a kink or
a bend, the departure goes on growing in the next quarter. Past a jump it stops, since another tread
has begun.

A *slice* is one of k outputs along one of n directions, and a *rise* is ``f(x + t) - f(x)``.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.climbing import Findings
from skbv.adaptive.ladder.directions import Directions, Work
from skbv.adaptive.settings import LADDER

# These are the ends of the quarters, as shares of the interval. The last lies beyond the interval,
# to show whether the departure goes on growing after the fourth quarter.
_SECTIONS = np.arange(6)[:, None] / 4
_NEW = [1, 2, 3, 5]  # The two ends have been evaluated already.
# This is the usual cost of finding both edges of a tread.
EVALUATIONS_FOR_JUMPS = 2 * len(_NEW) * LADDER.fewest_cuts


def mark_staircases(directions: Directions, found: Findings, degree: int) -> Work[Array]:
    """Search for jumps, and update `found` in place for the slices that are staircases.

    If the function is constant near x, one jump at any distance tried makes it a staircase. A
    function with a slope of its own must jump close by on both sides, since with one jump ahead
    that slope is still the right answer. A staircase loses its mark `is_settled`, so that the
    Bayesian step model will estimate its trend. The exception is a slope across wide, flat treads,
    which is estimated here.

    Returns a ``(k, n)`` mask of the slices whose treads are those of `int` or `round`.
    """
    distances, is_flat = np.abs(found.ends), found.is_flat
    is_close = (distances < LADDER.least_ratio * LADDER.near * directions.size).all(axis=0)
    is_suspect = found.is_settled & np.where(is_flat, (distances > 0).any(axis=0), is_close)
    if not is_suspect.any():
        return is_suspect
    # For a flat slice one jump is proof enough. Both edges of its tread are needed only if the
    # tread may be wide, since the trend is then computed from them.
    is_narrow = distances.sum(axis=0) < LADDER.wide_tread * directions.size
    may_be_wide = is_flat & (degree == 1) & ~is_narrow
    edges, jumps = np.full((2, *distances.shape), np.nan)
    for side in (0, 1):
        direction, output = np.nonzero((is_suspect & (distances[side] > 0)).T)
        if len(direction):
            work = _first_jump(directions.take(direction), found, side, direction, output)
            edges[side, output, direction], jumps[side, output, direction] = yield from work
            # The other side is searched if a flat slice has no jump yet, or a sloped one has one.
            is_suspect &= may_be_wide | (np.isnan(edges[side]) == is_flat)
    is_edge = ~np.isnan(edges)
    is_staircase = np.where(is_flat, is_edge.any(axis=0), is_edge.all(axis=0))
    found.is_settled[is_staircase], found.is_trend[is_staircase] = False, True
    # A sloped tread would pass for the whole function, so later steps must start beyond its edges.
    np.copyto(found.tread, np.abs(edges).max(axis=0), where=is_staircase & ~is_flat)

    return _settle_wide_treads(directions, found, edges, jumps, may_be_wide)


def _settle_wide_treads(
    directions: Directions, found: Findings, edges: Array, jumps: Array, may_be_wide: Array
) -> Array:
    """Estimate the trend of staircases whose treads are too wide for a fit across many of them.

    `edges` and `jumps` are ``(2, k, n)``. They hold the offset of the first jump above and below x,
    and the change of the function on crossing it away from x. The slope between the two treads next
    to the one that holds x is ``(jump above - jump below) / (2 * width)``. If only one edge was
    found, x is taken to be in the middle of its tread. The error is a fixed share of the slope,
    plus a term for any difference in the sizes of the two jumps.

    The results are written into `found`. Returns a ``(k, n)`` mask of the slices whose treads are
    those of `int` or `round`.
    """
    is_edge = ~np.isnan(edges)
    above, below = np.where(is_edge, edges, -edges[::-1])
    up, down = np.where(is_edge, jumps, -jumps[::-1])
    width = above - below
    is_wide = may_be_wide & (width >= LADDER.wide_tread * directions.size) & np.isfinite(up - down)
    slope = (up - down) / (2 * width)
    share = np.where(is_edge.all(axis=0), *LADDER.tread_error)
    for field, trend in (
        (found.value, slope),
        (found.error, share * np.abs(slope) + np.abs(up + down) / (2 * width)),
        (found.grain, np.hypot(up, down) / np.sqrt(24)),  # as for rounding to the size of a jump
        (found.steps, width),
        (found.quotients, slope),
        (found.is_settled, True),
    ):
        np.copyto(field, trend, where=is_wide)
    # The treads of `int` and `round` have a width of 1, and their edges are at multiples of 1 / 2.
    off_half = np.abs((2 * (directions.origin + above) + 0.5) % 1 - 0.5)
    return is_wide & is_edge.all(axis=0) & (np.abs(width - 1) + off_half < LADDER.as_if_rounded)


def _first_jump(
    directions: Directions, found: Findings, side: int, direction: Array, output: Array
) -> Work[tuple[Array, Array]]:
    """Return the offset and the size of each slice's first jump on one side, or NaN for none.

    `side` is 0 above x and 1 below. `direction` and `output` index the slices in `found`, and
    `directions` has one entry for each slice. If failures or the budget cut the search short, a
    flat slice is given a jump of unknown size.
    """
    slope, curvature = found.parabola[:, output, direction]
    is_flat = found.is_flat[output, direction]
    end, end_rise = found.ends[side, output, direction], found.end_rises[side, output, direction]
    offsets, rises, each = _SECTIONS * end, _SECTIONS * end_rise, np.arange(len(direction))
    departure = np.abs(end_rise - slope * end - curvature / 2 * end**2)
    least = np.where(is_flat, LADDER.clean, LADDER.vanished) * departure
    furthest = (directions.above, directions.below)[side]
    is_open, (edge, jump) = np.ones(len(direction), bool), np.full((2, len(direction)), np.nan)
    for n_cuts in range(1, LADDER.most_cuts + 1):
        offsets = np.clip(offsets, -furthest, furthest)
        new_rises = yield from directions.rises(np.where(is_open, offsets[_NEW], np.nan))
        rises[_NEW] = new_rises[:, output, each]
        # Find the first part over which the departure from the parabola grows.
        growths = np.diff(rises - slope * offsets - curvature / 2 * offsets**2, axis=0)
        grows = np.abs(growths[:-1]) > least
        part = grows.argmax(axis=0)
        growth, start = growths[part, each], offsets[part, each]
        stops = np.abs(growths[part + 1, each]) < np.abs(growth) / 4
        is_unknown = is_open & np.isnan(growths).any(axis=0)
        is_open &= grows.any(axis=0) & ~is_unknown
        is_jump = is_open & stops & (n_cuts >= LADDER.fewest_cuts)
        # That part becomes the interval of the next cut.
        offsets = start + _SECTIONS * (offsets[part + 1, each] - start)
        rises = rises[part, each] + _SECTIONS * (rises[part + 1, each] - rises[part, each])
        edge = np.where(is_jump | (is_unknown & is_flat), np.where(is_jump, offsets[2], end), edge)
        jump, is_open = np.where(is_jump, growth, jump), is_open & ~is_jump
        if not is_open.any():
            break
    return edge, jump
