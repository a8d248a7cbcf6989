"""What the residuals of a local fit are made of.

The mean of n repeats of a row at radius r has the variance ``noise / n + misfit``, where::

    noise  = a + b * height**2                        for independent runs
    noise  = a[kind of row] + b * distance**growth    under common random numbers
    misfit = c * (1/4 + r**2) + d * r**6 + e * jump

The height is the fitted value above the lowest, and the distance is that between the points of a
contrast. c stands for kinks, d for a smooth function, and e for steps of integer inputs, which are
no smaller in a small ellipsoid. Noise shows between the repeats of a row and misfit does not, which
tells them apart. The sizes a to e are fitted by maximum likelihood, and are never negative.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.surrogate.contrasts import EVEN, LEVEL, ODD, Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid

_SMALLEST = np.finfo(float).tiny


def misfit_shapes(radius: Array) -> Array:
    """The factors of c and d, in two columns."""
    return np.column_stack([0.25 + radius**2, radius**settings.MISFIT_GROWTH])


@dataclass(frozen=True)
class Components:
    """The terms of a variance, whose sizes are yet to be fitted."""

    shapes: Array  # (rows, terms)
    growths: list[int]
    most: list[float]  # the upper limits of the sizes

    @classmethod
    def of_noise(cls, rows: Contrasts, ellipsoid: Ellipsoid, height: Array | None) -> Components:
        """Without a `height`, the noise of independent runs is the same everywhere."""
        level, odd, even = (rows.kinds == kind for kind in (LEVEL, ODD, EVEN))
        if rows.paired:
            distance = ellipsoid.radius(rows.points[:, 1] - rows.points[:, 2]) / 2
            # For the noise that is not shared, an even row has three times an odd one's variance.
            shapes = [level, odd + 3.0 * even, odd * distance**2, even * distance**3]
            return cls(np.column_stack(shapes), [0, 0, 2, 3], [np.inf] * 4)
        if height is None:
            return cls(np.column_stack([level]), [0], [np.inf])
        most = [np.inf, settings.MOST_RELATIVE_VARIANCE]
        return cls(np.column_stack([level, height**2]), [0, 4], most)

    @classmethod
    def of_misfit(cls, rows: Contrasts, radius: Array, jumps: Array, most: Array) -> Components:
        """`most` limits c and d."""
        shapes = np.column_stack([misfit_shapes(radius), jumps])
        if rows.paired:  # The misfit of a level is lost in the noise that its run shares.
            shapes[rows.kinds == LEVEL] = 0
        return cls(shapes, [settings.MISFIT_GROWTH] * 3, [*most, np.inf])


@dataclass(frozen=True)
class Variances:
    """The fitted model, with an entry for each row."""

    noise: Array  # of one evaluation
    misfit: Array
    growth: Array  # the power of the radius with which the variance of the row's mean grows
    misfit_sizes: Array  # c and d

    def of_mean(self, counts: Array) -> Array:
        return self.noise / counts + self.misfit


def fit_variances(
    noise: Components,
    misfit: Components,
    counts: Array,
    between: tuple[Array, Array],
    within: tuple[Array, Array],
    least_misfit: Array,
    least_noise: float,
) -> Variances:
    """Fit to each row's sum of squares and degrees of freedom, about the fit and within itself."""
    repeated = within[1] > 0
    of_means = np.column_stack([noise.shapes / counts[:, None], misfit.shapes])
    of_repeats = np.column_stack([noise.shapes, np.zeros_like(misfit.shapes)])
    shapes, floors, squares, dof = (
        np.concatenate([of_mean, among_repeats[repeated]])
        for of_mean, among_repeats in (
            (of_means, of_repeats),
            (least_misfit + least_noise / counts, least_misfit + least_noise),
            *zip(between, within),
        )
    )
    growths, most = np.array(noise.growths + misfit.growths), np.array(noise.most + misfit.most)

    def fit(most: Array) -> tuple[Array, Array, float]:
        """The sizes, each row's growth, and the deviance."""
        sizes = component_sizes(shapes, squares, dof, floors, most)
        variances = shapes @ sizes + floors
        slopes = of_means @ (sizes * growths) + settings.MISFIT_GROWTH * least_misfit
        deviance = dof @ np.log(variances) + np.sum(squares / variances)
        return sizes, slopes / variances[: len(counts)], deviance

    # Steady noise could stand in for steady misfit, so it is held to what the repeats allow. Where
    # the misfit is limited instead, the noise has rare events, which the repeats may have missed.
    seen, n_seen = (part @ (noise.shapes[:, 0] > 0) for part in within)
    if n_seen >= 1 and np.isinf(misfit.most).all():
        most[0] = seen / special.chdtri(n_seen, settings.NOISE_LEVEL)
    sizes, growth, deviance = fit(most)
    # Sizes that cannot be negative show some growth by chance, which would keep the points too
    # close together. So growth counts only as far as it explains more than plain noise does.
    _, plain_growth, plain_deviance = fit(np.where(growths <= settings.PLAIN_GROWTH, most, 0))
    credit = 1 - settings.CHANCE_DEVIANCE / max(plain_deviance - deviance, settings.CHANCE_DEVIANCE)
    noise_sizes, misfit_sizes = np.split(sizes, [len(noise.growths)])
    return Variances(
        noise.shapes @ noise_sizes + least_noise,
        misfit.shapes @ misfit_sizes + least_misfit,
        plain_growth + credit * (growth - plain_growth),
        misfit_sizes[:2],
    )


def component_sizes(shapes: Array, squares: Array, dof: Array, floor: Array, most: Array) -> Array:
    """Sizes from 0 to `most`, such that `squares` are about ``dof * (shapes @ sizes + floor)``.

    Multiplicative updates lead to the fixed point of the chi-square likelihood.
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
