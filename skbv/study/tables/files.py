"""A text file or a workbook becomes a table. Its content says which it is, whatever its name.

We know what the header holds: ``id``, ``seed`` or an input's name. So we find that line, take the
separator from it, and let pandas read the rest.
"""

import csv
import io
import os
import re
import zipfile
from collections.abc import Collection, Iterable, Sequence
from statistics import median, mode
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.study.tables.numbers import NUMBER, SPREADSHEET_ERROR
from skbv.study.tables.table import Table, folded, looks_like_id, refusal

# Reading takes up to ten times a file's size, or 80 bytes a cell, and must fit in 4 GB.
MOST_FILE_BYTES, MOST_FILE_CELLS, MOST_UNPACKED_BYTES = 2**28, 20_000_000, 2**30
_ROWS_SEARCHED = 1000  # for the header
# Of two that fit equally well the first is taken, since the later ones also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = rf"[ \t]*(?!{SPREADSHEET_ERROR}(?![a-z]))#"
_FULL_PRECISION = 12  # Only `repr` and its kind print more decimals, and their number varies.
_NO_HEADER = "has no header that names two columns or more. Begin it with one, such as 'id,value'."


def read_file(source: Any, known: Collection[str], encoding: str | None, sheet: Any) -> Table:
    """Read a path or an open file. `known` are the folded names that its header may have."""
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            name, data = repr(os.fspath(source)), file.read(MOST_FILE_BYTES + 1)
    else:
        name, data = "the file", source.read(MOST_FILE_BYTES + 1)
    if len(data) > MOST_FILE_BYTES:
        raise refusal(f"{name} is larger than the limit of {MOST_FILE_BYTES >> 20} MiB. Split it.")
    if data[:2] == b"PK":
        table = _read_workbook(data, name, known, sheet)
    else:
        table = _read_text(
            data if isinstance(data, str) else _decode(data, name, encoding), name, known
        )
    if not len(table.places):
        raise refusal(f"{name} has a header but no rows. Did the program finish writing?")
    return table


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    try:
        text = data.decode(encoding) if encoding else charset_normalizer.from_bytes(data).best()
    except (UnicodeError, LookupError):
        text = None
    if text is None or "\0" in str(text):
        raise refusal(
            f"{name} is neither an .xlsx workbook nor text that can be decoded. Save it as .xlsx "
            "or CSV, or name its encoding with encoding=."
        )
    return str(text)


def _find_header(rows: Sequence[Sequence[Any]], known: Collection[str]) -> tuple[Any, ...]:
    """The best row's merit and position. It is as wide as the data, and has the most known names.

    One cell more or less still fits, since R leaves out the first name.
    """
    rows = [[str(cell).strip() for cell in row if str(cell).strip()] for row in rows]
    counts = [sum(map(bool, map(NUMBER.fullmatch, row))) for row in rows]
    width = mode([len(row) for row, count in zip(rows, counts) if count and row[1:]] or [0])

    def merit(position: int) -> tuple[Any, ...]:
        row = rows[position]
        n_known = sum(folded(cell) in known or looks_like_id(cell) for cell in row)
        is_words = bool(row) and not NUMBER.fullmatch(row[0]) and (n_known or not counts[position])
        misfit = abs(len(row) - width)
        return (
            bool(is_words),
            width > 0,
            n_known > 1 and misfit <= 1,
            not counts[position],
            n_known,
            -misfit,
        )

    return max(
        ((merit(position), -position) for position in range(len(rows))), default=((False,), 0)
    )


def _read_text(text: str, name: str, known: Collection[str]) -> Table:
    text = text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise refusal(f"{name} is empty. Did the program finish writing?")
    lines = text.split("\n", _ROWS_SEARCHED)
    head = [re.sub(f"^{_COMMENT}", "", line) for line in lines[:_ROWS_SEARCHED]]
    rows = {mark: [_split(line, mark) for line in head] for mark in _SEPARATORS}
    found = {mark: _find_header(rows[mark], known) for mark in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda mark: found[mark][0])
    header = -found[separator][1]
    names = rows[separator][header]
    if not found[separator][0][0] or len(names) < 2:
        raise refusal(f"{name} {_NO_HEADER}")
    where = f"Line {{}} of {name}"
    _refuse_data_above(rows[separator][:header], names, where)
    # Comments, repeated headers and lines with no digit become blank, which keeps the line numbers.
    notes = rf'^(?:{_COMMENT}.*|\ufeff?{re.escape(lines[header])}|[^\d"\n]*)$'
    body = re.sub(notes, "", "\n".join(lines[header + 1 :]), flags=re.MULTILINE)
    if body.count("\n") * len(names) > MOST_FILE_CELLS:
        raise refusal(f"{name} is past the limit of {MOST_FILE_CELLS:,} cells. Split it.")
    # A row may have one cell more than the header: see `_find_header`.
    padding = separator.join(["-"] * (len(names) + 1)) + "\n" * (header + 1)
    try:
        grid = pd.read_csv(
            io.BytesIO((padding + body).encode()),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        # pandas counts its lines from 1, and its rows from 0.
        named = [
            int(n) + (word == "row") for word, n in re.findall(r"(line|row) (\d+)", str(error))
        ]
        raise refusal(
            f"Line {named[0] if named else '?'} of {name} does not fit the header {names}. Look "
            "for a separator inside a cell, or for a quote that is never closed."
        ) from error
    places = np.arange(len(grid)) + 1
    if '"' in body:  # A quoted cell may have several lines.
        breaks = sum(cells.str.count("\n") for _, cells in grid.items()).to_numpy(int)
        places += np.cumsum(breaks) - breaks
        runs_on = grid.map(re.compile(rf"\n\W*\d.*[{separator}]").search).any(axis=1).to_numpy()
        Table([], [], places, where).refuse(runs_on, "has a quote that is never closed. Close it.")
    table = _table(names, grid[header + 1 :], places[header + 1 :], where, separator)
    if body.rpartition("\n")[2][-1:] not in '" ':
        _check_last_line(table)
    return table


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # With the wrong separator, a wide line is one huge cell.
        return []


def _refuse_data_above(rows: Iterable[Sequence[Any]], names: list[Any], where: str) -> None:
    counts = np.array([sum(bool(NUMBER.fullmatch(str(c).strip())) for c in row) for row in rows])
    Table([], [], np.arange(len(counts)) + 1, where).refuse(
        counts >= max(2, sum(name != "" for name in names)),
        "holds numbers above the header. Put the header first.",
    )


def _table(names: list[Any], grid: pd.DataFrame, places: Any, where: str, separator: str) -> Table:
    """The rows of `grid` that are not blank. It may have one column more than there are names."""
    cells = grid.map(lambda cell: cell.strip() if isinstance(cell, str) else cell).to_numpy(object)
    is_filled = cells != ""
    kept = is_filled.any(axis=1)
    cells, is_filled, places = cells[kept], is_filled[kept], places[kept]
    if separator in "\t " and is_filled[:, len(names) :].all() and "id" not in map(folded, names):
        names = ["", *names][: cells.shape[1]]
    usual_mark = "." if separator in "|, " else None
    table = Table(names, list(cells.T[: len(names)]), places, where, usual_mark=usual_mark)
    # Between spaces, a missing cell shifts the others.
    is_short = ~is_filled[:, len(names) - 1] & (separator == " ")
    has_number = np.array([any(map(NUMBER.fullmatch, row)) for row in cells[is_short]], bool)
    is_short[is_short] = has_number
    table.refuse(
        is_filled[:, len(names) :].any(axis=1) | is_short,
        lambda row: (
            f"has {is_filled[row].sum()} cells, but the header {names} has {len(names)}. Look for "
            "a missing cell, or for a separator inside a name or a number."
        ),
    )
    return table


def _check_last_line(table: Table) -> None:
    """A file that ends in mid-line may be whole, or its writer may have been stopped.

    The last cell is compared with those above it, by its length from the decimal mark on.
    """
    *above, last = table.columns[-1][-_ROWS_SEARCHED:]
    if not above or not all(above) or (last and not NUMBER.fullmatch(above[-1])):
        return
    has_marks = any(re.search("[.,]", cell) for cell in above)
    *sizes, size = (len(re.sub("^[^.,]*" * has_marks, "", cell)) for cell in [*above, last])
    problem = (
        f"{table.place(-1)} ends in {last!r} with no line break, so the file may have been cut "
        "off. If it is whole, end it with a line break."
    )
    if not last or (len(sizes) > 2 and size < min(sizes) == max(sizes) < _FULL_PRECISION):
        raise refusal(f"{problem} If not, remove that line.")
    # One decimal fewer is what a dropped 0 looks like.
    if size < min(median(sizes) - (has_marks and size > 0), _FULL_PRECISION):
        warn(f"{problem} If not, tell that row again with replace=True.", SkbvWarning)


def _read_workbook(data: bytes, name: str, known: Collection[str], sheet: Any) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than the limit of 1 GiB")
            # A library that cannot calculate asks the next program to, and stores no results. Its
            # formulas are then read as text, which is no number.
            is_stale = re.search(rb'fullCalcOnLoad="[1t]', archive.read("xl/workbook.xml"))
        options = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
        grids = pd.read_excel(
            io.BytesIO(data),
            None if sheet is None else [sheet],
            engine_kwargs={"data_only": not is_stale},
            **options,
        )
    except Exception as error:  # Each layer of the format has errors of its own.
        raise refusal(f"{name} cannot be read as an Excel workbook ({error}).") from error
    tables = {}
    for title, grid in grids.items():
        rows = grid[:_ROWS_SEARCHED].to_numpy().tolist()
        merit, position = _find_header(rows, known)
        if merit[0]:
            names = rows[-position]
            # A sheet with the points alone has no column for values.
            has_values = any(folded(n) == "value" or folded(n) not in {*known, ""} for n in names)
            has_known = any(folded(n) in known or looks_like_id(n) for n in names)
            tables[title] = (has_known, merit[1], has_values), -position, rows
    best = [title for title in tables if tables[title][0] == max(t[0] for t in tables.values())]
    if len(best) != 1:
        several = f"has tables in the sheets {best}. Name one with sheet=."
        raise refusal(f"{name} {several if best else _NO_HEADER}")
    (_, header, rows), grid = tables[best[0]], grids[best[0]]
    where = f"Row {{}} of the sheet {best[0]!r} in {name}"
    _refuse_data_above(rows[:header], rows[header], where)
    return _table(
        rows[header], grid[header + 1 :], np.arange(header + 1, len(grid)) + 1, where, ";"
    )
