"""Sharing the remaining runs among probes."""

import numpy as np

from skbv._adaptive.posterior import Posterior
from skbv._typing import Array

_HYPOTHESES = 10
_SWEEPS = 5


def best_shares(posteriors: list[Posterior], gains: Array, made: Array, n_left: int) -> Array:
    """How to split `n_left` more runs to minimize the expected log variance of the target.

    The log makes every hypothesis count by its *relative* gain. Otherwise the pessimistic ones,
    whose variance is large whatever is done, would pull all steps towards zero.
    """
    samples = [posterior.kriging(_HYPOTHESES) for posterior in posteriors]
    planned = np.full(len(made), n_left / len(made))
    for _ in range(_SWEEPS):
        benefit = np.zeros(len(made))
        for posterior, sample in zip(posteriors, samples):
            readings = posterior.readings
            counts = np.maximum(readings.count + gains @ planned, 1e-9)
            noise = readings.variance / counts
            weights, variances = sample.weights(noise + posterior.floor)
            per_reading = sample.chances @ (weights**2 * noise / variances[:, None]) / counts
            benefit += per_reading @ gains
        if not benefit.any():
            break
        # Neyman's allocation for the present weights, which then adapt to it.
        wanted = (made + planned) * (benefit / benefit.max()) ** 0.7
        planned = _fill(wanted, made, n_left) + 1e-3 * n_left / len(made)
    return planned / planned.sum()


def _fill(wanted: Array, made: Array, n_left: int) -> Array:
    """Runs to add so that totals are in proportion to `wanted`, where none can be taken back."""
    order = np.argsort(made / wanted.clip(1e-100))
    levels = (n_left + np.cumsum(made[order])) / np.cumsum(wanted[order]).clip(1e-100)
    return (levels.min() * wanted - made).clip(0)


def whole_runs(shares: Array, n: int) -> Array:
    """Round shares of `n` to counts that add up to it."""
    edges = np.floor(np.cumsum(shares) / shares.sum() * n + 0.5)
    return np.diff(edges, prepend=0).astype(int)
