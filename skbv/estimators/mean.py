"""The oracle's mean at x, from the runs of a weighted sum.

A run that evaluates x itself estimates the mean without bias. Otherwise the average of its values
is biased in proportion to its step, or to the step's square if it steps both ways. That power of
the step, over the last run's, is the run's *size*. A polynomial in the size is fitted to the runs'
averages, and the mean is its value at a size of 0.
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

# A term is left out if the sizes are so alike that it would multiply the noise by more than this.
_MOST_INFLATION = 12.0
# One step cannot show the curvature that biases the mean. If the function bends over five steps,
# which is about the widest that is of use, that bias is this share of the change over one.
_UNSEEN_BEND = 0.1


@dataclass(frozen=True)
class RunningMean:
    """The sums from which the mean is extrapolated."""

    design: Design
    is_used: Array  # (evaluations,): those of a run that go into its average
    order: int  # The average's bias is of this order in the step, or 0 if it has none.
    regression: Regression = field(default_factory=Regression)
    between_outputs: NoiseProducts = field(default_factory=NoiseProducts)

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
        real_input = self.design.is_integer.argmin()
        excess = (steps[:, real_input] / self.design.last_steps[real_input]) ** self.order - 1
        ones = np.ones_like(excess)
        return replace(
            self,
            regression=self.regression.add(0, np.array([ones, excess, excess**2]), ones, averages),
            between_outputs=self.between_outputs.add(averages, ones, MOST_OUTPUT_PAIRS),
        )

    def fields(
        self, slopes: Array, total_stderr: Array, bias: Array, first_steps: Any
    ) -> dict[str, Any]:
        """Return the fields of `Inference` about the mean, given those about the slopes."""
        design = self.design
        if isinstance(design.strategy, Direct):  # Its estimate is of the mean itself.
            parts = (part[..., 0] for part in (slopes, total_stderr, bias))
            return dict(zip(("level", "level_stderr", "level_bias"), parts))

        (sums,) = self.regression.bins.values()
        constant, line, parabola = (_extrapolate(sums, degree) for degree in range(3))
        value, noise, _ = np.where(
            parabola.is_usable, parabola, np.where(line.is_usable, line, constant)
        )
        # As far as the last term stands out of the noise, the next one may matter as much.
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
        return {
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
    is_usable: Array  # The runs are many and unlike enough for this degree.


def _extrapolate(sums: Sums, degree: int) -> _Extrapolation:
    """Return the least-squares polynomial's value at a size of 0, where the excess size is -1."""
    powers = np.arange(degree + 1)
    gram = np.moveaxis(sums.gram[powers[:, None], powers], (0, 1), (-2, -1))
    at_zero, products = (-1.0) ** powers, np.moveaxis(sums.products[powers], 0, -1)
    # The ridge keeps equal sizes from a singular matrix, and leaves them a huge leverage.
    count = gram[..., :1, :1]
    ridge = 1e-13 * (gram + count) * (powers > 0) + (count == 0)
    inverse = np.linalg.inv(gram + ridge * np.eye(degree + 1))
    coefficients = np.einsum("...ij,...j->...i", inverse, products)
    residual = (sums.squares - (coefficients * products).sum(axis=-1)).clip(0)
    leverage, dof = np.abs(inverse @ at_zero @ at_zero), sums.count - degree - 1
    stderr = np.sqrt(leverage * residual / np.where(dof > 0, dof, np.nan))
    is_usable = (dof > 0) & (leverage * sums.count < _MOST_INFLATION**2)
    return _Extrapolation(coefficients @ at_zero, stderr, np.broadcast_to(is_usable, stderr.shape))
