"""A local response surface for the means of one or more noisy outputs.

It is a polynomial fitted by weighted least squares, so it estimates the mean whatever the shape of
the noise. The weights and the priors are fitted along with it, in a few passes. The outputs share
them, and so one factorization: time and memory grow only in proportion to their number.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.optimize.surrogate.contrasts import LEVEL, ODD, Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.polynomial import BOWL, CONSTANT, LINEAR, Polynomial
from skbv.optimize.surrogate.ridge import Posterior, group_variances, leave_one_out, regress
from skbv.optimize.surrogate.scatter import MISFIT_POWER, Parts, Scatter, fit_scatter, misfit_shapes
from skbv.optimize.surrogate.tails import GROSS, middle, robust_sd, trimming_weights
from skbv.stats.limits import ROUNDING

NEAR = 1.5  # the radius within which points are drawn
FURTHEST = 12.0  # the radius beyond which a row's weight is too small to matter
# Misfit that the noise hides is still a bias, so a row's weight is halved at this radius whatever
# the residuals show, and then falls faster than the highest term grows.
_BANDWIDTH, _TAPER_POWER = 1.8, 10
_LEAST_ERROR = 1e-5  # of a typical value; less would make the normal equations singular
_FLAT_PRIOR = 1e4  # in variances of a typical value
_FIRST_VARIANCE = 0.01  # in its squares
TINY = 1e-60  # a variance that stands for zero, and whose powers stay finite
_PASSES = 4
# Where the polynomial is exact, each pass prunes more terms and the variance falls by decades.
# While it falls to less than this share, the passes go on, up to this multiple of their number.
_FALLING, _PATIENCE = 0.5, 4
_MANY_TERMS = 250  # from which half as many passes must do


@dataclass(frozen=True)
class Surface:
    """Derivatives are with respect to the ellipsoid's z. Values are in multiples of `unit`.

    Variances are averages over the outputs.
    """

    polynomial: Polynomial
    posterior: Posterior
    origin: Array  # the values from which the outputs are measured
    unit: float
    noise: float  # the standard deviation of one evaluation at the centre
    scatter: float  # that of one at a typical point, misfit included
    misfit_sizes: Array
    growth: float  # the power of the radius with which the variance of the slope's rows grows
    # ``(n, outputs)`` residuals E. E'E is the outputs' covariance over their average variance.
    level_errors: Array
    slope_errors: Array  # the same for differences, where a run shares its noise
    outliers: Array  # (rows, cells): how far a lone output is off the fit, if grossly, or else 0
    outlier_rate: float
    tail: float  # their part of the root mean square, in standard deviations of the other values

    @property
    def ellipsoid(self) -> Ellipsoid:
        return self.polynomial.ellipsoid

    def coefficients(self, group: int) -> Array:
        return self.posterior.mean[self.polynomial.groups == group]

    def stderrs(self, group: int) -> Array:
        return np.sqrt(self.posterior.variances[self.polynomial.groups == group])

    def sizes(self, group: int) -> Array:
        """The root mean square of each coefficient over the outputs."""
        return np.sqrt(np.mean(self.coefficients(group) ** 2, axis=1))

    @property
    def level(self) -> Array:
        """The means at the centre, in the outputs' own units."""
        return self.origin + self.unit * self.posterior.mean[0]

    def tilted(self, slope: Array) -> Surface:
        mean = self.posterior.mean.copy()
        mean[self.polynomial.groups == LINEAR] += slope[:, None]
        return replace(self, posterior=replace(self.posterior, mean=mean))

    def extrapolation_error(self, moves: Array) -> Array:
        """The misfit beyond what there is among the sampled points."""
        radius = np.maximum(self.ellipsoid.radius(moves), 1)
        return np.sqrt((misfit_shapes(radius) - misfit_shapes(np.ones(1))) @ self.misfit_sizes)


def radii(rows: Contrasts, x: Array, ellipsoid: Ellipsoid) -> Array:
    return ellipsoid.radius(rows.points - x).max(axis=1)


class SurfaceFitter:
    """Fits to the rows around `x`. Pinned inputs take whole steps in some of them."""

    def __init__(
        self, rows: Contrasts, x: Array, ellipsoid: Ellipsoid, least_sd: float = 0
    ) -> None:
        self.rows = rows
        self._radius = radius = radii(rows, x, ellipsoid)
        self._near = near = radius <= NEAR * max(1, radius[radius > 0].min() if radius.any() else 0)
        self._jumps = (rows.points != x)[..., ellipsoid.pinned].any(axis=(1, 2))
        self._levels, self._filled = rows.kinds == LEVEL, rows.counts > 0
        steps = rows.points[self._levels & self._filled[:, 1] & (radius > 0), 0] - x
        self._polynomial = Polynomial.suited_to(ellipsoid, int(near.sum()), steps)
        self._design = rows.combine(self._polynomial.terms(rows.points - x))
        sloping = near & ~self._jumps & (rows.kinds == ODD if rows.paired else radius > 0)
        self._sloping = sloping if sloping.any() else near
        self._cells, self._origin, self._unit = _standardized(rows, near, self._sloping, least_sd)
        self._least_noise, size = (least_sd / self._unit) ** 2, _largest(rows.values[:, 0])
        if rows.paired:  # a contrast is rounded as its terms are
            size = size.clip(size[near & self._levels].max(initial=0))
        rounding = ROUNDING * size.clip(max=1e40 * self._unit) / self._unit
        least = _LEAST_ERROR * np.maximum(1, _largest(self._cells[:, 0]) * self._jumps)
        self._floor = least**2 + rounding**2

    def fit(
        self, *, is_bowl: bool = True, trim: bool = False, bulk: Surface | None = None
    ) -> Surface:
        """The rise of a bowl is never shrunk. With `trim`, outliers are left out.

        Given the `bulk`, which is such a fit, they count as noise that is alike everywhere: a few
        events cannot show how their variance changes from place to place.
        """
        rows, cells, near, groups = self.rows, self._cells, self._near, self._polynomial.groups
        limits = bulk.misfit_sizes * (bulk.unit / self._unit) ** 2 if bulk else None
        misfit_parts = Parts.of_misfit(rows, self._radius, self._jumps, limits)
        # The noise that a run shares is in its level alone, and may dwarf the contrasts.
        shared = np.mean(cells[:, 0] ** 2 * self._levels[:, None]) if rows.paired else 0.0
        scatter, kept = self._first_guess(shared, trim=trim)
        priors = np.full(len(groups), 1 / rows.points.shape[2])
        taper = (self._radius / _BANDWIDTH) ** _TAPER_POWER
        passes, usual = _PASSES if len(groups) < _MANY_TERMS else _PASSES // 2, np.inf
        for done in range(_PATIENCE * passes):
            means, counts = _row_means(cells, rows.counts * kept)
            before, usual = usual, middle(scatter.of_mean(rows.counts.sum(axis=1))[self._sloping])
            if done >= passes and usual > _FALLING * before:
                break
            priors[groups == CONSTANT] = _FLAT_PRIOR * (1 + usual + shared)
            if is_bowl:
                priors[groups == BOWL] = _FLAT_PRIOR * (1 + usual)
            # The slope is shrunk only where there are too few rows to determine it.
            priors[groups == LINEAR] = np.maximum(priors[groups == LINEAR], usual)
            variances = scatter.of_mean(counts) + usual * taper
            posterior = regress(self._design, means, variances, priors)
            priors = group_variances(posterior, priors, groups).clip(TINY)

            fitted, predicted, doubt = leave_one_out(posterior, self._design, means, variances)
            errors = cells - predicted[:, None]
            expected = scatter.noise[:, None] / rows.counts.clip(1)
            spreads = np.sqrt(expected + (scatter.misfit + doubt)[:, None])
            scores = _rms(errors) / spreads
            scores /= max(robust_sd(scores[near][self._filled[near]]), 1e-3)
            if trim:
                kept = trimming_weights(scores) * self._filled
            lowest = fitted[near].min() if cells.shape[2] == 1 else posterior.mean[0]
            heights = (fitted - lowest).clip(0 if cells.shape[2] == 1 else -np.inf)
            rise = None if bulk else _rms(heights)
            noise_parts = Parts.of_noise(rows, self._polynomial.ellipsoid, rise)
            share = 1 / (1 + doubt / scatter.of_mean(counts))
            scatter = self._scatter(noise_parts, misfit_parts, errors, kept, share)

        noise = scatter.noise[np.argmin(np.where(self._levels, self._radius, np.inf))]
        is_near = self._filled & near[:, None]
        is_gross = (
            is_near & (scores > GROSS) & (_rms(errors) ** 2 > GROSS**2 * self._floor[:, None])
        )
        level_errors = slope_errors = _scaled(errors, spreads, is_near & self._levels[:, None])
        if rows.paired:
            slope_errors = _scaled(errors, spreads, is_near & ~self._levels[:, None])
        return Surface(
            self._polynomial,
            posterior,
            self._origin,
            self._unit,
            noise=float(np.sqrt(noise)),
            scatter=float(np.sqrt(noise + middle(scatter.misfit[self._sloping]))),
            misfit_sizes=scatter.misfit_sizes,
            growth=float(scatter.growth[self._sloping].mean()),
            level_errors=level_errors,
            slope_errors=slope_errors,
            outliers=errors[..., 0] * is_gross,
            outlier_rate=float(is_gross.sum() / rows.counts[near].sum()),
            tail=float(np.sqrt(np.sum(scores[is_gross] ** 2) / self._filled[near].sum())),
        )

    def _first_guess(self, shared: float, *, trim: bool) -> tuple[Scatter, Array]:
        radius, cells, near = self._radius, self._cells[..., 0], self._near
        misfit = _FIRST_VARIANCE * radius**MISFIT_POWER + self._floor
        scatter = Scatter(_FIRST_VARIANCE + shared * self._levels, misfit, np.zeros(2), radius)
        if not trim:
            return scatter, 1.0 * self._filled
        spread = np.maximum(1, radius**2) * max(robust_sd(cells[near][self._filled[near]]), TINY)
        return scatter, trimming_weights(cells / spread[:, None]) * self._filled

    def _scatter(
        self, noise: Parts, misfit: Parts, errors: Array, kept: Array, share: Array
    ) -> Scatter:
        """By restricted likelihood: `share` of a held-out error's variance is the row's own."""
        weights = self.rows.counts * kept
        means, counts = _row_means(errors, weights)
        within = np.sum(weights * _rms(errors - means[:, None]) ** 2, axis=1)
        presence = kept.max(axis=1)
        return fit_scatter(
            noise,
            misfit,
            np.maximum(counts, 1),
            (presence * (share * _rms(means)) ** 2, presence * share),
            (within, kept.sum(axis=1) - presence),
            self._floor,
            self._least_noise,
        )


def _row_means(cells: Array, weights: Array) -> tuple[Array, Array]:
    counts = weights.sum(axis=1)
    return np.einsum("ij,ijk->ik", weights, cells) / counts[:, None], counts


def _rms(values: Array) -> Array:
    """Over the outputs."""
    return np.sqrt(np.einsum("...k,...k", values, values) / values.shape[-1])


def _largest(values: Array) -> Array:
    return np.abs(values).max(axis=-1)


def _scaled(errors: Array, spreads: Array, chosen: Array) -> Array:
    scores = errors[chosen] / spreads[chosen, None]
    return scores * np.sqrt(scores.shape[1]) / (np.linalg.norm(scores) or 1)


def _standardized(
    rows: Contrasts, near: Array, sloping: Array, least: float
) -> tuple[Array, Array, float]:
    """The values about a typical level, in a unit that makes the `sloping` rows about 1."""
    levels = rows.kinds == LEVEL
    known = rows.values[levels & sloping if (levels & sloping).any() else levels & near, 0]
    origin = np.sort(known, axis=0)[len(known) // 2] if len(known) else 0 * rows.values[0, 0]
    cells = (rows.values - origin * levels[:, None, None]) * (rows.counts > 0)[..., None]
    sizes = np.abs(cells[near & ~levels if (near & ~levels).any() else sloping, 0]).mean(axis=1)
    unit = middle(sizes) or np.abs(cells[near]).max() or ROUNDING * np.abs(rows.values).max()
    unit = max(float(unit), least, 1e-280) if unit else least or 1.0
    return cells.clip(-1e30 * unit, 1e30 * unit) / unit, origin, unit
