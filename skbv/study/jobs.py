"""The one loop: absorb a round, propose the next, and in the end infer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from skbv._blas import one_thread
from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.exceptions import OracleError
from skbv.study.plan import BasePlan, Conclusion
from skbv.study.protocol import TooFewEvaluations
from skbv.study.store.codec import MAY_HAVE_STOPPED, Stored, decode, encode
from skbv.study.store.requests import Request

# Judge the failure rate early enough to save the budget, and late enough not to be unlucky.
_FAILURE_SAMPLE = 100


class Job:
    """Takes one row's procedure from round to round. Who supplies the values is not its concern.

    Call `resume`, and then fill in `requests` and call `advance` until it is `done`.
    """

    def __init__(self, plan: BasePlan, row: int) -> None:
        self.plan, self.row, self.streams = plan, row, plan.streams(row)
        self.procedure, self._embedding = plan.procedure(row), plan.embedding(row)
        self.state = self.procedure.start()
        self.requests: list[Request] = []  # the round that is out
        self.conclusion: Conclusion | None = None
        self.n_absorbed = self.n_failed = self.n_skipped = 0
        self._n_counted = self._n_void = self._position = self._round_number = 0
        self._has_value = False
        self._stored: Iterator[list[Request]] = iter(())

    @property
    def done(self) -> bool:
        return self.conclusion is not None

    @property
    def _is_undefined(self) -> bool:
        """The row lacks a value, and the oracle has given nothing but NaN for it."""
        is_void = self.n_absorbed > 0 and not self._has_value
        return is_void and self.plan.has_gap(self.row)

    @one_thread()
    def resume(
        self, rounds: Iterable[list[Request]] = (), width: int = 1, stored: Stored | None = None
    ) -> None:
        """Go on from stored rounds, of which any may be out, and any stored conclusion."""
        earlier = self._read(stored)
        was_finished = stored is not None and stored["budget"] >= self.plan.budget
        if earlier and was_finished:
            self.conclusion = earlier
            return
        self._stored = iter(rounds)
        self._absorb_stored(width)
        if was_finished and stored and stored.get(MAY_HAVE_STOPPED):
            was_finished = self._meets_released_stop(width)
        if not (self.requests or was_finished):
            self._propose()
        if not self.requests:
            self.conclusion = replace(earlier or self._conclude(), budget=self.plan.budget)
            self._let_go()

    def _meets_released_stop(self, width: int) -> bool:
        with suppress(TooFewEvaluations, OracleError):
            return self.plan.released_stop(self.so_far(width).result)
        return False

    def _absorb_stored(self, width: int) -> None:
        for requests in self._stored:
            self.requests = requests
            if any(request.n_missing for request in requests):
                return
            self._absorb(width)

    @one_thread()
    def advance(self, width: int) -> None:
        """Absorb the round that is out, whose values are `width` outputs wide, and go on."""
        self._absorb(width)
        self._absorb_stored(width)
        if self.requests:
            return
        if self._n_counted >= _FAILURE_SAMPLE and not self._is_undefined:
            check_failure_rate(self._n_void, self._n_counted)
        self._propose()
        if not self.requests:
            self.conclusion = self._conclude()
            self._let_go()

    @one_thread()
    def so_far(self, width: int) -> Conclusion:
        """From whatever is known, or else raise `TooFewEvaluations`. The job is left as it was."""
        if self.conclusion:
            return self.conclusion
        told = [part for request in self.requests for part in self._told(request, width)]
        state = self.procedure.absorb(self.state, told) if told else self.state
        n_told, n_failed, n_skipped = self.n_absorbed, self.n_failed, self.n_skipped
        for request in self.requests:
            failed = int((~np.isfinite(request.values[request.known]).all(axis=1)).sum())
            n_told, n_failed = n_told + request.size - request.n_missing, n_failed + failed
            n_skipped += 0 if request.exploratory else failed
        result = self.procedure.infer(state)
        return Conclusion(result, self.plan.budget, n_told, n_failed, n_skipped)

    def request(self, batch: Batch, start: int, round_number: int) -> Request:
        return Request(
            replace(batch, points=self._embedding.whole(batch.points)),
            row=self.row,
            round_number=round_number,
            start=start,
            call_size=self.plan.call_size,
            crn=self.plan.crn,
            seeds=self.streams,
        )

    @one_thread()
    def _absorb(self, width: int) -> None:
        told = [part for request in self.requests for part in self._told(request, width)]
        for request, batch in zip(self.requests, told):
            failed = void = 0
            if not request.is_sound:
                is_nan = np.isnan(batch.values)
                failed, void = int(is_nan.any(axis=2).sum()), int(is_nan.all(axis=2).sum())
            self.n_absorbed += request.size
            self._has_value |= void < request.size
            self.n_failed += failed
            if not request.exploratory:
                self.n_skipped += failed
                self._n_void += void
                self._n_counted += request.size
        last = self.requests[-1]
        self._position, self._round_number = last.start + last.size, last.round_number + 1
        self.state, self.requests = self.procedure.absorb(self.state, told), []

    def _propose(self) -> None:
        if self._is_undefined:
            return
        remaining, start = self.plan.budget - self.n_absorbed, self._position
        batches = self.procedure.propose(self.state, remaining, self.streams.rng(self.n_absorbed))
        assert sum(batch.size for batch in batches) <= remaining, "A round overran the budget."
        for batch in batches:
            if batch.size:
                self.requests.append(self.request(batch, start, self._round_number))
                start += batch.size

    def _let_go(self) -> None:
        """With many rows, what finished jobs hold would add up."""
        self.state = None
        del self.procedure

    def _conclude(self) -> Conclusion:
        if self._is_undefined:
            return Conclusion(None, self.plan.budget, self.n_absorbed, self.n_failed, 0)
        check_failure_rate(self._n_void, self._n_counted)
        try:
            return self.so_far(1)
        except TooFewEvaluations as lack:
            raise OracleError(
                f"There is no result: {self.n_failed} of {self.n_absorbed} evaluations failed, and "
                f"about {lack.n_more} more are needed. Mend the oracle, or raise the budget."
            ) from None

    def _told(self, request: Request, width: int) -> Iterator[Evaluations]:
        """A request's whole runs; and where no seed is shared, then the rest one by one."""
        request.widen(width)
        shape = request.n_runs, request.run_size
        values: Array = request.values
        if not request.is_sound and np.isinf(values).any():
            values = np.where(np.isinf(values), np.nan, values)
        points = self._embedding.free_part(request.points)
        points, values = (part.reshape(*shape, part.shape[1]) for part in (points, values))
        exploratory, note = request.exploratory, request.batch.note
        evaluations = partial(Evaluations, rounded=request.points is not request.asked)
        if not request.n_missing:
            yield evaluations(points, exploratory, note, values=values)
            return
        known = request.known.reshape(shape)
        if len(runs := np.flatnonzero(known.all(axis=1))):
            yield evaluations(points[runs], exploratory, note, values=values[runs], runs=runs)
        loose = known & ~known.all(axis=1, keepdims=True)
        if loose.any() and not request.crn:
            yield evaluations(points[loose][:, None], exploratory, values=values[loose][:, None])

    def _read(self, stored: Stored | None) -> Conclusion | None:
        if stored and stored.get("result"):
            with suppress(TypeError):  # it lacks what this release needs, so infer it again
                result = decode(stored["result"], self.plan.result_type)
                counts = (stored[name] for name in ("n_evaluations", "n_failed", "n_skipped"))
                return Conclusion(result, stored["budget"], *counts)
        return None


def store(conclusion: Conclusion) -> Stored:
    return encode(conclusion)["fields"]


def check_failure_rate(n_failed: int, n_evaluations: int, *, least: int = 0) -> None:
    if n_evaluations >= least and 2 * n_failed > n_evaluations:
        raise OracleError(
            f"Too many failures: {n_failed} of {n_evaluations} evaluations failed, and "
            "on_failure='skip' allows half at most. Mend the oracle, or set bounds that keep it "
            "where it works."
        )
