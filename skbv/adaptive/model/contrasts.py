"""The data from which a derivative is estimated: noisy differences of a function at several steps.

`evidence.reduction` builds a `Contrasts` from the simulator's runs, and the Gaussian process of
this package is fitted to it. The class also gives the simple statistics of those data, such as
which steps show a significant change, and predicts the noise at steps that have not been tried.

A *slice* is one output f along one direction through x, with ``g(t) = f(x + t) - f(x)``. Its
*target* is the first derivative at x (a slope) or the second (a curvature). A step h has two
*offsets* t, and gives up to two *contrasts*, which are linear combinations of g at those offsets:

=====================  ==============  ======================  ======================
Kind of step           Offsets         First contrast          Second contrast
=====================  ==============  ======================  ======================
Central slope          (h, -h)         (g(h) - g(-h)) / 2      (g(h) + g(-h)) / 2
Central curvature      (h, -h)         (g(h) + g(-h)) / 2      (g(h) - g(-h)) / 2
One point beside x     (h, 0)          g(h)                    none
One-sided curvature    (h, h / 2)      g(h) - 2 g(h / 2)       none
=====================  ==============  ======================  ======================

The first contrast is the numerator of the difference quotient. The second helps to show the
distance over which the function bends. A *run* is one measurement of a step's contrasts. An
off-diagonal entry of a Hessian has a *mixed* direction, whose runs evaluate the four corners of a
rectangle in two inputs. That cross difference is treated as the first contrast of a curvature, and
there is no second.

A *staircase* is a function that moves in small jumps, as a rounded output does. Each of its
constant stretches is a *plateau*, and its *trend* is the smooth function that the jumps follow. A
*tie* is a step that shows no change from the value at x.

Arrays have axes of b slices, s steps and n = 2 s contrasts. A last axis of length 2 holds a step's
two contrasts, unless it is said to hold offsets or sides.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model import plateaus
from skbv.adaptive.settings import EVIDENCE, PRIOR
from skbv.stats.matrices import diagonals

# `_CONTRASTS` holds the weights of the table above. It is indexed by the degree less 1, and then by
# 1 plus the product of the signs of the two offsets.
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
    """Return the weights that turn g at each pair of ``(..., 2)`` offsets into its two contrasts.

    The result is ``(..., 2, 2)``, with a row for each contrast. A missing contrast has weights of
    0.
    """
    signs = np.sign(offsets).astype(int)
    return _CONTRASTS[degree - 1, signs[..., 0] * signs[..., 1] + 1]


@dataclass(frozen=True)
class Contrasts:
    """The measured contrasts of b slices, each at s steps in order of distance from x.

    A step's `mean` is ``coefficients @ g(offsets)`` plus noise. Offsets are in units of `step_unit`
    and values in units of `unit`, so that nothing overflows. A missing contrast has coefficients of
    0, a mean of 0 and a noise of 1, and so tells nothing.
    """

    degree: int  # 1 if the target is a slope, and 2 if it is a curvature
    offsets: Array  # (b, s, 2), each step's two offsets, with the further one first
    coefficients: Array  # (b, s, 2, 2), from `contrast_weights`
    mean: Array  # (b, s, 2), each contrast's mean over the runs
    noise: Array  # (b, s, 2), the variance of `mean`, with rounding but without `shared`
    # All steps subtract the same estimate of f(x). If its error is z standard errors, it adds
    # ``shared * z`` to `mean`.
    shared: Array  # (b, s, 2)
    cross: Array  # (b, s), the covariance of a step's two means, also without `shared`
    count: Array  # (b, s), the number of runs
    run_variance: Array  # (b, s), the variance of the first contrast in one run
    floor: Array  # (b, s), the variance of rounding in one value, which no averaging removes

    # These are (b,).
    noise_power: Array  # `run_variance` is proportional to the step to this power.
    dof: Array  # the degrees of freedom of the variances; infinite for a slice without noise
    deviation: Array  # the standard deviation of one value at x
    kurtosis: Array  # the kurtosis of single values
    has_slope: Array  # The target is a curvature along an axis, so g also has an unknown slope.
    slope: Array  # the estimate of that slope that has been subtracted from `mean`, or 0
    # The direction has a least step, so the trend across finer detail is wanted. Either the user
    # set it, or the earlier search at very narrow steps (`adaptive.ladder`) found a staircase.
    wants_trend: Array
    is_at_reach: Array  # The widest step so far is near the widest that is allowed.
    is_at_zero: Array  # The input is one of several, and is 0, where functions are often odd.
    step_unit: Array  # the unit of the offsets, in the user's units
    unit: Array  # the unit of the values, in the user's units

    # These are (b, 2).
    room: Array  # the distances from x to the bounds below and above
    # An integer input has no derivative, so its target is the difference quotient at these two
    # offsets. They are 0 for other inputs.
    integer_offsets: Array

    def take(self, rows: Array) -> Contrasts:
        """Return the contrasts of the slices at these positions."""
        names = [field.name for field in fields(self) if field.name != "degree"]
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def distance(self) -> Array:
        """The ``(b, s)`` sizes h of the steps."""
        return np.abs(self.offsets[..., 0])

    @cached_property
    def is_present(self) -> Array:
        """Whether each of the ``(b, s, 2)`` contrasts has been measured."""
        return self.coefficients[..., 0] != 0

    @cached_property
    def n_steps(self) -> Array:
        """The number of steps that each slice has measured."""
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
        """The ``(b, s, 2)`` lower confidence limits of the contrasts' absolute values.

        A limit is negative where the contrast does not differ significantly from 0.
        """
        return np.abs(self.mean) - EVIDENCE.significant * self.stderr

    @cached_property
    def clear_change(self) -> Array:
        """The ``(b, s)`` change that each step has proved: the larger of its two `least` limits."""
        return self.least.max(axis=2)

    @cached_property
    def most(self) -> Array:
        """About the largest change that the data allow at each step, ``(b, s)``.

        It is the absolute mean plus one standard error, for whichever contrast that is larger.
        """
        return ((np.abs(self.mean) + self.stderr) * self.is_present).max(axis=2)

    @cached_property
    def terms(self) -> Array:
        """The ``(b, s, 2)`` contrasts of the Taylor term ``t**degree / degree``.

        This is what a target of 1 adds to each contrast, and so is the target's regressor. The
        first contrast divided by its term is the ordinary difference quotient.
        """
        return self.of_power(self.degree)

    def of_power(self, power: int) -> Array:
        """Return the ``(b, s, 2)`` contrasts of ``t**power / power``, for a power of 1 or 2."""
        return (self.coefficients @ self.offsets[..., None] ** power)[..., 0] / power

    @cached_property
    def has_changed(self) -> Array:
        """Whether each step shows a significant change, ``(b, s)``."""
        return self.clear_change > 0

    @cached_property
    def busiest(self) -> tuple[Array, Array]:
        """The index that picks each slice's step with the most runs from a ``(b, s)`` array."""
        return np.arange(len(self.count)), self.count.argmax(axis=1)

    @cached_property
    def first_change(self) -> Array:
        """The distance of the nearest step with a significant change, or infinity."""
        return np.where(self.has_changed, self.distance, np.inf).min(axis=1)

    @cached_property
    def has_no_signal(self) -> Array:
        """Whether none of a slice's steps shows a significant change."""
        return ~self.has_changed.max(axis=1)

    @cached_property
    def has_strong_signal(self) -> Array:
        """Whether some change is so far above the noise that fine detail could show beside it."""
        largest = np.abs(self.mean).max(axis=(1, 2))
        return self.is_exact | (largest > EVIDENCE.high_snr * self.deviation)

    @cached_property
    def is_weak_curvature(self) -> Array:
        """Whether the target is a second derivative that no step shows far above the noise."""
        is_weak = self.least[..., 0].max(axis=1) < PRIOR.clear_curvature * self.deviation
        return is_weak & ~self.is_exact & (self.degree == 2)

    @cached_property
    def rises(self) -> Array:
        """The ``(b, s, 2)`` changes above and below x, with NaN for a side that was not tried.

        They are g(h) and g(-h), with any subtracted `slope` put back. Where those were not
        measured, the first contrast stands in. So a one-sided curvature gives ``g(h) - 2 g(h / 2)``
        on its own side, and a mixed direction gives its cross difference on both sides.
        """
        is_pair, sides = self.is_present[..., 1:], np.sign(self.offsets[..., :1]) == [1, -1]
        if self.degree == 2:  # A mixed direction has no slope, and counts for both sides.
            sides = sides | ~self.has_slope[:, None, None]
        full = self.mean + self.slope[:, None, None] * self.of_power(1)
        odd, even = full[..., self.degree - 1, None], full[..., 2 - self.degree, None]
        rises = even + odd * np.where(is_pair, [1, -1], 1)
        return np.where(is_pair | (sides & self.is_present[..., :1]), rises, np.nan)

    @cached_property
    def plateau(self) -> Array:
        """The ``(b,)`` distance within which a plateau around x ends in a jump, or else infinity.

        The slope on a plateau is 0, but a user who asks for the slope of a staircase means its
        trend. For a curvature only a slice without noise can have a plateau, and a straight stretch
        between kinks counts as one.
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
        """Whether each slice is a staircase, or has a tie that wider steps contradict.

        A tie is contradicted if the least quotient that some wider step has proved would have given
        it a change of twice the significant size.
        """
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
        """Return the `Contrasts` that one future run would have at each of c candidate steps.

        `offsets` is ``(b, c, 2)``. Only the first contrast of each step is present, and its mean is
        0. Its variance is predicted by the model

            log run_variance = level + noise_power * log(h) + (a term if the step is one-sided).

        The level, like the log of `floor`, is a weighted mean of its values at the steps so far.
        The weights fall steeply with the distance in log(h).
        """
        power, known = self.noise_power[:, None], np.log(self.distance)
        logs = np.log(abs(offsets[..., 0]))
        gaps = abs(logs[..., None] - known[:, None])
        weights = self.is_present[:, None, :, 0] / (gaps + 0.1) ** 4
        weights /= weights.sum(axis=2, keepdims=True) + 1e-300
        # With independent values (power 0), a one-sided contrast has 4 times the variance of a
        # central one. Where each run is smooth in the step (power 2 * degree), the noise is that of
        # the run's own derivative, and the factor is taken as 1. The factor's logarithm is
        # interpolated linearly between these two cases.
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
        """Merge the steps of two sets of contrasts for the same slices, in order of distance.

        Also return the new position of each step, with the steps of `self` listed before those of
        `other`.
        """
        order = np.argsort(np.hstack([self.distance, other.distance]), axis=1, kind="stable")
        rows = np.arange(len(order))[:, None]
        both: dict[str, Any] = {
            name: np.hstack([getattr(self, name), getattr(other, name)])[rows, order]
            for name in _BY_STEP
        }
        return replace(self, **both), np.argsort(order, axis=1)
