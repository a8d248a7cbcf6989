"""Covariances between contrasts, for each form that a function may have along a direction.

The function is its Taylor terms at x, up to the target, plus the remainder of one of the `shapes`,
and perhaps roughness or a kink.
"""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import SIGNIFICANT, Contrasts, contrast_weights
from skbv.adaptive.model.shapes import IS_LAW, LOGARITHM, TARGET_VARIANCE, WAVE, remainders
from skbv.adaptive.model.warps import power_laws

# Beyond so many lengths a wave has died down, and white noise stands for all that is out of phase.
_IN_PHASE = 7.0


class Roughness(IntEnum):
    """Computational noise, which repeats exactly ([MW]_). Each kind integrates the one before."""

    WHITE = 0  # rounding, or a solver's tolerance
    BROWNIAN = 1  # a frequency in a fixed sample, or a tree model
    BROWNIAN_SLOPE = 2  # a mean of payoffs with kinks, over fixed paths


class Hypotheses(NamedTuple):
    """``(b, h)`` arrays, in the units of the contrasts."""

    shape: Array  # an index into SHAPES
    length: Array
    amplitude: Array
    roughness: Array  # a Roughness
    rough_size: Array  # 0 for none
    kink_place: Array  # signed
    kink_size: Array  # the deviation of the change in slope there; 0 for none
    kink_shift: Array  # and of the change in value

    @property
    def horizon(self) -> Array:
        """A step beyond this distance sees the shape only from afar."""
        return 2 * self.length

    @property
    def nearest_bend(self) -> Array:
        return np.where(self.kink_size, np.abs(self.kink_place), self.horizon)

    def rough_at(self, distance: Array) -> Array:
        """About the deviation of the roughness, that far from x."""
        return self.rough_size * distance ** np.maximum(self.roughness - 0.5, 0)

    def target_variance(self, degree: int) -> Array:
        """The squared scale of the target's prior."""
        natural = (self.amplitude / self.length**degree) ** 2
        return natural * TARGET_VARIANCE[degree - 1, self.shape.astype(int)]

    def times(self, step: Array | float, unit: Array | float) -> Hypotheses:
        """With distances multiplied by `step`, and values by `unit`."""
        rough_unit = unit / step ** np.maximum(self.roughness - 0.5, 0)
        factors = 1, step, unit, 1, rough_unit, step, unit / step, unit
        return Hypotheses(*(part * factor for part, factor in zip(self, factors)))


class Kernels:
    """For all the contrasts, or with `first_only` for the first of each step.

    Covariances are ``(b, h, n, n)``. Terms, ``(b, h, n)``, are what a target of 1 adds to
    contrasts.
    """

    def __init__(self, contrasts: Contrasts, *, first_only: bool = False) -> None:
        self._contrasts, b = contrasts, len(contrasts.count)
        self._points, self._rows = contrasts.offsets.reshape(b, -1), np.arange(b)[:, None]
        self._operator = contrasts.operator[:, None, :: 1 + first_only]
        self._terms = contrasts.terms[:, None, :, : 2 - first_only].reshape(b, 1, -1)
        if contrasts.is_integer.any():
            # Take off the remainder's own quotient, so that the Taylor term alone is the target.
            integer, degree = contrasts.integer_offsets, contrasts.degree
            stencil = contrast_weights(integer, degree)[:, 0] * contrasts.is_integer[:, None]
            term = (stencil * integer**degree).sum(axis=1, keepdims=True) / degree + 1e-300
            own = self._terms[..., None] * (stencil / term)[:, None, None]
            self._points = np.hstack([self._points, integer])
            self._operator = np.concatenate([self._operator, -own], axis=3)

    def covariance(self, hypotheses: Hypotheses) -> tuple[Array, Array]:
        """Without the noise; and the terms."""
        shapes = hypotheses.shape.astype(int)
        total, terms = self.smooth(shapes, hypotheses.length)
        total *= hypotheses.amplitude[..., None, None] ** 2
        return total + self.irregular(*hypotheses[3:]) + self.nuisance(), terms

    def smooth(self, shapes: Array, lengths: Array) -> tuple[Array, Array]:
        """At amplitude 1, and the terms. `shapes` is ``(b, h)`` or ``(h,)``."""
        degree, points, terms = self._contrasts.degree, self._points[:, None], self._terms
        lengths, is_law = lengths[..., None], IS_LAW[shapes][..., None]
        if has_laws := is_law.any():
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
        # A count's remainder has its own quotient taken off, which white noise would undo.
        fades = (shapes == WAVE) & ~self._contrasts.is_integer[:, None]
        white = np.minimum(abs(u) / _IN_PHASE, 1) ** 16 * fades[..., None] / 2
        np.einsum("bhii->bhi", covariance)[:] += white @ self._operator[:, 0].swapaxes(1, 2) ** 2
        return covariance, terms + features[..., 0] * lengths**degree

    def irregular(self, kind: Array, rough: Array, place: Array, kink: Array, shift: Array) -> Any:
        """Of the roughness and the kinks that these fields of `Hypotheses` describe; or 0."""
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
        """Of a second derivative's unknown slope, which is wide enough to be flat; or 0."""
        contrasts = self._contrasts
        if contrasts.degree == 1:
            return 0
        seen = contrasts.least.max(axis=2) / contrasts.distance
        allowed = np.where(contrasts.is_present[..., 0], contrasts.most / contrasts.distance, 1e60)
        size = SIGNIFICANT * np.maximum(seen.max(axis=1), allowed.min(axis=1)) * contrasts.has_slope
        return _gram(self._operator @ (self._points * size[:, None])[:, None, :, None])

    @cached_property
    def _rough(self) -> Array:
        """At size 1, for each `Roughness`."""
        s, t = self._points[:, :, None], self._points[:, None]
        near, far = np.minimum(abs(s), abs(t)) * (s * t > 0), np.maximum(abs(s), abs(t))
        kinds = np.stack([(1.0 + (s == t)) * (s * t != 0), near, near**2 * (3 * far - near) / 6], 1)
        return self._operator @ kinds @ self._operator.swapaxes(2, 3)


def _gram(features: Array) -> Array:
    return features @ features.swapaxes(2, 3)
