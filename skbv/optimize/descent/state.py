"""What the trust-region search remembers between rounds of evaluations, and what it returns.

`State` is the memory, `Iterate` describes one point that the search has visited, and `Minimum` is
the result. Values are those of the minimized function, so they are negated if the user maximizes.

A *stochastic* constraint is one that only the simulator can measure. A *check* is a round that
tests a candidate for the minimum, by repeating it and by trying points further off. `stored` lists
the keys under which a class is saved to a file.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from skbv._schema import stored
from skbv._typing import Array
from skbv.optimize.descent.oracle_record import OracleRecord
from skbv.optimize.descent.stochastic_constraints import Measurement
from skbv.optimize.descent.trust_region import TrustRegion
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.parameter_errors import Regression


@stored(
    "x fun fun_stderr gradient gradient_stderr gain gain_stderr resolution is_falling is_located "
    "is_guided regression",
    concession="margin_cost",
    limits="measurements",
    prices="multipliers",
)
@dataclass(frozen=True)
class Iterate:
    """A point, and what fresh evaluations at it and around it showed."""

    x: Array
    fun: float
    fun_stderr: float
    gradient: Array
    gradient_stderr: Array
    gain: float = np.nan  # the objective at the start, less that here
    gain_stderr: float = np.nan
    resolution: float = np.inf  # an upper confidence limit on the further decrease possible nearby
    is_falling: bool = True  # The gradient differs significantly from 0.
    # The minimum is well located: the resolution is far below the objective's rise across the
    # sampled region and, except in least squares, far below the noise of one evaluation.
    is_located: bool = False
    # Here or on the way here, a fit that set rare large costs apart located a minimum.
    is_guided: bool = False
    # This much of the objective is given up to stay safely inside the stochastic constraints.
    margin_cost: float = 0.0
    measurements: tuple[Measurement, ...] = ()  # one for each stochastic constraint
    # These are the Lagrange multipliers of the known and then the stochastic constraints.
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    regression: Regression | None = None  # the linearized fit, if the objective is a sum of squares

    @classmethod
    def unseen(cls, x: Array) -> Iterate:
        """Return the iterate for a point that has not been evaluated."""
        return cls(x, np.nan, np.nan, np.nan * x, np.nan * x)

    @property
    def violation(self) -> float:
        """The total by which confidence limits overstep the stochastic constraints, or 0."""
        return sum(measurement.violation for measurement in self.measurements)

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts noise-free points, the best first: by violation, then by value."""
        return self.violation, np.fmin(self.fun, np.inf)

    @property
    def left_to_gain(self) -> float:
        """The resolution that the user is told, which includes the cost of the margins."""
        return self.resolution + self.margin_cost


@stored("n_evaluations x fun fun_stderr", limits="measurements")
@dataclass(frozen=True)
class Row:
    """One entry of the history: the point that would have been reported after a round."""

    n_evaluations: int
    x: Array
    fun: float
    fun_stderr: float
    measurements: tuple[Measurement, ...] = ()


@stored("best history success message")
@dataclass(frozen=True)
class Minimum:
    """The result of the search, with a history that has one entry for each round."""

    best: Iterate
    history: tuple[Row, ...]
    success: bool
    message: str


@dataclass
class State:
    """All that the descent remembers between rounds.

    A round updates a shallow copy, and only rebinds its fields, so earlier states never change.
    """

    region: TrustRegion
    oracle: OracleRecord
    first_widths: Array  # (p,), each input's root mean square move in the first region
    start: Iterate  # x0
    last: Iterate  # the end of the last step that was accepted
    incumbent: Iterate  # the candidate for the minimum: `last`, or without noise the best so far
    # These are the regression data of the objective and of each stochastic constraint. `windows`
    # come from the latest rounds, the newest first, and `earlier` from runs that the user supplied.
    windows: Sequence[Contrasts] = ()
    earlier: Sequence[Contrasts] = ()
    confirmed: Iterate | None = None  # the last point whose check showed it to be feasible
    is_checked: bool = False  # The last round was a check, and found nothing better.
    n_checked: int = 0  # the number of evaluations in checks since the search converged
    has_widened: bool = False  # The search has restarted once, on account of rare events.
    stalled_at: float = np.inf  # the value at which the search last converged on a kink
    best_rank: tuple[float, float] = (np.inf, np.inf)  # the least `rank` since the last restart
    n_idle: int = 0  # the number of rounds since that rank was reached; 0 if there is noise
    n_evaluations: int = 0
    history: tuple[Row, ...] = ()
