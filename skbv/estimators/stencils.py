"""Strategies that stand in for the user's own, beside a bound or with integer inputs."""

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.strategies import Central, Strategy, along_axes, secants


@dataclass(frozen=True)
class ThreePoints(Central):
    """An input of side ±2 takes ``(4 f(x + h) - f(x + 2h) - 3 f(x)) / 2h``, with h of that sign.

    The others take `Central`'s two points. A run ends with x itself.
    """

    def run_size(self, p: int) -> int:
        return 2 * p + 1

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        is_long = np.abs(sides) == 2
        first, second = (
            np.where(is_long, sides, sides >= 0),
            np.where(is_long, sides / 2, 0.0 - (sides <= 0)),
        )
        return along_axes(x, [steps * first, steps * second], centre=True)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # on a bound, one of the moves is 0
            (a, slope_a), (b, slope_b) = (secants(points, values, block) for block in (0, 1))
            extrapolated = (a * slope_b - b * slope_a) / (a - b)
        plain = super().quotients(x, steps, sides, points, values)
        return np.where(np.abs(sides) == 2, extrapolated, plain)


def with_whole_inputs(strategy: Strategy, whole: Array) -> Strategy:
    """Central and second differences keep to whole numbers by themselves, given whole steps."""
    if type(strategy) is Central or strategy.derivative == 2:
        return strategy
    return Central() if whole.all() else _WholeInputsApart(strategy, whole)


@dataclass(frozen=True, eq=False)
class _WholeInputsApart(Strategy):
    """A run of `inner` in the other inputs, and then a central difference in each whole number.

    A whole step never shrinks, so moving it together with the others would bias them for good.
    """

    inner: Strategy
    whole: Array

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
        others = np.flatnonzero(~self.whole)
        size = self.inner.run_size(len(others))
        return [
            (self.inner, others, slice(size)),
            (Central(), np.flatnonzero(self.whole), slice(size, None)),
        ]
