"""The prior covariance of measured differences of a function, under given hyperparameters.

A *slice* is one output along one direction, ``g(t) = f(x + t) - f(x)``, and the *target* is its
first or second derivative at 0. The data are the *contrasts* ``C g(t)``, where t holds the points
of all steps and the matrix C takes their differences. A *hypothesis* is one set of hyperparameters.
Given the target, and without the noise, the contrasts have the covariance

    C (amplitude² K_shape + K_kink + rough_size² K_rough + K_slope) C'.

- K_shape is that of the smooth part. It is ``F F'`` for the features F of `shapes.remainders` at
  ``t / length``, plus a white term for a wave that is many lengths from x.
- K_kink is that of a sudden change of slope, and K_rough that of fine detail (see
  `irregularities`).
- K_slope is that of the unknown first derivative, when the target is the second.

The contrasts have the mean ``target * terms``. The *terms* are the contrasts of the target's Taylor
term, or of a power law from `warps`, plus the smooth part's conditional mean for a target of 1.

Arrays have axes of b slices, h hypotheses and n contrasts.
"""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts, contrast_weights
from skbv.adaptive.model.shapes import IS_LAW, LOGARITHM, TARGET_VARIANCE, WAVE, remainders
from skbv.adaptive.model.warps import power_laws
from skbv.adaptive.settings import EVIDENCE, PRIOR
from skbv.stats.matrices import diagonals


class Roughness(IntEnum):
    """Computational noise, which repeats exactly ([MW]_). Each kind integrates the one before."""

    WHITE = 0  # rounding, or a solver's tolerance
    BROWNIAN = 1  # a frequency in a fixed sample, or a tree model
    BROWNIAN_SLOPE = 2  # a mean of payoffs with kinks, over fixed paths


class Hypotheses(NamedTuple):
    """The hyperparameters of h hypotheses, as ``(b, h)`` arrays in the units of the contrasts."""

    shape: Array  # an index into SHAPES
    length: Array  # the distance over which the shape bends
    amplitude: Array  # the factor on the shape
    roughness: Array  # a Roughness
    rough_size: Array  # the factor on the roughness, or 0 for none
    kink_place: Array  # the kink's signed offset from x
    kink_size: Array  # the deviation of the change in slope there, or 0 for no kink
    kink_shift: Array  # the deviation of the change in value there

    @property
    def horizon(self) -> Array:
        """The distance beyond which a step is too wide to resolve the shape near x."""
        return 2 * self.length

    @property
    def nearest_bend(self) -> Array:
        """The distance of the kink if there is one, and otherwise the `horizon`."""
        return np.where(self.kink_size, np.abs(self.kink_place), self.horizon)

    def rough_at(self, distance: Array) -> Array:
        """Return the approximate deviation of the roughness at this distance from x."""
        return self.rough_size * distance ** np.maximum(self.roughness - 0.5, 0)

    def target_variance(self, degree: int) -> Array:
        """Return the squared scale of the target's prior."""
        natural = (self.amplitude / self.length**degree) ** 2
        return natural * TARGET_VARIANCE[degree - 1, self.shape.astype(int)]


class Kernels:
    """Covariances for all the contrasts, or with `first_only` for the first of each step.

    Covariances are ``(b, h, n, n)``. The ``(b, h, n)`` *terms* are what a target of 1 adds to the
    contrasts.
    """

    def __init__(self, contrasts: Contrasts, *, first_only: bool = False) -> None:
        """Set up the points at which g is needed, and the matrix C from those to the contrasts."""
        self._contrasts, b = contrasts, len(contrasts.count)
        self._points, self._rows = contrasts.offsets.reshape(b, -1), np.arange(b)[:, None]
        self._operator = contrasts.operator[:, None, :: 1 + first_only]
        self._terms = contrasts.terms[:, None, :, : 2 - first_only].reshape(b, 1, -1)
        if contrasts.is_integer.any():
            # An integer input's target is a difference quotient at fixed offsets, not a derivative.
            # So C also subtracts each random part's quotient at those offsets, times the terms. The
            # target is then the coefficient of the Taylor term alone.
            integer, degree = contrasts.integer_offsets, contrasts.degree
            stencil = contrast_weights(integer, degree)[:, 0] * contrasts.is_integer[:, None]
            term = (stencil * integer**degree).sum(axis=1, keepdims=True) / degree + 1e-300
            own = self._terms[..., None] * (stencil / term)[:, None, None]
            self._points = np.hstack([self._points, integer])
            self._operator = np.concatenate([self._operator, -own], axis=3)

    def covariance(self, own: Hypotheses) -> tuple[Array, Array]:
        """Return the covariance without the noise, and the terms."""
        total, terms = self.smooth(own.shape.astype(int), own.length)
        total *= own.amplitude[..., None, None] ** 2
        irregular = self.irregular(
            own.roughness, own.rough_size, own.kink_place, own.kink_size, own.kink_shift
        )
        return total + irregular + self.nuisance(), terms

    def smooth(self, shapes: Array, lengths: Array) -> tuple[Array, Array]:
        """Return the shapes' covariance at amplitude 1, and the terms.

        `shapes` is ``(b, h)`` or ``(h,)``, and `lengths` is ``(b, h)``.
        """
        degree, points, terms = self._contrasts.degree, self._points[:, None], self._terms
        lengths, is_law = lengths[..., None], IS_LAW[shapes][..., None]
        if has_laws := is_law.any():
            # A power law in the distance to a bound replaces the Taylor term. The shape is then a
            # function of that distance's logarithm, and multiplies the law.
            laws, logarithm = power_laws(self._contrasts, self._points)
            law = laws[self._rows, np.maximum(shapes - LOGARITHM, 0), :, None]
            points = np.where(is_law, logarithm, points)
            terms = np.where(is_law, (self._operator @ law)[..., 0], terms)
        u = points / lengths
        features = remainders(shapes, u, degree)
        if has_laws:
            plain = np.where(points, points, 1)[..., None] ** degree / degree
            features *= np.where(is_law[..., None], law / plain, 1)
        features = self._operator @ features
        covariance = _gram(features[..., 1:])
        # Many lengths from x, a wave's phase is unknown, so white noise takes its place. An integer
        # input is excepted, since the wave's own quotient has been subtracted, and white noise
        # would undo that.
        is_wave = (shapes == WAVE) & ~self._contrasts.is_integer[:, None]
        white = np.minimum(abs(u) / PRIOR.in_phase, 1) ** 16 * is_wave[..., None] / 2
        diagonals(covariance)[:] += white @ self._operator[:, 0].swapaxes(1, 2) ** 2
        return covariance, terms + features[..., 0] * lengths**degree

    def irregular(self, kind: Array, rough: Array, place: Array, kink: Array, shift: Array) -> Any:
        """Return the covariance of the roughness and the kinks, or 0 without either.

        The arguments are the last five fields of `Hypotheses`.
        """
        total: Any = 0
        if kink.any():
            beyond = self._points[:, None] * np.sign(place)[..., None] - np.abs(place)[..., None]
            features = np.empty((*beyond.shape, 2))
            features[..., 0] = np.maximum(beyond, 0) * kink[..., None]
            features[..., 1] = (beyond > 0) * shift[..., None]
            total = _gram(self._operator @ features)
        if rough.any():
            total = total + self._rough[self._rows, kind.astype(int)] * rough[..., None, None] ** 2
        return total

    def nuisance(self) -> Any:
        """Return the covariance of the unknown slope beside a second derivative, or 0."""
        contrasts = self._contrasts
        if contrasts.degree == 1:
            return 0
        # The slope's prior deviation is a multiple of the largest slope that any step has proved,
        # or of the tightest upper limit that any step gives, whichever is more.
        seen = contrasts.clear_change / contrasts.distance
        allowed = np.where(contrasts.is_present[..., 0], contrasts.most / contrasts.distance, 1e60)
        slope = np.maximum(seen.max(axis=1), allowed.min(axis=1))
        size = EVIDENCE.significant * slope * contrasts.has_slope
        return _gram(self._operator @ (self._points * size[:, None])[:, None, :, None])

    @cached_property
    def _rough(self) -> Array:
        """The ``(b, 3, n, n)`` covariances of each `Roughness` at size 1."""
        # Each process is 0 at x. White noise is so because its value at x has been subtracted.
        s, t = self._points[:, :, None], self._points[:, None]
        near, far = np.minimum(abs(s), abs(t)) * (s * t > 0), np.maximum(abs(s), abs(t))
        kinds = np.stack([(1.0 + (s == t)) * (s * t != 0), near, near**2 * (3 * far - near) / 6], 1)
        return self._operator @ kinds @ self._operator.swapaxes(2, 3)


def _gram(features: Array) -> Array:
    return features @ features.swapaxes(2, 3)
