"""An SQLite file of checksummed rows, with errors that say what to do."""

from __future__ import annotations

import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from skbv.exceptions import CheckpointError
from skbv.study.store.lock import WriterLock

FORMAT_VERSION = 4
_APPLICATION_ID = 0x736B6276  # "skbv"
_IN_USE = "is in use by another process. Wait for it to end, or use another path."


class Database:
    """Locked against every other writer while it is open. `version` is 0 if it is empty."""

    def __init__(self, path: str | os.PathLike[str], *, read_only: bool = False) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be a path or None; got {path!r}.")
        self.path = Path(path).expanduser().absolute()
        if read_only and not self.path.exists():
            raise FileNotFoundError(f"There is no study at {self.path}.")
        with self._explained():
            self._db = sqlite3.connect(self.path, timeout=0.2, isolation_level=None)
        self._lock: WriterLock | None = None
        try:
            with self._explained():
                # The operating system drops these locks when the process dies, however it dies.
                self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._db.execute("BEGIN" if read_only else "BEGIN EXCLUSIVE")
                self._lock = WriterLock(self.path, read_only=read_only)
                self.version = self._read_version()
                self._db.execute("ROLLBACK")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._lock:
            self._lock.release()
        self._db.close()

    def query(self, statement: str, *parameters: Any) -> Iterator[Any]:
        with self._explained():
            yield from self._db.execute(statement, parameters)

    def has_table(self, name: str) -> bool:
        return bool(list(self.query("SELECT 1 FROM sqlite_master WHERE name = ?", name)))

    def checked_rows(self, table: str) -> Iterator[list[Any]]:
        """Each with its rowid first, and without its checksum."""
        for rowid, *cells, crc in self.query(f"SELECT rowid, * FROM {table} ORDER BY rowid"):
            if row_checksum(cells) != crc:
                raise self.damaged(f"its {table} fail their checksum")
            yield [rowid, *cells]

    def execute(self, statement: str, *parameters: Any) -> None:
        self._db.execute(statement, parameters)

    def put(self, table: str, *cells: Any) -> None:
        marks = ", ".join("?" * (len(cells) + 1))
        self.execute(f"REPLACE INTO {table} VALUES ({marks})", *cells, row_checksum(cells))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of it or, even after a kill, none. The file is then of the present format."""
        with self._explained():
            try:
                self._db.execute("BEGIN EXCLUSIVE")
                yield
                if self.version != FORMAT_VERSION:
                    self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                    self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                self._db.execute("COMMIT")
                self.version = FORMAT_VERSION
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")

    def error(self, problem: str) -> CheckpointError:
        return CheckpointError(f"{self.path} {problem} The file was left as it was.")

    def damaged(self, sign: object) -> CheckpointError:
        return self.error(
            f"is damaged, or is not an skbv file ({sign}). Restore it from a copy, or use another "
            "path."
        )

    def _read_version(self) -> int:
        def ask(query: str) -> Any:
            return self._db.execute(query).fetchone()[0]

        # Reading comes first, since it undoes a write that was killed, which may empty the file.
        mark = ask("PRAGMA application_id")
        if self.path.stat().st_size == 0:  # SQLite takes a one-byte file for an empty one too
            return 0
        if mark != _APPLICATION_ID or (version := ask("PRAGMA user_version")) < 1:
            raise self.damaged("it lacks skbv's mark")
        if version > FORMAT_VERSION:
            raise self.error(
                f"has the newer format {version}, and this skbv reads up to format "
                f"{FORMAT_VERSION}. Upgrade skbv."
            )
        if (verdict := ask("PRAGMA quick_check(1)")) != "ok":
            raise self.damaged(verdict)
        return version

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except BlockingIOError as error:
            raise self.error(_IN_USE) from error
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                problem = _IN_USE
            elif code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                problem = f"cannot be written ({error}). If the disk is full, free some space."
            elif code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
                problem = f"cannot be opened ({error}). Name a file in a folder you can write to."
            else:
                raise self.damaged(error) from error
            raise self.error(problem) from error


def row_checksum(cells: Any) -> int:
    """Of each cell and a NUL: a blob as it is, NULL as nothing, anything else as text."""
    crc = 0
    for cell in cells:
        data = cell if isinstance(cell, bytes) else b"" if cell is None else str(cell).encode()
        crc = zlib.crc32(b"\0", zlib.crc32(data, crc))
    return crc
