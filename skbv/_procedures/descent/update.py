"""Taking in a round: judge the step that led to it, fit the surface, and aim again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._models.surfaces.contrasts import Contrasts
from skbv._models.surfaces.outliers import fit_mean
from skbv._models.surfaces.polynomial import n_terms
from skbv._models.surfaces.surface import FURTHEST, Surface, SurfaceFitter, radii
from skbv._procedures.descent import aiming, settling
from skbv._procedures.descent.adaptation import pinned_inputs
from skbv._procedures.descent.evidence import appraise, fresh_value, is_sharp
from skbv._procedures.descent.reading import Round
from skbv._procedures.descent.settings import Settings
from skbv._procedures.descent.state import Iterate, State
from skbv._procedures.descent.step import Step, choose_step, step_box, without_idle
from skbv._typing import Array

# The window's rows. Rounds grow and their rows are limited, so it holds most of the evaluations.
_LEAST_ROWS, _ROWS_PER_TERM, _MOST_FLOATS = 600, 2, 2**22


def absorb_round(settings: Settings, state: State, round_: Round) -> State:
    x, crn = round_.centre(state.aim.x), settings.domain.crn
    aim = state.aim if (x == state.aim.x).all() else aiming.follow(settings, state.aim, round_, x)
    is_revisit = bool((x == state.last.x).all())
    terrain = state.terrain.after(round_, x, state.incumbent.gain, has_worked=is_revisit)
    edge = None if terrain.is_erratic else terrain.edge
    new = round_.rows(paired=crn, edge=edge, worst=terrain.worst)
    rows = Contrasts.joined([new, state.window]) if state.window else new
    size = _window_size(rows, aim.ellipsoid.may_turn)
    state = replace(state, aim=aim, terrain=terrain, window=rows[:size], is_checked=False)

    here, is_near = round_.values_at(x), radii(rows, x, aim.ellipsoid) < FURTHEST
    if not len(here):  # part of a round, which can only add to the window
        return state
    if not (is_near.any() and np.any(here <= (np.inf if is_revisit else aim.ceiling))):
        return aiming.retreat(settings, state)

    window = rows[np.flatnonzero(is_near)[:size]]
    pinned = pinned_inputs(aim.ellipsoid, settings.domain.is_whole)
    fitter = SurfaceFitter(window, x, aim.ellipsoid, pinned)
    if terrain.is_noisy and not crn:  # outliers that are alike everywhere cancel within a run
        surface, guide, tails = fit_mean(fitter, int(is_near[: len(new)].sum()), terrain.tails)
        terrain = replace(terrain, tails=tails)
    else:
        surface = guide = fitter.fit()
    state = replace(state, terrain=terrain, window=window, is_checked=round_.is_check)
    return _advance(settings, state, round_, surface, guide, pinned)


def _window_size(rows: Contrasts, may_turn: bool) -> int:
    _, per_row, p = rows.points.shape
    wanted = max(_LEAST_ROWS, _ROWS_PER_TERM * n_terms(p, may_turn))
    return min(wanted, max(_MOST_FLOATS // (per_row * p), 1))


def _advance(
    settings: Settings, state: State, round_: Round, surface: Surface, guide: Surface, pinned: Array
) -> State:
    """The `guide` says where to step. All else is judged by the mean's own `surface`."""
    step = guided = _step(settings, state, surface, pinned)
    if guide is not surface:
        guided = _step(settings, state, guide, pinned)
        step = replace(step, x=guided.x)
    domain, terrain, start = settings.domain, state.terrain, state.start
    fun, stderr = fresh_value(round_.values_at(domain.x), surface, terrain)
    if np.isfinite(stderr):
        start = replace(start, fun=fun, fun_stderr=stderr)
    point = appraise(state.aim.x, round_, surface, step, start, domain, terrain)
    is_guided = state.last.is_guided or (guide is not surface and is_sharp(guide, guided))
    state = _visit(replace(state, start=start), replace(point, is_guided=is_guided))

    if settling.is_settled(settings, state, round_, step):
        state = settling.settle(settings, state, surface)
    else:
        state = replace(state, aim=aiming.onward(settings, state, round_, surface, step, pinned))
    return settling.heed_probes(settings, state, round_, surface)


def _step(settings: Settings, state: State, surface: Surface, pinned: Array) -> Step:
    aim, terrain, domain = state.aim, state.terrain, settings.domain
    around, widths = settings.around(aim.x), aim.ellipsoid.widths
    box = step_box(around, domain, widths, terrain.poles, exact=not terrain.is_noisy)
    return choose_step(surface, without_idle(box, surface, domain.x), domain, pinned, aim.trust)


def _visit(state: State, point: Iterate) -> State:
    start, incumbent, is_noisy = state.start, state.incumbent, state.terrain.is_noisy
    if (point.x == start.x).all() or np.isnan(start.fun):
        start = point = replace(point, gain=0.0, gain_stderr=0.0)
    if is_noisy or not point.fun >= incumbent.fun or (point.x == incumbent.x).all():
        incumbent = point
    return replace(
        state,
        start=start,
        last=point,
        incumbent=incumbent,
        record=min(state.record, point.fun),
        n_idle=0 if is_noisy or point.fun < state.record else state.n_idle + 1,
    )
