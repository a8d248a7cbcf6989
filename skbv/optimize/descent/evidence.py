"""What a round and its surface show of the round's centre."""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.optimize.descent.reading import Round
from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.state import Iterate, State
from skbv.optimize.descent.step import Step
from skbv.optimize.descent.terrain import Terrain
from skbv.optimize.surrogate.figures import SumOfSquares
from skbv.optimize.surrogate.regression import Regression
from skbv.optimize.surrogate.response import Response
from skbv.optimize.surrogate.scatter import PLAIN_POWER
from skbv.optimize.surrogate.surface import NEAR
from skbv.optimize.surrogate.tails import mean_and_stderr

_FEW = 10  # repeats
_LOCATED = 0.05  # the resolution, over the noise and over the least likely rise to radius 1


def fresh_value(values: Array, response: Response, terrain: Terrain) -> tuple[float, float]:
    """The mean of some repeats, and its standard error.

    Their own scatter may be far below the noise if they are few, or if it comes in rare events.
    """
    tails, n = terrain.tails, np.count_nonzero(~np.isnan(values))
    fun, stderr = mean_and_stderr(values, trim=tails.may_trim)
    if n and (n < _FEW or (tails.are_random and not tails.may_trim)):
        noise = terrain.is_noisy * response.unit * response.quadratic.noise
        stderr = float(np.fmax(stderr, noise / n**0.5))
    return fun, stderr


def appraise(
    settings: Settings, state: State, rounds: list[Round], response: Response, step: Step
) -> Iterate:
    """Values are from fresh evaluations at x alone, so the choice of x does not flatter them."""
    x, start, terrain, domain = state.aim.x, state.start, state.terrain, settings.domain
    (round_, *others), unit, quadratic = rounds, response.unit, step.quadratic
    fun, stderr = fresh_value(round_.values_at(x), response, terrain)
    regression = None
    if isinstance(settings.objective, SumOfSquares):
        region = settings.region
        normals = region.jacobian(x, domain, response.ellipsoid.widths)[region.is_equality]
        regression = Regression.of(response.surface, normals, step.x - x)
        if terrain.is_noisy:  # a few repeats say little of a square
            fun, stderr = response.level, unit * response.level_stderr

    # The gain over the start, by the most precise of the ways that are open.
    gains = [(start.fun - fun, float(np.hypot(start.fun_stderr, stderr)))]
    if (x == domain.x).all():
        gains = [(0.0, 0.0)]
    elif domain.crn and len(paired := round_.differences(x, domain.x)) > 2:
        gains = [mean_and_stderr(paired)]
    if 0 < response.ellipsoid.radius(domain.x - x) < NEAR:
        # x was chosen to be low on much the same surface, which favours it by about `step.noise`.
        (change,), (error,), _ = response.predict((domain.x - x)[None])
        gains.append((unit * (change - step.noise), unit * np.hypot(error, step.noise)))
    gain, gain_stderr = min(gains, key=lambda pair: np.nan_to_num(pair[1], nan=np.inf))

    # Where the variance grows faster than that of plain noise, a narrower look would see more.
    is_fine = step.resolution < _LOCATED * quadratic.noise or regression is not None
    return Iterate(
        x,
        fun,
        stderr,
        *response.quadratic.slopes(),
        gain=float(gain),
        gain_stderr=float(gain_stderr),
        resolution=unit * step.resolution,
        is_falling=step.gain > 2 * step.chance_gain(0.99),
        is_located=is_sharp(step) and is_fine and quadratic.noise_growth < PLAIN_POWER,
        concession=unit * step.concession,
        limits=tuple(
            limit.measure(one.values_at(x), are_events=are_events)
            for limit, one, are_events in zip(settings.limits, others, terrain.are_events)
        ),
        prices=step.prices,
        regression=regression,
    )


def is_sharp(step: Step) -> bool:
    return bool(step.resolution < _LOCATED * step.quadratic.rise)
