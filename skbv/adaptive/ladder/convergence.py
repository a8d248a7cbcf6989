"""Extrapolate the difference quotients of a noise-free function, and judge whether they converge.

`climbing` passes in the values at a geometric sequence of steps along each direction through x.
`Convergence` returns the first or second derivative and its error, with the signs from which
`climbing` decides whether to try narrower or wider steps.

A *rung* is one step h of the sequence. It has two points, at the offsets ``(a, b) = (h, -h)``, or
``(h, h / 2)`` if it is one-sided. The *rise* at the offset t is ``f(x + t) - f(x)``. The two points
and x fix a parabola. With the secants ``s(t) = (f(x + t) - f(x)) / t``, its derivatives at x are

    curvature = 2 (s(a) - s(b)) / (a - b)        slope = s(a) - curvature * a / 2.

Their errors go as ``h ** 2``, or as h for a curvature from one side. So each *pair* of neighbouring
rungs gives a value by Richardson's extrapolation. The error of that value is the sum of

- the truncation error, judged from the distance to the next wider pair's value, or from the size of
  Richardson's correction if that is less;
- the effect of rounding and of the *grain*, which is the scatter that the oracle's lost digits put
  into its values;
- for a slope, half the change of slope at any kink at x that the rungs suggest.

Lepski's rule then chooses a pair. Going from narrow to wide, it stops at the first pair whose
interval has no point in common with those of all narrower pairs. It also stops at a pair that is
*ragged*, which means that the differences between rungs have ceased to grow as a power of the step
would, and at a pair beyond the end of a flat stretch around x. Of the pairs before that, the one
with the least error is kept.

Shapes are written with r rungs, k outputs and n directions.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.directions import Directions, is_single_precision
from skbv.adaptive.settings import LADDER
from skbv.stats.limits import EPS, SINGLE_EPS


class Convergence:
    """The analysis of the rungs along n directions, for the derivative of this `degree`, 1 or 2.

    The ``(r, 2, n)`` `offsets` and the ``(r, 2, k, n)`` `rises` have the narrowest rung first, and
    end in NaN for a direction with fewer than r rungs. A disagreement between rungs that is below
    the share `clean` of their rises is put down to lost digits. The properties are ``(k, n)``
    unless they say otherwise.

    Attributes
    ----------
    steps, quotients : (r, 1, n) and (r, k, n) arrays
        The step of each rung, and the derivative of its parabola.
    best : (k, n) array
        The index of the chosen pair, which is also the index of its narrower rung.
    value, error : (k, n) arrays
        The derivative that is extrapolated from that pair, and its error.
    noise : (k, n) array
        The part of the error that is due to rounding and to the grain.
    grain, is_trend : (k, n) arrays
        The scatter of the values, and whether it is so large that the function is really a very
        fine staircase, whose trend has been estimated.
    """

    def __init__(
        self, directions: Directions, offsets: Array, rises: Array, degree: int, clean: float
    ) -> None:
        self.directions, self.offsets, self.rises, self._degree = directions, offsets, rises, degree
        a, b = offsets[:, :1], offsets[:, 1:]
        secant = rises[:, 0] / a
        # The steps, secants, curvatures, slopes and changes have a leading axis of rungs. A rung's
        # change is the size of its larger rise.
        self.steps = np.abs(a)
        self._curvatures = (secant - rises[:, 1] / b) * (2 / (a - b))
        self._slopes = secant - self._curvatures * (a / 2)
        self._changes = np.maximum(np.abs(rises[:, 0]), np.abs(rises[:, 1]))
        # A float32 model shows itself by its values, and has fewer digits to lose.
        self._is_single = is_single_precision(directions.at_x)
        if self._is_single.any():
            is_single = is_single_precision(directions.at_x + rises) | np.isnan(rises)
            self._is_single &= is_single.all(axis=(0, 1))
        self._roundings = self._rounding_errors()
        self.quotients = self._slopes if degree == 1 else self._curvatures
        self._choose_pair(a * b > 0, clean)

    def _rounding_errors(self) -> Array:
        """Return the ``(r, k, n)`` rounding error of one value on each rung.

        It is the last digit of the value, plus the effect of rounding x inside the oracle.
        """
        directions, changes = self.directions, self._changes
        # The oracle's own arithmetic on x moves the value by the slope times the last digit of x.
        # At a jump the quotient grows without limit, so this term is capped, lest it explain the
        # whole change.
        of_x = np.abs(directions.origin * self._slopes)
        of_x = np.minimum(of_x, changes * (LADDER.converged / EPS))
        if self._is_single.any():
            # A float32 model rounds terms that may cancel in its value at x. Their magnitude is
            # therefore judged by how much the function changes over the input's size.
            terms = (np.abs(directions.origin) + directions.size) * np.abs(self._slopes)
            most = changes * (LADDER.converged_if_single / SINGLE_EPS / LADDER.rounding)
            of_x = np.where(self._is_single, np.minimum(terms, most), of_x)
        return np.where(self._is_single, SINGLE_EPS, EPS) * (directions.magnitude + changes + of_x)

    def _choose_pair(self, is_one_sided: Array, clean: float) -> None:
        """Set the grain, choose a pair by Lepski's rule, and set the value and its errors."""
        directions, degree = self.directions, self._degree

        # The misfit of a pair is the gap between its two parabolas at the narrower step. If the
        # function has a kink at x, `kinks` is about half the change of slope there.
        step = self.steps[:-1]
        kinks = np.abs(np.diff(self._curvatures, axis=0)) * (step / 2)
        self._misfits = (np.abs(np.diff(self._slopes, axis=0)) + kinks) * step
        # A pair is clean if rounding explains its misfit.
        allowed = LADDER.rounding * self._roundings[:-1] + clean * self._changes[:-1]
        self._is_clean = self._misfits <= allowed
        # If the last digits of x or `min_step` forbid a narrower step, the narrowest pair counts as
        # clean once its misfit is a small share of its change.
        is_lowest = step[0] < LADDER.least_ratio * directions.least
        self._is_clean[0] |= is_lowest & (self._misfits[0] < LADDER.departure * self._changes[0])
        # The bottom is the unbroken sequence of clean pairs from the narrowest up. It is sloped if
        # the function changes anywhere within it.
        is_bottom = np.logical_and.accumulate(self._is_clean, axis=0)
        is_sloped = np.any(is_bottom & (self._changes[:-1] > 0), axis=0)
        self.grain, self.is_trend = self._arithmetic_grain(is_bottom, is_sloped)

        # An error of 1 in the values moves a quotient by this much.
        gain = np.where(is_one_sided, 4.0**degree, 4.0 ** (degree - 1)) / self.steps**degree
        self._noises = (self._roundings + self.grain) * gain
        differences = np.diff(self.quotients, axis=0)
        values, errors = self._extrapolate(differences, is_one_sided, kinks)
        # A pair is ragged if its two quotients differ by more than rounding and grain explain, yet
        # the difference of the next pair has not grown by even half the ratio of the steps.
        sizes = np.abs(differences)
        self._is_ragged = sizes > LADDER.ragged * self._noises[:-1]
        self._is_ragged[:-1] &= sizes[1:] < step[1:] / step[:-1] / 2 * sizes[:-1]
        self._is_ragged[-1] = False
        # If the function is constant around x, rungs beyond the end of that flat stretch can agree
        # with its slope of 0 only by luck.
        is_off_tread = ~is_bottom & ~is_sloped & (self.grain == 0)
        self.best = _lepski(np.where(self._is_ragged | is_off_tread, np.nan, values), errors)
        self.value, self.error = self.at_best(values), self.at_best(errors)
        self.noise = self.at_best(self._noises)

    def _extrapolate(
        self, differences: Array, is_one_sided: Array, kinks: Array
    ) -> tuple[Array, Array]:
        """Return Richardson's value for each pair of rungs, and its error, as ``(r - 1, k, n)``.

        If the bias grows by the factor g from one rung to the next, the value is
        ``narrow - (wide - narrow) / (g - 1)``.
        """
        growth = self.steps[1:] / self.steps[:-1]
        growth = growth * np.where(is_one_sided[1:] & (self._degree == 2), 1, growth)
        corrections = -differences / (growth - 1)
        values, truncations = self.quotients[:-1] + corrections, np.abs(corrections)
        # The next wider pair errs about `growth ** 2` times as much, so the distance between the
        # two values measures this pair's error. The power 1.5 leaves a margin. This holds only if
        # the three rungs are all central or all one-sided.
        is_alike = is_one_sided[:-2] == is_one_sided[2:]
        refined = np.where(is_alike, np.abs(np.diff(values, axis=0)) / growth[1:] ** 1.5, np.nan)
        truncations[:-1] = np.fmin(truncations[:-1], refined)
        # Likewise, a change of curvature that the next pair predicts is no sign of a kink.
        bends = np.diff(self._curvatures, axis=0)
        refined = np.abs(bends[:-1] - bends[1:] / growth[1:]) * (self.steps[:-2] / 2)
        kinks[:-1] = np.fmin(kinks[:-1], refined)
        return values, truncations + self._noises[:-1] + (kinks if self._degree == 1 else 0)

    def at_best(self, by_rung: Array) -> Array:
        """Return the entry of an ``(r, k, n)`` array at the narrower rung of the chosen pair."""
        return np.take_along_axis(by_rung, self.best[None], axis=0)[0]

    @cached_property
    def n_rungs(self) -> Array:
        """The ``(n,)`` number of rungs."""
        return (self.steps[:, 0] > 0).sum(axis=0)

    @property
    def is_unresolved(self) -> Array:
        """Whether even the narrowest two rungs disagree by more than rounding explains."""
        return ~self._is_clean[0] & np.isfinite(self._misfits[0])

    @property
    def has_failed(self) -> Array:
        """An ``(n,)`` mask of the directions in which some rung is missing a value."""
        return np.isfinite(self._changes).all(axis=1).sum(axis=0) < self.n_rungs

    @property
    def is_widest(self) -> Array:
        """Whether the widest pair was chosen, so that wider ones may be better still."""
        return self.best == self.n_rungs - 2

    @property
    def is_flat(self) -> Array:
        """Whether the function is constant, up to rounding, out to the chosen step."""
        return self.at_best(self._changes) <= LADDER.rounding * self.at_best(self._roundings)

    @property
    def has_open_tread(self) -> Array:
        """Whether the function is constant near x, and on one side as far as the widest rung.

        The end of the flat stretch has then not been found on that side.
        """
        is_still = np.abs(self.rises) <= LADDER.rounding * self._roundings[:1, None]
        has_moved = ~is_still & ~np.isnan(self.rises)
        sides = self.offsets[:, :, None] > 0, self.offsets[:, :, None] < 0
        above, below = ((has_moved & side).any(axis=(0, 1)) for side in sides)
        return self.is_flat & ~(above & below)

    @property
    def has_converged(self) -> Array:
        """Whether the value can be trusted.

        Its error must be small beside the quotients of the chosen and the wider rungs, or else the
        widest pair was chosen and its error is little more than rounding. In either case the
        narrowest pair's disagreement must be explained by rounding or by the grain.
        """
        sizes = self._changes / self.steps if self._degree == 1 else np.abs(self._curvatures)
        is_wider = np.arange(len(sizes))[:, None, None] >= self.best
        has_few_digits = self.is_trend | self._is_single
        share = np.where(has_few_digits, LADDER.converged_if_single, LADDER.converged)
        is_small = self.error <= share * np.fmax.reduce(sizes * is_wider, axis=0)
        is_rounding = self.is_widest & (self.error <= LADDER.agreement * self.noise)
        return (is_small | is_rounding) & (self._is_clean[0] | (self.grain > 0))

    @property
    def first_kinks(self) -> Array:
        """The narrowest step with a clear curvature, if the function looks piecewise linear.

        It looks so if the estimated second derivative cannot be told from 0, and some pair of rungs
        near x is ragged. The result is NaN elsewhere.
        """
        is_near = self.steps[:-1] < LADDER.near * self.directions.size
        is_zero = np.abs(self.value) <= LADDER.ragged * self.error
        sizes = np.abs(self._curvatures)
        sizes *= sizes > LADDER.rounding * self._noises
        shows = sizes > LADDER.departure * np.fmax.reduce(sizes[:-1] * is_near, axis=0)
        first = np.fmin.reduce(np.where(shows, self.steps, np.nan), axis=0)
        return np.where(is_zero & (self._is_ragged & is_near).any(axis=0), first, np.nan)

    @property
    def is_rough(self) -> Array:
        """Whether the rises hardly shrink with the step, as if there were jumps at every scale.

        The test is that they grow less over the narrowest three rungs than a line's would over two.
        """
        return self._changes[0] * LADDER.ratio > self._changes[min(2, len(self._changes) - 1)]

    @cached_property
    def parabola(self) -> Array:
        """The ``(2, k, n)`` slope and curvature at the chosen step."""
        return np.array([self.at_best(self._slopes), self.at_best(self._curvatures)])

    def departures(self) -> tuple[Array, Array]:
        """Return the offset and the rise of the nearest point that is off the `parabola`.

        Both are ``(2, k, n)``, for the side above x and the side below, with NaN for a side that
        has no such point. Only points beyond the chosen step count. They must miss the parabola by
        the share `LADDER.departure` of its terms, plus the rounding that extrapolation magnifies.
        """
        t = self.offsets.reshape(-1, 1, len(self.directions.row))
        rises, (slope, curvature) = self.rises.reshape(len(t), *self.value.shape), self.parabola
        linear, bend = slope * t, curvature / 2 * t**2
        reach = (t / self.at_best(self.steps)) ** 2
        noise = LADDER.agreement * (self.at_best(self._roundings) + self.grain)
        allowed = LADDER.departure * (np.abs(linear) + np.abs(bend)) + noise * reach
        departs = (np.abs(rises - linear - bend) > allowed) & (reach > 1)
        by_side = np.stack([departs & (t > 0), departs & (t < 0)])
        first, is_found = by_side.argmax(axis=1), by_side.any(axis=1)
        found = (np.take_along_axis(part, first, axis=0) for part in (t, rises))
        offsets, rises = (np.where(is_found, part, np.nan) for part in found)
        return offsets, rises

    def _arithmetic_grain(self, is_bottom: Array, is_sloped: Array) -> tuple[Array, Array]:
        """Return the ``(k, n)`` grain, and a mask of where it amounts to a fine staircase.

        Where the narrowest rungs are clean and show a change, the grain is their misfit. Otherwise
        they tie, or never become clean, and it is the largest of the first few misfits that show.
        In that case it is set to 0 if even single precision could not explain it, since it is then
        a feature of the function. The mask marks a grain that single precision explains, but that
        is more than a long calculation in double precision would lose.
        """
        if is_sloped.all():
            return self._misfits[0], ~is_sloped
        directions = self.directions
        is_near = self.steps < LADDER.least_ratio * LADDER.near * directions.size
        rank = (~is_bottom).cumsum(axis=0)
        is_first = (rank < LADDER.n_for_grain) | (rank <= LADDER.n_for_grain) & is_near[1:]
        grain = np.fmax.reduce(self._misfits * is_first, axis=0)
        # The rounding error depends on the magnitude of the oracle's terms. Terms that cancel in
        # the value at x still show in the function's change over the input's size. That change is
        # extrapolated from the rungs near x, unless the function has levelled off among them.
        change = np.fmax.reduce(self._changes * is_near, axis=0)
        is_level = is_near[1:] & (self._changes[1:] < LADDER.ratio / 2 * self._changes[:-1])
        has_levelled = (is_level & (self._changes[:-1] > change / LADDER.ratio)).any(axis=0)
        stretch = (1 + np.abs(directions.origin) / directions.size) / LADDER.near
        magnitude = directions.magnitude + change * np.where(has_levelled, 1, stretch)
        is_arithmetic = grain <= LADDER.single_precision * SINGLE_EPS * magnitude
        is_trend = ~is_sloped & is_arithmetic & (grain > LADDER.lost_digits * EPS * magnitude)
        return np.where(is_sloped, self._misfits[0], np.where(is_arithmetic, grain, 0)), is_trend


def _lepski(values: Array, errors: Array) -> Array:
    """Return the index of the most precise pair that agrees with all narrower ones.

    Pairs agree if their intervals, of `LADDER.agreement` errors to each side, have a common point.
    A value of NaN rules out its own pair and all wider ones. Ties go to the wider pair.
    """
    low, high = np.full((2, *values.shape[1:]), [[[-np.inf]], [[np.inf]]])
    best, least = np.zeros(low.shape, int), high.copy()
    for pair, (value, error) in enumerate(zip(values, errors)):
        low = np.maximum(low, value - LADDER.agreement * error)
        high = np.minimum(high, value + LADDER.agreement * error)
        is_better = (low <= high) & (error <= least)
        best, least = np.where(is_better, pair, best), np.where(is_better, error, least)
    return best
