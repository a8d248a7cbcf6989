"""Coordinates that are stretched near the bounds, by Box and Cox's transform of the distance.

Rates, prices and shares tend to act through their logarithm, their log-odds or a power.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from skbv._models.lines.readings import Readings
from skbv._typing import Array

_RANGE = 30.0  # a bound further off than this many times the widest step warps nothing
# A bound that is this near, against the steps, is no pole, and the pole is put further off.
_ON_BOUND, _MOVED_POLE = 1e-3, 0.15
_USUAL_POWER = 0.4
_POWER_FIT = 0.01  # the relative error in the readings to which a power is sought
# The power may drift, by the terms of this one's series in the logarithm of the distance.
_DRIFT = 1.4 ** np.arange(1, 9) / special.factorial(np.arange(2, 10))


def may_warp(readings: Readings) -> Array:
    return (readings.room.min(axis=1) < _RANGE * readings.distance[:, -1]) & ~readings.is_whole


class Warps:
    """At ``(b, m)`` points. The second axis of each result has the three coordinates."""

    def __init__(self, readings: Readings, points: Array) -> None:
        room, distance = readings.room, readings.distance
        poles = np.where(room > _ON_BOUND * distance[:, :1], room, _MOVED_POLE * distance[:, -1:])
        poles = np.minimum(poles, distance[:, -1:] / _ON_BOUND**2)[:, None]
        self._below, self._above, self._points = poles[..., :1], poles[..., 1:], points[:, None]
        self._powers = (readings.power[:, None] * [0, 0, 1] + [1, 0, 0])[..., None]
        self.coordinates = self.at(self._powers)
        self.coordinates[:, 0] = points

    def at(self, powers: Array) -> Array:
        """For ``(b, c, 1)`` powers. Each coordinate has slope 1 at x."""
        # A run on a bound, or beyond a moved pole, must stay finite.
        lower, upper = (
            special.boxcox1p(np.maximum(part, _ON_BOUND - 1), powers)
            for part in (self._points / self._below, -self._points / self._above)
        )
        return (lower - upper) / (1 / self._below + 1 / self._above)

    def slopes(self) -> Array:
        """A slope in each coordinate that adds nothing to the curvature at x."""
        curvature = (1 - self._powers) * (1 / self._above - 1 / self._below)
        return self.coordinates - curvature * self.coordinates**2 / 2

    def drifts(self, degree: int) -> Array:
        """``(b, 3, m, terms)``: what a power that is not quite constant adds to a target of 1."""
        u = self.coordinates
        logs = u[:, 1:2] * (1 / self._below + 1 / self._above)
        # A positive power explains the growth itself, and need only drift over the whole range.
        logs = logs / np.where(self._powers > 0, 1 + np.abs(logs).max(axis=2, keepdims=True), 1)
        logs[:, 0] = 0
        series = np.cumprod(logs[..., None].repeat(len(_DRIFT), axis=3), axis=3) * _DRIFT
        return u[..., None] ** degree / degree * series


def likeliest_power(readings: Readings) -> Array:
    """For each curve, the power under which it is straightest, by least squares on a grid."""
    b = len(readings.count)
    warps, rows = Warps(readings, readings.offsets.reshape(b, -1)), np.arange(b)
    errors = readings.stderr + _POWER_FIT * np.abs(readings.mean)
    values = (readings.mean / errors).reshape(b, -1, 1)
    reader = readings.reader.swapaxes(1, 2) / errors.reshape(b, 1, -1)
    best = np.full(b, _USUAL_POWER)
    for spacing in 0.5, 0.07, _POWER_FIT:
        powers = best[:, None] + spacing * np.arange(-4, 5)
        terms = warps.at(powers[..., None]) @ reader
        explained = (terms @ values)[..., 0] ** 2 / ((terms**2).sum(axis=2) + 1e-300)
        best = powers[rows, (explained - (powers - _USUAL_POWER) ** 2).argmax(axis=1)]
    return best
