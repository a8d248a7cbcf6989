"""Running tasks in threads, in local processes, on Dask, or on another of joblib's back ends.

Each kind maps tasks to outcomes in the order in which they finish. `joblib.parallel_config` chooses
among them, as it does in scikit-learn.
"""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from time import monotonic
from typing import Any

import numpy as np
from joblib import Parallel, cpu_count, delayed, effective_n_jobs, parallel_config

from skbv._typing import Array
from skbv._warn import warn
from skbv.evaluation import modules, process
from skbv.evaluation.oracle import Caller, Crash, Outcome, Task, check_n_jobs
from skbv.evaluation.parcel import Parcel, Reply, Sender, ThreadSettings, Unpacked
from skbv.evaluation.replay import PROOF, PROOF_WITH_SEEDS, Replay, differs, has_changed
from skbv.evaluation.shared_noise import BETWEEN_WORKERS, Spent
from skbv.exceptions import OracleError, SharedNoiseWarning, SkbvWarning

_WATCHED_TASKS = 64  # Copied generators show in a run's first tasks.
_RECOUNT_SECONDS = 1.0  # This is how soon a Dask worker that joins is given work.
_MOST_UNDER_WAY = 2**14  # Each task under way has a thread that waits for it.

Ticketed = Iterable[tuple[int, Task]]


def open_workers(
    caller: Caller,
    n_jobs: int | None,
    timeout: float | None,
    stack: ExitStack,
    checked: set[str] | None = None,
) -> "Caller | Workers":
    """`checked` holds the checks that the estimator has passed, which a later call spares."""
    checked = set() if checked is None else checked
    with parallel_config() as config:  # This changes nothing, and gives what is in force.
        backend: Any = config["backend"]
    is_chosen, n_jobs = hasattr(backend, "effective_n_jobs"), check_n_jobs(n_jobs)
    kind = type(backend).__name__ if is_chosen else "LokyBackend"
    in_threads = getattr(backend, "uses_threads", not is_chosen and config["prefer"] == "threads")
    in_threads |= config["require"] == "sharedmem"
    is_dask = kind == "DaskDistributedBackend"
    if is_dask and not _is_in_dask_task():
        return _Dask(caller, backend, stack, timeout, checked)
    # A Dask task that waited for others could leave no thread to run them.
    count = 1 if is_dask else effective_n_jobs(n_jobs)
    if timeout is None and (count == 1 or in_threads):
        return caller if count == 1 else Workers(caller, count, stack)
    is_local = count == 1 or in_threads or kind in ("LokyBackend", "MultiprocessingBackend")
    return (_Processes if is_local else _Joblib)(caller, count, stack, timeout, checked)


def _is_in_dask_task() -> bool:
    from distributed import get_worker

    with suppress(ValueError):
        return get_worker() is not None
    return False


class Workers:
    """Threads, which share the oracle. In the other kinds, each thread waits for a worker."""

    def __init__(self, caller: Caller, count: int, stack: ExitStack) -> None:
        self.count, self._caller, self._settings = count, caller, ThreadSettings()
        self._threads = ThreadPoolExecutor(_MOST_UNDER_WAY)
        stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        return ((ticket, outcome) for ticket, _, outcome in self._map(self._call, tasks))

    def _call(self, task: Task) -> Any:
        with self._settings.applied():
            return self._caller(task, in_worker=True)

    def _capacity(self) -> int:
        return self.count

    def _map(self, call: Callable[[Task], Any], tasks: Ticketed) -> Iterator[tuple[int, Task, Any]]:
        tasks, running = iter(tasks), dict[Any, tuple[int, Task]]()
        while True:
            for ticket, task in itertools.islice(tasks, max(0, self._capacity() - len(running))):
                running[self._threads.submit(call, task)] = ticket, task
            if not running:
                return
            for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
                with _explained():
                    result = future.result()
                yield *running.pop(future), result


class _Elsewhere(Workers):
    """Each worker has a copy of the oracle, so this watches for ways in which that shows."""

    def __init__(
        self, caller: Caller, count: int, stack: ExitStack, timeout: float | None, checked: set[str]
    ) -> None:
        super().__init__(caller, count, stack)
        self._timeout, self._checked, self._to_watch = timeout, checked, _WATCHED_TASKS
        self._spent: Spent = {}
        self._differing: set[modules.Address] = set()
        self._shares_noise = self._has_warned = False

    @cached_property
    def _sender(self) -> Sender:
        with _explained():
            return Sender(self._caller, self._timeout)

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        for ticket, task, reply in self._replies(self._sender.parcel, tasks):
            self._watch(reply)
            outcome = self._outcome(task, reply)
            if "workers" not in self._checked and np.isfinite(outcome.values).any():
                # An oracle that draws from a generator of its own cannot repeat a value.
                if not reply.spent and (difference := self._difference(task, outcome)):
                    if self._restart():
                        return  # The next pass hands these tasks out again.
                    raise OracleError(difference)
                self._checked.add("workers")
            yield ticket, outcome

    def _difference(self, task: Task, outcome: Outcome) -> str | None:
        """Replay in this process a call that a worker has finished, and say if they disagree."""
        first, known = int(np.argmax(np.isfinite(outcome.values).any(axis=1))), outcome.values
        if not self._caller.vectorized:
            task, known = task.single(first), known[first : first + 1]
        replayed: list[Outcome] = []

        def values_of(again: Outcome) -> Any:
            return (
                outcome.outputs
                and again.outputs
                and outcome.outputs.align(again.values, again.outputs)
            )

        def there() -> Array | None:
            ((_, _, reply),) = self._replies(self._sender.parcel, [(0, task)])
            return values_of(self._outcome(task, reply))

        def here() -> Array | None:
            # A hung thread cannot be ended, but the run can go on without its verdict.
            n_before = len(replayed)
            thread = threading.Thread(target=lambda: replayed.append(Workers._call(self, task)))
            thread.daemon = True
            thread.start()
            thread.join(self._timeout)
            self._sender.variables.note_replay()
            return values_of(replayed[-1]) if len(replayed) > n_before else None

        def repeats() -> Iterator[Replay]:
            # Without a seed, a call is safe to make here only once it is known to repeat.
            if self._caller.randomness:
                yield here, known
            while (again := there()) is not None and not differs(again, known).any():
                yield here, known

        if not has_changed(repeats(), PROOF_WITH_SEEDS if self._caller.randomness else PROOF):
            return None
        return (
            f"At {self._caller.describe(task.points[0])} a worker gave {known[0]}, but this "
            f"process gives {replayed[-1].values[0]}. The oracle depends on something that workers "
            "lack, such as a cache, a library's option, or code that has changed. Set that inside "
            "the oracle, restart any cluster, or use neither n_jobs nor timeout."
        )

    def _restart(self) -> bool:
        """Replace the workers if any was kept from an earlier run, and say whether one was."""
        return False

    def _replies(self, parcel: Parcel, tasks: Ticketed) -> Iterator[tuple[int, Task, Reply]]:
        return self._map(self._call, tasks)

    def _outcome(self, task: Task, reply: Reply) -> Outcome:
        if reply.outcome:
            return self._sender.read(reply.outcome)
        if not reply.crash:  # The task was lost, and the next pass hands it out again.
            return Outcome(np.empty((0, 1)), None)
        values, outputs = [], None
        for last, news in map(self._sender.read, reply.finished):
            values += last
            outputs = outputs or news
        return task.cut_short(values, outputs, Crash(reply.crash))

    def _watch(self, reply: Reply) -> None:
        # The worker that replaces a dead one starts from a fresh copy of each generator.
        self._to_watch = _WATCHED_TASKS if reply.crash else self._to_watch - 1
        for state, drawers in reply.spent.items():
            # Threads that share one generator each see it move, and that is no fault.
            if not (self._shares_noise or self._spent.setdefault(state, drawers) & drawers):
                self._shares_noise = True
                warn(BETWEEN_WORKERS, SharedNoiseWarning)
        if reply.checksums:
            self._differing.update(self._sender.variables.settings_unlike(*reply.checksums))
        if self._differing and not self._has_warned:
            self._has_warned = True
            names = {".".join(address).partition(".__")[0] for address in self._differing.copy()}
            warn(
                f"The workers' {', '.join(sorted(names)[:5])} differs from this process's, so the "
                "result may not be that of a serial run. If you edited the module, reload it here, "
                "and restart any cluster. If you set the variable, hand its value to the oracle "
                "instead, as with functools.partial.",
                SkbvWarning,
            )


class _Processes(_Elsewhere):
    """Local processes, which are given the caller's surroundings and module variables."""

    def __init__(self, caller: Caller, count: int, stack: ExitStack, *settings: Any) -> None:
        super().__init__(caller, count, stack, *settings)
        self._environ = process.environment(None if count == 1 else max(1, cpu_count() // count))
        self._taken: list[process.Process] = []
        self._free: list[process.Process] = []
        self._prepared: set[process.Process] = set()
        self._per_process: set[modules.Address] = set()
        stack.callback(self._close)

    def _restart(self) -> bool:
        if all(one.is_new for one in self._taken):
            return False
        self._close(keep=False)
        self._spent.clear()
        return True

    def _replies(self, parcel: Parcel, tasks: Ticketed) -> Iterator[tuple[int, Task, Reply]]:
        if not self._taken:
            with _explained():
                self._start(parcel)
        return self._map(self._call, tasks)

    def _start(self, parcel: Parcel) -> None:
        """Data aside, what differs between two imports, as a scratch folder does, is not sent."""
        self._free = [self._take() for _ in range(self.count)]
        if self.count > 1:
            one, other = self._free[:2]
            list(self._threads.map(lambda worker: worker.load(parcel, self._environ), (one, other)))
            self._per_process = self._sender.variables.per_process(
                one.as_imported, other.as_imported
            )

    def _take(self) -> process.Process:
        self._taken.append(taken := process.take(self._environ))
        return taken

    def _call(self, task: Task) -> Reply:
        worker = self._free.pop(0)
        if not worker.is_alive:
            self._taken.remove(worker)
            worker = self._take()
        if worker not in self._prepared:
            self._prepare(worker)
        reply = worker.run(task, self._to_watch > 0, self._timeout)
        if worker in self._taken:
            self._free.append(worker)
        return reply

    def _prepare(self, worker: process.Process) -> None:
        worker.load(self._sender.parcel, self._environ)
        variables = self._sender.variables
        held = worker.as_imported | worker.assigned
        pickles, stuck = variables.changes(held, self._per_process)
        failed = worker.ask(modules.assign, pickles) if pickles else []
        worker.assigned |= {at: variables.checksums[at] for at in pickles if at not in failed}
        self._differing.update(stuck, failed)
        self._prepared.add(worker)

    def _close(self, *, keep: bool = True) -> None:
        taken, self._taken = self._taken, []
        for worker in taken:
            # Generators that shared noise would go on from unlike states, and the next run would
            # not notice them.
            if keep and worker in self._free and worker.is_alive and not self._shares_noise:
                worker.rest()
            else:
                worker.end()


class _Dask(_Elsewhere):
    """joblib's back end cannot tell which task killed a worker, so this asks the client itself.

    Dask tries a lost task again, and gives up after a few deaths. From then on, as with a timeout,
    each worker runs the oracle in a process of its own, which shows the call that is to blame.
    """

    def __init__(self, caller: Caller, backend: Any, stack: ExitStack, *settings: Any) -> None:
        super().__init__(caller, 0, stack, *settings)
        self._client, self._isolates = backend.client, self._timeout is not None
        self._options = backend.submit_kwargs | {"pure": False}  # such as workers= and resources=
        self._under_way: set[Any] = set()
        stack.callback(lambda: self._client.cancel(list(self._under_way)))
        self._sent = self._client.submit(lambda same: same, self._sender.parcel, **self._options)
        self._counted_at = -np.inf
        self._capacity()

    def _capacity(self) -> int:
        """One task runs and one waits for each of the cluster's threads."""
        if monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self.count = max(2, sum(self._client.nthreads().values()))
            self._counted_at = monotonic()
        return 2 * self.count

    def _call(self, task: Task) -> Reply:
        from distributed import KilledWorker

        arguments = self._sent, task, self._to_watch > 0, (was_isolated := self._isolates)
        self._under_way.add(future := self._client.submit(_run_there, *arguments, **self._options))
        try:
            return future.result()
        except KilledWorker:
            self._isolates = True
            is_to_blame = was_isolated and len(task.positions) == 1
            return Reply(crash="crashed: its Dask worker died" if is_to_blame else "")
        finally:
            self._under_way.remove(future)


class _Joblib(_Elsewhere):
    """Any other back end. Some return only whole lists, so tasks go a few at a time."""

    def _replies(self, parcel: Parcel, tasks: Ticketed) -> Iterator[tuple[int, Task, Reply]]:
        tasks, settings = iter(tasks), (self._to_watch > 0, self._timeout is not None)
        with Parallel(self.count, batch_size=1, max_nbytes=None) as parallel:
            while some := list(itertools.islice(tasks, 4 * self.count)):
                with _explained():
                    replies = parallel(delayed(_run_there)(parcel, t, *settings) for _, t in some)
                yield from ((*ticketed, reply) for ticketed, reply in zip(some, replies))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise OracleError(
            f"A worker could not be started, or could not be sent the oracle ({error!r}). With "
            "n_jobs or timeout the oracle must be picklable: open files and connections inside "
            "it, or set both to None."
        ) from error


_thread = threading.local()  # In a cluster's worker, this holds the latest run's oracle.


def _run_there(parcel: Parcel, task: Task, watch: bool, isolate: bool) -> Reply:
    """Run a task in a worker whose modules are not ours to set."""
    checksums: tuple[modules.Checksums, ...] = ()
    if getattr(_thread, "key", None) != parcel.key:
        _thread.oracle, _thread.key = Unpacked(parcel), parcel.key
        # A variable that has changed since the import may be the oracle's own, as a counter is.
        as_imported = modules.survey(parcel.modules)
        now = modules.Variables(parcel.modules)
        checksums = as_imported, now.checksums
        _thread.oracle.add_generators(now.values.values())
    if not isolate:
        reply = _thread.oracle.run(task, watch)
    else:
        worker = process.take(environ := process.environment(None))
        worker.load(parcel, environ)
        reply = worker.run(task, watch, parcel.timeout)
        worker.rest()
    reply.checksums = checksums
    return reply
