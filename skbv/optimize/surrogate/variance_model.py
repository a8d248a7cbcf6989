"""Estimate the error variances of the optimizer's local regression, as noise plus lack of fit.

The variances give the weights of the regression in `surface`. They also tell the optimizer whether
to sample a wider region, against noise, or a narrower one, against lack of fit (*misfit*).

A *row* of the regression is the value at one point or, under common random numbers, a contrast of
values that share a seed. Its *radius* r is its distance from the centre of the fit, on a scale
where a typical sampled point has radius 1. The mean of n repeats of a row has the variance
``noise / n + misfit``, where::

    noise  = a + b * height**2                        for independent evaluations
    misfit = c * (1/4 + r**2) + d * r**6 + e * jump

The height is the fitted value above the lowest, so b stands for noise in proportion to the value. c
stands for kinks, and d for the cubic terms of a smooth function. `jump` is 1 for a row that changes
an integer input whose steps can shrink no further, and 0 otherwise.

Under common random numbers, let h be half the distance between a row's two opposite points, on the
scale of the radius. The noise then depends on the kind of row::

    VALUE, the value at the centre:                    noise = a0, and c, d and e do not enter
    ODD, half the difference of opposite points:       noise = a1 + b1 * h**2
    EVEN, their mean less the value at the centre:     noise = 3 * a1 + b2 * h**3

Noise shows between the repeats of a row and misfit does not, which tells them apart. The components
are fitted by restricted maximum likelihood, and are never negative.

Each component is assigned a *growth*, a power of the radius with which its term is taken to grow.
It is 0 for the constant terms, the power of h for b1 and b2, and 4 for b, since the height grows as
``r**2``. All three components of the misfit are assigned 6, the power that belongs to d.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.contrasts import EVEN, ODD, VALUE, Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.matrices import rms

_SMALLEST = np.finfo(float).tiny


def misfit_shapes(radius: Array) -> Array:
    """Return ``1/4 + r**2`` and ``r**6``, which multiply c and d, at n radii as ``(n, 2)``."""
    return np.column_stack([0.25 + radius**2, radius**settings.MISFIT_GROWTH])


class VarianceModel:
    """The variances of some rows, which start as a guess and which each `refit` improves.

    Parameters
    ----------
    radius, jumps : ``(rows,)`` arrays
        The radius of each row, and whether it steps a pinned integer input.
    least_noise, least_misfit : float and ``(rows,)`` array
        Variances that are added to the fitted noise and misfit.
    most_misfit : ``(2,)`` array
        The upper limits of c and d.

    Attributes
    ----------
    noise, misfit : ``(rows,)`` arrays
        The variance of one evaluation's noise, and that of the row's misfit.
    growth : ``(rows,)`` array
        The power of the radius with which the variance of the row's mean grows.
    misfit_sizes : ``(2,)`` array
        The components c and d.
    """

    def __init__(
        self,
        rows: Contrasts,
        ellipsoid: Ellipsoid,
        radius: Array,
        jumps: Array,
        least_noise: float,
        least_misfit: Array,
        most_misfit: Array,
    ) -> None:
        self._rows, self._least_noise, self._least_misfit = rows, least_noise, least_misfit
        self.noise = np.full_like(radius, settings.FIRST_VARIANCE)
        self.misfit = self.noise * radius**settings.MISFIT_GROWTH + least_misfit
        # A shape is the column of factors that multiply one component, with an entry for each row.
        self._misfit_shapes = np.column_stack([misfit_shapes(radius), jumps])
        is_value, is_odd, is_even = (rows.kinds == kind for kind in (VALUE, ODD, EVEN))
        if rows.paired:
            distance = ellipsoid.radius(rows.points[:, 1] - rows.points[:, 2]) / 2
            # For the noise that is not shared, an even row has three times an odd one's variance.
            shapes = [is_value, is_odd + 3.0 * is_even, is_odd * distance**2, is_even * distance**3]
            growths, most = [0, 0, 2, 3], [np.inf] * 4
            # The misfit of a VALUE row is lost in the noise that its run shares.
            self._misfit_shapes[is_value] = 0
        else:
            shapes = [is_value, np.zeros_like(radius)]  # `refit` fills in the squared heights.
            growths, most = [0, 4], [np.inf, settings.MOST_RELATIVE_VARIANCE]
        self._noise_shapes = np.column_stack(shapes)
        self._growths = np.append(growths, [settings.MISFIT_GROWTH] * 3)
        self._most = np.array([*most, *most_misfit, np.inf])

    def of_mean(self, counts: Array) -> Array:
        """Return the variance of each row's mean over so many repeats, ``(rows,)``."""
        return self.noise / counts + self.misfit

    def refit(self, errors: Array, kept: Array, share: Array, heights: Array | float) -> None:
        """Fit the components to the errors of leave-one-out predictions of k outputs.

        The repeats of a row are stored as the means of a few groups, the *cells*, so `errors` is
        ``(rows, cells, k)``. `kept` weighs each cell from 0 to 1. For each row, `share` is the part
        of the error's variance that comes from the row itself and not from the prediction, and
        `heights` is the height of the fitted value.
        """
        if not self._rows.paired:
            self._noise_shapes[:, 1] = heights**2
        weights, presence = self._rows.counts * kept, kept.max(axis=1)
        means, counts = cell_means(errors, weights)
        counts = counts.clip(1)
        # Each row gives one sum of squares for its mean, and with repeats another within itself.
        within = np.sum(weights * rms(errors - means[:, None]) ** 2, axis=1)
        dof_within = kept.sum(axis=1) - presence
        has_repeats = dof_within > 0
        squares = np.append(presence * (share * rms(means)) ** 2, within[has_repeats])
        dof = np.append(presence * share, dof_within[has_repeats])
        noise, misfit = self._noise_shapes, self._misfit_shapes
        of_means = np.hstack([noise / counts[:, None], misfit])
        shapes = np.vstack([of_means, np.hstack([noise, np.zeros_like(misfit)])[has_repeats]])
        floors = np.append(
            self._least_misfit + self._least_noise / counts,
            self._least_misfit[has_repeats] + self._least_noise,
        )

        def fit(most: Array) -> tuple[Array, Array, float]:
            """Return the components within these limits, each row's growth, and the deviance."""
            sizes = component_sizes(shapes, squares, dof, floors, most)
            variances = shapes @ sizes + floors
            slopes = of_means @ (sizes * self._growths)
            slopes += settings.MISFIT_GROWTH * self._least_misfit
            deviance = dof @ np.log(variances) + np.sum(squares / variances)
            return sizes, slopes / variances[: len(counts)], deviance

        # Constant noise could stand in for constant misfit, so it is held to the upper confidence
        # limit that the repeats give. That is skipped if the caller has limited the misfit, since
        # the noise then has rare events, which the repeats may have missed.
        most, is_value = self._most.copy(), self._rows.kinds == VALUE
        if (n_seen := dof_within @ is_value) >= 1 and np.isinf(most[-3:]).all():
            most[0] = within @ is_value / special.chdtri(n_seen, settings.NOISE_LEVEL)
        sizes, growth, deviance = fit(most)
        self.noise = noise @ sizes[:-3] + self._least_noise
        self.misfit, self.misfit_sizes = misfit @ sizes[-3:] + self._least_misfit, sizes[-3:-1]
        # Components that cannot be negative show some growth by chance, which would keep the
        # sampled region too small. So the model is fitted again with only the components that grow
        # no faster than PLAIN_GROWTH. The growth moves from that fit's towards the full fit's only
        # as far as the deviance falls by more than chance would explain.
        _, plain, plain_deviance = fit(np.where(self._growths <= settings.PLAIN_GROWTH, most, 0))
        explained = max(plain_deviance - deviance, settings.CHANCE_DEVIANCE)
        self.growth = plain + (1 - settings.CHANCE_DEVIANCE / explained) * (growth - plain)


def cell_means(cells: Array, weights: Array) -> tuple[Array, Array]:
    """Return each row's weighted mean of its cells, ``(rows, k)``, and its total weight."""
    totals = weights.sum(axis=1)
    return np.einsum("ij,ijk->ik", weights, cells) / totals[:, None], totals


def component_sizes(shapes: Array, squares: Array, dof: Array, floor: Array, most: Array) -> Array:
    """Return the variance components, from 0 to `most`, that best explain n sums of squares.

    `shapes` is ``(n, components)``, and the result is the vector `sizes`. Each of `squares` is
    taken as its entry of ``shapes @ sizes + floor`` times a chi-square variable with `dof` degrees
    of freedom. A fixed number of multiplicative updates approach the maximum of that likelihood.
    """
    # Each size starts from the rows that it enters, since other rows may be larger by decades.
    enters = shapes > 0
    sizes = (squares / (shapes.sum(axis=1) + _SMALLEST)) @ enters / (dof @ enters + _SMALLEST)
    sizes = np.minimum(sizes, most)
    for _ in range(settings.N_VARIANCE_STEPS):
        precisions = 1 / (shapes @ sizes + floor)
        seen, expected = (squares * precisions * precisions) @ shapes, (dof * precisions) @ shapes
        sizes = np.minimum(sizes * seen / (expected + _SMALLEST), most)
    return sizes
