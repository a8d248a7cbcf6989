"""Noticing an oracle that carries its own generator to the workers, which then all replay it."""

import functools
import inspect
import pickle
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_DEPTH = 4
_MOST_ITEMS = 64

MESSAGE = (
    "The workers returned identical noise: the oracle draws from a generator of its own, and each "
    "worker has a copy of it. The estimate and its interval are wrong. Give the oracle a "
    "parameter named rng or seed and draw from that, or set n_jobs=None."
)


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
