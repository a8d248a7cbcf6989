"""The region in which `minimize` or `least_squares` searches, and the coordinates that it uses.

`SearchSpace` takes x0, the bounds and the *known* constraints, which are exact functions of the
inputs. It gives a feasible start, and the bounds and constraints in the search's coordinates.

A point has up to three representations:

- The user and the simulator see all the inputs.
- The loop that evaluates points passes on only the *free* inputs, which are those that equal bounds
  do not fix.
- The optimizer works in *coordinates*. These are the free inputs, except that an input in
  `log_scale` is replaced by its logarithm, and that each linear equality removes one dimension.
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
    """The start, the coordinates and the feasible region of one search.

    `x0` has all the inputs, and the mask `free` marks the free ones. `inputs` holds the start and
    the bounds of the free inputs, and `logged` marks those of them that are in `log_scale`.

    Attributes
    ----------
    inputs : Domain
        The free inputs, at a start that meets the known constraints.
    rows : KnownRows or None
        The known constraints as one vector inequality in the free inputs, if there are any.
    coordinates : Coordinates or None
        The map between the free inputs and the coordinates, or None if they are the same.
    domain, feasible : Domain and FeasibleSet
        The bounds and the known constraints, in the coordinates.
    """

    def __init__(
        self, x0: Array, free: Array, inputs: Domain, logged: Array, known: list[KnownConstraint]
    ) -> None:
        self.x0, self.free, self.rows, self.coordinates = x0, free, None, None
        # An integer input in `log_scale` is not transformed, since it must move by whole numbers.
        # Instead it is kept at 1 or above, and its `x_scale` defaults to its starting value.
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
        """Convert a step size for each input, such as `max_step`, to one for each coordinate.

        If the setting `of_inputs` is None, return `unset`.
        """
        if of_inputs is None:
            return unset
        steps = np.broadcast_to(of_inputs, len(self.free))[self.free]
        return self.coordinates.steps(steps) if self.coordinates else steps


def _in_coordinates(feasible: FeasibleSet, coordinates: Coordinates) -> FeasibleSet:
    """Return a feasible set of the free inputs as a set of points in the coordinates.

    An input that is not itself a coordinate, such as one for which an equality was solved, has
    bounds that are no longer a box. Each such bound is added as a hard constraint, which is one
    beyond which the simulator is never run.
    """
    inputs = coordinates.inputs
    bounds = np.column_stack([inputs.low, inputs.high])
    # The bounds of an input that is a coordinate are already in `coordinates.domain`.
    bounds[coordinates.sources[coordinates.sources >= 0]] = np.inf
    column, is_upper = np.nonzero(np.isfinite(bounds))
    bound, is_hard = bounds[column, is_upper], np.ones_like(column, bool)
    rounding = ROUNDING * (abs(bound) + abs(inputs.x).sum())

    def excess(points: Array) -> Array:
        """Return how far each point exceeds each original constraint, and then each added bound."""
        x = coordinates.to_inputs(points)
        of_bounds = (2 * is_upper - 1) * (x[:, column] - bound) - rounding
        return np.hstack([feasible.excess(x), of_bounds])

    return FeasibleSet(
        excess,
        np.append(feasible.is_equality, ~is_hard),
        np.append(feasible.is_hard, is_hard),
        np.append(feasible.tolerance, rounding),
    )
