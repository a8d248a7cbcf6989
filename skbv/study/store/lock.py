"""A lock that holds for as long as a file is being written to.

SQLite's own is a POSIX record lock, which a process loses when it closes *any* descriptor of the
file, as copying it does. `flock` has no such flaw. It is taken on a second file, because on macOS
and over NFS the two kinds of lock conflict. On Windows SQLite's lock is enough.
"""

from __future__ import annotations

import os
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_held: weakref.WeakSet[BinaryIO] = weakref.WeakSet()


class WriterLock:
    """Raises `BlockingIOError` if a writer has it. A reader only looks."""

    def __init__(self, path: Path, *, read_only: bool) -> None:
        self._path = Path(f"{path.resolve()}-lock")
        self._file: BinaryIO | None = None
        try:
            while sys.platform != "win32" and not self._take(read_only):
                pass
        except BlockingIOError:
            raise
        except OSError:  # no writer, no `flock` here, or a folder of which SQLite will complain
            self.release()

    def release(self) -> None:
        if self._file and not self._file.closed:
            with suppress(OSError):
                self._path.unlink()
            self._file.close()

    def _take(self, read_only: bool) -> bool:
        import fcntl

        self._file = file = open(self._path, "rb" if read_only else "ab")  # noqa: SIM115
        try:
            fcntl.flock(file, fcntl.LOCK_NB | (fcntl.LOCK_SH if read_only else fcntl.LOCK_EX))
        except BlockingIOError:
            file.close()
            raise
        # The last holder may have removed the file between our opening and our locking it.
        is_current = False
        with suppress(FileNotFoundError):
            is_current = os.path.samestat(os.fstat(file.fileno()), self._path.stat())
        if read_only or not is_current:
            file.close()
        _held.add(file)
        return read_only or is_current


def _disown() -> None:
    """A forked child would keep the lock after its parent's death."""
    for file in list(_held):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown)
