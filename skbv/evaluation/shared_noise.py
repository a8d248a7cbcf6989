"""Noticing noise that should be independent and is not, which would make an interval too narrow.

Workers share noise if each has a copy of one generator. That shows when two generators have been
drawn from in the same state. The rows of a vectorized call share noise if the oracle draws once for
all of them. That shows when a point's repeats agree within each call, but not between calls.
"""

import gc
import hashlib
import os
import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from skbv._typing import Array
from skbv.evaluation.streams import Cursor

# This maps the checksum of a state to the identities of the generators that were drawn from in it.
Draws: TypeAlias = dict[bytes, set[Any]]

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_PROCESS_TOKEN = os.urandom(8)  # Process ids repeat between machines, and forks copy this.
_WATCHED_CALLS, _WATCHED_ROWS = 40, 256
_LEAST_REPEATS = 12  # A 0/1 output all but never agrees so often by chance.

BETWEEN_WORKERS = (
    "The workers returned identical noise: the oracle draws from a generator of its own, and each "
    "worker has a copy of it. The estimate and its interval are wrong. Give the oracle a "
    "parameter named rng or seed and draw from that, or use neither n_jobs nor timeout."
)
BETWEEN_ROWS = (
    "The rows of each vectorized call share one draw of the noise, so the estimate and its "
    "interval are wrong. Draw for every row, as in rng.normal(size=len(x))."
)


class RowWatch:
    """Watches a vectorized oracle's first calls for noise that their rows share."""

    def __init__(self) -> None:
        self._calls_left = _WATCHED_CALLS
        self._agreed: dict[bytes, float] = {}  # each point's value in the first call that agreed

    def sees_shared_noise(self, points: Array, values: Array) -> bool:
        """Return whether a call's ``(m, p)`` points and ``(m, k)`` values show it, at most once."""
        if self._calls_left <= 0 or len(points) < _LEAST_REPEATS:
            return False
        points, values = points[:_WATCHED_ROWS], values[:_WATCHED_ROWS, 0]
        self._calls_left -= 1
        if len(np.unique(values)) > len(values) / 2:  # The rows do vary.
            self._calls_left = 0
            return False
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        for index, point in enumerate(distinct):
            own = values[which.ravel() == index]
            agree = len(own) >= _LEAST_REPEATS and (own == own[0]).all()
            if agree and not np.isclose(self._agreed.setdefault(point.tobytes(), own[0]), own[0]):
                self._calls_left = 0
                return True
        return False


@contextmanager
def watching(generators: list[Any]) -> Iterator[Draws]:
    """Yield a dict that afterwards holds the states from which these generators were drawn."""
    draws: Draws = {}
    before = list(map(_checksums, generators))
    yield draws
    for generator, checksums in zip(generators, before):
        if checksums != _checksums(generator):
            for checksum in checksums:
                draws.setdefault(checksum, set()).add((os.getpid(), _PROCESS_TOKEN, id(generator)))


def live_generators() -> list[Any]:
    """Return the process's generators, but not the oracle's `rng`, which repeats under CRN."""
    kinds = np.random.BitGenerator, random.Random
    found = [one for one in gc.get_objects() if issubclass(type(one), kinds)]
    return [one for one in found if not isinstance(getattr(one, "seed_seq", None), Cursor)]


def _checksums(generator: Any) -> list[bytes]:
    """Return checksums of a generator's state and of its origin.

    The origin is its seed or the like. Copies share it even if each has drawn a little already.
    """
    if isinstance(generator, random.SystemRandom):
        return []
    if isinstance(generator, np.random.Generator):
        generator = generator.bit_generator
    if hasattr(generator, "getstate"):  # It is one of Python's.
        state = generator.getstate()
        origin = state[1][:-1]  # A Mersenne Twister's key lasts for 624 draws.
    else:
        is_legacy = hasattr(generator, "get_state")
        state = generator.get_state(legacy=False) if is_legacy else generator.state
        origin = state["state"]["key"] if state["bit_generator"] == "MT19937" else state
        if isinstance(seed := getattr(generator, "seed_seq", None), np.random.SeedSequence):
            origin = seed.entropy, seed.spawn_key
    return [hashlib.sha256(pickle.dumps(part)).digest() for part in (state, origin)]
