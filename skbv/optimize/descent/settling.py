"""When nothing is left to gain nearby, and whether that can be believed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv.optimize.descent.aiming import restart
from skbv.optimize.descent.reading import Round
from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.state import State
from skbv.optimize.descent.step import Step
from skbv.optimize.descent.verdict import NEGLIGIBLE
from skbv.optimize.surrogate.response import Response
from skbv.optimize.surrogate.tails import CLEARLY

_MOST_IDLE = 12  # rounds without a better value, after which an exact function has stalled
_LEAST_ROUNDS = 3  # before settling; the first may be far too wide to show anything
# Near a minimum of 0, rounding never ends the search. These do: shares of the gain so far, and of
# the first widths.
_SMALL_GAIN, _SMALL_STEP = 1e-17, 1e-6
_ROUGH = 0.03  # the misfit over the values' spread; a smooth function's vanishes with the ellipsoid
_RESTART_SCALE = 0.1  # of the first widths


def is_settled(settings: Settings, state: State, rounds: list[Round], step: Step) -> bool:
    last, terrain, round_ = state.last, state.terrain, rounds[0]
    if state.n_idle >= _MOST_IDLE or (state.aim.is_settled and not terrain.is_noisy):
        return True
    is_early = len(state.history) + 1 < _LEAST_ROUNDS or terrain.tails.is_provisional
    if is_early or all(one.is_flat for one in rounds):
        return False
    unrest = np.abs(step.x - last.x) + step.blur * state.aim.ellipsoid.widths * ~step.blocked
    small = _SMALL_GAIN * last.gain * (np.median(unrest / settings.first_widths) <= _SMALL_STEP)
    return bool(
        last.resolution + last.concession
        <= max(settings.tol or 0, 4 * round_.rounding_at(last.x), small)
    )


def settle(settings: Settings, state: State, scatter: float) -> State:
    """Aim a check at the incumbent.

    On a kink or an edge, though, the ellipsoid can shrink too soon, and probes miss the way along
    it. Such a point is checked only once a fresh descent has failed to improve on it.
    """
    point, terrain = state.incumbent, state.terrain
    state = replace(state, last=point)
    is_rough = scatter > _ROUGH and terrain.has_varied and not terrain.is_noisy
    is_new = point.fun < state.stalled_at - max(NEGLIGIBLE * point.gain, settings.tol or 0)
    if is_rough and is_new and not state.aim.is_settled:
        return restart(settings, replace(state, stalled_at=point.fun), point.x, _RESTART_SCALE)
    return replace(state, aim=replace(state.aim, x=point.x, is_settled=True))


def heed_probes(
    settings: Settings, state: State, rounds: list[Round], responses: list[Response]
) -> State:
    """Go on from a probe that is clearly better, with an ellipsoid as wide as it was far."""
    point, is_noisy, crn = state.incumbent, state.terrain.is_noisy, settings.domain.crn
    if not (runs := rounds[0].probes):
        return state
    noise, *noises = (CLEARLY * one.quadratic.noise * one.unit * is_noisy for one in responses)
    gains = (runs.values[:, :1] if crn else point.fun) - runs.values[:, 1:]
    gains = np.nan_to_num(gains.min(axis=0) - 2 * np.ptp(gains, axis=0), nan=-np.inf)
    if not point.is_feasible:
        gains[:] = np.inf
    for limit, one, margin in zip(settings.limits, rounds[1:], noises):
        excess = limit.excess((one.probes or runs).values[:, 1:])
        gains[~(excess <= -margin).all(axis=0)] = -np.inf
    centre, probe = runs.points[0, [0, 1 + gains.argmax()]]
    doubt = point.resolution + point.concession + noise * (not crn)
    if not gains.max() > rounds[0].rounding_at(centre) + (doubt if is_noisy else settings.tol or 0):
        return state
    beaten = replace(point, is_falling=True, is_located=False, resolution=np.inf)
    scale = np.max(np.abs(probe - centre) / settings.first_widths)
    return restart(settings, replace(state, incumbent=beaten), probe, scale)
