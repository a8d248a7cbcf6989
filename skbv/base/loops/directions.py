"""The directions of warm runs that move all inputs at once, and their control variate.

Along a random direction, each input's slope is noise in the others' quotients. Two things reduce
that noise. Signs come in orthogonal sets, over which the slopes cancel out of each other's
quotients. And a running estimate g of the gradient is taken off every run, and put back on its
quotients. After n runs that move by ``h * u`` and show the changes y, Kaczmarz's update is

    g += sum((y - g' (h * u)) * u / h) / (mean square of u * (n + p)).
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from skbv._typing import Array
from skbv.strategies import SPSA, RandomDirections

# The control variate's worth is judged over about the last 20 calls.
_DISCOUNT = 1 - 1 / 20


class Directions:
    """It draws directions for p inputs from the strategy `law`, and learns from their runs."""

    def __init__(self, law: RandomDirections, p: int, seed: int) -> None:
        self._law, self._p, self._rng = law, p, np.random.default_rng(seed)
        # Entry (i, j) of Sylvester's Hadamard matrix is ``parity[i & j]``, so it is never built.
        self._parity: Array = reduce(
            np.kron, np.tile([1, -1], ((p - 1).bit_length(), 1)), np.ones(1)
        )
        self._rows = np.empty(0, int)  # those of the current set that are still to be used
        self.gradient = np.zeros((1, p))  # (k, p), the running estimate
        # These are the discounted sums with which the changes are regressed on their forecasts.
        self._products, self._squares = 0.0, 1e-300

    @property
    def control(self) -> Array:
        """The ``(k, p)`` running gradient, scaled down if it has lately forecast the runs badly."""
        return self.gradient * min(max(self._products / self._squares, 0), 1)

    def draw(self, n: int) -> Array:
        """Return ``(n, p)`` directions. SPSA's are rows of a randomized Hadamard matrix."""
        rng, p, size = self._rng, self._p, len(self._parity)
        if not isinstance(self._law, SPSA):
            return self._law.directions(n, p, rng)
        if len(self._rows) < n:
            self._columns, self._signs = rng.permutation(size)[:p], rng.choice([-1.0, 1.0], p)
            self._rows = np.concatenate([rng.permutation(size) for _ in range(0, n, size)])
        rows, self._rows = self._rows[:n, None], self._rows[n:]
        return self._parity[rows & self._columns] * self._signs

    def learn(self, directions: Array, steps: Array, values: Array) -> None:
        """Update the running gradient from n runs' ``(n, 2, k)`` values, unless one is NaN."""
        changes = (values[:, 0] - values[:, 1]) / 2
        if not np.isnan(changes.sum()):
            forecasts = directions * steps @ self.gradient.T
            self._products = _DISCOUNT * self._products + (forecasts * changes).sum()
            self._squares = _DISCOUNT * self._squares + np.vdot(forecasts, forecasts)
            scores = directions / (steps * self._law.mean_square(self._p) * (len(steps) + self._p))
            self.gradient = self.gradient + (changes - forecasts).T @ scores
