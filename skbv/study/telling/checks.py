"""Checking the rows of a table for `Study.tell` against the study's record of the same evaluations.

These checks find which rows are new, and refuse a row that contradicts an earlier value or that
seems to have the wrong id. An *echo* is a column that repeats what `Study.ask` gave: an input, or
the seed. Echoes show whether the ids are right, and whether the user's program rounded its points.

The table has n rows, p inputs and k outputs. `points` and `seeds` are the echoes, of shapes
``(n, p)`` and ``(n,)``, with NaN for what the table lacks. `values` is ``(n, k)``, and `lines` is
the study's record for the id of each row. An input's *step* is its distance from x, the point at
which the result is wanted.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.study.store.merging import agree
from skbv.study.study_log import Lines, StudyLog
from skbv.study.tables.table import Table

_LAST_DIGIT = 1e-14  # CSV and Excel keep about 15 digits, so a point this close was not moved.
# An echoed input may be off, for any reason, by the first share of its step plus the second share
# of |x|. The second covers rounding to six significant digits.
_STEP_SLACK, SIX_DIGITS = 0.01, 1e-5
# Rounding may move an input by this share of |x|, as three significant digits do, even if that is
# more than the steps.
_THREE_DIGITS = 5e-3


def new_rows(table: Table, lines: Lines, values: Array, points: Array, replace: bool) -> Array:
    """Return the ``(n,)`` mask of rows to record. Repeats are skipped, and contradictions refused.

    With `replace`, a row may contradict the study's earlier value, but not another row of the
    table.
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

    An echoed input is accepted if it is within a small slack of the one asked for. It is also
    accepted if it looks like a rounding of that input, and is off by no more than the widest step
    among the new rows plus the slack, or than rounding to three digits would explain.

    Rounding is refused all the same if it has lost the steps, so that an input has one value in
    rows that were asked for on different sides of x, or at x and beside it. Exploratory
    evaluations, which only try out how far an input can move, are left out of that test.
    """
    table.refuse(
        is_new & (abs(seeds - lines.seeds) > 0),
        lambda row: (
            f"has the seed {seeds[row]:.15g}, but ask() gave {lines.seeds[row]} for this id. Is it "
            "another study's? If the seeds were only rounded, leave that column out."
        ),
    )
    # Under the strategy `Direct`, a point has one more column, which is the step itself and so is
    # measured from 0. Otherwise `zip` drops the added column.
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
    """Return whether each number in `got` could be the one in `asked`, rounded or cut short.

    It could if it is a multiple of the smallest power of ten that is at least as large as their
    difference, or if the two agree to about six digits.
    """
    with np.errstate(all="ignore"):
        error = abs(got - asked)
        digits = got / 10 ** np.ceil(np.log10(error))
        is_shorter = abs(digits - digits.round()) < 1e-6
    return is_shorter | (error <= SIX_DIGITS * abs(asked))
