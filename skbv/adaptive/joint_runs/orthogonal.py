"""Orthogonal designs for runs that move each of p inputs up or down at once.

A Hadamard matrix H of order n has entries of ±1 and ``H' H = n I``. If a *block* of n runs takes
its signs from p of the columns, each slope is estimated from all n runs, and the other slopes
cancel from that estimate. `JointPlanner` uses such signs in place of independent random ones.

SciPy has these matrices only for powers of 2, which would waste up to half of a small budget. The
orders that are built here allow blocks little larger than p.
"""

from __future__ import annotations

import itertools
import math
from functools import lru_cache

import numpy as np

from skbv._typing import Array


def block_size(p: int) -> int:
    """Return the least order above p for which `hadamard` has a matrix."""
    return next(order for order in itertools.count(p + 1) if _has_matrix(order))


def signs(n: int, p: int, rng: np.random.Generator) -> Array:
    """Return the ``(n, p)`` signs of n runs, in blocks of `block_size` runs.

    Each block takes a fresh random choice of columns, and the signs of its columns and rows are
    flipped at random.
    """
    size = block_size(p)
    n_blocks = -(-n // size)
    columns = rng.permuted(np.tile(np.arange(size), (n_blocks, 1)), axis=1)[:, :p]
    blocks = hadamard(size)[columns].swapaxes(1, 2) * rng.choice([-1, 1], (n_blocks, 1, p))
    # The last block may be cut short, so its rows are shuffled.
    blocks[-1] = rng.permutation(blocks[-1])
    return blocks.reshape(-1, p)[:n] * rng.choice([-1, 1], (n, 1))


@lru_cache(maxsize=4)
def hadamard(order: int) -> Array:
    """Return a Hadamard matrix of this order, by Paley's construction or Sylvester's doubling."""
    if order == 1:
        return np.ones((1, 1))
    if not _is_paley(order):
        return np.kron([[1, 1], [1, -1]], hadamard(order // 2))
    index = np.arange(order - 1)
    is_square = np.isin(index, index**2 % (order - 1))
    matrix = np.ones((order, order))
    matrix[1:, 1:] = np.where(is_square[index[:, None] - index], -1, 1)
    return matrix


def _has_matrix(order: int) -> bool:
    """Return whether `hadamard` can build this order."""
    return order == 1 or _is_paley(order) or (order % 2 == 0 and _has_matrix(order // 2))


def _is_paley(order: int) -> bool:
    """Return whether Paley's construction applies: ``order - 1`` is a prime of the form 4 j + 3."""
    return order % 4 == 0 and all((order - 1) % k for k in range(3, math.isqrt(order) + 1))
