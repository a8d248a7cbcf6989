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

_LOPSIDED = 0.01  # A run is lopsided if a and b differ by more than this share of the main step.


class Regression:
    """Both fits, to ``(m, p, s, k)`` mean differences of `counts` runs at ``(m, p, s, 2)`` moves.

    Attributes
    ----------
    value, bias : (m, k, p) arrays
        The value fit's slope, and its distance from the check fit's.
    residual : (m, k, p) array
        The check fit's root sum of squares.
    value_gain, bias_gain, check_gain : (m, 1, p) arrays
        The standard errors of those slopes and of the bias, if one run's difference has deviation
        1.
    """

    def __init__(
        self, moves: Array, counts: Array, means: Array, is_integer: Array, is_staircase: Array
    ) -> None:
        width, roots = moves.sum(axis=3), np.sqrt(counts)
        # The plain mean quotient has the gain 1 / unit. Moves are in units of the main step, and
        # those of an input that a row lacks are NaN.
        unit = np.sqrt(width**2 @ counts)[..., None]
        main = width[..., counts.argmax(), None, None] / 2
        # An integer input's quotient is the target itself, so it has no terms for a bias.
        a, b = np.moveaxis(np.nan_to_num(moves / main), 3, 0) * ~is_integer[:, None]
        terms = np.stack([np.ones_like(a), a - b, a * a - a * b + b * b], axis=2)
        design = terms * np.nan_to_num(width * roots / unit, nan=1)[:, :, None]
        transposed, data = design.swapaxes(2, 3), means * roots[:, None]
        # Lopsided runs cannot tell the two terms of the bias apart, so only the first is free.
        is_lopsided = ((np.abs(a - b) > _LOPSIDED).any(axis=2) & ~is_staircase)[..., None, None]
        free = np.where(is_lopsided, _ridge(PILOTED.any_lopsided_bias), _ridge(PILOTED.any_bias))
        # A few stairs can look like any bias, so there the value is the plain least-squares slope.
        tight = _ridge(PILOTED.usual_bias) / np.where(is_staircase, EPS, 1)[:, None, None]
        # These matrices take the data to the coefficients, of which the slope is the first.
        gram = design @ transposed
        usual, check = (np.linalg.solve(gram + ridge, design) for ridge in (tight, free))
        weights = np.array([fit[:, :, 0] for fit in (usual, usual - check, check)]) / unit
        self.value, self.bias, _ = np.einsum("wmps,mpsk->wmkp", weights, data)
        self.value_gain, self.bias_gain, self.check_gain = np.linalg.norm(weights, axis=3)[
            :, :, None
        ]
        self.residual = np.linalg.norm(data - transposed @ (check @ data), axis=2).swapaxes(1, 2)


def _ridge(deviations: tuple[float, float]) -> Array:
    """Return the penalty for a free slope, and for these prior deviations of c and beta."""
    return np.diag([0, *np.power(deviations, -2)])
