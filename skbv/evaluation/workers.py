"""Running tasks here, in processes of their own, on Dask, or on another of joblib's back ends."""

import itertools
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from numbers import Integral
from typing import Any

from joblib import Parallel, cpu_count, delayed, effective_n_jobs, parallel_config

from skbv._warn import warn
from skbv.evaluation.isolation import Isolation
from skbv.evaluation.oracle import Caller, Outcome, Task
from skbv.evaluation.parcel import Parcel, Reply, Sender, run_here
from skbv.evaluation.reach import Address
from skbv.evaluation.shared_noise import BETWEEN_WORKERS, WorkerWatch
from skbv.evaluation.surroundings import ThreadSettings
from skbv.evaluation.variables import differing
from skbv.exceptions import OracleError, SharedNoiseWarning, SkbvWarning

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
    with parallel_config() as config:  # which changes nothing, and gives what is in force
        backend: Any = config["backend"]
    if hasattr(backend, "effective_n_jobs"):  # or else none was chosen
        kind, in_threads = type(backend).__name__, getattr(backend, "uses_threads", False)
    else:
        kind, in_threads = "LokyBackend", config["prefer"] == "threads"
    in_threads |= config["require"] == "sharedmem"
    is_dask, n_jobs = kind == "DaskDistributedBackend", check_n_jobs(n_jobs)
    if is_dask and not _is_in_dask_task():
        return _DaskWorkers(caller, timeout, stack, backend.client, backend.submit_kwargs)
    # A Dask task that waited for others could leave no thread to run them.
    count = 1 if is_dask else effective_n_jobs(n_jobs)
    if timeout is None and (count == 1 or in_threads):
        return Workers(caller) if count == 1 else _Threads(caller, stack, count)
    if count == 1 or in_threads or kind in ("LokyBackend", "MultiprocessingBackend"):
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


class _Threads(Workers):
    """They share the oracle, with its generators and modules."""

    def __init__(self, caller: Caller, stack: ExitStack, count: int) -> None:
        super().__init__(caller)
        self.count, self._settings = count, ThreadSettings()
        self._threads = ThreadPoolExecutor(count)
        stack.callback(self._threads.shutdown, wait=False, cancel_futures=True)

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        def call(task: Task) -> Outcome:
            with self._settings.applied():
                return self._caller(task, in_worker=True)

        done = _in_flight(tasks, lambda task: self._threads.submit(call, task), lambda: self.count)
        return ((ticket, future.result()) for ticket, _, future in done)


class _Elsewhere(Workers):
    """Each worker has a copy of the oracle, so this watches for ways in which that shows."""

    _sets_variables = False

    def __init__(self, caller: Caller, timeout: float | None) -> None:
        super().__init__(caller)
        self._timeout, self._to_watch = timeout, _WATCHED_TASKS
        self._watch = WorkerWatch()
        self._shares_noise = self._differs = False

    @cached_property
    def _sender(self) -> Sender:
        with _explained():
            return Sender(self._caller, self._timeout, sets_variables=self._sets_variables)

    def _outcome(self, reply: Reply, task: Task) -> Outcome:
        if not self._shares_noise and self._watch.sees_shared_noise(reply.spent):
            self._shares_noise = True
            warn(BETWEEN_WORKERS, SharedNoiseWarning)
        self._report(reply.differing)
        # The worker that replaces a dead one starts from a fresh copy.
        self._to_watch = _WATCHED_TASKS if reply.crash else self._to_watch - 1
        return self._sender.outcome(reply, task)

    def _report(self, addresses: Collection[Address]) -> None:
        if addresses and not self._differs:
            self._differs = True
            warn(differing(addresses), SkbvWarning)


class _LocalProcesses(_Elsewhere):
    _sets_variables = True

    def __init__(self, caller: Caller, timeout: float | None, stack: ExitStack, count: int) -> None:
        super().__init__(caller, timeout)
        self.count = count
        self._isolation: Isolation | None = None
        stack.callback(self._close)
        self._threads = ThreadPoolExecutor(count)  # each minds one process

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        isolation = self._isolation or self._start()

        def submit(task: Task) -> Future[Reply]:
            return self._threads.submit(isolation.run, task, self._to_watch > 0)

        for ticket, task, future in _in_flight(tasks, submit, lambda: self.count):
            self._report(set(isolation.differing))
            with _explained():
                reply = future.result()
            yield ticket, self._outcome(reply, task)

    def _start(self) -> Isolation:
        n_threads = None if self.count == 1 else max(1, cpu_count() // self.count)
        self._isolation = Isolation(self._sender.parcel, self._sender.variables, n_threads)
        with _explained():
            self._isolation.start(self.count)
        return self._isolation

    def _close(self) -> None:
        if self._isolation:
            self._isolation.cancelled.set()
            self._threads.shutdown()
            # A module's generators would go on from unlike states, where the next run misses them.
            if self._shares_noise:
                self._isolation.retire()


class _DaskWorkers(_Elsewhere):
    """joblib's back end cannot tell which task killed a worker, so this asks the client itself.

    Dask tries a lost task again, and gives up after a few deaths. From then on, as with a timeout,
    each worker runs the oracle in a process of its own, which shows the call that is to blame.
    """

    def __init__(
        self,
        caller: Caller,
        timeout: float | None,
        stack: ExitStack,
        client: Any,
        options: dict[str, Any],
    ) -> None:
        super().__init__(caller, timeout)
        self._client, self._is_isolated = client, timeout is not None
        self._options = options | {"pure": False}  # such as workers= and resources=
        self._under_way: dict[Future[Any], Any] = {}
        stack.callback(lambda: client.cancel(list(self._under_way.values())))
        self._sent = client.submit(_same, self._sender.parcel, **self._options)
        self._counted_at = -_RECOUNT_SECONDS
        self._recount()

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        from distributed import KilledWorker

        isolated: set[Future[Any]] = set()

        def submit(task: Task) -> Future[Any]:
            arguments = self._sent, task, self._to_watch > 0, self._is_isolated
            done: Future[Any] = Future()
            self._under_way[done] = self._client.submit(_run_there, *arguments, **self._options)
            self._under_way[done].add_done_callback(lambda _: done.set_result(None))
            isolated.update([done] * self._is_isolated)
            return done

        for ticket, task, done in _in_flight(tasks, submit, self._recount):
            reply = None
            with _explained(), suppress(KilledWorker):
                reply = self._under_way.pop(done).result()
            if not reply and done in isolated and len(task.positions) == 1:
                reply = Reply(None, crash="crashed: its Dask worker died")
            isolated.discard(done)
            # The next pass hands lost evaluations out again, one at a time.
            self._is_isolated |= not reply
            yield ticket, self._outcome(reply, task) if reply else Outcome.nothing()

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
        super().__init__(caller, timeout)
        self.count = effective_n_jobs(n_jobs)
        options = {"n_jobs": n_jobs, "batch_size": 1, "max_nbytes": None}
        try:
            parallel = Parallel(return_as="generator_unordered", **options)
        except ValueError:  # some back ends return only whole lists
            parallel = Parallel(**options)
        self._parallel = stack.enter_context(parallel)

    def run(self, tasks: Ticketed) -> Iterator[tuple[int, Outcome]]:
        parcel, isolate, sent = self._sender.parcel, self._timeout is not None, dict[int, Task]()

        def calls() -> Iterator[Any]:
            for ticket, task in tasks:
                sent[ticket] = task
                yield delayed(_with_ticket)(ticket, parcel, task, self._to_watch > 0, isolate)

        for ticket, reply in self._results(calls()):
            yield ticket, self._outcome(reply, sent.pop(ticket))

    def _results(self, calls: Iterable[Any]) -> Iterator[Any]:
        with _explained():
            yield from self._parallel(calls)


def _in_flight(
    tasks: Ticketed, submit: Callable[[Task], Future[Any]], most: Callable[[], int]
) -> Iterator[tuple[int, Task, Future[Any]]]:
    """Each task with its future, once that is done."""
    tasks, running = iter(tasks), dict[Future[Any], tuple[int, Task]]()
    while True:
        for ticket, task in itertools.islice(tasks, max(0, most() - len(running))):
            running[submit(task)] = ticket, task
        if not running:
            return
        for future in wait(running, _RECOUNT_SECONDS, FIRST_COMPLETED).done:
            yield *running.pop(future), future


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


def _run_there(parcel: Parcel, task: Task, watch: bool, isolate: bool) -> Reply:
    return Isolation(parcel).run(task, watch) if isolate else run_here(parcel, task, watch)


def _with_ticket(ticket: int, *arguments: Any) -> tuple[int, Reply]:
    return ticket, _run_there(*arguments)
