"""The local quadratic model of the objective or of a constraint, and how well it is known.

`prediction.Response` derives the model from a fitted polynomial. The optimizer uses it to find
Newton's step, and to reshape the ellipsoid in which it samples. A move of the p inputs from the
ellipsoid's centre is ``M z``, where M is the ellipsoid's matrix. The model of the change is::

    g' z + z' H z / 2

The *radius* of a move is the root mean square of z, which is about 1 for a sampled point. The
*width* of an input is its root mean square move.
"""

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
    """A gradient and a Hessian with respect to z, with all values in multiples of `unit`.

    The matrices are ``(p, p)``, or ``(p,)`` diagonals if the ellipsoid does not rotate.
    """

    ellipsoid: Ellipsoid
    unit: float
    gradient: Array  # g
    covariance: Array  # of g
    hessian: Array  # H
    # This matrix is added to H only to reshape the ellipsoid. It stands for the rise that is due to
    # higher terms and to constraints.
    extra_curvature: Array
    rise: float  # a lower confidence limit on the mean rise from the centre to radius 1
    noise_sd: float  # the standard deviation of one evaluation at the centre
    residual_sd: float  # the same at a typical sampled point, with lack of fit included
    bias: float  # the likely bias of each entry of g, from the terms that are not fitted
    # The residual variance of the data that determine g grows as the radius to this power.
    noise_growth: float
    # This is that power, raised for the bias of g and for a function that rises more slowly than a
    # quadratic.
    error_growth: float

    @staticmethod
    def weighted_sum(parts: Sequence[Quadratic], weights: Array) -> Quadratic:
        """Return the model of a weighted sum of the parts, such as a Lagrangian.

        Their errors are taken as independent. The sum has the first part's `unit` and `rise`. Its
        `noise_growth` and `error_growth` are means over the parts, weighted by their shares in the
        variance of the gradient.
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
        """Return ``v' matrix v`` for each input, where v is the z that moves it alone by one width.

        For H this is the curvature along the input, and for the covariance it is the variance of
        the slope along it.
        """
        return quadratic_forms(matrix, self.ellipsoid.inverse * self.ellipsoid.widths)
