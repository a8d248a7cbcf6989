"""Evaluating known points again, to prove that something around the oracle has changed.

A point is *odd* if two replays agree with each other, and not with its known value. If the oracle
is merely noisy, the three values are exchangeable, so the one that stands apart is a replay twice
as often as it is the known one. The test ends as soon as two replays disagree. Whatever the noise,
it therefore meets n odd points first with a probability of at most ``3**-n``.
"""

from collections.abc import Callable, Iterable

import numpy as np

from skbv._typing import Array

# A replay is a function that evaluates some points again, or gives None if it cannot, together
# with the known values of those points.
Replay = tuple[Callable[[], Array | None], Array]

# So many odd points prove a change. An oracle that is given its seed should have no other noise.
PROOF, PROOF_WITH_SEEDS = 10, 2
_ROUNDING = 1e-5  # of the largest value: about a hundred units in float32's last place
# A sum that cancels keeps the rounding of its terms, which shows as a grid on which all values lie.
# Values may differ by so many steps of that grid. A coarser grid is taken for that of counts.
_GRID_STEPS, _COARSEST_GRID = 32, 2.0**-10


def has_changed(replays: Iterable[Replay], proof: int, slack: Array | float = 0.0) -> bool:
    """Return whether `proof` points are odd. Values are ``(n, k)``, and may differ by `slack` too.

    It takes one replay if that agrees with the known values, and two if the oracle is noisy.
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
    """Return which rows of ``(n, k)`` values differ by more than rounding. Failures never do."""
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
