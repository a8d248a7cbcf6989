"""Looking up evaluations by their seeds."""

import numpy as np

from skbv._typing import Array
from skbv.study.study_log import StudyLog


class SeedIndex:
    """Every id given out, sorted by seed, so that a look-up does not grow with the study."""

    def __init__(self) -> None:
        self._ids, self._seeds = np.empty(0, np.int64), np.empty(0)

    def ids_with(self, seeds: Array, log: StudyLog) -> Array:
        """Return the ids of all evaluations that have one of these seeds."""
        if len(self._ids) < log.n_given:
            new = np.setdiff1d(log.given_ids(), self._ids, assume_unique=True)
            every = np.append(self._seeds, log.look_up(new).seeds)
            order = every.argsort(kind="stable")
            self._ids, self._seeds = np.append(self._ids, new)[order], every[order]
        # Each seed has a stretch of the sorted ids. These stretches are joined.
        sought = np.unique(seeds)
        stops = self._seeds.searchsorted(sought, "right")
        counts = stops - self._seeds.searchsorted(sought)
        return self._ids[np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)]
