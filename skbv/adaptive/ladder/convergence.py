"""What the rungs along each direction say: where the quotients converge, and to what.

A *rung* is one step of a geometric sequence. It has two points, at offsets a and b, which with x
fix a parabola. With the secants ``s(t) = (f(x + t) - f(x)) / t``, its derivatives at x are

    curvature = 2 (s(a) - s(b)) / (a - b)        slope = s(a) - curvature * a / 2.

Their errors go as ``h ** 2`` in the step h, or as h for a curvature from one side. So two
neighbouring rungs give Richardson's extrapolation. Its error is judged by its distance from the
next wider pair's, or else by the size of its own correction, and by the rounding.

Lepski's rule chooses among these pairs of rungs. A pair counts only while its interval meets those
of all narrower pairs, and while the differences between rungs have grown as a power of the step
would. The most precise of these pairs is kept.

A *rise* is ``f(x + t) - f(x)``, and the *grain* is the scatter that lost digits put into it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.directions import Directions, is_single_precision
from skbv.adaptive.settings import LADDER
from skbv.stats.limits import EPS, SINGLE_EPS


class Convergence:
    """The analysis of ``(r, 2, n)`` offsets and ``(r, 2, k, n)`` rises, narrowest rung first.

    A direction with fewer rungs ends in NaN. `value`, `error`, `noise`, `grain`, `is_trend` and the
    index of the `best` pair are ``(k, n)``, as are the properties unless they say otherwise.
    """

    def __init__(
        self, directions: Directions, offsets: Array, rises: Array, degree: int, clean: float
    ) -> None:
        self.directions, self.offsets, self.rises, self._degree = directions, offsets, rises, degree
        a, b = offsets[:, :1], offsets[:, 1:]
        secant = rises[:, 0] / a
        # These five have a leading axis of rungs.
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
        """Return the last digit of each rung's values, with what the oracle loses of x."""
        directions, changes = self.directions, self._changes
        # The oracle's own arithmetic on x moves the value by the slope times x's last digit. At a
        # jump, whose quotient has no limit, that must not be allowed to explain the whole change.
        of_x = np.abs(directions.origin * self._slopes)
        of_x = np.minimum(of_x, changes * (LADDER.converged / EPS))
        if self._is_single.any():
            # Terms may cancel at x, so they are judged by the change over the input's size.
            terms = (np.abs(directions.origin) + directions.size) * np.abs(self._slopes)
            most = changes * (LADDER.converged_if_single / SINGLE_EPS / LADDER.rounding)
            of_x = np.where(self._is_single, np.minimum(terms, most), of_x)
        return np.where(self._is_single, SINGLE_EPS, EPS) * (directions.magnitude + changes + of_x)

    def _choose_pair(self, is_one_sided: Array, clean: float) -> None:
        """Measure each pair's misfit, the grain and the errors, and apply Lepski's rule."""
        directions, degree = self.directions, self._degree

        # The misfit of a pair is the gap between its two parabolas at the narrower step. Its
        # part that is due to the curvature is half the change of slope at any kink at x.
        step = self.steps[:-1]
        kinks = np.abs(np.diff(self._curvatures, axis=0)) * (step / 2)
        self._misfits = (np.abs(np.diff(self._slopes, axis=0)) + kinks) * step
        # A pair is clean if rounding explains its misfit.
        allowed = LADDER.rounding * self._roundings[:-1] + clean * self._changes[:-1]
        self._is_clean = self._misfits <= allowed
        # Where x's last digits forbid a narrower step, it is enough that the quotients settle.
        is_lowest = step[0] < LADDER.least_ratio * directions.least
        self._is_clean[0] |= is_lowest & (self._misfits[0] < LADDER.departure * self._changes[0])
        # The bottom is the unbroken sequence of clean pairs from the narrowest up.
        is_bottom = np.logical_and.accumulate(self._is_clean, axis=0)
        is_sloped = np.any(is_bottom & (self._changes[:-1] > 0), axis=0)
        self.grain, self.is_trend = self._arithmetic_grain(is_bottom, is_sloped)

        # An error of 1 in the values moves a quotient by this much.
        gain = np.where(is_one_sided, 4.0**degree, 4.0 ** (degree - 1)) / self.steps**degree
        self._noises = (self._roundings + self.grain) * gain
        differences = np.diff(self.quotients, axis=0)
        values, errors = self._extrapolate(differences, is_one_sided, kinks)
        # A pair is ragged if its difference is more than noise, yet the next one has not grown.
        sizes = np.abs(differences)
        self._is_ragged = sizes > LADDER.ragged * self._noises[:-1]
        self._is_ragged[:-1] &= sizes[1:] < step[1:] / step[:-1] / 2 * sizes[:-1]
        self._is_ragged[-1] = False
        # Past the end of a flat tread, rungs can agree with it only by luck.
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
        # The next wider pair errs about `growth ** 2` times as much, if all three rungs are alike.
        is_alike = is_one_sided[:-2] == is_one_sided[2:]
        refined = np.where(is_alike, np.abs(np.diff(values, axis=0)) / growth[1:] ** 1.5, np.nan)
        truncations[:-1] = np.fmin(truncations[:-1], refined)
        # Likewise, a change of curvature that the next pair predicts is no sign of a kink.
        bends = np.diff(self._curvatures, axis=0)
        refined = np.abs(bends[:-1] - bends[1:] / growth[1:]) * (self.steps[:-2] / 2)
        kinks[:-1] = np.fmin(kinks[:-1], refined)
        return values, truncations + self._noises[:-1] + (kinks if self._degree == 1 else 0)

    def at_best(self, by_rung: Array) -> Array:
        """Pick the entry for the narrower rung of the chosen pair."""
        return np.take_along_axis(by_rung, self.best[None], axis=0)[0]

    @cached_property
    def n_rungs(self) -> Array:
        """The ``(n,)`` number of rungs."""
        return (self.steps[:, 0] > 0).sum(axis=0)

    @property
    def is_unresolved(self) -> Array:
        """Even the narrowest pair has a misfit that rounding does not explain."""
        return ~self._is_clean[0] & np.isfinite(self._misfits[0])

    @property
    def has_failed(self) -> Array:
        """Whether some rung has no value, ``(n,)``."""
        return np.isfinite(self._changes).all(axis=1).sum(axis=0) < self.n_rungs

    @property
    def is_widest(self) -> Array:
        """The widest pair is the best, so that wider ones may be better still."""
        return self.best == self.n_rungs - 2

    @property
    def is_flat(self) -> Array:
        """The function is constant out to the chosen step."""
        return self.at_best(self._changes) <= LADDER.rounding * self.at_best(self._roundings)

    @property
    def has_open_tread(self) -> Array:
        """The function is constant close to x, and to one side it is so out to the widest rung."""
        is_still = np.abs(self.rises) <= LADDER.rounding * self._roundings[:1, None]
        has_moved = ~is_still & ~np.isnan(self.rises)
        sides = self.offsets[:, :, None] > 0, self.offsets[:, :, None] < 0
        above, below = ((has_moved & side).any(axis=(0, 1)) for side in sides)
        return self.is_flat & ~(above & below)

    @property
    def has_converged(self) -> Array:
        """The error is small beside the wider rungs' quotients, or else is all rounding."""
        sizes = self._changes / self.steps if self._degree == 1 else np.abs(self._curvatures)
        is_wider = np.arange(len(sizes))[:, None, None] >= self.best
        has_few_digits = self.is_trend | self._is_single
        share = np.where(has_few_digits, LADDER.converged_if_single, LADDER.converged)
        is_small = self.error <= share * np.fmax.reduce(sizes * is_wider, axis=0)
        is_rounding = self.is_widest & (self.error <= LADDER.agreement * self.noise)
        return (is_small | is_rounding) & (self._is_clean[0] | (self.grain > 0))

    @property
    def first_kinks(self) -> Array:
        """The step at which a curvature shows, if it is 0 closer to x and then ragged; else NaN."""
        is_near = self.steps[:-1] < LADDER.near * self.directions.size
        is_zero = np.abs(self.value) <= LADDER.ragged * self.error
        sizes = np.abs(self._curvatures)
        sizes *= sizes > LADDER.rounding * self._noises
        shows = sizes > LADDER.departure * np.fmax.reduce(sizes[:-1] * is_near, axis=0)
        first = np.fmin.reduce(np.where(shows, self.steps, np.nan), axis=0)
        return np.where(is_zero & (self._is_ragged & is_near).any(axis=0), first, np.nan)

    @property
    def is_rough(self) -> Array:
        """The change does not shrink with the step, as where the function jumps at every scale."""
        return self._changes[0] * LADDER.ratio > self._changes[min(2, len(self._changes) - 1)]

    @cached_property
    def parabola(self) -> Array:
        """The ``(2, k, n)`` slope and curvature at the chosen step."""
        return np.array([self.at_best(self._slopes), self.at_best(self._curvatures)])

    def departures(self) -> tuple[Array, Array]:
        """The offset and the rise of the nearest point off the `parabola`, above and below x.

        Both are ``(2, k, n)``, and NaN for a side that has no such point.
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
        """The scatter that is due to lost digits or to single precision; 0 if it is anything more.

        Where the narrowest rungs are clean and show a change, it is their misfit. Otherwise they
        tie, or never become clean, and it is the largest of the first few misfits that show.
        The second array says where it is more than a few lost digits.
        """
        if is_sloped.all():
            return self._misfits[0], ~is_sloped
        directions = self.directions
        is_near = self.steps < LADDER.least_ratio * LADDER.near * directions.size
        rank = (~is_bottom).cumsum(axis=0)
        is_first = (rank < LADDER.n_for_grain) | (rank <= LADDER.n_for_grain) & is_near[1:]
        grain = np.fmax.reduce(self._misfits * is_first, axis=0)
        # Terms that cancel in the value at x still show in its change over the input's size.
        # That can be extrapolated from the near rungs only if it has not levelled off among them.
        change = np.fmax.reduce(self._changes * is_near, axis=0)
        is_level = is_near[1:] & (self._changes[1:] < LADDER.ratio / 2 * self._changes[:-1])
        has_levelled = (is_level & (self._changes[:-1] > change / LADDER.ratio)).any(axis=0)
        stretch = (1 + np.abs(directions.origin) / directions.size) / LADDER.near
        magnitude = directions.magnitude + change * np.where(has_levelled, 1, stretch)
        is_arithmetic = grain <= LADDER.single_precision * SINGLE_EPS * magnitude
        is_trend = ~is_sloped & is_arithmetic & (grain > LADDER.lost_digits * EPS * magnitude)
        return np.where(is_sloped, self._misfits[0], np.where(is_arithmetic, grain, 0)), is_trend


def _lepski(values: Array, errors: Array) -> Array:
    """Choose the most precise pair that agrees with all narrower ones; of equals, the widest."""
    low, high = np.full((2, *values.shape[1:]), [[[-np.inf]], [[np.inf]]])
    best, least = np.zeros(low.shape, int), high.copy()
    for pair, (value, error) in enumerate(zip(values, errors)):
        low = np.maximum(low, value - LADDER.agreement * error)
        high = np.minimum(high, value + LADDER.agreement * error)
        is_better = (low <= high) & (error <= least)
        best, least = np.where(is_better, pair, best), np.where(is_better, error, least)
    return best
