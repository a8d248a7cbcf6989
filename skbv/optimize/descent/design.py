"""Patterns of points around a domain's own."""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.descent.settings import Template
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.polynomial import n_terms
from skbv.stats.limits import TOWARDS_BOUND

_RADII = 0.5, 1.3  # a range, so that a cubic can be told from the slope
_CENTRE_SHARE = 0.12  # of a round, for the repeats that tell noise from misfit
_LEAST_OF_CUT = 0.8  # of a move that a bound has cut short
_LEAST_DISTINCT = 24  # pairs in a large round; the rest are repeats, which cost the fit nothing
_PROBE_SCALES = 0.1 ** np.arange(4)


def least_size(domain: Domain) -> int:
    """Enough pairs for a slope, and one to spare."""
    pairs = max(len(domain.x) + 1, 3)
    return 5 * ((pairs + 1) // 2) if domain.crn else 2 * pairs + 2


def repeats(points: Array, n: int) -> Array:
    """n runs of the same point, or points."""
    return np.tile(points, (n, 1, 1))


def surrounding(
    n: int, domain: Domain, ellipsoid: Ellipsoid, rng: np.random.Generator, centre_share: float = 0
) -> tuple[Array, Array]:
    """n evaluations: repeats of the point, and runs of opposite points around it."""
    x, p = domain.x, len(domain.x)
    n_extra = min(int(centre_share * n), max(n - least_size(domain), 0))
    if domain.crn:  # each run starts at x, against which its pairs are measured
        per_run = 2 if p > 1 and n >= 10 else 1
        n_runs = (n - n_extra) // (2 * per_run + 1)
        pairs = _pairs(n_runs * per_run, domain, ellipsoid, rng).reshape(n_runs, 2 * per_run, p)
        runs = np.concatenate([repeats(x, n_runs), pairs], axis=1)
    else:
        runs = _pairs(
            max(n - max(2, int(_CENTRE_SHARE * n), n_extra), 0) // 2, domain, ellipsoid, rng
        )
    return repeats(x, n - runs.shape[0] * runs.shape[1]), runs


def _pairs(n: int, domain: Domain, ellipsoid: Ellipsoid, rng: np.random.Generator) -> Array:
    x, p = domain.x, len(domain.x)
    if not n:
        return np.empty((0, 2, p))
    distinct = min(n, 2 * max(_LEAST_DISTINCT // 2, p, n_terms(p, ellipsoid.may_turn) // 8))
    radii = np.interp(rng.permutation(distinct) + rng.random(distinct), [0, distinct], _RADII)
    moves = ellipsoid.moves(_directions(distinct, ellipsoid, rng) * radii[:, None])
    # Whole steps would hide the fine moves of the other inputs, so most pairs leave them out.
    moves[np.ix_(np.arange(distinct) % 3 > 0, ellipsoid.pinned)] = 0
    moves = np.stack([moves, -moves], axis=1)
    inside = _cut_short(moves, domain)
    if (is_cut := (inside != moves) & ~domain.is_whole).any():  # so that they do not pile up
        inside[is_cut] *= rng.uniform(_LEAST_OF_CUT, 1, is_cut.sum())
    return _legal(x + inside, domain)[np.arange(n) % distinct]


def _directions(n: int, ellipsoid: Ellipsoid, rng: np.random.Generator) -> Array:
    """Of radius 1, and in orthogonal sets where that is cheap."""
    p = len(ellipsoid.matrix)
    if not ellipsoid.may_turn:
        normal = rng.standard_normal((n, p))
        return normal / np.sqrt(np.mean(normal**2, axis=1, keepdims=True))
    bases = np.linalg.qr(rng.standard_normal((n // p + 1, p, p)))[0]
    return np.sqrt(p) * bases.swapaxes(1, 2).reshape(-1, p)[:n]


def template_runs(
    template: Template, n: int, domain: Domain, widths: Array, rng: np.random.Generator
) -> Array:
    """At most n evaluations, in the runs of the template's strategy."""
    p, strategy = len(domain.x), template.strategy
    if not (n_runs := n // strategy.run_size(p)):
        return np.empty((0, 1, p))
    steps = widths * rng.uniform(*_RADII, (n_runs, 1))
    if template.d is not None:
        steps = np.tile(template.d, (n_runs, 1))
    if template.max_step is not None:
        steps = np.minimum(steps, template.max_step / strategy.reach)
    sides = domain.open_sides(strategy.side)
    steps = np.minimum(steps, TOWARDS_BOUND * domain.room(sides) / strategy.reach)
    return _legal(strategy.points(domain.x, steps, sides, rng), domain)


def probes(
    n: int, domain: Domain, widest: Array, narrowest: Array, rng: np.random.Generator
) -> Array:
    """At most n points along the axes, on both sides, at a few distances in this range."""
    distances = _PROBE_SCALES[:, None] * widest
    distances = np.where(domain.is_whole, np.ceil(distances), distances)
    scale, axis = np.nonzero((distances > narrowest) | domain.is_whole)
    chosen = rng.permutation(len(axis))[: max(n, 0) // 2]
    moves = np.zeros((len(chosen), len(widest)))
    moves[np.arange(len(chosen)), axis[chosen]] = distances[scale, axis][chosen]
    points = _legal(domain.x + _cut_short(np.concatenate([moves, -moves]), domain), domain)
    distinct = {point.tobytes(): point for point in points if (point != domain.x).any()}
    return np.reshape(list(distinct.values()), (-1, len(widest)))


def _cut_short(moves: Array, domain: Domain) -> Array:
    return moves.clip(
        TOWARDS_BOUND * (domain.low - domain.x), TOWARDS_BOUND * (domain.high - domain.x)
    )


def _legal(points: Array, domain: Domain) -> Array:
    if domain.is_whole.any():
        points = np.where(domain.is_whole, np.round(points), points)
    return points.clip(domain.low, domain.high)
