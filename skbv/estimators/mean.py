"""Estimate the oracle's mean at x from the runs that were made for its derivatives.

A *run* is the few evaluations that give one difference quotient for each input. `Totals` passes
their values to `RunningMean`, which supplies the mean that a result reports as its `level`.

If each run evaluates x itself, the mean of those values has no bias. Otherwise the average of a
run's values has a bias proportional to ``step**order``, where the order is 2 if all inputs step
both ways and 1 if not. A run's *size* is ``(step / last step)**order``. A polynomial in the size,
of degree 2 or as high as the runs allow, is fitted to their averages by least squares. The mean is
its value at a size of 0. In shapes, k counts outputs, and dots stand for an axis of points if many
are fitted at once.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.estimators.regression import NoiseProducts, Regression, Sums
from skbv.results.inference import MOST_OUTPUT_PAIRS
from skbv.strategies import Direct

# A power of the size is left out if the sizes are so alike that the fit's standard error would be
# more than this many times that of the plain mean.
_MOST_INFLATION = 12.0
# Runs at one step cannot show the curvature that biases the mean. That bias is then taken to be
# this share of the function's change over one step. This is right if the function bends over five
# steps, and wider steps than that are of little use.
_UNSEEN_BEND = 0.1


@dataclass(frozen=True)
class RunningMean:
    """The sums from which the mean is extrapolated."""

    design: Design
    is_used: Array  # (evaluations,), whether each of a run's values goes into its average
    order: int  # The average's bias is of this order in the step, or 0 if it has none.
    regression: Regression = field(default_factory=Regression)
    between_outputs: NoiseProducts = field(default_factory=NoiseProducts)
    # These sums are of the (..., k, p) averages over the evaluations that move each integer input.
    midpoints: Regression = field(default_factory=Regression)

    @classmethod
    def start(cls, design: Design) -> RunningMean:
        """Return the sums of no runs."""
        has_moved, is_integer = design.last_points != design.site.x, design.is_integer
        if (is_at_x := ~has_moved.any(axis=1)).any():
            return cls(design, is_at_x, order=0)
        # An integer's step never shrinks, so its evaluations are used only if there are no others.
        moves_integer = has_moved[:, is_integer].any(axis=1)
        order = 1 if design.run_sides[~is_integer].any() else 2
        return cls(design, ~moves_integer | moves_integer.all(), order)

    def add(self, steps: Array, values: Array) -> RunningMean:
        """Return the sums with the ``(runs, evaluations, ..., k)`` values of some more runs."""
        used = values if self.is_used.all() else values[:, self.is_used]
        averages = np.einsum("re...->r...", used) / used.shape[1]
        # The size is taken from the first real input. The regressor, `excess`, is the size less 1.
        real_input = self.design.is_integer.argmin()
        excess = (steps[:, real_input] / self.design.last_steps[real_input]) ** self.order - 1
        ones = np.ones_like(excess)
        design, midpoints, powers = self.design, self.midpoints, np.array([ones, excess, excess**2])
        if design.strategy.derivative == 1 and design.is_integer.any():
            is_end = (design.last_points != design.site.x) & design.is_integer
            midpoints = midpoints.add(0, powers, ones, np.tensordot(values, is_end / 2, (1, 0)))
        return replace(
            self,
            midpoints=midpoints,
            regression=self.regression.add(0, powers, ones, averages),
            between_outputs=self.between_outputs.add(averages, ones, MOST_OUTPUT_PAIRS),
        )

    def fields(
        self, slopes: Array, total_stderr: Array, bias: Array, first_steps: Any
    ) -> dict[str, Any]:
        """Return the fields of `Inference` that describe the mean, by name.

        `slopes`, `total_stderr` and `bias` are the fields that describe the derivatives, and
        `first_steps` holds the steps of the first run.
        """
        design = self.design
        if isinstance(design.strategy, Direct):  # The weighted sum then estimates the mean itself.
            parts = (part[..., 0] for part in (slopes, total_stderr, bias))
            return dict(zip(("level", "level_stderr", "level_bias"), parts))

        (sums,) = self.regression.bins.values()
        constant, line, parabola = (_extrapolate(sums, degree) for degree in range(3))
        value, noise, _ = np.where(
            parabola.is_usable, parabola, np.where(line.is_usable, line, constant)
        )
        # The first term that the polynomial omits may be as large as its quadratic term. So the
        # part of that term which exceeds the noise is added to the error.
        last_term = np.where(parabola.is_usable, parabola.value - line.value, 0)
        left_over = np.sqrt(np.fmax(last_term**2 - noise**2, 0))
        sees_bias = line.is_usable | (self.order == 0)
        if not sees_bias.all() and design.strategy.derivative == 1:
            moves = abs(design.last_points - design.site.x)[self.is_used].mean(axis=0)
            change = np.nan_to_num(abs(slopes)) @ (moves * first_steps / design.last_steps)
            left_over = np.where(sees_bias, left_over, _UNSEEN_BEND * change)

        stderr, correlation = np.hypot(noise, left_over), self.between_outputs.correlation()
        if correlation is not None:  # Only the noise is correlated between the outputs.
            share = np.divide(noise, stderr, out=np.ones_like(stderr), where=stderr > 0)
            correlation *= share[..., :, None] * share[..., None, :]
            np.einsum("...ii->...i", correlation)[:] = 1
        at_ends = {}
        for sums in self.midpoints.bins.values():
            shift, error, _ = _extrapolate(sums, 0)
            at_ends = {"midpoint": self.midpoints.origin + shift, "midpoint_stderr": error}
        return at_ends | {
            "level": self.regression.origin + value,
            "level_stderr": stderr,
            "level_bias": np.where(sees_bias, 0.0, np.nan),
            "level_doubt": left_over,
            "level_is_apart": self.order == 2 and not design.site.crn,
            "level_correlation": correlation,
        }


class _Extrapolation(NamedTuple):
    value: Array
    stderr: Array
    # Whether the runs are numerous enough, and their sizes varied enough, for this degree.
    is_usable: Array


def _extrapolate(sums: Sums, degree: int) -> _Extrapolation:
    """Return the value at a size of 0 of the least-squares polynomial of this `degree`.

    The `sums` are of powers of the size less 1, so the polynomial is evaluated at -1.
    """
    powers = np.arange(degree + 1)
    gram = np.moveaxis(sums.gram[powers[:, None], powers], (0, 1), (-2, -1))
    at_zero, products = (-1.0) ** powers, np.moveaxis(sums.products[powers], 0, -1)
    # If all sizes are equal, the ridge keeps the matrix from being singular. The leverage is then
    # huge, so the fit is marked as unusable.
    count = gram[..., :1, :1]
    ridge = 1e-13 * (gram + count) * (powers > 0) + (count == 0)
    inverse = np.linalg.inv(gram + ridge * np.eye(degree + 1))
    coefficients = np.einsum("...ij,...j->...i", inverse, products)
    residual = (sums.squares - (coefficients * products).sum(axis=-1)).clip(0)
    leverage, dof = np.abs(inverse @ at_zero @ at_zero), sums.count - degree - 1
    stderr = np.sqrt(leverage * residual / np.where(dof > 0, dof, np.nan))
    is_usable = (dof > 0) & (leverage * sums.count < _MOST_INFLATION**2)
    return _Extrapolation(coefficients @ at_zero, stderr, np.broadcast_to(is_usable, stderr.shape))
