"""Ending a worker with all that it started.

Run as a script, this waits beside a worker and ends it if the caller dies. A thread in the worker
could not: compiled code may hold the interpreter's lock for ever. It imports nothing of skbv, so as
to start at once and stay small.
"""

import os
import signal
import sys
import time
from contextlib import suppress

import psutil

_POLL_SECONDS = 0.25
GRACE_SECONDS = 2.0  # for an idle worker to close the oracle's files by itself


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_for(worker: psutil.Process, seconds: float) -> None:
    """Unlike `Process.wait` this reaps nothing, so the worker keeps its id and its exit code."""
    give_up = time.monotonic() + seconds
    while is_alive(worker) and time.monotonic() < give_up:
        time.sleep(0.01)


def end_family(worker: psutil.Process) -> None:
    """With its descendants, and those of its process group that have lost their parent."""
    if psutil.pid_exists(worker.pid) and not worker.is_running():
        return  # the id is another process's now, which it cannot be while the group has members
    family = [worker]
    with suppress(psutil.Error):
        family += worker.children(recursive=True)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(worker.pid, signal.SIGKILL)
    for member in family:
        with suppress(psutil.Error):
            member.kill()


def _guard(caller_id: int, worker_id: int, log: str) -> None:
    with suppress(psutil.NoSuchProcess):
        worker = psutil.Process(worker_id)
        with suppress(psutil.NoSuchProcess):
            caller = psutil.Process(caller_id)
            while is_alive(caller) and is_alive(worker):
                time.sleep(_POLL_SECONDS)
        wait_for(worker, GRACE_SECONDS)
        end_family(worker)
        wait_for(worker, GRACE_SECONDS)  # Windows removes no file that is open
    with suppress(OSError):
        os.remove(log)


if __name__ == "__main__":
    _guard(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
