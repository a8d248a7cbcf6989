"""Fit a local polynomial to the mean of one output whose noise may have outliers.

The optimizer minimizes the mean, so it may discard outliers only if they do not change the mean.
`fit_mean` decides this from the outliers of all rounds so far, and returns the fitted polynomial
(the *surface*).

Let ``bulk(x)`` be the mean of the ordinary values at x. If outliers occur at the rate ``q(x)`` and
differ from the bulk by ``size(x)`` on average, the mean of all values is
``bulk(x) + q(x) * size(x)``. There are two cases:

- Outliers that fall as often and as far below as above are *balanced*. They add nothing to the
  mean, and are left out, unless the fit without them shows that they matter after all.
- Any others count in full. If they are random and dominate the noise, they are *rare costs*. While
  q seems to be the same everywhere, the slope ``gradient(bulk) + q * gradient(size)`` is then far
  more precise than that of a fit to all values. That slope guides the optimizer's step, unless a
  test finds that the two differ.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special, stats

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.polynomial import LINEAR
from skbv.optimize.surrogate.surface import Surface, SurfaceFitter


@dataclass(frozen=True)
class Outliers:
    """The record of the outliers that earlier rounds have shown."""

    residuals: Array = field(default_factory=lambda: np.empty(0))
    # An outlier has been seen among ordinary repeats of its point, so the outliers are noise and
    # not lack of fit.
    are_random: bool = False

    @property
    def are_balanced(self) -> bool:
        """Whether both signs are common, and Wilcoxon's signed-rank test finds no asymmetry."""
        signs = np.sign(self.residuals[np.argsort(np.abs(self.residuals))])
        n, ranks = len(signs), np.arange(len(signs)) + 1
        n_rarer = (n - abs(signs.sum())) / 2
        is_symmetric = abs(signs @ ranks) < settings.Z_ASYMMETRY * np.linalg.norm(ranks)
        return is_symmetric and n_rarer >= max(2, settings.LEAST_SIGN_SHARE * n)

    @property
    def is_provisional(self) -> bool:
        """Whether the outliers count as balanced on a record so short that this may yet change."""
        return self.are_balanced and len(self.residuals) < settings.CONVINCING_OUTLIERS


def fit_mean(
    fitter: SurfaceFitter, n_new: int, seen: Outliers
) -> tuple[Surface, Surface, Outliers]:
    """Return the surface of the mean, the surface that should guide the step, and the new record.

    The two surfaces are the same object unless there are rare costs. The fitter's first `n_new`
    observations are new, and their outliers are added to those that were `seen`.
    """
    plain = None if seen.are_balanced else fitter.fit()
    if plain and not plain.outliers.any():
        return plain, plain, seen

    bulk = fitter.fit(trim=True)
    new, trend = bulk.outliers[:n_new], _size_trend(bulk, fitter.rows)
    has_ordinary = np.count_nonzero(fitter.rows.counts[:n_new], axis=1) > np.count_nonzero(new, 1)
    residuals = np.append(seen.residuals, bulk.unit * new[new != 0])[-settings.MOST_OUTLIERS :]
    # Sizes that depend on the place tilt the mean, whatever their signs.
    if trend.any() or _misses_the_mean(bulk):
        residuals = np.empty(0)
    seen = Outliers(residuals, seen.are_random or new[has_ordinary].any())
    if seen.are_balanced:
        return bulk, bulk, seen
    if not (seen.are_random and bulk.tail > settings.DOMINANT_TAIL):
        # The outliers are only the tail of skewed noise, or lack of fit, so the plain fit serves.
        plain = plain or fitter.fit()
        return plain, plain, seen

    mean, tilted = fitter.fit(bulk=bulk), bulk.posterior.mean.copy()
    tilted[bulk.polynomial.groups == LINEAR, 0] += bulk.outlier_rate * trend
    guide = replace(bulk, posterior=replace(bulk.posterior, mean=tilted))
    # This is a Hausman test of the precise slope against the unbiased one. It uses the standard
    # errors of the unbiased slope alone, and takes its entries as independent.
    scores = (mean.coefficients(LINEAR) - guide.coefficients(LINEAR))[:, 0] / mean.stderrs(LINEAR)
    slopes_differ = special.chdtrc(len(scores), scores @ scores) < settings.HAUSMAN_LEVEL
    return mean, mean if slopes_differ else guide, seen


def _misses_the_mean(bulk: Surface) -> bool:
    """Return whether a trimmed fit has left out values that the mean depends on.

    Skewed noise, such as that of sales capped by a stock, draws a trimmed fit towards its mode. The
    fit's own errors then make outliers of both signs, so that their record looks balanced. Such a
    fit is known by either of two signs: what it leaves out does not cancel, or its outliers are
    clearly too many to be exceptions.
    """
    n, rate = bulk.n_cells, settings.RARE_RATE
    excess = (np.count_nonzero(bulk.outliers) - n * rate) / np.sqrt(n * rate * (1 - rate))
    return bulk.imbalance > settings.Z_ASYMMETRY or excess > settings.Z_CLEAR


def _size_trend(bulk: Surface, rows: Contrasts) -> Array:
    """Return the ``(p,)`` gradient of the outliers' signed sizes, by linear regression.

    It is with respect to the standardized inputs z of the fit. It is 0 unless the F test of the
    same regression on the sizes' ranks is significant.
    """
    row, cell = np.nonzero(bulk.outliers)
    points = rows.points[row, 0]
    n, p = points.shape
    if n < p + 3:
        return np.zeros(p)
    z = bulk.polynomial.ellipsoid.to_z(points - points.mean(axis=0))
    # A residual belongs to the mean of a group of repeats (a cell). One of them is taken to be the
    # outlier, so its size is the residual times their number.
    sizes = (bulk.outliers * rows.counts)[row, cell]
    ranks = stats.rankdata(sizes) - (n + 1) / 2
    of_ranks, of_sizes = np.linalg.lstsq(z, np.column_stack([ranks, sizes]), rcond=None)[0].T
    r_squared = np.sum((z @ of_ranks) ** 2) / max(ranks @ ranks, 1)
    p_value = special.betainc((n - p - 1) / 2, p / 2, max(1 - r_squared, 0))
    return of_sizes * (p_value < settings.SIZE_TREND_LEVEL)
