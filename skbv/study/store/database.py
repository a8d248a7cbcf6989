"""Opening the SQLite file of a checkpoint or a saved study, and guarding it against damage.

`Database` locks the file, and checks that it is an skbv file of a format that this release can
read. It writes each table row with a checksum, verifies that checksum on reading, and turns
SQLite's errors into a `CheckpointError` that says what to do. It knows nothing of what the tables
mean, which is the subject of `skbv.study.store.file` and of docs/format.md.
"""

from __future__ import annotations

import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from skbv.exceptions import CheckpointError
from skbv.study.store.lock import lock

FORMAT_VERSION = 4
_APPLICATION_ID = 0x736B6276  # These bytes spell "skbv".
_IN_USE = "is in use by another process. Wait for it to end, or use another path."


class Database(ExitStack):
    """An open file, which is locked against every other writer until it is closed.

    `version` is the number of its format, or 0 if it is empty.
    """

    def __init__(self, path: str | os.PathLike[str], *, read_only: bool = False) -> None:
        super().__init__()
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be a path or None; got {path!r}.")
        self.path = Path(path).expanduser().absolute()
        if read_only and not self.path.exists():
            raise FileNotFoundError(f"There is no study at {self.path}.")
        with self._explained(), ExitStack() as stack:
            self._connection = sqlite3.connect(self.path, timeout=0.2, isolation_level=None)
            stack.callback(self._connection.close)
            # In this mode SQLite keeps its lock after the transaction, until the connection is
            # closed. The operating system drops both locks when the process dies, however it dies.
            self.execute("PRAGMA locking_mode = EXCLUSIVE")
            self.execute("BEGIN" if read_only else "BEGIN EXCLUSIVE")
            # A second lock is needed because a process loses SQLite's whenever it closes any
            # descriptor of the file, as it does when the user's code copies the checkpoint.
            lock(self.path, stack, read_only=read_only)
            self.version = self._read_version()
            self.execute("ROLLBACK")
            self.push(stack.pop_all())

    def execute(self, statement: str, *parameters: Any) -> None:
        self._connection.execute(statement, parameters)

    def query(self, statement: str, *parameters: Any) -> Iterator[Any]:
        """Yield the rows that a statement selects."""
        with self._explained():
            yield from self._connection.execute(statement, parameters)

    def checked_rows(self, table: str) -> Iterator[tuple[int, list[Any]]]:
        """Yield the rowid and the cells of each row, after checking and dropping its checksum."""
        for rowid, *cells, crc in self.query(f"SELECT rowid, * FROM {table} ORDER BY rowid"):
            if row_checksum(cells) != crc:
                raise self.damaged(f"its {table} fail their checksum")
            yield rowid, cells

    def put(self, table: str, *cells: Any) -> None:
        """Write a row with its checksum, in place of any that has the same key."""
        marks = "?, " * len(cells)
        self.execute(f"REPLACE INTO {table} VALUES ({marks}?)", *cells, row_checksum(cells))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Write all or, even after a kill, nothing. The file is then of the present format."""
        with self._explained(), self._connection:
            self.execute("BEGIN EXCLUSIVE")
            yield
            if self.version != FORMAT_VERSION:
                self.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                self.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.version = FORMAT_VERSION

    def error(self, problem: str) -> CheckpointError:
        """Return the error for a `problem`, which completes a sentence about the file."""
        return CheckpointError(f"{self.path} {problem} The file was left as it was.")

    def damaged(self, sign: object) -> CheckpointError:
        """Return the error for a damaged file. `sign` says what shows the damage."""
        return self.error(
            f"is damaged, or is not an skbv file ({sign}). Restore it from a copy, or use another "
            "path."
        )

    def _read_version(self) -> int:
        """Return the file's format number, or 0 if it is empty. Raise if it cannot be used."""
        # These queries come before the size is taken. The first read makes SQLite roll back any
        # write that was killed halfway, and that may leave the file empty.
        ((mark,),) = self.query("PRAGMA application_id")
        ((version,),) = self.query("PRAGMA user_version")
        # The size on disk decides whether the file is empty, and not SQLite's count of pages.
        # SQLite also counts no pages in a one-byte file, which is not ours and must not be
        # overwritten.
        if self.path.stat().st_size == 0:
            return 0
        if mark != _APPLICATION_ID or version < 1:
            raise self.damaged("it lacks skbv's mark")
        if version > FORMAT_VERSION:
            raise self.error(
                f"has the newer format {version}, and this skbv reads up to format "
                f"{FORMAT_VERSION}. Upgrade skbv."
            )
        (verdict,), *_ = self.query("PRAGMA quick_check(1)")
        if verdict != "ok":
            raise self.damaged(verdict)
        return int(version)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn the errors of SQLite and of the lock into a `CheckpointError` with a remedy."""
        try:
            yield
        except BlockingIOError as error:
            raise self.error(_IN_USE) from error
        except (sqlite3.Error, UnicodeDecodeError) as error:
            match getattr(error, "sqlite_errorcode", 0) & 0xFF:
                case sqlite3.SQLITE_BUSY | sqlite3.SQLITE_LOCKED:
                    problem = _IN_USE
                case sqlite3.SQLITE_FULL | sqlite3.SQLITE_IOERR:
                    problem = f"cannot be written ({error}). If the disk is full, free some space."
                case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_READONLY | sqlite3.SQLITE_PERM:
                    problem = (
                        f"cannot be opened ({error}). Name a file in a folder you can write to."
                    )
                case _:
                    raise self.damaged(error) from error
            raise self.error(problem) from error


def row_checksum(cells: Iterable[Any]) -> int:
    """Return the CRC-32 of the cells, each followed by a NUL.

    A blob counts as it is, NULL as nothing, and anything else as text.
    """
    crc = 0
    for cell in cells:
        data = cell if isinstance(cell, bytes) else b"" if cell is None else str(cell).encode()
        crc = zlib.crc32(b"\0", zlib.crc32(data, crc))
    return crc
