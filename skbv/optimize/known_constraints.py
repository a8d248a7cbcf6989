"""All the known constraints as rows ``lb <= values(x) <= ub`` over the inputs that are free.

A row is linear if it was given as a matrix, or if it proves so at trial points near and far. The
simulator is never run outside a linear row.
"""

from __future__ import annotations

from collections.abc import Callable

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
    """The rows of some constraints, as functions of the free inputs in `domain`.

    `free` marks those among all the inputs, and `with_fixed` puts the others back.

    Attributes
    ----------
    names, lb, ub, at_start : ``(rows,)`` arrays
    slopes : ``(rows, p)`` array
        They are exact for a linear row, and otherwise secants over the first widths.
    is_linear, is_eliminated : ``(rows,)`` arrays
        The second marks the linear equalities, which the coordinates of the search keep.
    tolerance : ``(rows,)`` array
        An amount that is small, but well above the rounding of the row's value.
    trials : ``(n, p)`` array
        Points in the domain, at all distances from the start.
    """

    def __init__(
        self,
        constraints: list[KnownConstraint],
        with_fixed: Callable[[Array], Array],
        free: Array,
        domain: Domain,
    ) -> None:
        self.constraints, self._with_fixed, self.domain = constraints, with_fixed, domain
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
        self.is_eliminated = self.is_linear & (self.lb == self.ub)

    def values(self, points: Array) -> Array:
        """Return the ``(n, rows)`` values at ``(n, p)`` points."""
        points = self._with_fixed(points)
        return np.hstack([one.values(points) for one in self.constraints])

    def ends(self, chosen: Array) -> tuple[Array, ...]:
        """Return the row of each finite limit of the chosen rows, and 1 if it is an upper limit.

        An equality has only an upper one.
        """
        has_lower, has_upper = np.isfinite(self.lb) & (self.lb < self.ub), np.isfinite(self.ub)
        return np.nonzero(np.column_stack([has_lower, has_upper]) & chosen[:, None])

    def feasible_set(self, chosen: Array) -> FeasibleSet:
        """Return the set that meets the chosen rows. It has a row for each of their `ends`."""
        row, is_upper = self.ends(chosen)
        lb, ub = self.lb[row], self.ub[row]
        limit, is_equality = np.where(is_upper, ub, lb), lb == ub
        # A sum of prices may pass a cap that it meets by its last digits.
        allowance = ROUNDING * abs(limit) * ~is_equality
        return FeasibleSet(
            lambda x: (2 * is_upper - 1) * (self.values(x)[:, row] - limit) - allowance,
            is_equality,
            (self.is_linear | self._keep_feasible)[row] & ~is_equality,
            self.tolerance[row],
        )

    def broken(self, x: Array) -> Array:
        """Return a mask of the rows that x breaks by more than rounding."""
        (values,) = self.values(x[None])
        slack = 2 * self.tolerance + settings.CONSTRAINT_TOLERANCE * abs(self.slopes) @ abs(x)
        return ~((self.lb - slack <= values) & (values <= self.ub + slack))
