"""The random numbers that skbv gives to the oracle, the user's function, as `rng` or `seed`.

Each stream is a function of three things: the seed of the whole estimate, the point x at which the
gradient is wanted, and a *position*. The position numbers the evaluations that are made for x.
Under common random numbers, the evaluations of one difference quotient share a position. No stream
depends on who runs it or when, so neither workers nor a restart change a result.

With ``words`` the bits of x as 32-bit integers, ``SeedSequence(seed, spawn_key=(*words, 0))`` gives
the keys of the oracle's streams. Spawn keys that begin with ``(*words, 1)`` seed the estimation
method's own choices, such as random directions. Saved studies rely on every number here staying as
it is.
"""

from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from skbv._typing import Array

_WORD = 2**64 - 1
_SEED_MASK = np.uint64(2**31 - 1)
_FEW = 12  # For fewer positions, Python's integers are faster than an array.


class Streams:
    """A PCG64 state and an integer seed for every position, for one seed and one point x."""

    def __init__(self, seed: int, x: Array) -> None:
        self._seed, self._words = seed, np.array(x, dtype="<f8", ndmin=1).view("<u4")
        # Key 0 is for `_hash`, and keys 1 to 3 are for `_permute`. Keys 4 and 5 make PCG64's
        # increment, which must be odd.
        self._keys = self._sequence(0).generate_state(6, np.uint64).tolist()
        self.increment = self._keys[4] << 64 | self._keys[5] | 1

    def rng(self, n_evaluations: int) -> np.random.Generator:
        """Return the generator for the method's own choices, once it has `n_evaluations` values."""
        key = (1, n_evaluations) if n_evaluations else (1,)
        return np.random.Generator(np.random.PCG64(self._sequence(*key)))

    def states(self, positions: Array) -> list[int]:
        """Return distinct, scattered states for PCG64: the SplitMix64 hash of each position."""
        if len(positions) < _FEW:
            return list(map(self._hash, positions.tolist()))
        return self._hash(positions.astype(np.uint64)).tolist()

    def seeds(self, positions: Array) -> Array:
        """Return a seed in ``[1, 2**31)`` for each position.

        Seeds that were drawn at random would sometimes coincide. These are a pseudo-random
        permutation of the positions, and so are distinct.
        """
        seeds = self._permute(positions.astype(np.uint64) + np.uint64(1))
        # The positions were shifted by 1, so the image of 0 is unused. It goes to the one position
        # whose seed would be 0.
        if not seeds.all():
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
    """Holds the generator that the oracle gets as `rng`, and resets it to each call's stream.

    Making a new generator for each call would be far slower.

    The cursor is also the generator's ``seed_seq``, so that ``rng.spawn`` works. As in NumPy, a
    spawned child depends on the stream and on the number of children before it, but not on what the
    parent has drawn.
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
