"""Choosing how `marginal_effects` measures the effect of each column on a fitted model.

The choice is made once, on a sample of the table's rows. Each column gets one `Contrast`, that is,
one way to compare the model's response f between two values of the column:

- A *slope* is a narrow difference quotient. Numbers get it if f is smooth in them.
- A *trend* is the quotient across a wide window. Other numbers get it, as do dates and durations.
- Categories and booleans get the changes between their *levels*, which are their distinct values.
  So do numbers that the model turns out to encode as categories.

An average of slopes means something only if the slopes add up to the changes in the response:

    f(high) - f(low) = the integral of f'(x) from low to high.

A *trial* tests this. The column's range is cut into pieces, one for each sampled row, and
Gauss-Legendre quadrature gives the integral over each piece, with narrow quotients for f'. The test
fails for trees, whose changes all lie in jumps. It also fails for a smooth model with a tree as one
part. Such a model has a true derivative at nearly every row, and so would pass any check at the
rows alone. A column that fails every trial gets its trend.
"""

from __future__ import annotations

from collections import ChainMap
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skbv._typing import Array
from skbv.effects.contrasts import Contrast, between_levels, responses, slope, trend
from skbv.effects.table import Table
from skbv.inputs.columns import to_floats
from skbv.inputs.models import Response

# This step is in standard deviations of the column. With it, the rounding error and the bias of a
# forward difference each leave about seven correct digits.
_NARROW = 1e-7
# Each trial has a step, in standard deviations of the column, and a number of quadrature nodes. It
# tests together all the columns that have failed the trials before it.
_TRIALS = [
    (_NARROW, 2),  # Smooth models pass this one.
    (_NARROW, 32),  # Kinks, as in a ReLU network, and sharp bends need more nodes.
    # Models in 32-bit floats need a wider step. The nodes are few, since many such steps would
    # cover a tree's jumps, and the tree would pass.
    (1e-2, 3),
]
_TOLERANCE = 0.02  # the share of the changes that the slopes may leave unexplained
# A step is at least this share of the column's largest absolute value, or it would be lost to
# rounding.
_LEAST_STEP = 1e-14
_SAMPLE = 32  # the number of rows in a trial
# A column with more levels is taken for names or free text, and is left out unless the user asks
# for its effects.
MOST_LEVELS = 100


def choose_contrasts(
    response: Response, table: Table, labels: list[Any], *, are_named: bool
) -> dict[Any, Contrast]:
    """Return the contrast of each of these columns that can have one, by label.

    A column that never varies has none, unless it is boolean. Nor has one with more than
    `MOST_LEVELS` levels, unless `are_named` says that the user asked for these columns.
    """
    found: dict[Any, Contrast | None] = {}
    numbers = {}
    for label in labels:
        column, kind = table.columns[label], table.kinds[label]
        if kind is None:
            found[label] = _levels(column, np.inf if are_named else MOST_LEVELS)
            continue
        x = to_floats(column, kind)
        if kind == "boolean":
            levels, codes = [False, True], np.nan_to_num(x, nan=-1).astype(int)
            found[label] = between_levels(levels, table.add(label, levels), codes)
        elif not np.fmin.reduce(x) < np.fmax.reduce(x):
            found[label] = None
        elif kind == "number":
            numbers[label] = x
        else:
            found[label] = trend(x)
    for step, n_nodes in _TRIALS:
        if unsettled := {label: x for label, x in numbers.items() if label not in found}:
            found |= _trial(response, table, unsettled, step, n_nodes)
    found |= {label: trend(x) for label, x in numbers.items() if label not in found}
    return {label: contrast for label in labels if (contrast := found[label])}


def _trial(
    response: Response, table: Table, numbers: dict[Any, Array], step: float, n_nodes: int
) -> dict[Any, Any]:
    """Run one trial on columns of numbers, and return the contrasts of those that it decides.

    `numbers` has each column's values by label. A column that is not in the result has failed, and
    goes on to the next trial.
    """
    rows = np.linspace(0, len(table.index) - 1, _SAMPLE).astype(int)
    nodes, weights = special.roots_sh_legendre(n_nodes)
    designs = {label: _design(x, step, nodes) for label, x in numbers.items()}
    changes = [{label: end} for label, (ends, _) in designs.items() for end in ends]
    try:
        values = np.array(list(responses(response, table, rows, changes)))
    except ValueError:
        # An encoder refuses numbers that lie between its categories. If the error has another
        # cause, this call on the unchanged rows raises it again. Otherwise each column is tried
        # alone, to find those that are encoded.
        response.values(table.build(rows))
        if len(numbers) == 1:
            return {label: _levels(table.columns[label]) for label in numbers}
        each = (_trial(response, table, dict([one]), step, n_nodes) for one in numbers.items())
        return dict(ChainMap(*each))

    found = {}
    for (label, (ends, quotient)), f in zip(designs.items(), np.split(values, len(designs))):
        x, inside = numbers[label], f[2:]
        # The first pair spans the row's whole piece, and the others are the quotients at the nodes.
        widths = _rises(ends[..., None])
        change, *rises = _rises(f)
        integral = widths[0] * np.tensordot(weights, rises / widths[1:], 1)
        # The response never changed, but the model may use the column at other rows or after a
        # refit. A wide window is right whether or not it is smooth there. The effect is still
        # called a slope, since no jump was seen.
        if not change.any():
            found[label] = trend(x, "slope")
        elif np.nansum(abs(integral - change)) <= _TOLERANCE * np.nansum(abs(change)):
            found[label] = slope(x, *quotient, is_central=step > _NARROW)
        elif (inside == inside[0]).all() and (f[:2] != inside[0]).all(axis=0).any():
            # The response is the same at all values inside a piece, and differs at both its ends.
            # That marks an encoder that ignores unknown values, and so treats them all alike.
            found[label] = _levels(table.columns[label]) or trend(x)
    return found


def _design(x: Array, step: float, nodes: Array) -> tuple[Array, tuple[float, float, float]]:
    """Return the values that a trial gives the column x, and its ``(step, minimum, maximum)``.

    The returned step is in the column's own units. The values are ``(2 + 2 n_nodes, _SAMPLE)``, and
    come in pairs along the first axis. The first pair is the two ends of each sampled row's piece
    of the range. Each further pair is the two ends of the quotient at one node within that piece.
    The pieces hold about equally many of the column's distinct values, and `nodes` lie between 0
    and 1.
    """
    known = x[~np.isnan(x)]
    distinct = np.unique(known)
    low, high = distinct[[0, -1]]
    size = max(step * known.std(), _LEAST_STEP * max(-low, high))
    places = np.linspace(0, len(distinct) - 1, _SAMPLE + 1)
    first, last = distinct[np.array([places[:-1], np.ceil(places[1:])], int)]
    inside = [first + node * (last - first) + shift for node in nodes for shift in (-size, size)]
    return np.clip([first, last, *inside], low, high), (size, low, high)


def _rises(pairs: Array) -> Array:
    """Return the second of each pair along the first axis, less the first."""
    return pairs[1::2] - pairs[::2]


def _levels(column: pd.Series, most: float = MOST_LEVELS) -> Contrast | None:
    """Return the contrast between a column's levels, or None unless it has from 2 to `most`.

    The levels are in the order of the column's categories, or else sorted.
    """
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # Cells such as lists are no levels.
        return None
    if not 2 <= len(levels) <= most:
        return None
    # This finds a row that holds each level. Missing values have the code -1, and land in the spare
    # last entry.
    positions = np.empty(len(levels) + 1, int)
    positions[codes] = np.arange(len(codes))
    return between_levels(levels, positions[:-1], codes)
