"""The residuals and their Jacobian at a least-squares fit, and the errors of its parameters.

With r the residuals of equal weight and J their Jacobian, the parameters have the covariances::

    from the data:        (J'J)^-1
    from the simulation:  (J'J)^-1 Cov(J'r) (J'J)^-1

Noise in J adds to J'J, as in a regression with errors in its variables (Fuller, Measurement Error
Models, 2.2), and is taken off. A direction in which J'J does not stand out from that noise is
undetermined.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skbv._schema import stored
from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.ellipsoid import null_space
from skbv.optimize.surrogate.polynomial import LINEAR
from skbv.optimize.surrogate.surface import Surface


@stored(
    "residuals residual_stderr jacobian misfit misfit_variance data_covariance "
    "simulation_covariance undetermined determined misfit_noise"
)
@dataclass(frozen=True)
class Regression:
    """Vectors and matrices over the parameters are in the inputs' own units."""

    residuals: Array
    residual_stderr: Array
    jacobian: Array
    misfit: float  # the least sum of squares, less what the simulation's noise adds to it
    misfit_variance: float  # what that noise adds to its variance
    # Both covariances leave out the directions that the data say nothing of.
    data_covariance: Array  # for data with errors of size 1
    simulation_covariance: Array
    # Columns that span those directions, and the others, each as long as the simulation resolves.
    undetermined: Array
    determined: Array
    misfit_noise: float = 0.0  # what the simulation's noise adds to the misfit, on average

    @classmethod
    def of(cls, surface: Surface, normals: Array, move: Array) -> Regression:
        """`normals` are those of equality constraints, and `move` leads on to the least misfit."""
        ellipsoid, unit, posterior = surface.polynomial.ellipsoid, surface.unit, surface.posterior
        slopes, level = surface.coefficients(LINEAR), surface.level / unit
        k, level_variance = len(level), posterior.variances[0]
        noise = posterior.covariance(surface.polynomial.groups == LINEAR)
        free = null_space(ellipsoid.gradient(normals))

        # In these directions J'J is diagonal, and its noise alone would make it 1.
        whitener = free @ np.linalg.inv(np.linalg.cholesky(k * free.T @ noise @ free)).T
        padded = np.pad(whitener.T @ slopes, [(0, 0), (0, max(free.shape[1] - k, 0))])
        rotation, sizes, _ = np.linalg.svd(padded, full_matrices=False)
        directions, dof = whitener @ rotation, _effective_number(surface.slope_errors)
        is_seen = sizes**2 > special.chdtri(dof, special.ndtr(-settings.CLEARLY)) / dof
        seen = directions[:, is_seen]
        inverse = seen / (sizes[is_seen] ** 2 - 1) @ seen.T

        pulls = inverse @ slopes @ surface.level_errors.T
        of_slopes = np.sum((surface.slope_errors @ level) ** 2) * inverse @ noise @ inverse
        z = ellipsoid.units(move)
        simulation = level_variance * pulls @ pulls.T + of_slopes + np.outer(z, z)
        least = level + z @ slopes
        # If the model is right, the residuals are the data's errors plus the simulation's noise.
        # The variance of their sum of squares then has a cross term, and one of the noise alone.
        of_noise = unit**2 * level_variance * (k - is_seen.sum())
        of_misfit = 4 * of_noise + 2 * (unit**2 * k * level_variance) ** 2 / dof
        return cls(
            surface.level,
            unit * np.sqrt(level_variance * np.sum(surface.level_errors**2, axis=0)),
            unit * ellipsoid.slopes(slopes.T),
            unit**2 * min(level @ level, least @ least) - of_noise,
            of_misfit,
            ellipsoid.moves(ellipsoid.moves(inverse).T) / unit**2,
            ellipsoid.moves(ellipsoid.moves(simulation).T),
            ellipsoid.moves(directions[:, ~is_seen].T).T,
            ellipsoid.moves((seen / sizes[is_seen]).T).T,
            of_noise,
        )

    def mapped(self, tangents: Array, inverse: Array) -> Regression:
        """The same for parameters that move by `tangents` times the moves of these."""
        return replace(
            self,
            jacobian=self.jacobian @ inverse,
            data_covariance=tangents @ self.data_covariance @ tangents.T,
            simulation_covariance=tangents @ self.simulation_covariance @ tangents.T,
            undetermined=tangents @ self.undetermined,
            determined=tangents @ self.determined,
        )


def _effective_number(errors: Array) -> float:
    """Satterthwaite's number of independent outputs with equal noise, from their residuals."""
    lengths = np.sum(errors**2, axis=1)
    gram = errors @ errors.T if len(errors) < errors.shape[1] else errors.T @ errors
    # A residual's product with itself says nothing of how the outputs go together.
    between = np.sum(gram**2) - lengths @ lengths
    number = (lengths.sum() ** 2 - lengths @ lengths) / between if between > 0 else np.inf
    return float(np.clip(number, 1, errors.shape[1]))
