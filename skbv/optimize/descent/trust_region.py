"""Where the next round goes: on to the end of the step, back to the last point, or afresh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent import geometry
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.state import State, TrustRegion
from skbv.optimize.descent.step import Step
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.prediction import Response


def first_region(problem: SearchProblem, x: Array, size: float, widths: Array) -> TrustRegion:
    may_rotate = len(x) <= settings.MOST_TO_ROTATE
    ellipsoid = Ellipsoid.along_axes(widths, may_rotate=may_rotate)
    return TrustRegion(x, geometry.confined(ellipsoid, x, problem), size, size)


def onward(
    problem: SearchProblem, state: State, rounds: list[Round], responses: list[Response], step: Step
) -> TrustRegion:
    """The region at the end of the step. The lists have an entry for each statistic."""
    region, oracle, own, response = state.region, state.oracle, rounds[0], responses[0]
    shape = geometry.reshaped(step)
    radius = shape.radius((step.x - region.x) * ~shape.pinned)
    scatter, has_events = response.surface.scatter, any(oracle.are_events)
    factor = geometry.widening(step, radius, scatter, has_events=has_events)
    is_beyond = ~(own.values <= oracle.edge) & (not oracle.is_erratic)
    if all(one.is_flat for one in rounds):
        factor = 1 / settings.SHRINK
    elif is_beyond.sum() > settings.MOSTLY_FAILED * np.sum(~own.is_central):
        factor = settings.SHRINK
    elif (outward := shape.units(np.sum(own.points[is_beyond] - region.x, axis=0))).any():
        # Flattened against an edge of the domain, the ellipsoid can slide along it.
        shape, factor = shape.pinched(outward, settings.SHRINK), max(factor, 1)
    shape = shape.stretched(factor)
    if problem.feasible.is_hard.any() and own.widths.all():  # There may be no room for more.
        shape = shape.within(settings.MOST_FACTOR * own.widths)
    if problem.domain.crn and response.least_noise and not response.is_curved:
        # A rare event may change the slope as well as the level. Contrasts that have missed it
        # would seem ever more precise as they widen.
        shape = shape.within(state.first_widths)

    # Rounds grow once neither steps nor a narrower ellipsoid make headway.
    size = region.size
    if not oracle.has_varied:
        size *= settings.THOROUGHNESS
    elif step.gain <= settings.WEAK_GAIN * step.noise_gain and factor > settings.SLOW_SHRINKING:
        size *= settings.ROUND_GROWTH
    elif step.gain > settings.STRONG_GAIN * step.noise_gain:
        size *= 1 / settings.ROUND_GROWTH

    ceilings = [
        np.fmax.reduce(values) + settings.CLEARLY * one.quadratic.scatter * one.unit
        for values, one in zip(heights(problem, rounds), responses)
    ]
    ceilings[0] += step.rise * response.unit
    level_share = settings.LEVEL_SHARE * response.is_curved
    return TrustRegion(
        step.x,
        geometry.confined(shape, step.x, problem),
        max(min(size, state.n_evaluations), region.least_size),
        region.least_size,
        tuple(ceilings),
        most_radius=2 * region.most_radius,
        centre_share=settings.CONSTRAINT_SHARE if step.margin_cost else level_share,
    )


def heights(problem: SearchProblem, rounds: list[Round]) -> list[Array]:
    """The objective's values at the centre, and each stochastic constraint's violations there."""
    own, *others = (one.at_centre for one in rounds)
    return [own, *(c.excess(values).clip(0) for c, values in zip(problem.stochastic, others))]


def retreat(problem: SearchProblem, state: State) -> State:
    """Go back to the last point, for a fresh and closer look and a shorter step."""
    region, domain, oracle = state.region, problem.domain, state.oracle
    has_landed = (region.x != state.last.x) & ((region.x <= domain.low) | (region.x >= domain.high))
    region = moved(problem, region, state.last.x, settings.SHRINK)
    return replace(
        state,
        region=replace(region, ceilings=(), most_radius=settings.RETREAT_RADIUS),
        oracle=replace(oracle, poles=oracle.poles | has_landed),
        n_idle=state.n_idle + (not oracle.is_noisy),
    )


def moved(
    problem: SearchProblem, region: TrustRegion, x: Array, factors: Array | float
) -> TrustRegion:
    """The region at x, with its widths multiplied by these factors."""
    ellipsoid = geometry.confined(region.ellipsoid.stretched(factors), x, problem)
    return replace(region, x=x, ellipsoid=ellipsoid, is_converged=False)


def restart(problem: SearchProblem, state: State, x: Array, scale: float) -> State:
    """Descend again from x, with larger rounds and this multiple of the first widths."""
    size = settings.THOROUGHNESS * state.region.least_size
    region = first_region(problem, x, size, scale * state.first_widths)
    return replace(state, region=region, is_checked=False, best_rank=(np.inf, np.inf), n_idle=0)
