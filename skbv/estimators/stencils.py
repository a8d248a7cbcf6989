"""Difference formulas that replace the user's strategy near a bound, or for integer inputs.

A `Strategy` says which points make up one run, and how their values give a difference quotient for
each input. `Design.stencil` substitutes those of this module: `ThreePoints` if a bound leaves no
room for a central difference, and the result of `with_integer_inputs` if some inputs must stay
integers. The arguments and their shapes are those of `Strategy`.
"""

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.strategies import Central, Strategy, along_axes, secants


@dataclass(frozen=True)
class ThreePoints(Central):
    """Central differences, except that an input of side ±2 takes three points on one side of x.

    Its quotient is ``(4 f(x + h) - f(x + 2h) - 3 f(x)) / 2h``, where h has the sign of the side.
    This extrapolates the slopes of the two secants from x linearly to a distance of 0, so that its
    bias is of second order in h. The last point of a run is x itself.
    """

    def run_size(self, p: int) -> int:
        return 2 * p + 1

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        is_long = np.abs(sides) == 2
        first = np.where(is_long, sides, sides >= 0)
        second = np.where(is_long, sides / 2, 0.0 - (sides <= 0))
        return along_axes(x, [steps * first, steps * second], centre=True)

    @np.errstate(divide="ignore", invalid="ignore")  # On a bound, one of the distances is 0.
    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        (a, slope_a), (b, slope_b) = secants(points, values, 0), secants(points, values, 1)
        central = super().quotients(x, steps, sides, points, values)
        return np.where(np.abs(sides) == 2, (a * slope_b - b * slope_a) / (a - b), central)


def with_integer_inputs(strategy: Strategy, is_integer: Array) -> Strategy:
    """Return a strategy that evaluates these inputs at integers only, given integer steps."""
    if type(strategy) is Central or strategy.derivative == 2:
        return strategy
    return Central() if is_integer.all() else _IntegersApart(strategy, is_integer)


@dataclass(frozen=True, eq=False)
class _IntegersApart(Strategy):
    """A run of `inner` in the real inputs, and then a difference in each integer input.

    An integer's step never shrinks, so moving it together with the others would bias them for good.
    """

    inner: Strategy
    is_integer: Array

    def run_size(self, p: int) -> int:
        return sum(strategy.run_size(len(inputs)) for strategy, inputs, _ in self._parts())

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        points = np.tile(x, (len(steps), self.run_size(len(x)), 1))
        for strategy, i, evaluations in self._parts():
            points[:, evaluations, i] = strategy.points(x[i], steps[:, i], sides[i], rng)
        return points

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        quotients = np.empty((len(steps), values.shape[2], len(x)))
        for strategy, i, evaluations in self._parts():
            quotients[..., i] = strategy.quotients(
                x[i], steps[:, i], sides[i], points[:, evaluations, i], values[:, evaluations]
            )
        return quotients

    def _parts(self) -> list[tuple[Strategy, Array, slice]]:
        """Return the strategy, the inputs and the evaluations of each of a run's two parts."""
        reals, integers = np.flatnonzero(~self.is_integer), np.flatnonzero(self.is_integer)
        size = self.inner.run_size(len(reals))
        return [(self.inner, reals, slice(size)), (Central(), integers, slice(size, None))]
