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

The range and the steps come from the rows, so that no value in `at` changes the effect at another.
"""

from __future__ import annotations

from collections import ChainMap
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skbv._typing import Array
from skbv.effects.contrasts import (
    Contrast,
    between_levels,
    central_slope,
    forward_slope,
    responses,
    trend,
)
from skbv.effects.steps import ALLOWANCE, inward, is_settled, narrowed, probes
from skbv.effects.table import Table
from skbv.inputs.columns import to_floats
from skbv.inputs.models import Response

# This step is in standard deviations of the column. With it, the rounding error and the bias of a
# forward difference each leave about seven correct digits.
_NARROW = 1e-7
# Each trial has a step, in standard deviations of the column, and a number of quadrature nodes, and
# may be graded as `_design` describes. It tests together all the columns that have failed the
# trials before it.
_TRIALS = [
    (_NARROW, 2, False),  # Smooth models pass this one.
    (_NARROW, 32, True),  # Kinks, as in a ReLU network, and sharp bends need more nodes.
    # Models in 32-bit floats need a wider step. The nodes are few, since many such steps would
    # cover a tree's jumps, and the tree would pass.
    (1e-2, 3, False),
]
# In a graded trial, the ends of a piece may differ by this factor before its nodes are spaced
# geometrically, and a step is at most the inverse share of the way to the nearer end.
_GRADE = 100
_TOLERANCE = 0.02  # the share of the changes that the slopes may leave unexplained
# A step is at least this share of the column's largest absolute value, or it would be lost to
# rounding.
_LEAST_STEP = 1e-14
_SAMPLE = 32  # the number of rows in a trial
# A column with more levels is taken for names or free text, and is left out unless the user asks
# for its effects.
MOST_LEVELS = 100

_quadrature = cache(special.roots_sh_legendre)


class _Design(NamedTuple):
    """The values that a trial gives one column, with one piece of its range for each row."""

    # (2 + 2 n_nodes, _SAMPLE), in pairs along the first axis. The first pair is the two ends of the
    # piece. Each further pair is the two ends of the quotient at one node within it.
    pairs: Array
    weights: Array  # (n_nodes, _SAMPLE), of the quadrature
    # (3 n_checks, _SAMPLE). These check a narrow step at each value from `at`, or else at the outer
    # end of each piece.
    probes: Array
    step: float  # in the column's own units
    low: float
    high: float


def choose_contrasts(
    response: Response, table: Table, labels: list[Any], *, are_named: bool
) -> dict[Any, Contrast]:
    """Return the contrast of each of these columns that can have one, by label.

    A column that never varies has none, unless it is boolean. Nor has one with more than
    `MOST_LEVELS` levels, unless `are_named` says that the user asked for these columns.
    """
    found: dict[Any, Contrast | None] = {}
    numbers, n_rows = {}, len(table.index)
    for label in labels:
        column, kind = table.columns[label], table.kinds[label]
        if kind is None:
            found[label] = _levels(column, n_rows, np.inf if are_named else MOST_LEVELS)
            continue
        x = to_floats(column, kind)
        if kind == "boolean":
            levels, codes = [False, True], np.nan_to_num(x, nan=-1).astype(int)
            found[label] = between_levels(levels, table.add(label, levels), codes)
        elif not _varies(x):
            found[label] = None
        elif kind == "number":
            numbers[label] = x
        else:
            found[label] = trend(x, n_rows)
    for trial in _TRIALS:
        if unsettled := {label: x for label, x in numbers.items() if label not in found}:
            found |= _trial(response, table, unsettled, trial)
    found |= {label: trend(x, n_rows) for label, x in numbers.items() if label not in found}
    return {label: contrast for label in labels if (contrast := found[label])}


def _trial(
    response: Response, table: Table, numbers: dict[Any, Array], trial: tuple[float, int, bool]
) -> dict[Any, Any]:
    """Run one trial on columns of numbers, and return the contrasts of those that it decides.

    `numbers` has each column's values by label. A column that is not in the result has failed, and
    goes on to the next trial.
    """
    n_rows, (step, n_nodes, is_graded) = len(table.index), trial
    rows, rule = _sample(n_rows), _quadrature(n_nodes)
    designs = {
        label: _design(x, n_rows, step, *rule, is_graded=is_graded) for label, x in numbers.items()
    }
    changes = [{label: end} for label, one in designs.items() for end in (*one.pairs, *one.probes)]
    try:
        values = np.array(list(responses(response, table, rows, changes)))
    except ValueError:
        # An encoder refuses numbers that lie between its categories. If the error has another
        # cause, this call on the unchanged rows and the values from `at` raises it again. Otherwise
        # each column is tried alone, to find those that are encoded.
        added = [
            {label: np.full(_SAMPLE, position)}
            for label, x in numbers.items()
            for position in range(n_rows, len(x))
        ]
        response.values(table.build(rows, [{}, *added]))
        if len(numbers) == 1:
            return {label: _levels(table.columns[label], n_rows) for label in numbers}
        each = (_trial(response, table, dict([one]), trial) for one in numbers.items())
        return dict(ChainMap(*each))

    found = {}
    for label, design in designs.items():
        f, values = values[: len(design.pairs)], values[len(design.pairs) :]
        probed, values = values[: len(design.probes)], values[len(design.probes) :]
        x = numbers[label]
        inside = f[2:]
        # The first pair spans the row's whole piece, and the others are the quotients at the nodes.
        changed = _rises(f)
        change, rises = changed[0], changed[1:]
        integral = np.einsum("ij,ijk->jk", design.weights / _rises(design.pairs[2:]), rises)
        total = np.nansum(abs(change))
        # The response never changed, but the model may use the column at other rows or after a
        # refit. A wide window is right whether or not it is smooth there. The effect is still
        # called a slope, since no jump was seen.
        if not change.any():
            found[label] = trend(x, n_rows, "slope")
        elif np.nansum(abs(integral - change)) <= _TOLERANCE * total:
            if step > _NARROW:
                found[label] = central_slope(x, design.step, design.low, design.high)
            else:
                allowance = ALLOWANCE * total / np.sum(design.pairs[1] - design.pairs[0])
                steps = _forward_steps(response, table, label, x, design, probed, allowance)
                found[label] = forward_slope(x, steps)
        elif (inside == inside[0]).all() and (f[:2] != inside[0]).all(axis=0).any():
            # The response is the same at all values inside a piece, and differs at both its ends.
            # That marks an encoder that ignores unknown values, and so treats them all alike.
            found[label] = _levels(table.columns[label], n_rows) or trend(x, n_rows)
    return found


def _forward_steps(
    response: Response,
    table: Table,
    label: Any,
    x: Array,
    design: _Design,
    probed: Array,
    allowance: float,
) -> Array:
    """Return a signed step for each entry of the column x, or NaN where no slope is finite.

    `probed` has the responses at the design's probes. The steps are checked one by one only if a
    probe's is not settled. If `at` sets the column, its values are used in place of the rows', and
    each takes the least step that any sampled row needs.
    """
    n_rows, steps = len(table.index), inward(x, design.step, design.high)
    points = design.probes.reshape(3, -1)
    if is_settled(points, probed.reshape(*points.shape, -1), allowance).all():
        return steps
    if len(x) > n_rows:
        rows, entries = np.meshgrid(_sample(n_rows), np.arange(n_rows, len(x)))
    else:
        rows = entries = np.argwhere(~np.isnan(x))
    cases = rows.ravel(), x[entries.ravel()], steps[entries.ravel()]
    needed = narrowed(response, table, label, *cases, allowance).reshape(rows.shape)
    steps[entries[:, 0]] = np.sign(needed[:, 0]) * abs(needed).min(axis=1)
    return steps


def _sample(n_rows: int) -> Array:
    """Return the ``(_SAMPLE,)`` rows of a trial, which are spread evenly through the table."""
    return np.linspace(0, n_rows - 1, _SAMPLE).astype(int)


def _design(
    x: Array, n_rows: int, step: float, nodes: Array, weights: Array, *, is_graded: bool
) -> _Design:
    """Return the design of a trial on the column x, with a quadrature rule from 0 to 1.

    The pieces hold about equally many of the column's distinct values. In a very skewed column,
    some are narrower than the step and others span orders of magnitude. A graded trial narrows the
    step in the former, and integrates over log x in the latter.
    """
    # If the rows hold one value, as a single row does, only `at` can give the column a range.
    own = x[:n_rows] if len(x) > n_rows and _varies(x[:n_rows]) else x
    known = own[~np.isnan(own)]
    distinct = np.unique(known)
    low, high = distinct[[0, -1]]
    size = max(step * known.std(), _LEAST_STEP * max(-low, high))
    places = np.arange(_SAMPLE + 1) * (len(distinct) - 1) / _SAMPLE
    first, last = distinct[np.array([places[:-1], np.ceil(places[1:])], int)]
    inside, weights = first + np.outer(nodes, last - first), np.outer(weights, last - first)
    shift: Any = size
    if is_graded:
        least, most = np.sort(np.abs([first, last]), axis=0)
        wide = (np.sign(first) == np.sign(last)) & (most > _GRADE * least)
        span = np.log(last[wide] / first[wide])
        inside[:, wide] = first[wide] * np.exp(np.outer(nodes, span))
        weights[:, wide] *= inside[:, wide] * span / (last - first)[wide]
        room = np.minimum(inside - first, last - inside)
        shift = np.clip(room / _GRADE, _LEAST_STEP * abs(inside), size)
    quotients = np.concatenate([inside - shift, inside + shift], axis=1).reshape(-1, _SAMPLE)
    pairs = np.concatenate([[first, last], quotients]).clip(low, high)
    if step > _NARROW:
        checks = np.empty(0)
    elif len(x) > n_rows:
        checks = probes(x[n_rows:], inward(x[n_rows:], size, high)).repeat(_SAMPLE, axis=1)
    else:
        outer = np.concatenate([first[: _SAMPLE // 2], last[_SAMPLE // 2 :]])
        checks = probes(outer, inward(outer, size, high)).clip(low, high)
    return _Design(pairs, weights, checks.reshape(-1, _SAMPLE), size, low, high)


def _varies(x: Array) -> bool:
    """Return whether the numbers that are not missing have more than one value."""
    return bool(np.fmin.reduce(x) < np.fmax.reduce(x))


def _rises(pairs: Array) -> Array:
    """Return the second of each pair along the first axis, less the first."""
    return pairs[1::2] - pairs[::2]


def _levels(column: pd.Series, n_rows: int, most: float = MOST_LEVELS) -> Contrast | None:
    """Return the contrast between a column's levels, or None unless it has from 2 to `most`.

    The levels are those of the rows, in the order of the column's categories or else sorted. If the
    rows hold only one, the values from `at` count too.
    """
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # Cells such as lists are no levels.
        return None
    if len(column) > n_rows and column.iloc[:n_rows].nunique() > 1:
        levels = pd.factorize(column.iloc[:n_rows], sort=True)[1]
        codes = levels.get_indexer(column)
    if not 2 <= len(levels) <= most:
        return None
    # This finds a row that holds each level. Missing values have the code -1, and land in the spare
    # last entry.
    positions = np.empty(len(levels) + 1, int)
    positions[codes] = np.arange(len(codes))
    return between_levels(levels, positions[:-1], codes)
