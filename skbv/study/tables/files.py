"""A text file or a workbook becomes a table. Its content says which it is, whatever its name.

We know what the header holds: ``id``, ``seed`` or an input's name. So we find that line, take the
separator from it, and let pandas read the rest.
"""

import csv
import io
import os
import re
import zipfile
from collections.abc import Collection
from itertools import compress
from statistics import median, mode
from typing import Any, NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from skbv._warn import warn
from skbv.exceptions import SkbvWarning
from skbv.study.tables.numbers import NUMBER, SPREADSHEET_ERROR
from skbv.study.tables.table import Table, folded, looks_like_id, refusal, stripped

# Reading takes up to ten times a file's size, or 80 bytes a cell, and must fit in 4 GB.
MOST_FILE_BYTES, MOST_FILE_CELLS, MOST_UNPACKED_BYTES = 2**28, 20_000_000, 2**30
_ROWS_SEARCHED, _CHARACTERS_SEARCHED = 1000, 2**21  # for the header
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
    if data[:4] == b"PK\x03\x04":
        table = _read_workbook(data, name, known, sheet)
    else:
        table = _read_text(
            data if isinstance(data, str) else _decode(data, name, encoding), name, known
        )
    if not len(table.places):
        raise refusal(f"{name} has a header but no rows. Did the program finish writing?")
    return table


def _decode(data: bytes, name: str, encoding: str | None) -> str:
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
    """A row that may be the header. Of several the greatest is taken, and of equals the first."""

    has_data: bool  # Some rows have numbers, when they are split as this one is.
    is_sure: bool  # It has several known names, and is about as wide as the data.
    is_words: bool
    n_known: int
    fit: int
    rows_above: int  # This is negated, as is the misfit of its width.


def _find_header(rows: list[list[Any]], known: Collection[str]) -> _Header | None:
    rows = [[text for cell in row if (text := str(cell).strip())] for row in rows]
    has_numbers = [any(map(NUMBER.fullmatch, row)) for row in rows]
    width = mode([len(row) for row in compress(rows, has_numbers) if len(row) > 1] or [0])
    headers = []
    for position, (row, has_number) in enumerate(zip(rows, has_numbers)):
        if row and not NUMBER.fullmatch(row[0]):
            n_known = sum(folded(cell) in known or looks_like_id(cell) for cell in row)
            fit = -abs(len(row) - width)
            if n_known or not has_number:
                is_sure = n_known > 1 and fit >= -1
                headers.append(_Header(width > 0, is_sure, not has_number, n_known, fit, -position))
    return max(headers, default=None)


def _read_text(text: str, name: str, known: Collection[str]) -> Table:
    text = text.strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise refusal(f"{name} is empty. Did the program finish writing?")
    lines = text[:_CHARACTERS_SEARCHED].split("\n")[:_ROWS_SEARCHED]
    head = [re.sub(f"^{_COMMENT}", "", line) for line in lines]
    rows = {mark: [_split(line, mark) for line in head] for mark in _SEPARATORS}
    found = {mark: one for mark in _SEPARATORS if (one := _find_header(rows[mark], known))}
    separator = max(found, key=lambda mark: found[mark][:-1], default="")
    if not found or len(rows[separator][header := -found[separator].rows_above]) < 2:
        raise refusal(f"{name} {_NO_HEADER}")
    names = rows[separator][header]
    # Comments, repeated headers and lines with no digit become blank, which keeps the line numbers.
    notes = rf'^(?:{_COMMENT}.*|\ufeff?{re.escape(lines[header])}|[^\d"\n]*)$'
    text = re.sub(
        notes, "", "".join(text.split("\n", header + 1)[header + 1 :]), flags=re.MULTILINE
    )
    if text.count("\n") * len(names) > MOST_FILE_CELLS:
        raise refusal(f"{name} is past the limit of {MOST_FILE_CELLS:,} cells. Split it.")
    # A row may have one cell more than the header, since R leaves out the first name.
    top = separator.join("-" * (len(names) + 1)) + "\n" * (header + 1)
    try:
        grid = pd.read_csv(
            io.BytesIO((top + text).encode()),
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
    table = _table(rows[separator][: header + 1], grid, f"Line {{}} of {name}", separator)
    if '"' in text:  # A quoted cell may have several lines, but none that starts like a row.
        runs_on = np.vectorize(re.compile(rf"\n\W*\d.*[{separator}]").search, [bool])
        table.refuse(runs_on(table.columns).any(axis=0), "has a quote that is never closed.")
    if len(table.places) and text[-1] not in '" \n':
        _check_last_line(table)
    return table


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # With the wrong separator, a wide line is one huge cell.
        return []


def _table(top: list[list[Any]], grid: pd.DataFrame, where: str, separator: str) -> Table:
    """The rows of `grid` that are not blank, below the `top` rows, which end with the header."""
    names, cells = top[-1], stripped(grid[len(top) :].to_numpy(object))
    for place, row in enumerate(top[:-1], start=1):
        if sum(bool(NUMBER.fullmatch(str(cell))) for cell in row) >= max(2, len(names)):
            raise refusal(f"{where.replace('{}', str(place))} holds numbers above the header.")
    kept = np.flatnonzero((cells != "").any(axis=1))
    cells = cells[kept]
    is_filled = cells != ""
    if separator in "\t " and is_filled[:, -1].all() and "id" not in map(folded, names):
        names = ["", *names]
    usual_mark = "." if separator in "|, " else None
    table = Table(names, list(cells.T[: len(names)]), kept + len(top) + 1, where, usual_mark)
    is_short = ~is_filled[:, len(names) - 1] & (separator == " ")  # Its cells would shift.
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
    tops = {title: grid[:_ROWS_SEARCHED].to_numpy().tolist() for title, grid in grids.items()}
    merits = {}
    for title, rows in tops.items():
        if header := _find_header(rows, known):
            del rows[1 - header.rows_above :]
            # A sheet with the points alone has no column for values.
            has_values = bool(set(map(folded, rows[-1])) - ({*known, ""} - {"value"}))
            merits[title] = header.n_known > 0, header.has_data, has_values
    best = [title for title, merit in merits.items() if merit == max(merits.values())]
    if len(best) != 1:
        several = f"has tables in the sheets {best}. Name one with sheet=."
        raise refusal(f"{name} {several if best else _NO_HEADER}")
    (title,) = best
    return _table(tops[title], grids[title], f"Row {{}} of the sheet {title!r} in {name}", ";")
