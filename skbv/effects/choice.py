"""Which contrast each column gets, and with what step. It is chosen once, on a sample of rows.

An average of slopes means something only if the slopes add up to the changes in the response:

    f(high) - f(low) = the integral of f'(x) from low to high.

The column's range is cut into pieces, one for each sampled row, and Gauss-Legendre quadrature
checks this on each, with narrow quotients for f'. It fails for trees, whose changes all lie in
jumps. It also fails for a smooth model with a tree as one part, which has a true derivative at
nearly every row, and so would pass any check at the rows alone. Such columns get their trend.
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

_NARROW = 1e-7  # At this step, rounding and a forward difference each leave about seven digits.
# The step in standard deviations of the column, and the nodes of the quadrature. Each trial is one
# call of the model, for the columns that have failed those before it.
_TRIALS = [
    (_NARROW, 2),  # Smooth models pass this one.
    (_NARROW, 32),  # Kinks, as in a ReLU network, and sharp bends need more nodes.
    (1e-2, 3),  # 32-bit floats need a wider step. Many such steps would bridge a tree's jumps.
]
_TOLERANCE = 0.02  # the share of the changes that the slopes may leave unexplained
_LEAST_STEP = 1e-14  # over the numbers' own size; a smaller step would be lost to rounding
_SAMPLE = 32  # rows
MOST_LEVELS = 100  # A column with more is a name or a text, unless the user asks for its effects.


def choose_contrasts(
    response: Response, table: Table, labels: list[Any], *, are_named: bool
) -> dict[Any, Contrast]:
    """Return the contrast of each of these columns that can have one, by label.

    One that never varies has none. Nor has one with very many levels, unless they `are_named`.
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
    """Return the contrasts that one trial settles, among those of these columns of numbers."""
    rows = np.linspace(0, len(table.index) - 1, _SAMPLE).astype(int)
    nodes, weights = special.roots_sh_legendre(n_nodes)
    designs = {label: _design(x, step, nodes) for label, x in numbers.items()}
    changes = [{label: end} for label, (ends, _) in designs.items() for end in ends]
    try:
        values = np.array(list(responses(response, table, rows, changes)))
    except ValueError:
        # An encoder refuses numbers that lie between its categories. Any other error comes again.
        response.values(table.build(rows))
        if len(numbers) == 1:
            return {label: _levels(table.columns[label]) for label in numbers}
        each = (_trial(response, table, dict([one]), step, n_nodes) for one in numbers.items())
        return dict(ChainMap(*each))

    found = {}
    for (label, (ends, quotient)), f in zip(designs.items(), np.split(values, len(designs))):
        x, inside = numbers[label], f[2:]
        runs = _rises(ends[..., None])
        change, *rises = _rises(f)
        integral = runs[0] * np.tensordot(weights, rises / runs[1:], 1)
        if not change.any():  # The model may use the column at other rows, or after a refit.
            found[label] = trend(x, "slope")
        elif np.nansum(abs(integral - change)) <= _TOLERANCE * np.nansum(abs(change)):
            found[label] = slope(x, *quotient, is_central=step > _NARROW)
        elif (inside == inside[0]).all() and (f[:2] != inside[0]).all(axis=0).any():
            # An encoder that ignores unknown values gives them all a response of their own.
            found[label] = _levels(table.columns[label]) or trend(x)
    return found


def _design(x: Array, step: float, nodes: Array) -> tuple[Array, tuple[float, float, float]]:
    """Return the values that a trial gives a column, and the step and limits of its quotients.

    The values are ``(2 + 2 n_nodes, _SAMPLE)``, in pairs: the ends of each sampled row's piece of
    the range, and then those of the quotient at each of the nodes within that piece.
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
    """Return the contrast between the levels that a column holds, if it holds from 2 to `most`.

    They are in the order of its categories, or else sorted.
    """
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # Cells such as lists are no levels.
        return None
    if not 2 <= len(levels) <= most:
        return None
    positions = np.empty(len(levels) + 1, int)  # The last is for the missing values.
    positions[codes] = np.arange(len(codes))
    return between_levels(levels, positions[:-1], codes)
