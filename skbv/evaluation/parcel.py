"""An oracle's trip to a worker of any kind, and its outcomes' trip home."""

from __future__ import annotations

import copy
import io
import os
import pickle
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from skbv.evaluation import variables
from skbv.evaluation.oracle import BeforeCall, Caller, Crash, Outcome, Task
from skbv.evaluation.pickling import NotingPickler
from skbv.evaluation.reach import Address
from skbv.evaluation.shared_noise import Spent, live_generators, watching
from skbv.evaluation.surroundings import ThreadSettings

_thread = threading.local()  # in a worker: the latest run's oracle
_as_imported: variables.Checksums = {}  # in a worker: each variable when it was first seen


@dataclass(frozen=True)
class Parcel:
    """Each thread of a worker unpacks it once, and so keeps the oracle's state."""

    pickled: bytes
    timeout: float | None
    expected: variables.Checksums  # for a worker whose modules are not ours to set
    key: str = field(default_factory=lambda: os.urandom(16).hex())


@dataclass(frozen=True)
class Reply:
    """What is pickled in it only the `Sender` can read."""

    outcome: bytes | None
    spent: Spent = field(default_factory=dict)
    differing: list[Address] = field(default_factory=list)
    # With no outcome: the call that never returned, and what came before it.
    crash: str = ""
    values: list[Any] = field(default_factory=list)
    outputs: bytes | None = None
    seconds: float = 0.0


class Sender:
    """Packs the oracle, and reads the replies."""

    def __init__(self, caller: Caller, timeout: float | None, *, sets_variables: bool) -> None:
        pickler = NotingPickler(file := io.BytesIO())
        pickler.dump((caller, ThreadSettings()))
        self._classes = list(pickler.copied_classes)
        # A second pickle that shares the first's memo names the copies of what that one met.
        pickler.dump((self._classes, list(pickler.generators)))
        self.variables = variables.Variables(pickler.code)
        expected = {} if sets_variables else self.variables.settings
        self.parcel = Parcel(file.getvalue(), timeout, expected)

    def outcome(self, reply: Reply, task: Task) -> Outcome:
        if reply.outcome:
            return self._load(reply.outcome)
        outputs = self._load(reply.outputs) if reply.outputs else None
        outcome = task.cut_short(reply.values, outputs, Crash(reply.crash))
        outcome.seconds = reply.seconds
        return outcome

    def _load(self, pickled: bytes) -> Any:
        classes = self._classes

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, position: int) -> type:
                return classes[position]

        return Unpickler(io.BytesIO(pickled)).load()


class Unpacked:
    """A worker's copy of the oracle."""

    def __init__(self, parcel: Parcel, *, has_process: bool = False) -> None:
        self.key, self._has_process = parcel.key, has_process
        unpickler = pickle.Unpickler(io.BytesIO(parcel.pickled))
        self._caller, self._settings = unpickler.load()
        self._classes, self._generators = unpickler.load()
        self._differing = []
        for address, digest in variables.digests(parcel.expected).items():
            checksum = digest.checksum if digest else variables.ABSENT
            # One that has changed since the import was changed by the oracle, as a counter is.
            is_data = not address[-1].startswith("__")
            first = _as_imported.setdefault(address, checksum) if is_data else checksum
            self._differing += [address] * (parcel.expected[address] not in (checksum, first))
            self._generators += digest.met.generators if digest else []

    def run(self, task: Task, watch: bool, before_call: BeforeCall | None = None) -> Reply:
        # An oracle may reseed a generator from `seed`; two tasks then meet in it only under CRN.
        watch = watch and "seed" not in self._caller.randomness
        # A search finds those too that the oracle has made or imported since it arrived.
        generators = live_generators() if watch and self._has_process else self._generators
        with watching(generators if watch else None) as spent, self._settings.applied():
            outcome = self._caller(task, before_call, in_worker=True)
        outcome.fatal = _portable(outcome.fatal, self.dumps)
        outcome.tolerated = _portable(outcome.tolerated, self.dumps)
        return Reply(self.dumps(outcome), spent, self._differing)

    def dumps(self, value: Any) -> bytes:
        """A script's classes go home by position. A copy would overwrite the original's methods."""
        positions = {id(one): position for position, one in enumerate(self._classes)}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                return positions.get(id(part))

        Pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()


def run_here(parcel: Parcel, task: Task, watch: bool) -> Reply:
    """In a worker of Dask's or joblib's."""
    if getattr(_thread, "key", None) != parcel.key:
        _thread.oracle, _thread.key = Unpacked(parcel), parcel.key
    return _thread.oracle.run(task, watch)


def _portable(error: BaseException | None, dumps: Callable[[Any], bytes]) -> BaseException | None:
    """The error in a form that survives the trip home, with its traceback as a note."""
    if error is None:
        return None
    trace = "".join(traceback.format_exception(error))
    try:
        copy.copy(error)  # which builds it anew, as unpickling will
        dumps(error)
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(f"In the worker:\n{trace}")
    return error
