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
    """The geometric mean of the rows that varied. Unless `unbiased`, thin ones pull it down."""
    weights, half = dof * (sample > 0), dof.clip(1) / 2
    logs = np.log(sample + 1e-300) + unbiased * (np.log(half) - special.digamma(half))
    return np.exp((weights * logs).sum(axis=0) / weights.sum(axis=0).clip(1)) * weights.any(axis=0)


def smooth_variances(log_steps: Array, squares: Array, dof: Array) -> Array:
    """Variances ``(b, c)`` from sums of squares at b steps, for c independent columns.

    A thin sample's variance is unreliable, and for a 0/1 output often 0. It is shrunk towards its
    neighbours', but not towards one that has exploded, nor below what its own data prove.
    """
    sample = squares / np.maximum(dof, 1)
    ceiling = OUTLIER * np.maximum(sample, typical_variance(sample, dof, unbiased=False))
    weights = (np.exp(-np.abs(log_steps[:, None] - log_steps) / REACH)[..., None] + 0.01) * dof
    neighbours = (weights * np.minimum(sample, ceiling[:, None])).sum(axis=1)
    neighbours /= weights.sum(axis=1).clip(1e-300)
    shrunk = (squares + PRIOR_DOF * neighbours) / (dof + PRIOR_DOF)
    return np.maximum(shrunk, least_variances(squares, dof))


def least_variances(squares: Array, dof: Array) -> Array:
    """About the lower 1% confidence limit of each sample's own variance."""
    return squares / np.maximum(dof, 1) / (1 + 1.7 / np.sqrt(np.maximum(dof, 1))) ** 2
