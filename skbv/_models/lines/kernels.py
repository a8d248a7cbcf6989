"""Covariances between readings, for each form that a function may have along a line.

The function is its Taylor terms at x, up to the target, plus a remainder: one of the `shapes`, less
its own terms of those degrees. Taking them off each sinusoid keeps full precision near x, where
subtracting covariances would cancel it all.
"""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._models.lines.readings import Readings, contrasts
from skbv._models.lines.shapes import EACH, IS_LOCAL, IS_RAMP, IS_WARPED, NODES, SPECTRA, softplus
from skbv._models.lines.warps import Warps
from skbv._typing import Array

_SERIES_RADIUS = 0.05  # below it, three terms of a series beat the closed form
# By degree and shape, the deviation of each sine and cosine.
_PARITIES = np.eye(2, dtype=bool)[:, None, None] | ~EACH.is_symmetric[:, None, None]
_WAVES = (np.sqrt(SPECTRA)[..., None] * _PARITIES).reshape(2, len(IS_RAMP), -1)
# Beyond so many lengths a process has forgotten x, which a few sinusoids never do. There half its
# variance is added as white noise.
_IN_PHASE, _WHITE = 12.0, EACH.spectrum.sum(axis=1) / 2 * ~(EACH.levels_off | IS_WARPED)
_AT_X = softplus(-EACH.place, 6)


class Roughness(IntEnum):
    """Computational noise, which repeats exactly ([MW]_). Each kind integrates the one before."""

    WHITE = 0  # rounding, or a solver's tolerance
    BROWNIAN = 1  # a frequency in a fixed sample, or a tree model
    BROWNIAN_SLOPE = 2  # a mean of payoffs with kinks, over fixed paths


class Hypotheses(NamedTuple):
    """``(b, h)`` arrays, in the units of the readings."""

    shape: Array  # an index into SHAPES
    length: Array
    amplitude: Array
    roughness: Array  # a Roughness
    rough_size: Array  # 0 for none
    kink_place: Array  # signed
    kink_size: Array  # the deviation of the change in slope there; 0 for none
    kink_shift: Array  # and of the change in value

    def rough_at(self, distance: Array) -> Array:
        """About the deviation of the roughness, that far from x."""
        return self.rough_size * distance ** np.maximum(self.roughness - 0.5, 0)

    def times(self, step: Array | float, unit: Array | float) -> Hypotheses:
        """With distances multiplied by `step`, and values by `unit`."""
        rough_unit = unit / step ** np.maximum(self.roughness - 0.5, 0)
        factors = 1, step, unit, 1, rough_unit, step, unit / step, unit
        return Hypotheses(*(part * factor for part, factor in zip(self, factors)))


class Smooth(NamedTuple):
    """For ``(b, h)`` shapes and lengths, at amplitude 1."""

    covariance: Array  # (b, h, n, n), of the remainder's readings
    terms: Array  # (b, h, n), what a target of 1 adds to them
    links: Array  # (b, h, n), their covariances with the process's own derivative at x
    variance: Array  # (b, h), of that derivative


class Kernels:
    """For all the readings, or with `first_only` for the first of each probe."""

    def __init__(self, readings: Readings, *, first_only: bool = False) -> None:
        self.readings, b = readings, len(readings.count)
        self._points, self._rows = readings.offsets.reshape(b, -1), np.arange(b)[:, None]
        self._reader = readings.reader[:, :: 1 + first_only]
        self._terms = readings.terms[:, :, : 2 - first_only].reshape(b, -1)
        if readings.is_whole.any():
            # Take off the remainder's own quotient, so that the Taylor term alone is the target.
            whole, degree = readings.whole, readings.degree
            stencil = contrasts(whole, degree)[:, 0] * readings.is_whole[:, None]
            term = (stencil * whole**degree).sum(axis=1, keepdims=True) / degree + 1e-300
            own = self._terms[:, :, None] * (stencil / term)[:, None]
            self._points = np.hstack([self._points, whole])
            self._reader = np.concatenate([self._reader, -own], axis=2)

    def waves(self, shapes: Array, frequencies: Array) -> Array:
        """``(b, n, g, 2)`` readings of the remainders of an odd and an even wave.

        `frequencies` is ``(b, g)``, and `shapes` is that or ``(g,)``.
        """
        t = self._points[..., None]
        if IS_WARPED[shapes].any():
            t = self._warps.coordinates[self._rows, EACH.coordinate[shapes]].swapaxes(1, 2)
        z = t * frequencies[:, None]
        square, waves = z * z, np.empty((*z.shape, 2))
        # The sigmoid is z / r and the bump 1 / (2 r²), for r = sqrt(1 + z²). A sine and a cosine
        # take much the same form in the tangent of half the angle.
        is_wave = ~EACH.levels_off[shapes][..., None, :]
        tangent = np.tan(z / 2, out=z.copy(), where=is_wave)
        r2 = 1 + tangent * tangent
        is_near = square < _SERIES_RADIUS**2
        series = z * square * (square * (1 / 120 - square / 5040) - 1 / 6)
        sine = np.where(is_near, series, 2 * tangent / r2 - z)
        waves[..., 0] = np.where(is_wave, sine, -z * square / (r2 + np.sqrt(r2)))
        even = tangent * tangent / r2 * np.where(is_wave, -2, -0.5)
        if self.readings.degree == 2:
            series = square**2 * (1 / 24 - square * (1 / 720 - square / 40320))
            even = np.where(is_wave, np.where(is_near, series, even + square / 2), -square * even)
        waves[..., 1] = even
        return (self._reader @ waves.reshape(*z.shape[:2], -1)).reshape(len(z), -1, z.shape[2], 2)

    def smooth(self, shapes: Array, lengths: Array, waves: Array | None = None) -> Smooth:
        """`shapes` may be ``(h,)``. `waves` are those at each length's `NODES`, if known."""
        degree, frequencies = self.readings.degree, 2.0**NODES / lengths[..., None]
        coordinates, (b, h) = EACH.coordinate[shapes], lengths.shape
        if waves is None:
            waves = self.waves(shapes.repeat(len(NODES), axis=-1), frequencies.reshape(b, -1))
        # Each feature has an independent normal coefficient, and a derivative of its own at x.
        scales = np.sqrt(SPECTRA[degree - 1, shapes])
        features = [waves.reshape(b, -1, h, 2 * len(NODES)).swapaxes(1, 2)]
        features[0] = features[0] * _WAVES[degree - 1, shapes][..., None, :]
        own = scales * frequencies**degree * (-1) ** (degree - 1)
        links = (features[0][..., degree - 1 :: 2] @ own[..., None])[..., 0]
        variance = (own * own).sum(axis=2) + IS_RAMP[shapes] / lengths ** (2 * degree)
        if IS_LOCAL[shapes].any():
            bends, own = self._bends(shapes, lengths)
            features.append(bends)
            links += (bends @ own[..., None])[..., 0]
            variance += (own * own).sum(axis=2)
        terms = self._terms[:, None]
        if IS_WARPED[shapes].any():
            terms, drifts = (part[self._rows, coordinates] for part in self._warp_terms)
            features.append(drifts / (lengths**degree)[..., None, None])
        joined = np.concatenate(features, axis=3)
        covariance = joined @ joined.swapaxes(2, 3)
        far = ((self._points[:, None] / (_IN_PHASE * lengths[..., None])) ** 2).clip(max=1)
        white = (far * far) ** 4 * _WHITE[shapes][..., None]
        np.einsum("bhii->bhi", covariance)[:] += white @ self._reader.swapaxes(1, 2) ** 2
        return Smooth(covariance, terms + 0 * links, links, variance)

    def _bends(self, shapes: Array, lengths: Array) -> tuple[Array, Array]:
        """The ``(b, h, n, terms)`` readings of local shapes' remainders, and their derivatives."""
        degree, place, bend = self.readings.degree, EACH.place[shapes], EACH.bend[shapes]
        n, rate = bend.shape[-1], (EACH.sharpness[shapes] / lengths)[..., None]
        z, at_x = self._points[:, None] * rate, _AT_X[shapes][..., None, :]
        rest = softplus(z - place[..., None]) - at_x[..., :n]
        for power in range(1, degree + 1):
            rest -= (z**power / power)[..., None] * at_x[..., power : n + power]
        own = at_x[..., 0, degree : n + degree] * bend * rate**degree
        return self._reader[:, None] @ rest * bend[..., None, :], own

    def nuisance(self, shapes: Array) -> Array:
        """``(b, h, n, n)``, of a second derivative's unknown slope: wide enough to be flat."""
        readings = self.readings
        size = 2 * (readings.most / readings.distance).max(axis=1) * readings.has_slope
        slope = self._warps.slopes() @ self._reader.swapaxes(1, 2) * size[:, None, None]
        slope = slope[self._rows, EACH.coordinate[shapes]]
        return slope[..., None] * slope[..., None, :]

    @cached_property
    def rough(self) -> Array:
        """``(b, kinds, n, n)``, at size 1, for each `Roughness`."""
        s, t = self._points[:, :, None], self._points[:, None]
        near, far = np.minimum(abs(s), abs(t)) * (s * t > 0), np.maximum(abs(s), abs(t))
        kinds = np.stack([(1.0 + (s == t)) * (s * t != 0), near, near**2 * (3 * far - near) / 6], 1)
        return self._reader[:, None] @ kinds @ self._reader[:, None].swapaxes(2, 3)

    def kinks(self, place: Array, size: Array, shift: Array) -> Array:
        """``(b, h, n, n)``: beyond each place the slope changes, and the value may too."""
        beyond = self._points[:, None] * np.sign(place)[..., None] - np.abs(place)[..., None]
        features = np.maximum(beyond, 0) * size[..., None], (beyond > 0) * shift[..., None]
        read = self._reader[:, None] @ np.stack(features, axis=3)
        return read @ read.swapaxes(2, 3)

    def covariance(self, hypotheses: Hypotheses) -> tuple[Array, Array]:
        """``(b, h, n, n)``, without the noise, and the ``(b, h, n)`` readings of the target."""
        smooth = self.smooth(hypotheses.shape.astype(int), hypotheses.length)
        total = smooth.covariance * hypotheses.amplitude[..., None, None] ** 2
        if hypotheses.rough_size.any():
            kinds = self.rough[self._rows, hypotheses.roughness.astype(int)]
            total += kinds * hypotheses.rough_size[..., None, None] ** 2
        if hypotheses.kink_size.any():
            total += self.kinks(*hypotheses[-3:])
        return total, smooth.terms

    @cached_property
    def _warps(self) -> Warps:
        return Warps(self.readings, self._points)

    @cached_property
    def _warp_terms(self) -> tuple[Array, Array]:
        """For each coordinate: the target's readings, and those of its drifts."""
        degree, reader = self.readings.degree, self._reader[:, None]
        terms = (reader @ self._warps.coordinates[..., None] ** degree)[..., 0] / degree
        terms[:, 0] = self._terms
        return terms, reader @ self._warps.drifts(degree)
