"""Coordinates that are stretched near the bounds, by Box and Cox's transform of the distance.

Rates, prices and shares tend to act through their logarithm, their log-odds or a power. A *power
law* is straight in such a coordinate, but for a factor that drifts with the logarithm.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.shapes import EACH, IS_LAW

_RANGE = 30.0  # a bound further off than this many times the widest step warps nothing
# A bound that is this near, against the steps, is no pole, and the pole is put further off.
_ON_BOUND, _MOVED_POLE = 1e-3, 0.15


def may_warp(contrasts: Contrasts) -> Array:
    return (contrasts.room.min(axis=1) < _RANGE * contrasts.distance[:, -1]) & ~contrasts.is_integer


def poles(contrasts: Contrasts) -> Array:
    """``(b, 2)``: their distances below and above x."""
    room, distance = contrasts.room, contrasts.distance
    moved = np.where(room > _ON_BOUND * distance[:, :1], room, _MOVED_POLE * distance[:, -1:])
    return np.minimum(moved, distance[:, -1:] / _ON_BOUND**2)


def power_laws(contrasts: Contrasts, points: Array) -> tuple[Array, Array]:
    """``(b, laws, m)``: each at ``(b, m)`` points, for a target of 1. Also the log coordinate."""
    rates, powers = 1 / poles(contrasts)[..., None, None], EACH.power[IS_LAW, None]
    # A run on a bound, or beyond a moved pole, must stay finite.
    shares = np.maximum(points[:, None, None] * rates * [[[1]], [[-1]]], _ON_BOUND - 1)
    ends = special.boxcox1p(shares, powers)
    laws = coordinates = (ends[:, 0] - ends[:, 1]) / rates.sum(axis=1)
    if contrasts.degree == 2:
        laws = ((ends - shares) / (powers - 1)).sum(axis=1) / (rates**2).sum(axis=1)
    return laws, coordinates[:, :1]
