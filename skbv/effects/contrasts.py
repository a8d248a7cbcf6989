"""Every effect is a contrast of the model's response f between values of one column.

At a row x, a number's effect is ``(f(x, high) - f(x, low)) / (high - low)`` for two values beside
its own. A category's is ``f(x, level) - f(x, first level)`` for each of its other levels.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.effects.table import Table
from skbv.inputs.models import Response

# The share of a column's distinct values on each side of a trend's window. A narrower window holds
# few of a tree's splits, and a wider one flattens the response's own bends.
_REACH = 0.025
_CELLS_IN_A_CALL = 2**21  # of the table that the model gets: 16 MB
_FEWEST_ROWS = 256  # in a block, so that a wide table does not pay for a call at each row


@dataclass(frozen=True)
class Slope:
    """A difference quotient that stays within the data's range.

    At a very narrow step a forward difference is as good as a central one, and takes half the
    predictions, since all columns share those at the rows themselves.
    """

    numbers: Array  # the column as floats
    step: float
    limits: tuple[float, float]
    is_central: bool
    names: tuple[str, ...] = ("slope",)

    def ends(self, rows: Array) -> tuple[Array, Any]:
        """The ``(2, m)`` values at which the model is run, and the ``(m,)`` distances between.

        If there is only one end, the other is x itself.
        """
        x = self.numbers[rows]
        if self.is_central:
            ends = np.clip([x - self.step, x + self.step], *self.limits)
            return ends, ends[1] - ends[0]
        end = x + np.where(x + self.step > self.limits[1], -self.step, self.step)
        return end[None], end - x


@dataclass(frozen=True)
class Trend:
    """The slope across a window around x, whose ends are values that the column holds.

    A tree is flat between the values that it was fitted to, so an end that fell between two would
    add to the distance and not to the change. And since a tree knows only the order of the values,
    the window spans a fixed count of them.
    """

    numbers: Array
    levels: Array  # the distinct numbers, in order
    names: tuple[str, ...] = ("trend",)

    @classmethod
    def of(cls, numbers: Array) -> Trend:
        return cls(numbers, np.unique(numbers[~np.isnan(numbers)]))

    @cached_property
    def positions(self) -> Array:
        """Of each level in the column."""
        return np.unique(self.numbers, return_index=True)[1]

    def ends(self, rows: Array) -> tuple[Array, Any]:
        x, reach = self.numbers[rows], ceil(_REACH * len(self.levels))
        window = np.add.outer([-reach, reach], self.levels.searchsorted(x)).clip(
            0, len(self.levels) - 1
        )
        low, high = self.levels[window]
        return self.positions[window], np.where(np.isnan(x), np.nan, high - low)


@dataclass(frozen=True)
class Levels:
    """The change from the first level to each of the others."""

    codes: Array  # of each row's own level, or -1 if it is missing
    positions: Array  # of each level in the column
    names: tuple[str, ...]

    def ends(self, rows: Array) -> tuple[Array, Any]:
        return self.positions[:, None], 1.0


Contrast = Slope | Trend | Levels


def responses(
    response: Response,
    table: Table,
    rows: Array,
    ends: Mapping[Any, Array],
    fixed: Mapping[Any, Array],
) -> list[Array]:
    """For each column of `ends`, the ``(n_ends, m, k)`` responses with it alone changed.

    They come from one call of the model, unless its table would be too large. A lone end gets the
    unchanged rows in front of it. `fixed` has the positions of any columns that are set by `at`.
    """
    lengths = [len(own) for own in ends.values()]
    stops = np.cumsum(lengths) + (1 in lengths)
    if len(ends) > 1 and stops[-1] * len(rows) * len(table.columns) > _CELLS_IN_A_CALL:
        items, half = list(ends.items()), len(ends) // 2
        halves = dict(items[:half]), dict(items[half:])
        return [f for part in halves for f in responses(response, table, rows, part, fixed)]
    changes = {label: np.tile(positions, stops[-1]) for label, positions in fixed.items()}
    for (label, own), stop in zip(ends.items(), stops):
        usual = fixed.get(label, rows)
        if own.dtype.kind == "f":
            usual = table.columns[label].array.take(usual).to_numpy(float, na_value=np.nan)
        stacked = np.tile(usual, (stops[-1], 1))
        stacked[stop - len(own) : stop] = own
        changes[label] = stacked.ravel()
    values = response.values(table.build(np.tile(rows, stops[-1]), changes))
    values = values.reshape(stops[-1], len(rows), -1)
    return [
        values[[0, stop - 1] if n == 1 else slice(stop - n, stop)]
        for n, stop in zip(lengths, stops)
    ]


def effects_by_row(
    response: Response,
    table: Table,
    contrasts: Mapping[Any, Contrast],
    rows: Array,
    at: Mapping[Any, int],
) -> Iterator[Array]:
    """``(m, n_contrasts, k)`` for one block of the rows after another.

    `at` has the position of one value for each column that is set to it in all rows.
    """
    n_cells = len(table.columns) * sum(len(one.names) + 1 for one in contrasts.values())
    size = max(_CELLS_IN_A_CALL // n_cells, _FEWEST_ROWS)
    for block in np.split(rows, range(size, len(rows), size)):
        fixed = {label: np.full(len(block), position) for label, position in at.items()}
        ends, widths = zip(*(one.ends(fixed.get(label, block)) for label, one in contrasts.items()))
        found = responses(response, table, block, dict(zip(contrasts, ends)), fixed)
        parts = [(f[1:] - f[0]) / np.reshape(width, (-1, 1)) for f, width in zip(found, widths)]
        yield np.concatenate(parts).swapaxes(0, 1)
