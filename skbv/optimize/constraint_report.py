"""What a search's result says of its constraints. Rows come in the order that the user gave."""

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
_UNMEASURED = Measurement(np.nan, np.nan, np.nan, np.nan, np.inf)


def report(
    constraints: list[Constraint], space: SearchSpace, minimum: Minimum
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table of the constraints at the best point, and their columns of the history."""
    points: Any = [minimum.best, *minimum.history]
    # The multipliers are those of the feasible set's rows, and then of the stochastic limits. There
    # are none before the first step, and every price is then NaN.
    known_prices, prices = map(iter, np.split(minimum.best.multipliers, [len(space.feasible)]))
    if space.rows:
        known = _known_rows(space.rows, np.array([point.x for point in points]), known_prices)
    measurements = zip_longest(*(point.measurements for point in points), fillvalue=_UNMEASURED)
    names = [_name(constraint, position) for position, constraint in enumerate(constraints)]
    table, columns = {}, {}
    for name, constraint in zip(names, constraints):
        if isinstance(constraint, KnownConstraint):
            for label, ((value, *earlier), *rest) in zip(constraint.names, known):
                table[label] = value, 0.0, value, value, *rest
                columns[f"constraint {label}"] = earlier
            continue
        if names.count(name) > 1:
            name = f"{name} ({len(table)})"
        seen, *earlier = next(measurements, [_UNMEASURED] * len(points))
        ends = constraint.lb, constraint.ub
        price = sum(next(prices, np.nan) for end in ends if np.isfinite(end))
        if seen.high < constraint.lb or seen.low > constraint.ub:  # The limit is out of reach.
            price = np.nan
        table[name] = seen.value, seen.stderr, seen.low, seen.high, *ends, price, not seen.violation
        columns[f"constraint {name}"] = [one.value for one in earlier]
        columns[f"constraint {name} stderr"] = [one.stderr for one in earlier]
    return pd.DataFrame(table.values(), pd.Index(table, name="constraint"), _COLUMNS), columns


def _known_rows(rows: KnownRows, points: Array, multipliers: Any) -> Iterator[Any]:
    """Return each row's values at the points, its limits, its price, and whether it holds.

    The best point is the first. A row's price is the sum of the multipliers of its ends.
    """
    row, _ = rows.ends(~rows.is_eliminated)
    prices = np.bincount(row, [next(multipliers, np.nan) for _ in row], len(rows.lb))
    prices = np.where(rows.is_eliminated, np.nan, prices)  # Nothing is run off such an equality.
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
