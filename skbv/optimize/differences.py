"""Central differences of functions that are exact and cheap, such as constraints and surfaces."""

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
    """Return the m values at x and their ``(m, p)`` Jacobian, from points within ``[low, high]``.

    `function` takes ``(n, p)`` points and returns ``(n, m)`` values. A slope that is undefined
    counts as 0.
    """
    moves = steps * np.eye(len(x))
    up, down = np.minimum(x + moves, high), np.maximum(x - moves, low)
    (at_x,), above, below = np.split(function(np.vstack([x, up, down])), [1, 1 + len(x)])
    with np.errstate(all="ignore"):
        return at_x, np.nan_to_num((above - below).T / (up - down).diagonal(), posinf=0, neginf=0)
