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
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skbv.effects.contrasts import Contrast, Levels, Slope, Trend, responses
from skbv.effects.table import Table
from skbv.inputs.columns import to_floats
from skbv.inputs.models import Response

_NARROW = 1e-7  # a step at which rounding and a forward difference each leave about seven digits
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
MOST_LEVELS = 100  # a column with more is a name or a text, unless the user asks for its effects


def choose_contrasts(
    response: Response, table: Table, labels: list[Any], *, are_named: bool
) -> dict[Any, Contrast]:
    """Columns that cannot have a contrast, such as those that never vary, are left out."""
    found: dict[Any, Contrast | None] = {}
    numbers: dict[Any, Any] = {}
    for label in labels:
        column, kind = table.columns[label], table.kinds[label]
        if kind is None:
            found[label] = _levels(column, are_named)
            continue
        x = to_floats(column, kind)
        if kind == "boolean":
            codes = np.nan_to_num(x, nan=-1).astype(int)
            found[label] = Levels(codes, table.add(label, [False, True]), ("True - False",))
        elif len((trend := Trend.of(x)).levels) > 1:
            (numbers if kind == "number" else found)[label] = trend
    for step, n_nodes in _TRIALS:
        if unsettled := {label: one for label, one in numbers.items() if label not in found}:
            found |= _try(response, table, unsettled, step, n_nodes)
    found = numbers | found
    return {label: one for label in labels if (one := found.get(label)) is not None}


def _try(
    response: Response, table: Table, trends: dict[Any, Trend], step: float, n_nodes: int
) -> dict[Any, Any]:
    """The contrasts of those numbers that this trial settles."""
    rows = np.linspace(0, len(table.index) - 1, _SAMPLE).astype(int)
    nodes, weights = special.roots_sh_legendre(n_nodes)
    slopes, ends = {}, {}
    for label, trend in trends.items():
        low, high = trend.levels[[0, -1]]
        size = max(step * np.nanstd(trend.numbers), _LEAST_STEP * max(-low, high))
        slopes[label] = Slope(trend.numbers, size, (low, high), is_central=step > _NARROW)
        places = np.linspace(0, len(trend.levels) - 1, _SAMPLE + 1)
        first, last = trend.levels[np.array([places[:-1], np.ceil(places[1:])], int)]
        inside = first + nodes[:, None] * (last - first)
        ends[label] = np.vstack([first, last, inside - size, inside + size]).clip(low, high)
    try:
        values = responses(response, table, rows, ends, {})
    except ValueError:
        # An encoder refuses numbers that lie between its categories. Any other error comes again.
        response.values(table.build(rows, {}))
        if len(trends) == 1:
            return {label: _levels(table.columns[label], False) for label in trends}
        each = (_try(response, table, dict([one]), step, n_nodes) for one in trends.items())
        return dict(ChainMap(*each))

    found: dict[Any, Any] = {}
    below, above = slice(2, 2 + n_nodes), slice(2 + n_nodes, None)
    for (label, x), f in zip(ends.items(), values):
        x = x[..., None]
        change, quotients = f[1] - f[0], (f[above] - f[below]) / (x[above] - x[below])
        integral = np.tensordot(weights, quotients, 1) * (x[1] - x[0])
        if not change.any():  # The model may use the column at other rows, or after a refit.
            found[label] = replace(trends[label], names=Slope.names)
        elif np.nansum(abs(integral - change)) <= _TOLERANCE * np.nansum(abs(change)):
            found[label] = slopes[label]
        elif (f[2:] == f[2]).all() and (f[:2] != f[2]).all(axis=0).any():
            # An encoder that ignores unknown values gives them all a response of their own.
            found[label] = _levels(table.columns[label], False) or trends[label]
    return found


def _levels(column: pd.Series, is_named: bool) -> Levels | None:
    """In the order of the categories, or else sorted. Those that no row holds are left out."""
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # Cells such as lists are no levels.
        return None
    if len(levels) < 2 or (len(levels) > MOST_LEVELS and not is_named):
        return None
    positions = np.empty(len(levels) + 1, int)  # The last is for the missing values.
    positions[codes] = np.arange(len(codes))
    return Levels(codes, positions[:-1], tuple(f"{level} - {levels[0]}" for level in levels[1:]))
