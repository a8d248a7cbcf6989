"""Reading a user's text file or Excel workbook into a `Table` of raw cells.

The files are written by all kinds of programs, so the separator, the encoding and the place of the
header are not given, and there may be titles and comments. What is given is some *known* names that
the header is likely to hold, such as ``id``, ``seed`` or an input's name, in lower case. The reader
looks for the line that is most like such a header, under each separator or in each sheet. It takes
the separator or the sheet that gives the best one, and lets pandas read the rest.

A file's content decides whether it is a workbook, and its name does not. A file that seems to be
malformed or cut off is refused, with a message that names the line.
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
# The header is sought within this many rows and characters from the top.
_ROWS_SEARCHED, _CHARACTERS_SEARCHED = 1000, 2**21
# If two separators fit equally well the earlier is taken, since the later ones also occur inside
# cells.
_SEPARATORS = ("\t", ";", "|", ",", " ")
# A comment line begins with #, unless that begins a spreadsheet's error such as #N/A.
_COMMENT = rf"^[ \t]*(?!{SPREADSHEET_ERROR}(?![a-z]))#"
# Numbers with about this many decimals or more were printed in full, as by `repr`. Their lengths
# vary, so a shorter one is no sign that the file was cut off.
_FULL_PRECISION = 12
_NO_HEADER = "has no header that names two columns or more. Begin it with one, such as 'id,value'."


def read_file(source: Any, known: set[str], encoding: str | None, sheet: Any) -> Table:
    """Return the table in a path or an open file. `known` has names that its header may hold."""
    if isinstance(source, str | os.PathLike):
        with open(os.path.expanduser(source), "rb") as file:
            name, data = repr(os.fspath(source)), file.read(MOST_FILE_BYTES + 1)
    else:
        name, data = "the file", source.read(MOST_FILE_BYTES + 1)
    if len(data) > MOST_FILE_BYTES:
        raise refusal(f"{name} is larger than the limit of {MOST_FILE_BYTES >> 20} MiB. Split it.")
    # A workbook is a zip archive, and every such archive begins with these bytes.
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

    has_data: bool  # This is True if the rows that hold numbers mostly have several cells.
    score: float
    # These are all the rows from the top down to the header, which is the last.
    rows: list[list[Any]]


def _find_header(rows: list[list[Any]], known: set[str]) -> _Header:
    """Return the row that is most like a header, which is the first with the highest score.

    A row scores 2 for each known name. It loses 3 if it holds a number, as a title that quotes a
    seed may, and 1 for each cell by which it is wider or narrower than the data. The width of the
    data is the one that is most common among the rows, each counted once for every number in it. A
    row that is blank, has one cell or begins with a number cannot be the header, and scores -inf.
    """
    texts = [[str(cell).strip() for cell in row] for row in rows]
    width = mode([len(row) for row in texts for cell in row if NUMBER.fullmatch(cell)] or [0])

    def score(row: list[str]) -> float:
        if len(row) < 2 or not any(row) or NUMBER.fullmatch(row[0]):
            return -np.inf
        has_number = any(map(NUMBER.fullmatch, row))
        return 2 * _n_known(row, known) - 3 * has_number - abs(len(row) - width)

    # The last score is for an empty sheet, which has no rows.
    scores = [*map(score, texts), -np.inf]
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
    # pandas takes the number of columns from the first line, so a dummy line is put there. It has
    # one cell more than the header, since R writes no name for its column of row labels.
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
    # A quoted cell may span several lines. But if one of them looks like a row of numbers, the
    # quote was left open and has swallowed that row.
    if '"' in body:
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
    """Return the table of the rows in `grid` that lie below the header and are not blank.

    `top` has the rows from the first down to the header. `where` is how a message names a row, with
    ``{}`` for its number.
    """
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
        names, width = ["", *names], width + 1  # R writes no name for its column of row labels.
    # Tabs and semicolons are also used where the decimal mark is a comma, so they imply no usual
    # mark.
    usual_mark = "." if separator in "|, " else None
    table = Table(names, list(cells[:width]), kept + len(top) + 1, where, usual_mark)
    # With spaces as the separator, a blank cell shifts the later ones left, so a short row is
    # refused.
    is_short = ~is_filled[width - 1] & (separator == " ")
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

    The last cell is compared with those above it in its column, by its length from the decimal mark
    on, or by its whole length if the column has no marks. It is refused if it is empty, or if the
    others all have one length and it is shorter. Otherwise it gets a warning if it is shorter than
    their median.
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
    # A cell may have one decimal fewer without a warning, since programs drop a final 0.
    if size < min(median(sizes) - (has_marks and size > 0), _FULL_PRECISION):
        warn(f"{problem} If not, tell that row again with replace=True.", SkbvWarning)


def _read_workbook(data: bytes, name: str, known: set[str], sheet: Any) -> Table:
    """Return the table in the named sheet, or else in the one sheet that looks most like results.

    Sheets are ranked by whether their header has a known name, then by whether they have rows of
    numbers, and then by whether they have a column for values. A tie is refused.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than the limit of 1 GiB")
            # A library that writes formulas but cannot calculate them sets this flag, so that the
            # next program will, and stores no true results. The formulas are then read as text, so
            # that they are refused instead of being taken for values.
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
