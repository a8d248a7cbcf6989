"""The effect of each column of a table on a fitted model's response, at each row.

`marginal_effects` averages these effects. Each is a *contrast*: a comparison of the response f
between two values of one column, with the row's other columns x unchanged. A number's effect is

    (f(x, high) - f(x, low)) / (high - low),

for two values near the row's own, which are called the *ends*. A category has one effect for each
level but its first:

    f(x, level) - f(x, first level).

`forward_slope`, `central_slope`, `trend` and `between_levels` choose the ends, and `effects_at`
runs the model on them. Shapes use m for the rows that are evaluated, and k for the model's
responses, such as its class probabilities.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.effects.table import Change, Table
from skbv.inputs.models import Response

# The window of `trend` spans this share of a column's distinct values on each side. A narrower
# window holds few of a tree's splits, and a wider one flattens the response's own bends.
_REACH = 0.025
# One call of the model gets as many changed copies of the rows as fit in this many cells: 16 MB.
_CELLS_IN_A_CALL = 2**21
# A block has at least this many rows, so that a wide table does not need a call for each row.
_FEWEST_ROWS = 256


class Contrast(NamedTuple):
    """The values between which one column is changed, for each of the column's n entries.

    The entries are the table's rows, and then any values that the user's `at` has added. Each end
    after the first gives one effect, ``(f(end) - f(first end)) / width``. If there is only one end,
    it is compared with the row's own value.
    """

    names: list[str]  # of the effects
    # (n_ends, n). Floats are the values themselves, and integers are the positions of entries in
    # the column that hold the values.
    ends: Array
    widths: Array  # (n,)
    # (n,), for a category only: the number of the level that each entry holds, or -1 if it is
    # missing.
    codes: Array | None = None
    steep: tuple[float, ...] = ()  # the values at which the response has no finite slope


def forward_slope(x: Array, steps: Array) -> Contrast:
    """Return the forward quotient at each of the ``(n,)`` numbers x, with its own signed step.

    A step of NaN says that the response has no finite slope there, and the effect is then missing.

    At a very narrow step a forward difference is as good as a central one. It takes half as many
    predictions, since all columns share the predictions at the unchanged rows.
    """
    end = x + steps
    widths, is_steep = end - x, np.isnan(steps)
    end[is_steep] = x[is_steep]
    return Contrast(["slope"], end[None], widths, steep=tuple(np.unique(x[is_steep]).tolist()))


def central_slope(x: Array, step: float, low: float, high: float) -> Contrast:
    """Return the central quotient with this step at each of the ``(n,)`` numbers x.

    Its ends are clipped to the rows' range from `low` to `high`, or to x if that lies outside.
    """
    below, above = ends = np.clip([x - step, x + step], np.fmin(x, low), np.fmax(x, high))
    return Contrast(["slope"], ends, above - below)


def trend(x: Array, n_rows: int, name: str = "trend") -> Contrast | None:
    """Return the slope across a window around each number, between values that the rows hold.

    A tree is flat between the values that it was fitted to, so an end that fell between two would
    add to the distance and not to the change. And since a tree knows only the order of the values,
    the window spans a fixed count of them. There is no trend if the rows hold only one.

    The numbers after the first `n_rows` come from `at`. Each counts as a value of the column for
    its own window alone, so one that lies outside the rows' range is an end of that window.
    """
    distinct, positions, ranks = np.unique(x[:n_rows], return_index=True, return_inverse=True)
    positions = positions[~np.isnan(distinct)]
    if len(positions) < 2:
        return None
    # These are the ranks of the nearest values at or above each number, and at or below it.
    above = np.append(ranks, np.searchsorted(distinct, x[n_rows:]))
    below = np.append(ranks, np.searchsorted(distinct, x[n_rows:], "right") - 1)
    reach = np.ceil(_REACH * (len(positions) + above - below)).astype(int)
    ends = positions.take([above - reach, below + reach], mode="clip")
    ends = np.where([below < 0, above == len(positions)], np.arange(len(x)), ends)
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
    """Split the rows into blocks that are small enough for about one call of the model each.

    Each of c columns needs about two changed copies of a block, so a row costs ``2 c²`` cells.
    """
    size = max(_CELLS_IN_A_CALL // (2 * len(table.columns) ** 2), _FEWEST_ROWS)
    return np.split(rows, range(size, len(rows), size))


def responses(
    response: Response, table: Table, rows: Array, changes: list[Change]
) -> Iterator[Array]:
    """Yield the model's ``(m, k)`` response at these m rows after each of the changes.

    A pipeline's overhead for one call exceeds the cost of thousands of rows, so the copies for
    several changes are stacked into one call.
    """
    # A column is passed as floats either in every call or in none, since its dtype may set the
    # precision in which the model computes.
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
    """Yield an ``(m, k)`` array for each effect of each column, at these m rows.

    `at` names the columns that are first set to one value in all the rows. It maps each label to
    the position in that column of the value.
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
