"""Random streams, keyed by the seed, the point, and the position in the point's plan.

No stream depends on who runs it or when, so neither workers nor a restart change a result. With
``words`` the bits of the point, ``SeedSequence(seed, spawn_key=(*words, 0))`` gives the keys of the
oracle's streams, and ``(*words, 1)`` seeds the procedure's own choices. Stored runs rely on every
number here staying as it is.
"""

from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from skbv._typing import Array

_WORD = 2**64 - 1
_SEED_MASK = np.uint64(2**31 - 1)
_FEW = 12  # For fewer positions, Python's integers are faster than an array.


class Streams:
    """A PCG64 state and an integer seed for every position in one point's plan."""

    def __init__(self, seed: int, x: Array) -> None:
        self._seed, self._words = seed, np.array(x, dtype="<f8", ndmin=1).view("<u4")
        self._keys = self._sequence(0).generate_state(6, np.uint64).tolist()
        self.increment = self._keys[4] << 64 | self._keys[5] | 1

    def rng(self, n_evaluations: int) -> np.random.Generator:
        """Return the generator for a procedure's own choices after so many evaluations."""
        key = (1, n_evaluations) if n_evaluations else (1,)
        return np.random.Generator(np.random.PCG64(self._sequence(*key)))

    def states(self, positions: Array) -> list[int]:
        """Return distinct, scattered states for PCG64: the SplitMix64 hash of each position."""
        if len(positions) < _FEW:
            return list(map(self._hash, positions.tolist()))
        return self._hash(positions.astype(np.uint64)).tolist()

    def seeds(self, positions: Array) -> Array:
        """Return a seed in ``[1, 2**31)`` for each position.

        Seeds that were drawn at random would collide, so these are a keyed permutation.
        """
        seeds = self._permute(positions.astype(np.uint64) + np.uint64(1))
        if not seeds.all():  # The one position that gives 0 takes the seed that is left over.
            seeds[seeds == 0] = self._permute(np.zeros(1, np.uint64))
        return seeds.astype(np.int64)

    def _sequence(self, *key: int) -> np.random.SeedSequence:
        """Return the SeedSequence of this seed and point, with a further `key`."""
        # NumPy flattens the key, and reads an array far faster than as many integers.
        spawn_key: Any = (self._words, *key)
        return np.random.SeedSequence(self._seed, spawn_key=spawn_key)

    def _hash(self, z: Any) -> Any:
        """Return the keyed SplitMix64 hash of an integer, or of each in an array."""
        z = (z * 0x9E3779B97F4A7C15 + self._keys[0]) & _WORD
        z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _WORD
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _WORD
        return z ^ (z >> 31)

    def _permute(self, z: Array) -> Array:
        """Return the image of `z` under a permutation of the 31-bit integers."""
        for key in self._keys[1:4]:
            z = ((z + np.uint64(key)) * np.uint64(0x2C1B3C6D)) & _SEED_MASK
            z ^= z >> np.uint64(15)
        return z


class Cursor(ISpawnableSeedSequence):
    """Holds the oracle's `rng`, and moves it from stream to stream. A new one would be far slower.

    The cursor is also the generator's ``seed_seq``. As in NumPy, a spawned child depends on the
    stream and on the number of children before it, but not on what the parent has drawn.
    """

    spawn_key, pool_size, n_children_spawned = (), 4, 0  # These are a fresh SeedSequence's.

    def __init__(self) -> None:
        self._stream = {"state": 0, "inc": 1}
        self._state: Any = dict(bit_generator="PCG64", state=self._stream, has_uint32=0, uinteger=0)  # noqa: C408
        self._bits = np.random.PCG64(self)  # type: ignore[arg-type]
        self.rng = np.random.Generator(self._bits)

    def move(self, state: int, increment: int) -> None:
        """Put the generator at the start of the PCG64 stream with this state and increment."""
        self._stream["state"], self._stream["inc"], self.n_children_spawned = state, increment, 0
        self._bits.state = self._state

    # The rest is the interface of a SeedSequence.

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
        """Return a real SeedSequence for the present stream."""
        return np.random.SeedSequence(self.entropy, n_children_spawned=self.n_children_spawned)
