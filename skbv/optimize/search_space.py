"""Where a search may go: its start, its coordinates, and the known constraints in them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.descent.coordinates import Coordinates
from skbv.optimize.descent.feasible_set import FeasibleSet
from skbv.optimize.feasible_start import feasible_start
from skbv.optimize.known_constraints import KnownRows
from skbv.stats.limits import ROUNDING


class SearchSpace:
    """`inputs` are the free inputs at a feasible start.

    `domain` and `feasible` are in the `coordinates`, which are None if they would be the inputs.
    """

    def __init__(self, inputs: Domain, rows: KnownRows | None, logged: Array) -> None:
        self.rows, self.coordinates = rows, None
        self.feasible, equalities = FeasibleSet.everywhere(), np.empty(0)
        if rows:
            inputs = replace(inputs, x=feasible_start(rows, logged))
            self.feasible = rows.feasible_set(~rows.is_eliminated)
            equalities = rows.slopes[rows.is_eliminated]
        self.inputs = self.domain = inputs
        if logged.any() or len(equalities):
            self.coordinates = Coordinates(inputs, equalities, logged)
            self.domain = self.coordinates.domain
            self.feasible = _in_coordinates(self.feasible, self.coordinates)


def _in_coordinates(feasible: FeasibleSet, coordinates: Coordinates) -> FeasibleSet:
    """The same set, with a row added for each bound of an input that is no coordinate."""
    inputs = coordinates.inputs
    bounds = np.column_stack([inputs.low, inputs.high])
    bounds[coordinates.sources[coordinates.sources >= 0]] = np.inf
    column, is_upper = np.nonzero(np.isfinite(bounds))
    bound, is_hard = bounds[column, is_upper], np.ones_like(column, bool)
    rounding = ROUNDING * (abs(bound) + abs(inputs.x).sum())

    def excess(points: Array) -> Array:
        x = coordinates.to_inputs(points)
        return np.hstack(
            [feasible.excess(x), (2 * is_upper - 1) * (x[:, column] - bound) - rounding]
        )

    return FeasibleSet(
        excess,
        np.append(feasible.is_equality, ~is_hard),
        np.append(feasible.is_hard, is_hard),
        np.append(feasible.tolerance, rounding),
    )
