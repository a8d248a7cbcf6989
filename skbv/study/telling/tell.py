"""The body of `Study.tell`, which records a user's table of values in a study.

`tell` reads the table, finds which evaluation each row is and which columns hold the values, and
checks every row. Only then does it record the new values in the study's *log* of evaluations, so a
table that is refused changes nothing.

The table has n rows and k outputs. The *layout* of the outputs is their shape and labels, which the
first values fix for the whole study. A *lone output* is a single number, whose layout has no label.
The name of its column is therefore kept separately, to notice if a later table holds another
quantity. An *echo* is a column that repeats an input or the seed that `Study.ask` gave.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from skbv._checks import check_choice, check_flag
from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import OracleOutputError, SkbvWarning
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.study_log import StudyLog
from skbv.study.tables.sources import read_table
from skbv.study.tables.table import Table, as_list, folded, refusal, trimmed
from skbv.study.telling.checks import check_echoes, is_moved, new_rows
from skbv.study.telling.roles import Roles
from skbv.study.telling.seeds import SeedIndex

LONE_OUTPUT = "lone_output"  # In a study's header, this key holds the name of its one output.


def check_labels(names: Sequence[Any]) -> None:
    """Raise ValueError if two inputs have the same name as text, or one is ``id`` or ``seed``."""
    ((text, count),) = Counter(map(str, [*names, "id", "seed"])).most_common(1)
    if count > 1:
        raise ValueError(
            f"A study's tables would have two columns named {text!r}: they need 'id', 'seed' "
            "and a name for each input. Rename that input."
        )


def tell(
    log: StudyLog,
    seed_index: SeedIndex,
    inputs: Sequence[Any],
    source: Any,
    *,
    columns: Any,
    id_column: Any,
    replace: bool,
    on_failure: str | None,
    **options: Any,
) -> None:
    """Do what `Study.tell` describes. `inputs` are the names of the point's columns in `ask`."""
    replace, skips_failures = check_flag("replace", replace), log.plan.skip_failures
    if on_failure is not None:
        skips_failures = check_choice("on_failure", on_failure, ("raise", "skip")) == "skip"

    # Unless `columns` names the outputs, they are sought under the names that they had earlier.
    known, lone_name = log.outputs, log.header.get(LONE_OUTPUT)
    if known and known.axes:
        earlier = known.columns
    else:
        earlier = [] if lone_name in inputs else as_list(lone_name)
    names = [*as_list(id_column), *inputs, *(as_list(columns) or earlier)]
    table = read_table(source, names, **options)
    if not table.places.size:
        return

    log.jobs  # noqa: B018  # This proposes the round that is due.
    roles = Roles(table, inputs, id_column, columns, earlier)
    ids = roles.read_ids(log, seed_index)
    is_whole = (abs(ids) < 2**53) & (ids == np.floor(ids))
    lines = log.look_up(np.where(is_whole, ids, -1).astype(np.int64))
    value_columns, outputs = roles.find_values(ids, lines, known)
    values = table.numbers_in(value_columns)

    # A row with neither an id nor a value is a remark or a line of units, and is ignored. If all
    # rows are like that, all are checked, so that an unreadable cell is reported.
    is_row = ~np.isnan(ids) | ~np.isnan(values).all(axis=1)
    table.check_readable(value_columns, is_row if is_row.any() else ~is_row)
    table.refuse(
        is_row & ~is_whole, "has no whole number as its id. Copy it from ask(), or remove the row."
    )
    name = None if outputs.axes else _name_of_output(table, value_columns[0], inputs)
    if name and lone_name and columns is None:
        _check_name(name, lone_name, is_series=bool(table.outputs))
    values, layout = _in_known_layout(values, outputs, known)
    table.refuse(is_row & ~lines.exists, "has an unknown id. Use the ids that ask() gave.")
    points, seeds = roles.read_echoes()
    is_new = new_rows(table, lines, values, points, replace)
    check_echoes(table, lines, is_new, points, seeds, inputs, log)
    table.refuse(
        is_new & ~(np.isfinite(values).all(axis=1) | lines.exploratory | skips_failures),
        "is blank, NaN or inf. Leave out rows that have not been run; to count them as failed, "
        "pass on_failure='skip'.",
    )

    if is_new.any():
        really_run = np.where(is_moved(points, lines), points, lines.points)
        log.record(lines.ids[is_new], values[is_new], layout, really_run[is_new])
        if name and not lone_name and np.isfinite(values).any():
            log.header = log.header | {LONE_OUTPUT: name}


def _name_of_output(table: Table, column: int, inputs: Sequence[Any]) -> str | None:
    """Return the name of a lone output, or None if its column's name says nothing."""
    name = table.names[column]
    # Arithmetic on a column of `ask` gives a Series that keeps that column's name.
    is_inherited = table.outputs and name in (*inputs, "seed")
    return trimmed(name) if isinstance(name, str) and not is_inherited else None


def _check_name(name: str, earlier: str, *, is_series: bool) -> None:
    """Raise ValueError if a lone output is named neither as it was `earlier` nor ``value``.

    Only warn if the values came as a Series, or if the earlier name was ``value``.
    """
    if folded(name) not in (folded(earlier), "value"):
        problem = (
            f"These values are named {name!r}, but the earlier ones were named {earlier!r}. If "
            f"they are the same output, name them 'value', or pass a table with columns={name!r}."
        )
        if not (is_series or folded(earlier) == "value"):
            raise refusal(problem)
        # Neither the name of a Series nor "value" says much about what the numbers are.
        warn(problem, SkbvWarning)


def _in_known_layout(values: Array, given: Outputs, known: Outputs | None) -> tuple[Array, Any]:
    """Return the ``(n, k)`` values with their outputs in the study's order, and their layout.

    `given` is the table's layout, and `known` is the study's, or None if it has none yet.
    """
    if not np.isfinite(values).any():  # Failures have no layout of their own.
        return np.full((len(values), (known or NUMBER).width), np.nan), known
    layout = known or given
    try:
        return layout.align(values, given), layout
    except OracleOutputError:
        raise refusal(
            f"These values hold {given}, but the earlier ones held {known}. Name the value "
            "columns with columns=."
        ) from None
