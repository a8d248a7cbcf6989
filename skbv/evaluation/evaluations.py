"""`Batch` and `Evaluations`: the points that an estimation method asks for, and their values.

Methods never call the oracle, the user's function, themselves. They propose batches of points, and
are handed `Evaluations` back. The batches that can be evaluated without waiting for any other make
up one *round*.
"""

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
    # These points lie further out than any that are known to work. If the oracle fails at them, the
    # method keeps to a narrower range, and no error is raised.
    exploratory: bool = False
    # This is the method's own metadata, such as the steps. It is saved with the points as JSON.
    note: Mapping[str, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of evaluations."""
        return self.points.shape[0] * self.points.shape[1]


@dataclass(frozen=True, kw_only=True)
class Evaluations(Batch):
    """A batch with the oracle's values at its points."""

    # (runs, evaluations, outputs), with NaN for a failure. Until one call has succeeded the number
    # of outputs is unknown, and failures are one NaN wide.
    values: Array
    # (runs,), the positions of these runs among those proposed. It is set if the user, who is
    # running the simulator outside skbv, has not yet reported them all.
    runs: Array | None = None
    # The user reported points that differ a little from those proposed, as by rounding. `points`
    # holds those that were really run.
    rounded: bool = False


def runs_per_round(run_size: int, p: int) -> int:
    """Return how many runs of `run_size` points with p inputs fit in one round.

    A point counts as at least 8 floats, which limits the number of evaluations when p is small.
    """
    return max(1, ROUND_FLOATS // (run_size * max(p, 8)))
