"""Telling whether an oracle that may be noisy has changed, by evaluating known points again.

The oracle is the user's function, and a *replay* is a new evaluation at a point whose value is
known. The test serves to notice that a worker computes other values than the main process, that the
oracle was edited since a checkpoint, or that a vectorized oracle's value at one point depends on
the other points in the call.

A point is *odd* if two replays agree with each other, and not with its known value. Enough odd
points prove a change. The test ends with no finding as soon as two replays disagree, since that
shows noise.

If the oracle is merely noisy, a point's three values are exchangeable. The first replay then stands
apart from the other two as often as the known value does, and so does the second replay. Whatever
the noise, n independent points are therefore found odd before the test ends with a probability of
at most ``2**-n``. The bound is ``3**-n`` if every point gets both replays, but the second is
skipped where the first agrees with all the known values.
"""

from collections.abc import Callable, Iterable

import numpy as np

from skbv._typing import Array

# This pairs a function with the known values of some points. The function evaluates those points
# again, or returns None if it cannot.
Replay = tuple[Callable[[], Array | None], Array]

# This many odd points prove a change. Fewer are needed for an oracle that is given its seed, since
# that should have no other noise.
PROOF, PROOF_WITH_SEEDS = 10, 2
# Values may differ by this share of the largest one, which is about a hundred units in the last
# place of a float32.
_ROUNDING = 1e-5
# A sum whose terms cancel keeps the rounding error of those larger terms. This shows as a grid, a
# power of 2 of which all the values are multiples. Values may also differ by `_GRID_STEPS` times
# the grid's spacing. The spacing is capped at `_COARSEST_GRID`, since a coarser grid is more likely
# that of counts than of rounding.
_GRID_STEPS, _COARSEST_GRID = 32, 2.0**-10


def has_changed(replays: Iterable[Replay], proof: int, slack: Array | float = 0.0) -> bool:
    """Return whether at least `proof` points are odd.

    Each replay has ``(n, k)`` values, for n points and k outputs. A value may differ from the known
    one by `slack`, on top of rounding. The test costs only one evaluation of the first replay if
    that agrees with the known values, and two if the oracle is noisy.
    """
    n_odd = 0
    for evaluate, known in replays:
        if (first := evaluate()) is None:
            return False
        is_odd = differs(first, known, slack)
        if is_odd.any():
            second = evaluate()
            if second is None or differs(second, first).any():
                return False
            n_odd += int(is_odd.sum())
        if not 0 < n_odd < proof:
            break
    return n_odd >= proof


def differs(values: Array, known: Array, slack: Array | float = 0.0) -> Array:
    """Return the ``(n,)`` mask of the points whose ``(n, k)`` values differ from those known.

    Differences within rounding plus `slack` do not count, and nor do values that are NaN or inf. If
    the shapes differ, every point does.
    """
    if values.shape != known.shape:
        return np.ones(len(known), bool)
    is_finite = np.isfinite(values) & np.isfinite(known)
    both = np.where(is_finite, [values, known], 0.0)
    # Each output's grid is the least significant bit that is set in any of its values.
    mantissas, exponents = np.frexp(both)
    bits = (mantissas * 2.0**53).astype(np.int64)
    lowest_bits = np.ldexp((bits & -bits).astype(float), exponents - 53)
    grid = lowest_bits.min(axis=(0, 1), where=bits != 0, initial=_COARSEST_GRID)
    rounding = _ROUNDING * abs(both).max(axis=(0, 1)) + _GRID_STEPS * grid
    return np.asarray((abs(both[0] - both[1]) > rounding + slack).any(axis=1))
