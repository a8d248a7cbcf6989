"""Narrowing the step of a slope at those values where the model's response bends within it.

One step h serves nearly every column. But the logarithm of a very skewed column bends within h at
the smallest values, and those have the greatest slopes. With q(h) for the forward quotient, a step
is *settled* if

    |q(10 h) - q(h)| <= 0.001 |q(h)| + allowance,

which leaves a bias of about a ninth of that. The allowance is a share of the response's mean
absolute slope across the column's range, and keeps rounding error from passing for a bend. A step
that is not settled is divided by ten until it is. If it never is, the response has no finite slope
at that value, as a square root has none at 0.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.effects.contrasts import blocks_of, responses
from skbv.effects.table import Table
from skbv.inputs.models import Response

RATIO = 10  # between the two steps that are compared
_AGREEMENT = 1e-3  # the share of a quotient by which that of the wider step may differ
# The allowance is this share of the mean slope. That is five times the rounding error with which a
# model can pass a trial in `choice`.
ALLOWANCE = 0.1
_MOST_DIVISIONS = 16  # of one step; a float has about as many digits


def inward(x: Array, step: float, high: float) -> Array:
    """Return the step at each of the numbers x, negative where a wider one would pass `high`."""
    return np.where(x + RATIO * step > high, -step, step)


def probes(x: Array, steps: Array) -> Array:
    """Return the ``(3, m)`` values that check m steps: x, and the ends of two quotients."""
    return np.array([x, x + steps, x + RATIO * steps])


def is_settled(points: Array, f: Array, allowance: float) -> Array:
    """Mark the settled steps, given their ``(3, m)`` probes and the ``(3, m, k)`` responses."""
    with np.errstate(divide="ignore", invalid="ignore"):  # A step may be lost to rounding.
        narrow, wide = (f[1:] - f[0]) / (points[1:] - points[0])[..., None]
        agree = abs(wide - narrow).sum(axis=1) <= _AGREEMENT * abs(narrow).sum(axis=1) + allowance
    # A response that is missing has no slope at any step.
    return agree | np.isnan(f[0]).any(axis=1)


def narrowed(
    response: Response,
    table: Table,
    label: Any,
    rows: Array,
    x: Array,
    steps: Array,
    allowance: float,
) -> Array:
    """Return the ``(m,)`` steps, each divided until it is settled, or NaN if it never is.

    They are checked at these m rows, with the column `label` set to the numbers x.
    """
    found = np.full(len(x), np.nan)
    for left in blocks_of(np.arange(len(x)), table):
        for n_divisions in range(_MOST_DIVISIONS + 1):
            tried = steps[left] / RATIO**n_divisions
            points = probes(x[left], tried)
            f = np.array(list(responses(response, table, rows[left], [{label: p} for p in points])))
            # A divided step that changes nothing has been lost to rounding, and settles nothing.
            is_lost = (f[2] == f[0]).all(axis=1) & (n_divisions > 0)
            is_done = is_settled(points, f, allowance) & ~is_lost
            found[left[is_done]] = tried[is_done]
            if not len(left := left[~is_done]):
                break
    return found
