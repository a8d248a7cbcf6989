"""The numbers that a search cares about, each a function of the outputs' means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth

from skbv._typing import Array
from skbv.optimize.surrogate.contrasts import LEVEL, Contrasts
from skbv.optimize.surrogate.polynomial import LINEAR
from skbv.optimize.surrogate.surface import Surface

DIFFERENCE_STEP = np.finfo(float).eps ** 0.25  # relative; it suits second differences too
_LEAST_SPREAD = 0.1  # of a component, over an output's; else rounding and misfit would be magnified


@dataclass(frozen=True)
class Expansion:
    """A figure to second order in the means, which are measured in their surface's unit."""

    value: float
    unit: float  # of the two derivatives
    gradient: Array
    times_hessian: Callable[[Array], Array] | None = None  # for rows of changes in the means


@dataclass(frozen=True)
class Mean:
    """That of one output."""

    position: int = 0
    sign: int = 1

    def columns(self, outputs: Array) -> Array:
        """What its surface is fitted to."""
        return self.sign * outputs[..., self.position, None]

    def values(self, means: Array) -> Array:
        return means[:, 0]

    def expansion(self, surface: Surface) -> Expansion:
        return Expansion(float(surface.level[0]), surface.unit, np.ones(1))


@dataclass(frozen=True)
class SumOfSquares:
    """Half that of the mean residuals."""

    columns: Callable[[Array], Array]  # from outputs to residuals of equal weight

    def values(self, means: Array) -> Array:
        return np.einsum("ik,ik->i", means, means) / 2

    def expansion(self, surface: Surface) -> Expansion:
        level, unit = surface.level, surface.unit
        size = float(np.linalg.norm(level)) + unit
        return Expansion(level @ level / 2, unit * size, level / size, lambda d: d * (unit / size))


@dataclass(frozen=True)
class Function:
    """Any smooth function of all the means."""

    function: Callable[[Array], float]

    def columns(self, outputs: Array) -> Array:
        return outputs

    def values(self, means: Array) -> Array:
        return np.array([self.function(row) for row in means])

    def whitened(self, rows: Contrasts) -> tuple[Function, Contrasts]:
        """In terms of the principal components of the outputs that it uses, all of like spread.

        Else noise that cancels in the figure, as it does in a ratio, would hide its misfit.
        """
        is_level = (rows.kinds == LEVEL)[:, None]
        middle = rows.values[:, 0].T @ is_level[:, 0] / max(is_level.sum(), 1)
        cells = rows.values - (middle * is_level)[:, None]
        scales = np.abs(cells[:, 0]).mean(axis=0) + DIFFERENCE_STEP**2 * np.abs(middle)
        scales[scales == 0] = 1
        # Beside the middle, where a factor that happens to be 0 no longer hides the others.
        beside = middle + scales * np.linspace(1, 2, len(scales))
        is_used = self.values(beside + np.diag(scales)) != self.values(beside[None])
        cells = cells * is_used / scales
        _, sizes, axes = np.linalg.svd(cells[:, 0] / len(rows) ** 0.5, full_matrices=False)
        sizes, axes = sizes.clip(_LEAST_SPREAD)[: is_used.sum() or 1], axes[: is_used.sum() or 1]
        figure = Function(lambda means: self.function(middle + means * sizes @ axes * scales))
        return figure, replace(rows, values=cells @ axes.T / sizes)

    def expansion(self, surface: Surface) -> Expansion:
        """By central differences. The curvature is taken only where the inputs move the means."""
        level, k = surface.level, len(surface.origin)
        step = DIFFERENCE_STEP * max(surface.unit, 1)

        def at(moves: Array) -> Array:
            return self.values(level + moves.reshape(-1, k)).reshape(moves.shape[:-1])

        gradient = (at(step * np.eye(k)) - at(-step * np.eye(k))) * (surface.unit / step / 2)
        basis, step = orth(surface.coefficients(LINEAR).T).T, step / DIFFERENCE_STEP**0.5
        sums, gaps = step * (basis[:, None] + basis), step * (basis[:, None] - basis)
        hessian = (at(sums) + at(-sums) - at(gaps) - at(-gaps)) * (surface.unit / step / 2) ** 2
        gradient, hessian = np.nan_to_num(gradient), np.nan_to_num(hessian)
        unit = float(np.abs(gradient).max() + np.abs(hessian).max(initial=0)) or 1.0
        value = float(at(np.zeros(k)))
        return Expansion(
            value, unit, gradient / unit, lambda d: d @ basis.T @ hessian @ basis / unit
        )


Figure = Mean | SumOfSquares | Function


def pseudovalues(figure: Figure, repeats: Array) -> Array:
    """Tukey's jackknife: a value for each repeat, such that their mean estimates the figure.

    For a sum of squares it is unbiased, where that of single runs would add their variance.
    """
    if (n := len(repeats)) == 1:
        return figure.values(repeats)
    mean = repeats[0] + (repeats - repeats[0]).mean(axis=0)
    whole = figure.values(mean[None])
    return whole + (n - 1) * (whole - figure.values(mean + (mean - repeats) / (n - 1)))
