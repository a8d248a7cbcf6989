"""The prior for the length scale, the distance over which a function bends along each input.

The best step for a difference quotient depends on this length. Before any data it can only be
guessed, from the input's value, its bounds and any hint from the user. Inputs often have related
lengths, so the data along some of them improve the guess for the others.

Lengths are in *octaves*, ``l = log2(length)``, on a grid of g integers. Each of the p inputs has
four *reference* lengths: its own size, the inputs' median size, a quarter of the width between its
bounds (its *box*), and 1 (the *unit*). Taken alone, input i has a prior p_i(l) that is a mixture of
normals about its own size, its box and the unit.

The joint prior is hierarchical. A *family* F is one of the four kinds of reference and an offset
from it, such as "an eighth of each input's own size". All inputs share one F, and

    p(l_i | F) = family_share * Normal(l_i; centre of F for input i) + (1 - family_share) p_i(l_i),

where `family_share` and the normal's spread are settings in `LENGTH`. Each input's prior averages
this over the posterior of F given the other inputs' data.
"""

from __future__ import annotations

import statistics
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.settings import LENGTH


class LengthPrior(NamedTuple):
    """A discrete distribution of the log length for each direction."""

    octaves: Array  # (g,)
    mass: Array  # (directions, g)
    # The methods take and return octaves in units of ``2 ** shift``. It is 0 or (directions, 1).
    shift: Array | float = 0.0

    def take(self, directions: Array) -> LengthPrior:
        shift = self.shift[directions] if isinstance(self.shift, np.ndarray) else self.shift
        return LengthPrior(self.octaves, self.mass[directions], shift)

    def between(self, low: Array | float, high: Array) -> Array:
        """Return the mass of the ``(directions, m)`` ranges of octaves ``low <= l < high``."""
        below = self.mass.cumsum(axis=1) - self.mass
        rows = np.arange(len(below))[:, None]
        return below[rows, self._cells(high)] - below[rows, self._cells(low)] + 1e-12

    def quantiles(self, levels: Array) -> Array:
        """Return ``(directions, m)`` quantiles, for ``(m,)`` or ``(directions, m)`` levels."""
        above, rows = self.mass.cumsum(axis=1), np.arange(len(self.mass))[:, None]
        cells = (above[:, None, :-1] < levels[..., None]).sum(axis=2)
        share = (above[rows, cells] - levels) / (self.mass[rows, cells] + 1e-300)
        return self.octaves[cells] - self.shift + 0.5 - np.clip(share, 0, 1)

    def likelihood(self, low: Array, high: Array, weights: Array) -> Array:
        """Return, for each direction and octave, the total weight of the ranges that hold it.

        The arguments are the ends and the weights of m ranges of octaves for each direction.
        """
        cells = np.arange(len(self.octaves))
        holds = (self._cells(low)[..., None] <= cells) & (cells < self._cells(high)[..., None])
        return (weights[:, None] @ holds)[:, 0]

    def _cells(self, octaves: Array | float) -> Array:
        """Return the positions of these octaves on the grid, clipped to its ends."""
        cells = octaves + (self.shift - self.octaves[0])
        return np.clip(cells, 0, len(self.octaves) - 1).astype(int)


@dataclass(frozen=True)
class Population:
    """The priors of p inputs, from their ``(p,)`` values, bounds and hints, and their data."""

    x: Array
    low: Array
    high: Array
    hints: Array  # lengths from `x_scale` or from earlier steps; NaN where there is none

    @cached_property
    def references(self) -> Array:
        """The ``(p, 4)`` octaves of an input's own size, the median size, its box and the unit.

        A hint replaces all but the box, and an unbounded input's box is its first reference. None
        exceeds half the width between the bounds.
        """
        size, typical, width, hints = self._size, self._typical, self.high - self.low, self.hints
        own = np.where(np.isnan(hints), 0.7 * size, hints)
        box = np.where(np.isfinite(width), width / 4, own)
        common, unit = (np.where(np.isnan(hints), guess, hints) for guess in (typical, 1.0))
        lengths = np.minimum(np.column_stack([own, common, box, unit]), width[:, None] / 2)
        return np.log2(np.maximum(lengths, LENGTH.negligible))

    @cached_property
    def alone(self) -> LengthPrior:
        """Each input's prior without any data."""
        references, is_hinted = self.references, ~np.isnan(self.hints)
        least, most = np.floor([references.min(), references.max()])
        octaves = np.arange(least - LENGTH.below, most + LENGTH.above)
        # Beside the components about the input's own size, there is one at its hint or else at the
        # unit, and one at a quarter of its box. These are their weights.
        by_unit = np.where(self._size < LENGTH.looks_like_zero, 0.6, 0.3)
        by_unit = np.where(is_hinted, LENGTH.hint_weight, np.where(self._is_positive, 0.1, by_unit))
        by_box = 0.4 * np.isfinite(self.high - self.low)
        own, _, box, unit = references.T
        mass = _mixture(octaves, own, LENGTH.about_size)
        for weight, centre in (by_box, box), (by_unit, unit):
            mass += weight[:, None] * _normal(octaves - centre[:, None], LENGTH.spread)
        mass /= mass.sum(axis=1, keepdims=True)
        return LengthPrior(octaves, mass)

    def for_pairs(self, lengths: Array) -> Array:
        """Return the ``(pairs, g)`` prior mass for the off-diagonal entries of a Hessian.

        `lengths` holds the length that the two inputs of each entry suggest.
        """
        return _mixture(self.alone.octaves, np.log2(lengths), LENGTH.about_axes)

    def given(self, inputs: Array, likelihood: Array, has_no_signal: Array) -> LengthPrior:
        """Return the prior of each of the p inputs, given the data along all the other inputs.

        `inputs` lists those that have data. `likelihood` is their ``(len(inputs), g)`` likelihood
        of the log length, and `has_no_signal` marks those of them that have shown no significant
        change.
        """
        octaves, own = self.alone.octaves, self.alone.mass
        within = np.take_along_axis(likelihood @ self._scatter, self._centres[inputs], axis=1)
        alone = (likelihood * own[inputs]).sum(axis=1, keepdims=True) + 1e-300
        # `support` is each input's log likelihood ratio for each family, against its prior alone.
        support = np.zeros(self._centres.shape)
        support[inputs] = np.log(LENGTH.family_share * within / alone + 1 - LENGTH.family_share)
        # No signal may mean a long length or a small amplitude. Amplitudes are correlated between
        # inputs, so all those with no signal count as one.
        support[inputs[has_no_signal]] /= max(has_no_signal.sum(), 1)
        # Each input's own support is left out, since its own data enter later, in its fit.
        probabilities = special.softmax(self._log_families + support.sum(axis=0) - support, axis=1)
        cells = self._centres + len(octaves) * np.arange(len(own))[:, None]
        family = np.bincount(cells.ravel(), probabilities.ravel(), own.size).reshape(own.shape)
        mass = LENGTH.family_share * family @ self._scatter + (1 - LENGTH.family_share) * own
        return LengthPrior(octaves, mass)

    @cached_property
    def _centres(self) -> Array:
        """The ``(p, families)`` cells of the grid at which each family puts each input."""
        cells = (self.references - self.alone.octaves[0]).round().astype(int)
        return (cells[:, :, None] + LENGTH.multiples).reshape(len(cells), -1)

    @cached_property
    def _scatter(self) -> Array:
        """The ``(g, g)`` density of a member's length about its family's centre."""
        return _normal(self.alone.octaves - self.alone.octaves[:, None], LENGTH.family_spread)

    @cached_property
    def _log_families(self) -> Array:
        """The log prior of each family, up to a constant.

        If the inputs' values look like draws from one distribution around 0, they probably share a
        unit and so a length. That favours the median size and the unit as references. If their
        sizes differ widely, or they are positive quantities, each input's own size is favoured. The
        box counts by the share of inputs that have one. The offsets from a reference are normal,
        with a heavy tail added.
        """
        ratio = self._size / self._typical
        around_zero = np.log(0.74 * ratio) - 2 * np.log1p(ratio**2 / 3)  # Student's t, with 3 dof
        in_own_units = -np.log(2 * np.pi * (1 + (np.log(ratio) / 2) ** 2))  # Cauchy in the log
        evidence = np.sum((around_zero - in_own_units)[~self._is_positive])
        odds = np.clip(evidence - self._is_positive.mean(), -3, 3)
        boxed = np.log(np.isfinite(self.high - self.low).mean() + 1e-9)
        heavy_tail = 0.015 / (1 + (LENGTH.multiples / 4) ** 2)
        multiples = _normal(LENGTH.multiples, LENGTH.spread) + heavy_tail
        return (np.array([0, odds, boxed, odds])[:, None] + np.log(multiples)).ravel()

    @cached_property
    def _distance(self) -> Array:
        """Each input's distance from 0, or from its nearer bound if the input is exactly 0."""
        room = np.minimum(self.x - self.low, self.high - self.x)
        size = np.where((self.x == 0) & np.isfinite(room), room, np.abs(self.x))
        return size * (size > LENGTH.negligible)

    @cached_property
    def _typical(self) -> float:
        """The median size of the inputs that are not 0."""
        return statistics.median(self._distance[self._distance > 0].tolist() or [1.0])

    @cached_property
    def _size(self) -> Array:
        """Each input's size. One that is 0 takes the typical size."""
        return np.where(self._distance > 0, self._distance, self._typical)

    @cached_property
    def _is_positive(self) -> Array:
        """Whether each input's size is its distance from a bound, as for a positive quantity."""
        return np.minimum(self.x - self.low, self.high - self.x) == self._size


def _normal(deviations: Array, spread: Array | float) -> Array:
    return np.exp(-np.minimum((deviations / spread) ** 2, 400) / 2) / (spread * (2 * np.pi) ** 0.5)


def _mixture(octaves: Array, centres: Array, parts: Array) -> Array:
    """Return a mixture's density about each centre, for rows of weight, offset and deviation."""
    weights, shifts, spreads = parts.T
    return _normal((octaves - centres[:, None])[..., None] - shifts, spreads) @ weights
