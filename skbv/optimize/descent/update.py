"""Taking in a round: judge the step that led to it, fit the surfaces, and choose the next region.

Lists of rounds, rows and responses have an entry for each statistic: first the objective, and
then those of the stochastic constraints.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv.optimize import settings
from skbv.optimize.descent import convergence, models, scales, trust_region
from skbv.optimize.descent.assessment import assess, fresh_value
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import DECADES, Round
from skbv.optimize.descent.state import Iterate, State
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.surface import radii


def absorb_round(problem: SearchProblem, state: State, rounds: list[Round]) -> State:
    own, region, crn, before = rounds[0], state.region, problem.domain.crn, state.oracle
    if (own.x != region.x).any():  # Another release, or another budget, proposed this round.
        ratios = own.widths / region.ellipsoid.widths
        region = trust_region.moved(problem, region, own.x, np.where(ratios > 0, ratios, 1))
    is_revisit = (own.x == state.last.x).all()
    paired = own.gains_over(problem.domain.x) if crn and own.is_check else np.empty(0)
    oracle = before.with_failures(own, state.incumbent.gain, has_worked=is_revisit)
    oracle = oracle.with_noise(rounds, paired)
    if own.batches[0].role == DECADES and len(own.at_centre):
        return scales.rescaled(problem, replace(state, oracle=oracle), own)

    edge = None if oracle.is_erratic else oracle.edge
    news = [r.rows(paired=crn, edge=edge if r is own else None, worst=oracle.worst) for r in rounds]
    rows = [Contrasts.joined([*pair]) for pair in zip(news, state.windows)] or news
    size = models.window_size(rows[0], region)
    # A check that took a statistic for exact is void once that statistic has had an event.
    is_void = any(
        new.n_events > old.n_events == 0 for new, old in zip(oracle.events, before.events)
    )
    state = replace(
        state,
        region=region,
        oracle=oracle,
        windows=tuple(part[:size] for part in rows),
        confirmed=None if is_void else state.confirmed,
        is_checked=False,
        n_checked=(state.n_checked + len(own.values)) * region.is_converged,
    )
    if not len(own.at_centre):  # Part of a round can only add to the windows.
        return state

    nears = [np.flatnonzero(radii(r, own.x, region.ellipsoid) < settings.FURTHEST) for r in rows]
    ceilings = region.ceilings if region.ceilings and not is_revisit else [np.inf] * len(rows)
    heights = trust_region.heights(problem, rounds)
    if not all(len(near) and any(h <= top) for near, h, top in zip(nears, heights, ceilings)):
        return trust_region.retreat(problem, state)

    rows = windows = [part[near[:size]] for part, near in zip(rows, nears)]
    if state.earlier and not own.is_check:
        pairs = zip(windows, state.earlier)
        rows = [
            Contrasts.joined([new, models.nearest(old, region, settings.NEAR)])
            for new, old in pairs
        ]
    responses, guide, oracle = models.fit_responses(
        problem, state, rows, sum(nears[0] < len(news[0]))
    )
    state = replace(state, oracle=oracle, windows=tuple(windows), is_checked=own.is_check)
    state = _advance(problem, state, rounds, responses, guide)

    # An ellipsoid that shrank while the oracle seemed exact would take long to widen again.
    has_events = any(map(np.any, oracle.least_noises(problem.statistics)))
    is_narrow = np.median(region.ellipsoid.widths / state.first_widths) < settings.FAR_TOO_NARROW
    if has_events and is_narrow and not (state.has_widened or state.region.is_converged):
        return trust_region.restart(problem, replace(state, has_widened=True), own.x, 1)
    return state


def _advance(
    problem: SearchProblem,
    state: State,
    rounds: list[Round],
    responses: list[Response],
    guide: Response,
) -> State:
    """The `guide` says where to step. All else is judged by the objective's own response."""
    own, response, is_guided = rounds[0], responses[0], state.last.is_guided
    stochastic = models.inequalities(problem, state, responses, len(own.values))
    step = models.best_step(problem, state, response, stochastic)
    if guide is not response:
        guided = models.best_step(problem, state, guide, stochastic)
        step, is_guided = replace(step, x=guided.x), is_guided or guided.is_sharp
    fun, stderr = fresh_value(own.values_at(problem.domain.x), response, state.oracle)
    if np.isfinite(stderr):
        state = replace(state, start=replace(state.start, fun=fun, fun_stderr=stderr))
    point = assess(problem, state, rounds, responses, step)
    state = _visit(state, replace(point, is_guided=is_guided))

    if convergence.has_converged(problem, state, rounds, step):
        state = convergence.check_incumbent(problem, state, response.surface.scatter)
    else:
        state = replace(state, region=trust_region.onward(problem, state, rounds, responses, step))
    n_runs = max((one.runs_to_confirm(state.region.x - own.x) for one in stochastic), default=0)
    state = replace(state, region=replace(state.region, n_confirming=n_runs))
    return convergence.follow_probes(problem, state, rounds, responses)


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
