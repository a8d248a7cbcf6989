"""What a method is given, what it yields, and what it returns.

A method yields a round of batches and is sent one ``(runs, evaluations, outputs)`` array for each,
with NaN for failures. It must be a pure function of those values and of its generator, because
resuming is replaying stored values.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from skbv._typing import Array

T = TypeVar("T")

# The most floats in the points of one round. Larger plans are streamed.
ROUND_FLOATS = 2**21


@dataclass(frozen=True)
class Batch:
    points: Array  # (runs, evaluations, p); under CRN a run's evaluations share randomness
    exploratory: bool = False  # a failure here narrows the range and ends nothing


Method: TypeAlias = Generator[list[Batch], list[Array], T]


@dataclass(frozen=True)
class Site:
    """One point, reduced to its free coordinates."""

    x: Array
    low: Array
    high: Array
    names: list[str]
    crn: bool
    takes_randomness: bool  # the oracle names rng or seed, so it is unlikely to be noise-free

    def room(self, sides: Array) -> Array:
        """How far each coordinate can move to its side; for side 0, both ways."""
        up, down = self.high - self.x, self.x - self.low
        return np.select([sides > 0, sides < 0], [up, down], np.minimum(up, down))

    def open_sides(self, preferred: int) -> Array:
        """The preferred side, except for coordinates that stand on a bound in its way."""
        sides = np.full(len(self.x), preferred)
        return np.where(self.room(sides) > 0, sides, np.where(self.x < self.high, 1, -1))


@dataclass(frozen=True)
class Curve:
    """One coordinate's mean quotient at each step, for showing why an answer can be trusted."""

    steps: Array  # (b,)
    n_runs: Array  # (b, k), as are the rest
    quotients: Array
    stderr: Array
    fitted: Array


@dataclass(frozen=True)
class Answer:
    """The estimate at one point, for k outputs and p coordinates."""

    value: Array  # (k, p)
    covariance: Array  # (k, p, p), of the sampling noise
    bias: Array  # (k, p)
    total_stderr: Array  # (k, p), of value - bias
    dof: Array  # (k, p)
    step: Array  # (p,)
    level: Array  # (k,), the function's own value
    level_stderr: Array  # (k,)
    curves: list[Curve | None]
    d: Array | None = None  # (p,)
    doubts: list[str] = field(default_factory=list)


def runs_per_round(run_size: int, p: int) -> int:
    return max(1, ROUND_FLOATS // (run_size * max(p, 8)))
