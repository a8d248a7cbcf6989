"""Taking in a round: judge the step that led to it, fit the surface, and aim again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv.optimize.descent import aiming, settling
from skbv.optimize.descent.evidence import appraise, fresh_value, is_sharp
from skbv.optimize.descent.limits import ASSURANCE, CHECK_SHARE, Side
from skbv.optimize.descent.reading import Round
from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.state import Aim, Iterate, State
from skbv.optimize.descent.step import Step, choose_step, step_box, without_idle
from skbv.optimize.descent.subproblem import Subproblem
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.figures import Figure, Function, Mean
from skbv.optimize.surrogate.outliers import fit_mean
from skbv.optimize.surrogate.polynomial import n_terms
from skbv.optimize.surrogate.response import Response
from skbv.optimize.surrogate.surface import FURTHEST, SurfaceFitter, radii
from skbv.stats.limits import MOST_FLOATS

# The window's rows. Rounds grow and their rows are limited, so it holds most of the evaluations.
_LEAST_ROWS = 600


def absorb_round(settings: Settings, state: State, rounds: list[Round]) -> State:
    """The round is read once for each figure: the objective, and then those of the limits."""
    round_, crn = rounds[0], settings.domain.crn
    x = round_.centre(state.aim.x)
    aim = state.aim if (x == state.aim.x).all() else aiming.follow(settings, state.aim, round_, x)
    is_revisit = bool((x == state.last.x).all())
    terrain = state.terrain.after(rounds, x, state.incumbent.gain, has_worked=is_revisit)
    edges = [None if terrain.is_erratic else terrain.edge] + [None] * len(settings.limits)
    news = [one.rows(paired=crn, edge=e, worst=terrain.worst) for one, e in zip(rounds, edges)]
    rows = [Contrasts.joined([new, old]) for new, old in zip(news, state.windows)] or news
    size = _window_size(rows[0], aim.ellipsoid.may_turn)
    windows = tuple(part[:size] for part in rows)
    state = replace(state, aim=aim, terrain=terrain, windows=windows, is_checked=False)

    heights = aiming.heights(settings, rounds, x)
    if not len(heights[0]):  # part of a round, which can only add to the window
        return state
    nears = [np.flatnonzero(radii(part, x, aim.ellipsoid) < FURTHEST) for part in rows]
    ceilings = aim.ceilings if aim.ceilings and not is_revisit else [np.inf] * len(rows)
    if not all(len(n) and np.any(h <= top) for n, h, top in zip(nears, heights, ceilings)):
        return aiming.retreat(settings, state)

    windows = tuple(part[near[:size]] for part, near in zip(rows, nears))
    objective, is_mean = settings.objective, isinstance(settings.objective, Mean)
    # Outliers that are alike everywhere cancel within a run.
    if is_mean and terrain.is_noisy and not crn:
        fitter, n_new = SurfaceFitter(windows[0], x, aim.ellipsoid), np.sum(nears[0] < len(news[0]))
        surface, other, tails = fit_mean(fitter, int(n_new), terrain.tails)
        terrain, response = replace(terrain, tails=tails), Response(objective, surface)
        guide = response if other is surface else Response(objective, other)
    else:
        response = guide = _fit(objective, windows[0], aim, is_bowl=is_mean)
    others = [
        _fit(limit.figure, window, aim, are_events * limit.event_sd)
        for limit, window, are_events in zip(settings.limits, windows[1:], terrain.are_events)
    ]
    state = replace(state, terrain=terrain, windows=windows, is_checked=round_.is_check)
    return _advance(settings, state, rounds, [response, *others], guide)


def _window_size(rows: Contrasts, may_turn: bool) -> int:
    _, per_row, p = rows.points.shape
    return min(max(_LEAST_ROWS, 2 * n_terms(p, may_turn)), max(MOST_FLOATS // (2 * per_row * p), 1))


def _fit(
    figure: Figure, rows: Contrasts, aim: Aim, least_sd: float = 0, *, is_bowl: bool = False
) -> Response:
    if isinstance(figure, Function):
        (figure, rows), least_sd = figure.whitened(rows), 0
    fitter = SurfaceFitter(rows, aim.x, aim.ellipsoid, least_sd)
    return Response(figure, fitter.fit(is_bowl=is_bowl))


def _advance(
    settings: Settings,
    state: State,
    rounds: list[Round],
    responses: list[Response],
    guide: Response,
) -> State:
    """The `guide` says where to step. All else is judged by the objective's own response."""
    response, sides = responses[0], _sides(settings, state, rounds[0], responses[1:])
    step = guided = _step(settings, state, response, sides)
    if guide is not response:
        guided = _step(settings, state, guide, sides)
        step = replace(step, x=guided.x)
    fun, stderr = fresh_value(rounds[0].values_at(settings.domain.x), response, state.terrain)
    if np.isfinite(stderr):
        state = replace(state, start=replace(state.start, fun=fun, fun_stderr=stderr))
    point = appraise(settings, state, rounds, response, step)
    is_guided = state.last.is_guided or (guide is not response and is_sharp(guided))
    state = _visit(state, replace(point, is_guided=is_guided))

    if settling.is_settled(settings, state, rounds, step):
        state = settling.settle(settings, state, response.surface.scatter)
    else:
        state = replace(state, aim=aiming.onward(settings, state, rounds, responses, step))
    n_confirming = max((side.runs_to_confirm(state.aim.x - point.x) for side in sides), default=0)
    state = replace(state, aim=replace(state.aim, n_confirming=n_confirming))
    return settling.heed_probes(settings, state, rounds, responses)


def _sides(
    settings: Settings, state: State, round_: Round, responses: list[Response]
) -> list[Side]:
    budget, limits = settings.budget, zip(settings.limits, responses, state.terrain.are_events)
    n_check = max(min(CHECK_SHARE * budget, budget - state.n_evaluations), len(round_.values))
    n_binding = int(np.count_nonzero(state.last.prices[len(settings.region) :])) or 1
    return [
        Side(position, response, sign, bound, noise, n_check, ASSURANCE ** (1 / n_binding))
        for position, (limit, response, are_events) in enumerate(limits)
        for noise in [limit.event_sd / response.unit if are_events else response.quadratic.noise]
        for sign, bound in ((-1, limit.low), (1, limit.high))
        if np.isfinite(bound)
    ]


def _step(settings: Settings, state: State, response: Response, sides: list[Side]) -> Step:
    aim, terrain, domain = state.aim, state.terrain, settings.domain
    around, widths = settings.around(aim.x), aim.ellipsoid.widths
    box = step_box(around, domain, widths, terrain.poles, exact=not terrain.is_noisy)
    if sides or len(settings.region) or response.is_curved:
        return Subproblem(response, sides, settings.region, box, domain, aim.trust).step()
    box = without_idle(box, response.quadratic, domain.x)
    return choose_step(response, box, domain, aim.trust)


def _visit(state: State, point: Iterate) -> State:
    start, incumbent, is_noisy = state.start, state.incumbent, state.terrain.is_noisy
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
        confirmed=point if state.is_checked and point.is_feasible else state.confirmed,
        record=min(state.record, point.rank),
        n_idle=0 if is_noisy or point.rank < state.record else state.n_idle + 1,
    )
