"""Which stored failures a resumed run makes again, because it could not finish with them."""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from skbv._typing import Array
from skbv.study.jobs import Request

Rounds = Iterator[list[Request]]


def without_outage(read_rounds: Callable[[], Rounds], finished: Collection[int]) -> Rounds:
    """An unfinished job's rounds. They are read twice, since they may not all fit in memory."""
    counts = [
        (sum(_failed(r).sum() for r in requests), sum(r.known.sum() for r in requests))
        for requests in read_rounds()
    ]
    failed, known = np.reshape(counts, (-1, 2)).T
    last_alive = np.flatnonzero(failed < known).max(initial=0)
    # Whole rounds have failed since the last value, and they make up most of the work so far.
    is_outage = failed[last_alive + 1 :].any() and 2 * failed[last_alive:].sum() > known.sum()
    for number, requests in enumerate(read_rounds()):
        if is_outage and number >= last_alive:
            for request in requests:
                request.forget(_failed(request))
        elif number == len(counts) - 1 and failed[-1]:
            _forget_doomed(requests, finished)
        yield requests


def _forget_doomed(requests: list[Request], finished: Collection[int]) -> None:
    """Forget the failures of each unfinished row in which most of this round has failed."""
    places = [request.places_at(np.arange(request.size)) for request in requests]
    # A row's excess is its failures less its values. An exploratory run may fail for good reason.
    excess = sum(
        np.bincount(own, 2 * _failed(request) - request.known, len(request.rows))
        for request, own in zip(requests, places)
        if not request.batch.exploratory
    )
    for request, own in zip(requests, places):
        is_doomed = (excess > 0) & ~np.isin(request.rows, list(finished))
        request.forget(_failed(request) & is_doomed[own])


def _failed(request: Request) -> Array:
    return np.asarray(request.known & ~np.isfinite(request.values).any(axis=1))
