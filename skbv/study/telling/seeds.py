"""Looking up evaluations by their seeds."""

import numpy as np

from skbv._typing import Array
from skbv.study.ledger import Ledger


class SeedIndex:
    """Every id given out, sorted by seed, so that a look-up does not grow with the study."""

    def __init__(self) -> None:
        self._ids = self._seeds = np.empty(0, np.int64)

    def candidates(self, ledger: Ledger, seeds: Array) -> tuple[Array, Array]:
        """Pairs of a position in `seeds`, and an id that has that seed."""
        self._update(ledger)
        whole = np.where(abs(seeds) < 2**53, seeds, -1).astype(np.int64)
        first, stop = (np.searchsorted(self._seeds, whole, side) for side in ("left", "right"))
        positions = np.repeat(np.arange(len(seeds)), stop - first)
        within = np.arange(len(positions)) - np.searchsorted(positions, positions)
        return positions, self._ids[first[positions] + within]

    def _update(self, ledger: Ledger) -> None:
        if len(self._ids) < ledger.n_given:
            new = np.setdiff1d(ledger.given_ids(), self._ids, assume_unique=True)
            seeds = np.append(self._seeds, ledger.look_up(new).seeds)
            order = np.argsort(seeds, kind="stable")
            self._ids, self._seeds = np.append(self._ids, new)[order], seeds[order]
