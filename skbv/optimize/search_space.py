"""Where a search may go: its start, its coordinates, and the known constraints in them.

A point has up to three forms. The user's has all the inputs. The run's loop passes only the *free*
inputs, which are those that bounds do not fix. The descent works in *coordinates*, which differ
from the free inputs under `log_scale` or linear equalities.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.constraints import KnownConstraint
from skbv.optimize.descent.coordinates import Coordinates
from skbv.optimize.descent.feasible_set import FeasibleSet
from skbv.optimize.feasible_start import feasible_start
from skbv.optimize.known_constraints import KnownRows
from skbv.stats.limits import ROUNDING


class SearchSpace:
    """The space for the `free` ones of the inputs `x0`, which `inputs` and `logged` describe.

    Attributes
    ----------
    inputs : Domain
        The free inputs, at a start that meets the known constraints.
    rows : KnownRows or None
        Those constraints, if there are any.
    coordinates : Coordinates or None
        None if the coordinates would be the free inputs themselves.
    domain, feasible : Domain and FeasibleSet
        The bounds and the known constraints, in the coordinates.
    """

    def __init__(
        self, x0: Array, free: Array, inputs: Domain, logged: Array, known: list[KnownConstraint]
    ) -> None:
        self.x0, self.free, self.rows, self.coordinates = x0, free, None, None
        # An integer keeps its own scale, but it stays positive and starts as wide as it is large.
        if (is_count := logged & inputs.is_whole).any():
            hints = np.nan * inputs.x if inputs.x_scale is None else inputs.x_scale
            hints = np.where(is_count & np.isnan(hints), inputs.x, hints)
            low, logged = np.where(is_count, inputs.low.clip(1), inputs.low), logged & ~is_count
            inputs = replace(inputs, low=low, x_scale=hints)
        self.feasible, equalities = FeasibleSet.everywhere(), np.empty(0)
        if known:
            self.rows = rows = KnownRows(known, self.with_fixed, free, inputs)
            inputs = replace(inputs, x=feasible_start(rows, logged))
            self.feasible = rows.feasible_set(~rows.is_eliminated)
            equalities = rows.slopes[rows.is_eliminated]
        self.inputs = self.domain = inputs
        if logged.any() or len(equalities):
            self.coordinates = Coordinates(inputs, equalities, logged)
            self.domain = self.coordinates.domain
            self.feasible = _in_coordinates(self.feasible, self.coordinates)

    def with_fixed(self, of_free: Array, fill: float | None = None) -> Array:
        """Return an array over all the inputs, from one whose last axis has the free ones.

        A fixed input gets `fill`, or else its own value.
        """
        of_all = np.full((*of_free.shape[:-1], len(self.x0)), self.x0 if fill is None else fill)
        of_all[..., self.free] = of_free
        return of_all

    def steps(self, of_inputs: Array | float | None, unset: Any = np.inf) -> Any:
        """Return the steps in the coordinates that match a setting for the inputs, or `unset`."""
        if of_inputs is None:
            return unset
        steps = np.broadcast_to(of_inputs, len(self.free))[self.free]
        return self.coordinates.steps(steps) if self.coordinates else steps


def _in_coordinates(feasible: FeasibleSet, coordinates: Coordinates) -> FeasibleSet:
    """Return the same set, with a hard row for each bound of an input that is no coordinate."""
    inputs = coordinates.inputs
    bounds = np.column_stack([inputs.low, inputs.high])
    bounds[coordinates.sources[coordinates.sources >= 0]] = np.inf
    column, is_upper = np.nonzero(np.isfinite(bounds))
    bound, is_hard = bounds[column, is_upper], np.ones_like(column, bool)
    rounding = ROUNDING * (abs(bound) + abs(inputs.x).sum())

    def excess(points: Array) -> Array:
        """Return the excess of the set's own rows, and then that of the bounds."""
        x = coordinates.to_inputs(points)
        of_bounds = (2 * is_upper - 1) * (x[:, column] - bound) - rounding
        return np.hstack([feasible.excess(x), of_bounds])

    return FeasibleSet(
        excess,
        np.append(feasible.is_equality, ~is_hard),
        np.append(feasible.is_hard, is_hard),
        np.append(feasible.tolerance, rounding),
    )
