"""A statistic's quadratic model at the centre, ``g' z + z' H z / 2``, and how well it is known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.optimize.surrogate.ellipsoid import Ellipsoid, diagonal


@dataclass(frozen=True)
class Quadratic:
    """Derivatives are with respect to the ellipsoid's z, and values are in multiples of `unit`."""

    ellipsoid: Ellipsoid
    unit: float
    gradient: Array
    covariance: Array  # of the gradient
    hessian: Array
    stiffness: Array  # a curvature that stands for all else that should narrow the ellipsoid
    rise: float  # a lower confidence limit on the mean rise from the centre to radius 1
    noise: float  # the standard deviation of one evaluation at the centre
    scatter: float  # that of one evaluation at a typical point, misfit included
    bias: float  # the likely bias of each slope, from the terms that are not fitted
    noise_growth: float  # the power of the radius with which the variance of the slope's rows grows
    error_growth: float  # the same, with bias and lost curvature counted in

    @staticmethod
    def weighted_sum(parts: Sequence[Quadratic], weights: Array) -> Quadratic:
        """The sum in the first part's unit, with the parts' errors taken as independent."""

        def total(name: str, factors: Array, power: int = 1) -> Any:
            return np.tensordot(factors, [getattr(part, name) ** power for part in parts], 1)

        squares = weights**2
        shares = squares * [np.mean(part.errors**2) for part in parts]
        shares /= shares.sum() or 1
        return replace(
            parts[0],
            covariance=total("covariance", squares),
            stiffness=total("stiffness", np.abs(weights)),
            **{name: total(name, weights) for name in ("gradient", "hessian")},
            **{name: total(name, squares, 2) ** 0.5 for name in ("noise", "scatter", "bias")},
            **{name: total(name, shares) for name in ("noise_growth", "error_growth")},
        )

    @property
    def errors(self) -> Array:
        """The gradient's standard errors."""
        return np.sqrt(diagonal(self.covariance).clip(0))

    def slopes(self) -> tuple[Array, Array]:
        """The gradient and its standard errors, in the units of the inputs and the values."""
        errors = np.sqrt(self.along_axes(self.covariance).clip(0)) / self.ellipsoid.widths
        return self.unit * self.ellipsoid.slopes(self.gradient), self.unit * errors

    def along_axes(self, matrix: Array) -> Array:
        """The Hessian or the covariance along each input, per squared width of that input."""
        if not self.ellipsoid.may_rotate:
            return matrix
        scaled = self.ellipsoid.inverse * self.ellipsoid.widths
        return np.sum(scaled * (matrix @ scaled), axis=0)
