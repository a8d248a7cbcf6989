"""The table of constraints in the result of `minimize` or `least_squares`.

A constraint is ``lb <= value <= ub``. It is *known* if the value is an exact function of the
inputs, and *stochastic* if it is the mean of a simulator's output, or a function of such means. The
table describes the best point that the search found. It has a row for each stochastic constraint
and for each component of a known one, in the order that the user gave them. Its columns are:

- ``value`` and ``stderr``: the constrained quantity and its standard error, which is 0 for a known
  constraint.
- ``low`` and ``high``: one-sided confidence limits for that quantity.
- ``lb`` and ``ub``: the user's limits.
- ``price``: the Lagrange multiplier. For an inequality it is the improvement in the objective for
  each unit by which the limit is loosened, so it is never negative, whether the search minimizes or
  maximizes. For an equality it is the improvement for each unit by which the limit is raised, and
  may have either sign. It is NaN where it is unknown.
- ``holds``: whether `low` and `high` both lie within the limits, up to rounding for a known
  constraint.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.optimize.constraints import Constraint, KnownConstraint
from skbv.optimize.descent.state import Minimum
from skbv.optimize.descent.stochastic_constraints import Measurement
from skbv.optimize.known_constraints import KnownRows
from skbv.optimize.search_space import SearchSpace

_COLUMNS = ["value", "stderr", "low", "high", "lb", "ub", "price", "holds"]
# This stands in for a stochastic constraint that was not measured at a point. Its infinite
# violation means that the constraint is not reported to hold.
_UNMEASURED = Measurement(np.nan, np.nan, np.nan, np.nan, np.inf)


def report(
    constraints: list[Constraint], space: SearchSpace, minimum: Minimum
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table of the constraints, and the columns that they add to the result's history.

    Those columns give each constraint's value at the best point after each round of evaluations,
    and for a stochastic constraint its standard error too.
    """
    points: Any = [minimum.best, *minimum.history]
    # There is a multiplier for each condition of `space.feasible`, and then one for each finite
    # limit of a stochastic constraint. There are none before the first step, and every price is
    # then NaN.
    of_known, of_stochastic = map(iter, np.split(minimum.best.multipliers, [len(space.feasible)]))
    if space.rows:
        known = _known_components(space.rows, np.array([point.x for point in points]), of_known)
    measurements = zip_longest(*(point.measurements for point in points), fillvalue=_UNMEASURED)
    # `known`, `measurements` and `of_stochastic` are iterators, in the order of the constraints.
    # Each pass of the loop consumes only the items of its own constraint. A known constraint takes
    # an item of `known` for each of its components. A stochastic one takes one item of
    # `measurements`, and a multiplier from `of_stochastic` for each finite limit.
    names = [_name(constraint, position) for position, constraint in enumerate(constraints)]
    table, columns = {}, {}
    for name, constraint in zip(names, constraints):
        if isinstance(constraint, KnownConstraint):
            for label, ((value, *history), *rest) in zip(constraint.names, known):
                table[label] = value, 0.0, value, value, *rest
                columns[f"constraint {label}"] = history
            continue
        # Constraints on the same output are told apart by their positions in the table.
        if names.count(name) > 1:
            name = f"{name} ({len(table)})"
        best, *history = next(measurements, [_UNMEASURED] * len(points))
        ends = constraint.lb, constraint.ub
        price = sum(next(of_stochastic, np.nan) for end in ends if np.isfinite(end))
        # If the whole confidence interval lies outside the limits, the point is clearly infeasible.
        # The multiplier of a constraint that a step cannot meet is only the penalty for breaking
        # it, so no price is reported.
        if best.high < constraint.lb or best.low > constraint.ub:
            price = np.nan
        table[name] = best.value, best.stderr, best.low, best.high, *ends, price, not best.violation
        columns[f"constraint {name}"] = [one.value for one in history]
        columns[f"constraint {name} stderr"] = [one.stderr for one in history]
    return pd.DataFrame(table.values(), pd.Index(table, name="constraint"), _COLUMNS), columns


def _known_components(rows: KnownRows, points: Array, multipliers: Any) -> Iterator[Any]:
    """Return ``(values, lb, ub, price, holds)`` for each component of the known constraints.

    `points` is ``(n, free inputs)``, with the best point first. `values` has an entry for each
    point, and `holds` refers to the best one. The iterator `multipliers` yields one for each finite
    limit, except those of linear equalities. A component with two limits has the sum of their
    multipliers as its price, of which only the one that binds is above 0.
    """
    component, _ = rows.ends(~rows.is_eliminated)
    prices = np.bincount(component, [next(multipliers, np.nan) for _ in component], len(rows.lb))
    # The search eliminates a linear equality by solving it for one input. It never evaluates a
    # point that breaks the equality, and so cannot tell what changing the limit would gain.
    prices = np.where(rows.is_eliminated, np.nan, prices)
    return zip(rows.values(points).T, rows.lb, rows.ub, prices, ~rows.broken(points[0]))


def _name(constraint: Constraint, position: int) -> str:
    """Return a stochastic constraint's name: that of its output or function, if it has one."""
    output = getattr(constraint, "output", None)
    if not callable(output):
        return output if isinstance(output, str) else f"output {output}"
    name = getattr(output, "__name__", "<lambda>")
    return f"constraints[{position}]" if name == "<lambda>" else name


def infeasibility_message(table: pd.DataFrame) -> str:
    """Return the result's message, for a table in which some constraint does not hold."""
    details = "; ".join(map(_shortfall, table[~table.holds].itertuples()))
    if any((table.high < table.lb) | (table.low > table.ub)):
        return (
            f"No feasible point was found: at x, {details}. Check that the limits can be met "
            "within the bounds, start elsewhere, or raise the budget."
        )
    return f"Fresh evaluations could not confirm that x is feasible: {details}. Raise the budget."


def _shortfall(row: Any) -> str:
    """Return a row's value and the limit that it misses, in words."""
    is_low = row.ub == np.inf or row.lb - row.low > row.high - row.ub
    limit = f"at least {row.lb:.6g}" if is_low else f"at most {row.ub:.6g}"
    return f"{row.Index} is {row.value:.6g} ± {row.stderr:.2g}, and must be {limit}"
