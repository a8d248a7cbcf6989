"""The data of the step model: noisy contrasts of the function at each step.

A step's *stencil* has two offsets, and gives two contrasts of ``g(t) = f(x + t) - f(x)``:

=====================  ==============  ======================  ======================
Stencil                Offsets         First contrast          Second contrast
=====================  ==============  ======================  ======================
Central slope          (h, -h)         (g(h) - g(-h)) / 2      (g(h) + g(-h)) / 2
Central curvature      (h, -h)         (g(h) + g(-h)) / 2      (g(h) - g(-h)) / 2
One-sided slope        (h, 0)          g(h)                    none
One-sided curvature    (h, h / 2)      g(h) - 2 g(h / 2)       none
=====================  ==============  ======================  ======================

The first is the numerator of the difference quotient, and the second tells of the length scale.
Arrays have a first axis of b *slices*, each of which is one output along one direction. The
*target* is a slice's derivative at x.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model import plateaus
from skbv.adaptive.settings import EVIDENCE
from skbv.stats.matrices import diagonals

# The table is indexed by the degree, and then by the product of the signs of the two offsets.
_ODD, _EVEN, _NONE = [0.5, -0.5], [0.5, 0.5], [0, 0]
_CONTRASTS = np.array(
    [[pair, [[1, 0], _NONE], [[1, -2], _NONE]] for pair in ([_ODD, _EVEN], [_EVEN, _ODD])]
)
# These fields of `Contrasts` have an axis of steps.
_BY_STEP = (
    "offsets",
    "coefficients",
    "mean",
    "noise",
    "shared",
    "cross",
    "count",
    "run_variance",
    "floor",
)


def contrast_weights(offsets: Array, degree: int) -> Array:
    """Return the ``(..., 2, 2)`` weights of the module's table, for ``(..., 2)`` offsets."""
    signs = np.sign(offsets).astype(int)
    return _CONTRASTS[degree - 1, signs[..., 0] * signs[..., 1] + 1]


@dataclass(frozen=True)
class Contrasts:
    """``coefficients @ (f(x + offsets) - f(x))`` plus noise, for s steps in order of distance.

    Offsets are in `step_unit` and values in `unit`, so that nothing overflows. A missing contrast
    has coefficients of 0, a mean of 0 and a noise of 1, and so tells nothing.
    """

    degree: int  # of the derivative that is the target
    offsets: Array  # (b, s, 2), the further first
    coefficients: Array  # (b, s, 2, 2)
    mean: Array  # (b, s, 2), over the runs
    noise: Array  # (b, s, 2), the variance of `mean`, with rounding but without `shared`
    shared: Array  # (b, s, 2), its loading on the error of the mean at x, which all steps share
    cross: Array  # (b, s), the covariance of a step's two contrasts
    count: Array  # (b, s), the number of runs
    run_variance: Array  # (b, s), of the first contrast in one run
    floor: Array  # (b, s), the variance of rounding in one value, which no averaging removes

    # These are (b,).
    noise_power: Array  # `run_variance` is proportional to the step to this power.
    dof: Array  # of the variances; infinite for a slice that repeats exactly
    deviation: Array  # of one value at x
    kurtosis: Array  # of the values
    has_slope: Array  # The contrasts of a second derivative along an axis hold a slope too.
    slope: Array  # This much of that slope has been taken off.
    wants_trend: Array  # The ladder has found a staircase, or the user has set a least step.
    is_at_reach: Array  # The widest step is about as wide as any may be.
    is_at_zero: Array  # The input is 0, where a function is often odd or even.
    step_unit: Array
    unit: Array

    # These are (b, 2).
    room: Array  # the distances to the bounds below and above
    # An integer input's target is the quotient at these offsets. They are 0 for other inputs.
    integer_offsets: Array

    def take(self, rows: Array) -> Contrasts:
        names = [field.name for field in fields(self) if field.name != "degree"]
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def distance(self) -> Array:
        """The ``(b, s)`` steps."""
        return np.abs(self.offsets[..., 0])

    @cached_property
    def is_present(self) -> Array:
        """Whether each of the ``(b, s, 2)`` contrasts has been measured."""
        return self.coefficients[..., 0] != 0

    @cached_property
    def n_steps(self) -> Array:
        return self.is_present[..., 0].sum(axis=1)

    @cached_property
    def is_exact(self) -> Array:
        """Whether each slice has shown no noise."""
        return np.isinf(self.dof)

    @cached_property
    def is_integer(self) -> Array:
        return self.integer_offsets[:, 0] != 0

    @cached_property
    def target_unit(self) -> Array:
        """The factor that takes each slice's derivative to the user's units."""
        return self.unit / self.step_unit**self.degree

    @cached_property
    def operator(self) -> Array:
        """The ``(b, n, n)`` block-diagonal matrix from g at all the offsets to the contrasts."""
        b, s = self.count.shape
        blocks = self.coefficients[:, :, :, None] * np.eye(s)[:, None, :, None]
        return blocks.reshape(b, 2 * s, -1)

    @cached_property
    def stderr(self) -> Array:
        """The ``(b, s, 2)`` standard errors of the contrasts."""
        return np.sqrt(self.noise + self.shared**2)

    @cached_property
    def least(self) -> Array:
        """The ``(b, s, 2)`` lower confidence limits of the sizes; negative where one may be 0."""
        return np.abs(self.mean) - EVIDENCE.significant * self.stderr

    @cached_property
    def clear_change(self) -> Array:
        """The larger of each step's two lower limits, ``(b, s)``."""
        return self.least.max(axis=2)

    @cached_property
    def most(self) -> Array:
        """About the largest change that each step's contrasts allow, ``(b, s)``."""
        return ((np.abs(self.mean) + self.stderr) * self.is_present).max(axis=2)

    @cached_property
    def terms(self) -> Array:
        """What a target of 1 adds to each contrast, ``(b, s, 2)``."""
        return self.of_power(self.degree)

    def of_power(self, power: int) -> Array:
        """Return what a first or a second derivative of 1 adds to each contrast."""
        return (self.coefficients @ self.offsets[..., None] ** power)[..., 0] / power

    @cached_property
    def has_changed(self) -> Array:
        """Whether each step shows a significant change, ``(b, s)``."""
        return self.clear_change > 0

    @cached_property
    def busiest(self) -> tuple[Array, Array]:
        """The index of each slice's step with the most runs."""
        return np.arange(len(self.count)), self.count.argmax(axis=1)

    @cached_property
    def first_change(self) -> Array:
        """The distance of the nearest step with a significant change, or infinity."""
        return np.where(self.has_changed, self.distance, np.inf).min(axis=1)

    @cached_property
    def has_no_signal(self) -> Array:
        return ~self.has_changed.max(axis=1)

    @cached_property
    def has_strong_signal(self) -> Array:
        """Whether some change is so far above the noise that roughness could show."""
        largest = np.abs(self.mean).max(axis=(1, 2))
        return self.is_exact | (largest > EVIDENCE.high_snr * self.deviation)

    @cached_property
    def rises(self) -> Array:
        """The ``(b, s, 2)`` changes g(h) and g(-h), with NaN for a side that was not tried."""
        is_pair, sides = self.is_present[..., 1:], np.sign(self.offsets[..., :1]) == [1, -1]
        if self.degree == 2:  # A mixed direction's rectangle moves both ways at once.
            sides = sides | ~self.has_slope[:, None, None]
        full = self.mean + self.slope[:, None, None] * self.of_power(1)
        odd, even = full[..., self.degree - 1, None], full[..., 2 - self.degree, None]
        rises = even + odd * np.where(is_pair, [1, -1], 1)
        return np.where(is_pair | (sides & self.is_present[..., :1]), rises, np.nan)

    @cached_property
    def plateau(self) -> Array:
        """The distance to the edges of a constant stretch around x, or infinity if there is none.

        The slope there is 0, but on a staircase users mean the trend.
        """
        may_show = self.has_strong_signal & ~self.is_integer
        if not may_show.any():
            return np.full(len(may_show), np.inf)
        noise = np.hypot(self.deviation[:, None], self.floor**0.5)
        width = plateaus.edge_distance(self.distance, np.abs(self.rises), noise, self.is_exact)
        if self.degree == 2:
            scores = np.where(self.is_present, np.abs(self.mean) / self.stderr, np.nan)[..., 0]
            edge = plateaus.kink_distance(self.distance, scores)
            width = np.where(self.is_exact, np.where(edge < np.inf, edge, width), np.inf)
        return np.where(may_show, width, np.inf)

    @cached_property
    def is_staircase(self) -> Array:
        """Whether the trend across many plateaus is wanted, rather than the slope of one."""
        return self.wants_trend | np.isfinite(self.plateau)

    @cached_property
    def may_be_staircase(self) -> Array:
        """Whether there is evidence of a staircase, such as a tie that wider steps contradict."""
        least, terms = self.least[..., 0], np.abs(self.terms[..., 0])
        quotients = least / (terms + ~self.is_present[..., 0])
        wider = np.maximum.accumulate(quotients[:, ::-1], axis=1)[:, ::-1]
        would_show = wider * terms > 2 * EVIDENCE.significant * self.stderr[..., 0]
        return self.is_staircase | (would_show & (least < 0)).any(axis=1)

    @cached_property
    def noise_matrix(self) -> Array:
        """The ``(b, n, n)`` covariance of the contrasts' noise."""
        b, s = self.count.shape
        shared, first = self.shared.reshape(b, -1), 2 * np.arange(s)
        matrix = shared[:, :, None] * shared[:, None]
        diagonals(matrix)[:] += self.noise.reshape(b, -1)
        matrix[:, first, first + 1] += self.cross
        matrix[:, first + 1, first] += self.cross
        return matrix

    def planned(self, offsets: Array) -> Contrasts:
        """Return the first contrast of one future run at each of the ``(b, c, 2)`` offsets.

        Its log variance is interpolated from the steps so far, after taking off the power of the
        step.
        """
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
        """Return the steps of both in order of distance, and the place of each step among them."""
        order = np.argsort(np.hstack([self.distance, other.distance]), axis=1, kind="stable")
        rows = np.arange(len(order))[:, None]
        both: dict[str, Any] = {
            name: np.hstack([getattr(self, name), getattr(other, name)])[rows, order]
            for name in _BY_STEP
        }
        return replace(self, **both), np.argsort(order, axis=1)
