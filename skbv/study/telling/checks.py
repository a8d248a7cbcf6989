"""Comparing a table's n rows with the study's record of the same evaluations, its `Lines`.

An *echo* is a column that repeats what `ask` gave: an input, or the seed. Echoes show whether the
ids are right, and whether a program rounded its points. Here `points` and `seeds` are the echoes,
of shapes ``(n, p)`` and ``(n,)``, with NaN for what the table lacks. `values` are ``(n, k)``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.study.store.merging import agree
from skbv.study.study_log import Lines, StudyLog
from skbv.study.tables.table import Table

_LAST_DIGIT = 1e-14  # CSV and Excel keep about 15 digits, so a point this close was not moved.
# A point may be off for any reason by these shares of its step and of x. That takes in six digits.
_STEP_SLACK, SIX_DIGITS = 0.01, 1e-5
_THREE_DIGITS = 5e-3  # Rounding to so many digits is allowed even where it exceeds the steps.


def new_rows(table: Table, lines: Lines, values: Array, points: Array, replace: bool) -> Array:
    """Return which rows say something new. A repeat does no harm, but a contradiction is refused.

    With `replace`, a row may contradict the study, but not another row.
    """
    _, first, inverse = np.unique(lines.ids, return_index=True, return_inverse=True)
    first_with_id = first[inverse]
    is_settled = lines.told & (not replace)
    expected = np.where(is_settled[:, None], lines.values, values[first_with_id])
    table.refuse(
        ~agree(values, expected),
        lambda row: (
            f"conflicts with a duplicate: it has {values[row].squeeze()}, but this id already has "
            f"{expected[row].squeeze()}. "
            + ("To correct it, pass replace=True." if is_settled[row] else "Keep one of the two.")
        ),
    )
    is_first = lines.exists & (first_with_id == np.arange(inverse.size))
    is_changed = ~agree(values, lines.values) | is_moved(points, lines).any(axis=1)
    return is_first & (~lines.told | (replace & is_changed))


def is_moved(points: Array, lines: Lines) -> Array:
    """Return which of the ``(n, p)`` echoed inputs differ from the study's."""
    return abs(points - lines.points) > _LAST_DIGIT * abs(lines.points)


def check_echoes(
    table: Table,
    lines: Lines,
    is_new: Array,
    points: Array,
    seeds: Array,
    inputs: Sequence[Any],
    log: StudyLog,
) -> None:
    """Refuse a new row whose seed is not the one given, or whose point is more than rounded.

    Rounding may move an input by up to the widest step, unless it leaves all its values equal.
    """
    table.refuse(
        is_new & (abs(seeds - lines.seeds) > 0),
        lambda row: (
            f"has the seed {seeds[row]:.15g}, but ask() gave {lines.seeds[row]} for this id. Is it "
            "another study's? If the seeds were only rounded, leave that column out."
        ),
    )
    # Under `Direct` the last input is the step itself, whose centre is 0.
    centres = np.pad(log.plan.x[lines.rows], [(0, 0), (0, 1)])
    is_planned = is_new & ~lines.exploratory
    for name, got, asked, x, moved in zip(
        inputs, points.T, lines.asked.T, centres.T, is_moved(points, lines)[is_new].T
    ):
        if not moved.any():
            continue
        error, steps = abs(got - asked), abs(asked - x)
        slack = _STEP_SLACK * steps + SIX_DIGITS * abs(x)
        most = np.maximum(steps[is_new].max() + slack, _THREE_DIGITS * abs(x))
        is_wrong = is_new & (error > slack) & ~(is_rounding(got, asked) & (error <= most))
        remedy = "Check its id, and run"
        if not is_wrong.any():
            is_flat = len(set(np.sign(asked - x)[is_planned])) > 1 and np.ptp(got[is_planned]) == 0
            is_wrong, remedy = (
                is_planned & (steps > 0) & is_flat,
                "Rounding has lost the steps: run",
            )
        row = is_wrong.argmax()
        table.refuse(
            is_wrong,
            f"has {name}={got[row]:.10g}, but ask() gave {asked[row]:.10g}. {remedy} the points "
            "with more digits. If only this table was rounded, leave that column out; if the "
            "column is an output, name the outputs with columns=.",
        )


def is_rounding(got: Array, asked: Array) -> Array:
    """Return whether each number is the asked one with some of its last digits left off."""
    with np.errstate(all="ignore"):
        error = abs(got - asked)
        digits = got / 10 ** np.ceil(np.log10(error))
        is_shorter = abs(digits - digits.round()) < 1e-6
    return is_shorter | (error <= SIX_DIGITS * abs(asked))
