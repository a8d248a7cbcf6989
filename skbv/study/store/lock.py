"""A lock that holds for as long as a file is being written to.

SQLite's own is a POSIX record lock, which a process loses when it closes *any* descriptor of the
file, as copying it does. `flock` has no such flaw. It is taken on a second file, because on macOS
and over NFS the two kinds of lock conflict. On Windows SQLite's lock is enough.
"""

import os
import sys
import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

_held: weakref.WeakSet[IO[Any]] = weakref.WeakSet()


def lock(path: Path, stack: ExitStack, *, read_only: bool) -> None:
    """Hold the lock until `stack` closes, or raise `BlockingIOError` if a writer has it."""
    if sys.platform == "win32":
        return
    import fcntl

    lock_path = Path(f"{path.resolve()}-lock")
    try:
        file = stack.enter_context(lock_path.open("rb" if read_only else "ab"))
        fcntl.flock(file, fcntl.LOCK_NB | (fcntl.LOCK_SH if read_only else fcntl.LOCK_EX))
        _held.add(file)
    except BlockingIOError:
        raise
    except OSError:
        pass  # There is no writer, or no `flock` here, or a folder of which SQLite will complain.
    if not read_only and lock_path.exists():
        stack.callback(lock_path.unlink, missing_ok=True)


def _disown() -> None:
    """Close the lock files in a forked child, which would keep them after its parent's death."""
    for file in list(_held):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown)
