"""Which stored failures a resumed run makes again, because it could not finish with them.

Here a failure is an evaluation that gave no output at all. There are two rules:

- If whole rounds have failed since the oracle last gave a value, and the failures since then are
  most of the job's work, then all those failures are made again.
- Otherwise, if most of an unfinished row's planned evaluations in the last round have failed, then
  that row's failures in that round are made again.
"""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from skbv.study.jobs import Request, Tally

Rounds = Iterator[list[Request]]


def without_outage(read_rounds: Callable[[], Rounds], finished: Collection[int]) -> Rounds:
    """Yield a job's rounds, in which the failures to be made again are no longer known.

    The rounds are read twice, since they may not all fit in memory.
    """
    counts = [np.sum([one.counts() for one in requests], axis=0) for requests in read_rounds()]
    if not counts:
        return
    by_round, last_round = Tally(*np.sum(counts, axis=2).T), Tally(*counts[-1])
    failed, known = by_round.n_void, by_round.n_evaluations
    last_alive = np.flatnonzero(failed < known).max(initial=0)
    is_outage = failed[last_alive + 1 :].any() and 2 * failed[last_alive:].sum() > known.sum()
    is_doomed = 2 * last_round.n_planned_void > last_round.n_planned
    for number, requests in enumerate(read_rounds()):
        for request in requests:
            if is_outage and number >= last_alive:
                request.known &= ~request.is_void
            elif number == len(counts) - 1:
                is_repeated = is_doomed & [row not in finished for row in request.rows.tolist()]
                request.known &= ~(request.is_void & is_repeated[request.places])
        yield requests
