"""When nothing is left to gain nearby, and whether that can be believed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._models.surfaces.surface import Surface
from skbv._procedures.descent.aiming import CLEARLY, restart
from skbv._procedures.descent.reading import Round
from skbv._procedures.descent.settings import Settings
from skbv._procedures.descent.state import State
from skbv._procedures.descent.step import Step

_MOST_IDLE = 12  # rounds without a better value, after which an exact function has stalled
_LEAST_ROUNDS = 3  # before settling; the first may be far too wide to show anything
# Near a minimum of 0, rounding never ends the search. These do: shares of the gain so far, and of
# the first widths.
_SMALL_GAIN, _SMALL_STEP = 1e-17, 1e-6
_ROUGH = 0.03  # the misfit over the values' spread; a smooth function's vanishes with the ellipsoid
_RESTART_SCALE = 0.1  # of the first widths
_PROGRESS = 1e-8  # of the gain: the least that makes another restart worth while


def is_settled(settings: Settings, state: State, round_: Round, step: Step) -> bool:
    last, terrain = state.last, state.terrain
    if state.n_idle >= _MOST_IDLE or (state.aim.is_settled and not terrain.is_noisy):
        return True
    is_early = len(state.history) + 1 < _LEAST_ROUNDS or terrain.tails.is_provisional
    if is_early or round_.is_flat:
        return False
    unrest = np.abs(step.x - last.x) + step.blur * state.aim.ellipsoid.widths * ~step.blocked
    small = _SMALL_GAIN * last.gain * (np.median(unrest / settings.first_widths) <= _SMALL_STEP)
    return bool(last.resolution <= max(settings.tol or 0, 4 * round_.rounding_at(last.x), small))


def settle(settings: Settings, state: State, surface: Surface) -> State:
    """Aim a check at the incumbent.

    On a kink or an edge, though, the ellipsoid can shrink too soon, and probes miss the way along
    it. Such a point is checked only once a fresh descent has failed to improve on it.
    """
    point, terrain = state.incumbent, state.terrain
    state = replace(state, last=point)
    is_rough = surface.scatter > _ROUGH and terrain.has_varied and not terrain.is_noisy
    is_new = point.fun < state.stalled_at - max(_PROGRESS * point.gain, settings.tol or 0)
    if is_rough and is_new and not state.aim.is_settled:
        return restart(settings, replace(state, stalled_at=point.fun), point.x, _RESTART_SCALE)
    return replace(state, aim=replace(state.aim, x=point.x, is_settled=True))


def heed_probes(settings: Settings, state: State, round_: Round, surface: Surface) -> State:
    """Go on from a probe that is clearly better, with an ellipsoid as wide as it was far."""
    point, is_noisy, crn = state.incumbent, state.terrain.is_noisy, settings.domain.crn
    if not (found := round_.best_probe(point.fun, paired=crn)):
        return state
    centre, probe, gain = found
    margin = round_.rounding_at(centre) + (point.resolution if is_noisy else settings.tol or 0)
    if is_noisy and not crn:
        margin += CLEARLY * surface.noise * surface.unit
    if not gain > margin:
        return state
    beaten = replace(point, is_falling=True, is_located=False, resolution=np.inf)
    scale = np.max(np.abs(probe - centre) / settings.first_widths)
    return restart(settings, replace(state, incumbent=beaten), probe, scale)
