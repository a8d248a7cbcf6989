"""The covariance of parameters that `skbv.least_squares` has fitted with a noisy simulator.

The p parameters are fitted to k observations. Let r be the k residuals of the simulator's mean
outputs, weighted so that the data's errors are alike, and J their ``(k, p)`` Jacobian. Both are
estimated by a local polynomial (the *surface*) around the fitted point (the *centre*). The error of
the parameters has two sources, with the covariances::

    from the data:        (J'J)^-1
    from the simulation:  (J'J)^-1 Cov(J'r) (J'J)^-1 + move move'

Here `move` is the step that still remains from the centre to the least sum of squares.

Noise in J inflates J'J, as in a regression with errors in its variables (Fuller, Measurement Error
Models, 2.2), and its expected part is subtracted. A direction in which J'J does not stand out from
that noise is *undetermined*.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skbv._schema import stored
from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.matrices import null_space
from skbv.optimize.surrogate.polynomial import LINEAR
from skbv.optimize.surrogate.surface import Surface


@stored(
    "residuals residual_stderr jacobian misfit misfit_variance data_covariance "
    "simulation_covariance undetermined determined misfit_noise"
)
@dataclass(frozen=True)
class Regression:
    """The linearized fit of p parameters to k observations, in the parameters' own units."""

    residuals: Array  # (k,)
    residual_stderr: Array  # (k,)
    jacobian: Array  # (k, p)
    misfit: float  # the least sum of squares, less what the simulation's noise adds to it
    misfit_variance: float  # what that noise adds to the variance of `misfit`
    # Both (p, p) covariances leave out the undetermined directions.
    data_covariance: Array  # for data with errors of size 1
    simulation_covariance: Array
    # The columns of these two arrays of p rows span the undetermined directions, and the others.
    # Each column is as long as the least move along it that the simulation resolves.
    undetermined: Array
    determined: Array
    misfit_noise: float = 0.0  # what the simulation's noise adds to the misfit, on average

    @classmethod
    def of(cls, surface: Surface, normals: Array, move: Array) -> Regression:
        """Return the regression at the centre of the surface that was fitted to the residuals.

        The parameters cannot move along the ``(n, p)`` `normals` of equality constraints. The work
        is done in the surface's standardized inputs z and in multiples of its `unit`, and the
        results are converted back.
        """
        ellipsoid, unit, posterior = surface.polynomial.ellipsoid, surface.unit, surface.posterior
        slopes, r = surface.coefficients(LINEAR), surface.means / unit  # `slopes` is J' in z.
        k, r_variance = len(r), posterior.variances[0]
        slope_covariance = posterior.covariance(surface.polynomial.groups == LINEAR)

        # Find the directions in which J'J is diagonal, scaled so that noise alone would make it the
        # identity. Its diagonal is then `sizes**2`, of which 1 is due to noise. A direction is
        # determined if its entry exceeds the chi-square quantile that matches Z_CLEAR normal
        # deviations.
        free = null_space(ellipsoid.gradient_in_z(normals))
        whitener = free @ np.linalg.inv(np.linalg.cholesky(k * free.T @ slope_covariance @ free)).T
        padded = np.pad(whitener.T @ slopes, [(0, 0), (0, max(free.shape[1] - k, 0))])
        rotation, sizes, _ = np.linalg.svd(padded, full_matrices=False)
        directions, dof = whitener @ rotation, _effective_outputs(surface.slope_residuals)
        is_determined = sizes**2 > special.chdtri(dof, special.ndtr(-settings.Z_CLEAR)) / dof
        determined, sizes = directions[:, is_determined], sizes[is_determined]
        inverse = determined / (sizes**2 - 1) @ determined.T  # (J'J)^-1

        # Cov(J'r) has a part from the noise in r, and one from the noise in J.
        influence = inverse @ slopes @ surface.value_residuals.T
        from_j = np.sum((surface.slope_residuals @ r) ** 2) * inverse @ slope_covariance @ inverse
        z = ellipsoid.to_z(move)
        simulation = r_variance * influence @ influence.T + from_j + np.outer(z, z)

        # If the model is right, the residuals are the data's errors plus the simulation's noise.
        # The variance of their sum of squares then has a cross term, and one of the noise alone.
        least, noise = r + z @ slopes, unit**2 * r_variance * (k - len(sizes))
        to_moves = ellipsoid.to_moves
        return cls(
            residuals=surface.means,
            residual_stderr=unit * np.sqrt(r_variance * np.sum(surface.value_residuals**2, axis=0)),
            jacobian=unit * ellipsoid.gradient_in_inputs(slopes.T),
            misfit=unit**2 * min(r @ r, least @ least) - noise,
            misfit_variance=4 * noise + 2 * (unit**2 * k * r_variance) ** 2 / dof,
            data_covariance=to_moves(to_moves(inverse).T) / unit**2,
            simulation_covariance=to_moves(to_moves(simulation).T),
            undetermined=to_moves(directions[:, ~is_determined].T).T,
            determined=to_moves((determined / sizes).T).T,
            misfit_noise=noise,
        )

    def mapped(self, tangents: Array, inverse: Array) -> Regression:
        """Return the regression in terms of other parameters.

        A change d of the present parameters changes the others by ``tangents @ d``. `inverse` is a
        left inverse of `tangents`.
        """
        return replace(
            self,
            jacobian=self.jacobian @ inverse,
            data_covariance=tangents @ self.data_covariance @ tangents.T,
            simulation_covariance=tangents @ self.simulation_covariance @ tangents.T,
            undetermined=tangents @ self.undetermined,
            determined=tangents @ self.determined,
        )


def _effective_outputs(residuals: Array) -> float:
    """Return Satterthwaite's number of independent outputs, from their ``(n, k)`` residuals.

    It is ``trace(C)**2 / trace(C C)`` for their covariance C.
    """
    n, k = residuals.shape
    squares = np.sum(residuals**2, axis=1)
    gram = residuals @ residuals.T if n < k else residuals.T @ residuals
    # The product of a row with itself says nothing of how the outputs are correlated, so those
    # terms are removed from both traces.
    between = np.sum(gram**2) - squares @ squares
    number = (squares.sum() ** 2 - squares @ squares) / between if between > 0 else np.inf
    return float(np.clip(number, 1, k))
