"""The steps and weights that define one of the paper's estimators."""

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.theory._risk import risk_ratio, step_decay

_MOST_BINS = 10
_SMALLEST_BIN = 5


@dataclass(frozen=True)
class Schedule:
    """Run j, counted from 1, has step ``d * inflation * (j + n0) ** -alpha``."""

    weights: Array
    inflation: float
    bias_order: float
    noise_order: float
    n0: float
    constant: bool = False  # every run takes the last run's step

    @property
    def n_runs(self) -> int:
        return len(self.weights)

    def steps(self, runs: Array | int) -> Array:
        """The steps for ``d = 1`` of these runs, counted from 0."""
        decay = -step_decay(self.bias_order, self.noise_order)
        if self.constant:
            return np.full(np.shape(runs), self.inflation * (self.n_runs + self.n0) ** decay)
        return self.inflation * np.power(np.add(runs, 1.0 + self.n0), decay)

    @property
    def widest(self) -> float:
        return float(self.steps(0))

    @property
    def narrowest(self) -> float:
        return float(self.steps(self.n_runs - 1))

    def risk_ratio(self) -> float:
        if self.constant:
            return 1.0
        return risk_ratio(
            self.weights, self.inflation, q1=self.bias_order, q2=self.noise_order, n0=self.n0
        )

    def bin_edges(self) -> Array:
        """Splits the runs into a few stretches of similar step."""
        edges = [0]
        if not self.constant:
            cuts = np.geomspace(1 + self.n0, self.n_runs + self.n0, _MOST_BINS + 1) - self.n0
            for cut in cuts.astype(int):
                if edges[-1] + _SMALLEST_BIN <= cut <= self.n_runs - _SMALLEST_BIN:
                    edges.append(cut)
        return np.array([*edges, self.n_runs])
