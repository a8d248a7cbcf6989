"""Points to evaluate, and points with their values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from skbv._typing import Array

# The most floats in the points of one round, so that memory does not grow with the budget.
ROUND_FLOATS = 2**21


@dataclass(frozen=True)
class Batch:
    """Runs of equal size. Under common random numbers a run's evaluations share their seed."""

    points: Array  # (runs, evaluations, inputs)
    exploratory: bool = False  # A failure here narrows the range, and ends nothing.
    # Plain JSON that is stored with the points: what they alone cannot show, such as their steps.
    note: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.points.shape[0] * self.points.shape[1]


@dataclass(frozen=True, kw_only=True)
class Evaluations(Batch):
    """A batch that has been run."""

    # (runs, evaluations, outputs), with NaN for a failure. Until one call has succeeded the number
    # of outputs is unknown, and failures are one NaN wide.
    values: Array
    # Which of the proposed runs these are, if some are left out because they are not yet told.
    runs: Array | None = None
    rounded: bool = False  # Some points are those really run, and not quite those proposed.


def runs_per_round(run_size: int, p: int) -> int:
    return max(1, ROUND_FLOATS // (run_size * max(p, 8)))
