"""An oracle's trip to a worker of any kind, and its outcomes' trip home."""

from __future__ import annotations

import copy
import decimal
import io
import os
import pickle
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import sklearn

from skbv.evaluation import modules
from skbv.evaluation.oracle import BeforeCall, Caller, Task
from skbv.evaluation.shared_noise import GENERATORS, Spent, live_generators, watching


class ThreadSettings:
    """Those settings of the present thread that an oracle can feel."""

    def __init__(self) -> None:
        self._errors: Any = np.geterr() | {"call": np.geterrcall()}
        self._decimals, self._scikit_learn = decimal.getcontext().copy(), sklearn.get_config()

    @contextmanager
    def applied(self) -> Iterator[None]:
        with (
            np.errstate(**self._errors),
            decimal.localcontext(self._decimals),
            sklearn.config_context(**self._scikit_learn),
        ):
            yield


@dataclass(frozen=True)
class Parcel:
    """One run's oracle. Each thread of a worker unpacks it once, and so keeps its state."""

    pickled: bytes
    modules: set[str]  # those whose variables the oracle may read
    timeout: float | None
    key: bytes = field(default_factory=lambda: os.urandom(16))


@dataclass
class Reply:
    """What a worker sends home for one task. Only the `Sender` can read its pickles."""

    outcome: bytes | None = None
    spent: Spent = field(default_factory=dict)
    checksums: tuple[modules.Checksums, ...] = ()  # of a cluster's modules, in a first reply
    # With no outcome, a call never returned. These say why, and what was finished before it.
    crash: str = ""
    finished: list[bytes] = field(default_factory=list)


class Sender(cloudpickle.Pickler):
    """Packs the oracle, noting what it meets on the way, and reads the replies.

    A script's classes travel as copies. They come home by their position in a list, since
    unpickling a copy would overwrite the original's methods.
    """

    def __init__(self, caller: Caller, timeout: float | None) -> None:
        super().__init__(file := io.BytesIO())
        self._classes: list[type] = []
        self._generators: list[Any] = []
        self._names: set[str] = set()
        self.dump((caller, ThreadSettings()))
        # This shares the first pickle's memo, so in a worker it lists the copies that are in use.
        self.dump((self._classes.copy(), self._generators.copy()))
        self.variables = modules.Variables(self._names, follow=True)
        self.parcel = Parcel(file.getvalue(), self.variables.modules, timeout)

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, GENERATORS):
            self._generators.append(value)
        elif reduced is NotImplemented:  # It is no copy of a script's function or class.
            self._names.update(modules.names_in(value))
        elif isinstance(value, type):
            self._classes.append(value)
        return reduced

    def read(self, pickled: bytes) -> Any:
        class Unpickler(pickle.Unpickler):
            persistent_load: Any = self._classes.__getitem__

        return Unpickler(io.BytesIO(pickled)).load()


class Unpacked:
    """A worker's copy of the oracle."""

    def __init__(self, parcel: Parcel, *, has_process: bool = False) -> None:
        self._has_process = has_process
        unpickler = pickle.Unpickler(io.BytesIO(parcel.pickled))
        self._caller, self._settings = unpickler.load()
        classes, self._generators = unpickler.load()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                return classes.index(part) if isinstance(part, type) and part in classes else None

        self._pickler = Pickler

    def run(self, task: Task, watch: bool, before_call: BeforeCall | None = None) -> Reply:
        # An oracle may reseed a generator from `seed`, and under CRN two tasks then share a state.
        watch = watch and "seed" not in self._caller.randomness
        # A search also finds the generators of modules, but would find others' on a cluster.
        generators = live_generators() if watch and self._has_process else self._generators
        with watching(generators if watch else None) as spent, self._settings.applied():
            outcome = self._caller(task, before_call, in_worker=True)
        outcome.fatal, outcome.tolerated = map(self._portable, (outcome.fatal, outcome.tolerated))
        return Reply(self.dumps(outcome), spent)

    def add_generators(self, values: Any) -> None:
        self._generators += [value for value in values if isinstance(value, GENERATORS)]

    def dumps(self, value: Any) -> bytes:
        self._pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()

    def _portable(self, error: BaseException | None) -> BaseException | None:
        """The error in a form that survives the trip home, with its traceback as a note."""
        if error is None:
            return None
        trace = "".join(traceback.format_exception(error))
        try:
            self.dumps(copy.copy(error))  # Copying builds it anew, as unpickling will.
        except Exception:
            error = RuntimeError(repr(error))
        error.add_note(f"In the worker:\n{trace}")
        return error
