"""The kinds of quantity that the optimizer can minimize or constrain.

Each is a *statistic*: a function ``s(m)`` of the means m of k *columns*, which are computed from
the simulator's outputs. The optimizer fits a local polynomial (the *surface*) to the columns as
functions of the p inputs, and applies s to the fitted means. A statistic has up to three methods:

- `columns` turns ``(..., outputs)`` values into the ``(..., k)`` columns.
- `values` gives s for an array of means, with the k columns along its last axis.
- `expansion` gives the Taylor expansion of s about the surface's means at the current point.

For a change d of the means, that expansion has the gradient w and the Hessian Q::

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
from skbv.optimize.surrogate.contrasts import VALUE, Contrasts
from skbv.optimize.surrogate.polynomial import LINEAR
from skbv.optimize.surrogate.surface import Surface


@dataclass(frozen=True)
class Expansion:
    """The second-order expansion of a statistic, scaled to numbers of moderate size.

    The change d is in multiples of the surface's unit. The resulting change of s is in multiples of
    this `unit`, while `value` is in the statistic's own units.
    """

    value: float  # s(m)
    unit: float
    gradient: Array  # w, (k,)
    times_hessian: Callable[[Array], Array] | None = None  # gives ``d Q`` for rows d, unless Q is 0


@dataclass(frozen=True)
class Mean:
    """The mean of one output, times a sign."""

    position: int = 0
    sign: int = 1

    def columns(self, outputs: Array) -> Array:
        return self.sign * outputs[..., self.position, None]

    def expansion(self, surface: Surface) -> Expansion:
        return Expansion(surface.means.item(), surface.unit, np.ones(1))


@dataclass(frozen=True)
class SumOfSquares:
    """Half the sum of the squared mean residuals, for which w is m and Q is the identity."""

    columns: Callable[[Array], Array]  # turns outputs into weighted residuals from the data

    def values(self, means: Array) -> Array:
        return np.einsum("ik,ik->i", means, means) / 2

    def expansion(self, surface: Surface) -> Expansion:
        means, unit = surface.means, surface.unit
        size = np.linalg.norm(means) + unit
        return Expansion(means @ means / 2, unit * size, means / size, lambda d: d * (unit / size))


@dataclass(frozen=True)
class FunctionOfMeans:
    """Any smooth function of all the means."""

    function: Callable[[Array], float]

    def columns(self, outputs: Array) -> Array:
        return outputs

    def values(self, means: Array) -> Array:
        return np.apply_along_axis(self.function, -1, means)

    def whitened(self, rows: Contrasts) -> tuple[FunctionOfMeans, Contrasts, Array]:
        """Return the statistic and the regression's data in terms of principal components.

        These are the components of the outputs that the function uses, scaled to like spreads.
        Otherwise noise that cancels in the statistic, as it does in a ratio, would hide the lack of
        fit that matters to it. The third result is the ``(outputs, components)`` matrix that
        converts a change of the outputs into one of the components.
        """
        is_value = rows.kinds == VALUE
        centre = is_value @ rows.values[:, 0] / max(is_value.sum(), 1)
        cells = rows.values - centre * is_value[:, None, None]
        scales = np.abs(cells[:, 0]).mean(axis=0) + settings.DIFFERENCE_STEP**2 * np.abs(centre)
        scales[scales == 0] = 1
        # An output is used if changing it changes the function. This is tested away from the mean
        # of the outputs, so that a factor that happens to be 0 there hides no output.
        beside = centre + scales * np.linspace(1, 2, len(scales))
        is_used = self.values(beside + np.diag(scales)) != self.function(beside)
        weights, n_used = is_used / scales, is_used.sum() or 1
        standardized = cells[:, 0] * weights / len(rows) ** 0.5
        _, sizes, axes = np.linalg.svd(standardized, full_matrices=False)
        sizes, axes = sizes[:n_used].clip(settings.LEAST_SPREAD), axes[:n_used]
        statistic = FunctionOfMeans(lambda m: self.function(centre + m * sizes @ axes * scales))
        matrix = (axes * weights).T / sizes
        return statistic, replace(rows, values=cells @ matrix), matrix

    def expansion(self, surface: Surface) -> Expansion:
        """Return the expansion by central differences.

        Q is taken only in the directions in which the inputs can move m, of which there are at most
        p. So the function is called about ``2 k + 4 p**2`` times, and not ``4 k**2``.
        """
        means, unit = surface.means, surface.unit
        step = settings.DIFFERENCE_STEP * max(unit, 1)
        (value,), (gradient,) = linearize(lambda m: self.values(m)[:, None], means, step)
        basis = orth(surface.coefficients(LINEAR).T).T
        hessian: Any = np.empty((0, 0))
        if len(basis):
            step /= settings.DIFFERENCE_STEP**0.5
            hessian = sum(
                a * b * self.values(means + step * (a * basis[:, None] + b * basis))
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
    """Return Tukey's jackknife pseudovalue for each of ``(n, k)`` repeats of a point.

    Their mean estimates the statistic. For a sum of squares it is unbiased, whereas the squares of
    single runs add their variance.
    """
    n, mean = len(repeats), repeats[0] + (repeats - repeats[0]).mean(axis=0)
    of_all = statistic.values(mean[None])
    if n == 1:
        return of_all
    return of_all + (n - 1) * (of_all - statistic.values(mean + (mean - repeats) / (n - 1)))
