"""Covariances between readings, for each form that a function may have along a line.

The function is its Taylor terms at x, up to the target, plus a remainder: a stationary Gaussian
process less its own terms of those degrees. The process is a sum of sinusoids whose variances
follow its spectral density ([RW]_, section 4.2.1). Taking the Taylor terms off each sinusoid keeps
full precision near x, where subtracting covariances would cancel it all.
"""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._models.lines.readings import Readings, contrasts
from skbv._typing import Array

# The quadrature's nodes, in octaves above the inverse of the length.
NODES = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5])
_SERIES_RADIUS = 0.05  # below it, three terms of a series beat the closed form
# Box-Cox powers of the distance to the bounds, in which a shape may be stationary. The last is
# each curve's own, which is sought about the usual one, to this relative error in the readings.
POWERS = np.array([1.0, 1.0, 0.0, np.nan])
_USUAL_POWER, _POWER_SPACINGS, _POWER_FIT = 0.4, (0.5, 0.07, 0.01), 0.01
LEVELLING = 1  # this basis has sigmoids and bumps in place of sines and cosines
# The power may drift, by the terms of this one's series in the logarithm of the distance.
_DRIFT = 1.4 ** np.arange(1, 9) / special.factorial(np.arange(2, 10))
# A bound that is this near, against the steps, is no pole, and the pole is put further off.
_ON_BOUND, _MOVED_POLE = 1e-3, 0.15


class Shape(NamedTuple):
    spectrum: Array  # the variance at each node, for a slope of variance 1
    prior: float
    basis: int = 0  # an index into POWERS
    symmetric: bool = False  # odd about x for a slope, or even for a curvature


def _spectrum(density: Array) -> Array:
    mass = density * 2.0**NODES * np.gradient(NODES)
    return mass / (mass @ 4.0**NODES)


_SQUARED_EXPONENTIAL = _spectrum(np.exp(-(4.0**NODES) / 2))  # smooth everywhere, like a sine
_RATIONAL_QUADRATIC = _spectrum(np.exp(-1.3 * 2.0**NODES))  # poles off the line, like tanh
_LEVELLING = _spectrum(2.0**NODES * np.exp(-3 * 2.0**NODES))
SHAPES = (
    Shape(_RATIONAL_QUADRATIC, 1.0),
    Shape(_SQUARED_EXPONENTIAL, 1.0),
    Shape(_LEVELLING, 0.6, LEVELLING),
    Shape(_LEVELLING, 0.15, LEVELLING, symmetric=True),
    Shape(_SQUARED_EXPONENTIAL, 1.5, basis=2),
    Shape(_SQUARED_EXPONENTIAL, 1.0, basis=3),
)
SPECTRA, PRIORS, BASES, _SYMMETRIC = (np.array(part) for part in zip(*SHAPES))
WARP_RANGE = 30.0  # a bound further off than this many times the widest step warps nothing
IS_WARPED = POWERS[BASES] != 1
_FREQUENCIES = 2.0**NODES
# By degree and shape, the deviation of each odd and even wave. A curvature is more exposed to fine
# detail, as in a sum of ramps, so its sigmoids have slower tails.
_SLOW_TAILS = _spectrum(2.0**NODES / (1 + 2 * 4.0**NODES) ** 3)
_IS_SLOW = (BASES == LEVELLING) & ~_SYMMETRIC
_SCALES = np.sqrt([SPECTRA, np.where(_IS_SLOW[:, None], _SLOW_TAILS, SPECTRA)])[..., None]
_SCALES = _SCALES * (np.eye(2, dtype=bool)[:, None, None] | ~_SYMMETRIC[:, None, None])
_SCALES = _SCALES.reshape(2, len(SHAPES), -1)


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
        self.readings, (b, s) = readings, readings.count.shape
        coefficients = readings.coefficients[:, :, : 2 - first_only]
        self._points = readings.offsets.reshape(b, -1)
        self._reader = (coefficients[:, :, :, None] * np.eye(s)[:, None, :, None]).reshape(
            b, -1, 2 * s
        )
        self._terms = readings.terms[:, :, : 2 - first_only].reshape(b, -1)
        if readings.is_whole.any():
            # Take off the remainder's own quotient, so that the Taylor term alone is the target.
            whole, degree = readings.whole, readings.degree
            stencil = contrasts(whole, degree)[:, 0] * readings.is_whole[:, None]
            term = (stencil * whole**degree).sum(axis=1, keepdims=True) / degree + 1e-300
            own = self._terms[:, :, None] * (stencil / term)[:, None]
            self._points = np.hstack([self._points, whole])
            self._reader = np.concatenate([self._reader, -own], axis=2)

    def waves(self, bases: Array, frequencies: Array) -> Array:
        """``(b, n, g, 2)`` readings of the remainders of an odd and an even wave.

        `frequencies` is ``(b, g)``, and `bases` is that or ``(g,)``.
        """
        t = self._points[..., None]
        if (POWERS[bases] != 1).any():
            t = self._coordinates[np.arange(len(t))[:, None], bases].swapaxes(1, 2)
        z, degree = t * frequencies[:, None], self.readings.degree
        square, waves = z * z, np.empty((*z.shape, 2))
        is_near, bases = square < _SERIES_RADIUS**2, bases[..., None, :]
        series = z * square * (square * (1 / 120 - square / 5040) - 1 / 6)
        odd, even = np.where(is_near, series, np.sin(z) - z), -2 * np.sin(z / 2) ** 2
        # The others are z / r and 1 / (2 r²), for r = sqrt(1 + z²).
        root, bump = np.sqrt(1 + square), -square / (2 + 2 * square)
        if degree == 2:
            series = square**2 * (1 / 24 - square * (1 / 720 - square / 40320))
            even, bump = np.where(is_near, series, even + square / 2), -square * bump
        waves[..., 0] = np.where(bases == LEVELLING, -z * square / (root * (1 + root)), odd)
        waves[..., 1] = np.where(bases == LEVELLING, bump, even)
        return (self._reader @ waves.reshape(*z.shape[:2], -1)).reshape(len(z), -1, z.shape[2], 2)

    def smooth(self, shapes: Array, lengths: Array, waves: Array | None = None) -> Smooth:
        """`shapes` may be ``(h,)``. `waves` are those at each length's `NODES`, if known."""
        degree, frequencies = self.readings.degree, _FREQUENCIES / lengths[..., None]
        bases, (b, h) = BASES[shapes], lengths.shape
        if waves is None:
            waves = self.waves(bases.repeat(len(NODES), axis=-1), frequencies.reshape(b, -1))
        features = waves.reshape(b, -1, h, 2 * len(NODES)).swapaxes(1, 2)
        features = features * _SCALES[degree - 1, shapes][..., None, :]
        own = _SCALES[degree - 1, shapes, degree - 1 :: 2] * frequencies**degree
        links = (features[..., degree - 1 :: 2] @ own[..., None])[..., 0] * (-1) ** (degree - 1)
        terms = self._terms[:, None]
        if IS_WARPED[shapes].any():
            terms, doubts = (part[np.arange(b)[:, None], bases] for part in self._warp_terms)
            features = np.concatenate(
                [features, doubts / lengths[..., None, None] ** degree], axis=3
            )
        terms = np.broadcast_to(terms, links.shape)
        return Smooth(features @ features.swapaxes(2, 3), terms, links, (own * own).sum(axis=2))

    def nuisance(self, shapes: Array) -> Array:
        """``(b, h, n, n)``, of a second derivative's unknown slope: wide enough to be flat."""
        readings, (below, above) = self.readings, self._poles
        sizes = ((np.abs(readings.mean) + readings.stderr) * readings.is_present).max(axis=2)
        size = 2 * (sizes / readings.distance).max(axis=1) * readings.has_slope
        # A slope in a warped coordinate must add nothing to the curvature in the plain one.
        u, curvature = self._coordinates, (1 - self._powers) * (1 / above - 1 / below)
        slope = (u - curvature[..., None] * u * u / 2) @ self._reader.swapaxes(1, 2)
        slope = (slope * size[:, None, None])[np.arange(len(u))[:, None], BASES[shapes]]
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
            kinds = self.rough[np.arange(len(total))[:, None], hypotheses.roughness.astype(int)]
            total += kinds * hypotheses.rough_size[..., None, None] ** 2
        if hypotheses.kink_size.any():
            total += self.kinks(*hypotheses[-3:])
        return total, smooth.terms

    def likeliest_power(self) -> Array:
        """For each curve, the Box-Cox power under which it is straightest, by least squares."""
        readings, rows = self.readings, np.arange(len(self._points))
        errors = readings.stderr + _POWER_FIT * np.abs(readings.mean)
        values, errors = (
            part.reshape(len(rows), 1, -1) for part in (readings.mean / errors, errors)
        )
        best = np.full(len(rows), _USUAL_POWER)
        for spacing in _POWER_SPACINGS:
            powers = best[:, None] + spacing * np.arange(-4, 5)
            terms = self._warp(powers) @ self._reader.swapaxes(1, 2) / errors
            explained = (terms * values).sum(axis=2) ** 2 / ((terms**2).sum(axis=2) + 1e-300)
            best = powers[rows, (explained - (powers - _USUAL_POWER) ** 2).argmax(axis=1)]
        return best

    @cached_property
    def _poles(self) -> tuple[Array, Array]:
        """``(b, 1)`` distances below and above x at which the warp is infinite."""
        room, distance = self.readings.room, self.readings.distance
        poles = np.where(room > _ON_BOUND * distance[:, :1], room, _MOVED_POLE * distance[:, -1:])
        poles = np.minimum(poles, distance[:, -1:] / _ON_BOUND**2)
        return poles[:, :1], poles[:, 1:]

    @cached_property
    def _powers(self) -> Array:
        """``(b, bases)``."""
        return np.where(np.isnan(POWERS), self.readings.power[:, None], POWERS)

    def _warp(self, powers: Array) -> Array:
        """``(b, powers, points)``: a coordinate that is stretched near the bounds, of slope 1 at x.

        Rates, prices and shares tend to act through their logarithm, their log-odds or a power.
        """
        below, above = (pole[..., None] for pole in self._poles)
        t = self._points[:, None]
        # A run on a bound, or beyond a moved pole, must stay finite.
        lower, upper = (
            special.boxcox1p(np.maximum(part, _ON_BOUND - 1), powers[..., None])
            for part in (t / below, -t / above)
        )
        return (lower - upper) / (1 / below + 1 / above)

    @cached_property
    def _coordinates(self) -> Array:
        return np.where(POWERS[:, None] == 1, self._points[:, None], self._warp(self._powers))

    @cached_property
    def _warp_terms(self) -> tuple[Array, Array]:
        """For each warp: the target's readings, and the remainders of a power that drifts."""
        u, degree, (below, above) = self._coordinates, self.readings.degree, self._poles
        logs = u[:, POWERS == 0] * (1 / below + 1 / above)[..., None]
        # A positive power explains the growth itself, and need only drift over the whole range.
        logs = logs / np.where(self._powers > 0, 1 + np.abs(logs).max(axis=2), 1)[..., None]
        doubts = u[..., None] ** degree * logs[..., None] ** np.arange(1, 1 + len(_DRIFT)) * _DRIFT
        doubts *= (POWERS != 1)[:, None, None] / degree
        reader = self._reader[:, None]
        terms = (reader @ u[..., None] ** degree)[..., 0] / degree
        terms[:, POWERS == 1] = self._terms[:, None]
        return terms, reader @ doubts
