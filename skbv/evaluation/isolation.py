"""Running tasks in processes of skbv's own, where a call may crash or hang and harm no other."""

from __future__ import annotations

import atexit
import functools
import importlib
import io
import math
import os
import pickle
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle

from skbv.evaluation import variables
from skbv.evaluation.oracle import Task
from skbv.evaluation.parcel import Parcel, Reply, Unpacked
from skbv.evaluation.process import POLL_SECONDS, Died, Process
from skbv.evaluation.reach import Address, is_users
from skbv.evaluation.surroundings import THREAD_VARIABLES, ProcessSettings, environment
from skbv.evaluation.variables import Checksums, Variables
from skbv.evaluation.warden import GRACE_SECONDS
from skbv.inputs.outputs import Outputs


class _Worker(Process):
    """A process that is kept between runs, and what it is known to hold."""

    def __init__(self, settings: ProcessSettings) -> None:
        super().__init__(settings.environment)
        self.settings: ProcessSettings | None = None
        self.key: str | None = None  # of its parcel
        self.as_imported: Checksums = {}
        self.assigned: Checksums = {}
        self.specs: dict[str, Any] = {}  # the caller's, which a reload replaces

    def is_behind_caller(self) -> bool:
        reloaded = any(_spec(name) is not spec for name, spec in self.specs.items())
        return reloaded or not all(map(variables.exists, self.assigned))

    def retire(self, grace: float = 0) -> None:
        self.end(grace)
        self.remove_log()


def _spec(module: str) -> Any:
    return getattr(sys.modules.get(module), "__spec__", None)


# By the caller's id, since a fork inherits this, and by the limits on threads.
_idle: dict[tuple[Any, ...], list[_Worker]] = defaultdict(list)


@atexit.register
def _retire_idle() -> None:
    workers = [one for key, some in _idle.items() if key[0] == os.getpid() for one in some]
    for worker in workers:
        worker.dismiss()
    for worker in workers:
        worker.retire(GRACE_SECONDS)


class Isolation:
    """One run's use of the workers. With `module_variables`, they are given the caller's."""

    def __init__(
        self,
        parcel: Parcel,
        module_variables: Variables | None = None,
        n_threads: int | None = None,
    ) -> None:
        self.cancelled = threading.Event()
        self.differing: set[Address] = set()  # variables that could not be given
        self._parcel, self._variables = parcel, module_variables
        self._settings = ProcessSettings(environment(n_threads))
        limits = map(self._settings.environment.get, THREAD_VARIABLES)
        self._idle = _idle[os.getpid(), *limits]

    def start(self, count: int) -> None:
        """Have so many workers start side by side, and learn from two what an import gives."""
        assert self._variables
        self._idle[:0] = [_Worker(self._settings) for _ in range(count - len(self._idle))]
        with ExitStack() as stack:
            worker = functools.cache(lambda _: stack.enter_context(self._worker()))
            for which in range(min(count, 2)):  # copied noise shows only if two share the work
                worker(which)
            self._variables.set_aside_per_process(
                lambda addresses: self._survey(worker(0), addresses),
                lambda addresses: self._survey(worker(1), addresses),
            )

    def run(self, task: Task, watch: bool) -> Reply:
        """A call that crashes or overruns is a failure, and those before it keep their values."""
        while True:
            with self._worker() as worker:
                if is_new := worker.key != self._parcel.key:
                    self._load(worker)
                with closing(_Log(worker.log)) as log:
                    try:
                        return self._call(worker, log, task, watch)
                    except Died as death:
                        log.read()
                        if log.started:
                            return log.reply(f"crashed: its worker died with {death}")
                        if is_new:  # else it left while idle, and another can take the task
                            raise

    def retire(self) -> None:
        """End the workers that this run used."""
        for worker in [one for one in self._idle if one.key == self._parcel.key]:
            with suppress(ValueError):  # another thread's run has just taken it
                self._idle.remove(worker)
                worker.retire(GRACE_SECONDS)

    @contextmanager
    def _worker(self) -> Iterator[_Worker]:
        """One that is in the caller's surroundings, and runs none of its older code."""
        worker = self._kept_worker() or _Worker(self._settings)
        try:
            if worker.key != self._parcel.key and worker.settings is not self._settings:
                worker.ask(_settle, self._settings, pause=self._pause)
                worker.settings, worker.key = self._settings, None
            yield worker
        except BaseException:
            worker.retire()
            raise
        if worker.is_alive:
            self._idle.append(worker)
        else:
            worker.retire()

    def _kept_worker(self) -> _Worker | None:
        while True:
            try:
                worker = self._idle.pop()
            except IndexError:
                return None
            try:
                if self._is_fit(worker):
                    return worker
            except BaseException:
                worker.retire()
                raise
            worker.retire(GRACE_SECONDS)

    def _is_fit(self, worker: _Worker) -> bool:
        if worker.key == self._parcel.key or worker.settings is self._settings:
            return worker.is_alive
        has_moved = worker.settings != self._settings
        with suppress(Died):  # it was idle for long, or was killed meanwhile
            return not (
                worker.is_behind_caller()
                or worker.ask(_is_outdated, worker.started_at, has_moved, pause=self._pause)
            )
        return False

    def _survey(self, worker: _Worker, addresses: list[Address]) -> Checksums:
        if new := [address for address in addresses if address not in worker.as_imported]:
            worker.as_imported |= worker.ask(variables.survey, new, pause=self._pause)
            worker.specs |= {address[0]: _spec(address[0]) for address in new}
        return {at: worker.as_imported[at] for at in addresses if at in worker.as_imported}

    def _load(self, worker: _Worker) -> None:
        if self._variables:
            ours = self._variables.checksums
            held = self._survey(worker, list(ours)) | worker.assigned
            pickles, stuck = self._variables.changes(held)
            failed = worker.ask(variables.assign, pickles, pause=self._pause) if pickles else []
            worker.assigned |= {at: ours[at] for at in pickles if at not in failed}
            self.differing |= {*stuck, *failed}
        worker.ask(_unpack, self._parcel, self._settings, pause=self._pause)
        worker.key = self._parcel.key

    def _call(self, worker: _Worker, log: _Log, task: Task, watch: bool) -> Reply:
        timeout = self._parcel.timeout or math.inf

        def pause() -> float:
            log.read()
            left = log.started + timeout - time.monotonic() if log.started else timeout
            if left <= 0:
                raise _Overrun
            return min(self._pause(), left)

        try:
            return worker.ask(_work, cloudpickle.dumps(task), watch, str(worker.log), pause=pause)
        except _Overrun:
            worker.end()
            return log.reply(f"ran over timeout={timeout:g} and was ended")

    def _pause(self) -> float:
        if self.cancelled.is_set():
            raise CancelledError
        return POLL_SECONDS


class _Overrun(Exception):
    pass


class _Log:
    """What a worker wrote before each call, and after the last: the time, and the last value."""

    def __init__(self, path: Path) -> None:
        self._file, self._position = path.open("w+b", buffering=0), 0
        self._values: list[Any] = []
        self._outputs: bytes | None = None
        self._first: float | None = None
        self.started: float | None = None  # when the call under way began

    def close(self) -> None:
        self._file.close()

    def read(self) -> None:
        self._file.seek(self._position)
        stream, start = io.BytesIO(self._file.read()), self._position
        with suppress(EOFError, pickle.UnpicklingError):  # the last record may be half written
            while True:
                self.started, values, outputs = pickle.load(stream)
                self._values += values
                self._outputs, self._first = outputs or self._outputs, self._first or self.started
                self._position = start + stream.tell()

    def reply(self, crash: str) -> Reply:
        seconds = time.monotonic() - (self._first or time.monotonic())
        return Reply(None, crash=crash, values=self._values, outputs=self._outputs, seconds=seconds)


# The rest runs in the worker.

_oracle: list[Unpacked] = []  # the latest run's


def _is_outdated(since: float, has_moved: bool) -> bool:
    """Whether the user's modules might come out otherwise if they were imported now."""
    try:
        files = [os.stat(m.__file__ or "") for m in list(sys.modules.values()) if is_users(m)]
    except OSError:
        return True
    return any(has_moved or max(file.st_mtime, file.st_ctime) > since for file in files)


def _settle(settings: ProcessSettings) -> None:
    settings.adopt()
    importlib.invalidate_caches()


def _unpack(parcel: Parcel, settings: ProcessSettings) -> None:
    _oracle.clear()
    _oracle.append(Unpacked(parcel, has_process=True))
    settings.adopt_filters()


def _work(task: bytes, watch: bool, log: str) -> Reply:
    (oracle,) = _oracle
    with open(log, "ab", buffering=0) as file:
        written: Outputs | None = None

        def before_call(values: list[Any], outputs: Outputs | None) -> None:
            nonlocal written
            news, written = None if outputs is written else oracle.dumps(outputs), outputs
            file.write(pickle.dumps((time.monotonic(), values[-1:], news)))

        reply = oracle.run(pickle.loads(task), watch, before_call)
        file.write(pickle.dumps((None, [], None)))
    return reply
