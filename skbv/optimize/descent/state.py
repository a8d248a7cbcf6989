"""All that the descent remembers, and its result. Values are those of the minimized function."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skbv._schema import stored
from skbv._typing import Array
from skbv.optimize.descent.oracle_record import OracleRecord
from skbv.optimize.descent.stochastic_constraints import Measurement
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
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
    is_guided: bool = False  # The values other than rare costs located a minimum on the way here.
    margin_cost: float = 0.0  # what the margins of the stochastic constraints cost
    measurements: tuple[Measurement, ...] = ()  # of the stochastic constraints
    multipliers: Array = field(default_factory=lambda: np.empty(0))  # Lagrange's
    regression: Regression | None = None  # if the objective is a sum of squares

    @classmethod
    def unseen(cls, x: Array) -> Iterate:
        return cls(x, np.nan, np.nan, np.nan * x, np.nan * x)

    @property
    def violation(self) -> float:
        return sum(measurement.violation for measurement in self.measurements)

    @property
    def rank(self) -> tuple[float, float]:
        """Without noise, the point with the lower rank is the better one."""
        return self.violation, np.fmin(self.fun, np.inf)

    @property
    def left_to_gain(self) -> float:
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


@dataclass(frozen=True)
class TrustRegion:
    """Where the next round samples, how large it is, and what limits the step after it."""

    x: Array
    ellipsoid: Ellipsoid
    size: float  # in evaluations
    least_size: float
    ceilings: tuple[float, ...] = ()  # If a statistic is worse at x, the step to x is taken back.
    most_radius: float = np.inf  # of the step
    is_converged: bool = False  # Nothing is left to gain nearby, so the round looks further off.
    centre_share: float = 0.0  # of the round, where the level at x matters as well as the slope
    n_confirming: float = 0.0  # the repeats of x that would show that it meets the constraints


@dataclass(frozen=True)
class State:
    region: TrustRegion
    oracle: OracleRecord
    first_widths: Array
    start: Iterate
    last: Iterate  # the last point that a step led to, and was not taken back from
    incumbent: Iterate  # that point, or without noise the best so far
    windows: tuple[Contrasts, ...] = ()  # each statistic's latest evaluations, newest first
    earlier: tuple[Contrasts, ...] = ()  # each statistic's rows from runs that were made elsewhere
    confirmed: Iterate | None = None  # the last point whose check showed it to be feasible
    is_checked: bool = False  # The last round looked further off, and found nothing better.
    n_checked: int = 0  # the evaluations in checks since the search converged
    has_widened: bool = False  # The search has restarted once, on account of rare events.
    stalled_at: float = np.inf  # the value at which the search last converged on a rough spot
    best_rank: tuple[float, float] = (np.inf, np.inf)  # since the last restart
    n_idle: int = 0  # the rounds since that rank was reached, if there is no noise
    n_evaluations: int = 0
    history: tuple[Row, ...] = ()
