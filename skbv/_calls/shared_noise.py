"""Noticing noise that should be independent and is not: between workers, or between rows."""

import functools
import inspect
import pickle
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from skbv._typing import Array

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_DEPTH = 4
_MOST_ITEMS = 64
_WATCHED_CALLS, _WATCHED_ROWS = 40, 256
_LEAST_REPEATS = 12  # so that a 0/1 output all but never agrees by chance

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
        if len(np.unique(values)) > len(values) / 2:  # the rows do vary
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


def generator_states(oracle: Any) -> list[bytes]:
    """The states of the global generators, and of those that the oracle holds."""
    states: list[Any] = [np.random.get_state(), random.getstate()]  # noqa: NPY002
    for generator in _held_generators(oracle, _DEPTH):
        if isinstance(generator, np.random.Generator):
            generator = generator.bit_generator
        if isinstance(generator, np.random.BitGenerator):
            states.append(generator.state)
        elif isinstance(generator, np.random.RandomState):
            states.append(generator.get_state(legacy=False))
        elif not isinstance(generator, random.SystemRandom):
            states.append(generator.getstate())
    return [pickle.dumps(state) for state in states]


def _held_generators(holder: Any, depth: int) -> Iterator[Any]:
    if isinstance(holder, _GENERATORS):
        yield holder
    elif depth:
        for part in _parts(holder)[:_MOST_ITEMS]:
            yield from _held_generators(part, depth - 1)


def _parts(holder: Any) -> list[Any]:
    if inspect.isfunction(holder):
        try:
            found = inspect.getclosurevars(holder)
        except ValueError:  # an empty closure cell
            return []
        defaults = [*(holder.__defaults__ or ()), *(holder.__kwdefaults__ or {}).values()]
        return [*found.nonlocals.values(), *found.globals.values(), *defaults]
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if inspect.ismodule(holder) or inspect.isclass(holder):
        return []
    if inspect.isroutine(holder):
        return [getattr(holder, "__self__", None), getattr(holder, "__func__", None)]
    if isinstance(holder, dict | list | tuple):
        return list(holder.values() if isinstance(holder, dict) else holder)
    return list(getattr(holder, "__dict__", {}).values())
