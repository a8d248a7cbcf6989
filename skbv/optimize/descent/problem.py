"""The statement of the problem that the trust-region search solves, with its options.

For p inputs x, let ``means(x)`` be the expected outputs of the simulator. The problem is::

    minimize    objective(means(x))
    subject to  low <= x <= high
                x in the feasible set                 (constraints that need no simulation)
                lb <= statistic(means(x)) <= ub       (each stochastic constraint)

`skbv.optimize.plan` builds a `SearchProblem` from the user's arguments. Here x is in the search's
coordinates, in which some inputs may be logarithms and linear equalities are eliminated.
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
    """A gradient estimator whose design supplies half of the points of each ordinary round.

    `d` holds its finite-difference steps. If it is None, they follow the size of the trust region.
    """

    strategy: Strategy
    d: Array | None = None
    max_step: Array | float = np.inf


@dataclass(frozen=True)
class SearchProblem:
    """The problem and its options, which mean what they do in `skbv.minimize`.

    Arrays have the shape ``(p,)``.
    """

    domain: Domain  # the bounds, with the start as its x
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
    is_random: bool = False  # The simulator takes an argument rng or seed.
    earlier_runs: Evaluations | None = None
    coordinates: Coordinates | None = None  # None if the search uses the inputs themselves

    def to_inputs(self, points: Array) -> Array:
        """Return the inputs that the simulator gets for ``(..., p)`` points of the search."""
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
        """A guess of each input's scale, from the absolute values of the start.

        An input that starts near 0 says little of its own scale, but the others may. So the
        logarithms are shrunk towards their median, in the manner of James and Stein. They are
        shrunk all the way if their variance is at most pi^2/8, which is that of ``log(abs(x))`` for
        normal draws x with mean 0 and one common scale. An input that starts at 0 gets the median.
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
        """The root mean square move of each input in the first region that is sampled.

        Each is `x_scale` if that is given. Otherwise it is a share of the range between the bounds
        or, if they are too loose to say anything, of the input's likely scale. For a logarithm,
        that scale is a factor of 10.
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
        """The furthest that each input may move from the current point, in a sample or a step."""
        most = np.where(self.logged, np.log(settings.MOST_LOG_FACTOR), np.inf)
        most = np.minimum(most, self.max_step)
        return np.where(self.domain.is_whole, np.floor(most), most)

    def around(self, x: Array) -> Domain:
        """Return the box in which a round at x, or a step from it, must stay."""
        low, high = self.domain.low.clip(x - self.reach), self.domain.high.clip(max=x + self.reach)
        return replace(self.domain, x=x, low=low, high=high)
