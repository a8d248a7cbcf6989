"""What the residuals of a local fit are made of.

Their variance is a sum of parts. Noise shows between repeats of a point, and may grow with the
function's height or, under common random numbers, with the distance between the points that are
compared. Misfit does not show between repeats, and grows with the distance from the centre.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.optimize.surrogate.contrasts import EVEN, LEVEL, ODD, Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.ridge import variance_components

MISFIT_POWER = 6  # a quadratic misses a smooth function by the cube of the radius
# Noise that grows with the height has at most twice its size. Without a limit, a height that is
# itself only noise could explain any variance.
_MOST_RELATIVE_VARIANCE = 4.0
_NOISE_LEVEL = 0.995  # of the upper confidence limit that repeats set
PLAIN_POWER = 3  # plain noise is steady, or grows as that of common random numbers does
_CHANCE_DEVIANCE = 2.0  # about what the other parts explain when they are not there


def misfit_shapes(radius: Array) -> Array:
    """That of a function with kinks or steps, and that of a smooth one."""
    return np.column_stack([0.25 + radius**2, radius**MISFIT_POWER])


@dataclass(frozen=True)
class Parts:
    """The ways in which a variance may vary over the rows: one in each column."""

    shapes: Array
    powers: Array  # of the radius
    limits: Array  # of their sizes

    @classmethod
    def of_noise(cls, rows: Contrasts, ellipsoid: Ellipsoid, rise: Array | None) -> Parts:
        """`rise` is the fitted height above the lowest row, or None for noise that ignores it."""
        if rows.paired:
            level, odd, even = (rows.kinds == kind for kind in (LEVEL, ODD, EVEN))
            apart = ellipsoid.radius(rows.points[:, 1] - rows.points[:, 2]) / 2
            # For independent noise, an even row has three times an odd one's variance.
            shapes = [level, odd + 3.0 * even, odd * apart**2, even * apart**3]
            return cls(np.column_stack(shapes), np.array([0, 0, 2, 3]), np.full(4, np.inf))
        if rise is None:
            return cls(np.ones((len(rows), 1)), np.zeros(1), np.full(1, np.inf))
        limits = np.array([np.inf, _MOST_RELATIVE_VARIANCE])
        return cls(np.column_stack([np.ones(len(rows)), rise**2]), np.array([0, 4]), limits)

    @classmethod
    def of_misfit(cls, rows: Contrasts, radius: Array, jumps: Array, limits: Array | None) -> Parts:
        """`jumps` marks the rows with a whole step, which is no smaller for a small ellipsoid."""
        shapes = np.column_stack([misfit_shapes(radius), jumps])
        if rows.paired:  # a level's misfit is lost in the noise that its run shares
            shapes[rows.kinds == LEVEL] = 0
        limits = np.append(np.full(2, np.inf) if limits is None else limits, np.inf)
        return cls(shapes, np.full(3, MISFIT_POWER), limits)


@dataclass(frozen=True)
class Scatter:
    """Variances for each row. The noise's is that of one evaluation."""

    noise: Array
    misfit: Array
    misfit_sizes: Array  # of `misfit_shapes`
    growth: Array  # the power of the radius with which the variance of the row's mean grows

    def of_mean(self, counts: Array) -> Array:
        return self.noise / counts + self.misfit


def fit_scatter(
    noise: Parts,
    misfit: Parts,
    counts: Array,
    between: tuple[Array, Array],
    within: tuple[Array, Array],
    floor: Array,
    least_noise: float,
) -> Scatter:
    """From sums of squares and their degrees of freedom, about the fit and among the repeats."""
    repeated = within[1] > 0
    of_means = np.column_stack([noise.shapes / counts[:, None], misfit.shapes])
    of_repeats = np.column_stack([noise.shapes, np.zeros_like(misfit.shapes)])[repeated]
    squares, dof = (np.concatenate([a, b[repeated]]) for a, b in zip(between, within))
    shapes = np.concatenate([of_means, of_repeats])
    floors = np.concatenate([floor + least_noise / counts, floor[repeated] + least_noise])
    powers = np.concatenate([noise.powers, misfit.powers])

    def fit(limits: Array) -> tuple[Array, Array, float]:
        """The sizes, each row's growth, and the deviance."""
        sizes = variance_components(shapes, squares, dof, floors, limits)
        variances = shapes @ sizes + floors
        growth = (of_means @ (sizes * powers) + MISFIT_POWER * floor) / variances[: len(floor)]
        return sizes, growth, float(dof @ np.log(variances) + np.sum(squares / variances))

    limits = np.concatenate([noise.limits, misfit.limits])
    # Steady noise is no larger than the repeats allow, though it could stand in for steady misfit.
    # That does not hold if misfit is limited: the noise then has rare events, which repeats miss.
    seen, n_seen = (part @ (noise.shapes[:, 0] > 0) for part in within)
    if n_seen >= 1 and np.isinf(misfit.limits).all():
        limits[0] = seen / special.chdtri(n_seen, _NOISE_LEVEL)
    sizes, growth, deviance = fit(limits)
    # Parts that cannot be negative show some growth by chance, which would keep the points too
    # close together. It counts only as far as it explains more than plain noise does.
    _, plain_growth, plain_deviance = fit(np.where(powers <= PLAIN_POWER, limits, 0))
    credit = 1 - _CHANCE_DEVIANCE / max(plain_deviance - deviance, _CHANCE_DEVIANCE)
    noise_sizes, misfit_sizes = sizes[: len(noise.powers)], sizes[len(noise.powers) :]
    return Scatter(
        noise.shapes @ noise_sizes + least_noise,
        misfit.shapes @ misfit_sizes + floor,
        misfit_sizes[:2],
        plain_growth + credit * (growth - plain_growth),
    )
