"""Noticing noise that should be independent and is not, which would make an interval too narrow.

The noise is that of the oracle, the user's function. It can be shared in two ways, and each has a
warning:

- Parallel workers share noise if each has a copy of one random generator. That shows when two
  generators have been drawn from in the same state. `watching` records the states in each worker,
  and `workers` compares them.
- A vectorized oracle gets many points in one call, as the rows of an array. These share noise if it
  draws one random number for all of them. That shows when the repeats of a point agree within each
  call, but not between calls. `RowWatch` looks for this.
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
# A process is identified by its id together with this token. Neither is enough alone, since ids
# repeat between machines and a fork copies the token.
_PROCESS_TOKEN = os.urandom(8)
# `RowWatch` looks at no more than this many calls, and at this many rows of each.
_WATCHED_CALLS, _WATCHED_ROWS = 40, 256
# A point must have this many equal values in one call. Even an output of zeros and ones rarely
# agrees so often by chance.
_LEAST_REPEATS = 12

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
        # This has each point's value in the first call in which all its repeats agreed.
        self._agreed: dict[bytes, float] = {}

    def sees_shared_noise(self, points: Array, values: Array) -> bool:
        """Return whether this call, together with earlier ones, shows that rows share their noise.

        The call has ``(m, p)`` points and ``(m, k)`` values, of which only the first output is
        examined. The result is True at most once, so that there is only one warning.
        """
        if self._calls_left <= 0 or len(points) < _LEAST_REPEATS:
            return False
        points, values = points[:_WATCHED_ROWS], values[:_WATCHED_ROWS, 0]
        self._calls_left -= 1
        # Most of the values are distinct, so the rows have their own noise, and the watch ends.
        if len(np.unique(values)) > len(values) / 2:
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
    """Yield a dict that, after the ``with`` block, records the generators that were drawn from.

    Its keys are the `_checksums` that those generators had before the block.
    """
    draws: Draws = {}
    before = list(map(_checksums, generators))
    yield draws
    for generator, checksums in zip(generators, before):
        if checksums != _checksums(generator):
            for checksum in checksums:
                draws.setdefault(checksum, set()).add((os.getpid(), _PROCESS_TOKEN, id(generator)))


def live_generators() -> list[Any]:
    """Return all the random generators in this process, except those that skbv passes as `rng`.

    Under common random numbers, those repeat their states on purpose.
    """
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
