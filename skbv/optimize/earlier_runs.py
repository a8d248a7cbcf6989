"""Runs that the user already has, as evaluations that a search can use."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import OracleOutputError, SkbvWarning
from skbv.inputs.outputs import Outputs
from skbv.optimize import settings
from skbv.optimize.search_space import SearchSpace
from skbv.study.plan import EarlierRuns


def within_space(runs: EarlierRuns, space: SearchSpace, x0: Array, free: Array) -> EarlierRuns:
    """Those at points that the search has coordinates for. It warns of any others."""
    points, inputs = runs.points[:, free], space.inputs
    image = np.tile(x0, (len(points), 1))
    image[:, free] = points.clip(inputs.low, inputs.high)
    is_inside: Any = np.ones(len(points), bool)
    if coordinates := space.coordinates:
        own = coordinates.from_inputs(points, [])
        is_inside = np.isfinite(own).all(axis=1)
        image[np.ix_(is_inside, free)] = coordinates.within_bounds(own[is_inside])
    # A table may have rounded its points.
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


def in_layout(runs: EarlierRuns, outputs: Outputs) -> Array:
    """Their values in the order of the oracle's: by label if it has any, or else by position."""
    theirs, ours = ([str(label) for label in one.columns] for one in (runs.outputs, outputs))
    if set(ours) <= set(theirs):
        return runs.values[:, [theirs.index(label) for label in ours]]
    if len(theirs) == len(ours) and (len(ours) == 1 or not outputs.labelled):
        return runs.values
    raise OracleOutputError(
        f"Besides the inputs, the runs have the columns {reprlib.repr(theirs)}, but fun returned "
        f"{outputs}. Give the runs one column for each output, with its label if it has one."
    )
