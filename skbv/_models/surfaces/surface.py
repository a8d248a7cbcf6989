"""A local response surface for the mean of a noisy function.

It is a polynomial fitted by weighted least squares, so it estimates the mean whatever the shape of
the noise. The weights and the priors are fitted along with it, in a few passes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skbv._models.surfaces.contrasts import LEVEL, ODD, Contrasts
from skbv._models.surfaces.ellipsoid import Ellipsoid
from skbv._models.surfaces.polynomial import BOWL, CONSTANT, LINEAR, Polynomial
from skbv._models.surfaces.ridge import Posterior, group_variances, leave_one_out, regress
from skbv._models.surfaces.scatter import MISFIT_POWER, Parts, Scatter, fit_scatter, misfit_shapes
from skbv._models.surfaces.tails import GROSS, robust_sd, trimming_weights
from skbv._typing import Array

ROUNDING = 4 * np.finfo(float).eps
NEAR = 1.5  # the radius within which points are drawn
FURTHEST = 12.0  # the radius beyond which a row's weight is too small to matter
# Misfit that the noise hides is still a bias, so a row's weight is halved at this radius whatever
# the residuals show, and then falls faster than the highest term grows.
_BANDWIDTH, _TAPER_POWER = 1.8, 10
_LEAST_ERROR = 1e-5  # of a typical value; less would make the normal equations singular
_FLAT_PRIOR = 1e4  # in variances of a typical value
_FIRST_VARIANCE = 0.01  # in its squares
_TINY = 1e-60  # a variance that stands for zero, and whose powers stay finite
_PASSES, _TRIMMING_PASSES = 4, 6
# Where the polynomial is exact, each pass prunes more terms and the variance falls by decades.
# While it falls to less than this share, the passes go on, up to this multiple of their number.
_FALLING, _PATIENCE = 0.5, 4
_MANY_TERMS = 250  # from which half as many passes must do


@dataclass(frozen=True)
class Surface:
    """Derivatives are with respect to the ellipsoid's z. Values are in multiples of `unit`."""

    polynomial: Polynomial
    posterior: Posterior
    unit: float
    noise: float  # the standard deviation of one evaluation at the centre
    scatter: float  # that of one at a typical point, misfit included
    misfit_sizes: Array
    growth: float  # the power of the radius with which the variance of the slope's rows grows
    outliers: Array  # (rows, cells): how far each is off the fit, if grossly, and otherwise 0
    outlier_rate: float
    tail: float  # their part of the root mean square, in standard deviations of the other values

    @property
    def ellipsoid(self) -> Ellipsoid:
        return self.polynomial.ellipsoid

    def coefficients(self, group: int) -> Array:
        return self.posterior.mean[self.polynomial.groups == group]

    def stderrs(self, group: int) -> Array:
        return np.sqrt(self.posterior.variances[self.polynomial.groups == group])

    @property
    def gradient(self) -> Array:
        return self.coefficients(LINEAR)

    @cached_property
    def gradient_covariance(self) -> Array:
        """``(p, p)``, or its diagonal if the ellipsoid may not turn."""
        if self.ellipsoid.may_turn:
            return self.posterior.covariance(self.polynomial.groups == LINEAR)
        return self.stderrs(LINEAR) ** 2

    @cached_property
    def hessian(self) -> Array:
        return self.polynomial.hessian(self.posterior.mean)

    def tilted(self, slope: Array) -> Surface:
        mean = self.posterior.mean.copy()
        mean[self.polynomial.groups == LINEAR] += slope
        return replace(self, posterior=replace(self.posterior, mean=mean))

    def slopes(self) -> tuple[Array, Array]:
        """The gradient and its standard errors, in the units of the inputs and the values."""
        ellipsoid, covariance = self.ellipsoid, self.gradient_covariance
        if ellipsoid.may_turn:
            scaled = ellipsoid.inverse * ellipsoid.widths
            covariance = np.sum(scaled * (covariance @ scaled), axis=0).clip(0)
        errors = np.sqrt(covariance) / ellipsoid.widths
        return self.unit * ellipsoid.slopes(self.gradient), self.unit * errors

    def axis_curvatures(self) -> Array:
        """The second derivative along each input, per squared width of that input."""
        if not self.ellipsoid.may_turn:
            return self.hessian
        scaled = self.ellipsoid.inverse * self.ellipsoid.widths
        return np.sum(scaled * (self.hessian @ scaled), axis=0)

    def change(self, moves: Array) -> tuple[Array, Array]:
        """The change in the mean from the centre, and its standard error."""
        rows = self.polynomial.terms(moves) * (self.polynomial.groups != CONSTANT)
        return rows @ self.posterior.mean, np.sqrt(self.posterior.variance(rows))

    def extrapolation_error(self, moves: Array) -> Array:
        """The misfit beyond what there is among the sampled points."""
        radius = np.maximum(self.ellipsoid.radius(moves), 1)
        return np.sqrt((misfit_shapes(radius) - misfit_shapes(np.ones(1))) @ self.misfit_sizes)


def radii(rows: Contrasts, x: Array, ellipsoid: Ellipsoid) -> Array:
    return ellipsoid.radius(rows.points - x).max(axis=1)


class SurfaceFitter:
    """Fits to the rows around `x`. The `pinned` inputs take whole steps in some of them."""

    def __init__(self, rows: Contrasts, x: Array, ellipsoid: Ellipsoid, pinned: Array) -> None:
        self.rows = rows
        self._radius = radius = radii(rows, x, ellipsoid)
        self._near = near = radius <= NEAR * max(1, radius[radius > 0].min() if radius.any() else 0)
        self._jumps = (rows.points[..., pinned] != x[pinned]).any(axis=(1, 2))
        self._levels, self._filled = rows.kinds == LEVEL, rows.counts > 0
        steps = rows.points[self._levels & self._filled[:, 1] & (radius > 0), 0] - x
        self._polynomial = Polynomial.suited_to(ellipsoid, int(near.sum()), steps)
        self._design = rows.combine(self._polynomial.terms(rows.points - x))
        sloping = near & ~self._jumps & (rows.kinds == ODD if rows.paired else radius > 0)
        self._sloping = sloping if sloping.any() else near
        self._cells, self._unit = _standardized(rows, near, self._sloping)
        size = np.abs(rows.values[:, 0])
        if rows.paired:  # a contrast is rounded as its terms are
            size = size.clip(size[near & self._levels].max(initial=0))
        rounding = ROUNDING * size.clip(max=1e40 * self._unit) / self._unit
        least = _LEAST_ERROR * np.maximum(1, np.abs(self._cells[:, 0]) * self._jumps)
        self._floor = least**2 + rounding**2

    def fit(self, *, trim: bool = False, bulk: Surface | None = None) -> Surface:
        """With `trim`, outliers are left out.

        Given the `bulk`, which is such a fit, they count as noise that is alike everywhere: a few
        events cannot show how their variance changes from place to place.
        """
        rows, cells, near, groups = self.rows, self._cells, self._near, self._polynomial.groups
        limits = bulk.misfit_sizes * (bulk.unit / self._unit) ** 2 if bulk else None
        misfit_parts = Parts.of_misfit(rows, self._radius, self._jumps, limits)
        # The noise that a run shares is in its level alone, and may dwarf the contrasts.
        shared = np.mean(cells[:, 0] ** 2 * self._levels) if rows.paired else 0.0
        scatter, kept = self._first_guess(shared, trim=trim)
        priors = np.full(len(groups), 1 / rows.points.shape[2])
        taper = (self._radius / _BANDWIDTH) ** _TAPER_POWER
        passes = _TRIMMING_PASSES if trim else _PASSES
        passes, usual = passes if len(groups) < _MANY_TERMS else passes // 2, np.inf
        for done in range(_PATIENCE * passes):
            means, counts = _row_means(cells, rows.counts * kept)
            before, usual = usual, _middle(scatter.of_mean(rows.counts.sum(axis=1))[self._sloping])
            if done >= passes and usual > _FALLING * before:
                break
            priors[groups == CONSTANT] = _FLAT_PRIOR * (1 + usual + shared)
            priors[groups == BOWL] = _FLAT_PRIOR * (1 + usual)
            # The slope is shrunk only where there are too few rows to determine it.
            priors[groups == LINEAR] = np.maximum(priors[groups == LINEAR], usual)
            variances = scatter.of_mean(counts) + usual * taper
            posterior = regress(self._design, means, variances, priors)
            priors = group_variances(posterior, priors, groups).clip(_TINY)

            fitted, predicted, doubt = leave_one_out(posterior, self._design, means, variances)
            errors = cells - predicted[:, None]
            expected = scatter.noise[:, None] / rows.counts.clip(1)
            scores = errors / np.sqrt(expected + (scatter.misfit + doubt)[:, None])
            scores /= max(robust_sd(scores[near][self._filled[near]]), 1e-3)
            if trim:
                kept = trimming_weights(scores) * self._filled
            rise = None if bulk else (fitted - fitted[near].min()).clip(0)
            noise_parts = Parts.of_noise(rows, self._polynomial.ellipsoid, rise)
            share = 1 / (1 + doubt / scatter.of_mean(counts))
            scatter = self._scatter(noise_parts, misfit_parts, errors, kept, share)

        noise = scatter.noise[np.argmin(np.where(self._levels, self._radius, np.inf))]
        is_gross = self._filled & near[:, None] & (np.abs(scores) > GROSS)
        is_gross &= errors**2 > GROSS**2 * self._floor[:, None]
        return Surface(
            self._polynomial,
            posterior,
            self._unit,
            noise=float(np.sqrt(noise)),
            scatter=float(np.sqrt(noise + _middle(scatter.misfit[self._sloping]))),
            misfit_sizes=scatter.misfit_sizes,
            growth=float(scatter.growth[self._sloping].mean()),
            outliers=errors * is_gross,
            outlier_rate=float(is_gross.sum() / rows.counts[near].sum()),
            tail=float(np.sqrt(np.sum(scores[is_gross] ** 2) / self._filled[near].sum())),
        )

    def _first_guess(self, shared: float, *, trim: bool) -> tuple[Scatter, Array]:
        radius, cells, near = self._radius, self._cells, self._near
        misfit = _FIRST_VARIANCE * radius**MISFIT_POWER + self._floor
        scatter = Scatter(_FIRST_VARIANCE + shared * self._levels, misfit, np.zeros(2), radius)
        if not trim:
            return scatter, 1.0 * self._filled
        spread = np.maximum(1, radius**2) * max(robust_sd(cells[near][self._filled[near]]), _TINY)
        return scatter, trimming_weights(cells / spread[:, None]) * self._filled

    def _scatter(
        self, noise: Parts, misfit: Parts, errors: Array, kept: Array, share: Array
    ) -> Scatter:
        """By restricted likelihood: `share` of a held-out error's variance is the row's own."""
        weights = self.rows.counts * kept
        means, counts = _row_means(errors, weights)
        within = np.sum(weights * (errors - means[:, None]) ** 2, axis=1)
        relevance = 1 / (1 + (self._radius / (2 * _BANDWIDTH)) ** 4)
        presence = kept.max(axis=1)
        return fit_scatter(
            noise,
            misfit,
            np.maximum(counts, 1),
            (relevance * presence * (share * means) ** 2, relevance * presence * share),
            (relevance * within, relevance * (kept.sum(axis=1) - presence)),
            self._floor,
        )


def _row_means(cells: Array, weights: Array) -> tuple[Array, Array]:
    counts = weights.sum(axis=1)
    return np.sum(weights * cells, axis=1) / counts, counts


def _middle(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def _standardized(rows: Contrasts, near: Array, sloping: Array) -> tuple[Array, float]:
    """The values about a typical level, in a unit that makes the `sloping` rows about 1."""
    levels = rows.kinds == LEVEL
    known = rows.values[levels & sloping if (levels & sloping).any() else levels & near, 0]
    cells = (rows.values - (_middle(known) if len(known) else 0) * levels[:, None]) * (
        rows.counts > 0
    )
    sizes = np.abs(cells[near & ~levels if (near & ~levels).any() else sloping, 0])
    unit = _middle(sizes) or np.abs(cells[near]).max() or ROUNDING * np.abs(rows.values).max()
    unit = max(float(unit), 1e-280) if unit else 1.0
    return cells.clip(-1e30 * unit, 1e30 * unit) / unit, unit
