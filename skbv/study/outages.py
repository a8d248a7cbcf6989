"""Which stored failures a resumed run makes again, because it could not finish with them."""

from collections.abc import Callable, Iterator

import numpy as np

from skbv._typing import Array
from skbv.study.store.blocks import BlockRequest
from skbv.study.store.requests import Request

Rounds = Iterator[list[Request]]


def without_outage(read_rounds: Callable[[], Rounds]) -> Rounds:
    """An unfinished row's rounds. They are read twice, since they may not all fit in memory."""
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
                request.forget(np.flatnonzero(_failed(request)))
        elif number == len(counts) - 1:
            forget_doomed(requests)
        yield requests


def forget_doomed(requests: list[Request]) -> None:
    """In one round or block, the failures of each row in which most of the runs failed."""
    counted = [request for request in requests if not request.exploratory]
    if all(request.is_sound for request in counted):
        return
    if isinstance(block := counted[0], BlockRequest):
        places, failed = block.places.repeat(block.run_size), _failed(block)
        is_doomed = 2 * np.bincount(places, failed) > np.bincount(places, block.known)
        block.forget(np.flatnonzero(failed & is_doomed[places]))
    elif 2 * sum(_failed(r).sum() for r in counted) > sum(r.known.sum() for r in counted):
        for request in counted:
            request.forget(np.flatnonzero(_failed(request)))


def _failed(request: Request) -> Array:
    return np.asarray(request.known & ~np.isfinite(request.values).any(axis=1))
