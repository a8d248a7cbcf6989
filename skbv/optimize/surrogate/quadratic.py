"""A statistic's quadratic model at the centre, ``g' z + z' H z / 2``, and how well it is known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.matrices import diagonal, quadratic_forms


@dataclass(frozen=True)
class Quadratic:
    """Derivatives are with respect to the ellipsoid's z, and values are in multiples of `unit`.

    The matrices have the form of the ellipsoid's: ``(p, p)``, or a diagonal.
    """

    ellipsoid: Ellipsoid
    unit: float
    gradient: Array  # g
    covariance: Array  # of g
    hessian: Array  # H
    extra_curvature: Array  # It stands for higher terms and constraints when reshaping.
    rise: float  # a lower confidence limit on the mean rise from the centre to radius 1
    noise_sd: float  # of one evaluation at the centre
    residual_sd: float  # of one evaluation at a typical point, misfit included
    bias: float  # the likely bias of each entry of g, from the terms that are not fitted
    noise_growth: float  # the power of the radius with which the variance of the slope's rows grows
    error_growth: float  # the same, with bias and lost curvature counted in

    @staticmethod
    def weighted_sum(parts: Sequence[Quadratic], weights: Array) -> Quadratic:
        """Return the model of a weighted sum of statistics, whose errors are taken as independent.

        It has the first part's `unit` and `rise`. Each growth is a mean over the parts, weighted by
        their shares in the variance of the gradient.
        """

        def total(name: str, factors: Array, power: int = 1) -> Any:
            """Return the weighted sum of this power of one field."""
            return np.tensordot(factors, [getattr(part, name) ** power for part in parts], 1)

        squares = weights**2
        shares = squares * [np.mean(part.stderrs**2) for part in parts]
        shares /= shares.sum() or 1
        deviations = "noise_sd", "residual_sd", "bias"
        return replace(
            parts[0],
            gradient=total("gradient", weights),
            hessian=total("hessian", weights),
            covariance=total("covariance", squares),
            extra_curvature=total("extra_curvature", np.abs(weights)),
            noise_growth=total("noise_growth", shares),
            error_growth=total("error_growth", shares),
            **{name: total(name, squares, 2) ** 0.5 for name in deviations},
        )

    @property
    def stderrs(self) -> Array:
        """The standard errors of g, ``(p,)``."""
        return np.sqrt(diagonal(self.covariance).clip(0))

    def slopes(self) -> tuple[Array, Array]:
        """Return the gradient and its standard errors, in the units of the inputs and values."""
        stderrs = np.sqrt(self.along_inputs(self.covariance).clip(0)) / self.ellipsoid.widths
        return self.unit * self.ellipsoid.gradient_in_inputs(self.gradient), self.unit * stderrs

    def along_inputs(self, matrix: Array) -> Array:
        """Return the Hessian or the covariance along a move of one width in each input."""
        return quadratic_forms(matrix, self.ellipsoid.inverse * self.ellipsoid.widths)
