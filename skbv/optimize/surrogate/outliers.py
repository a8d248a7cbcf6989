"""Wild values: when they may be left out of a surface for the mean, and when they are the point.

Outliers that are as often and as far below as above, wherever they occur, add nothing to the mean
and are left out. Lopsided ones are rare costs, and count in full. While their rate seems the same
everywhere, though, the minimum is located far better by the other values, plus that rate times any
trend in the costs' sizes.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from skbv._typing import Array
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.polynomial import LINEAR
from skbv.optimize.surrogate.surface import Surface, SurfaceFitter
from skbv.optimize.surrogate.tails import are_balanced

_REMEMBERED = 100  # outliers
_CONVINCING = 30
_DOMINANT = 10.0  # a `tail` beyond that of skewed noise; a lognormal's is about 3
_SIZES_LEVEL = 0.01  # of the test that the outliers' sizes depend on their place
_SLOPES_LEVEL = 0.1  # of the test that they tilt the mean; lenient, as the mean is what is wanted


@dataclass(frozen=True)
class Tails:
    """What earlier rounds have shown."""

    outliers: Array = field(default_factory=lambda: np.empty(0))  # the latest, with their signs
    are_random: bool = False  # one has been seen among repeats, so they are noise and not misfit

    @property
    def may_trim(self) -> bool:
        return are_balanced(self.outliers)

    @property
    def is_provisional(self) -> bool:
        """Outliers are left out, on a record so short that it may yet prove lopsided."""
        return self.may_trim and len(self.outliers) < _CONVINCING


def fit_mean(fitter: SurfaceFitter, n_new: int, tails: Tails) -> tuple[Surface, Surface, Tails]:
    """The mean's surface, the surface that best locates its minimum, and the updated record.

    The fitter's first `n_new` rows are not yet on record.
    """
    fit, rows = fitter.fit, fitter.rows
    plain = None if tails.may_trim else fit()
    if plain and not plain.outliers.any():
        return plain, plain, tails
    bulk = fit(trim=True)
    new = bulk.outliers[:n_new]
    among_repeats = (new != 0).any(axis=1) & ((new == 0) & (rows.counts[:n_new] > 0)).any(axis=1)
    trend = _size_trend(bulk, rows)
    outliers = np.concatenate([tails.outliers, bulk.unit * new[new != 0]])[-_REMEMBERED:]
    tails = Tails(
        outliers if trend is None else outliers[:0], tails.are_random or bool(among_repeats.any())
    )
    if tails.may_trim:
        return bulk, bulk, tails

    if not (tails.are_random and bulk.tail > _DOMINANT):
        plain = plain or fit()
        return plain, plain, tails
    mean, guide = fit(bulk=bulk), bulk if trend is None else bulk.tilted(bulk.outlier_rate * trend)
    return mean, mean if _slopes_differ(mean, guide) else guide, tails


def _size_trend(bulk: Surface, rows: Contrasts) -> Array | None:
    """The slope in z of the outliers' signed sizes, if an F test of their ranks shows one."""
    row, cell = np.nonzero(bulk.outliers)
    n, p = len(row), rows.points.shape[2]
    if n < p + 3:
        return None
    places = bulk.ellipsoid.units(rows.points[row, 0] - rows.points[row, 0].mean(axis=0))
    # A cell is the mean of some repeats, of which one was wild.
    sizes = bulk.outliers[row, cell] * rows.counts[row, cell]
    ranks = stats.rankdata(sizes) - (n + 1) / 2
    slopes = np.linalg.lstsq(places, np.column_stack([ranks, sizes]), rcond=None)[0]
    explained = np.sum((places @ slopes[:, 0]) ** 2) / max(ranks @ ranks, 1)
    chance = special.betainc((n - p - 1) / 2, p / 2, max(1 - explained, 0))
    return slopes[:, 1] if chance < _SIZES_LEVEL else None


def _slopes_differ(mean: Surface, guide: Surface) -> bool:
    """Hausman's test of the precise slope against the unbiased one."""
    gaps = mean.coefficients(LINEAR) - guide.coefficients(LINEAR) * guide.unit / mean.unit
    scores = gaps[:, 0] / mean.stderrs(LINEAR)
    return bool(special.chdtrc(len(scores), scores @ scores) < _SLOPES_LEVEL)
