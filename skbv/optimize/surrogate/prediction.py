"""A statistic around the centre, from the surface of the outputs' means by the chain rule.

For a move with the polynomial terms t, the means change by ``B' t``, where B holds the surface's
coefficients. With the statistic's gradient w and Hessian Q, it changes by::

    t' B w + t' (B Q B') t / 2

So all that depends on the outputs is reduced to matrices over the terms, and a prediction takes no
longer for many outputs than for one. For a sum of squares, the linear terms of ``B Q B'`` are the
Gauss-Newton curvature, as in DFO-LS (Cartis, Fiala, Marteau and Roberts, 2019). Noise with the
covariance C adds ``trace(Q C) / 2`` to the level, and likewise to the curvature. Both are removed.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.ellipsoid import diagonal, rms, times
from skbv.optimize.surrogate.polynomial import CONSTANT, CUBES, LINEAR, QUARTIC, RADIAL, SKEW
from skbv.optimize.surrogate.quadratic import Quadratic
from skbv.optimize.surrogate.statistics import Statistic
from skbv.optimize.surrogate.surface import Surface


class Response:
    """`level` and `least_noise` are in the statistic's own units, and all else is in `unit`."""

    def __init__(self, statistic: Statistic, surface: Surface) -> None:
        expansion, coefficients = statistic.expansion(surface), surface.posterior.mean
        self.surface, self.ellipsoid = surface, surface.polynomial.ellipsoid
        self.level, self.unit = expansion.value, expansion.unit
        self.is_curved = expansion.times_hessian is not None  # It is more than one output's mean.
        self._linear, self._groups = coefficients @ expansion.gradient, surface.polynomial.groups
        self._level_variance = variance = surface.posterior.variances[0]
        # These are the variances of the level and of one run, over those of an average output.
        level_weight = run_weight = 1.0
        if times_hessian := expansion.times_hessian:
            bent = times_hessian(coefficients)
            self._gram = coefficients @ bent.T
            # Along w and the rows of B Q, the noise has these covariances per unit of variance.
            pulls = np.vstack([expansion.gradient, bent])
            errors = surface.level_errors, surface.slope_errors
            self._level_noise, self._slope_noise = ((part := pulls @ e.T) @ part.T for e in errors)
            trace, self._slope_trace = (np.vdot(e, times_hessian(e)) for e in errors)
            self.level -= self.unit * trace * variance / 2
            level_weight, run_weight = (
                self._level_noise[0, 0] + trace**2 / len(surface.level) * second_order
                for second_order in (variance / 2, surface.scatter**2)
            )
        self.level_stderr = np.sqrt(level_weight * variance)
        self.least_noise = self.unit * surface.least_noise * run_weight**0.5
        self.quadratic = self._quadratic(level_weight**0.5, run_weight**0.5)

    def predict(self, moves: Array, *, with_level: bool = False) -> tuple[Array, Array, Array]:
        """The change from the centre, its standard error, and the misfit beyond the sampled points.

        `with_level`, the error is that of the statistic itself, and not only of its change.
        """
        surface = self.surface
        terms = surface.polynomial.terms(moves)
        rows = terms * (self._groups != CONSTANT)
        change, misfit = rows @ self._linear, surface.extrapolation_error(moves)
        variance = surface.posterior.variance(terms if with_level else rows)
        if self.is_curved:
            change += _form(rows, self._gram) / 2
            # The statistic's gradient is ``w + Q B' t`` at the end of the move, and the mean of
            # that and w on the way there.
            at_end = _form(np.insert(rows, 0, 1, axis=1), self._level_noise).clip(0)
            if with_level:
                variance *= at_end
            else:
                variance *= _form(np.insert(rows / 2, 0, 1, axis=1), self._slope_noise)
                variance += _form(rows, self._level_noise[1:, 1:]) * self._level_variance
            misfit = misfit * (np.sqrt(at_end) + abs(self._slope_trace) * misfit / 2)
        return change, np.sqrt(variance.clip(0)), misfit

    def _quadratic(self, level_factor: float, run_factor: float) -> Quadratic:
        surface, ellipsoid = self.surface, self.ellipsoid
        is_slope, is_cube = self._groups == LINEAR, self._groups == CUBES
        covariance = surface.posterior.variances[is_slope]
        if ellipsoid.may_rotate:
            covariance = surface.posterior.covariance(is_slope)
        hessian = surface.polynomial.hessian(self._linear)
        (rise,) = self._linear[self._groups == RADIAL]
        rise -= settings.CLEARLY * surface.stderrs(RADIAL).item() * level_factor
        cubes, stiffness, slope_weight = np.abs(self._linear[is_cube]), np.zeros_like(hessian), 1.0
        if self.is_curved:
            slopes = np.ix_(is_slope, is_slope)
            outer = ellipsoid.curvature(self._gram[slopes]) - self._slope_trace * covariance
            from_level = self._level_noise[1:, 1:][slopes] * self._level_variance
            slope_weight = self._slope_noise[0, 0] + settings.TINY
            covariance = slope_weight * covariance + ellipsoid.curvature(from_level)
            hessian = hessian + outer
            rise += diagonal(outer).sum() / 2
            cubes += np.abs(self._gram.diagonal()[is_cube])
            stiffness += self._bending()
        if len(cubes):  # At half a width, a cube's curvature is three times its coefficient.
            stiffness += ellipsoid.axis_curvature(3 * cubes * ~ellipsoid.pinned)
        bias, growth = self._bias_and_growth()
        return Quadratic(
            ellipsoid,
            self.unit,
            self._linear[is_slope],
            covariance,
            hessian,
            stiffness,
            rise,
            noise=surface.noise * run_factor,
            scatter=surface.scatter * run_factor,
            bias=bias * slope_weight**0.5,
            noise_growth=surface.growth,
            error_growth=growth,
        )

    def _bending(self) -> Array:
        """Where the outputs have no slope, the squares of their curvatures still make a rise."""
        is_bend = self._groups > LINEAR
        sizes, parts = np.linalg.eigh(self._gram * np.outer(is_bend, is_bend))
        leading = np.argsort(-np.abs(sizes))[: len(self.ellipsoid.matrix)]
        hessians = map(self.surface.polynomial.hessian, parts.T[leading])
        return np.tensordot(np.abs(sizes[leading]), [times(h, h) for h in hessians], 1)

    def _bias_and_growth(self) -> tuple[float, float]:
        """The slopes' likely bias, and the power of the radius with which their MSE grows."""
        surface, moving = self.surface, ~self.ellipsoid.pinned
        (radial,), skew, cubes = (rms(surface.coefficients(g)) for g in (RADIAL, SKEW, CUBES))
        growth, bias = surface.growth, 0.0
        # A cube tilts the fit about twice as much as a SKEW term of its size.
        if len(skew) and (cubic := rms(np.hypot(skew, 2 * cubes if len(cubes) else 0)[moving])):
            # The cubic is fitted. The next term is not, and is smaller by about as much again,
            # unless the rise comes from a separate part of the function.
            bias = cubic * max(cubic / (cubic + 2 * radial / len(skew)), settings.LEAST_BIAS)
            share = bias**2 / (bias**2 + rms(surface.stderrs(LINEAR)[moving]) ** 2)
            growth += share * (settings.MISFIT_GROWTH - growth)
        if not self.is_curved:
            # The rise may fall short of the squared radius: by 1 power for a cone, 2 for a well.
            opposed = -(surface.coefficients(QUARTIC) * surface.coefficients(RADIAL)).item()
            growth += np.clip(2 * opposed / (radial**2 + 4 * surface.stderrs(RADIAL)[0] ** 2), 0, 2)
        return bias, min(growth, settings.MISFIT_GROWTH)


def _form(rows: Array, matrix: Array) -> Array:
    """The quadratic form of each row."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)
