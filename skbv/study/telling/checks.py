"""Told rows against what was asked and what was told before."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.study.ledger import Ledger, Lines
from skbv.study.store.merging import agree
from skbv.study.telling.columns import LONE_OUTPUT
from skbv.study.telling.told import Told

_LAST_DIGIT = 1e-14  # CSV and Excel keep about 15, so a point that is this close was not moved
# A point may be off for any reason by these shares of its step and of x. That takes in six digits.
_STEP_SLACK, _DIGITS_SLACK = 0.01, 1e-5
_THREE_DIGITS = 5e-3


def record(
    told: Told, ledger: Ledger, inputs: Sequence[Any], *, replace: bool, skip_failures: bool
) -> None:
    """Check every row, and then record those that are news."""
    lines = ledger.look_up(told.ids)
    _, first, inverse = np.unique(told.ids, return_index=True, return_inverse=True)
    _check_repeats(told, told.values[first][inverse], "Keep one of the two.")
    for entry in np.flatnonzero(~lines.exists)[:1]:
        raise told.refusal(entry, "has an unknown id. Use the ids that ask() gave.")
    if not replace:
        earlier = np.where(lines.told[:, None], lines.values, told.values)
        _check_repeats(told, earlier, "To correct it, pass replace=True.")

    is_moved = abs(told.points - lines.points) > _LAST_DIGIT * abs(lines.points)
    is_changed = ~agree(told.values, lines.values) | is_moved.any(axis=1)
    news = np.sort(first[(~lines.told | (replace & is_changed))[first]])
    for entry in news[abs(told.seeds[news] - lines.seeds[news]) > 0][:1]:
        raise told.refusal(
            entry,
            f"has the seed {told.seeds[entry]:.15g}, but ask() gave {lines.seeds[entry]} for this "
            "id. Is it another study's? If the seeds were only rounded, leave that column out.",
        )
    centres = np.pad(ledger.plan.x[lines.rows[news]], [(0, 0), (0, int(ledger.is_direct))])
    for i in np.flatnonzero(is_moved[news].any(axis=0)).tolist():
        _check_input(told, lines, news, i, inputs[i], centres[:, i])
    if not skip_failures:
        failed = ~np.isfinite(told.values).all(axis=1) & ~lines.exploratory
        for entry in news[failed[news]][:1]:
            raise told.refusal(
                entry,
                "is blank, NaN or inf. Leave out rows that have not been run; to count them as "
                "failed, pass on_failure='skip'.",
            )
    if len(news):
        really_run = np.where(is_moved, told.points, lines.points)
        ledger.record(told.ids[news], told.values[news], told.outputs, really_run[news])
        if told.name and np.isfinite(told.values).any():
            ledger.header = ledger.header | {LONE_OUTPUT: told.name}


def is_rounding(got: Array, asked: Array) -> Array:
    """Whether each is the asked number with some of its digits left off."""
    with np.errstate(all="ignore"):
        error = abs(got - asked)
        digits = got / 10 ** np.ceil(np.log10(error))
        is_shorter = abs(digits - np.round(digits)) < 1e-6
    return is_shorter | (error <= _DIGITS_SLACK * abs(asked))


def _check_repeats(told: Told, expected: Array, remedy: str) -> None:
    for entry in np.flatnonzero(~agree(told.values, expected))[:1]:
        raise told.refusal(
            entry,
            f"conflicts with a duplicate: it has {told.values[entry].squeeze()}, but this id "
            f"already has {expected[entry].squeeze()}. {remedy}",
        )


def _check_input(told: Told, lines: Lines, news: Array, i: int, name: Any, x: Array) -> None:
    """Points that were run rounded are of use, unless the rounding swamps the steps."""
    got, asked = told.points[news, i], lines.asked[news, i]
    error, steps = abs(got - asked), abs(asked - x)
    slack = _STEP_SLACK * steps + _DIGITS_SLACK * abs(x)
    most = np.maximum(steps.max() + slack, _THREE_DIGITS * abs(x))
    is_off = (error > slack) & ~(is_rounding(got, asked) & (error <= most))
    for entry in np.flatnonzero(is_off)[:1]:
        raise told.refusal(
            news[entry],
            f"has {name}={got[entry]:.10g}, but ask() gave {asked[entry]:.10g}. Check its id, and "
            "run the points with more digits. If only this table was rounded, leave that column "
            "out; if the column is an output, name the outputs with columns=.",
        )
    planned = ~lines.exploratory[news]
    sides = set(np.sign(asked - x)[planned])
    if len(sides) > 1 and np.ptp(got[planned]) == 0:
        entry = np.flatnonzero(planned & (steps > 0))[0]
        raise told.refusal(
            news[entry],
            f"has {name}={got[entry]:.10g} like every other row, but ask() gave "
            f"{asked[entry]:.10g}: rounding has lost the steps. Run the points with more digits.",
        )
