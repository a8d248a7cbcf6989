"""Power laws in the distance to the bounds.

Rates, prices and shares tend to act through their logarithm, their log-odds or a power. With poles
at the distances a below x and b above it, and Box and Cox's transform ``B(v) = ((1 + v) ** power -
1) / power``, a law with slope 1 at x is

    (B(t / a) - B(-t / b)) / (1 / a + 1 / b).

The model multiplies it by a factor that drifts with the same expression at power 0.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.shapes import EACH, IS_LAW
from skbv.adaptive.settings import PRIOR


def may_warp(contrasts: Contrasts) -> Array:
    """Return whether each slice has a bound near enough for a power law to be tried."""
    return (
        contrasts.room.min(axis=1) < PRIOR.warp_range * contrasts.distance[:, -1]
    ) & ~contrasts.is_integer


def poles(contrasts: Contrasts) -> Array:
    """Return the ``(b, 2)`` distances of the poles below and above x."""
    room, distance = contrasts.room, contrasts.distance
    moved = np.where(
        room > PRIOR.on_bound * distance[:, :1], room, PRIOR.moved_pole * distance[:, -1:]
    )
    return np.minimum(moved, distance[:, -1:] / PRIOR.on_bound**2)


def power_laws(contrasts: Contrasts, points: Array) -> tuple[Array, Array]:
    """Return the ``(b, laws, m)`` laws at ``(b, m)`` points, and the law of power 0."""
    rates, powers = 1 / poles(contrasts)[..., None, None], EACH.power[IS_LAW, None]
    # A run on a bound, or beyond a moved pole, must stay finite.
    shares = np.maximum(points[:, None, None] * rates * [[[1]], [[-1]]], PRIOR.on_bound - 1)
    ends = special.boxcox1p(shares, powers)
    laws = coordinates = (ends[:, 0] - ends[:, 1]) / rates.sum(axis=1)
    if contrasts.degree == 2:
        laws = ((ends - shares) / (powers - 1)).sum(axis=1) / (rates**2).sum(axis=1)
    return laws, coordinates[:, :1]
