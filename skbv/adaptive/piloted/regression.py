"""Two ridge regressions of finite differences on the first terms of Taylor's series.

`piloted.report` uses them to estimate a slope and its bias from runs at a few steps. A *run* is a
pair of evaluations that moves one input up by a and down by b. The two moves are equal, except near
a bound or for a one-sided strategy. The run's difference quotient is

    (f(x + a) - f(x - b)) / (a + b) = slope + c (a - b) + beta (a² - a b + b²) + noise / (a + b),

where c is f''(x) / 2, beta is f'''(x) / 6, and the noise has the same variance at every step. The
model is fitted twice, each time with a flat prior for the slope and normal priors for c and beta.

- The *value fit* has tight priors, which allow about as much bias as a well-chosen step leaves. Its
  slope has a small variance, but may be biased.
- The *check fit* has almost flat priors, so that these two terms do not bias its slope. If a and b
  differ, only c is left free, since such runs cannot tell the two terms apart.

The first slope less the second estimates the bias of the first. Along an integer input, both fits
leave out c and beta. Along a staircase, such as a tree model, the value fit does so.

Shapes are written with m points, p inputs, s steps and k outputs.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import PILOTED
from skbv.stats.limits import EPS

_LOPSIDED = 0.01  # A run is lopsided if a and b differ by more than this share of the main step.


class Regression:
    """The value fit and the check fit, for every point, input and output.

    Parameters
    ----------
    moves : (m, p, s, 2) array
        The moves a and b of each step.
    counts : (s,) array
        The number of runs at each step.
    means : (m, p, s, k) array
        The mean of ``f(x + a) - f(x - b)`` over those runs.
    is_integer, is_staircase : (p,) arrays
        Whether each input is an integer, and whether some output is a staircase along it.

    Attributes
    ----------
    value : (m, k, p) array
        The slope of the value fit.
    bias : (m, k, p) array
        That slope less the slope of the check fit.
    residual : (m, k, p) array
        The square root of the check fit's residual sum of squares, with `counts` as weights.
    value_gain, bias_gain, check_gain : (m, 1, p) arrays
        The standard errors of `value`, of `bias` and of the check fit's slope, if the difference
        of one run has a standard deviation of 1.
    """

    def __init__(
        self, moves: Array, counts: Array, means: Array, is_integer: Array, is_staircase: Array
    ) -> None:
        width, roots = moves.sum(axis=3), np.sqrt(counts)
        # Without the bias terms, the least-squares slope would have the standard error 1 / unit.
        # The design is divided by `unit`, so that the priors are in multiples of that error. The
        # moves a and b are in units of the main step, which is the one with the most runs. They are
        # NaN where the input's value is missing.
        unit = np.sqrt(width**2 @ counts)[..., None]
        main = width[..., counts.argmax(), None, None] / 2
        # For an integer input the quotient at a step of 1 is the estimand, so it has no bias.
        a, b = np.moveaxis(np.nan_to_num(moves / main), 3, 0) * ~is_integer[:, None]
        terms = np.stack([np.ones_like(a), a - b, a * a - a * b + b * b], axis=2)
        design = terms * np.nan_to_num(width * roots / unit, nan=1)[:, :, None]
        transposed, data = design.swapaxes(2, 3), means * roots[:, None]
        # Lopsided runs cannot tell the two terms of the bias apart, so only the first is free.
        is_lopsided = ((np.abs(a - b) > _LOPSIDED).any(axis=2) & ~is_staircase)[..., None, None]
        free = np.where(is_lopsided, _ridge(PILOTED.any_lopsided_bias), _ridge(PILOTED.any_bias))
        # A few jumps of a staircase can mimic any bias, so there a huge penalty sets c and beta to
        # 0, and the value is the plain least-squares slope.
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
    """Return the penalty matrix for a free slope and these prior deviations of c and beta."""
    return np.diag([0, *np.power(deviations, -2)])
