"""Running a task in a process that may crash, or be ended, without harm to anything else.

Each process is a loky executor of its own, since a death breaks all of an executor's work.
"""

from __future__ import annotations

import io
import multiprocessing
import os
import pickle
import re
import signal
import sys
import tempfile
import threading
import time
import weakref
from collections import defaultdict
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from skbv._calls.oracle import Caller, Crash, Outcome, Task
from skbv._calls.remote import run_remotely
from skbv._core.outputs import Outputs

_POLL_SECONDS = 0.1
_IDLE_SECONDS = 300  # as joblib keeps its workers
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)

_idle: dict[tuple[int, int | None], list[_Process]] = defaultdict(list)  # by parent and threads
_lock = threading.Lock()
_loaded: dict[str, Caller] = {}  # in a worker: the latest run's oracle, by its key


@dataclass(frozen=True)
class Parcel:
    """An oracle that is ready to travel. A worker unpacks it once, and so keeps its state."""

    pickled: bytes
    timeout: float | None
    n_threads: int | None = None  # for the oracle's own libraries
    key: str = field(default_factory=lambda: os.urandom(16).hex())


def run_isolated(
    parcel: Parcel, task: Task, watch: bool, cancelled: threading.Event | None = None
) -> Outcome:
    """A call that crashes or overruns is a failure, and the calls before it keep their values."""
    idle, outcome = _idle[os.getpid(), parcel.n_threads], None
    while outcome is None:
        with _lock:
            process = idle.pop() if idle else None
        if process and not process.is_alive:  # it was idle for long, or was killed meanwhile
            process.end()
            continue
        process = process or _Process(parcel.n_threads)
        try:
            outcome = process.run(parcel, task, watch, cancelled or threading.Event())
        except BaseException:
            process.end()
            raise
        if outcome and process.is_alive:
            idle.append(process)
        else:
            process.end()
    return outcome


class _Process:
    def __init__(self, n_threads: int | None) -> None:
        limits = {name: os.environ.get(name, str(n_threads)) for name in _THREAD_VARIABLES}
        descriptor, name = tempfile.mkstemp(prefix="skbv-")
        os.close(descriptor)
        self._log = Path(name)
        self._remove_log = weakref.finalize(self, self._log.unlink, missing_ok=True)
        self._executor = ProcessPoolExecutor(
            max_workers=1,
            timeout=_IDLE_SECONDS,
            initializer=_detach,
            initargs=(os.getpid(), name),
            env=limits if n_threads else None,
        )
        self._worker: psutil.Process | None = None
        self._key: str | None = None

    @property
    def is_alive(self) -> bool:
        with suppress(psutil.Error):
            return bool(self._worker and self._worker.status() != psutil.STATUS_ZOMBIE)
        return False

    def run(
        self, parcel: Parcel, task: Task, watch: bool, cancelled: threading.Event
    ) -> Outcome | None:
        """None if loky has replaced the worker, as it does one that leaks memory."""
        if self._key != parcel.key:
            self._load(parcel, cancelled)
        self._log.write_bytes(b"")
        future = self._executor.submit(_work, parcel.key, task, watch, str(self._log))
        return self._await(future, task, parcel.timeout, cancelled)

    def end(self) -> None:
        """With its descendants, and those of its process group that have lost their parent."""
        if self._worker:
            family = [self._worker]
            with suppress(psutil.Error):
                family += self._worker.children(recursive=True)
            if hasattr(os, "killpg"):
                with suppress(OSError):
                    os.killpg(self._worker.pid, signal.SIGKILL)
            for member in family:
                with suppress(psutil.Error):
                    member.kill()
        self._executor.shutdown(kill_workers=True)
        self._worker = None
        self._remove_log()

    def _load(self, parcel: Parcel, cancelled: threading.Event) -> None:
        # A Dask worker is a daemon, which multiprocessing allows no children. Ours end by
        # themselves when their parent does.
        this = multiprocessing.current_process()
        with _lock:
            is_daemon, this.daemon = this.daemon, False
            try:
                future = self._executor.submit(_unpack, parcel, _surroundings())
            finally:
                this.daemon = is_daemon
        while not wait([future], _POLL_SECONDS).done:
            if cancelled.is_set():
                raise CancelledError
        self._worker, self._key = psutil.Process(future.result()), parcel.key

    def _await(
        self, future: Future[Any], task: Task, timeout: float | None, cancelled: threading.Event
    ) -> Outcome | None:
        log, pause = _LogReader(self._log), min(_POLL_SECONDS, timeout or _POLL_SECONDS)
        while not wait([future], pause).done:
            if cancelled.is_set():
                raise CancelledError
            log.read()
            if not log.started:
                continue
            if not self.is_alive:  # loky cannot tell while a child of the worker holds its pipes
                wait([future], 10 * _POLL_SECONDS)
                break
            if timeout:
                pause = min(_POLL_SECONDS, log.started + timeout - time.monotonic())
                if pause <= 0:
                    self.end()
                    return log.outcome(task, Crash(f"ran over timeout={timeout:g} and was ended"))
        error = future.exception() if future.done() else BrokenProcessPool()
        if not isinstance(error, BrokenProcessPool):
            return future.result()
        log.read()
        if not log.started:  # no call was under way, so the oracle is not to blame
            raise error
        self.end()
        code = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
        how = f" with {code[1]}" if code else ""
        return log.outcome(task, Crash(f"crashed: its worker died{how}"))


class _LogReader:
    """What a worker wrote before each call, and after the last: the time, and the last value."""

    def __init__(self, path: Path) -> None:
        self._path, self._position = path, 0
        self._values: list[Any] = []
        self._outputs: Outputs | None = None
        self._first: float | None = None
        self.started: float | None = None  # when the call under way began

    def read(self) -> None:
        with self._path.open("rb") as file:
            file.seek(self._position)
            stream, start = io.BytesIO(file.read()), self._position
        with suppress(EOFError, pickle.UnpicklingError):  # the last record may be half written
            while True:
                self.started, values, outputs = pickle.load(stream)
                self._values += values
                self._outputs, self._first = outputs or self._outputs, self._first or self.started
                self._position = start + stream.tell()

    def outcome(self, task: Task, crash: Crash) -> Outcome:
        outcome = task.cut_short(self._values, self._outputs, crash)
        outcome.seconds = time.monotonic() - (self._first or time.monotonic())
        return outcome


def _surroundings() -> tuple[str, list[str], dict[str, str]]:
    """A worker outlives the call that started it, and these may have changed since."""
    return (
        os.getcwd(),
        sys.path,
        {k: v for k, v in os.environ.items() if k not in _THREAD_VARIABLES},
    )


# The rest runs in the worker.


def _detach(parent: int, log: str) -> None:
    """Lead a process group, so that it can be ended whole; and end it if the parent is killed."""
    if hasattr(os, "setsid"):
        os.setsid()

    def outlive_nobody() -> None:
        with suppress(psutil.Error):
            watched = psutil.Process(parent)
            while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
                time.sleep(5 * _POLL_SECONDS)
        Path(log).unlink(missing_ok=True)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(1)

    threading.Thread(target=outlive_nobody, daemon=True).start()


def _unpack(parcel: Parcel, surroundings: tuple[str, list[str], dict[str, str]]) -> int:
    folder, sys.path[:], environment = surroundings
    os.chdir(folder)
    os.environ.update(environment)
    _loaded.clear()
    _loaded[parcel.key] = cloudpickle.loads(parcel.pickled)
    return os.getpid()


def _work(key: str, task: Task, watch: bool, log: str) -> Outcome | None:
    if key not in _loaded:
        return None
    with open(log, "ab", buffering=0) as file:
        written: Outputs | None = None

        def before_call(values: list[Any], outputs: Outputs | None) -> None:
            nonlocal written
            news, written = None if outputs is written else outputs, outputs
            file.write(pickle.dumps((time.monotonic(), values[-1:], news)))

        outcome = run_remotely(_loaded[key], task, watch, before_call)
        file.write(pickle.dumps((None, [], None)))
    return outcome
