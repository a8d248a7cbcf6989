"""Reading a text file or a workbook into a table. Its content says which it is, not its name.

We know what the header holds: ``id``, ``seed`` or an input's name. So we find that line, take the
separator or the sheet from it, and let pandas read the rest.
"""

import csv
import io
import os
import re
import zipfile
from statistics import median, mode
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.study.tables.numbers import NUMBER, SPREADSHEET_ERROR
from skbv.study.tables.table import ID_LIKE, Table, folded, refusal, stripped

# Reading takes up to ten times a file's size, or 80 bytes a cell, and must fit in 4 GB.
MOST_FILE_BYTES, MOST_FILE_CELLS, MOST_UNPACKED_BYTES = 2**28, 20_000_000, 2**30
_ROWS_SEARCHED, _CHARACTERS_SEARCHED = 1000, 2**21  # for the header
# Of two that fit equally well the first is taken, since the later ones also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENT = rf"^[ \t]*(?!{SPREADSHEET_ERROR}(?![a-z]))#"
_FULL_PRECISION = 12  # Only `repr` and its kind print more decimals, and their number varies.
_NO_HEADER = "has no header that names two columns or more. Begin it with one, such as 'id,value'."


def read_file(source: Any, known: set[str], encoding: str | None, sheet: Any) -> Table:
    """Return the table in a path or an open file. `known` are folded names that it may have."""
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            name, data = repr(os.fspath(source)), file.read(MOST_FILE_BYTES + 1)
    else:
        name, data = "the file", source.read(MOST_FILE_BYTES + 1)
    if len(data) > MOST_FILE_BYTES:
        raise refusal(f"{name} is larger than the limit of {MOST_FILE_BYTES >> 20} MiB. Split it.")
    if data[:4] == b"PK\x03\x04":
        table = _read_workbook(data, name, known, sheet)
    else:
        text = data if isinstance(data, str) else _decode(data, name, encoding)
        table = _read_text(text, name, known)
    if not table.places.size:
        raise refusal(f"{name} has a header but no rows. Did the program finish writing?")
    return table


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    """Return the bytes as text, in the named encoding or else in the likeliest one."""
    text: Any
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


class _Header(NamedTuple):
    """The row that looks most like a header, in one sheet or under one separator."""

    has_data: bool  # The rows that hold numbers have several cells.
    score: float
    rows: list[list[Any]]  # all from the first to the header


def _find_header(rows: list[list[Any]], known: set[str]) -> _Header:
    """Return the first of the rows with the highest score, among those that begin with no number.

    A row scores 2 for each known name. It loses 3 if it holds a number, as a title with a seed may,
    and 1 for each cell by which it is wider or narrower than the data.
    """
    texts = [[str(cell).strip() for cell in row] for row in rows]
    width = mode([len(row) for row in texts for cell in row if NUMBER.fullmatch(cell)] or [0])

    def score(row: list[str]) -> float:
        if len(row) < 2 or not any(row) or NUMBER.fullmatch(row[0]):
            return -np.inf
        has_number = any(map(NUMBER.fullmatch, row))
        return 2 * _n_known(row, known) - 3 * has_number - abs(len(row) - width)

    scores = [*map(score, texts), -np.inf]  # An empty sheet has no rows.
    return _Header(width > 1, max(scores), rows[: np.argmax(scores) + 1])


def _n_known(row: list[Any], known: set[str]) -> int:
    """Return how many of a row's cells are known names, or look like names of ids."""
    return sum(folded(cell) in known or bool(ID_LIKE.fullmatch(str(cell))) for cell in row)


def _read_text(text: str, name: str, known: set[str]) -> Table:
    """Return the table in a text, under the separator that gives the best header."""
    text = re.sub(r"\r\n?", "\n", text.strip("\ufeff\x1a"))
    if not text.strip():
        raise refusal(f"{name} is empty. Did the program finish writing?")
    lines = text[:_CHARACTERS_SEARCHED].split("\n")[:_ROWS_SEARCHED]
    headers = {sep: _find_header([_split(one, sep) for one in lines], known) for sep in _SEPARATORS}
    separator = max(headers, key=lambda sep: (headers[sep].has_data, headers[sep].score))
    _, score, top = headers[separator]
    if score == -np.inf:
        raise refusal(f"{name} {_NO_HEADER}")
    n_top, names = len(top), top[-1]
    # Comments, repeated headers and lines with no digit become blank, which keeps the line numbers.
    notes = rf'(?m){_COMMENT}.*|^(?:\ufeff?{re.escape(lines[n_top - 1])}|[^\d"\n]*)$'
    body = re.sub(notes, "", "".join(text.split("\n", n_top)[n_top:]))
    if body.count("\n") * len(names) > MOST_FILE_CELLS:
        raise refusal(f"{name} is past the limit of {MOST_FILE_CELLS:,} cells. Split it.")
    # pandas takes the width from this line. It has a spare cell, since R leaves out the first name.
    ruler = separator.join("-" * (len(names) + 1))
    try:
        grid = pd.read_csv(
            io.BytesIO((ruler + "\n" * n_top + body).encode()),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        # pandas counts its lines from 1, and its rows from 0.
        word, number = re.findall(r"(line|row) (\d+)", f"{error} row 0")[0]
        raise refusal(
            f"Line {int(number) + (word == 'row')} of {name} does not fit the header {names}. Look "
            "for a separator inside a cell, or for a quote that is never closed."
        ) from error
    table = _table(top, grid, f"Line {{}} of {name}", separator)
    if '"' in body:  # A quoted cell may have several lines, but none that starts like a row.
        runs_on = np.vectorize(re.compile(rf"\n\W*\d.*[{separator}]").search, [bool])
        table.refuse(runs_on(table.columns).any(axis=0), "has a quote that is never closed.")
    if table.places.size and not body.endswith(('"', " ", "\n")):
        _check_last_line(table)
    return table


def _split(line: str, separator: str) -> list[str]:
    """Return the cells of a line. A header may stand behind a comment's ``#``."""
    line = re.sub(_COMMENT, "", line)
    line = " ".join(line.split()) if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # With the wrong separator, a wide line is one huge cell.
        return []


def _table(top: list[list[Any]], grid: pd.DataFrame, where: str, separator: str) -> Table:
    """Return the filled rows of `grid` below the `top` rows, of which the last is the header."""
    *titles, names = top
    width = len(names)
    for place, row in enumerate(titles, start=1):
        if len(row) >= width and all(NUMBER.fullmatch(str(cell)) for cell in row):
            raise refusal(f"{where.replace('{}', str(place))} holds numbers above the header.")
    cells = stripped(grid[len(top) :].to_numpy(object))
    kept = np.flatnonzero((cells != "").any(axis=1))
    cells = cells[kept].T
    is_filled = cells != ""
    if separator in "\t " and is_filled[-1].all() and "id" not in map(folded, names):
        names, width = ["", *names], width + 1  # R names no column of row labels.
    usual_mark = "." if separator in "|, " else None
    table = Table(names, list(cells[:width]), kept + len(top) + 1, where, usual_mark)
    is_short = ~is_filled[width - 1] & (separator == " ")  # A blank would shift the later cells.
    table.refuse(
        is_filled[width:].any(axis=0) | is_short,
        lambda row: (
            f"has {is_filled[:, row].sum()} cells, but the header {names} has {width}. Look for "
            "a missing cell, or for a separator inside a name or a number."
        ),
    )
    return table


def _check_last_line(table: Table) -> None:
    """Refuse or warn if a file that ends without a line break seems to have been cut off.

    The last cell is compared with those above it, by its length from the decimal mark on. If they
    all have one length, a shorter cell is refused. Otherwise a short one gets a warning.
    """
    *above, last = table.columns[-1][-_ROWS_SEARCHED:]
    if not above or not all(above) or (last and not NUMBER.fullmatch(above[-1])):
        return
    has_marks = bool(re.search("[.,]", "".join(above)))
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


def _read_workbook(data: bytes, name: str, known: set[str], sheet: Any) -> Table:
    """Return the table in the named sheet, or else in the one sheet that looks like results."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than the limit of 1 GiB")
            # A library that cannot calculate asks the next program to, and stores no results. Its
            # formulas are then read as text, which is no number.
            is_stale = re.search(rb'fullCalcOnLoad="[1t]', archive.read("xl/workbook.xml"))
        grids = pd.read_excel(
            io.BytesIO(data),
            None if sheet is None else [sheet],
            header=None,
            dtype=object,
            na_filter=False,
            engine="openpyxl",
            engine_kwargs={"data_only": not is_stale},
        )
    except Exception as error:  # Each layer of the format has errors of its own.
        raise refusal(f"{name} cannot be read as an Excel workbook ({error}).") from error
    tops, merits = {}, {}
    for title, grid in grids.items():
        has_data, score, top = _find_header(grid[:_ROWS_SEARCHED].to_numpy().tolist(), known)
        if score > -np.inf:
            # A sheet with the points alone has no column for values.
            has_values = not set(map(folded, top[-1])) <= {*known, ""} - {"value"}
            tops[title], merits[title] = top, (_n_known(top[-1], known) > 0, has_data, has_values)
    best = [title for title, merit in merits.items() if merit == max(merits.values())]
    if len(best) != 1:
        several = f"has tables in the sheets {best}. Name one with sheet=."
        raise refusal(f"{name} {several if best else _NO_HEADER}")
    (title,) = best
    return _table(tops[title], grids[title], f"Row {{}} of the sheet {title!r} in {name}", ";")
