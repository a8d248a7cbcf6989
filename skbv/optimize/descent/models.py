"""From the rows near a centre to a surface for each statistic, and from those to a step.

Lists of rows and responses have an entry for each statistic: first the objective, and then those of
the stochastic constraints.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.oracle_record import OracleRecord
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.state import State, TrustRegion
from skbv.optimize.descent.step import Step, bounded_step, step_box, without_idle
from skbv.optimize.descent.stochastic_constraints import Inequality
from skbv.optimize.descent.subproblem import Subproblem
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.outliers import fit_mean
from skbv.optimize.surrogate.polynomial import n_terms
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.statistics import FunctionOfMeans, Mean, Statistic
from skbv.optimize.surrogate.surface import SurfaceFitter, radii
from skbv.stats.limits import MOST_FLOATS


def window_size(rows: Contrasts, region: TrustRegion) -> int:
    """The most rows in a fit: twice the number of terms, as far as time and memory allow."""
    size = min(max(2 * n_terms(region.ellipsoid), settings.LEAST_WINDOW), settings.MOST_WINDOW)
    return min(size, MOST_FLOATS // (2 * math.prod(rows.points.shape[1:])) or 1)


def nearest(rows: Contrasts, region: TrustRegion, radius: float) -> Contrasts:
    """As many as a window holds, of the rows within this radius."""
    distances = radii(rows, region.x, region.ellipsoid)
    order = np.argsort(distances)[: window_size(rows, region)]
    return rows[order[distances[order] < radius]]


def fit_responses(
    problem: SearchProblem, state: State, rows: Sequence[Contrasts], n_new: int
) -> tuple[list[Response], Response, OracleRecord]:
    """The responses, the one that should guide the step, and the record with any new outliers.

    The objective's first `n_new` rows are not yet on that record.
    """
    region, oracle, objective = state.region, state.oracle, problem.objective
    own_noise, *noises = oracle.least_noises(problem.statistics)
    # Under common random numbers, outliers that are alike everywhere cancel within a run.
    if isinstance(objective, Mean) and oracle.is_noisy and not problem.domain.crn:
        fitter = SurfaceFitter(rows[0], region.x, region.ellipsoid, own_noise)
        surface, other, outliers = fit_mean(fitter, n_new, oracle.outliers)
        oracle, response = replace(oracle, outliers=outliers), Response(objective, surface)
        guide = response if other is surface else Response(objective, other)
    else:
        response = guide = _fit(objective, rows[0], region, own_noise, isinstance(objective, Mean))
    others = [
        _fit(one.statistic, part, region, noise + are_events * one.event_sd)
        for one, part, noise, are_events in zip(
            problem.stochastic, rows[1:], noises, oracle.are_events
        )
    ]
    return [response, *others], guide, oracle


def _fit(
    statistic: Statistic,
    rows: Contrasts,
    region: TrustRegion,
    noise: Array,
    has_minimum: bool = False,
) -> Response:
    if isinstance(statistic, FunctionOfMeans):
        statistic, rows, matrix = statistic.whitened(rows)
        noise = noise @ matrix if len(noise) == len(matrix) else np.zeros(1)
    fitter = SurfaceFitter(rows, region.x, region.ellipsoid, noise)
    return Response(statistic, fitter.fit(has_minimum=has_minimum))


def inequalities(
    problem: SearchProblem, state: State, responses: list[Response], n_round: int
) -> list[Inequality]:
    """One for each finite end of a stochastic constraint. Those that bind share the assurance."""
    budget, parts = problem.budget, zip(problem.stochastic, responses[1:], state.oracle.are_events)
    n_check = max(min(settings.CHECK_SHARE * budget, budget - state.n_evaluations), n_round)
    n_binding = np.count_nonzero(state.last.multipliers[len(problem.feasible) :]) or 1
    return [
        Inequality(
            position,
            response,
            sign,
            sign * (limit - response.level) / response.unit,
            constraint.event_sd / response.unit if are_events else response.quadratic.noise,
            n_check,
            settings.ASSURANCE ** (1 / n_binding),
        )
        for position, (constraint, response, are_events) in enumerate(parts)
        for sign, limit in ((-1, constraint.low), (1, constraint.high))
        if np.isfinite(limit)
    ]


def best_step(
    problem: SearchProblem, state: State, response: Response, stochastic: list[Inequality]
) -> Step:
    """Only constraints, or a function of several means, need the general solver."""
    region, oracle, domain, feasible = state.region, state.oracle, problem.domain, problem.feasible
    around, widths = problem.around(region.x), region.ellipsoid.widths
    box = step_box(around, domain, widths, oracle.poles, exact=not oracle.is_noisy)
    if stochastic or feasible or response.is_curved:
        return Subproblem(response, stochastic, feasible, box, domain, region.most_radius).step()
    box = without_idle(box, response.quadratic, domain.x)
    return bounded_step(response, box, domain, region.most_radius)
