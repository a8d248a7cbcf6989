"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from skbv.study.tables.header import ROWS_SEARCHED, Row, build_table, filled_width, find_header
from skbv.study.tables.names import folded, looks_like_id
from skbv.study.tables.numbers import is_number
from skbv.study.tables.table import Table

# A cell takes about 50 bytes of XML, so this is near the limit on cells.
_MOST_UNPACKED_BYTES = 2**30
# Parts of the archive, and what to look for in them.
_FORMULA = "worksheets/", re.compile(rb"<(?:\w+:)?f[ >]")
# A library that cannot calculate asks the next program to. Excel clears this when it saves.
_STALE = "workbook.xml", re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')


def read_workbook(data: bytes, name: str, known: Collection[str], sheet: str | None) -> Table:
    import openpyxl  # slow to import, and seldom needed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                unpacked = sum(part.file_size for part in archive.infolist())
                if unpacked > _MOST_UNPACKED_BYTES:
                    raise ValueError(f"it unpacks to {unpacked:,} bytes, above the limit of 1 GiB")
                has_formulas, is_stale = (_has(archive, *mark) for mark in (_FORMULA, _STALE))
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            source = has_formulas and openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        except Exception as error:  # each layer of the format has errors of its own
            raise _unreadable(name, error) from error
        sheets = {
            page.title: _rows(_cells(page, source and source[page.title], is_stale), name)
            for page in book.worksheets
        }
        if sheet is not None and sheet not in sheets:
            raise ValueError(f"{name} has no sheet {sheet!r}; it has {list(sheets)}.")
        heads = {t: list(islice(sheets[t], ROWS_SEARCHED)) for t in sheets if sheet in (None, t)}
        title, header = _choose(heads, name, known)
        where = f"Row {{}} of the sheet {title!r} in {name}"
        rows = chain(heads[title], sheets[title])
        return build_table(header, rows, where, has_gaps=True, may_group_by_point=True)


def _choose(heads: dict[str, list[Row]], name: str, known: Collection[str]) -> tuple[str, Row]:
    """The one sheet that holds a table of results."""
    headers: dict[str, Row] = {}
    merits = {}
    for title, rows in heads.items():
        rows = [row for row in rows if len(row[1]) > 1]
        if (position := find_header(rows, known)) is not None:
            names = headers.setdefault(title, rows[position])[1]
            merits[title] = (
                any(is_number(cell) for _, cells in rows[position + 1 :] for cell in cells),
                any(looks_like_id(name) or folded(name) in known for name in names),
                # A sheet with the points alone has neither of these.
                any(folded(n) == "value" or (n and folded(n) not in known) for n in names),
            )
    best = [title for title in merits if merits[title] == max(merits.values())]
    if not best:
        raise ValueError(
            f"{name} has no header that names two columns or more, such as id and value. Add one. "
            "Nothing was recorded."
        )
    if len(best) > 1:
        raise ValueError(
            f"{name} has tables in the sheets {best}. Name one with sheet=. Nothing was recorded."
        )
    return best[0], headers[best[0]]


def _has(archive: zipfile.ZipFile, part: str, mark: re.Pattern[bytes]) -> bool:
    return any(mark.search(archive.read(name)) for name in archive.namelist() if part in name)


def _cells(sheet: Any, source: Any, is_stale: bool) -> Iterator[Sequence[Any]]:
    """Each row's values. A formula of `source` that was never calculated stays as its text."""

    def shown(result: Any, cell: Any) -> Any:
        is_lacking = result.value is None and result.data_type != "str"  # which is that of =""
        if cell.data_type == "f" and (is_lacking or (is_stale and result.value == 0)):
            return getattr(cell.value, "text", None) or str(cell.value)
        return result.value

    sheet.reset_dimensions()  # some programs write wrong ones
    if not source:
        yield from sheet.iter_rows(values_only=True)
        return
    source.reset_dimensions()
    for results, cells in zip(sheet.iter_rows(), source.iter_rows()):
        yield list(map(shown, results, cells))


def _rows(sheet: Iterator[Sequence[Any]], name: str) -> Iterator[Row]:
    try:
        for place, cells in enumerate(sheet, 1):
            if width := filled_width(cells):
                yield place, cells[:width]
    except Exception as error:
        raise _unreadable(name, error) from error


def _unreadable(name: str, error: Exception) -> ValueError:
    return ValueError(
        f"{name} cannot be read as an Excel workbook ({error}). Save it again as .xlsx or CSV. "
        "Nothing was recorded."
    )
