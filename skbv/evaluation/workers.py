"""Evaluating the oracle in parallel: in threads, in local processes, on Dask, or through joblib.

The oracle is the user's function, and a *task* is one or more calls of it. `open_workers` picks the
kind of worker from `n_jobs`, `timeout` and any enclosing `joblib.parallel_config`, as scikit-learn
does. Each kind has a method `run`, which takes pairs of a *ticket* and a task, and yields each
ticket with the task's outcome when it is finished. A ticket is any object by which the sender,
`study.evaluator`, recognizes its task. A task may come back with only some of its values, or with
none. The evaluator then hands out the rest again.

Workers in other processes run a copy of the oracle, which may behave unlike the original. As a
check, one of their first calls is *replayed*: it is made again in the main process, and the values
are compared.
"""

import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from itertools import islice
from time import monotonic
from typing import Any

import numpy as np
from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation import modules, process
from skbv.evaluation.oracle import Caller, Crash, Outcome, Task, check_n_jobs, outcome_of
from skbv.evaluation.payload import Payload, PortableCaller, Receiver, Reply, Sender
from skbv.evaluation.replay import PROOF, PROOF_WITH_SEEDS, Replay, differs, has_changed
from skbv.evaluation.shared_noise import BETWEEN_WORKERS, GENERATORS, Draws
from skbv.exceptions import OracleError, SharedNoiseWarning, SkbvWarning

# Only this many tasks are watched for copied random generators, since those show in the first
# tasks.
_WATCHED_TASKS = 64
_RECOUNT_SECONDS = 1.0  # This is how soon a Dask worker that joins is given work.
# This caps the number of threads. Each task under way has one that waits for it.
_MOST_UNDER_WAY = 2**14

Ticketed = Iterable[tuple[Any, Task]]
Finished = Iterator[tuple[Any, Task, Any]]  # each task's ticket, the task, and its result


def open_workers(
    caller: Caller, n_jobs: int | None, timeout: float | None, stack: ExitStack, checked: set[str]
) -> "Caller | Workers":
    """Return the workers that the settings ask for, or the `caller` itself for a serial run.

    Closing the `stack` releases them. `checked` names the checks that this estimator has already
    passed, which are not made again. "workers" is added to it once the replay has been dealt with.
    """
    n_jobs, (backend, _) = check_n_jobs(n_jobs), get_active_backend()
    kind = type(backend).__name__
    is_dask = kind == "DaskDistributedBackend"
    if is_dask and not _is_in_dask_task():
        return _Dask(caller, backend, stack, timeout, checked)
    # Inside a Dask task the work is serial, since tasks that waited for others could take up all
    # the threads and leave none to run them.
    count = 1 if is_dask else effective_n_jobs(n_jobs)
    needs_no_process = count == 1 or getattr(backend, "uses_threads", False)
    if needs_no_process and timeout is None:
        return caller if count == 1 else Workers(caller, count, stack)
    is_local = needs_no_process or kind in ("LokyBackend", "MultiprocessingBackend")
    return (_Processes if is_local else _Joblib)(caller, count, stack, timeout, checked)


def _is_in_dask_task() -> bool:
    """Return whether this code is itself running on one of Dask's workers."""
    from distributed import get_worker

    with suppress(ValueError):
        return get_worker() is not None
    return False


class Workers:
    """`count` threads, which share the oracle and call it directly.

    In the subclasses for processes and Dask, each thread instead waits for a worker.
    """

    def __init__(self, caller: Caller, count: int, stack: ExitStack) -> None:
        self.count, self._caller, self._portable = count, caller, PortableCaller(caller)
        self._threads = ThreadPoolExecutor(_MOST_UNDER_WAY)
        stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)

    def run(self, tasks: Ticketed) -> Iterator[tuple[Any, Outcome]]:
        """Yield the ticket and the outcome of each task, in the order in which they finish."""
        return ((ticket, outcome) for ticket, _, outcome in self._map(tasks))

    def _call(self, task: Task) -> Any:
        """Run a task, from one of the threads."""
        return self._portable(task)

    def _capacity(self) -> int:
        """Return how many tasks may be under way."""
        return self.count

    def _map(self, tasks: Ticketed) -> Finished:
        """Apply `_call` to the tasks. Each is taken from the iterator only when there is room."""
        tasks, running = iter(tasks), dict[Any, Any]()
        while True:
            for ticket, task in islice(tasks, max(0, self._capacity() - len(running))):
                running[self._threads.submit(self._call, task)] = ticket, task
            if not running:
                return
            for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
                with _explained():
                    result = future.result()
                yield *running.pop(future), result


class _Copies(Workers):
    """Workers that each have a copy of the oracle, and whose `_call` returns a `Reply`.

    This class turns replies into outcomes, and watches for ways in which a copy is unlike the
    original: it shares noise with another copy, has other module variables, or gives other values.
    """

    def __init__(
        self, caller: Caller, count: int, stack: ExitStack, timeout: float | None, checked: set[str]
    ) -> None:
        super().__init__(caller, count, stack)
        self._timeout, self._checked, self._n_to_watch = timeout, checked, _WATCHED_TASKS
        self._draws: Draws = {}
        self._differing: list[modules.Address] = []
        self._shares_noise = self._has_named_variables = False

    @cached_property
    def _sender(self) -> Sender:
        """The pickled oracle, which is made when it is first needed."""
        with _explained():
            return Sender(self._portable, self._timeout)

    def run(self, tasks: Ticketed) -> Iterator[tuple[Any, Outcome]]:
        """Yield each task's ticket and outcome. The first finite value is checked by replay."""
        for ticket, task, reply in self._map(tasks):
            self._watch_noise(reply)
            self._warn_of_variables()
            outcome = self._outcome(task, reply)
            if "workers" not in self._checked and np.isfinite(outcome.values).any():
                # An oracle that draws from a generator of its own cannot repeat a value, so it is
                # not replayed.
                if not reply.draws and (difference := self._replay(task, outcome)):
                    if self._restart():
                        return  # The evaluator hands these tasks out again.
                    self._warn_of_variables()  # The reply that names them may have come later.
                    raise OracleError(difference)
                self._checked.add("workers")
            yield ticket, outcome

    def _outcome(self, task: Task, reply: Reply) -> Outcome:
        """Return the outcome in a reply, or else rebuild it from the reports before a crash."""
        if reply.outcome:
            return self._sender.read(reply.outcome)
        values, outputs = [], None
        for last_value, layout in map(self._sender.read, reply.finished):
            values += last_value
            outputs = outputs or layout
        before = outcome_of(values, outputs)
        return task.failed_after(before, Crash(reply.crash)) if reply.crash else before

    def _replay(self, task: Task, outcome: Any) -> str | None:
        """Repeat in this process a call that a worker has finished.

        Return an error message if `replay.has_changed` proves that the two processes give different
        values, and otherwise None.
        """
        known = outcome.values
        if not self._caller.vectorized:
            first = int(np.isfinite(known).any(axis=1).argmax())
            task, known = task.single(first), known[[first]]
        replayed: list[Outcome] = []

        def values_of(again: Outcome) -> Any:
            """Return the values in the order of the known ones, or None if the call failed."""
            return again.outputs and outcome.outputs.align(again.values, again.outputs)

        def repeats_there() -> bool:
            """Return whether a worker gives the known values again."""
            ((_, _, reply),) = self._map([(None, task)])
            again = values_of(self._outcome(task, reply))
            return again is not None and not differs(again, known).any()

        def here() -> Array | None:
            """Return this process's values, or None if its call fails or overruns."""
            # A hung thread cannot be ended, but the run can go on without its value.
            n_before = len(replayed)
            thread = threading.Thread(
                target=lambda: replayed.append(self._portable(task)), daemon=True
            )
            thread.start()
            thread.join(self._timeout)
            self._sender.variables.note_replay()
            return values_of(replayed[-1]) if len(replayed) > n_before else None

        def replays() -> Iterator[Replay]:
            """Yield a replay in this process for as long as the oracle seems to repeat."""
            # An oracle that takes rng or seed is replayed here at once. Any other is safe to call
            # here only after a worker has shown that it repeats its value.
            if self._caller.randomness:
                yield here, known
            while repeats_there():
                yield here, known

        if not has_changed(replays(), PROOF_WITH_SEEDS if self._caller.randomness else PROOF):
            return None
        return (
            f"At {self._caller.describe(task.points[0])} a worker gave {known[0]}, but this "
            f"process gives {replayed[-1].values[0]}. The oracle depends on something that workers "
            "lack, such as a cache, a library's option, or code that has changed. Set that inside "
            "the oracle, restart any cluster, or use neither n_jobs nor timeout."
        )

    def _restart(self) -> bool:
        """Replace the workers if any was kept from an earlier run, and return whether one was."""
        return False

    def _watch_noise(self, reply: Reply) -> None:
        """Warn once if two generators have been drawn from in the same state."""
        # The worker that replaces a dead one starts from a fresh copy of each generator.
        self._n_to_watch = _WATCHED_TASKS if reply.crash else self._n_to_watch - 1
        for state, generators in reply.draws.items():
            # If the same generator is reported twice, threads share it and each saw it move. That
            # is no fault, so only a different generator in the same state counts.
            if not (self._shares_noise or self._draws.setdefault(state, generators) & generators):
                self._shares_noise = True
                warn(BETWEEN_WORKERS, SharedNoiseWarning)

    def _noted(self, reply: Reply) -> Reply:
        """Return a cluster's reply, after recording any module variables that differ there."""
        if reply.checksums:
            self._differing.extend(self._sender.variables.settings_unlike(*reply.checksums))
        return reply

    def _warn_of_variables(self) -> None:
        """Warn once if a worker's module variables differ from the caller's."""
        if self._differing and not self._has_named_variables:
            self._has_named_variables = True
            names = {".".join(address).partition(".__")[0] for address in self._differing}
            warn(
                f"The workers' {', '.join(sorted(names)[:5])} differs from this process's, so the "
                "result may not be that of a serial run. If you edited the module, reload it here, "
                "and restart any cluster. If you set the variable, hand its value to the oracle "
                "instead, as with functools.partial.",
                SkbvWarning,
            )


class _Processes(_Copies):
    """Local processes, which are given the caller's surroundings and module variables."""

    def __init__(self, caller: Caller, count: int, stack: ExitStack, *settings: Any) -> None:
        super().__init__(caller, count, stack, *settings)
        self._n_threads = None if count == 1 else max(1, cpu_count() // count)
        self._taken: list[process.Process] = []  # all that this run has used
        self._free: list[process.Process] = []  # those that wait for a task
        stack.callback(self._release)

    def _map(self, tasks: Ticketed) -> Finished:
        """Start the workers if this is the first task, and apply `_call` to the tasks."""
        # The workers start only now, so that resuming a finished checkpoint starts none.
        if not self._taken:
            variables = self._sender.variables
            with _explained():
                workers = list(self._threads.map(self._start_one, range(self.count)))
                self._own = variables.per_process(workers[0].as_imported, workers[-1].as_imported)
                self._free = list(self._threads.map(self._with_variables, workers))
        return super()._map(tasks)

    def _start_one(self, _: Any = None) -> process.Process:
        """Return a process that has been sent the oracle."""
        self._taken.append(worker := process.take(self._n_threads))
        worker.load(self._sender.payload)
        return worker

    def _with_variables(self, worker: process.Process) -> process.Process:
        """Return the worker, once it has been sent the caller's module variables."""
        self._differing.extend(worker.copy_variables(self._sender.variables, self._own))
        return worker

    def _call(self, task: Task) -> Reply:
        """Return the reply of a free worker. If it has died, a new one takes its place."""
        free = self._free  # A restart replaces the list, so an old worker never joins new ones.
        worker = free.pop(0)
        if not worker.is_alive:
            self._taken.remove(worker)
            worker = self._with_variables(self._start_one())
        reply = worker.run(task, self._n_to_watch > 0, self._timeout)
        free.append(worker)
        return reply

    def _restart(self) -> bool:
        """End all the workers, unless all are new, and return whether they were ended."""
        if all(worker.is_new for worker in self._taken):
            return False
        self._free, self._draws = [], {}
        self._release()
        return True

    def _release(self) -> None:
        """Keep the free workers for later runs, and end the rest."""
        taken, self._taken = self._taken, []
        for worker in taken:
            # Workers that shared noise are not kept. Their generators would go on from different
            # states, and the next run would not notice that they are copies.
            if worker in self._free and worker.is_alive and not self._shares_noise:
                worker.rest()
            else:
                worker.end()


class _Dask(_Copies):
    """A Dask cluster, used through its own client, since joblib cannot tell which task crashed.

    Dask tries a lost task again, and gives up after it has killed a few workers. From then on each
    Dask worker runs the oracle in a child process, which shows the call that is to blame. With a
    timeout, they do so from the start.
    """

    def __init__(self, caller: Caller, backend: Any, stack: ExitStack, *settings: Any) -> None:
        super().__init__(caller, 0, stack, *settings)
        self._client, self._isolates = backend.client, self._timeout is not None
        self._options = backend.submit_kwargs | {"pure": False}  # such as workers= and resources=
        self._under_way: set[Any] = set()
        stack.callback(lambda: self._client.cancel(list(self._under_way)))
        self._sent = self._client.submit(lambda same: same, self._sender.payload, **self._options)
        self._counted_at = -np.inf
        self._capacity()

    def _capacity(self) -> int:
        """Return twice the cluster's threads, so that each has one task running and one waiting."""
        if monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self.count = max(2, sum(self._client.nthreads().values()))
            self._counted_at = monotonic()
        return 2 * self.count

    def _call(self, task: Task) -> Reply:
        """Return the cluster's reply to a task. An empty one means that the task was lost."""
        from distributed import KilledWorker

        arguments = self._sent, task, self._n_to_watch > 0, (was_isolated := self._isolates)
        self._under_way.add(future := self._client.submit(_run_there, *arguments, **self._options))
        try:
            return self._noted(future.result())
        except KilledWorker:
            self._isolates = True
            is_to_blame = was_isolated and task.positions.size == 1
            return Reply(crash="crashed: its Dask worker died" if is_to_blame else "")
        finally:
            self._under_way.remove(future)


class _Joblib(_Copies):
    """Any other back end of joblib's.

    Some return results only when a whole list is finished, so tasks are sent a few at a time.
    """

    def _map(self, tasks: Ticketed) -> Finished:
        """Yield the ticket, the task and the reply for each task, in their order."""
        tasks, payload = iter(tasks), self._sender.payload
        settings = self._n_to_watch > 0, self._timeout is not None
        with Parallel(self.count, batch_size=1, max_nbytes=None) as parallel:
            while some := list(islice(tasks, 4 * self.count)):
                with _explained():
                    replies = parallel(delayed(_run_there)(payload, t, *settings) for _, t in some)
                for ticketed, reply in zip(some, replies):
                    yield *ticketed, self._noted(reply)


@contextmanager
def _explained() -> Iterator[None]:
    """Turn an error of the workers themselves, and not of the oracle, into advice."""
    try:
        yield
    except Exception as error:
        raise OracleError(
            f"A worker could not be started, or could not be sent the oracle ({error!r}). With "
            "n_jobs or timeout the oracle must be picklable: open files and connections inside "
            "it, or set both to None."
        ) from error


_thread = threading.local()  # In a cluster's worker, this holds the latest run's `Receiver`.


def _run_there(payload: Payload, task: Task, watch: bool, isolate: bool) -> Reply:
    """Run a task in a cluster's worker, and return the reply.

    The worker may serve other jobs, so its module variables are not set. Their checksums go back
    with the first reply, so that the main process can warn of differences. With `isolate`, the
    oracle runs in a child process. `watch` asks which random generators the oracle draws from.
    """
    checksums: Any = ()
    if getattr(_thread, "key", None) != payload.key:
        _thread.receiver, _thread.key = Receiver(payload), payload.key
        as_imported, now = modules.survey(payload.modules), modules.Variables(payload.modules)
        checksums = as_imported, now.checksums
        _thread.receiver.generators += [v for v in now.values.values() if isinstance(v, GENERATORS)]
    if isolate:
        worker = process.take()
        worker.load(payload)
        reply = worker.run(task, watch, payload.timeout)
        worker.rest()
    else:
        reply = _thread.receiver.run(task, watch)
    reply.checksums = checksums
    return reply
