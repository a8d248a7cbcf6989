"""The problem that a descent solves, in the coordinates of the search::

minimize    objective(means(x))
subject to  low <= x <= high,  x in the feasible set,  lb <= statistic(means(x)) <= ub
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.descent.coordinates import Coordinates
from skbv.optimize.descent.feasible_set import FeasibleSet
from skbv.optimize.descent.stochastic_constraints import StochasticConstraint
from skbv.optimize.surrogate.statistics import Mean, Statistic
from skbv.strategies import Strategy


@dataclass(frozen=True)
class Template:
    """An estimator whose runs make up half of each round. Its steps are `d`, if it has one."""

    strategy: Strategy
    d: Array | None = None
    max_step: Array | float = np.inf


@dataclass(frozen=True)
class SearchProblem:
    """Arrays are ``(p,)``, and the options mean what they do in `skbv.minimize`."""

    domain: Domain  # its x is the start
    objective: Statistic = field(default_factory=Mean)
    stochastic: Sequence[StochasticConstraint] = ()
    feasible: FeasibleSet = field(default_factory=FeasibleSet.everywhere)
    budget: float = np.inf
    maximize: bool = False  # The objective is already negated; this only words the messages.
    tol: float | None = None
    xatol: Array | None = None
    maxiter: float = np.inf
    max_rounds: float = np.inf
    max_step: Array | float = np.inf
    template: Template | None = None
    is_random: bool = False  # The oracle takes rng or seed.
    earlier_runs: Evaluations | None = None
    coordinates: Coordinates | None = None  # None if they are the inputs themselves

    def to_inputs(self, points: Array) -> Array:
        """Return the inputs that the oracle gets for ``(..., p)`` points of the search."""
        return self.coordinates.within_bounds(points) if self.coordinates else points

    @property
    def logged(self) -> Array | bool:
        """A mask of the coordinates that are logarithms, which start at 0."""
        return self.coordinates.logged if self.coordinates else False

    @property
    def statistics(self) -> list[Statistic]:
        """The objective, and then the statistic of each stochastic constraint."""
        return [self.objective, *(constraint.statistic for constraint in self.stochastic)]

    @cached_property
    def likely_scales(self) -> Array:
        """The start's sizes, with their logarithms shrunk towards the median (James and Stein).

        An input that starts near 0 says little of its own scale, but the others may. Sizes count as
        one if they differ no more than normal draws, whose logarithms have the variance pi^2/8.
        """
        if not (x := self.domain.x).any():
            return np.ones_like(x)
        logs, by_chance = np.log(np.abs(x[x != 0])), np.pi**2 / 8
        median, variance = np.median(logs), logs.var(ddof=len(logs) > 1)
        scales = np.full_like(x, median)
        scales[x != 0] += (1 - by_chance / max(variance, by_chance)) * (logs - median)
        return np.exp(scales)

    @cached_property
    def first_widths(self) -> Array:
        """The widths of the first ellipsoid.

        Each is `x_scale` if that is given. Otherwise it is a share of the range between the bounds,
        or of the start's size if the bounds are too loose to say anything.
        """
        domain = self.domain
        size = np.where(self.logged, np.log(10), self.likely_scales)
        span = domain.high - domain.low
        is_useful = span <= settings.LOOSE_BOUNDS * size.clip(1)
        widths = np.where(is_useful, settings.SHARE_OF_RANGE * span, settings.SHARE_OF_SIZE * size)
        if domain.x_scale is None:
            return widths
        return np.where(np.isnan(domain.x_scale), widths, domain.x_scale)

    @cached_property
    def reach(self) -> Array:
        """The furthest that each input may move at once."""
        most = np.where(self.logged, np.log(settings.MOST_LOG_FACTOR), np.inf)
        most = np.minimum(most, self.max_step)
        return np.where(self.domain.is_whole, np.floor(most), most)

    def around(self, x: Array) -> Domain:
        """Return the box in which a round at x, or a step from it, must stay."""
        low, high = self.domain.low.clip(x - self.reach), self.domain.high.clip(max=x + self.reach)
        return replace(self.domain, x=x, low=low, high=high)
