"""A worker process in which a call may crash or hang, and harm no other.

Each process has a loky executor to itself, since one death breaks all the work of an executor.
Two pipes add what loky lacks. Before each call the worker reports its last value on one, so a
timeout is for one call, and a crash loses no other. The second is a lifeline, on which nothing is
sent: when the caller closes it or dies, the worker ends with all that it started.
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
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import loky
import psutil

from skbv.evaluation import modules
from skbv.evaluation.oracle import Task
from skbv.evaluation.parcel import Parcel, Reply, Unpacked

_IDLE_SECONDS = 300  # This is how long joblib keeps its workers.
_NESTED_IDLE_SECONDS = 1  # A process of multiprocessing's cannot exit while it has idle workers.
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
_AT_START = {
    "PYTHONUTF8": str(sys.flags.utf8_mode),
    "PYTHONOPTIMIZE": str(sys.flags.optimize),
    "PYTHONDONTWRITEBYTECODE": str(int(sys.dont_write_bytecode)),
    # With one order for sets, workers that hold the same values have the same checksums.
    "PYTHONHASHSEED": os.environ.get("PYTHONHASHSEED", "0"),
    # By default loky replaces a worker that grows by 300 MB, as one that loads a model does.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
}

_starting = threading.Lock()
_idle: list[Process] = []


def environment(n_threads: int | None) -> dict[str, str]:
    """Return the caller's environment, with a limit on threads unless the user has set one."""
    return dict.fromkeys(_THREAD_VARIABLES if n_threads else (), str(n_threads)) | dict(os.environ)


def take(environ: dict[str, str]) -> Process:
    """An idle process that runs no older code than the caller's, or else a new one."""
    # A fork inherits the idle processes of its parent, and must leave them alone.
    kind = os.getpid(), *map(environ.get, _THREAD_VARIABLES)
    for process in reversed(_idle.copy()):
        if process.kind == kind and process.wake():
            if process.is_alive and process.is_current:
                return process
            process.end()
    return Process(kind, environ)


class Process:
    def __init__(self, kind: Any, environ: dict[str, str]) -> None:
        self.kind, self.is_new = kind, True
        self.as_imported: modules.Checksums = {}
        self.assigned: modules.Checksums = {}
        self._key: bytes | None = None  # of the parcel that it holds
        self._versions: dict[str, Any] = {}  # of the caller's modules, when it was last loaded
        self._progress, progress = multiprocessing.Pipe(duplex=False)
        lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._executor = loky.ProcessPoolExecutor(
            1, initializer=_start, initargs=(progress, lifeline), env=environ | _AT_START
        )
        # Dask's workers are daemons, which may have no children lest they leave orphans. The
        # lifeline sees to that.
        with _starting, progress, lifeline:
            caller = multiprocessing.current_process()
            was_daemon, caller.daemon = caller.daemon, False
            try:
                self._executor.submit(int)  # The first job starts the process.
            finally:
                caller.daemon = was_daemon

    @property
    def is_alive(self) -> bool:
        """Between tasks, the pipe is readable only if the worker has closed it by dying."""
        return not (self._lifeline.closed or self._progress.poll())

    @property
    def is_current(self) -> bool:
        """Whether the caller's modules are still those that it may have imported."""
        now = modules.users_modules()
        return all(now.get(name) == version for name, version in self._versions.items())

    def ask(self, function: Callable[..., Any], *args: Any) -> Any:
        return self._executor.submit(function, *args).result()

    def load(self, parcel: Parcel, environ: dict[str, str]) -> None:
        """Send the oracle and the caller's settings, and record the modules' checksums."""
        if self._key == parcel.key:
            return
        self._key, self._versions = parcel.key, modules.users_modules()
        surroundings = environ, os.getcwd(), sys.path, sys.argv, sys.getrecursionlimit()
        filters = cloudpickle.dumps(warnings.filters)
        self.as_imported = self.ask(_load, parcel, filters, *surroundings)

    def run(self, task: Task, watch: bool, timeout: float | None) -> Reply:
        future = self._executor.submit(_work, task, watch)
        finished: list[bytes] = []
        try:
            while self._progress.poll(timeout if finished else None):
                if not (message := self._progress.recv_bytes()):
                    return future.result()
                finished.append(message)
            crash = f"ran over timeout={timeout:g} and was ended"
        except (EOFError, OSError):
            self._lifeline.close()  # Until its children have ended too, loky may see no death.
            if not finished:
                future.result()
            # loky gives the exit code only in its message, as in {SIGSEGV(-11)}.
            codes = re.findall(r"\{(.+)\}", str(future.exception()))
            crash = " with ".join(["crashed: its worker died", *codes])
        self.end()
        return Reply(crash=crash, finished=finished)

    def rest(self) -> None:
        """Put the worker in the idle pool, and shut it down if it is not reused in time."""
        seconds = _NESTED_IDLE_SECONDS if multiprocessing.parent_process() else _IDLE_SECONDS
        self.is_new = False
        self._timer = threading.Timer(seconds, self._leave)
        self._timer.daemon = True
        self._timer.start()
        _idle.append(self)

    def wake(self) -> bool:
        """Take it from the idle ones, unless another thread just has."""
        with suppress(ValueError):
            _idle.remove(self)
            self._timer.cancel()
            return True
        return False

    def _leave(self) -> None:
        if self.wake():
            self._executor.shutdown(wait=False)
            time.sleep(_GRACE_SECONDS)
            self._lifeline.close()

    def end(self) -> None:
        self._executor.shutdown(kill_workers=True)
        self._lifeline.close()


# The rest runs in the worker.

_state: dict[str, Any] = {}  # the pipe for its progress, and the latest run's oracle


def _start(progress: Any, lifeline: Any) -> None:
    _state["progress"] = progress
    if sys.platform != "win32":
        os.setsid()  # Ctrl-C then reaches the caller alone, which saves its values first.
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
    with suppress(OSError):
        lifeline.poll(None)
    for process in [*psutil.Process().children(recursive=True), psutil.Process()]:
        with suppress(psutil.Error):
            process.kill()


def _load(
    parcel: Parcel,
    filters: bytes,
    environ: dict[str, str],
    folder: str,
    path: list[str],
    arguments: list[str],
    recursion_limit: int,
) -> modules.Checksums:
    os.environ.clear()
    os.environ.update(environ)
    os.chdir(folder)
    sys.path[:], sys.argv[:] = path, arguments
    sys.setrecursionlimit(recursion_limit)
    importlib.invalidate_caches()
    _state["oracle"] = Unpacked(parcel, has_process=True)
    checksums = modules.survey(parcel.modules)
    adopted = pickle.loads(filters)  # An "error" filter turns a warning into a failure.
    warnings.resetwarnings()
    warnings.filters.extend(adopted)  # type: ignore[attr-defined]
    return checksums


def _work(task: Task, watch: bool) -> Reply:
    oracle, progress = _state["oracle"], _state["progress"]
    reported = None

    def before_call(values: list[Any], outputs: Any) -> None:
        nonlocal reported
        progress.send_bytes(oracle.dumps((values[-1:], None if outputs is reported else outputs)))
        reported = outputs

    try:
        return oracle.run(task, watch, before_call)
    finally:
        progress.send_bytes(b"")
        print(end="", flush=True)  # What the oracle has printed appears now.
