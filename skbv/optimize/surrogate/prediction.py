"""Predict the objective or a constraint near the optimizer's current point, with standard errors.

Such a *statistic* is a function of the means of k outputs. A polynomial (the *surface*) has been
fitted to each mean around the current point (the *centre*). `Response` combines the two by the
chain rule. The optimizer uses it to compare moves, and to get a quadratic model. Derivatives are
with respect to the standardized move z, whose root mean square, the *radius*, is about 1 at the
sampled points.

Let t hold the polynomial's terms at a move, without the constant. The means change by ``B' t``,
where B holds the surface's ``(terms, k)`` coefficients. If the statistic has the gradient w and the
Hessian Q with respect to the means, it changes by::

    t' B w + t' (B Q B') t / 2

So all that depends on the outputs is reduced to matrices over the terms, and a prediction takes no
longer for many outputs than for one. For a sum of squares, the block of ``B Q B'`` for the linear
terms is the Gauss-Newton curvature, as in DFO-LS (Cartis, Fiala, Marteau and Roberts, 2019). An
error with the covariance C in the fitted means adds ``trace(Q C) / 2`` to the value on average, and
the error of the fitted slopes inflates the curvature likewise. The first bias is subtracted from
the value, and the second from the quadratic model. `Response.predict` keeps the second, which for a
sum of squares makes long moves look a little worse than they are.

The terms come in groups. With the squared radius ``r2 = mean(z**2)``, RADIAL is r2, QUARTIC is
``r2 (r2 - 1)``, SKEW is ``z[i] r2``, and CUBES are the cubes of the single inputs' scaled moves.
The sampled points fill an *ellipsoid*, whose matrix takes z to the inputs. It may rotate if there
are few inputs, and otherwise keeps only diagonals. A *pinned* input is an integer that has shrunk
to its least width.

A statistic is *composite* if Q is not 0. For the mean of one output, w is 1 and only the first term
is left.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.matrices import diagonal, rms, times
from skbv.optimize.surrogate.polynomial import CONSTANT, CUBES, LINEAR, QUARTIC, RADIAL, SKEW
from skbv.optimize.surrogate.quadratic import Quadratic
from skbv.optimize.surrogate.statistics import Statistic
from skbv.optimize.surrogate.surface import Surface


class Response:
    """A statistic as a function of the move from the centre.

    Attributes
    ----------
    value : float
        The statistic at the centre, in its own units.
    noise_floor : float
        The standard deviation that rare events are known to give one evaluation, in those units.
    unit : float
        The scale of the statistic. All other values, and the predictions, are multiples of it.
    value_stderr : float
        The standard error of `value`.
    quadratic : Quadratic
        The gradient and the Hessian at the centre, with their errors.
    """

    def __init__(self, statistic: Statistic, surface: Surface) -> None:
        expansion, coefficients = statistic.expansion(surface), surface.posterior.mean
        self.surface, self.ellipsoid = surface, surface.polynomial.ellipsoid
        self.value, self.unit = expansion.value, expansion.unit
        self.is_composite = expansion.times_hessian is not None
        self._groups = surface.polynomial.groups
        self._first_order = coefficients @ expansion.gradient  # B w
        self._mean_variance = variance = surface.posterior.variances[0]
        # The surface states the mean of the outputs' variances, and its residuals R give the
        # covariance between the outputs as a multiple R'R of that mean. These weights convert the
        # mean variance into that of the statistic, for `value` and for one evaluation.
        value_weight = run_weight = 1.0
        if times_hessian := expansion.times_hessian:
            b_q = times_hessian(coefficients)
            self._second_order = coefficients @ b_q.T  # B Q B'
            # After a move, the statistic's gradient in the means is ``[1, t'] @ gradients``. For a
            # unit of noise in the outputs' means, the statistic then has a variance that is a
            # quadratic form in ``[1, t']`` with the matrix `_value_noise`. `_slope_noise` is the
            # same for noise in the outputs' slopes.
            gradients = np.vstack([expansion.gradient, b_q])
            residuals = surface.value_residuals, surface.slope_residuals
            projections = (gradients @ one.T for one in residuals)
            self._value_noise, self._slope_noise = (one @ one.T for one in projections)
            trace, self._slope_trace = (np.vdot(one, times_hessian(one)) for one in residuals)
            self.value -= self.unit * trace * variance / 2
            # For normal errors the second-order variance is ``trace((Q C)²) / 2``. Its lower bound
            # ``trace(Q C)² / (2 k)`` stands in, and keeps the variance of a sum of squares from
            # vanishing at its minimum, where w is 0. For one evaluation, twice that is taken.
            value_weight, run_weight = (
                self._value_noise[0, 0] + trace**2 / len(surface.means) * second_order
                for second_order in (variance / 2, surface.residual_sd**2)
            )
        self.value_stderr = np.sqrt(value_weight * variance)
        self.noise_floor = self.unit * surface.noise_floor * run_weight**0.5
        self.quadratic = self._quadratic(value_weight**0.5, run_weight**0.5)

    def predict(self, moves: Array, *, with_value: bool = False) -> tuple[Array, Array, Array]:
        """Return the change from the centre, its standard error, and the error of extrapolating.

        Each is ``(n,)`` for ``(n, p)`` moves of the p inputs. The last is the likely lack of fit
        beyond that among the sampled points, and is 0 up to radius 1. If `with_value` is set, the
        standard error is that of the statistic itself, and not only of its change.
        """
        surface = self.surface
        terms = surface.polynomial.terms(moves)
        t = terms * (self._groups != CONSTANT)
        change, misfit = t @ self._first_order, surface.extrapolation_error(moves)
        variance = surface.posterior.variance(terms if with_value else t)
        if self.is_composite:
            change += _forms(t, self._second_order) / 2
            # The statistic's gradient is ``w + Q B' t`` at the end of the move, and on average
            # ``w + Q B' t / 2`` on the way there.
            at_end = _forms(np.insert(t, 0, 1, axis=1), self._value_noise).clip(0)
            if with_value:
                variance *= at_end
            else:
                variance *= _forms(np.insert(t / 2, 0, 1, axis=1), self._slope_noise)
                variance += _forms(t, self._value_noise[1:, 1:]) * self._mean_variance
            misfit = misfit * (np.sqrt(at_end) + abs(self._slope_trace) * misfit / 2)
        return change, np.sqrt(variance.clip(0)), misfit

    def _quadratic(self, value_factor: float, run_factor: float) -> Quadratic:
        """Return the quadratic model at the centre.

        The two factors convert a standard deviation of an average output into one of the statistic,
        for a fitted value and for one evaluation.
        """
        surface, ellipsoid = self.surface, self.ellipsoid
        is_slope, is_cube = self._groups == LINEAR, self._groups == CUBES
        covariance = surface.posterior.variances[is_slope]
        if ellipsoid.may_rotate:
            covariance = surface.posterior.covariance(is_slope)
        hessian = surface.polynomial.hessian(self._first_order)
        # `rise` is a lower confidence limit on the statistic's mean rise from the centre to radius
        # 1. The outputs' own curvature gives its first part, and Gauss-Newton's the part below.
        (rise,) = self._first_order[self._groups == RADIAL]
        rise -= settings.Z_CLEAR * surface.stderrs(RADIAL).item() * value_factor
        cubes, extra, slope_weight = np.abs(self._first_order[is_cube]), np.zeros_like(hessian), 1.0
        if self.is_composite:
            slopes = np.ix_(is_slope, is_slope)
            gauss_newton = ellipsoid.in_own_form(self._second_order[slopes])
            gauss_newton = gauss_newton - self._slope_trace * covariance
            # The gradient is ``B w``, and both factors are noisy.
            from_means = self._value_noise[1:, 1:][slopes] * self._mean_variance
            slope_weight = self._slope_noise[0, 0] + settings.ZERO_VARIANCE
            covariance = slope_weight * covariance + ellipsoid.in_own_form(from_means)
            hessian = hessian + gauss_newton
            rise += diagonal(gauss_newton).sum() / 2
            cubes += np.abs(self._second_order.diagonal()[is_cube])
            extra += self._squared_curvature()
        # The cubic terms also count when the ellipsoid is reshaped. The term ``c * u**3`` has the
        # curvature ``3 * c`` at u = 1/2, which is half of a typical move of its input.
        if len(cubes):
            extra += ellipsoid.separable_hessian(3 * cubes * ~ellipsoid.pinned)
        bias, growth = self._bias_and_growth()
        return Quadratic(
            ellipsoid,
            self.unit,
            gradient=self._first_order[is_slope],
            covariance=covariance,
            hessian=hessian,
            extra_curvature=extra,
            rise=rise,
            noise_sd=surface.noise_sd * run_factor,
            residual_sd=surface.residual_sd * run_factor,
            bias=bias * slope_weight**0.5,
            noise_growth=surface.growth,
            error_growth=growth,
        )

    def _squared_curvature(self) -> Array:
        """Return a matrix in z that stands for the fourth-order part of ``t' B Q B' t``.

        Where the outputs have no slope, that part is all that makes the statistic rise. The block
        of ``B Q B'`` for the nonlinear terms is split into eigenvectors, each of which is a
        polynomial. The result is the sum of the squared Hessians of the p leading ones, weighted by
        the absolute eigenvalues.
        """
        is_curved = self._groups > LINEAR
        sizes, parts = np.linalg.eigh(self._second_order * np.outer(is_curved, is_curved))
        leading = np.argsort(-np.abs(sizes))[: len(self.ellipsoid.matrix)]
        hessians = map(self.surface.polynomial.hessian, parts.T[leading])
        return np.tensordot(np.abs(sizes[leading]), [times(h, h) for h in hessians], 1)

    def _bias_and_growth(self) -> tuple[float, float]:
        """Return the likely bias of an entry of the gradient, and the growth of the fit's error.

        The *growth* is the power of the radius with which the squared error of the data grows. With
        the power g that was fitted to the residual variance, and the power G of pure lack of fit::

            growth = g + (G - g) * bias² / (bias² + variance of the slopes)

        The optimizer narrows its ellipsoid if the growth is high.
        """
        surface, moving = self.surface, ~self.ellipsoid.pinned
        (radial,), skew, cubes = (rms(surface.coefficients(g)) for g in (RADIAL, SKEW, CUBES))
        growth, bias = surface.growth, 0.0
        # `cubic` is the typical size of an input's third-order terms. A cube biases the fitted
        # slope about twice as much as a SKEW term with the same coefficient.
        if len(skew) and (cubic := rms(np.hypot(skew, 2 * cubes if len(cubes) else 0)[moving])):
            # The cubic is fitted, so the bias comes from the next term. The ratio of that term to
            # the cubic is taken to be about that of the cubic to the curvature. It has a floor,
            # since the cubic and the curvature may come from separate parts of the function.
            # One input's curvature is 2 * radial / p, and adding the cubic keeps the ratio below 1.
            bias = cubic * max(cubic / (cubic + 2 * radial / len(skew)), settings.LEAST_BIAS)
            share = bias**2 / (bias**2 + rms(surface.stderrs(LINEAR)[moving]) ** 2)
            growth += share * (settings.MISFIT_GROWTH - growth)
        if not self.is_composite:
            # If the coefficients of QUARTIC and RADIAL have opposite signs, the function rises more
            # slowly than the squared radius: by one power for a cone, and by two for a well with a
            # flat rim. The growth is raised by an estimate of that shortfall.
            opposed = -(surface.coefficients(QUARTIC) * surface.coefficients(RADIAL)).item()
            growth += np.clip(2 * opposed / (radial**2 + 4 * surface.stderrs(RADIAL)[0] ** 2), 0, 2)
        return bias, min(growth, settings.MISFIT_GROWTH)


def _forms(rows: Array, matrix: Array) -> Array:
    """Return ``row' matrix row`` for each row."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)
