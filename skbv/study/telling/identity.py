"""Which evaluation each row of a table is: by its id, or else by its seed and point.

Row numbers look just like ids, so a column or index that is not named ``id`` must earn the role.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.study.ledger import Ledger
from skbv.study.tables.table import Table, is_unnamed, refusal
from skbv.study.telling.seeds import SeedIndex

# A row is taken for its nearest point only if the next is this many times further away.
_CLEARLY_NEARER = 3


def infer_ids(
    table: Table,
    candidates: list[int],
    points: Array,
    seeds: Array,
    ledger: Ledger,
    index: SeedIndex,
) -> Array:
    """For a table with no column named ``id``. `candidates` are columns that may hold them.

    `points` and `seeds` have NaN for what the table lacks, and so has the result.
    """
    has_seeds = not np.isnan(seeds).all()
    if has_seeds:
        with suppress(ValueError):
            return _by_seed(table, seeds, points, ledger, index)
    ids = _by_column(table, candidates, ledger) if candidates else _by_index(table, ledger)
    if ids is None:
        ids = (
            _by_seed(table, seeds, points, ledger, index)
            if has_seeds
            else _by_point(points, ledger)
        )
    if ids is not None:
        return ids
    name = table.names[candidates[0]] if candidates else ""
    remedy = "" if is_unnamed(name) else f" If {name!r} holds them, pass id_column={name!r}."
    if len(table.names) == 1 and set(str(table.names[0])) & set(";,\t"):
        remedy = " Read the file with the separator that it was saved with, or pass its path."
    raise refusal(
        f"The table has no id: its columns are {table.names}, and row numbers are not taken for "
        "ids. Keep the ids that ask() gave, as a column or index named 'id', or keep its seeds."
        f"{remedy}"
    )


def _by_column(table: Table, candidates: list[int], ledger: Ledger) -> Array | None:
    """One with no name must not merely count. One such as run_id must hold the ids that are out."""
    name, ids = table.names[candidates[0]], table.numbers(candidates[0])
    filled = ids[~np.isnan(ids)]
    counts_from = filled[0] if len(filled) and (np.diff(filled) == 1).all() else None
    if is_unnamed(name):
        return None if counts_from in (0, 1) else ids
    if len(candidates) > 1 or not np.array_equal(np.sort(filled), ledger.pending_ids()):
        return None
    if counts_from == 0 and len(filled) > 1:
        warn(
            f"{name!r} runs 0, 1, 2..., and is taken for the ids. If it only counts rows the "
            "result is wrong, since ask() shuffles its ids: keep those. If it does hold them, pass "
            f"id_column={name!r}.",
            SkbvWarning,
        )
    return ids


def _by_index(table: Table, ledger: Ledger) -> Array | None:
    """An index of the user's own making, or else the order of `ask` for a bare Series."""
    index = table.index
    if index is None or index.nlevels > 1:
        return None
    if isinstance(index, pd.RangeIndex) and index.name is None:
        if table.names != [None]:  # A column that was taken from a table has a name.
            return None
        if index.equals(pd.RangeIndex(len(index))):
            warn(
                "These values have the index 0, 1, 2..., which only counts rows, so they are taken "
                "in the order of ask(). That is not the order of the ids. To be sure, pass "
                "pd.Series(values, index=asked.index), or a dict by id.",
                SkbvWarning,
            )
            asked = ledger.asking_order(len(index), told_too=True)
            return np.concatenate([asked, index[len(asked) :]])
    return pd.to_numeric(index, errors="coerce").to_numpy(float)


def _by_seed(table: Table, seeds: Array, points: Array, ledger: Ledger, index: SeedIndex) -> Array:
    """Where evaluations share a seed, as they do under CRN, the nearest point decides."""
    rows, ids = index.candidates(ledger, seeds)
    every = np.arange(len(seeds))
    table.refuse(
        ~np.isnan(seeds) & ~np.isin(every, rows),
        "has no id, and a seed that ask() never gave. Is it another study's?",
    )
    asked = ledger.look_up(ids).asked
    distances = np.linalg.norm(np.nan_to_num((points[rows] - asked) / _spread(asked)), axis=1)
    nearest = np.full(len(seeds), np.inf)
    np.minimum.at(nearest, rows, distances)
    is_near = distances <= _CLEARLY_NEARER * nearest[rows]
    table.refuse(
        np.bincount(rows[is_near], minlength=len(seeds)) > 1,
        "has no id, and its seed fits several evaluations. Keep the 'id' column that ask() gave, "
        "or its points with all their digits.",
    )
    found = np.full(len(seeds), np.nan)
    found[rows[is_near]] = ids[is_near]
    return found


def _by_point(points: Array, ledger: Ledger) -> Array | None:
    """None unless each row that has a point fits just one evaluation."""
    ids, has_point = ledger.given_ids(), np.isfinite(points).all(axis=1)
    asked = ledger.look_up(ids).asked
    spread = _spread(asked)
    distances, nearest = KDTree(asked / spread).query(points[has_point] / spread, k=2)
    if not (has_point.any() and (distances[:, 1] > _CLEARLY_NEARER * distances[:, 0]).all()):
        return None
    found = np.full(len(points), np.nan)
    found[has_point] = ids[nearest[:, 0]]
    return found


def _spread(points: Array) -> Array:
    spread = np.ptp(points, axis=0)
    return np.where(spread > 0, spread, np.inf)
