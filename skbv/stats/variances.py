"""Noise variances at several steps, each borrowing strength from its neighbours."""

import numpy as np
from scipy import special

from skbv._typing import Array

PRIOR_DOF = 24.0  # what the neighbours' verdict is worth, in degrees of freedom
FOREIGN_DOF = 6.0  # and what noise is worth that was measured elsewhere, or by other kinds of run
REACH = 0.7  # in log step
OUTLIER = 10.0  # times the typical variance: the most that one sample adds to a pool
_JUMP_ODDS = 10.0  # in deviance: jumps are heavy-tailed, so a faster fall must be clearly better


def likeliest_power(log_steps: Array, squares: Array, dof: Array, powers: Array) -> Array:
    """For each row of sums of squares, the best of the laws ``variance ~ step ** power``."""
    logs = (log_steps - log_steps.max(axis=-1, keepdims=True))[..., None, :]
    scaled = np.exp(np.minimum(-powers[:, None] * logs, 300)) @ squares[..., None]
    deviance = dof.sum(axis=1, keepdims=True) * np.log(scaled[..., 0] + 1e-300)
    deviance += powers * ((logs @ dof[..., None])[..., 0] + _JUMP_ODDS)
    return powers[deviance.argmin(axis=1) * squares.any(axis=1)]


def typical_variance(sample: Array, dof: Array, *, unbiased: bool = True) -> Array:
    """The geometric mean of each row's samples that varied. Unless `unbiased`, it errs low."""
    weights, half = dof * (sample > 0), np.maximum(dof, 1) / 2
    logs = np.log(sample + 1e-300) + unbiased * (np.log(half) - special.digamma(half))
    total = weights.sum(axis=1, keepdims=True)
    return np.exp((weights * logs).sum(axis=1, keepdims=True) / np.maximum(total, 1)) * (total > 0)


def shrunk_variances(closeness: Array, squares: Array, dof: Array, *, unbiased: bool) -> Array:
    """For ``(rows, m)`` sums of squares, with a ``(..., m, m)`` weight of each on the others.

    A thin sample's variance is unreliable, and for a 0/1 output often 0. So each is the posterior
    scale under an inverse chi-squared prior about its neighbours', but for any that has exploded.
    """
    sample, weights = squares / np.maximum(dof, 1e-9), closeness * dof[:, None]
    ceiling = OUTLIER * np.maximum(sample, typical_variance(sample, dof, unbiased=unbiased))
    neighbours = (weights * np.minimum(sample[:, None], ceiling[..., None])).sum(axis=2)
    return (squares + PRIOR_DOF * neighbours / (weights.sum(axis=2) + 1e-300)) / (dof + PRIOR_DOF)


def least_variances(squares: Array, dof: Array) -> Array:
    """About the lower 1% confidence limit of each sample's own variance."""
    return squares / (np.sqrt(np.maximum(dof, 1)) + 1.7) ** 2
