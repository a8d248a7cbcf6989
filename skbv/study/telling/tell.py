"""Recording a table in a study: find its ids and its values, check every row, and then record."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from skbv._checks import check_choice, check_flag
from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import OracleOutputError, SkbvWarning
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.study_log import Lines, StudyLog
from skbv.study.tables.sources import read_table
from skbv.study.tables.table import Table, as_list, folded, refusal, trimmed, vector
from skbv.study.telling.checks import SIX_DIGITS, check_echoes, is_moved, is_rounding, new_rows
from skbv.study.telling.identity import infer_ids, may_hold_ids
from skbv.study.telling.seeds import SeedIndex

LONE_OUTPUT = "lone_output"  # In a study's header, this key holds the name of its one output.


def check_labels(names: Sequence[Any]) -> None:
    """Refuse inputs that a table could not tell from each other, or from its own columns."""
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

    # The outputs are sought under the names that are chosen now, or else under the earlier ones.
    known, lone_name = log.outputs, log.header.get(LONE_OUTPUT)
    chosen = as_list(columns)
    earlier = [] if lone_name in (None, *inputs) else [lone_name]
    earlier = known.columns if known and known.axes else earlier
    wanted, id_name = chosen or earlier, "id" if id_column is None else id_column
    table = read_table(source, [id_name, *inputs, *wanted], **options)
    if not table.places.size:
        return
    found = table.find([id_name, *inputs, "seed", *wanted, "value"])
    for name in as_list(id_column) + ([] if table.outputs else chosen):
        if name not in found:
            raise refusal(f"The table has no column {name!r}; it has {table.names}.")

    # Find which evaluation each row is. An echo is a column that repeats an input or the seed.
    log.jobs  # noqa: B018  # This proposes the round that is due.
    echoes = {name: found[name] for name in found.keys() & {*inputs, "seed"} - {*chosen}}
    candidates = [] if table.outputs else may_hold_ids(table, [*found.values()])
    if id_name in found:
        ids, table.ids = table.numbers(found[id_name]), table.columns[found[id_name]]
    else:
        echoed = _read_echoes(table, echoes, inputs)
        ids = table.ids = infer_ids(table, candidates, *echoed, log, seed_index)
    is_whole = (abs(ids) < 2**53) & (ids == np.floor(ids))
    lines = log.look_up(np.where(is_whole, ids, -1).astype(np.int64))

    # Find the values among the other columns.
    echoes = {name: c for name, c in echoes.items() if _is_echo(table, c, name, inputs, lines)}
    taken = {found.get(id_name), *candidates, *echoes.values()}
    value_columns, outputs = table.value_columns(found, wanted, taken)
    if is_whole.any() and len(value_columns) > max(1, len(wanted)) and not table.outputs:
        # A copy of the ids is no output, and nor is an input whose name a code page has garbled.
        may_be_garbled = [name not in echoes and not str(name).isascii() for name in inputs]
        taken |= _copies(table, value_columns, [ids, *lines.asked.T[may_be_garbled]])
        value_columns, outputs = table.value_columns(found, wanted, taken)
    if isinstance(columns, list) and not table.outputs:
        outputs = vector(columns)
    elif known and [*map(found.get, earlier)] == value_columns and not chosen:
        outputs = known
    values = table.numbers_in(value_columns)

    # Check every row. One with neither an id nor a value is a note, or a line of units.
    is_row = ~np.isnan(ids) | ~np.isnan(values).all(axis=1)
    table.check_readable(value_columns, is_row if is_row.any() else ~is_row)
    table.refuse(
        is_row & ~is_whole, "has no whole number as its id. Copy it from ask(), or remove the row."
    )
    name = None if outputs.axes else _name_of_output(table, value_columns[0], inputs)
    if name and lone_name and not chosen:
        _check_name(name, lone_name, is_series=bool(table.outputs))
    values, layout = _in_known_layout(values, outputs, known)
    table.refuse(is_row & ~lines.exists, "has an unknown id. Use the ids that ask() gave.")
    points, seeds = _read_echoes(table, echoes, inputs)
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


def _read_echoes(
    table: Table, echoes: dict[Any, int], inputs: Sequence[Any]
) -> tuple[Array, Array]:
    """Return the table's ``(n, p)`` points and ``(n,)`` seeds, with NaN for those that it lacks."""
    return table.numbers_in(map(echoes.get, inputs)), table.numbers(echoes.get("seed"))


def _is_echo(table: Table, column: int, name: Any, inputs: Sequence[Any], lines: Lines) -> bool:
    """Return whether the column that was found for `name` repeats that input, or the seed.

    If its name could be an output's, as ``A`` could beside an input ``a``, its numbers decide.
    """
    if name == "seed" or (name != "value" and trimmed(table.names[column]) == trimmed(name)):
        return True
    got, asked = table.numbers(column), lines.asked[:, inputs.index(name)]
    # If the ids are wrong, an echo holds the points of other rows.
    fits = np.isin(got, asked) | (is_rounding(got, asked) & np.isclose(got, asked, 0.01, 0))
    return fits.sum() > lines.exists.sum() / 2


def _copies(table: Table, columns: list[int], originals: list[Array]) -> set[int]:
    """Return those of the columns that equal one of the `originals`, to six digits."""
    return {
        column
        for column in columns
        for original in originals
        if np.allclose(table.numbers(column), original, SIX_DIGITS, 0, equal_nan=True)
    }


def _name_of_output(table: Table, column: int, inputs: Sequence[Any]) -> str | None:
    """Return the name of a lone output, or None if its column's name says nothing."""
    name = table.names[column]
    # Arithmetic on a column of `ask` gives a Series that keeps that column's name.
    is_inherited = table.outputs and name in (*inputs, "seed")
    return trimmed(name) if isinstance(name, str) and not is_inherited else None


def _check_name(name: str, earlier: str, *, is_series: bool) -> None:
    """Refuse a lone output that is named neither as it was `earlier` nor ``value``."""
    if folded(name) not in (folded(earlier), "value"):
        problem = (
            f"These values are named {name!r}, but the earlier ones were named {earlier!r}. If "
            f"they are the same output, name them 'value', or pass a table with columns={name!r}."
        )
        if not (is_series or folded(earlier) == "value"):
            raise refusal(problem)
        warn(problem, SkbvWarning)  # Neither a Series's name nor "value" says much.


def _in_known_layout(values: Array, given: Outputs, known: Outputs | None) -> tuple[Array, Any]:
    """Return the ``(n, k)`` values in the layout of the earlier ones if any, and their layout."""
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
