"""The order in which `Study.ask` lists evaluations.

In the order of their ids plus and minus points alternate, so a difference between two machines that
take turns would pass for a slope. Shuffled, it becomes noise, which the interval covers.
"""

from collections.abc import Iterable

import numpy as np

from skbv._typing import Array
from skbv.evaluation.streams import Streams
from skbv.study.ledger import Ledger
from skbv.study.store.requests import Request

_LONE_POINTS = 16  # runs of one point are shuffled in groups of so many


def pending_in_order(ledger: Ledger, n: int | None = None) -> Array:
    """The ids of the first n that are out."""
    waiting = (request for job in ledger.jobs for request in job.requests)
    return _in_order(ledger, ((request, request.missing()) for request in waiting), n)


def first_asked(ledger: Ledger, n: int) -> Array:
    """The ids of the first n, told or not."""
    every = (request for requests in ledger.requests for request in requests)
    return _in_order(ledger, ((request, np.arange(request.size)) for request in every), n)


def _in_order(ledger: Ledger, parts: Iterable[tuple[Request, Array]], n: int | None) -> Array:
    """Only within runs, so that the first rows are whole runs, of use to a partial result.

    A place follows from the seed and the id, so telling or saving does not reorder the rest.
    """
    ids, groups = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for request, offsets in parts:
        size = request.run_size if request.run_size > 1 else _LONE_POINTS
        ids.append(ledger.ids.of(request.row, request.start + offsets))
        groups.append(request.start + offsets - offsets % size)
    which, group = np.concatenate(ids), np.concatenate(groups)
    if n is not None and n < len(which):
        is_early = group <= np.partition(group, n)[n]
        which, group = which[is_early], group[is_early]
    lots = Streams(ledger.plan.seed, np.empty(0)).seeds(which)
    return which[np.lexsort([lots, group])][:n]
