"""Which contrast each column gets, and with what step. It is chosen once, on a sample of rows.

Most models are smooth, and one call of the model shows it: a very narrow quotient agrees with a
wide one. The other columns go to `gradient`, which tells a staircase from mere rounding or kinks.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.adaptive.functions import gradient
from skbv.effects.contrasts import Contrast, Levels, Slope, Trend, neighbours, responses
from skbv.effects.table import Table
from skbv.inputs.columns import to_days
from skbv.inputs.models import Response

# Steps are in standard deviations of the column.
_NARROW = 1e-7  # 64-bit floats resolve it to about nine digits, and 32-bit floats not at all
_WIDE = 0.1  # a smooth model bends by about 1% over it, and it spans some of a tree's splits
_LEAST_SHARE = 1e-14  # of the numbers themselves, below which a step would be lost to rounding
_AGREEMENT = 0.05  # the mean distance between two quotients that agree, over their mean size
_SAMPLE = 48  # rows
_MOST_LEVELS = 100  # a column with more is a name or a text, unless the user asks for it


def choose_contrasts(
    response: Response, table: Table, labels: list[Any], *, are_named: bool
) -> dict[Any, Contrast]:
    """Columns that cannot have a contrast, such as those that never vary, are left out."""
    found: dict[Any, Contrast | None] = {}
    numbers = {}
    for label in labels:
        column, kind = table.columns[label], table.kinds[label]
        if kind == "number":
            numbers[label] = column.to_numpy(float, na_value=np.nan)
        elif kind == "boolean":
            codes = np.nan_to_num(column.to_numpy(float, na_value=np.nan), nan=-1).astype(int)
            found[label] = Levels(codes, table.add(label, [False, True]), ("True - False",))
        elif kind is None:
            found[label] = _levels(column, are_named)
        elif _varies(days := to_days(column, kind)):
            found[label] = _trend(days, _WIDE * np.nanstd(days))
    numbers = {label: x for label, x in numbers.items() if _varies(x)}
    found |= _for_numbers(response, table, numbers) if numbers else {}
    return {label: one for label in labels if (one := found.get(label)) is not None}


def _for_numbers(response: Response, table: Table, numbers: dict[Any, Array]) -> dict[Any, Any]:
    rows = _sample(len(table.index), numbers)
    found: dict[Any, Any] = {}
    ends = {}
    for label, column in numbers.items():
        x, levels, spread = column[rows], np.unique(column[~np.isnan(column)]), np.nanstd(column)
        step = max(_NARROW * spread, _LEAST_SHARE * np.abs(levels).max())
        found[label] = Slope(column, step, (levels[0], levels[-1]))
        wide = levels[neighbours(levels, x, _WIDE * spread)]
        ends[label] = np.vstack([x, found[label].ends(rows)[0], np.where(np.isnan(x), x, wide)])
    try:
        values = responses(response, table, rows, ends, {})
    except ValueError:
        # An encoder refuses numbers that lie between its categories. Any other error comes again.
        response.values(table.build(rows, {}))
        if len(numbers) == 1:
            return {label: _levels(table.columns[label], False) for label in numbers}
        each = (_for_numbers(response, table, {label: x}) for label, x in numbers.items())
        return {label: one for own in each for label, one in own.items()}
    for (label, at), f in zip(ends.items(), values):
        is_present = ~np.isnan(at[0])
        at, f = at[:, is_present], f[:, is_present]
        narrow, wide = ((f[i + 1] - f[i]) / (at[i + 1] - at[i])[:, None] for i in (1, 3))
        if _is_category(at, f):
            found[label] = _levels(table.columns[label], False)
        elif not wide.any():  # The model may use it at other rows, or after a refit.
            found[label] = replace(
                _trend(numbers[label], _WIDE * np.nanstd(numbers[label])), names=("slope",)
            )
        elif not _agree(narrow, wide):
            found[label] = _by_gradient(
                response, table, rows[is_present], label, found[label], narrow
            )
    return found


def _by_gradient(
    response: Response, table: Table, rows: Array, label: Any, slope: Slope, narrow: Array
) -> Contrast:
    """The narrow `slope` if its quotients were right after all, or else the step of `gradient`."""

    def oracle(points: Array) -> Array:
        return response.values(table.build(points[:, 0].astype(int), {label: points[:, 1]}))

    points = np.column_stack([rows, slope.numbers[rows]])
    spread = np.nanstd(slope.numbers)
    result = gradient(
        oracle,
        points,
        inputs=[1],
        bounds=slope.limits,
        x_scale=spread,
        vectorized=True,
        progress=False,
        random_state=0,
    )
    value, step = np.asarray(result)[..., 0], float(np.median(result.step))
    if not narrow.any():
        return _trend(slope.numbers, step)
    return slope if _agree(narrow, value) else Slope(slope.numbers, step, slope.limits)


def _sample(n_rows: int, numbers: dict[Any, Array]) -> Array:
    """Spread evenly through the table, and through the rows that hold a mostly missing column."""
    present = [np.flatnonzero(~np.isnan(x[:n_rows])) for x in numbers.values()]
    pools = [np.arange(n_rows), *(own for own in present if 0 < len(own) < n_rows / 2)]
    places = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
    return np.unique([pool[(places * len(pool)).astype(int)] for pool in pools])


def _varies(x: Array) -> bool:
    return bool(np.fmin.reduce(x) < np.fmax.reduce(x))


def _agree(quotients: Array, others: Array) -> bool:
    return bool(np.abs(quotients - others).sum() <= _AGREEMENT * np.abs(others).sum())


def _is_category(at: Array, f: Array) -> bool:
    """Whether the response jumps on every side of at least half of the values that were tried.

    It does so behind an encoder that ignores the values it does not know. `at` holds x, its narrow
    ends and its wide ends, and `f` the responses there.
    """
    jumps = np.abs(f[1:3] - f[0]).max(axis=2) > _AGREEMENT * np.abs(f[4] - f[3]).max(axis=1).mean()
    is_isolated = (jumps | (at[1:3] == at[0])).all(axis=0)
    return 2 * len(set(at[0, is_isolated])) >= len(set(at[0]))


def _trend(numbers: Array, step: float) -> Trend:
    levels, positions = np.unique(numbers, return_index=True)
    return Trend(numbers, step, levels[~np.isnan(levels)], positions)


def _levels(column: pd.Series, is_named: bool) -> Levels | None:
    """In the order of the categories, or else sorted. Those that no row holds are left out."""
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # Cells such as lists are no levels.
        return None
    if len(levels) < 2 or (len(levels) > _MOST_LEVELS and not is_named):
        return None
    positions = np.empty(len(levels) + 1, int)  # The last is for the missing values.
    positions[codes] = np.arange(len(codes))
    return Levels(codes, positions[:-1], tuple(f"{level} - {levels[0]}" for level in levels[1:]))
