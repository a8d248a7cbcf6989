"""The numbers that a search cares about. Each is a function ``s(m)`` of the outputs' means m.

A statistic says which `columns` of the outputs its surface is fitted to, gives its `values` for
rows of their means, and has an `expansion` about the surface's level::

    s(m + d) = s(m) + w' d + d' Q d / 2
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import orth

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.differences import linearize
from skbv.optimize.surrogate.contrasts import LEVEL, Contrasts
from skbv.optimize.surrogate.polynomial import LINEAR
from skbv.optimize.surrogate.surface import Surface


@dataclass(frozen=True)
class Expansion:
    """The change d is measured in the surface's unit, and w and Q in multiples of `unit`."""

    value: float
    unit: float
    gradient: Array  # w
    times_hessian: Callable[[Array], Array] | None = None  # gives ``d Q`` for rows d, unless Q is 0


@dataclass(frozen=True)
class Mean:
    """The mean of one output."""

    position: int = 0
    sign: int = 1

    def columns(self, outputs: Array) -> Array:
        return self.sign * outputs[..., self.position, None]

    def expansion(self, surface: Surface) -> Expansion:
        return Expansion(surface.level.item(), surface.unit, np.ones(1))


@dataclass(frozen=True)
class SumOfSquares:
    """Half the sum of the squared mean residuals."""

    columns: Callable[[Array], Array]  # turns outputs into residuals of equal weight

    def values(self, means: Array) -> Array:
        return np.einsum("ik,ik->i", means, means) / 2

    def expansion(self, surface: Surface) -> Expansion:
        level, unit = surface.level, surface.unit
        size = np.linalg.norm(level) + unit
        return Expansion(level @ level / 2, unit * size, level / size, lambda d: d * (unit / size))


@dataclass(frozen=True)
class FunctionOfMeans:
    """Any smooth function of all the means."""

    function: Callable[[Array], float]

    def columns(self, outputs: Array) -> Array:
        return outputs

    def values(self, means: Array) -> Array:
        return np.apply_along_axis(self.function, -1, means)

    def whitened(self, rows: Contrasts) -> tuple[FunctionOfMeans, Contrasts, Array]:
        """It and the rows in terms of the principal components of the outputs that it uses.

        The components have like spreads. Otherwise noise that cancels in the statistic, as it does
        in a ratio, would hide its misfit. The matrix takes a change of the outputs to components.
        """
        is_level = rows.kinds == LEVEL
        centre = is_level @ rows.values[:, 0] / max(is_level.sum(), 1)
        cells = rows.values - centre * is_level[:, None, None]
        scales = np.abs(cells[:, 0]).mean(axis=0) + settings.DIFFERENCE_STEP**2 * np.abs(centre)
        scales[scales == 0] = 1
        # Beside the centre, a factor that happens to be 0 no longer hides the other outputs.
        beside = centre + scales * np.linspace(1, 2, len(scales))
        is_used = self.values(beside + np.diag(scales)) != self.function(beside)
        weights, n_used = is_used / scales, is_used.sum() or 1
        _, sizes, axes = np.linalg.svd(
            cells[:, 0] * weights / len(rows) ** 0.5, full_matrices=False
        )
        sizes, axes = sizes[:n_used].clip(settings.LEAST_SPREAD), axes[:n_used]
        statistic = FunctionOfMeans(lambda m: self.function(centre + m * sizes @ axes * scales))
        matrix = (axes * weights).T / sizes
        return statistic, replace(rows, values=cells @ matrix), matrix

    def expansion(self, surface: Surface) -> Expansion:
        """By central differences. Q is taken only in the directions that the inputs can move m."""
        level, unit = surface.level, surface.unit
        step = settings.DIFFERENCE_STEP * max(unit, 1)
        (value,), (gradient,) = linearize(lambda m: self.values(m)[:, None], level, step)
        basis = orth(surface.coefficients(LINEAR).T).T
        hessian: Any = np.empty((0, 0))
        if len(basis):
            step /= settings.DIFFERENCE_STEP**0.5
            hessian = sum(
                a * b * self.values(level + step * (a * basis[:, None] + b * basis))
                for a in (1, -1)
                for b in (1, -1)
            )
        gradient, hessian = unit * gradient, np.nan_to_num(hessian) * (unit / step / 2) ** 2
        size = np.abs(gradient).max() + np.abs(hessian).max(initial=0) or 1.0
        return Expansion(
            value, size, gradient / size, lambda d: d @ basis.T @ hessian @ basis / size
        )


Statistic = Mean | SumOfSquares | FunctionOfMeans


def pseudovalues(statistic: SumOfSquares | FunctionOfMeans, repeats: Array) -> Array:
    """Tukey's jackknife: a value for each repeat, such that their mean estimates the statistic.

    For a sum of squares it is unbiased, whereas the squares of single runs add their variance.
    """
    n, mean = len(repeats), repeats[0] + (repeats - repeats[0]).mean(axis=0)
    of_all = statistic.values(mean[None])
    if n == 1:
        return of_all
    return of_all + (n - 1) * (of_all - statistic.values(mean + (mean - repeats) / (n - 1)))
