"""The mean at x from values around it, by extrapolating to a step of 0 in constant memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array

_DEGREE = 2  # the first power of the step removes most of the bias, and the next nearly all
# Steps that barely differ would multiply the noise by more than this, and show no bias in return.
_MOST_INFLATION = 12.0


class Level(NamedTuple):
    """For each output."""

    value: Array
    noise: Array  # the standard error
    doubt: Array  # about the bias that remains
    sees_bias: Array


class LevelSums(NamedTuple):
    """Moments for the regression of each output on the powers of ``u = size - 1``.

    A run's size is its step to the power of the bias's order, in a unit that makes it about 1.
    """

    origin: Array = np.array(np.nan)  # taken off the values against cancellation
    powers: Array = np.zeros(2 * _DEGREE + 1)  # sums of u ** i over the runs that did not fail
    products: Array = np.zeros(_DEGREE + 1)  # sums of y * u ** i; in both, i is the last axis
    squares: Array = np.zeros(())

    def add(self, sizes: Array, values: Array) -> LevelSums:
        """With these ``(n, ..., k)`` values, in which NaN is a failure."""
        origin = self.origin
        if np.isnan(origin).any():
            origin = np.where(np.isnan(origin), np.fmax.reduce(values), origin)
        y, terms = values - origin, np.ones((2 * _DEGREE + 1, len(sizes)))
        np.subtract(sizes, 1, out=terms[1])
        for i in range(2, len(terms)):
            np.multiply(terms[i - 1], terms[1], out=terms[i])
        powers = terms.sum(axis=1)
        if np.isnan(y.sum()):
            powers, y = np.tensordot(~np.isnan(y), terms, (0, 1)), np.nan_to_num(y)
        return LevelSums(
            origin,
            self.powers + powers,
            self.products + np.tensordot(y, terms[: _DEGREE + 1], (0, 1)),
            self.squares + np.einsum("i...,i...->...", y, y),
        )

    def mean(self) -> Level:
        """For values at x itself."""
        value, noise, _ = self._fit(0)
        return Level(self.origin + value, noise, 0 * noise, np.array(True))

    def extrapolated(self) -> Level:
        """By a parabola, or by a lower degree if the steps are too alike for one."""
        mean, line, parabola = map(self._fit, range(_DEGREE + 1))
        usable = [fit[2] < _MOST_INFLATION for fit in (parabola, line)]
        value, noise = (np.select(usable, [parabola[i], line[i]], mean[i]) for i in (0, 1))
        # As far as the last term stands out of the noise, the next one may matter as much.
        gap = np.where(usable[0], parabola[0] - line[0], 0)
        doubt = np.sqrt(np.fmax(gap**2 - noise**2, 0))
        return Level(self.origin + value, noise, doubt, usable[1])

    def _fit(self, degree: int) -> tuple[Array, Array, Array]:
        """The polynomial at size 0, its standard error, and that over the plain mean's."""
        terms = np.arange(degree + 1)
        gram, count = self.powers[..., terms[:, None] + terms], self.powers[..., 0]
        at_zero, products = (-1.0) ** terms, self.products[..., terms]
        # The ridge keeps equal steps from a singular matrix, and leaves them a huge inflation.
        ridge = 1e-13 * (gram + gram[..., :1, :1]) * (terms > 0) + (gram[..., :1, :1] == 0)
        inverse = np.linalg.inv(gram + ridge * np.eye(len(terms)))
        coefficients = np.einsum("...ij,...j->...i", inverse, products)
        residual = (self.squares - (coefficients * products).sum(axis=-1)).clip(0)
        leverage, dof = np.abs(inverse @ at_zero @ at_zero), count - len(terms)
        noise = np.sqrt(leverage * residual / np.where(dof > 0, dof, np.nan))
        inflation = np.where(dof > 0, np.sqrt(leverage * count), np.inf)
        return coefficients @ at_zero, noise, inflation
