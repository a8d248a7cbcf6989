"""Preparing the `runs` argument of `minimize` and `least_squares` for the search.

That argument is a table of evaluations that the user already has: each *run* is a point and the
simulator's outputs there. The search fits its first model to them. This module drops the runs that
lie outside the search space, converts the others to the search's coordinates (see `search_space`),
and puts their outputs in the order in which the simulator returns them.
"""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation.evaluations import Evaluations
from skbv.exceptions import OracleOutputError, SkbvWarning
from skbv.inputs.outputs import Outputs
from skbv.optimize import settings
from skbv.optimize.search_space import SearchSpace
from skbv.study.plan import EarlierRuns
from skbv.study.tables.runs import without_copies


def within_space(runs: EarlierRuns, space: SearchSpace) -> EarlierRuns:
    """Return the runs whose points lie in the search space, and warn of any others.

    A point lies outside if it breaks a bound or a linear equality, or is not positive in an input
    of `log_scale`. A run that only breaks another constraint is kept.
    """
    # Each point is mapped into the space, by clipping it to the bounds and by converting it to the
    # coordinates and back. A run is kept, at this image, if its point barely moved.
    points, inputs = runs.points[:, space.free], space.inputs
    image = points.clip(inputs.low, inputs.high)
    is_inside: Any = np.ones(len(points), bool)
    if coordinates := space.coordinates:
        own = coordinates.from_inputs(points, [])
        is_inside = np.isfinite(own).all(axis=1)
        image[is_inside] = coordinates.within_bounds(own[is_inside])
    image = space.with_fixed(image)
    # The comparison has some slack, since a table may hold rounded points.
    slack = settings.DIFFERENCE_STEP * (abs(image) + np.ptp(runs.points, axis=0))
    is_inside &= (abs(image - runs.points) <= slack).all(axis=1)
    where = "outside the bounds, off a linear equality, or at or below 0 in an input of log_scale"
    if not is_inside.any():
        raise ValueError(
            f"All {len(points)} of the runs lie {where}. Check their columns and units."
        )
    if not is_inside.all():
        warn(
            f"{sum(~is_inside)} of the {len(points)} runs lie {where}, and were left out.",
            SkbvWarning,
        )
    return runs._replace(points=image[is_inside], values=runs.values[is_inside])


def as_evaluations(runs: EarlierRuns, space: SearchSpace, outputs: Outputs | None) -> Evaluations:
    """Return the runs as a batch of evaluations, with their points in the search's coordinates.

    `outputs` is the simulator's layout of outputs. Until that is known it is None, and the values
    keep the order of the table's columns.
    """
    # A row that was copied is no second observation, and would make the noise look smaller.
    points, values = without_copies(runs.points, runs.values)
    runs, points = runs._replace(points=points, values=values), points[:, None, space.free]
    if space.coordinates:
        points = space.coordinates.from_inputs(points, [])
    return Evaluations(points, values=in_layout(runs, outputs or runs.outputs)[:, None])


def in_layout(runs: EarlierRuns, outputs: Outputs) -> Array:
    """Return the runs' ``(n, k)`` values, with the k outputs in the simulator's order.

    Columns are matched by label. Failing that they are matched by position, provided that their
    number is right and that the simulator has only one output or gives its outputs no labels.
    """
    theirs, ours = ([str(label) for label in one.columns] for one in (runs.outputs, outputs))
    if set(ours) <= set(theirs):
        return runs.values[:, [theirs.index(label) for label in ours]]
    if len(theirs) == len(ours) and (len(ours) == 1 or not outputs.labelled):
        return runs.values
    raise OracleOutputError(
        f"Besides the inputs, the runs have the columns {reprlib.repr(theirs)}, but fun returned "
        f"{outputs}. Give the runs one column for each output, with its label if it has one."
    )
