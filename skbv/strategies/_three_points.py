"""Central differences that keep their order beside a bound."""

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.strategies._coordinatewise import Central, along_axes, secants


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
