"""The weights of a row's runs: ridge regressions on the first terms of Taylor's series.

A run moves one input up by a and down by b, which differ only near a bound or for a one-sided
strategy. Its quotient is

    (f(x + a) - f(x - b)) / (a + b) = slope + c (a - b) + beta (a² - a b + b²) + noise / (a + b).

The *value* fit has tight priors on c and beta, which allow as much bias as a well-chosen step
leaves. The *check* fit allows any amount. Their difference estimates the value's bias.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import PILOTED
from skbv.stats.limits import EPS


class Regression:
    """Both fits, to ``(m, p, s, k)`` mean differences over ``(m, p, s, 2)`` moves.

    `value`, `bias` and the check's `residual` are ``(m, p, k)``. A *gain* is a standard error for a
    deviation of 1 in one run's difference.
    """

    def __init__(
        self, moves: Array, counts: Array, means: Array, is_integer: Array, is_staircase: Array
    ) -> None:
        width = moves.sum(axis=3)
        # The plain mean quotient has the gain 1 / unit.
        unit = np.sqrt(width**2 @ counts)[..., None]
        main = np.nan_to_num(width[..., [counts.argmax()]], nan=1)
        a, b = np.moveaxis(np.nan_to_num(2 * moves / main[..., None]), 3, 0)
        # An integer input's quotient is the target itself, so it has no bias.
        is_real = ~is_integer[:, None]
        terms = np.stack(
            [np.ones(a.shape), (a - b) * is_real, (a * a - a * b + b * b) * is_real], 2
        )
        design = terms * np.nan_to_num(width * np.sqrt(counts) / unit, nan=1)[:, :, None]
        gram, scaled = design @ design.swapaxes(2, 3), means * np.sqrt(counts)[:, None]
        # Lopsided runs cannot tell the two terms of the bias apart, so only the first is free.
        is_lopsided = ((np.abs(a - b) > 0.01).any(axis=2) & ~is_staircase)[..., None, None]
        free = np.where(is_lopsided, _ridge(PILOTED.any_lopsided_bias), _ridge(PILOTED.any_bias))
        # A few stairs can look like any bias, so there the value is the plain least-squares slope.
        tight = _ridge(PILOTED.usual_bias) / np.where(is_staircase, EPS, 1)[:, None, None]
        # These matrices take the scaled means to the coefficients, of which the slope is the first.
        usual, check = (np.linalg.solve(gram + r, design) for r in (tight, free))
        value, unbiased = usual[:, :, :1] / unit[..., None], check[:, :, :1] / unit[..., None]
        self.value, self.bias = (value @ scaled)[:, :, 0], ((value - unbiased) @ scaled)[:, :, 0]
        self.value_gain, self.bias_gain, self.check_gain = (
            np.linalg.norm(weights, axis=3) for weights in (value, value - unbiased, unbiased)
        )
        self.residual = np.linalg.norm(scaled - design.swapaxes(2, 3) @ (check @ scaled), axis=2)


def _ridge(deviations: tuple[float, float]) -> Array:
    """Return the penalty for a free slope, and for these prior deviations of c and beta."""
    return np.diag([0, *np.power(deviations, -2)])
