"""Outliers: when they may be left out of a surface for the mean, and when they are what matters.

With outliers at the rate q, the mean is ``bulk(x) + q(x) * size(x)``.

- If they fall as often and as far below as above, they add nothing to it, and are left out.
- Otherwise they are rare costs, and count in full. While q seems to be the same everywhere,
  though, the slope ``bulk' + q * size'`` is far more precise than that of the plain fit. It then
  guides the step, unless a test finds that the two slopes differ.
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
    """Those that earlier rounds have shown."""

    residuals: Array = field(default_factory=lambda: np.empty(0))
    are_random: bool = False  # one was seen among repeats, so they are noise and not misfit

    @property
    def are_balanced(self) -> bool:
        """Whether both signs are common, and Wilcoxon's signed-rank test finds no lean."""
        signs = np.sign(self.residuals[np.argsort(np.abs(self.residuals))])
        n, ranks = len(signs), np.arange(len(signs)) + 1
        n_rarer = (n - abs(signs.sum())) / 2
        is_even = abs(signs @ ranks) < settings.LOPSIDED * np.linalg.norm(ranks)
        return is_even and n_rarer >= max(2, settings.RARER_SIGN * n)

    @property
    def is_provisional(self) -> bool:
        """Whether they are left out on a record so short that it may yet prove lopsided."""
        return self.are_balanced and len(self.residuals) < settings.CONVINCING_OUTLIERS


def fit_mean(
    fitter: SurfaceFitter, n_new: int, seen: Outliers
) -> tuple[Surface, Surface, Outliers]:
    """The mean's surface, the surface that best locates its minimum, and the updated record.

    The fitter's first `n_new` rows are not yet on record.
    """
    plain = None if seen.are_balanced else fitter.fit()
    if plain and not plain.outliers.any():
        return plain, plain, seen
    bulk = fitter.fit(trim=True)
    new, trend = bulk.outliers[:n_new], _size_trend(bulk, fitter.rows)
    has_others = np.count_nonzero(fitter.rows.counts[:n_new], axis=1) > np.count_nonzero(new, 1)
    residuals = np.append(seen.residuals, bulk.unit * new[new != 0])[-settings.MOST_OUTLIERS :]
    # Outliers whose size depends on the place tilt the mean, whatever their signs.
    seen = Outliers(
        np.empty(0) if trend.any() else residuals, seen.are_random or new[has_others].any()
    )
    if seen.are_balanced:
        return bulk, bulk, seen
    if not (seen.are_random and bulk.tail > settings.DOMINANT_TAIL):
        plain = plain or fitter.fit()
        return plain, plain, seen

    mean, tilted = fitter.fit(bulk=bulk), bulk.posterior.mean.copy()
    tilted[bulk.polynomial.groups == LINEAR, 0] += bulk.outlier_rate * trend
    guide = replace(bulk, posterior=replace(bulk.posterior, mean=tilted))
    # This is Hausman's test of the precise slope against the unbiased one.
    scores = (mean.coefficients(LINEAR) - guide.coefficients(LINEAR))[:, 0] / mean.stderrs(LINEAR)
    slopes_differ = special.chdtrc(len(scores), scores @ scores) < settings.HAUSMAN_LEVEL
    return mean, mean if slopes_differ else guide, seen


def _size_trend(bulk: Surface, rows: Contrasts) -> Array:
    """The slope in z of the outliers' signed sizes if an F test of their ranks shows one, or 0."""
    row, cell = np.nonzero(bulk.outliers)
    points = rows.points[row, 0]
    n, p = points.shape
    if n < p + 3:
        return np.zeros(p)
    places = bulk.polynomial.ellipsoid.units(points - points.mean(axis=0))
    # A cell is the mean of some repeats, of which one was the outlier.
    sizes = (bulk.outliers * rows.counts)[row, cell]
    ranks = stats.rankdata(sizes) - (n + 1) / 2
    of_ranks, of_sizes = np.linalg.lstsq(places, np.column_stack([ranks, sizes]), rcond=None)[0].T
    explained = np.sum((places @ of_ranks) ** 2) / max(ranks @ ranks, 1)
    p_value = special.betainc((n - p - 1) / 2, p / 2, max(1 - explained, 0))
    return of_sizes * (p_value < settings.SIZE_TREND_LEVEL)
