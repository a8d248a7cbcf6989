"""Reading a table of simulator runs that were made outside skbv, as arrays of points and values.

Here a *run* is one row of the table: a column for each input, found by its label, and one or more
outputs. Such tables are passed to `Study.add`, or as ``runs=`` to the functions that estimate or
minimize. A run with a blank, NaN or inf has failed, and is left out with a warning.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import FailedRunsWarning
from skbv.study.plan import EarlierRuns
from skbv.study.tables.sources import read_table
from skbv.study.tables.table import ID_LIKE, as_list

# A row of totals needs this many rows above it, and may be off by this share through rounding.
_FEWEST_SUMMED, _ROUNDED = 5, 1e-3


def read_runs(
    source: Any, names: Sequence[Any], *, columns: Any = None, **options: Any
) -> EarlierRuns:
    """Return the runs in a table, which is read as `Study.tell` reads one, with its options.

    `names` are the inputs' labels, and `columns` may name the outputs.
    """
    if isinstance(source, list | tuple | np.ndarray):
        raise TypeError(
            f"The runs must be one DataFrame, dict or path; got {type(source).__name__}. "
            "Join several tables with pd.concat, and name an array's columns with pd.DataFrame."
        )
    wanted = as_list(columns)
    table = read_table(source, [*names, *wanted], **options)
    found = table.find([*names, *wanted, "value", "seed"])
    if absent := [name for name in [*names, *wanted] if name not in found]:
        raise ValueError(
            f"The runs have no column {absent[0]!r}; they have {table.names}. They need one for "
            f"each input, named {list(names)}, and the outputs. To name the inputs otherwise, pass "
            "x as a dict or a Series. If a file's names are garbled, save it as UTF-8."
        )
    inputs = [found[name] for name in names]
    ids = [column for column, name in enumerate(table.names) if ID_LIKE.fullmatch(str(name))]
    taken = [*inputs, *ids, found.get("seed")]
    value_columns, outputs = table.value_columns(found, wanted, taken)
    cells = table.numbers_in([*inputs, *value_columns])
    # A row with no number at all is a remark or a line of units, and is not counted as a failure.
    is_run: Any = ~np.isnan(cells).all(axis=1)
    table.check_readable([*inputs, *value_columns], is_run)
    is_sound = np.isfinite(cells).all(axis=1)
    if not is_sound.any():
        raise ValueError(f"None of the runs has a number for each of {table.names}.")
    if n_failed := int((is_run & ~is_sound).sum()):
        warn(
            f"{n_failed} of the {is_run.sum()} runs in the table have a blank, NaN or inf, and "
            "were left out. If failures are tied to the outcome, they bias the estimate.",
            FailedRunsWarning,
        )
    sound = cells[is_sound]
    points, values = np.hsplit(sound[:-1] if _ends_with_total(sound) else sound, [len(inputs)])
    return EarlierRuns(points, values, outputs, n_failed)


def _ends_with_total(cells: Array) -> bool:
    """Return whether the last row is the sum of the others, and no mere row of zeros."""
    if len(cells) <= _FEWEST_SUMMED:
        return False
    others, last = cells[:-1], cells[-1]
    slack = _ROUNDED * abs(others).sum(axis=0)
    return bool((abs(last - others.sum(axis=0)) <= slack).all() and (abs(last) > slack).any())


def without_copies(points: Array, values: Array) -> tuple[Array, Array]:
    """Return the points and values with each row once, if its repeats are no new evidence.

    Rows repeat if a file was appended twice, or a model has a fixed seed. Counts also tie by
    chance, but then some point has more than one outcome. Only copies of the whole table are
    left out of such runs.
    """
    rows = np.hstack([points, values])
    _, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    _, point = np.unique(points[first], axis=0, return_inverse=True)
    of_noisy_points = counts[np.bincount(point.ravel())[point.ravel()] > 1]
    is_whole = (values % 1 == 0).all()
    ties_by_chance = len(of_noisy_points) and (is_whole or np.ptp(of_noisy_points))
    kept = np.sort(first.repeat(counts // np.gcd.reduce(counts) if ties_by_chance else 1))
    return points[kept], values[kept]
