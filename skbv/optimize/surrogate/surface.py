"""A local response surface for the means of one or more noisy outputs.

Each row of the regression is modelled as::

    mean of its repeats = terms(move) @ coefficients + error
    Var(error) = noise / repeats + misfit + usual variance * (radius / BANDWIDTH)**TAPER_POWER

This is weighted least squares, so it estimates the mean whatever the shape of the noise. Each pass
fits the coefficients, then their priors, and then the variances to the leave-one-out residuals.
The outputs share weights and priors, and so one factorization: time and memory grow only in
proportion to their number.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.contrasts import LEVEL, ODD, Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid, rms
from skbv.optimize.surrogate.polynomial import CONSTANT, LINEAR, RADIAL, Polynomial
from skbv.optimize.surrogate.ridge import Design, Posterior
from skbv.optimize.surrogate.samples import middle, robust_sd, trimming_weights
from skbv.optimize.surrogate.variance_model import (
    Components,
    Variances,
    fit_variances,
    misfit_shapes,
)
from skbv.stats.limits import ROUNDING


@dataclass(frozen=True)
class Surface:
    """Derivatives are with respect to the ellipsoid's z, and values are in multiples of `unit`.

    Variances are averages over the outputs.
    """

    polynomial: Polynomial
    posterior: Posterior
    level: Array  # the means at the centre, in the outputs' own units
    unit: float
    noise: float  # the standard deviation of one evaluation at the centre
    scatter: float  # that of one evaluation at a typical point, misfit included
    least_noise: float  # the part of `noise` that was known beforehand
    misfit_sizes: Array
    growth: float  # the power of the radius with which the variance of the slope's rows grows
    # ``(n, outputs)`` residuals E, where E'E is the outputs' covariance over their mean variance.
    level_errors: Array
    slope_errors: Array  # the same for the contrasts, where a run shares its noise
    outliers: Array  # (rows, cells): a single output's residual if that is gross, and else 0
    outlier_rate: float
    tail: float  # the outliers' part of the root mean square, in deviations of the other values

    def coefficients(self, group: int) -> Array:
        return self.posterior.mean[self.polynomial.groups == group]

    def stderrs(self, group: int) -> Array:
        return np.sqrt(self.posterior.variances[self.polynomial.groups == group])

    def extrapolation_error(self, moves: Array) -> Array:
        """The misfit at these moves, beyond what there is among the sampled points."""
        radius = np.maximum(self.polynomial.ellipsoid.radius(moves), 1)
        return np.sqrt((misfit_shapes(radius) - misfit_shapes(np.ones(1))) @ self.misfit_sizes)


def radii(rows: Contrasts, x: Array, ellipsoid: Ellipsoid) -> Array:
    """The radius of each row's furthest point."""
    return ellipsoid.radius(rows.points - x).max(axis=1)


class SurfaceFitter:
    """Fits surfaces to the rows around `x`.

    `least_noise` is noise that is known to be there, whether or not these rows show it: a standard
    deviation for each output, whose signs say how the outputs move together.
    """

    def __init__(
        self, rows: Contrasts, x: Array, ellipsoid: Ellipsoid, least_noise: Array | float = 0.0
    ) -> None:
        self.rows = rows
        self._radius = radius = radii(rows, x, ellipsoid)
        nearest = radius[radius > 0].min() if radius.any() else 0
        self._near = near = radius <= settings.NEAR * max(1, nearest)
        self._jumps = (rows.points[..., ellipsoid.pinned] != x[ellipsoid.pinned]).any(axis=(1, 2))
        self._levels, self._filled = rows.kinds == LEVEL, rows.counts > 0
        to_centres = rows.points[self._levels & self._filled[:, 1] & (radius > 0), 0] - x
        self._polynomial = polynomial = Polynomial.suited_to(ellipsoid, near.sum(), to_centres)
        self._design = Design(rows.combine(polynomial.terms(rows.points - x)), polynomial.groups)
        # These rows determine the slope.
        sloping = near & ~self._jumps & (rows.kinds == ODD if rows.paired else radius > 0)
        self._sloping = sloping if sloping.any() else near
        least_noise = np.broadcast_to(least_noise, rows.values.shape[2])
        self._cells, self._origin, self._unit = self._standardized(np.abs(least_noise).max())
        self._least_noise = least_noise / self._unit

        # The misfit is never less than rounding. A contrast is rounded as its terms are.
        size, scaled = (np.abs(part[:, 0]).max(axis=1) for part in (rows.values, self._cells))
        if rows.paired:
            size = size.clip(size[near & self._levels].max(initial=0))
        rounding = ROUNDING * size.clip(max=1e40 * self._unit) / self._unit
        least = settings.LEAST_ERROR * np.maximum(1, scaled * self._jumps)
        self._least_misfit = least**2 + rounding**2

    def _standardized(self, least: float) -> tuple[Array, Array, float]:
        """The cells about a typical level, in a unit that makes the sloping rows about 1.

        It returns that level and unit too. The limits keep all squares finite.
        """
        values, levels, near, sloping = self.rows.values, self._levels, self._near, self._sloping
        known = values[levels & (sloping if (levels & sloping).any() else near), 0]
        origin = middle(known) if len(known) else np.zeros(values.shape[2])
        cells = (values - origin * levels[:, None, None]) * self._filled[..., None]
        contrasts = near & ~levels
        sizes = np.abs(cells[contrasts if contrasts.any() else sloping, 0]).mean(axis=1)
        unit = middle(sizes) or np.abs(cells[near]).max() or ROUNDING * np.abs(values).max()
        unit = float(max(unit, least, 1e-280) if unit else least or 1)
        return cells.clip(-1e30 * unit, 1e30 * unit) / unit, origin, unit

    def fit(
        self, *, has_minimum: bool = True, trim: bool = False, bulk: Surface | None = None
    ) -> Surface:
        """Fit the coefficients, their priors and the variances, in turn.

        If the surface `has_minimum`, its radial rise is not shrunk. With `trim`, outliers are left
        out. Given the `bulk`, which is such a fit, they count as noise that is alike everywhere,
        since a few events cannot show how their variance changes from place to place.
        """
        rows, cells, design, groups = self.rows, self._cells, self._design, self._design.groups
        near, is_near = self._near, self._filled & self._near[:, None]
        most = bulk.misfit_sizes * (bulk.unit / self._unit) ** 2 if bulk else np.full(2, np.inf)
        misfit = Components.of_misfit(rows, self._radius, self._jumps, most)
        # The noise that a run shares is in its level alone, and may dwarf the contrasts.
        shared = np.mean(cells[:, 0] ** 2 * self._levels[:, None]) if rows.paired else 0.0
        model = Variances(
            settings.FIRST_VARIANCE + shared * self._levels,
            settings.FIRST_VARIANCE * self._radius**settings.MISFIT_GROWTH + self._least_misfit,
            self._radius,
            most,
        )
        kept = 1.0 * self._filled  # Each cell has a weight from 0 to 1.
        if trim:
            spread = max(robust_sd(cells[is_near, 0]), settings.TINY)
            kept *= trimming_weights(cells[..., 0] / (spread * self._radius.clip(1)[:, None] ** 2))
        priors = np.full(len(groups), 1 / rows.points.shape[2])
        taper = (self._radius / settings.BANDWIDTH) ** settings.TAPER_POWER
        n_passes, usual = settings.N_PASSES // (1 + (len(groups) >= settings.MANY_TERMS)), np.inf

        for done in range(settings.PATIENCE * n_passes):
            before, usual = usual, middle(model.of_mean(rows.counts.sum(axis=1))[self._sloping])
            if done >= n_passes and usual > settings.STILL_FALLING * before:
                break
            priors[groups == CONSTANT] = settings.FLAT_PRIOR * (1 + usual + shared)
            if has_minimum:
                priors[groups == RADIAL] = settings.FLAT_PRIOR * (1 + usual)
            # The slope is shrunk only where there are too few rows to determine it.
            priors = priors.clip(usual * (groups == LINEAR))
            means, counts = _row_means(cells, rows.counts * kept)
            variances = model.of_mean(counts) + usual * taper
            posterior = design.regress(means, variances, priors)
            priors = design.updated_priors(posterior, priors).clip(settings.TINY)

            fitted, predicted, predictive = design.leave_one_out(posterior, means, variances)
            errors = cells - predicted[:, None]
            of_cells = model.noise[:, None] / rows.counts.clip(1)
            spreads = np.sqrt(of_cells + (model.misfit + predictive)[:, None])
            scores = rms(errors) / spreads
            scores /= max(robust_sd(scores[is_near]), 1e-3)
            if trim:
                kept = trimming_weights(scores) * self._filled
            heights = fitted - posterior.mean[0]
            if cells.shape[2] == 1:
                heights = (fitted - fitted[near].min()).clip(0)
            noise = Components.of_noise(
                rows, self._polynomial.ellipsoid, None if bulk else rms(heights)
            )
            share = 1 / (1 + predictive / model.of_mean(counts))
            model = self._variances(noise, misfit, errors, kept, share)

        at_centre = model.noise[np.argmin(np.where(self._levels, self._radius, np.inf))]
        resolved = rms(errors) / np.sqrt(self._least_misfit)[:, None]
        is_gross = is_near & (np.minimum(scores, resolved) > settings.GROSS)
        level_errors, slope_errors = (
            self._correlated((errors / spreads[..., None])[is_near & chosen[:, None]], at_centre)
            for chosen in (self._levels, self._levels != rows.paired)
        )
        return Surface(
            self._polynomial,
            posterior,
            self._origin + self._unit * posterior.mean[0],
            self._unit,
            noise=at_centre**0.5,
            scatter=(at_centre + middle(model.misfit[self._sloping])) ** 0.5,
            least_noise=rms(self._least_noise),
            misfit_sizes=model.misfit_sizes,
            growth=model.growth[self._sloping].mean(),
            level_errors=level_errors,
            slope_errors=slope_errors,
            outliers=errors[..., 0] * is_gross,
            outlier_rate=is_gross.sum() / rows.counts[near].sum(),
            tail=np.linalg.norm(scores[is_gross]) / is_near.sum() ** 0.5,
        )

    def _variances(
        self, noise: Components, misfit: Components, errors: Array, kept: Array, share: Array
    ) -> Variances:
        """By restricted likelihood: `share` of a held-out error's variance is the row's own."""
        weights = self.rows.counts * kept
        means, counts = _row_means(errors, weights)
        within = np.sum(weights * rms(errors - means[:, None]) ** 2, axis=1)
        presence = kept.max(axis=1)
        return fit_variances(
            noise,
            misfit,
            counts.clip(1),
            (presence * (share * rms(means)) ** 2, presence * share),
            (within, kept.sum(axis=1) - presence),
            self._least_misfit,
            rms(self._least_noise) ** 2,
        )

    def _correlated(self, scores: Array, noise: float) -> Array:
        """The residuals E of `Surface`, with a row for the noise that these rows may not show."""
        if self._least_noise.any():
            scores = np.vstack([scores, self._least_noise * np.sqrt(len(scores) / noise)])
        return scores * np.sqrt(scores.shape[1]) / (np.linalg.norm(scores) or 1)


def _row_means(cells: Array, weights: Array) -> tuple[Array, Array]:
    counts = weights.sum(axis=1)
    return np.einsum("ij,ijk->ik", weights, cells) / counts[:, None], counts
