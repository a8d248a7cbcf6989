"""Text files, in any usual encoding and with any usual separator."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import charset_normalizer

from skbv.study.tables.cut_off import check_last_row
from skbv.study.tables.header import (
    MOST_FILE_CELLS,
    ROWS_SEARCHED,
    Row,
    build_table,
    count_known,
    filled_width,
    find_header,
)
from skbv.study.tables.names import folded
from skbv.study.tables.numbers import ERROR_VALUE, is_number
from skbv.study.tables.table import Table

_SPACES = " "
# Of two that fit equally well the first is taken, since the later ones also occur inside cells.
_SEPARATORS = ("\t", ";", "|", ",", _SPACES)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
]
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_COMMENT = re.compile(r"\s*#")
_ERROR_CELL = re.compile(rf"\s*{ERROR_VALUE}(?![\w/])")


def decode(data: bytes, known: Collection[str], encoding: str | None) -> str:
    """Raises UnicodeError for what is no text."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = encoding or next(marked, None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        text = data.decode(_code_page(data, known), errors="replace")
    if "\0" in text:
        raise UnicodeError("it holds zero bytes")
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def _code_page(data: bytes, known: Collection[str]) -> str:
    """The one that spells the study's own labels, or else the likeliest."""
    lines = islice(re.finditer(rb"[^\r\n]+", data), ROWS_SEARCHED)
    sample = b"\n".join(line[0] for line in lines if not line[0].isascii())
    labels = [label for label in known if not label.isascii()]

    def n_spelled(page: str) -> int:
        text = folded(sample.decode(page, errors="replace"))
        return sum(label in text for label in labels)

    if n_spelled(best := max(_CODE_PAGES, key=n_spelled)):
        return best
    matches = list(charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES))
    least = min((match.chaos for match in matches), default=0)
    plausible = [m.could_be_from_charset for m in matches if m.chaos <= least]
    # One accent in a header is too little to choose by, so the commonest page gets the benefit.
    if not plausible or any(_CODE_PAGES[0] in pages for pages in plausible):
        return _CODE_PAGES[0]
    return plausible[0][0]


@dataclass(frozen=True)
class _Dialect:
    separator: str
    header: Row
    fit: float  # the share of rows with numbers that are as wide as the header


def read_text(text: str, name: str, known: Collection[str]) -> Table:
    if max(text.count(mark) for mark in ("\n", ";", "|", ",")) > MOST_FILE_CELLS:
        raise ValueError(
            f"{name} is past the limit of {MOST_FILE_CELLS:,} cells. Split it, and tell each part. "
            "Nothing was recorded."
        )
    dialects = [d for separator in _SEPARATORS if (d := _try(text, separator, known))]
    if not dialects:
        raise ValueError(
            f"{name} has no header that names two columns or more. Begin it with a line such as "
            "'id,value', and separate cells by commas, semicolons, tabs or spaces. Nothing was "
            "recorded."
        )
    dialect = max(dialects, key=lambda d: (d.fit > 0, count_known(d.header[1], known), d.fit))
    separator, where = dialect.separator, f"Line {{}} of {name}"
    table = build_table(
        dialect.header,
        _rows(text, separator, where, comments_until=dialect.header[0]),
        where,
        has_gaps=separator != _SPACES,
        may_group_by_point=separator in ("\t", ";"),
    )
    last_line = text[max(text.rfind("\n"), text.rfind("\r")) + 1 :]
    n_breaks = text.count("\n") + text.count("\r") - text.count("\r\n")
    # A closing quote or a space shows that the last cell is whole.
    if len(table.places) and table.places[-1] > n_breaks and last_line[-1] not in '" ':
        check_last_row(table, next(_rows(last_line, separator, where, comments_until=0))[1])
    return table


def _try(text: str, separator: str, known: Collection[str]) -> _Dialect | None:
    rows: list[Row] = []
    with suppress(ValueError):
        rows.extend(islice(_rows(text, separator, "", comments_until=len(text)), ROWS_SEARCHED))
    candidates = [row for row in rows if filled_width(row[1]) > 1]
    data = [(place, cells) for place, cells in rows if any(map(is_number, cells))]
    usual = Counter(len(cells) for _, cells in data).most_common(1)
    if separator == _SPACES and usual:  # a title has as many cells as words
        fitting = [row for row in candidates if 0 <= usual[0][0] - len(row[1]) <= 1]
        candidates = candidates if find_header(fitting, known) is None else fitting
    if (position := find_header(candidates, known)) is None:
        return None
    place, names = candidates[position]
    below = [cells for line, cells in data if line > place]
    # R and pandas leave the name of the first column out.
    one_short = bool(below) and all(len(cells) == len(names) + 1 for cells in below)
    if one_short and separator in ("\t", _SPACES) and "id" not in map(folded, names):
        names = ["", *names] if all(cells[-1].strip() for cells in below) else names
    fitting_rows = sum(filled_width(cells) <= len(names) <= len(cells) for cells in below)
    return _Dialect(separator, (place, names), fitting_rows / len(below) if below else -1)


def _rows(text: str, separator: str, where: str, comments_until: int) -> Iterator[Row]:
    """Up to the line `comments_until`, a comment is read as a row: it may be the header."""

    has_ended = False

    def lines() -> Iterator[str]:
        nonlocal has_ended
        for place, match in enumerate(_LINE.finditer(text), 1):
            line = match[0]
            if "#" in line and (comment := _COMMENT.match(line)) and not _starts_with_error(line):
                line = line[comment.end() :] if place <= comments_until else ""
            yield line.replace("\t", " ").strip() if separator == _SPACES else line
        has_ended = True

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    place = 1
    try:
        for cells in reader:
            if has_ended:  # the reader looked for more, since a quote was open
                raise csv.Error("the file ends inside quotes")
            if reader.line_num > place and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error("a quoted cell runs on over other rows")
            if cells:
                yield place, cells
            place = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{where.replace('{}', str(place), 1)} cannot be read ({error}). Look for a quote "
            "that is never closed. Nothing was recorded."
        ) from error


def _starts_with_error(line: str) -> bool:
    cell = _ERROR_CELL.match(line)
    return bool(cell and cell[0].isupper())


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines has one that starts like a row, or has an id and a value."""
    for line in cell.splitlines()[1:]:
        numbers = [is_number(part.strip('"')) for part in line.split(separator)]
        if len(numbers) > 1 and (numbers[0] or sum(numbers) > 1):
            return True
    return False
