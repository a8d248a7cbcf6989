"""Jacobians by central differences, for functions that are exact and cheap to evaluate.

The optimizer applies this to the user's known constraints and to its own fitted models, and never
to the noisy simulator.
"""

from collections.abc import Callable

import numpy as np

from skbv._typing import Array


def linearize(
    function: Callable[[Array], Array],
    x: Array,
    steps: Array | float,
    low: Array | float = -np.inf,
    high: Array | float = np.inf,
) -> tuple[Array, Array]:
    """Return a function's m values at the ``(p,)`` point x, and their ``(m, p)`` Jacobian.

    `function` takes ``(n, p)`` points and returns ``(n, m)`` values. Each input moves up and down
    by its entry of `steps`, but stops at the bounds `low` and `high`, so the difference is
    one-sided on a bound. A slope that comes out NaN or infinite is returned as 0.
    """
    moves = steps * np.eye(len(x))
    up, down = np.minimum(x + moves, high), np.maximum(x - moves, low)
    (at_x,), above, below = np.split(function(np.vstack([x, up, down])), [1, 1 + len(x)])
    with np.errstate(all="ignore"):
        return at_x, np.nan_to_num((above - below).T / (up - down).diagonal(), posinf=0, neginf=0)
