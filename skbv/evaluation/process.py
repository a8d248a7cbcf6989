"""A local worker process, in which a call of the oracle may crash or hang and harm no other call.

The oracle is the user's function. `workers` runs it in these processes when `n_jobs` or `timeout`
is set. The main process, the *caller*, gets a `Process` from `take`, sends it the pickled oracle
(the *payload*), and then sends *tasks* of one or more calls. Afterwards the process is kept idle
for a while, so that the next estimate need not start a new one.

Each process has an executor of the loky library to itself, since one worker's death breaks all the
work of an executor. Two pipes add what loky lacks:

- Before each call the worker reports its last value on the *progress* pipe. A timeout therefore
  applies to one call, and a crash loses no earlier value.
- Nothing is sent on the *lifeline*. When the caller closes it or dies, the worker ends, with all
  the processes that it started.
"""

from __future__ import annotations

import gc
import importlib
import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import time
import warnings
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import cloudpickle
import loky
import psutil

from skbv.evaluation import modules
from skbv.evaluation.oracle import Task
from skbv.evaluation.payload import Payload, Receiver, Reply

_IDLE_SECONDS = 300  # This is how long joblib keeps its workers.
# If the caller is itself a child of multiprocessing, it cannot exit while it has idle workers. So
# they are kept only this long.
_NESTED_IDLE_SECONDS = 1
_GRACE_SECONDS = 1  # An idle worker has this long to close the oracle's files by itself.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# Python and loky read these variables only when a process starts.
_AT_START = {
    "PYTHONUTF8": f"{sys.flags.utf8_mode}",
    "PYTHONOPTIMIZE": f"{sys.flags.optimize}",
    "PYTHONDONTWRITEBYTECODE": f"{sys.dont_write_bytecode:d}",
    # A fixed hash seed gives sets the same order in all workers, so that equal values have equal
    # checksums in `modules`.
    "PYTHONHASHSEED": os.environ.get("PYTHONHASHSEED", "0"),
    # By default loky replaces a worker that grows by 300 MB, as one that loads a model does.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
}

_starting = threading.Lock()
_idle: dict[Process, threading.Timer] = {}  # Each timer will shut its process down.


def take(n_threads: int | None = None) -> Process:
    """Return an idle process that runs no older code than the caller's, or else a new one.

    Its libraries use at most `n_threads` threads, unless the user's environment sets a number.
    """
    limits = {name: os.environ.get(name, n_threads) for name in _THREAD_VARIABLES}
    limits = {name: str(limit) for name, limit in limits.items() if limit}
    for process in reversed(list(_idle)):
        # A fork inherits the idle processes of its parent, and must leave them alone.
        if process.parent == os.getpid() and process.limits == limits and process.wake():
            if process.is_alive and process.is_current:
                return process
            process.end()
    return Process(limits)


class Process:
    """The caller's handle on a worker. `limits` are environment variables that cap its threads."""

    def __init__(self, limits: dict[str, Any]) -> None:
        self.parent, self.limits, self.is_new = os.getpid(), limits, True
        # These are the checksums of the module variables that the oracle may read: as the worker
        # first imported them, and as the caller has since set them.
        self.as_imported: modules.Checksums = {}
        self._assigned: modules.Checksums = {}  # only those that it was sent
        self._key = b""  # the key of its latest payload
        self._versions: dict[str, Any] = {}  # the versions of the user's modules at that payload
        self._progress, progress = multiprocessing.Pipe(duplex=False)
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._executor = loky.ProcessPoolExecutor(
            1, initializer=_start, initargs=(progress, lifeline), env=limits | _AT_START
        )
        # Dask's workers are daemon processes, which Python forbids to have children, lest they
        # leave orphans. The lifeline already prevents orphans, so the flag is lifted for a moment.
        with _starting, progress, lifeline:
            caller = multiprocessing.current_process()
            was_daemon, caller.daemon = caller.daemon, False
            try:
                self._executor.submit(int)  # The first job starts the process.
            finally:
                caller.daemon = was_daemon

    @property
    def is_alive(self) -> bool:
        """Whether the worker lives. Between tasks, only its death makes the pipe readable."""
        return not (self._lifeline.closed or self._progress.poll())

    @property
    def is_current(self) -> bool:
        """Whether none of the user's modules was edited or reloaded since its latest payload."""
        now = modules.users_modules()
        return all(now.get(name) == version for name, version in self._versions.items())

    def load(self, payload: Payload) -> None:
        """Send the oracle, unless the worker has this payload already.

        The caller's environment variables, working directory, import path, command line, recursion
        limit and warning filters go with it.
        """
        if self._key != payload.key:
            self._key, self._versions = payload.key, modules.users_modules()
            environ, filters = {**self.limits, **os.environ}, cloudpickle.dumps(warnings.filters)
            surroundings = environ, os.getcwd(), sys.path, sys.argv, sys.getrecursionlimit()
            self.as_imported = self._executor.submit(
                _load, payload, filters, *surroundings
            ).result()

    def copy_variables(self, variables: modules.Variables, own: set[Any]) -> list[Any]:
        """Send the module variables that differ in the worker, and return those to warn about.

        The worker keeps its values of the variables in `own`. The result lists the variables that
        could not be sent or set.
        """
        pickles, missed = variables.changes(self.as_imported | self._assigned, own)
        failed = self._executor.submit(modules.assign, pickles).result() if pickles else []
        self._assigned |= {at: variables.checksums[at] for at in pickles if at not in failed}
        return missed + failed

    def run(self, task: Task, watch: bool, timeout: float | None) -> Reply:
        """Return the reply to a task. If one of its calls crashes or overruns, the worker ends.

        `timeout` is in seconds for each call. `watch` asks which random generators the oracle draws
        from.
        """
        future = self._executor.submit(_work, task, watch)
        finished: list[bytes] = []
        try:
            # The time counts from the first report, which comes just before the first call.
            while self._progress.poll(timeout if finished else None):
                if not (report := self._progress.recv_bytes()):
                    return future.result()
                finished.append(report)
            crash = f"ran over timeout={timeout:g} and was ended"
        except (EOFError, OSError):
            self._lifeline.close()  # Until its children have ended too, loky may see no death.
            if not finished:  # The oracle is not to blame, so this raises loky's error.
                future.result()
            # loky gives the exit code only in its message, as in {SIGSEGV(-11)}.
            codes = re.findall(r"\{(.+)\}", str(future.exception()))
            crash = " with ".join(["crashed: its worker died", *codes])
        self.end()
        return Reply(crash=crash, finished=finished)

    def rest(self) -> None:
        """Put the worker among the idle ones, and shut it down if it is not taken in time."""
        seconds = _NESTED_IDLE_SECONDS if multiprocessing.parent_process() else _IDLE_SECONDS
        timer = threading.Timer(seconds, self._shut_down)
        timer.daemon, self.is_new, _idle[self] = True, False, timer
        timer.start()

    def wake(self) -> bool:
        """Take the worker from the idle ones. Return False if another thread just has."""
        if timer := _idle.pop(self, None):
            timer.cancel()
        return bool(timer)

    def end(self) -> None:
        """Kill the worker and its children."""
        self._executor.shutdown(kill_workers=True)
        self._lifeline.close()

    def _shut_down(self) -> None:
        """Let an idle worker exit by itself, and kill it if it has not done so in time."""
        if self.wake():
            self._executor.shutdown(wait=False)
            time.sleep(_GRACE_SECONDS)
            self._lifeline.close()


# The rest runs in the worker.

_worker = SimpleNamespace()  # This holds the `progress` pipe, and the latest run's `receiver`.


def _start(progress: Any, lifeline: Any) -> None:
    """Make this process, with its children, end when the lifeline closes."""
    _worker.progress = progress
    if sys.platform != "win32":
        os.setsid()  # Ctrl-C then reaches the caller alone, which saves its values first.
        # A child that kept the pipe open would hide this process's death.
        os.set_inheritable(progress.fileno(), False)
        os.register_at_fork(after_in_child=progress.close)
    if sys.platform == "linux":
        import fcntl

        # The kernel itself kills the process group when the pipe closes. A thread cannot act while
        # compiled code holds the interpreter's lock.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    threading.Thread(target=_end_with_caller, args=(lifeline,), daemon=True).start()
    gc.freeze()  # A search for the oracle's generators then passes over the libraries.


def _end_with_caller(lifeline: Any) -> None:
    """Wait until the lifeline closes, and then kill this process and its children."""
    with suppress(OSError):
        lifeline.poll(None)
    for process in [*psutil.Process().children(recursive=True), psutil.Process()]:
        with suppress(psutil.Error):
            process.kill()


def _load(
    payload: Payload,
    filters: bytes,
    environ: dict[str, str],
    folder: str,
    path: list[str],
    arguments: list[str],
    recursion_limit: int,
) -> modules.Checksums:
    """Adopt the caller's settings and oracle, and return the modules' checksums as imported."""
    os.environ.clear()
    os.environ.update(environ)
    os.chdir(folder)
    sys.path[:], sys.argv[:] = path, arguments
    sys.setrecursionlimit(recursion_limit)
    importlib.invalidate_caches()
    _worker.receiver = Receiver(payload, owns_process=True)
    checksums = modules.survey(payload.modules)
    adopted = pickle.loads(filters)  # An "error" filter turns a warning into a failure.
    warnings.resetwarnings()
    warnings.filters.extend(adopted)  # type: ignore[attr-defined]
    return checksums


def _work(task: Task, watch: bool) -> Reply:
    """Run a task, with a progress report before each call, and return the reply.

    A last, empty report tells the caller that the task has ended and the reply is on its way.
    """
    reported = None

    def report(values: list[Any], outputs: Any) -> None:
        nonlocal reported  # The outputs' labels may be large, so they are sent only once.
        news = values[-1:], None if outputs is reported else outputs
        _worker.progress.send_bytes(_worker.receiver.dumps(news))
        reported = outputs

    try:
        return _worker.receiver.run(task, watch, report)
    finally:
        _worker.progress.send_bytes(b"")
        print(end="", flush=True)  # What the oracle has printed appears now.
