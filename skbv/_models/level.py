"""The mean at x from values around it, by extrapolating to a step of 0 in constant memory."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from skbv._models.limits import CACHED_FLOATS
from skbv._typing import Array

_DEGREE = 2  # the first power of the step removes most of the bias, and the next nearly all
# Steps that barely differ would multiply the noise by more than this, and show no bias in return.
_MOST_INFLATION = 12.0


@dataclass(frozen=True)
class Level:
    """For each of k outputs."""

    value: Array
    noise: Array  # the standard error
    doubt: Array  # about the bias that remains
    sees_bias: Array


@dataclass(frozen=True)
class LevelSums:
    """Moments for the regression of k outputs on the powers of ``u = size - 1``.

    A run's size is its step to the power of the bias's order, in a unit that makes it about 1.
    """

    origin: Array  # (k,), taken off the values against cancellation
    powers: Array  # (2 * degree + 1, k), sums of u ** i over the runs that did not fail
    products: Array  # (degree + 1, k), sums of y * u ** i
    squares: Array  # (k,)

    @classmethod
    def empty(cls) -> LevelSums:
        powers, products = np.zeros((2 * _DEGREE + 1, 1)), np.zeros((_DEGREE + 1, 1))
        return cls(np.array([np.nan]), powers, products, np.zeros(1))

    def add(self, sizes: Array, values: Array) -> LevelSums:
        """With these ``(n, k)`` values, in which NaN is a failure."""
        if len(sizes) > (n := CACHED_FLOATS // 2):
            parts = (slice(start, start + n) for start in range(0, len(sizes), n))
            return reduce(lambda sums, part: sums.add(sizes[part], values[part]), parts, self)
        origin = self.origin
        if np.isnan(origin).any():
            origin = np.where(np.isnan(origin), np.fmax.reduce(values), origin)
        y, terms = values - origin, np.ones((len(self.powers), len(sizes)))
        np.subtract(sizes, 1, out=terms[1])
        for i in range(2, len(terms)):
            np.multiply(terms[i - 1], terms[1], out=terms[i])
        powers = terms.sum(axis=1, keepdims=True)
        if np.isnan(y.sum()):
            powers, y = terms @ ~np.isnan(y), np.nan_to_num(y)
        return LevelSums(
            origin,
            self.powers + powers,
            self.products + terms[: _DEGREE + 1] @ y,
            self.squares + np.einsum("ij,ij->j", y, y),
        )

    def mean(self) -> Level:
        """For values at x itself."""
        value, noise, _ = self._fit(0)
        return Level(self.origin + value, noise, 0 * noise, np.ones(len(value), bool))

    def extrapolated(self) -> Level:
        """By a parabola, or by a lower degree if the steps are too alike for one."""
        mean = self._fit(0)
        if not (self.powers[0] > 2).any():  # a line would leave nothing to measure the noise by
            k = len(mean[0])
            return Level(self.origin + mean[0], mean[1], np.zeros(k), np.zeros(k, bool))
        line, parabola = map(self._fit, range(1, _DEGREE + 1))
        usable = [fit[2] < _MOST_INFLATION for fit in (parabola, line)]
        value, noise = (np.select(usable, [parabola[i], line[i]], mean[i]) for i in (0, 1))
        # As far as the last term stands out of the noise, the next one may matter as much.
        gap = np.where(usable[0], parabola[0] - line[0], 0)
        doubt = np.sqrt(np.fmax(gap**2 - noise**2, 0))
        return Level(self.origin + value, noise, doubt, usable[1])

    def _fit(self, degree: int) -> tuple[Array, Array, Array]:
        """The polynomial at size 0, its standard error, and that over the plain mean's."""
        terms = np.arange(degree + 1)
        gram = np.moveaxis(self.powers[terms[:, None] + terms], -1, 0)
        at_zero, products, count = (-1.0) ** terms, self.products[terms].T, self.powers[0]
        # The ridge keeps equal steps from a singular matrix, and leaves them a huge inflation.
        ridge = 1e-13 * (gram + count[:, None, None]) * (terms > 0) + (count == 0)[:, None, None]
        inverse = np.linalg.inv(gram + ridge * np.eye(len(terms)))
        coefficients = (inverse @ products[..., None])[..., 0]
        residual = (self.squares - (coefficients * products).sum(axis=1)).clip(0)
        leverage, dof = np.abs(inverse @ at_zero @ at_zero), count - len(terms)
        noise = np.sqrt(leverage * residual / np.where(dof > 0, dof, np.nan))
        inflation = np.where(dof > 0, np.sqrt(leverage * count), np.inf)
        return coefficients @ at_zero, noise, np.broadcast_to(inflation, noise.shape)
