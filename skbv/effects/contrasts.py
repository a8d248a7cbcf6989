"""Every effect is a contrast of the model's response f between values of one column.

At a row x, a number's effect is ``(f(x, high) - f(x, low)) / (high - low)`` for two values beside
its own. A category's is ``f(x, level) - f(x, first level)`` for each of its other levels.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.effects.table import Table
from skbv.inputs.models import Response

_CELLS_IN_A_CALL = 2**19  # of the table that the model gets: 4 MB, which stays in the cache


@dataclass(frozen=True)
class Slope:
    """A central difference, cut off at the ends of the data's range."""

    numbers: Array  # the column as floats
    step: float
    limits: tuple[float, float]
    names: tuple[str, ...] = ("slope",)

    def ends(self, rows: Array) -> tuple[Array, Any]:
        """The ``(2, m)`` values at which the model is run, and the ``(m,)`` distances between."""
        ends = (self.numbers[rows] + [[-self.step], [self.step]]).clip(*self.limits)
        return ends, ends[1] - ends[0]


@dataclass(frozen=True)
class Trend:
    """A central difference between values that the column holds, at least one apart from x.

    A tree is flat between the values that it was fitted to. An end that fell between two would
    add to the distance and not to the change, and so shrink the slope of a column with few levels.
    """

    numbers: Array
    step: float
    levels: Array  # the distinct numbers, in order
    positions: Array  # of each level in the column
    names: tuple[str, ...] = ("trend",)

    def ends(self, rows: Array) -> tuple[Array, Any]:
        x = self.numbers[rows]
        places = neighbours(self.levels, x, self.step)
        width = np.where(np.isnan(x), np.nan, np.diff(self.levels[places], axis=0)[0])
        return self.positions[places], width


@dataclass(frozen=True)
class Levels:
    """The change from the first level to each of the others."""

    codes: Array  # of each row's own level, or -1 if it is missing
    positions: Array  # of each level in the column
    names: tuple[str, ...]

    def ends(self, rows: Array) -> tuple[Array, Any]:
        return self.positions[:, None], 1.0


Contrast = Slope | Trend | Levels


def neighbours(levels: Array, x: Array, step: float) -> Array:
    """``(2, m)``: the places of the other levels nearest to ``x - step`` and ``x + step``."""
    own = np.searchsorted(levels, x)
    low, high = np.searchsorted((levels[1:] + levels[:-1]) / 2, [x - step, x + step])
    return np.clip([np.minimum(low, own - 1), np.maximum(high, own + 1)], 0, len(levels) - 1)


def responses(
    response: Response,
    table: Table,
    rows: Array,
    ends: Mapping[Any, Array],
    fixed: Mapping[Any, Array],
) -> list[Array]:
    """For each column of `ends`, the ``(n_ends, m, k)`` responses with it alone changed.

    They all come from one call of the model. `fixed` has the positions of any columns whose values
    are not the rows' own.
    """
    stops = np.cumsum([len(own) for own in ends.values()])
    changes = {label: np.tile(positions, stops[-1]) for label, positions in fixed.items()}
    for (label, own), stop in zip(ends.items(), stops):
        usual = fixed.get(label, rows)
        if own.dtype.kind == "f":
            usual = table.columns[label].array.take(usual).to_numpy(float, na_value=np.nan)
        stacked = np.tile(usual, (stops[-1], 1))
        stacked[stop - len(own) : stop] = own
        changes[label] = stacked.ravel()
    values = response.values(table.build(np.tile(rows, stops[-1]), changes))
    return np.split(values.reshape(stops[-1], len(rows), -1), stops[:-1])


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
    for block in np.array_split(rows, min(len(rows), 1 + len(rows) * n_cells // _CELLS_IN_A_CALL)):
        fixed = {label: np.full(len(block), position) for label, position in at.items()}
        ends, widths = zip(*(one.ends(fixed.get(label, block)) for label, one in contrasts.items()))
        found = responses(response, table, block, dict(zip(contrasts, ends)), fixed)
        with np.errstate(invalid="ignore"):  # A column that never varies has no width.
            parts = [(f[1:] - f[0]) / np.reshape(width, (-1, 1)) for f, width in zip(found, widths)]
        yield np.concatenate(parts).swapaxes(0, 1)
