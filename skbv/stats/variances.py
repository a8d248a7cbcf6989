"""Noise variances at several steps, each borrowing strength from its neighbours.

A sample with the sum of squares S on d degrees of freedom has a scaled inverse chi-squared prior
about its neighbours' variance m. Its posterior scale is ``(S + PRIOR_DOF m) / (d + PRIOR_DOF)``.
"""

import numpy as np
from scipy import special

from skbv._typing import Array

PRIOR_DOF = 24.0  # The neighbours' variance counts for this many degrees of freedom.
# Noise that was measured elsewhere, or by other kinds of run, counts for this many.
FOREIGN_DOF = 6.0
REACH = 0.7  # A neighbour's weight falls by a factor e over this distance in log step.
OUTLIER = 10.0  # One sample adds at most this multiple of the typical variance to a pool.
_JUMP_ODDS = 10.0  # Jumps have heavy tails, so each unit of the power must gain this much deviance.


def likeliest_power(log_steps: Array, squares: Array, dof: Array, powers: Array) -> Array:
    """Return, for each row of sums of squares, the best power in ``variance ~ step ** power``."""
    logs = (log_steps - log_steps.max(axis=-1, keepdims=True))[..., None, :]
    scaled = np.exp(np.minimum(-powers[:, None] * logs, 300)) @ squares[..., None]
    deviance = dof.sum(axis=1, keepdims=True) * np.log(scaled[..., 0] + 1e-300)
    deviance += powers * ((logs @ dof[..., None])[..., 0] + _JUMP_ODDS)
    return powers[deviance.argmin(axis=1) * squares.any(axis=1)]


def typical_variance(sample: Array, dof: Array, *, unbiased: bool = True) -> Array:
    """Return the geometric mean of each row's nonzero variances. Unless `unbiased`, it is low."""
    weights, half = dof * (sample > 0), np.maximum(dof, 1) / 2
    logs = np.log(sample + 1e-300) + unbiased * (np.log(half) - special.digamma(half))
    total = weights.sum(axis=1, keepdims=True)
    return np.exp((weights * logs).sum(axis=1, keepdims=True) / np.maximum(total, 1)) * (total > 0)


def shrunk_variances(closeness: Array, squares: Array, dof: Array, *, unbiased: bool) -> Array:
    """Shrink ``(rows, m)`` sums of squares, with a ``(..., m, m)`` weight of each on the others.

    A small sample's variance is unreliable, and for a 0/1 output it is often 0. A neighbour whose
    variance has exploded is capped.
    """
    sample, weights = squares / np.maximum(dof, 1e-9), closeness * dof[:, None]
    ceiling = OUTLIER * np.maximum(sample, typical_variance(sample, dof, unbiased=unbiased))
    neighbours = (weights * np.minimum(sample[:, None], ceiling[..., None])).sum(axis=2)
    return (squares + PRIOR_DOF * neighbours / (weights.sum(axis=2) + 1e-300)) / (dof + PRIOR_DOF)


def least_variances(squares: Array, dof: Array) -> Array:
    """Return about the lower 1% confidence limit of each sample's own variance."""
    return squares / (np.sqrt(np.maximum(dof, 1)) + 1.7) ** 2
