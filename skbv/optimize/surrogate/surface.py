"""Fit a local polynomial, the *surface*, to the means of a simulator's noisy outputs.

`SurfaceFitter` takes evaluations of k outputs around the optimizer's current point (the *centre*).
It returns a `Surface`, which holds the posterior of the coefficients and the estimated noise. A
move of the p inputs from the centre is ``M z``, where M is the matrix of the sampled ellipsoid. Its
*radius* is the root mean square of z, which is about 1 for a sampled point.

A *row* of the regression is the value at one point or, under common random numbers, a contrast of
values that share a seed. Its repeats are stored as the means of a few groups, the *cells*. The
model of a row is::

    mean of its repeats = terms(move) @ coefficients + error
    Var(error) = noise / repeats + misfit + typical * (radius / BANDWIDTH)**TAPER_POWER

Here `noise` is the variance of one repeat, and `misfit` is the variance that stands for the
polynomial's lack of fit. `typical` is the median of the first two terms over the nearby rows that
determine the slope. The last term gives distant rows little weight, which makes the fit local.

The fit is weighted least squares with normal priors, so it estimates the mean whatever the shape of
the noise. Each pass fits the coefficients, then their prior variances (`ridge`), and then the noise
and the misfit to the leave-one-out residuals (`variance_model`).

The outputs share weights and priors, and so one factorization: time and memory grow only in
proportion to their number.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.contrasts import ODD, VALUE, Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.matrices import rms
from skbv.optimize.surrogate.polynomial import CONSTANT, LINEAR, RADIAL, Polynomial
from skbv.optimize.surrogate.ridge import Design, Posterior
from skbv.optimize.surrogate.samples import robust_sd, trimming_weights, upper_median
from skbv.optimize.surrogate.variance_model import VarianceModel, cell_means, misfit_shapes
from skbv.stats.limits import ROUNDING


@dataclass(frozen=True)
class Surface:
    """A fitted surface.

    Derivatives are with respect to z. All values but `means` are in multiples of `unit`, which is a
    typical change of the outputs within the ellipsoid. Variances are averages over the outputs.
    """

    polynomial: Polynomial
    posterior: Posterior  # of the (terms, k) coefficients
    means: Array  # (k,), the fitted means at the centre
    unit: float
    noise_sd: float  # the standard deviation of one evaluation at the centre
    residual_sd: float  # the same at a typical sampled point, with the misfit included
    noise_floor: float  # the part of `noise_sd` that was known beforehand
    misfit_sizes: Array  # (2,), the c and d in ``misfit = c * (1/4 + radius**2) + d * radius**6``
    # The variance of the rows that determine the slope grows as the radius to this power.
    growth: float
    # Each of these is an (n, k) array E of residuals, scaled so that E'E is the outputs' covariance
    # over their mean variance. The first describes the noise in the values, and the second that in
    # the slopes. They differ under common random numbers, where slopes come from contrasts.
    value_residuals: Array
    slope_residuals: Array
    outliers: Array  # (rows, cells), the first output's residual if it is an outlier, and else 0
    outlier_rate: float
    # This is the outliers' part of the root mean square residual, in standard deviations of the
    # other residuals.
    tail: float
    n_cells: int  # the number of nearby cells, among which the outliers were sought
    # This is ``|sum(e)| / sqrt(sum(e**2))``, where e is the part of each residual that trimming has
    # left out. It is seldom above 2 for symmetric noise, however long its tails are.
    imbalance: float

    def coefficients(self, group: int) -> Array:
        """Return the coefficients of one group of terms, ``(terms, k)``."""
        return self.posterior.mean[self.polynomial.groups == group]

    def stderrs(self, group: int) -> Array:
        """Return the standard errors of one group's coefficients, ``(terms,)``."""
        return np.sqrt(self.posterior.variances[self.polynomial.groups == group])

    def extrapolation_error(self, moves: Array) -> Array:
        """Return the misfit's standard deviation at ``(n, p)`` moves, beyond that at radius 1."""
        radius = np.maximum(self.polynomial.ellipsoid.radius(moves), 1)
        return np.sqrt((misfit_shapes(radius) - misfit_shapes(np.ones(1))) @ self.misfit_sizes)


class SurfaceFitter:
    """Sets up the regression of some rows around `x` once, for one or more calls of `fit`.

    `noise_floor` is noise that is known to be there, whether or not these rows show it. It is a
    standard deviation for each output, whose signs say how the outputs move together.
    """

    def __init__(
        self, rows: Contrasts, x: Array, ellipsoid: Ellipsoid, noise_floor: Array | float = 0.0
    ) -> None:
        self.rows, self._ellipsoid = rows, ellipsoid
        self._radius = radius = rows.radii(x, ellipsoid)
        is_off_centre, self._is_value = radius > 0, rows.kinds == VALUE
        self._is_filled = rows.counts > 0
        nearest = radius[is_off_centre].min() if radius.any() else 0
        self._is_near = is_near = radius <= settings.NEAR_RADIUS * max(1, nearest)
        # A row jumps if it changes a pinned input, which is an integer whose moves cannot shrink
        # with the ellipsoid. Such a row has a misfit of its own.
        self._jumps = (rows.points != x)[..., ellipsoid.pinned].any(axis=(1, 2))
        shows_slope = is_near & ~self._jumps & (rows.kinds == ODD if rows.paired else is_off_centre)
        self._shows_slope = shows_slope if shows_slope.any() else is_near

        # A point that has repeats was the centre of an earlier round.
        steps = rows.points[self._is_value & self._is_filled[:, 1] & is_off_centre, 0] - x
        self._polynomial = polynomial = Polynomial.suited_to(ellipsoid, is_near.sum(), steps)
        self._design = Design(rows.combine(polynomial.terms(rows.points - x)), polynomial.groups)

        noise_floor = np.broadcast_to(noise_floor, rows.values.shape[2])
        self._standardize(least_unit=np.abs(noise_floor).max())
        self._noise_floor = noise_floor / self._unit
        # The misfit is never less than the rounding error. That of a contrast is set by the size of
        # the values that were subtracted, and not by their difference.
        size, scaled = (np.abs(part[:, 0]).max(axis=1) for part in (rows.values, self._cells))
        if rows.paired:
            size = size.clip(size[is_near & self._is_value].max(initial=0))
        rounding = ROUNDING * size.clip(max=1e40 * self._unit) / self._unit
        least = settings.LEAST_ERROR * np.maximum(1, scaled * self._jumps)
        self._least_misfit = least**2 + rounding**2

    def _standardize(self, least_unit: float) -> None:
        """Set ``_cells = (values - _origin) / _unit``, so that nearby rows have a size of about 1.

        The origin is a typical value, and is not subtracted from contrasts, in which it cancels.
        The unit is at least `least_unit`. The other limits keep squares finite.
        """
        values, is_value, is_near = self.rows.values, self._is_value, self._is_near
        typical = is_value & self._shows_slope
        known = values[typical if typical.any() else is_value & is_near, 0]
        self._origin = upper_median(known) if len(known) else np.zeros(values.shape[2])
        cells = (values - self._origin * is_value[:, None, None]) * self._is_filled[..., None]
        contrasts = is_near & ~is_value
        sizes = np.abs(cells[contrasts if contrasts.any() else self._shows_slope, 0]).mean(axis=1)
        unit = upper_median(sizes) or np.abs(cells[is_near]).max() or ROUNDING * abs(values).max()
        self._unit = unit = float(max(unit, least_unit, 1e-280) if unit else least_unit or 1)
        self._cells = cells.clip(-1e30 * unit, 1e30 * unit) / unit

    def fit(
        self, *, has_minimum: bool = True, trim: bool = False, bulk: Surface | None = None
    ) -> Surface:
        """Return the surface, from passes that fit coefficients, priors and variances in turn.

        If the function `has_minimum`, the coefficient of the squared radius gets a flat prior, and
        is not shrunk towards 0. With `trim`, outliers are left out.

        `bulk` is the result of such a trimmed fit. If it is given, the outliers count as noise with
        one variance everywhere, since a few events cannot show how their variance changes from
        place to place. The misfit is then held to at most that of `bulk`.
        """
        rows, cells, design, groups = self.rows, self._cells, self._design, self._design.groups
        radius, is_near, is_value = self._radius, self._is_near, self._is_value
        near_cells = self._is_filled & is_near[:, None]

        # The first pass starts from guesses.
        floor = rms(self._noise_floor)
        most = bulk.misfit_sizes * (bulk.unit / self._unit) ** 2 if bulk else np.full(2, np.inf)
        model = VarianceModel(
            rows, self._ellipsoid, radius, self._jumps, floor**2, self._least_misfit, most
        )
        # The noise that a run shares is in its VALUE row alone, and may dwarf the contrasts.
        shared = np.mean(cells[:, 0] ** 2 * is_value[:, None]) if rows.paired else 0.0
        model.noise += shared * is_value
        kept = 1.0 * self._is_filled  # Each cell has a weight from 0 to 1.
        if trim:
            spread = max(robust_sd(cells[near_cells, 0]), settings.ZERO_VARIANCE)
            kept *= trimming_weights(cells[..., 0] / (spread * radius.clip(1)[:, None] ** 2))
        priors = np.full(len(groups), 1 / rows.points.shape[2])
        taper = (radius / settings.BANDWIDTH) ** settings.TAPER_POWER

        n_passes, typical = settings.N_PASSES // (1 + (len(groups) >= settings.MANY_TERMS)), np.inf
        for n_done in range(settings.EXTRA_PASSES * n_passes):
            before = typical
            typical = upper_median(model.of_mean(rows.counts.sum(axis=1))[self._shows_slope])
            if n_done >= n_passes and typical > settings.STILL_FALLING * before:
                break

            # 1. Fit the coefficients, and then their priors.
            priors[groups == CONSTANT] = settings.FLAT_PRIOR * (1 + typical + shared)
            if has_minimum:
                priors[groups == RADIAL] = settings.FLAT_PRIOR * (1 + typical)
            # The slope is shrunk only where there are too few rows to determine it.
            priors = priors.clip(typical * (groups == LINEAR))
            means, counts = cell_means(cells, rows.counts * kept)
            own_variances = model.of_mean(counts)
            variances = own_variances + typical * taper
            posterior = design.regress(means, variances, priors)
            priors = design.updated_priors(posterior, priors).clip(settings.ZERO_VARIANCE)

            # 2. Find each cell's leave-one-out error, and its score in robust standard deviations.
            fitted, predicted, predictive = design.leave_one_out(posterior, means, variances)
            errors = cells - predicted[:, None]
            of_cells = model.noise[:, None] / rows.counts.clip(1)
            spreads = np.sqrt(of_cells + (model.misfit + predictive)[:, None])
            scores = rms(errors) / spreads
            scores /= max(robust_sd(scores[near_cells]), 1e-3)
            if trim:
                kept = trimming_weights(scores) * self._is_filled

            # 3. Fit the variances. The noise may grow with the height of the surface above its
            # lowest nearby value. Several outputs have no lowest point, so their heights are
            # measured from the centre.
            heights = fitted - posterior.mean[0]
            if cells.shape[2] == 1:
                heights = (fitted - fitted[is_near].min()).clip(0)
            share = 1 / (1 + predictive / own_variances)
            model.refit(errors, kept, share, 0 if bulk else rms(heights))

        noise = model.noise[np.argmin(np.where(is_value, radius, np.inf))]
        over_rounding = rms(errors) / np.sqrt(self._least_misfit)[:, None]
        is_outlier = near_cells & (np.minimum(scores, over_rounding) > settings.Z_OUTLIER)
        left_out = (errors[..., 0] * (1 - kept))[near_cells]
        value_residuals, slope_residuals = (
            self._scaled((errors / spreads[..., None])[near_cells & chosen[:, None]], noise)
            for chosen in (is_value, ~is_value if rows.paired else is_value)
        )
        return Surface(
            self._polynomial,
            posterior,
            means=self._origin + self._unit * posterior.mean[0],
            unit=self._unit,
            noise_sd=noise**0.5,
            residual_sd=(noise + upper_median(model.misfit[self._shows_slope])) ** 0.5,
            noise_floor=floor,
            misfit_sizes=model.misfit_sizes,
            growth=model.growth[self._shows_slope].mean(),
            value_residuals=value_residuals,
            slope_residuals=slope_residuals,
            outliers=errors[..., 0] * is_outlier,
            outlier_rate=is_outlier.sum() / rows.counts[is_near].sum(),
            tail=np.linalg.norm(scores[is_outlier]) / near_cells.sum() ** 0.5,
            n_cells=near_cells.sum(),
            imbalance=abs(left_out.sum()) / (np.linalg.norm(left_out) or 1),
        )

    def _scaled(self, residuals: Array, noise: float) -> Array:
        """Return ``(n, k)`` residuals E, scaled so that the mean of the diagonal of E'E is 1.

        If there is a noise floor, one more row stands for it, in proportion to its share of the
        variance `noise`.
        """
        if self._noise_floor.any():
            residuals = np.vstack([residuals, self._noise_floor * np.sqrt(len(residuals) / noise)])
        return residuals * np.sqrt(residuals.shape[1]) / (np.linalg.norm(residuals) or 1)
