"""The evaluations at x itself, which all coordinates share."""

import numpy as np

from skbv._adaptive.observations import Moments
from skbv._typing import Array


class Centre:
    def __init__(self, values: Array) -> None:
        self.origin = np.nan_to_num(np.fmax.reduce(values))  # taken off every value
        self.alive = ~np.isnan(values).all(axis=0)
        self.flaky = bool(np.isnan(values[:, self.alive]).any())
        self.moments = Moments((1, len(self.origin)))
        self.add(values)

    def add(self, values: Array) -> None:
        self.moments.add(values[:, None] - self.origin)
        self.repeats_exactly = not self.moments.table[2].any()

    def level(self) -> tuple[Array, Array]:
        """The mean at x, and its standard error."""
        count, mean, _ = self.moments.table[:, 0]
        return np.where(count, self.origin + mean, np.nan), np.sqrt(self.variance / count.clip(1))

    @property
    def variance(self) -> Array:
        count, _, squares = self.moments.table[:, 0]
        return squares / (count - 1).clip(1)
