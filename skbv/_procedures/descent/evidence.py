"""What a round and its surface show of the round's centre."""

from __future__ import annotations

import numpy as np

from skbv._core.domain import Domain
from skbv._models.surfaces.polynomial import BOWL
from skbv._models.surfaces.surface import NEAR, Surface
from skbv._models.surfaces.tails import mean_and_stderr
from skbv._procedures.descent.reading import Round
from skbv._procedures.descent.state import Iterate
from skbv._procedures.descent.step import Step
from skbv._procedures.descent.terrain import Terrain
from skbv._typing import Array

_FEW = 10  # repeats
_LOCATED = 0.05  # the resolution, over the noise and over the least likely rise to radius 1
_STEADY = 3.0  # where the variance grows faster than this power, a narrower look would see more


def fresh_value(values: Array, surface: Surface, terrain: Terrain) -> tuple[float, float]:
    """The mean of some repeats, and its standard error.

    Their own scatter may be far below the noise if they are few, or if it comes in rare events.
    """
    tails, n = terrain.tails, np.count_nonzero(~np.isnan(values))
    fun, stderr = mean_and_stderr(values, trim=tails.may_trim)
    if n and (n < _FEW or (tails.are_random and not tails.may_trim)):
        stderr = float(np.fmax(stderr, terrain.is_noisy * surface.unit * surface.noise / n**0.5))
    return fun, stderr


def appraise(
    x: Array,
    round_: Round,
    surface: Surface,
    step: Step,
    start: Iterate,
    domain: Domain,
    terrain: Terrain,
) -> Iterate:
    """The value is from fresh evaluations at x alone, so the choice of x does not flatter it."""
    unit = surface.unit
    fun, stderr = fresh_value(round_.values_at(x), surface, terrain)

    # The gain over the start, by the most precise of the ways that are open.
    gains = [(start.fun - fun, float(np.hypot(start.fun_stderr, stderr)))]
    if (x == domain.x).all():
        gains = [(0.0, 0.0)]
    elif domain.crn and len(paired := round_.differences(x, domain.x)) > 2:
        gains = [mean_and_stderr(paired)]
    if 0 < surface.ellipsoid.radius(domain.x - x) < NEAR:
        # x was chosen to be low on much the same surface, which favours it by about `step.noise`.
        (change,), (error,) = surface.change((domain.x - x)[None])
        gains.append((unit * (change - step.noise), unit * np.hypot(error, step.noise)))
    gain, gain_stderr = min(gains, key=lambda pair: np.nan_to_num(pair[1], nan=np.inf))

    is_fine = step.resolution < _LOCATED * surface.noise
    return Iterate(
        x,
        fun,
        stderr,
        *surface.slopes(),
        gain=float(gain),
        gain_stderr=float(gain_stderr),
        resolution=unit * step.resolution,
        is_falling=step.gain > 2 * step.chance_gain(0.99),
        is_located=is_sharp(surface, step) and is_fine and surface.growth < _STEADY,
    )


def is_sharp(surface: Surface, step: Step) -> bool:
    rise = surface.coefficients(BOWL)[0] - 3 * surface.stderrs(BOWL)[0]
    return bool(step.resolution < _LOCATED * rise)
