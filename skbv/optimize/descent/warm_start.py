"""Choose where the optimizer starts, from simulator runs that the user has made before.

The search goes to the best of those runs. It then takes a few steps on polynomials that are fitted
to their values alone, at no cost in evaluations. Meanwhile the ellipsoid in which it fits adapts
its shape, and is kept just wide enough to hold more runs than the polynomial has terms. It is no
wider, since runs without repeats cannot tell lack of fit from noise.

Unless the search uses common random numbers, the runs inside the ellipsoid also join the fit of
each later round that leads to a step. They are left out of the rounds that check the answer. So
runs of a simulator that has since changed can slow the search, but cannot vouch for its result.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv.evaluation.evaluations import Evaluations
from skbv.optimize import settings
from skbv.optimize.descent.models import LocalModels, nearest_rows
from skbv.optimize.descent.oracle_record import penalty_level
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.state import State
from skbv.optimize.descent.trust_region import TrustRegion, reshaped, widening
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.polynomial import n_terms
from skbv.optimize.surrogate.samples import upper_median


def start_from_earlier_runs(problem: SearchProblem, state: State, runs: Evaluations) -> None:
    """Move the state's region to the best place that the runs show, once x0 has been measured."""
    own, *others = rounds = [Round([runs], one, problem.domain.x) for one in problem.statistics]
    values = own.values
    # Leave out the runs that failed, or whose values are so high that they can only be penalties.
    is_sound = values <= penalty_level(values, np.nanmin(values), upper_median(abs(values)))
    rows = [
        Contrasts.of_runs(runs.points[is_sound], one.columns[is_sound, None], paired=False)
        for one in rounds
    ]
    # Under common random numbers, runs that share no seed would add little to later rounds.
    state.earlier = [] if problem.domain.crn else rows

    is_allowed = is_sound & problem.feasible.allows(own.points)
    is_allowed &= ~(own.points[:, problem.domain.is_whole] % 1).any(axis=1)
    for constraint, one in zip(problem.stochastic, others):
        is_allowed &= constraint.excess(one.values) <= 0
    best = np.where(is_allowed, values, np.inf).argmin()
    x = own.points[best] if is_allowed.any() else state.region.x
    region = TrustRegion.first(problem, x, state.region.size, state.first_widths)
    n_held = min(int(settings.RUNS_PER_TERM * n_terms(region.ellipsoid)), len(rows[0]))
    too_few = len(x) + 2  # This many runs are too few to estimate a gradient.

    def holding_runs(region: TrustRegion, least_factor: float) -> TrustRegion:
        """Return the region scaled to hold `n_held` runs, by at least `least_factor`."""
        radius = np.sort(rows[0].radii(region.x, region.ellipsoid))[n_held - 1]
        return region.moved(problem, region.x, max(radius / settings.NEAR_RADIUS, least_factor))

    if n_held > too_few:
        region = holding_runs(region, least_factor=0)
    for _ in range(settings.WARM_STEPS):
        near = [nearest_rows(part, region, settings.FAR_RADIUS) for part in rows]
        if len(near[0]) <= too_few:
            break
        trial = replace(state, region=replace(region, most_radius=settings.NEAR_RADIUS))
        models = LocalModels(problem, trial, near)
        step = models.best_step(models.guide)
        shape = reshaped(step)
        factor = min(widening(step, shape.radius(step.x - region.x)), 1)
        region = replace(region, ellipsoid=shape).moved(problem, step.x, factor)
        region = holding_runs(region, least_factor=1)
    # The ceilings from x0 are kept, so that the search goes back if the new place proves clearly
    # worse. They are dropped under stochastic constraints, which may call for a higher objective.
    state.region = replace(region, ceilings=() if problem.stochastic else state.region.ceilings)
