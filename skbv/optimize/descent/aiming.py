"""Where the next round goes: onward, back, or afresh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.optimize.descent import adaptation
from skbv.optimize.descent.reading import Round
from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.state import Aim, State
from skbv.optimize.descent.step import Step
from skbv.optimize.surrogate.response import Response
from skbv.optimize.surrogate.tails import CLEARLY

_SHRINK = 0.5  # of an ellipsoid that has proved too wide; its inverse, of one that shows nothing
_RETREAT_TRUST = 2.0  # the longest step after a bad one
_MOSTLY = 0.6  # of the points: if more fail, that is no edge beside x but too wide an ellipsoid
# Of a round, for repeats of its centre: the level there sets a square's slope, and decides a limit.
_LEVEL_SHARE, _LIMIT_SHARE = 0.4, 0.55
_THOROUGHNESS = 1.5  # the growth of a round that searches a plateau, or again where one stalled


def onward(
    settings: Settings, state: State, rounds: list[Round], responses: list[Response], step: Step
) -> Aim:
    """`rounds` and `responses` have an entry for each figure."""
    aim, round_, shape = state.aim, rounds[0], adaptation.reshaped(step)
    length = float(shape.radius((step.x - aim.x) * ~shape.pinned))
    scatter, has_events = responses[0].surface.scatter, any(state.terrain.are_events)
    factor = adaptation.widening(step, length, scatter, has_events=has_events)
    moves, beyond = round_.points - aim.x, state.terrain.beyond_edge(round_.values)
    if all(one.is_flat for one in rounds):
        factor = 1 / _SHRINK
    elif beyond.sum() > _MOSTLY * moves.any(axis=1).sum():
        factor = _SHRINK
    elif (outward := shape.units(moves[beyond].sum(axis=0))).any():
        # Flattened against an edge, the ellipsoid can slide along it.
        shape, factor = shape.pinched(outward, _SHRINK), max(factor, 1)
    growth = adaptation.round_growth(step, factor) if state.terrain.has_varied else _THOROUGHNESS
    shape = shape.scaled(factor)
    if settings.region.is_hard.any() and (drawn := round_.widths(aim.x)).all():
        shape = shape.within(adaptation.MOST_FACTOR * drawn)  # there may be no room for more
    return Aim(
        step.x,
        adaptation.confined(shape, step.x, settings),
        max(min(aim.size * growth, state.n_evaluations), aim.least_size),
        aim.least_size,
        ceilings=_ceilings(settings, aim.x, rounds, responses, step),
        trust=2 * aim.trust,
        centre_share=_LIMIT_SHARE if step.concession else _LEVEL_SHARE * responses[0].is_curved,
    )


def heights(settings: Settings, rounds: list[Round], x: Array) -> list[Array]:
    """At x: the objective's values, and how far those of each limit's figure lie beyond it."""
    own, *others = (one.values_at(x) for one in rounds)
    return [own, *(limit.excess(values).clip(0) for limit, values in zip(settings.limits, others))]


def _ceilings(
    settings: Settings, x: Array, rounds: list[Round], responses: list[Response], step: Step
) -> tuple[float, ...]:
    highest = np.array([np.fmax.reduce(values) for values in heights(settings, rounds, x)])
    highest += [CLEARLY * response.quadratic.scatter * response.unit for response in responses]
    highest[0] += step.rise * responses[0].unit
    return tuple(highest.tolist())


def retreat(settings: Settings, state: State) -> State:
    """Go back to the last point, for a fresh and closer look and a shorter step."""
    aim, back, domain, terrain = state.aim, state.last.x, settings.domain, state.terrain
    landed = (aim.x != back) & ((aim.x <= domain.low) | (aim.x >= domain.high))
    ellipsoid = adaptation.confined(aim.ellipsoid.scaled(_SHRINK), back, settings)
    return replace(
        state,
        aim=replace(
            aim, x=back, ellipsoid=ellipsoid, ceilings=(), trust=_RETREAT_TRUST, is_settled=False
        ),
        terrain=replace(terrain, poles=terrain.poles | landed),
        n_idle=state.n_idle + (not terrain.is_noisy),
    )


def restart(settings: Settings, state: State, x: Array, scale: float) -> State:
    """Descend again from x, with this multiple of the first widths."""
    size = _THOROUGHNESS * state.aim.least_size
    aim = Aim(x, adaptation.first_ellipsoid(settings, x, scale), size, size)
    return replace(state, aim=aim, is_checked=False, record=(np.inf, np.inf), n_idle=0)


def follow(settings: Settings, aim: Aim, round_: Round, x: Array) -> Aim:
    """The round was not of this aim, so go where it was, and be as wide."""
    ratios = round_.widths(x) / aim.ellipsoid.widths
    ellipsoid = aim.ellipsoid.stretched(np.where(ratios > 0, ratios, 1))
    return replace(
        aim, x=x, ellipsoid=adaptation.confined(ellipsoid, x, settings), is_settled=False
    )
