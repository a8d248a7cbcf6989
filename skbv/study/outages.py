"""Deciding which failed evaluations in a checkpoint are tried again when the work is resumed.

A stored failure normally stays a failure. But if the oracle (the user's simulator) stopped working
for a time, the stored failures could be so many that every attempt to resume would end in the same
error. `skbv.study.checkpoint` therefore reads the rounds of each job through `without_outage`. A
job is the work for one row of x, or for several rows together.

Here a failure is an evaluation that gave no output at all. Let r be the last round in which the
oracle gave any value, or the first round if it never did. There are two rules:

- If there are failures after round r, and the failures from round r on are more than half of all
  the job's evaluations, then all failures from round r on are tried again.
- Otherwise, if a row has no result yet, and more than half of its evaluations in the last round
  have failed, then its failures in that round are tried again. This count leaves out exploratory
  evaluations, which are allowed to fail.
"""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from skbv.study.jobs import Request, Tally

Rounds = Iterator[list[Request]]


def without_outage(read_rounds: Callable[[], Rounds], finished: Collection[int]) -> Rounds:
    """Yield a job's rounds, with the failures that are to be tried again marked as not yet made.

    `read_rounds` reads the stored rounds. It is called twice, since they may not all fit in memory.
    `finished` has the rows that have a result.
    """
    # For each round, this has the six fields of a `Tally` for each row, as a (6, rows) array.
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
