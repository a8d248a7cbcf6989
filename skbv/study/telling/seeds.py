"""Finding a study's evaluations by their seeds, for a table of values that has seeds but no ids.

`Study.ask` gives each evaluation an id and a seed. Several evaluations may share a seed, as they do
under common random numbers, so `skbv.study.telling.identity` chooses among those that are found.
"""

import numpy as np

from skbv._typing import Array
from skbv.study.study_log import StudyLog


class SeedIndex:
    """The ids that a study has given out, sorted by seed, so that a look-up needs no full scan.

    The index is brought up to date at a look-up, if the study has given out more ids since the
    last.
    """

    def __init__(self) -> None:
        self._ids, self._seeds = np.empty(0, np.int64), np.empty(0)

    def ids_with(self, seeds: Array, log: StudyLog) -> Array:
        """Return the ids of all evaluations that have one of these seeds."""
        if len(self._ids) < log.n_given:
            new = np.setdiff1d(log.given_ids(), self._ids, assume_unique=True)
            every = np.append(self._seeds, log.look_up(new).seeds)
            order = every.argsort(kind="stable")
            self._ids, self._seeds = np.append(self._ids, new)[order], every[order]
        # The ids of the i-th sought seed are the counts[i] that end before stops[i]. The last line
        # concatenates these ranges without a loop.
        sought = np.unique(seeds)
        stops = self._seeds.searchsorted(sought, "right")
        counts = stops - self._seeds.searchsorted(sought)
        return self._ids[np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)]
