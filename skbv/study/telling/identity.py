"""Which evaluation each row of a table is: by its id, or else by its seed and point.

Row numbers look just like ids, so a column or index that is not named ``id`` must earn the role.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.study.ledger import Ledger
from skbv.study.tables.names import folded, is_unnamed
from skbv.study.tables.numbers import Numbers
from skbv.study.tables.table import Table
from skbv.study.telling.asking import first_asked
from skbv.study.telling.columns import Columns

# A row is taken for its nearest point only if the next is this many times further away.
_CLEARLY_NEARER = 3


class SeedIndex:
    """Every id given out, sorted by seed, so that a look-up does not grow with the study."""

    def __init__(self) -> None:
        self._ids = self._seeds = np.empty(0, np.int64)
        self._n_requests: dict[int, int] = {}

    def candidates(self, ledger: Ledger, seeds: Array) -> tuple[Array, Array]:
        """Pairs of a position in `seeds`, and an id that has that seed."""
        self._update(ledger)
        whole = np.where(abs(seeds) < 2**53, seeds, -1).astype(np.int64)
        first, stop = (np.searchsorted(self._seeds, whole, side) for side in ("left", "right"))
        positions = np.repeat(np.arange(len(seeds)), stop - first)
        within = np.arange(len(positions)) - np.searchsorted(positions, positions)
        return positions, self._ids[first[positions] + within]

    def _update(self, ledger: Ledger) -> None:
        ids, seeds = [self._ids], [self._seeds]
        for row, requests in enumerate(ledger.requests):
            for request in requests[self._n_requests.get(row, 0) :]:
                offsets = np.arange(request.size)
                ids.append(ledger.ids.of(row, request.start + offsets))
                seeds.append(request.seeds(offsets))
            self._n_requests[row] = len(requests)
        if len(ids) > 1:
            order = np.argsort(np.concatenate(seeds), kind="stable")
            self._ids, self._seeds = np.concatenate(ids)[order], np.concatenate(seeds)[order]


def stated_ids(table: Table, columns: Columns) -> Array | None:
    """The cells of the column or index that is named as the id."""
    if columns.id is not None:
        return table.columns[columns.id]
    for level, name in enumerate([] if table.index is None else table.index.names):
        if folded(name) == "id":
            return _level(table, level)
    return None


def likely_ids(table: Table, columns: Columns, numbers: Numbers, ledger: Ledger) -> Array | None:
    """The cells that must be the ids for want of any others, unless they may only count rows."""
    candidates, index = columns.may_be_ids, table.index
    if len(candidates) == 1:
        ids = numbers.read(candidates[0], is_echo=True)[0]
        ids = ids[~np.isnan(ids)]
        if is_unnamed(table.names[candidates[0]]):
            is_sure = (
                not np.array_equal(ids, ids[:1] + np.arange(len(ids))) or ids.min(initial=2) > 1
            )
        else:  # a scheduler's own numbers would not be just those that are out
            is_sure = np.array_equal(np.sort(ids), ledger.pending_ids())
            if is_sure and len(ids) > 1 and np.array_equal(ids, np.arange(len(ids))):
                name = table.names[candidates[0]]
                warn(
                    f"{name!r} runs 0, 1, 2..., and is taken for the ids. If it only counts rows "
                    "the result is wrong, since ask() shuffles its ids: keep those. If it does "
                    f"hold them, pass id_column={name!r}.",
                    SkbvWarning,
                )
        return table.columns[candidates[0]] if is_sure else None
    if candidates or index is None or index.nlevels > 1:
        return None
    if isinstance(index, pd.RangeIndex) and index.name is None:
        # A column of a table has a name. A Series without one may be from a dict by id.
        if table.names != [None]:
            return None
        if index.equals(pd.RangeIndex(len(index))):
            warn(
                "These values have the index 0, 1, 2..., which only counts rows, so they are taken "
                "in the order of ask(). That is not the order of the ids. To be sure, pass "
                "pd.Series(values, index=asked.index), or a dict by id.",
                SkbvWarning,
            )
            ids = first_asked(ledger, len(index))
            return np.concatenate([ids, np.arange(len(ids), len(index))])
    return _level(table, 0)


def no_ids(table: Table, columns: Columns) -> ValueError:
    names = [table.names[column] for column in columns.may_be_ids]
    remedy = (
        f"If {names[0]!r} holds the ids that ask() gave, pass id_column={names[0]!r}."
        if names and not is_unnamed(names[0])
        else "Keep the ids that ask() gave, as a column or index named 'id', or keep its seeds."
    )
    if len(table.names) == 1 and set(str(table.names[0])) & set(";,\t"):
        remedy = "Read the file with the separator that it was saved with, or pass its path."
    return ValueError(
        f"The table has no id: its columns are {table.names}, and row numbers are not taken for "
        f"ids. {remedy} Nothing was recorded."
    )


def by_seed(table: Table, seeds: Array, points: Array, ledger: Ledger, index: SeedIndex) -> Array:
    """`points` has NaN for what was not echoed. Gives NaN for a row without a seed."""
    rows, ids = index.candidates(ledger, seeds)
    for row in np.setdiff1d(np.flatnonzero(~np.isnan(seeds)), rows)[:1]:
        raise table.refusal(
            row, "has no id, and a seed that ask() never gave. Is it another study's?"
        )
    asked = ledger.look_up(ids).asked
    distances = np.linalg.norm(np.nan_to_num((points[rows] - asked) / _spread(asked)), axis=1)
    order = np.lexsort([distances, rows])
    rows, ids, distances = rows[order], ids[order], distances[order]
    is_nearest = np.diff(rows, prepend=-1) > 0
    is_next = ~is_nearest & np.roll(is_nearest, 1)
    for row in rows[is_next & ~(distances > _CLEARLY_NEARER * np.roll(distances, 1))][:1]:
        raise table.refusal(
            row,
            "has no id, and its seed fits several evaluations. Keep the 'id' column that ask() "
            "gave, or its points with all their digits.",
        )
    found = np.full(len(seeds), np.nan)
    found[rows[is_nearest]] = ids[is_nearest]
    return found


def by_point(points: Array, ledger: Ledger) -> Array | None:
    """Gives NaN for a row without a point, and None unless each other row fits just one."""
    ids = np.concatenate([ledger.told_ids(), ledger.pending_ids()])
    asked, rows = ledger.look_up(ids).asked, np.flatnonzero(np.isfinite(points).all(axis=1))
    spread = _spread(asked)
    distances, nearest = KDTree(asked / spread).query(points[rows] / spread, k=2)
    if not (distances[:, 1] > _CLEARLY_NEARER * distances[:, 0]).all():
        return None
    found = np.full(len(points), np.nan)
    found[rows] = ids[nearest[:, 0]]
    return found


def _spread(points: Array) -> Array:
    spread = np.ptp(points, axis=0) if len(points) else np.ones(points.shape[1])
    return np.where(spread > 0, spread, np.inf)


def _level(table: Table, level: int) -> Array:
    assert table.index is not None
    labels = table.index.get_level_values(level)
    return labels.to_numpy() if labels.dtype.kind in "iuf" else labels.to_numpy(dtype=object)
