"""Looking up evaluations by their seeds."""

import numpy as np

from skbv._typing import Array
from skbv.study.ledger import Ledger


class SeedIndex:
    """Every id given out, sorted by seed, so that a look-up does not grow with the study."""

    def __init__(self) -> None:
        self._ids = self._seeds = np.empty(0, np.int64)
        self._n_requests: dict[int, int] = {}

    def candidates(self, ledger: Ledger, seeds: Array) -> tuple[Array, Array]:
        """Pairs of a position in `seeds`, and an id that has that seed."""
        self._update(ledger)
        whole = np.where(abs(seeds) < 2**53, seeds, -1).astype(np.int64)
        first, stop = (np.searchsorted(self._seeds, whole, side) for side in ("left", "right"))
        positions = np.repeat(np.arange(len(seeds)), stop - first)
        within = np.arange(len(positions)) - np.searchsorted(positions, positions)
        return positions, self._ids[first[positions] + within]

    def _update(self, ledger: Ledger) -> None:
        ids, seeds = [self._ids], [self._seeds]
        for row, requests in enumerate(ledger.requests):
            for request in requests[self._n_requests.get(row, 0) :]:
                offsets = np.arange(request.size)
                ids.append(ledger.ids.of(row, request.start + offsets))
                seeds.append(request.seeds(offsets))
            self._n_requests[row] = len(requests)
        if len(ids) > 1:
            order = np.argsort(np.concatenate(seeds), kind="stable")
            self._ids, self._seeds = np.concatenate(ids)[order], np.concatenate(seeds)[order]
