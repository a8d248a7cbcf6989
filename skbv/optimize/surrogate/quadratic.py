"""A figure's slope and curvature at the centre, and what else shapes the next design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.optimize.surrogate.ellipsoid import Ellipsoid


@dataclass(frozen=True)
class Quadratic:
    """Derivatives are with respect to the ellipsoid's z. Values are in multiples of `unit`."""

    ellipsoid: Ellipsoid
    unit: float
    gradient: Array
    covariance: Array  # of the gradient
    hessian: Array
    stiffness: Array  # a curvature that stands for all else that should narrow the ellipsoid
    rise: float  # the least likely rise to radius 1
    noise: float  # the standard deviation of one evaluation at the centre
    scatter: float  # that of one at a typical point, misfit included
    bias: float  # the likely size of each slope's, from the terms that are not fitted
    noise_growth: float  # the power of the radius with which the variance of the slope's rows grows
    error_growth: float  # the same, counting bias and lost curvature

    @classmethod
    def weighted_sum(cls, parts: Sequence[Quadratic], weights: Array) -> Quadratic:
        """In the first part's unit, as are the weights. The parts' errors count as independent."""

        def total(name: str, factors: Array, power: int = 1) -> Array:
            terms = (factor * getattr(part, name) ** power for part, factor in zip(parts, factors))
            return np.asarray(sum(terms))

        shares = weights**2 * [np.mean(part.errors**2) for part in parts]
        shares /= shares.sum() or 1
        return cls(
            parts[0].ellipsoid,
            parts[0].unit,
            total("gradient", weights),
            total("covariance", weights**2),
            total("hessian", weights),
            total("stiffness", np.abs(weights)),
            parts[0].rise,
            *(float(total(name, weights**2, 2)) ** 0.5 for name in ("noise", "scatter", "bias")),
            *(float(total(name, shares)) for name in ("noise_growth", "error_growth")),
        )

    @property
    def errors(self) -> Array:
        """The gradient's standard errors."""
        covariance = self.covariance
        return np.sqrt((covariance.diagonal() if covariance.ndim == 2 else covariance).clip(0))

    def slopes(self) -> tuple[Array, Array]:
        """The gradient and its standard errors, in the units of the inputs and the values."""
        errors = np.sqrt(self.along_axes(self.covariance).clip(0)) / self.ellipsoid.widths
        return self.unit * self.ellipsoid.slopes(self.gradient), self.unit * errors

    def along_axes(self, matrix: Array) -> Array:
        """The Hessian or the covariance along each input, per squared width of that input."""
        if not self.ellipsoid.may_turn:
            return matrix
        scaled = self.ellipsoid.inverse * self.ellipsoid.widths
        return np.sum(scaled * (matrix @ scaled), axis=0)
