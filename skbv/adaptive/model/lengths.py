"""The prior for the length over which a function bends, and what inputs teach each other of it.

Lengths are in octaves, ``log2(length)``, on a grid of whole numbers.
"""

from __future__ import annotations

import statistics
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array

_SPREAD = 1.4  # about a reference, such as the input's own size
# Normals as (weight, octaves from the input's size, spread). Dates and positions are far from
# their scale, and directions, logarithms and parabolas have none.
_ABOUT_SIZE = np.array([(0.6, 0, _SPREAD), (0.15, 0, 4), (0.1, 0, 13), (0.1, 8, 3)])
# Likewise. Two inputs often act through a plain product, or not through each other at all.
_ABOUT_AXES = np.array([(0.85, 0, 1.2), (0.05, 1, 3), (0.07, 8, 2.5), (0.03, 20, 3)])
_HINT_WEIGHT = 4.0
_BELOW, _ABOVE = 44, 28  # octaves: how far the grid reaches beyond the references
_LOOKS_LIKE_ZERO = 1e-3  # an input this small is as likely to be near 0 as to be in tiny units
NEGLIGIBLE = 1e-140  # and one this small is 0: the square of a step would underflow
# A family of inputs has lengths near one multiple of one kind of reference.
_MULTIPLES = np.arange(-9, 10)
_FAMILY_SPREAD, _FAMILY_SHARE = 0.8, 0.85
IN_SIGHT = 2.0  # octaves beyond the widest step. All longer lengths look alike, as straight


class LengthPrior(NamedTuple):
    octaves: Array  # (g,)
    mass: Array  # (directions, g)
    shift: Array | float = 0.0  # (directions, 1): the octave of the unit in which lengths are given

    def take(self, directions: Array) -> LengthPrior:
        shift = self.shift[directions] if isinstance(self.shift, np.ndarray) else self.shift
        return LengthPrior(self.octaves, self.mass[directions], shift)

    def between(self, low: Array, high: Array) -> Array:
        """The mass of the ``(directions, m)`` ranges of octaves from `low` up to but without
        `high`."""
        below = self.mass.cumsum(axis=1) - self.mass
        rows = np.arange(len(below))[:, None]
        return below[rows, self._cells(high)] - below[rows, self._cells(low)] + 1e-12

    def quantiles(self, levels: Array) -> Array:
        """``(directions, m)``, for ``(m,)`` or ``(directions, m)`` levels."""
        above, rows = self.mass.cumsum(axis=1), np.arange(len(self.mass))[:, None]
        cells = (above[:, None, :-1] < levels[..., None]).sum(axis=2)
        share = (above[rows, cells] - levels) / (self.mass[rows, cells] + 1e-300)
        return self.octaves[cells] - self.shift + 0.5 - np.minimum(np.maximum(share, 0), 1)

    def likelihood(self, low: Array, high: Array, weights: Array) -> Array:
        """``(directions, g)``: the sum of the weights of the ranges that hold each octave."""
        cells = np.arange(len(self.octaves))
        holds = (self._cells(low)[..., None] <= cells) & (cells < self._cells(high)[..., None])
        return (weights[:, None] @ holds)[:, 0]

    def _cells(self, octaves: Array) -> Array:
        cells = octaves + (self.shift - self.octaves[0])
        return np.minimum(np.maximum(cells, 0), len(self.octaves) - 1).astype(int)


@dataclass(frozen=True)
class Population:
    """Priors for p inputs, from where they stand and from each other's contrasts."""

    x: Array
    low: Array
    high: Array
    hints: Array  # NaN where there is none

    @cached_property
    def references(self) -> Array:
        """``(p, 4)`` octaves: by an input's own size, the others' size, its box, and the unit."""
        size, typical, width, hints = self._size, self._typical, self.high - self.low, self.hints
        own = np.where(np.isnan(hints), 0.7 * size, hints)
        box = np.where(np.isfinite(width), width / 4, own)
        common, unit = (np.where(np.isnan(hints), guess, hints) for guess in (typical, 1.0))
        lengths = np.minimum(np.column_stack([own, common, box, unit]), width[:, None] / 2)
        return np.log2(np.maximum(lengths, NEGLIGIBLE))

    @cached_property
    def alone(self) -> LengthPrior:
        references, is_hinted = self.references, ~np.isnan(self.hints)
        octaves = np.arange(references.min() // 1 - _BELOW, references.max() // 1 + _ABOVE)
        by_unit = np.where(self._size < _LOOKS_LIKE_ZERO, 0.6, 0.3)
        by_unit = np.where(is_hinted, _HINT_WEIGHT, np.where(self._is_positive, 0.1, by_unit))
        by_box = 0.4 * np.isfinite(self.high - self.low)
        mass = _mixture(octaves, references[:, 0], _ABOUT_SIZE)
        for weight, centre in (by_box, references[:, 2]), (by_unit, references[:, 3]):
            mass += weight[:, None] * _normal(octaves - centre[:, None], _SPREAD)
        mass /= mass.sum(axis=1, keepdims=True)
        return LengthPrior(octaves, mass)

    def for_pairs(self, lengths: Array) -> Array:
        """The mass for mixed derivatives, whose two axes have shown about these lengths."""
        return _mixture(self.alone.octaves, np.log2(lengths), _ABOUT_AXES)

    def given(self, inputs: Array, likelihood: Array, has_no_signal: Array) -> LengthPrior:
        """Each input's prior, given all the others among `inputs`, with their `likelihood`."""
        octaves, own, _ = self.alone
        if len(own) == 1:
            return self.alone
        within = np.take_along_axis(likelihood @ self._scatter, self._centres[inputs], axis=1)
        alone = (likelihood * own[inputs]).sum(axis=1, keepdims=True) + 1e-300
        support = np.zeros(self._centres.shape)
        support[inputs] = np.log(_FAMILY_SHARE * within / alone + 1 - _FAMILY_SHARE)
        # Silence may mean a long length, or a function too faint to see. Inputs share faintness as
        # they do length, so the silence of many proves little more than that of one.
        support[inputs[has_no_signal]] /= max(has_no_signal.sum(), 1)
        probabilities = special.softmax(self._log_families + support.sum(axis=0) - support, axis=1)
        cells = self._centres + len(octaves) * np.arange(len(own))[:, None]
        family = np.bincount(cells.ravel(), probabilities.ravel(), own.size).reshape(own.shape)
        mass = _FAMILY_SHARE * family @ self._scatter + (1 - _FAMILY_SHARE) * own
        return LengthPrior(octaves, mass)

    @cached_property
    def _centres(self) -> Array:
        """``(p, families)`` cells of the grid."""
        cells = (self.references - self.alone.octaves[0]).round().astype(int)
        return (cells[:, :, None] + _MULTIPLES).reshape(len(cells), -1)

    @cached_property
    def _scatter(self) -> Array:
        return _normal(self.alone.octaves - self.alone.octaves[:, None], _FAMILY_SPREAD)

    @cached_property
    def _log_families(self) -> Array:
        """Their priors. Sizes that look like draws around 0 suggest one length for all."""
        ratio = self._size / self._typical
        around_zero = np.log(0.74 * ratio) - 2 * np.log1p(ratio**2 / 3)  # Student's t, with 3 dof
        in_own_units = -np.log(2 * np.pi * (1 + (np.log(ratio) / 2) ** 2))  # Cauchy in the log
        evidence = np.sum((around_zero - in_own_units)[~self._is_positive])
        odds = np.clip(evidence - self._is_positive.mean(), -3, 3)
        boxed = np.log(np.isfinite(self.high - self.low).mean() + 1e-9)
        multiples = _normal(_MULTIPLES, _SPREAD) + 0.015 / (1 + (_MULTIPLES / 4) ** 2)
        return (np.array([0, odds, boxed, odds])[:, None] + np.log(multiples)).ravel()

    @cached_property
    def _distance(self) -> Array:
        """From 0; but a rate or a price at 0 acts through its distance from its bound."""
        room = np.minimum(self.x - self.low, self.high - self.x)
        size = np.where((self.x == 0) & np.isfinite(room), room, np.abs(self.x))
        return size * (size > NEGLIGIBLE)

    @cached_property
    def _typical(self) -> float:
        return statistics.median(self._distance[self._distance > 0].tolist() or [1.0])

    @cached_property
    def _size(self) -> Array:
        return np.where(self._distance > 0, self._distance, self._typical)

    @cached_property
    def _is_positive(self) -> Array:
        return np.minimum(self.x - self.low, self.high - self.x) == self._size


def _normal(deviations: Array, spread: Array | float) -> Array:
    return np.exp(-np.minimum((deviations / spread) ** 2, 400) / 2) / (spread * (2 * np.pi) ** 0.5)


def _mixture(octaves: Array, centres: Array, parts: Array) -> Array:
    weights, shifts, spreads = parts.T
    return _normal((octaves - centres[:, None])[..., None] - shifts, spreads) @ weights
