"""A file becomes a table. Its content says what kind it is, whatever its name."""

import os
from collections.abc import Collection
from typing import Any

from skbv.study.tables.table import Table
from skbv.study.tables.text import decode, read_text
from skbv.study.tables.workbooks import read_workbook

# Reading takes up to ten times the file's size, and must fit in 4 GB beside the study.
MOST_FILE_BYTES = 2**28
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or callable(getattr(type(source), "read", None))


def read_file(
    source: Any, known: Collection[str], *, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """`known` are the folded names that a header may have."""
    name, data = _content(source)
    table = _parse(name, data, known, encoding, sheet)
    if not len(table.places):
        raise ValueError(
            f"{name} has a header but no rows. Did the program finish writing? Nothing was "
            "recorded."
        )
    return table


def _parse(
    name: str, data: bytes | str, known: Collection[str], encoding: str | None, sheet: str | None
) -> Table:
    if len(data) > MOST_FILE_BYTES:
        raise ValueError(
            f"{name} is larger than the limit of {MOST_FILE_BYTES >> 20} MiB. Split it, and tell "
            "each part. Nothing was recorded."
        )
    if isinstance(data, bytes):
        if data.startswith(_ZIP):
            return read_workbook(data, name, known, sheet)
        if data.startswith(_OLD_EXCEL):
            raise ValueError(
                f"{name} is a workbook in Excel's old .xls format, or has a password. Save it as "
                ".xlsx or CSV. Nothing was recorded."
            )
        try:
            data = decode(data, known, encoding)
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"{name} is neither an .xlsx workbook nor text that can be decoded ({error}). If "
                "it is text, name its encoding with encoding=. Nothing was recorded."
            ) from error
    if not data or data.isspace():
        raise ValueError(f"{name} is empty. Did the program finish writing? Nothing was recorded.")
    return read_text(data.removeprefix("\ufeff"), name, known)


def _content(source: Any) -> tuple[str, bytes | str]:
    if not isinstance(source, str | os.PathLike):
        return "the file", source.read(MOST_FILE_BYTES + 1)
    with open(os.path.expanduser(source), "rb") as file:
        return repr(os.fspath(source)), file.read(MOST_FILE_BYTES + 1)
