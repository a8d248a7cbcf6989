"""The constraints that are exact functions of the inputs, stacked into one vector inequality.

`KnownRows` joins the SciPy constraints of a call to `minimize` or `least_squares` into
``lb <= values(x) <= ub``, where x holds the p *free* inputs: those that equal bounds do not fix. A
*row* is one component of this inequality, like a row of the matrix of a linear constraint. The
search uses the rows to find a feasible start, to keep its steps feasible, and to report on the
constraints.

A row counts as linear if it was given as a matrix, or if its linearization at the start predicts
its values at trial points both near and far. The simulator is never run at a point that breaks a
linear row.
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
    """The rows of some constraints, as functions of the p free inputs.

    `domain` holds the start and the bounds of the free inputs. The mask `free` marks them among all
    the inputs, and the function `with_fixed` completes a point with the values of the fixed ones.

    Attributes
    ----------
    names, lb, ub, at_start : ``(rows,)`` arrays
        Each row's name, its limits, and its value at the start.
    widths : ``(p,)`` array
        The typical move of each input in the search's first round, which serves as its scale.
    slopes : ``(rows, p)`` array
        The Jacobian at the start. It is exact for a linear row, and otherwise holds central
        differences with `widths` as the steps.
    is_linear, is_eliminated : ``(rows,)`` arrays
        The second marks the linear equalities. The search solves each of them for one input, so
        that they hold at all its points.
    tolerance : ``(rows,)`` array
        An amount that is small, but well above the rounding error of the row's value.
    trials : ``(n, p)`` array
        Random points within the bounds, from a small fraction of a width to hundreds of widths
        away from the start.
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
        distances = np.outer(settings.TRIAL_DISTANCES, self.widths)
        corners = np.clip([x - distances, x + distances], domain.low, domain.high)
        # The seed is fixed, so that the trial points do not depend on `random_state`.
        self.trials = np.random.default_rng(0).uniform(*corners)

        self.at_start, self.slopes = linearize(self.values, x, self.widths, domain.low, domain.high)
        # A row is linear if, at every trial point, the error of its linearization is negligible
        # beside the sizes of the terms that were added up.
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
        """Return two arrays with an entry for each finite limit of the rows that `chosen` marks.

        The first gives the limit's row. The second is 0 for a lower limit and 1 for an upper one.
        An equality counts as having only an upper limit.
        """
        has_lower, has_upper = np.isfinite(self.lb) & (self.lb < self.ub), np.isfinite(self.ub)
        return np.nonzero(np.column_stack([has_lower, has_upper]) & chosen[:, None])

    def feasible_set(self, chosen: Array) -> FeasibleSet:
        """Return the set of points that meet the rows that `chosen` marks.

        The set has one condition for each limit that `ends` lists. Its excess, ``value - ub`` or
        ``lb - value``, must be at most 0, or equal to 0 for an equality. An inequality that is
        linear or has ``keep_feasible`` is marked as hard, so the simulator is never run beyond it.
        """
        row, is_upper = self.ends(chosen)
        lb, ub = self.lb[row], self.ub[row]
        limit, is_equality = np.where(is_upper, ub, lb), lb == ub
        # A value that equals its limit on paper, such as a sum of costs that uses up a cap, may
        # exceed it by a rounding error. It still counts as feasible.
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
