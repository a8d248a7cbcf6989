"""Running tasks here, in processes of their own, on Dask, or on another of joblib's back ends."""

import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from numbers import Integral
from typing import Any

import cloudpickle
from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from skbv._calls.isolation import Parcel, run_isolated
from skbv._calls.oracle import Caller, Crash, Outcome, Task
from skbv._calls.remote import run_remotely
from skbv._calls.shared_noise import BETWEEN_WORKERS
from skbv._warn import warn
from skbv.exceptions import OracleError, SharedNoiseWarning

_WATCHED_TASKS = 64
_RECOUNT_SECONDS = 1.0  # how soon a Dask worker that joins is given work

Ticketed = Iterable[tuple[int, Task]]


def check_n_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got n_jobs={n_jobs!r}."
        )
    return n_jobs


def open_workers(
    caller: Caller, n_jobs: int | None, timeout: float | None, stack: ExitStack
) -> "Workers":
    backend = get_active_backend()[0]
    kind, n_jobs = type(backend).__name__, check_n_jobs(n_jobs)
    is_dask = kind == "DaskDistributedBackend"
    if is_dask and not _is_in_dask_task():
        return _DaskWorkers(caller, timeout, stack, backend.client)
    # A Dask task that waited for others could leave no thread to run them.
    count = 1 if is_dask else effective_n_jobs(n_jobs)
    if count == 1 and timeout is None:
        return Workers(caller)
    if count == 1 or kind in ("LokyBackend", "MultiprocessingBackend"):
        return _LocalProcesses(caller, timeout, stack, count)
    return _JoblibWorkers(caller, timeout, stack, n_jobs)


def _is_in_dask_task() -> bool:
    from distributed import get_worker

    with suppress(ValueError):
        return get_worker() is not None
    return False


class Workers:
    """Maps tasks to outcomes, in the order in which they finish. This one runs them here."""

    count = 1

    def __init__(self, caller: Caller) -> None:
        self._caller = caller

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        return ((ticket, self._caller(task)) for ticket, task in tasks)


class _Elsewhere(Workers):
    """Each worker has a copy of the oracle, so this watches for noise that they share."""

    def __init__(self, caller: Caller, timeout: float | None, stack: ExitStack) -> None:
        super().__init__(caller)
        self._timeout, self._stack = timeout, stack
        self._to_watch, self._has_warned = _WATCHED_TASKS, False
        self._spent_states: set[bytes] = set()

    def _parcel(self, n_threads: int | None = None) -> Parcel:
        with _explained():
            return Parcel(cloudpickle.dumps(self._caller), self._timeout, n_threads)

    def _watched(self, outcome: Outcome) -> Outcome:
        if outcome.spent_states & self._spent_states and not self._has_warned:
            self._has_warned = True
            warn(BETWEEN_WORKERS, SharedNoiseWarning)
        self._spent_states |= outcome.spent_states
        # The worker that replaces a dead one starts from a fresh copy.
        crashed = isinstance(outcome.tolerated, Crash)
        self._to_watch = _WATCHED_TASKS if crashed else self._to_watch - 1
        return outcome

    def _in_flight(
        self, tasks: Ticketed, submit: Callable[[Task], Future[Outcome]], most: Callable[[], int]
    ) -> Iterator[tuple[int, Task, Future[Outcome]]]:
        """Each task with its future, once that is done."""
        tasks, running = iter(tasks), dict[Future[Outcome], tuple[int, Task]]()
        while True:
            for ticket, task in itertools.islice(tasks, max(0, most() - len(running))):
                running[submit(task)] = ticket, task
            if not running:
                return
            for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
                yield *running.pop(future), future


class _LocalProcesses(_Elsewhere):
    def __init__(self, caller: Caller, timeout: float | None, stack: ExitStack, count: int) -> None:
        super().__init__(caller, timeout, stack)
        self.count, self._cancelled = count, threading.Event()
        self._threads = stack.enter_context(ThreadPoolExecutor(count))  # each minds one process
        stack.callback(self._cancelled.set)
        self._packed: Parcel | None = None

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        n_threads = None if self.count == 1 else max(1, cpu_count() // self.count)
        parcel = self._packed = self._packed or self._parcel(n_threads)

        def submit(task: Task) -> Future[Outcome]:
            watch = self._to_watch > 0
            return self._threads.submit(run_isolated, parcel, task, watch, self._cancelled)

        for ticket, _, future in self._in_flight(tasks, submit, lambda: self.count):
            with _explained():
                outcome = future.result()
            yield ticket, self._watched(outcome)


class _DaskWorkers(_Elsewhere):
    """joblib's back end cannot tell which task killed a worker, so this asks the client itself.

    Dask tries a lost task again, and gives up after a few deaths. From then on, as with a timeout,
    each worker runs the oracle in a process of its own, which shows the call that is to blame.
    """

    def __init__(
        self, caller: Caller, timeout: float | None, stack: ExitStack, client: Any
    ) -> None:
        super().__init__(caller, timeout, stack)
        self._client, self._is_isolated = client, timeout is not None
        self._executor = client.get_executor(pure=False)
        stack.callback(self._executor.shutdown, wait=False)
        self._sent = client.submit(_same, self._parcel(), pure=False)
        self._counted_at = -_RECOUNT_SECONDS
        self._recount()

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        from distributed import KilledWorker

        isolated: set[Future[Outcome]] = set()

        def submit(task: Task) -> Future[Outcome]:
            watch, parent = self._to_watch > 0, os.getpid()
            future = self._executor.submit(
                _unpack_and_run, self._sent, task, watch, parent, self._is_isolated
            )
            isolated.update([future] * self._is_isolated)
            return future

        for ticket, task, future in self._in_flight(tasks, submit, self._recount):
            if not isinstance(future.exception(), KilledWorker):
                with _explained():
                    outcome = future.result()
            elif future in isolated and len(task.positions) == 1:
                outcome = task.cut_short([], None, Crash("crashed: its Dask worker died"))
            else:  # the next pass hands these evaluations out again, one at a time
                self._is_isolated, outcome = True, Outcome.nothing()
            isolated.discard(future)
            yield ticket, self._watched(outcome)

    def _recount(self) -> int:
        """The tasks to keep under way: one running and one waiting for each thread."""
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self.count = max(2, sum(self._client.nthreads().values()))
            self._counted_at = time.monotonic()
        return 2 * self.count


class _JoblibWorkers(_Elsewhere):
    def __init__(
        self, caller: Caller, timeout: float | None, stack: ExitStack, n_jobs: int | None
    ) -> None:
        super().__init__(caller, timeout, stack)
        self.count = effective_n_jobs(n_jobs)
        options = {"n_jobs": n_jobs, "batch_size": 1, "max_nbytes": None}
        try:
            parallel = Parallel(return_as="generator_unordered", **options)
        except ValueError:  # some back ends return only whole lists
            parallel = Parallel(**options)
        self._parallel = stack.enter_context(parallel)
        self._oracle = caller if timeout is None else self._parcel()

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        calls = (
            delayed(_with_ticket)(ticket, self._oracle, task, self._to_watch > 0, os.getpid())
            for ticket, task in tasks
        )
        for ticket, outcome in self._results(calls):
            yield ticket, self._watched(outcome)

    def _results(self, calls: Iterable[Any]) -> Iterator[Any]:
        with _explained():
            yield from self._parallel(calls)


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


def _same(parcel: Parcel) -> Parcel:
    return parcel


def _unpack_and_run(parcel: Parcel, task: Task, watch: bool, parent: int, isolate: bool) -> Outcome:
    if isolate:
        return run_isolated(parcel, task, watch)
    return run_remotely(cloudpickle.loads(parcel.pickled), task, watch and os.getpid() != parent)


def _with_ticket(
    ticket: int, oracle: Caller | Parcel, task: Task, watch: bool, parent: int
) -> tuple[int, Outcome]:
    if isinstance(oracle, Parcel):
        return ticket, run_isolated(oracle, task, watch)
    if os.getpid() == parent:  # threads share generators and exceptions
        return ticket, oracle(task, in_worker=True)
    return ticket, run_remotely(oracle, task, watch)
