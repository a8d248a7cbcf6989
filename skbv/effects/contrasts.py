"""Every effect is a contrast of the model's response f between values of one column.

At a row x, a number's effect is ``(f(x, high) - f(x, low)) / (high - low)`` for two values beside
its own. A category's is ``f(x, level) - f(x, first level)`` for each of its other levels.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.effects.table import Change, Table
from skbv.inputs.models import Response

# The share of a column's distinct values on each side of a trend's window. A narrower window holds
# few of a tree's splits, and a wider one flattens the response's own bends.
_REACH = 0.025
_CELLS_IN_A_CALL = 2**21  # The model gets copies of the rows together up to this size: 16 MB.
_FEWEST_ROWS = 256  # in a block, so that a wide table does not pay for a call at each row


class Contrast(NamedTuple):
    """One column's effects, ``(f(end) - f(first end)) / width``, at each of its n values.

    If there is only one end, the row's own value serves as the first.
    """

    names: list[str]  # of the effects
    ends: Array  # (n_ends, n); floats are numbers, and integers are positions in the column
    widths: Array  # (n,)
    codes: Array | None = None  # (n,), the end that each row holds, or -1, if the ends are levels


def slope(x: Array, step: float, low: float, high: float, *, is_central: bool) -> Contrast:
    """Return a difference quotient at the ``(n,)`` numbers x, which stays between two limits.

    At a very narrow step a forward difference is as good as a central one, and takes half the
    predictions, since all columns share those at the rows themselves.
    """
    if is_central:
        below, above = ends = np.clip([x - step, x + step], low, high)
        return Contrast(["slope"], ends, above - below)
    end = x + np.where(x + step > high, -step, step)
    return Contrast(["slope"], end[None], end - x)


def trend(x: Array, name: str = "trend") -> Contrast:
    """Return the slope across a window around each number, between values that the column holds.

    A tree is flat between the values that it was fitted to, so an end that fell between two would
    add to the distance and not to the change. And since a tree knows only the order of the values,
    the window spans a fixed count of them.
    """
    distinct, positions, ranks = np.unique(x, return_index=True, return_inverse=True)
    positions = positions[~np.isnan(distinct)]
    reach = ceil(_REACH * len(positions))
    ends = positions.take([ranks - reach, ranks + reach], mode="clip")
    low, high = x[ends]
    return Contrast([name], ends, np.where(np.isnan(x), np.nan, high - low))


def between_levels(levels: Any, positions: Array, codes: Array) -> Contrast:
    """Return the change from the first level to each of the others.

    `positions` says where the column holds each level, and `codes` which level each row holds.
    """
    first, *others = levels
    ends = np.broadcast_to(positions[:, None], (len(positions), len(codes)))
    return Contrast([f"{level} - {first}" for level in others], ends, np.ones(len(codes)), codes)


def blocks_of(rows: Array, table: Table) -> list[Array]:
    """Return the rows in blocks, of which a call holds about two copies for each column."""
    size = max(_CELLS_IN_A_CALL // (2 * len(table.columns) ** 2), _FEWEST_ROWS)
    return np.split(rows, range(size, len(rows), size))


def responses(
    response: Response, table: Table, rows: Array, changes: list[Change]
) -> Iterator[Array]:
    """Yield the model's ``(m, k)`` response at these m rows after each of the changes.

    A pipeline's call costs more than thousands of rows do, so small tables share one.
    """
    # A column is of floats in every call or in none, since its dtype may set the model's precision.
    floats = {label for one in changes for label, ends in one.items() if ends.dtype.kind == "f"}
    size = max(_CELLS_IN_A_CALL // (len(rows) * len(table.columns)), 1)
    for start in range(0, len(changes), size):
        batch = changes[start : start + size]
        values = response.values(table.build(rows, batch, floats))
        yield from values.reshape(len(batch), len(rows), -1)


def effects_at(
    response: Response,
    table: Table,
    contrasts: Mapping[Any, Contrast],
    rows: Array,
    at: Mapping[Any, int],
) -> Iterator[Array]:
    """Yield the ``(m, k)`` values at these m rows of each effect of each column.

    `at` has the position of one value for each column that is set to it in all rows.
    """
    fixed = {label: np.full(len(rows), position) for label, position in at.items()}
    changes = [
        fixed | {label: end}
        for label, contrast in contrasts.items()
        for end in contrast.ends[:, fixed.get(label, rows)]
    ]
    uses_rows = any(len(contrast.ends) == 1 for contrast in contrasts.values())
    found = responses(response, table, rows, [fixed, *changes] if uses_rows else changes)
    unchanged: Any = next(found) if uses_rows else None
    for label, contrast in contrasts.items():
        first = unchanged if len(contrast.ends) == 1 else next(found)
        for _ in contrast.names:
            yield (next(found) - first) / contrast.widths[fixed.get(label, rows), None]
