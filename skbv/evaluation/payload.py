"""Pickling the oracle, the user's function, for a worker process, and its results for the return.

In the main process, a `Sender` pickles the oracle into a `Payload`. In a worker, which may be local
or on a cluster, a `Receiver` unpickles it. The receiver runs *tasks*, each of which is some calls
of the oracle, and answers each with a `Reply`.

A worker cannot import a class that is defined in the user's script, so cloudpickle sends it a copy.
A reply refers to such a class by its position in a list that both sides hold. If the reply held the
copy, unpickling it in the main process would overwrite the methods of the original.
"""

from __future__ import annotations

import copy
import decimal
import io
import os
import pickle
import random
import traceback
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import sklearn

from skbv.evaluation import modules
from skbv.evaluation.oracle import Caller, Crash, Outcome, Task
from skbv.evaluation.shared_noise import GENERATORS, Draws, live_generators, watching


class PortableCaller:
    """A `Caller` for other threads and processes, with the settings of the thread that made it.

    These are NumPy's handling of floating-point errors, the decimal context, and scikit-learn's
    configuration. Each thread has its own, so a worker would otherwise use the defaults.
    """

    def __init__(self, caller: Caller) -> None:
        self.caller = caller
        self._errors: Any = {**np.geterr(), "call": np.geterrcall()}
        self._decimals, self._scikit_learn = decimal.getcontext().copy(), sklearn.get_config()

    def __call__(self, task: Task, before_call: Any = None) -> Outcome:
        """Return the task's outcome. Here `sys.exit` fails one call, and ends no program."""
        with (
            np.errstate(**self._errors),
            decimal.localcontext(self._decimals),
            sklearn.config_context(**self._scikit_learn),
        ):
            outcome = self.caller(task, before_call)
        if not isinstance(outcome.fatal, SystemExit):
            return outcome
        crash = Crash(f"called sys.exit({outcome.fatal.code!r})")
        crash.__cause__ = outcome.fatal
        return task.failed_after(outcome, crash)


@dataclass(frozen=True)
class Payload:
    """The pickled oracle for one estimation or search.

    Each thread of a worker unpickles it only once, so the oracle keeps its state between tasks.
    """

    pickled: bytes
    modules: set[str]  # the names of the modules whose variables the oracle may read
    timeout: float | None
    key: bytes  # random bytes, by which a worker knows whether it has this payload already


@dataclass
class Reply:
    """What a worker sends back for one task. Only the `Sender` can read its pickles."""

    outcome: bytes | None = None
    draws: Draws = field(default_factory=dict)  # the generator states that the oracle drew from
    # A cluster's worker adds to its first reply its modules' checksums, as imported and now.
    checksums: tuple[modules.Checksums, ...] = ()
    # If a call never returned, there is no outcome. `crash` then says why, and `finished` has the
    # pickled progress reports with the values of the calls before it.
    crash: str = ""
    finished: list[bytes] = field(default_factory=list)


class Sender(cloudpickle.Pickler):
    """Pickles the oracle into a `payload`, and reads the replies.

    On the way it lists the generators and the script's classes in the oracle, and the modules that
    it refers to, whose `variables` it keeps.
    """

    def __init__(self, caller: PortableCaller, timeout: float | None) -> None:
        super().__init__(file := io.BytesIO())
        self._classes: list[type] = []
        self._generators: list[Any] = []
        self._names: set[str] = set()
        self.dump(caller)
        # This second pickle shares the first one's memo. In a worker, its lists therefore hold the
        # very objects that the unpickled oracle uses.
        self.dump((list(self._classes), list(self._generators)))
        self.variables = modules.reachable_from(self._names)
        self.payload = Payload(file.getvalue(), self.variables.modules, timeout, os.urandom(16))

    def reducer_override(self, value: Any) -> Any:
        """Return how cloudpickle pickles a value, and note a generator, module or class."""
        reduced = super().reducer_override(value)
        if isinstance(value, GENERATORS):
            self._generators.append(value)
        # cloudpickle does not copy this value's code, so the worker may need to import its module.
        elif reduced is NotImplemented:
            self._names.update(modules.names_in(value))
        elif isinstance(value, type):
            self._classes.append(value)
        return reduced

    def read(self, pickled: bytes) -> Any:
        """Return what `Receiver.dumps` has pickled."""

        class Unpickler(pickle.Unpickler):
            persistent_load: Any = self._classes.__getitem__

        return Unpickler(io.BytesIO(pickled)).load()


class Receiver:
    """A worker's copy of the oracle.

    `owns_process` says that the process serves skbv alone, which is not so on a cluster.
    """

    def __init__(self, payload: Payload, *, owns_process: bool = False) -> None:
        self._owns_process = owns_process
        unpickler = pickle.Unpickler(io.BytesIO(payload.pickled))
        self._call = unpickler.load()
        classes, self.generators = unpickler.load()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                return classes.index(part) if isinstance(part, type) and part in classes else None

        self._pickler = Pickler

    def run(self, task: Task, watch: bool, before_call: Any = None) -> Reply:
        """Return the reply to a task.

        With `watch`, the reply says which random generators the oracle drew from, other than the
        `rng` that it was given. `shared_noise` explains how that reveals workers with identical
        noise.
        """
        generators = []
        # An oracle that takes `seed` is not watched. It may reseed a generator with it, and under
        # common random numbers two tasks then rightly share a state.
        if watch and "seed" not in self._call.caller.randomness:
            # A search of the whole process finds more generators than the pickle holds, but on a
            # cluster it would also find those of other people's jobs.
            own = live_generators() if self._owns_process else self.generators
            generators = [np.random, random, *own]
        with watching(generators) as draws:
            outcome = self._call(task, before_call)
        outcome.fatal, outcome.tolerated = map(self._portable, (outcome.fatal, outcome.tolerated))
        return Reply(self.dumps(outcome), draws)

    def dumps(self, value: Any) -> bytes:
        """Return a pickle for `Sender.read`."""
        self._pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()

    def _portable(self, error: Any) -> Any:
        """Return any error in a form that can be unpickled, with its traceback as a note."""
        if error is None:
            return None
        trace = "".join(traceback.format_exception(error))
        try:
            self.dumps(copy.copy(error))  # Copying builds it anew, as unpickling will.
        except Exception:
            error = RuntimeError(repr(error))
        error.add_note(f"In the worker:\n{trace}")
        return error
