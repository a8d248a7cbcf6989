"""All that the descent remembers, and its result. Values are those of the minimized function."""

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
    resolution: float = np.inf  # the most that a point nearby is likely to be better by
    is_falling: bool = True  # The slope stands out from its error.
    is_located: bool = False  # The noise, and the rise in all directions, dwarf the resolution.
    is_guided: bool = False  # On the way here, the values other than rare costs located a minimum.
    margin_cost: float = 0.0  # what the margins of the stochastic constraints cost
    measurements: tuple[Measurement, ...] = ()  # of the stochastic constraints
    multipliers: Array = field(default_factory=lambda: np.empty(0))  # as in `Step`
    regression: Regression | None = None  # if the objective is a sum of squares

    @classmethod
    def unseen(cls, x: Array) -> Iterate:
        """Return the iterate for a point that has not been evaluated."""
        return cls(x, np.nan, np.nan, np.nan * x, np.nan * x)

    @property
    def violation(self) -> float:
        """How far the confidence limits of the stochastic constraints reach past their limits."""
        return sum(measurement.violation for measurement in self.measurements)

    @property
    def rank(self) -> tuple[float, float]:
        """Without noise, the point with the lower rank is the better one."""
        return self.violation, np.fmin(self.fun, np.inf)

    @property
    def left_to_gain(self) -> float:
        """The resolution that the user is told, which includes the cost of the margins."""
        return self.resolution + self.margin_cost


@stored("n_evaluations x fun fun_stderr", limits="measurements")
@dataclass(frozen=True)
class Row:
    """The best supported point after a round."""

    n_evaluations: int
    x: Array
    fun: float
    fun_stderr: float
    measurements: tuple[Measurement, ...] = ()


@stored("best history success message")
@dataclass(frozen=True)
class Minimum:
    """The result of a descent."""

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
    first_widths: Array  # (p,), those of the first ellipsoid
    start: Iterate  # x0
    last: Iterate  # the end of the last step that was accepted
    incumbent: Iterate  # that point, or without noise the best so far
    windows: Sequence[Contrasts] = ()  # each statistic's latest rows, the newest first
    earlier: Sequence[Contrasts] = ()  # each statistic's rows from runs that were made elsewhere
    confirmed: Iterate | None = None  # the last point whose check showed it to be feasible
    is_checked: bool = False  # The last round was a check, and found nothing better.
    n_checked: int = 0  # the evaluations in checks since the search converged
    has_widened: bool = False  # The search has restarted once, on account of rare events.
    stalled_at: float = np.inf  # the value at which the search last converged on a kink
    best_rank: tuple[float, float] = (np.inf, np.inf)  # of any iterate since the last restart
    n_idle: int = 0  # the rounds since that rank was reached, if there is no noise
    n_evaluations: int = 0
    history: tuple[Row, ...] = ()
