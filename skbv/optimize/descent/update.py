"""Taking in a round: judge the step that led to it, fit the surfaces, and choose the next region.

Lists of rounds, windows and responses have an entry for each statistic: first the objective, and
then those of the stochastic constraints.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent import convergence, trust_region
from skbv.optimize.descent.assessment import assess, fresh_value
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.state import Iterate, State, TrustRegion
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


def absorb_round(problem: SearchProblem, state: State, rounds: list[Round]) -> State:
    own, region, crn, objective = rounds[0], state.region, problem.domain.crn, problem.objective
    x = own.x
    if (x != region.x).any():  # Another release, or another budget, proposed this round.
        ratios = own.widths / region.ellipsoid.widths
        region = trust_region.moved(problem, region, x, np.where(ratios > 0, ratios, 1))
    is_revisit = (x == state.last.x).all()
    oracle = state.oracle.after(rounds, state.incumbent.gain, has_worked=is_revisit)
    edge = None if oracle.is_erratic else oracle.edge
    news = [r.rows(paired=crn, edge=edge if r is own else None, worst=oracle.worst) for r in rounds]
    rows = [Contrasts.joined([*pair]) for pair in zip(news, state.windows)] or news
    size = max(settings.LEAST_WINDOW, 2 * n_terms(region.ellipsoid))
    size = min(size, MOST_FLOATS // (2 * np.prod(rows[0].points.shape[1:])) or 1)
    windows = tuple(part[:size] for part in rows)
    state = replace(state, region=region, oracle=oracle, windows=windows, is_checked=False)
    if not len(own.at_centre):  # Part of a round can only add to the windows.
        return state

    nears = [np.flatnonzero(radii(part, x, region.ellipsoid) < settings.FURTHEST) for part in rows]
    ceilings = region.ceilings if region.ceilings and not is_revisit else [np.inf] * len(rows)
    heights = trust_region.heights(problem, rounds)
    if not all(len(near) and any(h <= top) for near, h, top in zip(nears, heights, ceilings)):
        return trust_region.retreat(problem, state)

    windows = tuple(part[near[:size]] for part, near in zip(rows, nears))
    is_mean = isinstance(objective, Mean)
    # Under common random numbers, outliers that are alike everywhere cancel within a run.
    if is_mean and oracle.is_noisy and not crn:
        fitter, n_new = SurfaceFitter(windows[0], x, region.ellipsoid), sum(nears[0] < len(news[0]))
        surface, other, outliers = fit_mean(fitter, n_new, oracle.outliers)
        oracle, response = replace(oracle, outliers=outliers), Response(objective, surface)
        guide = response if other is surface else Response(objective, other)
    else:
        response = guide = _fit(objective, windows[0], region, has_minimum=is_mean)
    others = [
        _fit(constraint.statistic, window, region, are_events * constraint.event_sd)
        for constraint, window, are_events in zip(
            problem.stochastic, windows[1:], oracle.are_events
        )
    ]
    state = replace(state, oracle=oracle, windows=windows, is_checked=own.is_check)
    return _advance(problem, state, rounds, [response, *others], guide)


def _fit(
    statistic: Statistic,
    rows: Contrasts,
    region: TrustRegion,
    least_noise: Array | float = 0,
    *,
    has_minimum: bool = False,
) -> Response:
    if isinstance(statistic, FunctionOfMeans):
        statistic, rows, _ = statistic.whitened(rows)
        least_noise = 0
    fitter = SurfaceFitter(rows, region.x, region.ellipsoid, least_noise)
    return Response(statistic, fitter.fit(has_minimum=has_minimum))


def _advance(
    problem: SearchProblem,
    state: State,
    rounds: list[Round],
    responses: list[Response],
    guide: Response,
) -> State:
    """The `guide` says where to step. All else is judged by the objective's own response."""
    own, (response, *others), is_guided = rounds[0], responses, state.last.is_guided
    inequalities = _inequalities(problem, state, len(own.values), others)
    step = _step(problem, state, response, inequalities)
    if guide is not response:
        guided = _step(problem, state, guide, inequalities)
        step, is_guided = replace(step, x=guided.x), is_guided or guided.is_sharp
    fun, stderr = fresh_value(own.values_at(problem.domain.x), response, state.oracle)
    if np.isfinite(stderr):
        state = replace(state, start=replace(state.start, fun=fun, fun_stderr=stderr))
    state = _visit(
        state, replace(assess(problem, state, rounds, response, step), is_guided=is_guided)
    )

    if convergence.has_converged(problem, state, rounds, step):
        state = convergence.check_incumbent(problem, state, response.surface.scatter)
    else:
        state = replace(state, region=trust_region.onward(problem, state, rounds, responses, step))
    n_runs = max((one.runs_to_confirm(state.region.x - own.x) for one in inequalities), default=0)
    state = replace(state, region=replace(state.region, n_confirming=n_runs))
    return convergence.follow_probes(problem, state, rounds, responses)


def _inequalities(
    problem: SearchProblem, state: State, n_round: int, responses: list[Response]
) -> list[Inequality]:
    """One for each finite end of a stochastic constraint. Those that bind share the assurance."""
    budget, parts = problem.budget, zip(problem.stochastic, responses, state.oracle.are_events)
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


def _step(
    problem: SearchProblem, state: State, response: Response, inequalities: list[Inequality]
) -> Step:
    region, oracle, domain, feasible = state.region, state.oracle, problem.domain, problem.feasible
    around, widths = problem.around(region.x), region.ellipsoid.widths
    box = step_box(around, domain, widths, oracle.poles, exact=not oracle.is_noisy)
    if inequalities or feasible or response.is_curved:
        return Subproblem(response, inequalities, feasible, box, domain, region.most_radius).step()
    box = without_idle(box, response.quadratic, domain.x)
    return bounded_step(response, box, domain, region.most_radius)


def _visit(state: State, point: Iterate) -> State:
    """Record the point. With noise, the latest point is the best that the evidence can name."""
    start, incumbent, is_noisy = state.start, state.incumbent, state.oracle.is_noisy
    if (point.x == start.x).all() or np.isnan(start.fun):
        start = point = replace(point, gain=0.0, gain_stderr=0.0)
    is_first = np.isnan(incumbent.fun)
    if is_noisy or is_first or point.rank < incumbent.rank or (point.x == incumbent.x).all():
        incumbent = point
    return replace(
        state,
        start=start,
        last=point,
        incumbent=incumbent,
        confirmed=point if state.is_checked and not point.violation else state.confirmed,
        best_rank=min(state.best_rank, point.rank),
        n_idle=0 if is_noisy or point.rank < state.best_rank else state.n_idle + 1,
    )
