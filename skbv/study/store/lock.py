"""A second lock on a checkpoint or saved study, which keeps other processes out while it is open.

`skbv.study.store.database` takes this lock after SQLite's own, because that one is easily lost. It
is a POSIX record lock, which a process loses as soon as it closes *any* descriptor of the file. So
if the user's code copied the checkpoint while it was in use, another process could then write to it
too.

`flock` has no such flaw. It is taken on an empty second file, ``<path>-lock``, because on macOS and
over NFS the two kinds of lock would conflict on one file. On Windows SQLite's lock is enough.
"""

import os
import sys
import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

_held: weakref.WeakSet[IO[Any]] = weakref.WeakSet()


def lock(path: Path, stack: ExitStack, *, read_only: bool) -> None:
    """Hold the lock until `stack` closes, or raise `BlockingIOError` if it is taken.

    Readers can share the lock, while a writer needs it alone. Only a writer creates the lock file,
    and it removes the file at the end.
    """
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
        # Going on without this lock is right in each case: a reader finds no lock file because
        # there is no writer, or the file system has no `flock`, or the folder is unusable and
        # SQLite will report that.
        pass
    if not read_only and lock_path.exists():
        stack.callback(lock_path.unlink, missing_ok=True)


def _disown() -> None:
    """Close the lock files in a forked child, lest it hold the locks after its parent dies."""
    for file in list(_held):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown)
