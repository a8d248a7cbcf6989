"""Finding which evaluation each row is, when a table for `Study.tell` has no column named ``id``.

`Study.ask` gives each evaluation an id, a seed and a point, and the user's table of values may have
kept any of them. A wrong match would silently give a wrong result, so a doubtful table is refused
or gets a warning. The first of these ways that fits is used:

1. The row's seed, together with its point where several evaluations share that seed.
2. A column with a name such as ``run_id``, or an unnamed first column, or else the index. Row
   numbers look just like ids, so an unnamed column or a default index that only counts the rows is
   not taken for them. An unnamed Series with a default index is taken to be in the order of
   `Study.ask`, with a warning.
3. The row's point alone.

Each way gives the ``(n,)`` ids of the table's n rows, with NaN for a row that has none. A point has
p inputs, and `log` is the study's record of its evaluations.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.study.study_log import StudyLog
from skbv.study.tables.table import ID_LIKE, Table, is_unnamed, refusal
from skbv.study.telling.seeds import SeedIndex

# A row is matched to its nearest evaluation only if the second nearest is over this many times as
# far.
_CLEARLY_NEARER = 3
# In the search for the nearest evaluation, the seed is one more coordinate, multiplied by this. The
# inputs are scaled to a range of 1, so any difference in the seed outweighs them.
_SEED_WEIGHT = 2.0**20


def may_hold_ids(table: Table, taken: list[int]) -> list[int]:
    """Return the columns that may hold the ids under another name than ``id``.

    These are the columns that have a name such as ``run_id``, hold no fractions and are not
    `taken`. If there are none, an unnamed first column is returned, since pandas and R save an
    index that way.
    """
    named = [
        column
        for column, name in enumerate(table.names)
        if ID_LIKE.fullmatch(str(name))
        and column not in taken
        and not (table.numbers(column) % 1 > 0).any()
    ]
    return named or ([0] if len(table.names) > 1 and is_unnamed(table.names[0]) else [])


def infer_ids(
    table: Table,
    candidates: list[int],
    points: Array,
    seeds: Array,
    log: StudyLog,
    seed_index: SeedIndex,
) -> Array:
    """Return the rows' ids, or refuse the table. `candidates` are columns that may hold them.

    The ``(n, p)`` `points` and the ``(n,)`` `seeds` have NaN for what the table lacks.
    """
    has_seeds = not np.isnan(seeds).all()
    if has_seeds:
        with suppress(ValueError):
            return _by_seed(table, points, seeds, log, seed_index)
    ids = _by_column(table, candidates, log) if candidates else _by_index(table, log)
    if ids is not None:
        return ids
    if has_seeds:  # Nothing else fits, so this now raises what is wrong with the seeds.
        return _by_seed(table, points, seeds, log, seed_index)
    has_point: Any = np.isfinite(points).all(axis=1)
    if has_point.any():
        given = log.look_up(log.given_ids())
        spread = _spread(given.asked)
        ids, is_unclear = _nearest(points / spread, has_point, given.asked / spread, given.ids)
        if not is_unclear.any():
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


def _by_column(table: Table, candidates: list[int], log: StudyLog) -> Array | None:
    """Return the numbers in the first candidate column, or None if they may not be the ids.

    A column with no name must not merely count the rows from 0 or 1. A column such as ``run_id``
    must be the only candidate, and must hold exactly the ids that are pending.
    """
    first, *others = candidates
    name, ids = table.names[first], table.numbers(first)
    filled = ids[~np.isnan(ids)]
    counts_from = filled[0] if filled.size and (np.diff(filled) == 1).all() else None
    if is_unnamed(name):
        return None if counts_from in (0, 1) else ids
    if others or not np.array_equal(np.sort(filled), log.pending_ids()):
        return None
    if counts_from == 0 and filled.size > 1:
        warn(
            f"{name!r} runs 0, 1, 2..., and is taken for the ids. If it only counts rows the "
            "result is wrong, since ask() shuffles its ids: keep those. If it does hold them, pass "
            f"id_column={name!r}.",
            SkbvWarning,
        )
    return ids


def _by_index(table: Table, log: StudyLog) -> Array | None:
    """Return the ids that the index of a frame or a Series gives, or None if it gives none.

    An index that the user made is taken for the ids. A default index only counts rows, and gives
    None unless the table is an unnamed Series. If that Series has the index 0, 1, 2..., its values
    are taken to be in the order of `Study.ask`, with a warning. With any other range, the range is
    taken for the ids.
    """
    index = table.index
    if index is None or index.nlevels > 1:
        return None
    if isinstance(index, pd.RangeIndex) and index.name is None:
        if table.names != [None]:  # A column that was taken from a table has a name.
            return None
        if index.equals(pd.RangeIndex(index.size)):
            warn(
                "These values have the index 0, 1, 2..., which only counts rows, so they are taken "
                "in the order of ask(). That is not the order of the ids. To be sure, pass "
                "pd.Series(values, index=asked.index), or a dict by id.",
                SkbvWarning,
            )
            asked = log.asking_order(index.size, told_too=True)
            return np.append(asked, index[asked.size :])
    return pd.to_numeric(index, errors="coerce").to_numpy(float)


def _by_seed(
    table: Table, points: Array, seeds: Array, log: StudyLog, seed_index: SeedIndex
) -> Array:
    """Return for each row the id of the nearest point among the evaluations that have its seed.

    Several evaluations share a seed under common random numbers. The table is refused if a seed is
    unknown, or if no point is clearly the nearest.
    """
    has_seed = ~np.isnan(seeds)
    given = log.look_up(seed_index.ids_with(seeds, log))
    table.refuse(
        has_seed & ~np.isin(seeds, given.seeds),
        "has no id, and a seed that ask() never gave. Is it another study's?",
    )
    spread = _spread(given.asked)
    told = np.column_stack([_SEED_WEIGHT * seeds, points / spread])
    asked = np.column_stack([_SEED_WEIGHT * given.seeds, given.asked / spread])
    ids, is_unclear = _nearest(told, has_seed, asked, given.ids)
    table.refuse(
        is_unclear,
        "has no id, and its seed fits several evaluations. Keep the 'id' column that ask() gave, "
        "or its points with all their digits.",
    )
    return ids


def _nearest(told: Array, is_sought: Array, asked: Array, ids: Array) -> tuple[Array, Array]:
    """Return the id of the asked point nearest to each sought row, and which rows are in doubt.

    `told` is ``(n, d)``, and `asked` is ``(m, d)`` with these ``(m,)`` `ids`. Only the coordinates
    that every sought row has are compared.
    """
    is_used = np.isfinite(told[is_sought]).all(axis=0)
    # An asked point that lacks one of those inputs is put out of reach.
    tree = KDTree(np.nan_to_num(asked[:, is_used], nan=1e100), balanced_tree=False)
    distances, nearest = tree.query(np.nan_to_num(told[:, is_used]), k=2)
    best, second = distances.T
    return np.where(is_sought, ids[nearest[:, 0]], np.nan), is_sought & (
        second <= _CLEARLY_NEARER * best
    )


def _spread(points: Array) -> Array:
    """Return each input's range, as its unit of distance.

    An input that never moves gets inf, so that it adds nothing to any distance.
    """
    spread = np.fmax.reduce(points) - np.fmin.reduce(points)
    return np.where(spread > 0, spread, np.inf)
