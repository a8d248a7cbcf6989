"""A price from a time grid, with the grid's bias taken off: `Direct` with a step in time.

An up-and-out call is watched all the time, but a simulation looks only at the grid's dates, and so
misses some crossings of the barrier. That bias is of order ``delta ** 0.5``. At a fixed cost, a
finer grid allows fewer paths, so the noise is of order ``delta ** -0.5``.
"""

import numpy as np
from scipy import stats

import skbv

SPOT, STRIKE, BARRIER, VOLATILITY = 100.0, 100.0, 130.0, 0.2
DRAWS = 4096  # normal numbers for each evaluation


def price(spot, delta, rng):
    """One year, at no interest, on a grid whose cells are about `delta` long."""
    n_cells = max(1, round(1 / delta))
    shocks = rng.standard_normal((max(1, DRAWS // n_cells), n_cells)) / np.sqrt(n_cells)
    paths = spot * np.exp(np.cumsum(VOLATILITY * shocks - VOLATILITY**2 / 2 / n_cells, axis=1))
    return np.mean(np.maximum(paths[:, -1] - STRIKE, 0) * (paths.max(axis=1) < BARRIER))


def exact_price():
    """By the reflection principle, the density of the log return of paths that stay below."""
    drift, top = -(VOLATILITY**2) / 2, np.log(BARRIER / SPOT)
    ends = np.linspace(np.log(STRIKE / SPOT), top, 100_001)
    mirrored = np.exp(2 * drift * top / VOLATILITY**2) * stats.norm.pdf(
        ends - 2 * top, drift, VOLATILITY
    )
    density = stats.norm.pdf(ends, drift, VOLATILITY) - mirrored
    return np.mean((SPOT * np.exp(ends) - STRIKE) * density) * np.ptp(ends)


strategy = skbv.strategies.Direct(q1=0.5, q2=0.5)
result = skbv.gradient(price, SPOT, strategy=strategy, max_step=0.25, budget=4000, random_state=0)
low, high = result.confidence_interval()
print(f"Extrapolated: {result.value:.3f} in [{low:.3f}, {high:.3f}]; exact: {exact_price():.3f}")
weekly = np.mean([price(SPOT, 1 / 52, rng) for rng in np.random.default_rng(0).spawn(4000)])
print(f"A weekly grid, at the same cost: {weekly:.3f}")
