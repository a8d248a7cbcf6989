"""Starting from runs that were made elsewhere.

The search goes to the best of those runs, and takes a few steps on their values alone. Meanwhile
its ellipsoid adapts its shape, and is just wide enough to hold more runs than the surface has
terms. It is no wider, since runs without repeats cannot tell lack of fit from noise.

The runs inside the ellipsoid then join the fit of each round that leads to a step. They join no
check, so runs of a simulator that has since changed can slow the search but cannot vouch for it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv.evaluation.evaluations import Evaluations
from skbv.optimize import settings
from skbv.optimize.descent import geometry, models
from skbv.optimize.descent.oracle_record import penalty_level
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.state import State, TrustRegion
from skbv.optimize.descent.trust_region import first_region, moved
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.polynomial import n_terms
from skbv.optimize.surrogate.samples import middle
from skbv.optimize.surrogate.surface import radii


def warm_started(problem: SearchProblem, state: State, runs: Evaluations) -> State:
    """The state after the first round, which has measured x0, with its region at a better place."""
    own, *others = rounds = [Round([runs], one, problem.domain.x) for one in problem.statistics]
    values = own.values
    is_sound = values <= penalty_level(values, np.nanmin(values), middle(abs(values)))
    rows = tuple(
        Contrasts.of_runs(runs.points[is_sound], one.columns[is_sound, None], paired=False)
        for one in rounds
    )
    # Under common random numbers, runs that share no seed would add little to later rounds.
    state = replace(state, earlier=() if problem.domain.crn else rows)
    is_allowed = is_sound & problem.feasible.allows(own.points)
    is_allowed &= ~(own.points[:, problem.domain.is_whole] % 1).any(axis=1)
    for constraint, one in zip(problem.stochastic, others):
        is_allowed &= constraint.excess(one.values) <= 0
    best = np.where(is_allowed, values, np.inf).argmin()
    x = own.points[best] if is_allowed.any() else state.region.x
    region = first_region(problem, x, state.region.size, state.first_widths)

    n_held = min(int(settings.RUNS_PER_TERM * n_terms(region.ellipsoid)), len(rows[0]))
    if n_held > len(x) + 2:  # Fewer runs show no slope.
        region = _holding(problem, region, rows[0], n_held, least_factor=0)
    for _ in range(settings.WARM_STEPS):
        near = [models.nearest(part, region, settings.FURTHEST) for part in rows]
        if len(near[0]) <= len(x) + 2:
            break
        trial = replace(state, region=replace(region, most_radius=settings.NEAR))
        responses, guide, _ = models.fit_responses(problem, trial, near, 0)
        stochastic = models.inequalities(problem, trial, responses, 1)
        step = models.best_step(problem, trial, guide, stochastic)
        shape = geometry.reshaped(step)
        factor = geometry.widening(step, shape.radius(step.x - region.x), 0, has_events=False)
        region = moved(problem, replace(region, ellipsoid=shape), step.x, min(factor, 1))
        region = _holding(problem, region, rows[0], n_held, least_factor=1)
    # A place that proves worse than x0 is left again, unless constraints may call for it.
    ceilings = () if problem.stochastic else state.region.ceilings
    return replace(state, region=replace(region, ceilings=ceilings))


def _holding(
    problem: SearchProblem, region: TrustRegion, rows: Contrasts, n: int, least_factor: float
) -> TrustRegion:
    """The region, scaled so that n rows are near its centre, but by no less than this factor."""
    radius = np.sort(radii(rows, region.x, region.ellipsoid))[n - 1]
    return moved(problem, region, region.x, max(radius / settings.NEAR, least_factor))
