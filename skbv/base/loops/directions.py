"""Random directions for a loop's gradient estimates, and a control variate that steadies them.

With too few evaluations to move each of the p inputs in turn, or with a random strategy, a
`Tracker` makes *runs* that move all inputs at once. A run evaluates f at ``x + h * u`` and at
``x - h * u``, for the ``(p,)`` steps h and a random direction u. Each input's slope then acts as
noise in the difference quotients of the others. Two things reduce that noise:

- SPSA's directions, whose components are ±1, are drawn in orthogonal sets. Over a whole set, the
  slopes cancel out of each other's quotients.
- A running estimate g of the gradient serves as a control variate. The change that it predicts is
  subtracted from each run's values, and g is added back to the quotients.

Let y be half the difference between a run's two values, and s the mean square of a component of u.
After a call of n runs, g is updated by Kaczmarz's method, for each of the k outputs::

    g += sum over the runs of (y - g' (h * u)) * (u / h) / (s * (n + p))
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from skbv._typing import Array
from skbv.strategies import SPSA, RandomDirections

# How well g predicts the runs is judged over about the last 20 calls.
_DISCOUNT = 1 - 1 / 20


class Directions:
    """A source of directions for p inputs from the strategy `law`, with the running gradient g."""

    def __init__(self, law: RandomDirections, p: int, seed: int) -> None:
        self._law, self._p, self._rng = law, p, np.random.default_rng(seed)
        # Entry (i, j) of Sylvester's Hadamard matrix is ``parity[i & j]``, so it is never built.
        self._parity: Array = reduce(
            np.kron, np.tile([1, -1], ((p - 1).bit_length(), 1)), np.ones(1)
        )
        self._rows = np.empty(0, int)  # These rows of that matrix remain from the current set.
        self.gradient = np.zeros((1, p))  # (k, p), the running estimate
        # These are the discounted sums of products and of squares for the regression of the
        # observed changes y on the changes that g predicted.
        self._products, self._squares = 0.0, 1e-300

    @property
    def control(self) -> Array:
        """The ``(k, p)`` control variate, which is g scaled down if it has lately predicted badly.

        The factor is the coefficient of the regression of observed on predicted changes, clipped
        to lie between 0 and 1.
        """
        return self.gradient * min(max(self._products / self._squares, 0), 1)

    def draw(self, n: int) -> Array:
        """Return ``(n, p)`` directions.

        SPSA's are rows of a Hadamard matrix, in random order. Each new set of them uses a random
        choice of p columns, with random signs.
        """
        rng, p, size = self._rng, self._p, len(self._parity)
        if not isinstance(self._law, SPSA):
            return self._law.directions(n, p, rng)
        if len(self._rows) < n:
            self._columns, self._signs = rng.permutation(size)[:p], rng.choice([-1.0, 1.0], p)
            self._rows = np.concatenate([rng.permutation(size) for _ in range(0, n, size)])
        rows, self._rows = self._rows[:n, None], self._rows[n:]
        return self._parity[rows & self._columns] * self._signs

    def learn(self, directions: Array, steps: Array, values: Array) -> None:
        """Update g from n runs, unless one of their values is NaN.

        `directions` and `steps` are ``(n, p)``, and `values` is ``(n, 2, k)``.
        """
        changes = (values[:, 0] - values[:, 1]) / 2
        if not np.isnan(changes.sum()):
            forecasts = directions * steps @ self.gradient.T
            self._products = _DISCOUNT * self._products + (forecasts * changes).sum()
            self._squares = _DISCOUNT * self._squares + np.vdot(forecasts, forecasts)
            scores = directions / (steps * self._law.mean_square(self._p) * (len(steps) + self._p))
            self.gradient = self.gradient + (changes - forecasts).T @ scores
