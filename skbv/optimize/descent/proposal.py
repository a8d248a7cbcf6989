"""How the budget is spent: rounds that lead to a step, and rounds that check a point."""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, runs_per_round
from skbv.optimize.descent import design
from skbv.optimize.descent.limits import CHECK_SHARE
from skbv.optimize.descent.reading import PROBES, START, TEMPLATE
from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.state import State
from skbv.optimize.descent.verdict import is_unbounded
from skbv.optimize.surrogate.surface import NEAR

_LEAST_ROUND = 8  # two repeats and three pairs
_LARGEST_ROUND = 0.1  # of the budget, so that there are always several steps
# Repeats of a point that seems settled. Fewer would too often miss a cost that comes one time in
# twenty; and as they are wasted on an exact function, they take a share of the budget at most.
MOST_REPEATS, _REPEATS_SHARE = 120, 0.05

Role = str | None


def next_round(
    settings: Settings, state: State, remaining: int, rng: np.random.Generator
) -> list[Batch]:
    n_rounds = len(state.history)
    rounds_left = (settings.max_rounds or np.inf) - n_rounds
    is_over = (state.aim.is_settled and state.is_checked) or is_unbounded(state)
    if is_over or remaining <= 0 or rounds_left <= 0 or n_rounds >= (settings.maxiter or np.inf):
        return []
    budget, most = state.n_evaluations + remaining, runs_per_round(1, len(state.aim.x))
    n_confirming = int(min(state.aim.n_confirming, CHECK_SHARE * budget - _reserve(budget)))
    reserve = min(_reserve(budget) + n_confirming, most // 2)
    spare = remaining - reserve
    if state.aim.is_settled:
        n = min(remaining, most)
        n_confirming = min(n_confirming, n // 2)
        parts = _settled_check(settings, state, n - n_confirming, budget, rng)
        parts.append((START, design.repeats(state.aim.x, n_confirming)))
    elif n_rounds and (spare < _LEAST_ROUND or rounds_left == 1):
        n = min(remaining, reserve + _LEAST_ROUND)
        n_around = min(n, _reserve(budget) + _LEAST_ROUND)
        parts = _final_check(settings, state, n_around, rng)
        parts.append((START, design.repeats(state.aim.x, n - n_around)))
    else:
        size = state.aim.size * (2 if settings.template else 1)
        size = max(
            min(size, _LARGEST_ROUND * budget), spare / max(rounds_left - 1, 1), _LEAST_ROUND
        )
        size = spare if spare < 1.5 * size else size  # rather than leave a scrap
        parts = _stepping(settings, state, min(max(int(size), _LEAST_ROUND), most, remaining), rng)
    if (region := settings.region).is_hard.any():
        domain, ellipsoid = settings.around(state.aim.x), state.aim.ellipsoid
        parts = [(role, region.pulled_in(runs, domain, ellipsoid, rng)) for role, runs in parts]
    return [
        Batch(points, _explores(settings, state, points), {"role": role} if role else {})
        for role, points in parts
        if points.size
    ]


def _reserve(budget: int) -> int:
    """For the final check: a twentieth of a small budget, and a fiftieth of a large one."""
    return max(_LEAST_ROUND, min(budget // 20, 50 + budget // 50))


def _stepping(
    settings: Settings, state: State, n: int, rng: np.random.Generator
) -> list[tuple[Role, Array]]:
    domain, ellipsoid = settings.around(state.aim.x), state.aim.ellipsoid
    parts: list[tuple[Role, Array]] = []
    if settings.template:
        runs = design.template_runs(settings.template, n // 2, domain, ellipsoid.widths, rng)
        parts, n = [(TEMPLATE, runs)], n - runs.shape[0] * runs.shape[1]
    around = design.surrounding(n, domain, ellipsoid, rng, state.aim.centre_share)
    return [*((None, points) for points in around), *parts]


def _final_check(
    settings: Settings, state: State, n: int, rng: np.random.Generator
) -> list[tuple[Role, Array]]:
    """The last step's point, afresh: against its surroundings, the start, and probes."""
    domain, ellipsoid = settings.around(state.aim.x), state.aim.ellipsoid
    probes = _probes(settings, state, n // 3, 2 * NEAR * ellipsoid.widths, rng)
    n -= probes.shape[0] * probes.shape[1]
    starts = _starts(settings, state, n)
    around = design.surrounding(n - 2 * len(starts), domain, ellipsoid, rng, state.aim.centre_share)
    return [*((None, points) for points in around), (START, starts), (PROBES, probes)]


def _settled_check(
    settings: Settings, state: State, n: int, budget: int, rng: np.random.Generator
) -> list[tuple[Role, Array]]:
    """Repeats that would show any noise that was missed, and probes at all distances."""
    n_repeats = min(max(int(_REPEATS_SHARE * budget), 2), MOST_REPEATS, (n + 1) // 2)
    probes = _probes(settings, state, n - n_repeats, 0 * state.aim.x, rng)
    starts = _starts(settings, state, n_repeats)
    at_x = design.repeats(state.aim.x, n_repeats - 2 * len(starts))
    return [(None, at_x), (START, starts), (PROBES, probes)]


def _starts(settings: Settings, state: State, n: int) -> Array:
    """With noise, two thirds of a check's n evaluations go to runs of the point and the start."""
    n_runs = n // 3 if state.terrain.is_noisy else 0
    return design.repeats(np.array([state.aim.x, settings.domain.x]), n_runs)


def _probes(
    settings: Settings, state: State, n: int, narrowest: Array, rng: np.random.Generator
) -> Array:
    """Runs of the point and all its probes. With noise there are two, which must agree."""
    x, n_runs = state.aim.x, 1 + state.terrain.is_noisy
    points = design.probes(
        n // n_runs - 1, settings.around(x), settings.first_widths, narrowest, rng
    )
    points = points[settings.region.allows(points)]
    return design.repeats(np.vstack([x, points]), n_runs if len(points) else 0)


def _explores(settings: Settings, state: State, points: Array) -> bool:
    """Whether a failure may be the edge of a domain that no bound has promised."""
    if (points == state.last.x).all():
        return False
    no_low, no_high = np.isinf(settings.domain.low), np.isinf(settings.domain.high)
    if state.terrain.has_failed:
        return bool((no_low | no_high).any())
    low, high = state.terrain.proven
    return bool(((points < low) & no_low | (points > high) & no_high).any())
