"""Points to evaluate, and points with their values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from skbv._typing import Array

# The points of one round hold at most so many floats, so that memory does not grow with the budget.
ROUND_FLOATS = 2**21


@dataclass(frozen=True)
class Batch:
    """Runs of equal size that are to be evaluated.

    A run is the evaluations that give one difference quotient. Under common random numbers they
    share their seed.
    """

    points: Array  # (runs, evaluations, inputs)
    exploratory: bool = False  # A failure here narrows the range, and ends nothing.
    # This metadata is stored with the points as JSON. It may hold their steps, for instance.
    note: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of evaluations."""
        return self.points.shape[0] * self.points.shape[1]


@dataclass(frozen=True, kw_only=True)
class Evaluations(Batch):
    """A batch that has been run."""

    # (runs, evaluations, outputs), with NaN for a failure. Until one call has succeeded the number
    # of outputs is unknown, and failures are one NaN wide.
    values: Array
    # (runs,), the positions of these among the proposed runs, if some are not yet told.
    runs: Array | None = None
    rounded: bool = False  # Some points are those really run, and not quite those proposed.


def runs_per_round(run_size: int, p: int) -> int:
    """Return how many runs of `run_size` points with p inputs fit in one round."""
    return max(1, ROUND_FLOATS // (run_size * max(p, 8)))
