"""Tests of whether x lies on a *plateau*, one constant stretch of a function that moves in jumps.

A function that is flat near x may be such a *staircase*, and the user then means the slope of its
overall trend. Or it may be flat up to a kink, or merely have a minimum there, and then its slope is
0. Only a jump tells these apart. `Contrasts.plateau` calls these functions with the changes
``f(x ± h) - f(x)`` that have been measured at several steps h.

Arrays have a first axis of b slices, which are outputs along directions, and then one of s steps in
rising order.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import EVIDENCE


def edge_distance(steps: Array, rises: Array, noise: Array, is_exact: Array) -> Array:
    """Return the ``(b,)`` distance within which each plateau ends, or infinity if no jump shows.

    `rises` holds the ``(b, s, 2)`` absolute changes above and below x, with NaN for a side that was
    not tried. `noise` is the ``(b, s)`` standard deviation of one value, rounding included.
    `is_exact` marks the slices that have no random noise.
    """
    steps, scores = steps[..., None], rises / noise[..., None]
    has_moved = scores > 2 * EVIDENCE.significant
    # On each side, these are the first step that has changed and the last one that has not.
    edges = np.where(has_moved, steps, np.inf).min(axis=1, keepdims=True)
    flat = (steps * (~np.isnan(rises) & (steps < edges))).max(axis=1, keepdims=True)

    # A change is sudden if a parabola from x through it would have shown at the step before. If the
    # function then grows too slowly for a kink, the parabola need only clearly exceed that step's
    # change. The result is the further edge, so a side that has not changed makes it infinite.
    growth, onward = (np.diff(part, axis=1, append=np.nan) for part in (rises, steps))
    stops = rises * onward > 2 * np.abs(growth) * (steps - flat)
    at_flat = np.fmax.reduce(scores * (steps == flat), axis=1, keepdims=True)
    needed = np.where(stops, at_flat + 2 * EVIDENCE.significant, EVIDENCE.high_snr)
    is_sudden = (steps == edges) & (scores * (flat / steps) ** 2 > needed)
    on_both_sides = np.where(is_sudden.any(axis=(1, 2)), edges.max(axis=(1, 2)), np.inf)

    # Without noise, one side is enough if it has a second plateau, on which two steps give the same
    # value, and then changes again.
    gaps = np.abs(growth[:, :-1]) / noise[:, 1:, None]
    is_beyond = has_moved[:, 1:] & has_moved[:, :-1] & (steps[:, 1:] > 1.01 * steps[:, :-1])
    has_tied = np.cumsum(is_beyond & (gaps < EVIDENCE.significant), axis=1) > 0
    moves_on = (has_tied & is_beyond & (gaps > EVIDENCE.high_snr)).any(axis=1) & is_exact[:, None]
    return np.minimum(on_both_sides, np.where(moves_on, edges[:, 0], np.inf).min(axis=1))


def kink_distance(steps: Array, scores: Array) -> Array:
    """Return the first step whose second difference is not 0, if a wider one is 0 again.

    Past a single kink a second difference stays away from 0, and on a staircase it returns there.
    `scores` holds the ``(b, s)`` absolute second differences in standard errors. The ``(b,)``
    result is infinite where none returns.
    """
    edge = np.where(scores > EVIDENCE.high_snr, steps, np.inf).min(axis=1)
    returns = (scores < 1) & (steps > edge[:, None])
    return np.where(returns.any(axis=1), edge, np.inf)
