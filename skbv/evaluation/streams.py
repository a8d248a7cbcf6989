"""Randomness keyed by the seed, the point, and the position in the plan."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from skbv._typing import Array

_WORD = 2**64 - 1
_SEED_MASK = np.uint64(2**31 - 1)


class Streams:
    """A generator state and an integer seed for every position in one point's plan."""

    def __init__(self, seed: int, x: Array) -> None:
        point = np.ascontiguousarray(x, dtype="<f8").view("<u4").tolist()
        for_oracle, self._for_design = np.random.SeedSequence(seed, spawn_key=point).spawn(2)
        self._keys = for_oracle.generate_state(6, np.uint64)
        self._increment = int(self._keys[4]) << 64 | int(self._keys[5]) | 1
        self._generators: dict[int, Any] = {}

    def rng(self, n_evaluations: int) -> np.random.Generator:
        """The source of a procedure's own choices after so many evaluations."""
        root = self._for_design
        key = (*root.spawn_key, n_evaluations) if n_evaluations else root.spawn_key
        return np.random.default_rng(np.random.SeedSequence(root.entropy, spawn_key=key))

    def states(self, positions: Array) -> list[int]:
        """Distinct, scattered PCG64 states: the SplitMix64 hash of each position."""
        # For a single one, Python's integers are several times faster.
        z: Any = int(positions[0]) if len(positions) == 1 else positions.astype(np.uint64)
        z = (z * 0x9E3779B97F4A7C15 + int(self._keys[0])) & _WORD
        z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _WORD
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _WORD
        z ^= z >> 31
        return [z] if len(positions) == 1 else z.tolist()

    def generator(self) -> tuple[np.random.Generator, Callable[[int], None]]:
        """This thread's generator, and a function that moves it to one of the `states`."""
        thread = threading.get_ident()
        if thread not in self._generators:
            self._generators[thread] = _movable_generator(self._increment)
        return self._generators[thread]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_generators": {}}

    def seeds(self, positions: Array) -> Array:
        """Seeds in ``[1, 2**31)``. Drawn at random they would collide, so permute instead."""
        seeds = self._permute(positions.astype(np.uint64) + np.uint64(1))
        zero = seeds == 0
        seeds[zero] = self._permute(seeds[zero])
        return seeds.astype(np.int64)

    def _permute(self, z: Array) -> Array:
        for key in self._keys[1:4]:
            z = ((z + key) * np.uint64(0x2C1B3C6D)) & _SEED_MASK
            z ^= z >> np.uint64(15)
        return z


def _movable_generator(increment: int) -> tuple[np.random.Generator, Callable[[int], None]]:
    """Moving a generator to a state is far faster than building a new one."""
    position = {"state": 0, "inc": increment}
    spawner = _Spawner(position)
    source: Any = spawner
    bit_generator = np.random.PCG64(source)
    state: Any = {"bit_generator": "PCG64", "state": position, "has_uint32": 0, "uinteger": 0}

    def move(to: int) -> None:
        position["state"], spawner.n_children_spawned = to, 0
        bit_generator.state = state

    return np.random.Generator(bit_generator), move


class _Spawner(ISpawnableSeedSequence):
    """The generator's ``seed_seq``, which follows it from stream to stream.

    As in NumPy, a child depends on the stream and on the number of children before it, and spawning
    neither draws from the parent nor depends on what that has drawn.
    """

    spawn_key, pool_size, n_children_spawned = (), 4, 0  # as on a fresh SeedSequence

    def __init__(self, stream: dict[str, int]) -> None:
        self._stream = stream

    @property
    def entropy(self) -> int:
        return self._stream["inc"] << 64 | self._stream["state"]

    @property
    def state(self) -> Any:
        return self._fixed().state

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Array:
        return self._fixed().generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        children = self._fixed().spawn(n_children)
        self.n_children_spawned += n_children
        return children

    def __reduce__(self) -> Any:
        return self._fixed().__reduce__()

    def _fixed(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy, n_children_spawned=self.n_children_spawned)


def is_stream(bit_generator: Any) -> bool:
    """Whether it is behind the `rng` that an oracle is given."""
    return isinstance(getattr(bit_generator, "seed_seq", None), _Spawner)
