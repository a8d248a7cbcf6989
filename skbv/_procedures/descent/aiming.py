"""Where the next round goes: onward, back, or afresh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._models.surfaces.surface import Surface
from skbv._procedures.descent import adaptation
from skbv._procedures.descent.reading import Round
from skbv._procedures.descent.settings import Settings
from skbv._procedures.descent.state import Aim, State
from skbv._procedures.descent.step import Step
from skbv._typing import Array

CLEARLY = 3.0  # standard deviations by which one point must differ from another to count
_RETREAT, _RETREAT_TRUST = 0.6, 2.0  # the ellipsoid's factor and the longest step after a bad one
_MOSTLY = 0.6  # of the points: if more fail, that is no edge beside x but too wide an ellipsoid
_TOO_WIDE = 0.4  # its factor then
_EDGE_PINCH, _EDGE_FACTOR = 0.4, 1.0  # across an edge that is in view, and the least all round
_FLAT_FACTOR = 2.0  # of an ellipsoid in which all values were the same
_THOROUGHNESS = 1.5  # the growth of a round that searches a plateau, or again where one stalled


def onward(
    settings: Settings, state: State, round_: Round, surface: Surface, step: Step, pinned: Array
) -> Aim:
    aim, shape = state.aim, adaptation.reshaped(surface, step, pinned)
    length = float(shape.radius((step.x - aim.x) * ~pinned))
    factor = adaptation.widening(surface, step, length, pinned)
    moves, beyond = round_.points - aim.x, state.terrain.beyond_edge(round_.values)
    if round_.is_flat:
        factor = _FLAT_FACTOR
    elif beyond.sum() > _MOSTLY * moves.any(axis=1).sum():
        factor = _TOO_WIDE
    elif (outward := shape.units(moves[beyond].sum(axis=0))).any():
        # Flattened against an edge, the ellipsoid can slide along it.
        shape, factor = shape.pinched(outward, _EDGE_PINCH), max(factor, _EDGE_FACTOR)
    growth = adaptation.round_growth(step, factor) if state.terrain.has_varied else _THOROUGHNESS
    highest = np.fmax.reduce(round_.values_at(aim.x))
    return Aim(
        step.x,
        adaptation.confined(shape.scaled(factor), step.x, settings),
        max(min(aim.size * growth, state.n_evaluations), aim.least_size),
        aim.least_size,
        ceiling=float(highest + CLEARLY * surface.scatter * surface.unit),
        trust=2 * aim.trust,
    )


def retreat(settings: Settings, state: State) -> State:
    """Go back to the last point, for a fresh and closer look and a shorter step."""
    aim, back, domain, terrain = state.aim, state.last.x, settings.domain, state.terrain
    landed = (aim.x != back) & ((aim.x <= domain.low) | (aim.x >= domain.high))
    ellipsoid = adaptation.confined(aim.ellipsoid.scaled(_RETREAT), back, settings)
    return replace(
        state,
        aim=Aim(back, ellipsoid, aim.size, aim.least_size, trust=_RETREAT_TRUST),
        terrain=replace(terrain, poles=terrain.poles | landed),
        n_idle=state.n_idle + (not terrain.is_noisy),
    )


def restart(settings: Settings, state: State, x: Array, scale: float) -> State:
    """Descend again from x, with this multiple of the first widths."""
    size = _THOROUGHNESS * state.aim.least_size
    aim = Aim(x, adaptation.first_ellipsoid(settings, x, scale), size, size)
    return replace(state, aim=aim, is_checked=False, record=np.inf, n_idle=0)


def follow(settings: Settings, aim: Aim, round_: Round, x: Array) -> Aim:
    """The round was not of this aim, so go where it was, and be as wide."""
    ratios = round_.widths(x) / aim.ellipsoid.widths
    ellipsoid = aim.ellipsoid.stretched(np.where(ratios > 0, ratios, 1))
    return replace(
        aim, x=x, ellipsoid=adaptation.confined(ellipsoid, x, settings), is_settled=False
    )
