"""Noticing noise that should be independent and is not: between workers, or between rows."""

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

# For each state or seed that was drawn from, the generators that did so, by process and id.
Spent: TypeAlias = dict[bytes, set[tuple[str, int]]]

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_PROCESS_TOKEN = os.urandom(8).hex()  # Process ids repeat between machines, and this in a fork.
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
    """Spots a point whose repeats agree within each vectorized call, yet differ between calls."""

    def __init__(self) -> None:
        self._calls_left = _WATCHED_CALLS
        self._agreed: dict[bytes, float] = {}

    def sees_shared_noise(self, points: Array, values: Array) -> bool:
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
def watching(generators: list[Any] | None) -> Iterator[Spent]:
    """Note what these and the global generators draw from. Given None, it notes nothing.

    Two generators that have drawn from one state or seed are copies of each other.
    """
    spent: Spent = {}
    every = [] if generators is None else [np.random, random, *generators]
    before = list(map(_marks, every))
    yield spent
    process = f"{os.getpid()} {_PROCESS_TOKEN}"
    for generator, marks in zip(every, before):
        for mark in marks if marks != _marks(generator) else ():
            spent.setdefault(mark, set()).add((process, id(generator)))


def live_generators() -> list[Any]:
    """All of the process's, except the oracle's `rng`, whose states repeat under CRN."""
    kinds = np.random.BitGenerator, random.Random
    found = [one for one in gc.get_objects() if issubclass(type(one), kinds)]
    return [one for one in found if not isinstance(getattr(one, "seed_seq", None), Cursor)]


def _marks(generator: Any) -> list[bytes]:
    """Its state, and what copies share even if each drew a little before it was first seen."""
    if isinstance(generator, np.random.Generator):
        generator = generator.bit_generator
    if isinstance(generator, random.SystemRandom):
        return []
    if generator is random or isinstance(generator, random.Random):
        state: Any = generator.getstate()
        origin = state[1][:-1]  # A Mersenne Twister's key lasts for 624 draws.
    else:
        is_legacy = not isinstance(generator, np.random.BitGenerator)
        state = generator.get_state(legacy=False) if is_legacy else generator.state
        origin = state["state"]["key"] if state["bit_generator"] == "MT19937" else state
        if isinstance(seed := getattr(generator, "seed_seq", None), np.random.SeedSequence):
            origin = seed.entropy, seed.spawn_key
    return [hashlib.sha256(pickle.dumps(mark)).digest() for mark in (state, origin)]
