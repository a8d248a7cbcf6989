"""All the known constraints as rows ``lb <= values(x) <= ub`` over the inputs that are free.

A row is linear if it was given as a matrix, or if it proves so at trial points near and far. The
simulator is never run outside a linear row.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.constraints import KnownConstraint
from skbv.optimize.descent.feasible_set import FeasibleSet
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.differences import linearize
from skbv.stats.limits import ROUNDING


class KnownRows:
    """`x0` has all the inputs, and `domain` those that `free` marks. Arrays go by row."""

    def __init__(
        self, constraints: list[KnownConstraint], x0: Array, free: Array, domain: Domain
    ) -> None:
        self.constraints, self._x0, self._free, self.domain = constraints, x0, free, domain
        self.names, self.lb, self.ub, self._keep_feasible = (
            np.concatenate([getattr(one, field) for one in constraints])
            for field in ("names", "lb", "ub", "keep_feasible")
        )
        x, self.widths = domain.x, SearchProblem(domain).first_widths
        reach = np.outer(settings.TRIAL_DISTANCES, self.widths)
        ends = np.clip([x - reach, x + reach], domain.low, domain.high)
        self.trials = np.random.default_rng(0).uniform(*ends)  # They are the same for every seed.

        self.at_start, self.slopes = linearize(self.values, x, self.widths, domain.low, domain.high)
        with np.errstate(all="ignore"):
            errors = self.values(self.trials) - self.at_start - (self.trials - x) @ self.slopes.T
            sizes = abs(self.at_start) + (abs(self.trials) + abs(x)) @ abs(self.slopes.T)
            self.is_linear = (abs(errors) <= settings.CONSTRAINT_TOLERANCE * sizes).all(axis=0)
        for one in constraints:
            if one.matrix is not None:
                own = np.isin(self.names, one.names)
                self.slopes[own], self.is_linear[own] = one.matrix[:, free], True
        self.tolerance = settings.CONSTRAINT_TOLERANCE * abs(self.slopes) @ (abs(x) + self.widths)
        # The coordinates of the search keep these linear equalities.
        self.is_eliminated = self.is_linear & (self.lb == self.ub)

    def values(self, points: Array) -> Array:
        with_fixed = np.tile(self._x0, (len(points), 1))
        with_fixed[:, self._free] = points
        return np.hstack([one.values(with_fixed) for one in self.constraints])

    def ends(self, chosen: Array) -> tuple[Array, Array]:
        """The row of each finite end, and whether it is an upper one, as that of an equality is."""
        is_finite = np.column_stack(
            [np.isfinite(self.lb) & (self.lb < self.ub), np.isfinite(self.ub)]
        )
        row, is_upper = np.nonzero(is_finite & chosen[:, None])
        return row, is_upper

    def feasible_set(self, chosen: Array) -> FeasibleSet:
        """That of the chosen rows."""
        row, is_upper = self.ends(chosen)
        limit, is_equality = (
            np.where(is_upper, self.ub[row], self.lb[row]),
            (self.lb == self.ub)[row],
        )
        # A sum of prices may pass a cap that it meets by its last digits.
        allowance = ROUNDING * abs(limit) * ~is_equality
        return FeasibleSet(
            lambda x: (2 * is_upper - 1) * (self.values(x)[:, row] - limit) - allowance,
            is_equality,
            (self.is_linear | self._keep_feasible)[row] & ~is_equality,
            self.tolerance[row],
        )

    def broken(self, x: Array) -> Array:
        """Which rows x breaks. The coordinates keep an equality up to the rounding of x."""
        (values,) = self.values(x[None])
        slack = 2 * self.tolerance + settings.CONSTRAINT_TOLERANCE * abs(self.slopes) @ abs(x)
        return ~((self.lb - slack <= values) & (values <= self.ub + slack))
