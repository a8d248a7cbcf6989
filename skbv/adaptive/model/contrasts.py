"""What was measured along the directions, as noisy contrasts of the function."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skbv._typing import Array

SIGNIFICANT = 3.5  # standard errors
LOUD = 30.0  # deviations of one value: a change beside which roughness could show
# By degree, and for points on both sides of x, one point, or two on one side.
_ODD, _EVEN, _NONE = [0.5, -0.5], [0.5, 0.5], [0, 0]
_CONTRASTS = np.array(
    [[pair, [[1, 0], _NONE], [[1, -2], _NONE]] for pair in ([_ODD, _EVEN], [_EVEN, _ODD])]
)


def contrast_weights(offsets: Array, degree: int) -> Array:
    """``(..., 2, 2)`` weights on a step's two points for its two contrasts.

    The first contrast is the numerator of the difference quotient. On both sides of x, the second
    is
    the part of the other parity, which tells of the length. An offset of 0 is x itself.
    """
    signs = np.sign(offsets).astype(int)
    return _CONTRASTS[degree - 1, signs[..., 0] * signs[..., 1] + 1]


@dataclass(frozen=True)
class Contrasts:
    """``coefficients @ (f(x + offsets) - f(x))`` plus noise, for steps in order of distance.

    Offsets are in `step_unit` and values in `unit`, so that nothing overflows. A contrast that is
    missing has coefficients of 0, a mean of 0 and a noise of 1, and so tells nothing.
    """

    degree: int  # of the derivative that is the target
    offsets: Array  # (b, s, 2), the further first
    coefficients: Array  # (b, s, 2, 2)
    mean: Array  # (b, s, 2), as are the next two
    noise: Array  # the variance of the mean, with rounding but without `shared`
    shared: Array  # its loading on the error of the mean at x, which all steps share
    cross: Array  # (b, s), as are the next three: the covariance of a step's two contrasts
    count: Array  # of runs
    run_variance: Array  # of the first contrast in one run
    floor: Array  # the variance of rounding in one value, which no averaging removes
    noise_power: Array  # (b,), as are the next eight: of the step, in `run_variance`
    dof: Array  # behind the variances; infinite for a slice that repeats exactly
    deviation: Array  # of one value at x
    kurtosis: Array  # of the values
    has_slope: Array  # a second derivative's contrasts hold an unknown slope too
    slope: Array  # of which this much has been taken off
    wants_trend: Array  # the ladder has found a staircase, or the user has set a least step
    step_unit: Array
    unit: Array
    room: Array  # (b, 2), to the bounds below and above
    # (b, 2): for a whole-number input the target is the quotient at these offsets; else they are 0.
    integer_offsets: Array

    def take(self, rows: Array) -> Contrasts:
        chosen: dict[str, Any] = {f.name: getattr(self, f.name)[rows] for f in fields(self)[1:]}
        return replace(self, **chosen)

    @cached_property
    def distance(self) -> Array:
        return np.abs(self.offsets[..., 0])

    @cached_property
    def is_present(self) -> Array:
        return self.coefficients[..., 0] != 0

    @cached_property
    def n_steps(self) -> Array:
        return self.is_present[..., 0].sum(axis=1)

    @cached_property
    def is_exact(self) -> Array:
        return np.isinf(self.dof)

    @cached_property
    def is_integer(self) -> Array:
        return self.integer_offsets[:, 0] != 0

    @cached_property
    def target_unit(self) -> Array:
        return self.unit / self.step_unit**self.degree

    @cached_property
    def operator(self) -> Array:
        """``(b, 2 s, 2 s)``: from the changes at all the steps' points to their contrasts."""
        b, s = self.count.shape
        blocks = self.coefficients[:, :, :, None] * np.eye(s)[:, None, :, None]
        return blocks.reshape(b, 2 * s, -1)

    @cached_property
    def stderr(self) -> Array:
        return np.sqrt(self.noise + self.shared**2)

    @cached_property
    def least(self) -> Array:
        """``(b, s, 2)``: the size that each contrast has beyond doubt; negative if it may be 0."""
        return np.abs(self.mean) - SIGNIFICANT * self.stderr

    @cached_property
    def clear_change(self) -> Array:
        """``(b, s)``: the larger of each step's two `least` sizes."""
        return self.least.max(axis=2)

    @cached_property
    def most(self) -> Array:
        """``(b, s)``: about the largest change that a step's contrasts allow."""
        return ((np.abs(self.mean) + self.stderr) * self.is_present).max(axis=2)

    @cached_property
    def terms(self) -> Array:
        """``(b, s, 2)``: what a target of 1 adds to each contrast."""
        return self.of_power(self.degree)

    def of_power(self, power: int) -> Array:
        """What a first or a second derivative of 1 adds to each contrast."""
        return (self.coefficients @ self.offsets[..., None] ** power)[..., 0] / power

    @cached_property
    def has_changed(self) -> Array:
        """``(b, s)``: beyond doubt, though there are many contrasts and the noise is estimated."""
        return self.clear_change > 0

    @cached_property
    def busiest(self) -> tuple[Array, Array]:
        """An index of each slice's most run step."""
        return np.arange(len(self.count)), self.count.argmax(axis=1)

    @cached_property
    def first_change(self) -> Array:
        """The distance of the nearest step that has changed, or inf."""
        return np.where(self.has_changed, self.distance, np.inf).min(axis=1)

    @cached_property
    def has_no_signal(self) -> Array:
        return ~self.has_changed.max(axis=1)

    @cached_property
    def has_strong_signal(self) -> Array:
        return self.is_exact | (np.abs(self.mean).max(axis=(1, 2)) > LOUD * self.deviation)

    @cached_property
    def rises(self) -> Array:
        """``(b, s, 2)``: the contrasts as changes above and below x, or NaN if not tried."""
        is_pair, sides = self.is_present[..., 1:], np.sign(self.offsets[..., :1]) == [1, -1]
        if self.degree == 2:  # a mixed direction's rectangle moves both ways at once
            sides = sides | ~self.has_slope[:, None, None]
        full = self.mean + self.slope[:, None, None] * self.of_power(1)
        odd, even = full[..., self.degree - 1, None], full[..., 2 - self.degree, None]
        rises = even + odd * np.where(is_pair, [1, -1], 1)
        return np.where(is_pair | (sides & self.is_present[..., :1]), rises, np.nan)

    @cached_property
    def plateau(self) -> Array:
        """How far the function takes to step on both sides, if it is constant beside x; else inf.

        Its slope there is 0, but on a staircase users mean the trend.
        """
        if not self.has_strong_signal.any():
            return np.full(len(self.mean), np.inf)
        rises, tried, distance = np.abs(self.rises), ~np.isnan(self.rises), self.distance[..., None]
        noise = np.hypot(self.deviation[:, None], self.floor**0.5)[..., None]
        moved = rises > 2 * SIGNIFICANT * noise
        edges = np.where(moved, distance, np.inf).min(axis=1, keepdims=True)
        flat = (distance * (tried & (distance < edges))).max(axis=1, keepdims=True)
        # A parabola through the first change would have shown at the step before.
        is_sudden = (distance == edges) & (rises * (flat / distance) ** 2 > LOUD * noise)
        # A second plateau on one side will do too, if the function then moves on.
        gaps = np.abs(np.diff(rises, axis=1)) / noise[:, 1:]
        are_moved = moved[:, 1:] & moved[:, :-1] & (distance[:, 1:] > 1.01 * distance[:, :-1])
        has_tied = np.cumsum(are_moved & (gaps < SIGNIFICANT), axis=1) > 0
        steps_on = (has_tied & are_moved & (gaps > LOUD)).any(axis=1) & self.is_exact[:, None]
        on_both = np.where(is_sudden.any(axis=(1, 2)), edges.max(axis=(1, 2)), np.inf)
        on_one = np.where(steps_on, edges[:, 0], np.inf).min(axis=1)
        plateau = np.minimum(on_both, on_one)
        if self.degree == 2:  # past a kink a second difference stays away from 0; on stairs not
            scores = np.abs(self.mean[..., 0]) / self.stderr[..., 0]
            edge = np.where(scores > LOUD, self.distance, np.inf).min(axis=1)
            returns = (scores < 1) & self.is_present[..., 0] & (self.distance > edge[:, None])
            plateau = np.where(self.is_exact, np.where(returns.any(axis=1), edge, plateau), np.inf)
        return np.where(self.is_integer | ~self.has_strong_signal, np.inf, plateau)

    @cached_property
    def is_staircase(self) -> Array:
        return self.wants_trend | np.isfinite(self.plateau)

    @cached_property
    def may_be_staircase(self) -> Array:
        """A trend needs evidence. Here it is a tie where wider steps would have a change show."""
        quotients = self.least[..., 0] / np.abs(self.terms[..., 0] + ~self.is_present[..., 0])
        wider = np.maximum.accumulate(quotients[:, ::-1], axis=1)[:, ::-1]
        is_missed = wider * np.abs(self.terms[..., 0]) > 2 * SIGNIFICANT * self.stderr[..., 0]
        has_tie = (is_missed & (self.least[..., 0] < 0)).any(axis=1)
        return self.is_staircase | has_tie

    @cached_property
    def noise_matrix(self) -> Array:
        b, s = self.count.shape
        shared, first = self.shared.reshape(b, -1), 2 * np.arange(s)
        matrix = shared[:, :, None] * shared[:, None]
        np.einsum("bii->bi", matrix)[:] += self.noise.reshape(b, -1)
        matrix[:, first, first + 1] += self.cross
        matrix[:, first + 1, first] += self.cross
        return matrix

    def planned(self, offsets: Array) -> Contrasts:
        """One run, yet to be made, of each of ``(b, c, 2)`` steps, with the noise nearby."""
        power, known = self.noise_power[:, None], np.log(self.distance)
        logs = np.log(abs(offsets[..., 0]))
        gaps = abs(logs[..., None] - known[:, None])
        weights = self.is_present[:, None, :, 0] / (gaps + 0.1) ** 4
        weights /= weights.sum(axis=2, keepdims=True) + 1e-300
        # A stencil to one side has four times the variance, unless its values share their noise.
        to_one_side = np.log(4) * (1 - power / (2 * self.degree))
        gain, known_gain = (
            power * log + to_one_side * (at[..., 0] * at[..., 1] >= 0)
            for log, at in ((logs, offsets), (known, self.offsets))
        )
        seen = np.array([np.log(self.run_variance + 1e-200) - known_gain, np.log(self.floor)])
        variance, floor = np.exp(weights @ seen[..., None])[..., 0]
        variance, zeros = variance * np.exp(gain), np.zeros(offsets.shape)
        return replace(
            self,
            offsets=offsets,
            coefficients=contrast_weights(offsets, self.degree) * [[1], [0]],
            mean=zeros,
            noise=(variance + floor)[..., None] * [1, 0] + [0, 1],
            shared=zeros,
            cross=zeros[..., 0],
            count=zeros[..., 0],
            run_variance=variance,
            floor=floor,
        )

    def joined(self, other: Contrasts) -> tuple[Contrasts, Array]:
        """With the steps of both, and the place of each step in the result."""
        order = np.argsort(np.hstack([self.distance, other.distance]), axis=1, kind="stable")
        rows = np.arange(len(order))[:, None]
        both: dict[str, Any] = {
            f.name: np.hstack([getattr(self, f.name), getattr(other, f.name)])[rows, order]
            for f in fields(self)[1:10]
        }
        return replace(self, **both), np.argsort(order, axis=1)
