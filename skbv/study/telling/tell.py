"""From a table to the study's log: find the ids and the values, check every row, and record."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace as with_changes
from typing import Any

import numpy as np

from skbv._checks import check_choice, check_flag
from skbv._typing import Array
from skbv._warn import warn
from skbv.exceptions import OracleOutputError, SkbvWarning
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.study.ledger import Ledger, Lines
from skbv.study.store.merging import agree
from skbv.study.tables.sources import read_table
from skbv.study.tables.table import (
    Table,
    folded,
    is_unnamed,
    looks_like_id,
    refusal,
    trimmed,
    vector,
)
from skbv.study.telling.identity import infer_ids
from skbv.study.telling.seeds import SeedIndex

LONE_OUTPUT = "lone_output"  # In a study's header, this is the name of its one output.
_LAST_DIGIT = 1e-14  # CSV and Excel keep about 15 digits, so a point this close was not moved.
# A point may be off for any reason by these shares of its step and of x. That takes in six digits.
_STEP_SLACK, _DIGITS_SLACK = 0.01, 1e-5
_THREE_DIGITS = 5e-3


def check_labels(names: Sequence[Any]) -> None:
    """Refuse inputs that a table could not tell from each other, or from its own columns."""
    text, count = Counter(map(str, [*names, "id", "seed"])).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"A study's tables would have two columns named {text!r}: they need 'id', 'seed' "
            "and a name for each input. Rename that input."
        )


def tell(
    ledger: Ledger,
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
    """See `Study.tell`. `inputs` are the names of the point's columns in `Study.ask`."""
    replace, skips_failures = check_flag("replace", replace), ledger.plan.skip_failures
    if on_failure is not None:
        skips_failures = check_choice("on_failure", on_failure, ("raise", "skip")) == "skip"

    # The values are in the columns that are chosen now, or else in those that were told earlier.
    known, told_as = ledger.outputs, ledger.header.get(LONE_OUTPUT)
    chosen = columns if isinstance(columns, list) else [] if columns is None else [columns]
    earlier = [] if told_as in (None, *inputs) else [told_as]
    earlier = known.columns if known and known.axes else earlier
    wanted, id_name = chosen or earlier, "id" if id_column is None else id_column
    table = read_table(source, [id_name, *inputs, *wanted], **options)
    if not len(table.places):
        return
    ledger.jobs  # noqa: B018  # This proposes the round that is due.
    found = table.find([id_name, *inputs, "seed", *wanted, "value"])
    for name in [*([] if table.outputs else chosen), *([] if id_column is None else [id_column])]:
        if name not in found:
            raise refusal(f"The table has no column {name!r}; it has {table.names}.")

    # An echo is a column that repeats what `ask` gave: an input, or the seed.
    echoes = {
        name: found[name] for name in (*inputs, "seed") if name in found and name not in chosen
    }
    candidates = [] if table.outputs else _may_be_ids(table, found)
    if id_name in found:
        ids, id_cells = table.numbers(found[id_name]), table.columns[found[id_name]]
    else:
        echoed = _echoed(table, echoes, inputs)
        ids = id_cells = infer_ids(table, candidates, *echoed, ledger, seed_index)
    is_whole = (abs(ids) < 2**53) & (ids == np.floor(ids))
    lines = ledger.look_up(np.where(is_whole, ids, -1).astype(np.int64))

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
    elif known and [found.get(name) for name in earlier] == value_columns and not chosen:
        outputs = known
    values = np.column_stack([table.numbers(column) for column in value_columns])

    # A row with neither an id nor a value is a note, or a line of units.
    is_row = ~np.isnan(ids) | ~np.isnan(values).all(axis=1)
    table.check_readable(value_columns, is_row if is_row.any() else ~is_row, id_cells)
    table.refuse(
        is_row & ~is_whole,
        "has no whole number as its id. Copy it from ask(), or remove the row.",
        id_cells,
    )
    name = not outputs.axes and _lone_name(table, value_columns[0], inputs, not chosen and told_as)
    values, layout = _in_known_layout(values[is_row], outputs, known)
    points, seeds = (part[is_row] for part in _echoed(table, echoes, inputs))
    lines = lines if is_row.all() else ledger.look_up(lines.ids[is_row])
    table = with_changes(table, places=table.places[is_row])

    # Every row is checked before any is recorded.
    is_news = _news(table, lines, values, points, replace)
    _check_echoes(table, lines, is_news, points, seeds, inputs, ledger)
    table.refuse(
        is_news & ~(np.isfinite(values).all(axis=1) | lines.exploratory | skips_failures),
        "is blank, NaN or inf. Leave out rows that have not been run; to count them as failed, "
        "pass on_failure='skip'.",
        lines.ids,
    )
    if is_news.any():
        really_run = np.where(_is_moved(points, lines), points, lines.points)
        ledger.record(lines.ids[is_news], values[is_news], layout, really_run[is_news])
        if name and not told_as and np.isfinite(values).any():
            ledger.header = ledger.header | {LONE_OUTPUT: name}


def _may_be_ids(table: Table, found: dict[Any, int]) -> list[int]:
    """Columns such as ``run_id`` that hold no fractions, or else a first one without a name."""
    named = [
        column
        for column, name in enumerate(table.names)
        if looks_like_id(name)
        and column not in found.values()
        and not (table.numbers(column) % 1 > 0).any()
    ]
    return named or ([0] if len(table.names) > 1 and is_unnamed(table.names[0]) else [])


def _echoed(table: Table, echoes: dict[Any, int], inputs: Sequence[Any]) -> tuple[Array, Array]:
    """The points and the seeds as they came back, with NaN where they did not."""
    blank = np.full(len(table.places), np.nan)
    *points, seeds = (table.numbers(echoes[n]) if n in echoes else blank for n in (*inputs, "seed"))
    return np.column_stack(points), seeds


def _is_echo(table: Table, column: int, name: Any, inputs: Sequence[Any], lines: Lines) -> bool:
    """Where the name could be an output's, as ``A`` for ``a`` could, the numbers decide."""
    if name == "seed" or (name != "value" and trimmed(table.names[column]) == trimmed(name)):
        return True
    got, asked = table.numbers(column), lines.asked[:, inputs.index(name)]
    # If the ids are wrong, an echo holds the points of other rows.
    fits = np.isin(got, asked) | (_is_rounding(got, asked) & np.isclose(got, asked, 0.01, 0))
    return bool(2 * fits.sum() > lines.exists.sum())


def _copies(table: Table, columns: list[int], originals: list[Array]) -> set[int]:
    return {
        column
        for column in columns
        for original in originals
        if np.allclose(table.numbers(column), original, _DIGITS_SLACK, 0, equal_nan=True)
    }


def _lone_name(table: Table, column: int, inputs: Sequence[Any], told_as: Any) -> str | None:
    """The name of a lone output. It must be the one that it had before, or ``value``."""
    name = table.names[column]
    # Arithmetic on a column of `ask` gives a Series that keeps that column's name.
    if not isinstance(name, str) or (table.outputs and name in (*inputs, "seed")):
        return None
    if told_as and folded(name) not in (folded(told_as), "value"):
        problem = (
            f"These values are named {name!r}, but the earlier ones were named {told_as!r}. If "
            f"they are the same output, name them 'value', or pass a table with columns={name!r}."
        )
        if not (table.outputs or folded(told_as) == "value"):
            raise refusal(problem)
        warn(problem, SkbvWarning)  # Neither a Series's name nor "value" says much.
    return trimmed(name)


def _in_known_layout(values: Array, given: Outputs, known: Outputs | None) -> tuple[Array, Any]:
    if not np.isfinite(values).any():  # Failures have no layout of their own.
        return np.full((len(values), (known or NUMBER).width), np.nan), known
    try:
        return (known or given).align(values, given), known or given
    except OracleOutputError:
        raise refusal(
            f"These values hold {given}, but the earlier ones held {known}. Name the value "
            "columns with columns=."
        ) from None


def _news(table: Table, lines: Lines, values: Array, points: Array, replace: bool) -> Array:
    """Which rows say something new. A repeat does no harm, but a contradiction is refused."""
    _, first, inverse = np.unique(lines.ids, return_index=True, return_inverse=True)
    table.refuse(~lines.exists, "has an unknown id. Use the ids that ask() gave.", lines.ids)
    is_bound = lines.told & (not replace)
    expected = np.where(is_bound[:, None], lines.values, values[first[inverse]])
    table.refuse(
        ~agree(values, expected),
        lambda row: (
            f"conflicts with a duplicate: it has {values[row].squeeze()}, but this id already has "
            f"{expected[row].squeeze()}. "
            + ("To correct it, pass replace=True." if is_bound[row] else "Keep one of the two.")
        ),
        lines.ids,
    )
    is_changed = ~agree(values, lines.values) | _is_moved(points, lines).any(axis=1)
    return (first[inverse] == np.arange(len(inverse))) & (~lines.told | (replace & is_changed))


def _is_moved(points: Array, lines: Lines) -> Array:
    return np.asarray(abs(points - lines.points) > _LAST_DIGIT * abs(lines.points))


def _check_echoes(
    table: Table,
    lines: Lines,
    is_news: Array,
    points: Array,
    seeds: Array,
    inputs: Sequence[Any],
    ledger: Ledger,
) -> None:
    """Seeds must be those given. Points may be rounded, unless the rounding swamps the steps."""
    table.refuse(
        is_news & (abs(seeds - lines.seeds) > 0),
        lambda row: (
            f"has the seed {seeds[row]:.15g}, but ask() gave {lines.seeds[row]} for this id. Is it "
            "another study's? If the seeds were only rounded, leave that column out."
        ),
        lines.ids,
    )
    centres = np.pad(ledger.plan.x[lines.rows], [(0, 0), (0, int(ledger.is_direct))])
    planned = is_news & ~lines.exploratory
    for i in np.flatnonzero(_is_moved(points, lines)[is_news].any(axis=0)):
        got, asked, x = points[:, i], lines.asked[:, i], centres[:, i]
        error, steps = abs(got - asked), abs(asked - x)
        slack = _STEP_SLACK * steps + _DIGITS_SLACK * abs(x)
        most = np.maximum(steps[is_news].max() + slack, _THREE_DIGITS * abs(x))
        is_off = is_news & (error > slack) & ~(_is_rounding(got, asked) & (error <= most))
        is_flat = len(set(np.sign(asked - x)[planned])) > 1 and np.ptp(got[planned]) == 0
        remedy = "Check its id, and run" if is_off.any() else "Rounding has lost the steps: run"
        table.refuse(
            is_off if is_off.any() else planned & (steps > 0) & is_flat,
            lambda row, i=i, remedy=remedy: (
                f"has {inputs[i]}={points[row, i]:.10g}, but ask() gave "
                f"{lines.asked[row, i]:.10g}. {remedy} the points with more digits. If only this "
                "table was rounded, leave that column out; if the column is an output, name the "
                "outputs with columns=."
            ),
            lines.ids,
        )


def _is_rounding(got: Array, asked: Array) -> Array:
    """Whether each is the asked number with some of its digits left off."""
    with np.errstate(all="ignore"):
        error = abs(got - asked)
        digits = got / 10 ** np.ceil(np.log10(error))
        is_shorter = abs(digits - np.round(digits)) < 1e-6
    return is_shorter | (error <= _DIGITS_SLACK * abs(asked))
