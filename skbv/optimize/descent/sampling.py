"""The points of a round. Each function returns runs, of the shape ``(runs, evaluations, p)``.

The main design has opposite points ``x ± M z``. The directions of z are orthogonal in sets of p,
and its radii are stratified over a range. Opposite points keep the slope apart from the curvature.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.descent.problem import Template
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.matrices import rms
from skbv.optimize.surrogate.polynomial import n_terms
from skbv.stats.limits import TOWARDS_BOUND


def least_size(box: Domain) -> int:
    """Return the number of evaluations that gives enough pairs for a slope, and one to spare."""
    n_pairs = max(len(box.x) + 1, 3)
    return 5 * ((n_pairs + 1) // 2) if box.crn else 2 * n_pairs + 2


def repeats(points: Array, n: int) -> Array:
    """Return n runs of the same point, or of the same rows of points."""
    return np.tile(points, (n, 1, 1))


def surrounding(
    n: int, box: Domain, ellipsoid: Ellipsoid, rng: np.random.Generator, centre_share: float = 0
) -> tuple[Array, Array]:
    """Return n evaluations in two batches: repeats of ``box.x``, and opposite points around it.

    The repeats get at least `centre_share` of them, as far as that leaves enough for a slope.
    """
    x, p = box.x, len(box.x)
    n_extra = np.clip(n - least_size(box), 0, int(centre_share * n))
    if box.crn:  # Each run starts at x, against which its pairs are measured.
        length = 4 if p > 1 and n >= 10 else 2
        n_runs = (n - n_extra) // (length + 1)
        pairs = _pairs(n_runs * length // 2, box, ellipsoid, rng).reshape(n_runs, length, p)
        runs = np.hstack([repeats(x, n_runs), pairs])
    else:
        n_central = max(2, int(settings.CENTRE_SHARE * n), n_extra)
        runs = _pairs(max(n - n_central, 0) // 2, box, ellipsoid, rng)
    return repeats(x, n - runs.size // p), runs


def _pairs(n: int, box: Domain, ellipsoid: Ellipsoid, rng: np.random.Generator) -> Array:
    """Return n runs of two opposite points. In a large round, some of the runs are repeats."""
    p = len(box.x)
    if not n:
        return np.empty((0, 2, p))
    m = min(n, max(settings.LEAST_DISTINCT, 2 * p, n_terms(ellipsoid) // 8 * 2))  # are distinct
    radii = np.interp(rng.permutation(m) + rng.random(m), [0, m], settings.RADII)
    if ellipsoid.may_rotate:
        z = np.hstack([*np.linalg.qr(rng.standard_normal((m // p + 1, p, p))).Q]).T[:m]
    else:  # Among so many inputs, random directions are all but orthogonal.
        z = rng.standard_normal((m, p))
    moves = ellipsoid.to_moves(z * (radii / rms(z))[:, None])
    # Steps of pinned integers would hide the fine moves of other inputs, so most pairs lack them.
    moves[np.ix_(np.arange(m) % 3 > 0, ellipsoid.pinned)] = 0
    moves = np.stack([moves, -moves], axis=1)
    inside = _cut_short(moves, box)
    is_cut = (inside != moves) & ~box.is_whole
    inside[is_cut] *= rng.uniform(settings.LEAST_OF_CUT, 1, is_cut.sum())
    return _legal(box.x + inside, box)[np.arange(n) % m]


def template_runs(
    template: Template, n: int, box: Domain, widths: Array, rng: np.random.Generator
) -> Array:
    """Return at most n evaluations, in the runs of the template's strategy."""
    p, strategy = len(box.x), template.strategy
    if not (n_runs := n // strategy.run_size(p)):
        return np.empty((0, 1, p))
    steps = widths * rng.uniform(*settings.RADII, (n_runs, 1))
    if template.d is not None:
        steps[:] = template.d
    sides = box.open_sides(strategy.side)
    most = np.minimum(template.max_step, TOWARDS_BOUND * box.room(sides)) / strategy.reach
    return _legal(strategy.points(box.x, steps.clip(max=most), sides, rng), box)


def probes(n: int, box: Domain, widest: Array, narrowest: Array, rng: np.random.Generator) -> Array:
    """Return at most n points, ``(n, p)``, that move one input each, both ways.

    Their distances are `widest`, a tenth of that, and so on, as far as they exceed `narrowest`.
    """
    distances = np.outer(settings.PROBE_SCALES, widest)
    distances = np.where(box.is_whole, np.ceil(distances), distances)
    places = np.argwhere((distances > narrowest) | box.is_whole)
    scale, axis = rng.permutation(places)[: max(n, 0) // 2].T
    moves = distances[scale] * (axis[:, None] == range(len(widest)))
    points = _legal(box.x + _cut_short(np.vstack([moves, -moves]), box), box)
    distinct = {point.tobytes(): point for point in points if (point != box.x).any()}
    return np.reshape([*distinct.values()], (-1, len(widest)))


def _cut_short(moves: Array, box: Domain) -> Array:
    """Return the moves, stopped short of the bounds, since a bound is often a pole."""
    return moves.clip(TOWARDS_BOUND * (box.low - box.x), TOWARDS_BOUND * (box.high - box.x))


def _legal(points: Array, box: Domain) -> Array:
    """Return the points within the box, with their integer inputs rounded."""
    points[..., box.is_whole] = points[..., box.is_whole].round()
    return points.clip(box.low, box.high)
