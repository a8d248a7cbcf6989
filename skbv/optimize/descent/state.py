"""All that the descent remembers."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skbv._typing import Array
from skbv.optimize.descent.limits import Measurement
from skbv.optimize.descent.terrain import Terrain
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid
from skbv.optimize.surrogate.regression import Regression


@dataclass(frozen=True)
class Iterate:
    """A point, and what fresh evaluations at it and around it showed."""

    x: Array
    fun: float
    fun_stderr: float
    gradient: Array
    gradient_stderr: Array
    gain: float = np.nan  # the mean at the start, less the mean here
    gain_stderr: float = np.nan
    resolution: float = np.inf  # the most that a point nearby is likely to be better by
    is_falling: bool = True  # the slope stands out from its error
    is_located: bool = False  # the rise all round, and the noise, dwarf the resolution
    is_guided: bool = False  # the way here is sure, though rare costs blur the mean
    concession: float = 0.0  # what the margins of simulated constraints cost, beyond the resolution
    limits: tuple[Measurement, ...] = ()
    prices: Array = field(default_factory=lambda: np.empty(0))  # of the subproblem's rows
    regression: Regression | None = None  # if the objective is a sum of squares

    @property
    def rank(self) -> tuple[float, float]:
        """Without noise, lower is better."""
        return sum(limit.doubt for limit in self.limits), np.inf if np.isnan(self.fun) else self.fun

    @property
    def is_feasible(self) -> bool:
        return not self.rank[0]

    @classmethod
    def unseen(cls, x: Array) -> Iterate:
        return cls(x, np.nan, np.nan, np.nan * x, np.nan * x)


@dataclass(frozen=True)
class Row:
    """The best supported point after a round."""

    n_evaluations: int
    x: Array
    fun: float
    fun_stderr: float
    limits: tuple[Measurement, ...] = ()


@dataclass(frozen=True)
class Aim:
    """The next round, and the limits of the step after it."""

    x: Array
    ellipsoid: Ellipsoid
    size: float  # in evaluations
    least_size: float
    ceilings: tuple[float, ...] = ()  # if a figure is worse at x, the step to it is taken back
    trust: float = np.inf  # the radius of the longest step
    is_settled: bool = False  # nothing is left to gain nearby, so it should look further off
    centre_share: float = 0.0  # of the round, if the level at x matters as well as the slope
    n_confirming: float = 0.0  # the repeats of x that would show that it meets the limits


@dataclass(frozen=True)
class State:
    aim: Aim
    terrain: Terrain
    start: Iterate
    last: Iterate  # the last point that a step led to and was not taken back from
    incumbent: Iterate  # that one, or without noise the best so far
    windows: tuple[Contrasts, ...] = ()  # each figure's latest evaluations, newest first
    confirmed: Iterate | None = None  # the last point whose check showed that it meets the limits
    is_checked: bool = False  # the last round looked further off, and found nothing better
    stalled_at: float = np.inf  # the value at which it last settled on a rough spot
    record: tuple[float, float] = (np.inf, np.inf)  # the lowest rank since the last restart
    n_idle: int = 0  # rounds since it was set, if there is no noise
    n_evaluations: int = 0
    history: tuple[Row, ...] = ()
