"""A figure around the centre: the user's function of the means, on top of their surface.

All that depends on the outputs is reduced to matrices over the polynomial's terms, so a prediction
takes no longer for many outputs than for one. For a sum of squares, the product of the linear terms
is the Gauss-Newton curvature, as in DFO-LS (Cartis, Fiala, Marteau and Roberts, 2019).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.optimize.surrogate.figures import Figure
from skbv.optimize.surrogate.polynomial import BOWL, CONSTANT, CUBES, LINEAR, QUARTIC, SKEW
from skbv.optimize.surrogate.quadratic import Quadratic
from skbv.optimize.surrogate.scatter import MISFIT_POWER
from skbv.optimize.surrogate.surface import TINY, Surface
from skbv.optimize.surrogate.tails import CLEARLY

_LEAST_BIAS = 0.4  # of the cubic


@dataclass(frozen=True)
class _Curved:
    """What the figure's own curvature Q adds. B has the terms' coefficients, w is its gradient."""

    gram: Array  # B Q B'
    # The covariance of the noise in w and in the rows of B Q, per unit of the surface's variance.
    level_noise: Array
    slope_noise: Array
    # The trace of Q times the covariance of the slopes: what it adds to a square, likewise.
    slope_trace: float


class Response:
    """`level` is in the figure's own units. All else is in multiples of `unit`."""

    def __init__(self, figure: Figure, surface: Surface) -> None:
        expansion, coefficients = figure.expansion(surface), surface.posterior.mean
        self.surface, self.ellipsoid, self.unit = surface, surface.ellipsoid, expansion.unit
        self._linear, self._groups = coefficients @ expansion.gradient, surface.polynomial.groups
        self.level, self._curved = expansion.value, None
        # The variance of the level, and of one evaluation, over those of an average output.
        self._weight = self._run_weight = 1.0
        if times_hessian := expansion.times_hessian:
            pulls = np.vstack([expansion.gradient, times_hessian(coefficients)])
            errors = surface.level_errors, surface.slope_errors
            level_noise, slope_noise = ((part := pulls @ e.T) @ part.T for e in errors)
            trace, slope_trace = (float(np.vdot(e, times_hessian(e))) for e in errors)
            gram = coefficients @ pulls[1:].T
            self._curved = _Curved(gram, level_noise, slope_noise, slope_trace)
            variance, of_square = surface.posterior.variances[0], trace**2 / len(surface.origin)
            self.level -= self.unit * trace * variance / 2
            self._weight = level_noise[0, 0] + of_square * variance / 2
            self._run_weight = level_noise[0, 0] + of_square * surface.scatter**2
        self.level_stderr = float(np.sqrt(self._weight * surface.posterior.variances[0]))
        self.quadratic = self._quadratic()

    @property
    def is_curved(self) -> bool:
        """Whether the figure is more than the mean of one output."""
        return self._curved is not None

    def predict(self, moves: Array, *, with_level: bool = False) -> tuple[Array, Array, Array]:
        """The change from the centre, its standard error, and the misfit beyond the sampled points.

        `with_level`, the error is that of the figure itself, and not only of its change.
        """
        surface, curved = self.surface, self._curved
        terms = surface.polynomial.terms(moves)
        rows = terms * (self._groups != CONSTANT)
        change, misfit = rows @ self._linear, surface.extrapolation_error(moves)
        variance = surface.posterior.variance(terms if with_level else rows)
        if not curved:
            return change, np.sqrt(variance), misfit
        change += _form(rows, curved.gram) / 2
        first = np.ones((len(rows), 1))
        at_end = _form(np.hstack([first, rows]), curved.level_noise).clip(0)
        if with_level:
            variance *= at_end
        else:
            variance *= _form(np.hstack([first, rows / 2]), curved.slope_noise)
            variance += _form(rows, curved.level_noise[1:, 1:]) * surface.posterior.variances[0]
        misfit = misfit * (np.sqrt(at_end) + abs(curved.slope_trace) * misfit / 2)
        return change, np.sqrt(variance.clip(0)), misfit

    def _quadratic(self) -> Quadratic:
        surface, ellipsoid, curved = self.surface, self.ellipsoid, self._curved
        is_slope, is_cube = self._groups == LINEAR, self._groups == CUBES
        covariance = surface.stderrs(LINEAR) ** 2
        if ellipsoid.may_turn:
            covariance = surface.posterior.covariance(is_slope)
        hessian = surface.polynomial.hessian(self._linear)
        (rise,) = self._linear[self._groups == BOWL]
        rise -= CLEARLY * surface.stderrs(BOWL)[0] * self._weight**0.5
        # A cubic term has three times its coefficient as its curvature at half a width.
        cubes = 3 * np.abs(self._linear[is_cube]) if is_cube.any() else 0.0
        stiffness, slope_weight = 0 * hessian, 1.0
        if curved:
            square = np.ix_(is_slope, is_slope)
            # Noise in the outputs' slopes would pass for curvature.
            outer = ellipsoid.curvature(curved.gram[square]) - curved.slope_trace * covariance
            from_level = curved.level_noise[1:, 1:][square] * surface.posterior.variances[0]
            slope_weight = curved.slope_noise[0, 0] + TINY
            covariance = slope_weight * covariance + ellipsoid.curvature(from_level)
            hessian = hessian + outer
            rise += np.sum(outer.diagonal() if ellipsoid.may_turn else outer) / 2
            cubes += 3 * np.abs(curved.gram.diagonal()[is_cube]) if is_cube.any() else 0
            stiffness = self._bending(curved.gram)
        bias, growth = _bias_and_growth(surface, is_bowl=not curved)
        return Quadratic(
            ellipsoid,
            self.unit,
            self._linear[is_slope],
            covariance,
            hessian,
            stiffness + ellipsoid.axis_curvature(cubes * ~ellipsoid.pinned),
            float(rise),
            noise=surface.noise * self._run_weight**0.5,
            scatter=surface.scatter * self._run_weight**0.5,
            bias=bias * slope_weight**0.5,
            noise_growth=surface.growth,
            error_growth=growth,
        )

    def _bending(self, gram: Array) -> Array:
        """Where the outputs have no slope, the squares of their curvatures still make a bowl."""
        is_bend = ~np.isin(self._groups, (CONSTANT, LINEAR))
        sizes, parts = np.linalg.eigh(gram * np.outer(is_bend, is_bend))
        leading = np.argsort(-np.abs(sizes))[: len(self.ellipsoid.matrix)]
        hessians = (self.surface.polynomial.hessian(parts[:, i]) for i in leading)
        squares = (h @ h if self.ellipsoid.may_turn else h * h for h in hessians)
        return np.asarray(sum(abs(size) * square for size, square in zip(sizes[leading], squares)))


def _form(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def _bias_and_growth(surface: Surface, *, is_bowl: bool) -> tuple[float, float]:
    """The slopes' likely bias, and the power of the radius with which their whole error grows."""
    growth, (bowl,), bias = surface.growth, surface.sizes(BOWL), 0.0
    pinned = surface.ellipsoid.pinned
    if len(skew := surface.sizes(SKEW)):
        # A cube tilts the fit about twice as much as a SKEW term of its size.
        cubes = surface.sizes(CUBES)
        cubic = np.sqrt(np.mean(np.hypot(skew, 2 * cubes if len(cubes) else 0)[~pinned] ** 2))
        # The cubic is fitted. The next term, which is not, is smaller by about as much again,
        # unless the bowl is a separate part of the function.
        bias = cubic * max(cubic / (cubic + 2 * bowl / len(skew)), _LEAST_BIAS) if cubic else 0
        share = bias**2 / (bias**2 + np.mean(surface.stderrs(LINEAR)[~pinned] ** 2))
        growth += share * (MISFIT_POWER - growth)
    if is_bowl:
        # How far the rise falls short of growing as the squared radius: 1 for a cone, 2 for a well.
        opposed = -np.sum(surface.coefficients(QUARTIC) * surface.coefficients(BOWL))
        growth += np.clip(2 * opposed / (bowl**2 + (2 * surface.stderrs(BOWL)[0]) ** 2), 0, 2)
    return float(bias), float(min(growth, MISFIT_POWER))
