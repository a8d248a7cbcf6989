"""The experimental designs from which the optimizer builds a round of evaluations.

`next_round` decides how many evaluations each design gets. Most functions here return *runs*, in an
array of the shape ``(runs, evaluations, p)`` for p inputs. Under common random numbers
(``box.crn``), the evaluations of a run share a seed. The `box` holds the current point x and the
bounds that the points must keep.

The main design has pairs of opposite points ``x ± M z``, where M is the matrix of the trust
region's ellipsoid. Opposite points keep the estimate of the slope apart from that of the curvature.
The directions of z are orthogonal in sets of p. Its *radius*, the root mean square of its entries,
is stratified over the range ``settings.RADII``.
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
    """Return the fewest evaluations that determine a gradient, with one pair to spare.

    Under common random numbers, a run of five holds x and two pairs. Otherwise the pairs are joined
    by two repeats of x.
    """
    n_pairs = max(len(box.x) + 1, 3)
    return 5 * ((n_pairs + 1) // 2) if box.crn else 2 * n_pairs + 2


def repeats(points: Array, n: int) -> Array:
    """Return n identical runs, each of one ``(p,)`` point or of the same ``(m, p)`` points."""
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
    # Only m of the n pairs are distinct.
    m = min(n, max(settings.LEAST_DISTINCT, 2 * p, n_terms(ellipsoid) // 8 * 2))
    radii = np.interp(rng.permutation(m) + rng.random(m), [0, m], settings.RADII)
    if ellipsoid.may_rotate:
        z = np.hstack([*np.linalg.qr(rng.standard_normal((m // p + 1, p, p))).Q]).T[:m]
    else:  # Among so many inputs, random directions are all but orthogonal.
        z = rng.standard_normal((m, p))
    moves = ellipsoid.to_moves(z * (radii / rms(z))[:, None])
    # An integer input is pinned if its moves can shrink no further. They would hide the effects of
    # the finer moves of other inputs, so two pairs in three leave it unchanged.
    moves[np.ix_(np.arange(m) % 3 > 0, ellipsoid.pinned)] = 0
    moves = np.stack([moves, -moves], axis=1)
    inside = _cut_short(moves, box)
    # Moves that a bound has cut short are spread out, so that they do not pile up at one value.
    is_cut = (inside != moves) & ~box.is_whole
    inside[is_cut] *= rng.uniform(settings.LEAST_OF_CUT, 1, is_cut.sum())
    return _legal(box.x + inside, box)[np.arange(n) % m]


def template_runs(
    template: Template, n: int, box: Domain, widths: Array, rng: np.random.Generator
) -> Array:
    """Return at most n evaluations, in the design of the gradient estimator that `template` holds.

    Its steps are ``template.d``, or else random multiples of the ellipsoid's `widths`. Either kind
    is shortened to respect the bounds and ``template.max_step``.
    """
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
    """Return at most n points, ``(n, p)``, that each move one input up or down from x.

    An input's distances are its entry in `widest`, a tenth of that, and so on. A distance along a
    real input is used only if it exceeds the entry in `narrowest`, and one along an integer input
    is rounded up. If there are too many, a random choice is made.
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
    """Return the moves, stopped short of the bounds, since a function is often infinite there."""
    return moves.clip(TOWARDS_BOUND * (box.low - box.x), TOWARDS_BOUND * (box.high - box.x))


def _legal(points: Array, box: Domain) -> Array:
    """Return the points within the box, with their integer inputs rounded."""
    points[..., box.is_whole] = points[..., box.is_whole].round()
    return points.clip(box.low, box.high)
