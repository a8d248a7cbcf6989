"""When nothing is left to gain nearby, and whether probes further off bear that out.

The search has converged once the resolution is below the rounding of the values, or once `tol` and
`xatol` are met. The next round then checks the point, and a probe that is clearly better starts a
new descent.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv.optimize import settings
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.state import State
from skbv.optimize.descent.step import Step
from skbv.optimize.descent.trust_region import restart
from skbv.optimize.surrogate.prediction import Response


def has_converged(problem: SearchProblem, state: State, rounds: list[Round], step: Step) -> bool:
    last, oracle, region = state.last, state.oracle, state.region
    if state.n_idle >= settings.MOST_IDLE or (region.is_converged and not oracle.is_noisy):
        return True
    is_early = len(state.history) + 1 < settings.LEAST_ROUNDS or oracle.outliers.is_provisional
    if is_early or all(one.is_flat for one in rounds):
        return False
    likely_move = np.abs(step.x - last.x) + step.error * region.ellipsoid.widths * ~step.blocked
    is_still = np.median(likely_move / state.first_widths) <= settings.SMALL_STEP
    small_gain = settings.SMALL_GAIN * last.gain * is_still
    if last.left_to_gain <= max(4 * rounds[0].rounding, small_gain):
        return True
    # Each tolerance that the user has given must be met.
    are_met = [last.left_to_gain <= problem.tol] if problem.tol else []
    if problem.xatol is not None:
        are_met.append(all(likely_move <= problem.xatol))
    return bool(are_met) and all(are_met)


def check_incumbent(problem: SearchProblem, state: State, scatter: float) -> State:
    """Have the next round check the incumbent. `scatter` is the surface's, over a typical value.

    On a kink or an edge, the ellipsoid can shrink too soon, and probes miss the way along it. So
    such a point is checked only once a fresh descent has failed to improve on it.
    """
    point, oracle = state.incumbent, state.oracle
    state = replace(state, last=point)
    is_rough = scatter > settings.ROUGH and oracle.has_varied and not oracle.is_noisy
    is_new = point.fun < state.stalled_at - max(settings.NEGLIGIBLE * point.gain, problem.tol or 0)
    if is_rough and is_new and not state.region.is_converged:
        state = replace(state, stalled_at=point.fun)
        return restart(problem, state, point.x, settings.RESTART_SCALE)
    return replace(state, region=replace(state.region, x=point.x, is_converged=True))


def follow_probes(
    problem: SearchProblem, state: State, rounds: list[Round], responses: list[Response]
) -> State:
    """Go on from a probe that is clearly better, with an ellipsoid as wide as the probe was far."""
    (own, *others), point, is_noisy = rounds, state.incumbent, state.oracle.is_noisy
    if not (runs := own.probes):
        return state
    noise, *noises = (settings.CLEARLY * r.quadratic.noise * r.unit * is_noisy for r in responses)
    # A probe's gain is the lesser of those in its two runs, less twice their difference.
    gains = (runs.values[:, :1] if problem.domain.crn else point.fun) - runs.values[:, 1:]
    gains = np.fmax(gains.min(axis=0) - 2 * np.ptp(gains, axis=0), -np.inf)
    if point.violation:
        gains[:] = np.inf
    for constraint, one, margin in zip(problem.stochastic, others, noises):
        excess = constraint.excess((one.probes or runs).values[:, 1:])
        gains[~(excess <= -margin).all(axis=0)] = -np.inf
    needed = point.left_to_gain + noise * (not problem.domain.crn) if is_noisy else problem.tol or 0
    if not gains.max() > own.rounding + needed:
        return state
    probe = runs.points[0, 1 + gains.argmax()]
    beaten = replace(point, is_falling=True, is_located=False, resolution=np.inf)
    scale = np.max(np.abs(probe - own.x) / state.first_widths)
    return restart(problem, replace(state, incumbent=beaten), probe, scale)
