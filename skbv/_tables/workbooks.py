"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import chain, islice
from typing import Any

from skbv._tables.header import ROWS_SEARCHED, Row, build_table, filled_width, find_header
from skbv._tables.names import folded, looks_like_id
from skbv._tables.numbers import is_number
from skbv._tables.table import Table

# A cell takes about 50 bytes of XML, so this is near the limit on cells.
_MOST_UNPACKED_BYTES = 2**30


def read_workbook(data: bytes, name: str, known: Collection[str], sheet: str | None) -> Table:
    import openpyxl  # slow to import, and seldom needed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                unpacked = sum(part.file_size for part in archive.infolist())
            if unpacked > _MOST_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to {unpacked:,} bytes, above the limit of 1 GiB")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except Exception as error:  # each layer of the format has errors of its own
            raise _unreadable(name, error) from error
        sheets = {page.title: _rows(page, name) for page in book.worksheets}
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


def _rows(sheet: Any, name: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    try:
        for place, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            if width := filled_width(cells):
                yield place, cells[:width]
    except Exception as error:
        raise _unreadable(name, error) from error


def _unreadable(name: str, error: Exception) -> ValueError:
    return ValueError(
        f"{name} cannot be read as an Excel workbook ({error}). Save it again as .xlsx or CSV. "
        "Nothing was recorded."
    )
