"""Arrange the derivatives of a noise-free function as one result for m points.

The *ladder* extrapolates difference quotients along a flat list of directions. Each direction
belongs to one point, or *row* of x, and to one *entry* of its gradient or Hessian. This module puts
the findings into arrays of the shape ``(m, k, entries)``, for k outputs. An entry is *settled* if
its value is final. The other entries are left to the Bayesian step model.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.diagnostics import ROUNDED
from skbv.adaptive.ladder.climbing import Findings
from skbv.adaptive.ladder.directions import Directions, is_single_precision
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference, QuotientCurve
from skbv.stats.limits import EPS


def stacked_answer(
    domain: Domain,
    is_hessian: bool,
    at_x: Array,
    findings: list[tuple[Directions, Findings]],
    is_count: Array,
    rounded: tuple[Array, ...],
) -> tuple[Inference, Array]:
    """Return the result of all rows, and which of its ``(m, k, entries)`` values are settled.

    `at_x` holds the ``(m, k)`` values at x. `findings` has one item for the axes, and another for
    any mixed entries of a Hessian. `is_count` says for each output whether all its values have been
    integers. `rounded` holds the indices of the rows, the outputs and the inputs at which the
    oracle seems to round an input, and these entries get a warning.
    """
    (m, p), k = domain.x.shape, at_x.shape[1]
    first, second = np.triu_indices(p) if is_hessian else (np.arange(p),) * 2
    # The table has ten fields: the six in `singles`, and then the two steps and the two quotients
    # from which the value was extrapolated.
    table = np.full((10, k, m, len(first)), np.nan)
    for directions, own in findings:
        i, j = directions.inputs[0], directions.inputs[-1]
        entry = i * (2 * p - i - 1) // 2 + j if is_hessian else i
        singles = own.value, own.error, own.noise, own.grain, own.is_trend, own.is_settled
        place = directions.row * len(first) + entry
        table.reshape(10, k, -1)[:, :, place] = *singles, *own.steps, *own.quotients
    columns, steps, quotients = np.split(table.swapaxes(1, 2), [6, 8])
    value, error, noise, grain, is_trend, is_settled = columns
    # An output that has only been an integer may count a rare event, so a derivative of 0 is not
    # taken as final.
    is_settled = (is_settled == 1) & ~(is_count[:, None] & (value == 0))
    # If an input's value is missing, no further run could give its entries a value.
    is_settled |= np.isnan(domain.x[:, first] + domain.x[:, second])[:, None]

    def everywhere(constant: object, shape: tuple[int, ...] = value.shape) -> Array:
        """Return a constant array that takes no memory, however many rows there are."""
        return np.broadcast_to(np.asarray(constant), shape)

    # Users of a float32 model do not think of it as a staircase, so its slopes are not marked as
    # trends. A staircase with wide treads stays marked, and is recognized by its two equal steps.
    is_arithmetic = is_single_precision(at_x)[..., None] & is_settled & (steps[0] != steps[1])
    warnings, fits = everywhere(np.array("", object)), everywhere(True)
    if np.size(rounded):
        texts = np.array([ROUNDED.format(name=name) for name in domain.names], object)
        warnings = warnings.copy()
        warnings[rounded] = texts[rounded[-1]]
        fits = warnings == ""
    curves: list[QuotientCurve | None] = [
        QuotientCurve(
            steps=steps[:, :, 0, entry].T,
            n_runs=everywhere(1, (m, 2, k)),
            quotients=quotients[..., entry].swapaxes(0, 1),
            stderr=everywhere(0.0, (m, 2, k)),
            fitted=everywhere(np.nan, (m, 2, k)),
        )
        for entry in range(len(first))
    ]
    midpoint = None
    if domain.is_whole.any() and not is_hessian:
        # The two rises of a central difference in an integer are those to x + 1 and x - 1.
        (axes, own), midpoint = findings[0], np.full(value.shape, np.nan)
        midpoint[axes.row, :, axes.inputs[0]] = (axes.at_x + own.top_rises.mean(axis=0)).T
    answer = Inference(
        value=value,
        stderr=noise,
        bias=everywhere(0.0),
        total_stderr=error,
        dof=everywhere(np.inf),
        step=steps[0].min(axis=1)[:, first == second],
        level=at_x,
        level_stderr=EPS * np.abs(at_x),
        midpoint=midpoint,
        midpoint_stderr=None if midpoint is None else error,
        curves=curves,
        diagnostics={
            "noise": everywhere(0.0),
            "grain": grain,
            "scale": everywhere(np.nan),
            "trend": (is_trend == 1) & ~is_arithmetic,
            "fits": fits,
            "warning": warnings,
        },
    )
    return answer, is_settled
