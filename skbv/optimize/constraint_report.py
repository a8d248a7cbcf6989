"""What a search's result says of its constraints. Rows come in the order that the user gave."""

from __future__ import annotations

import numpy as np
import pandas as pd

from skbv.optimize.constraints import Constraint, KnownConstraint
from skbv.optimize.descent.state import Iterate, Minimum, Row
from skbv.optimize.descent.stochastic_constraints import Measurement
from skbv.optimize.search_space import SearchSpace

_COLUMNS = ["value", "stderr", "low", "high", "lb", "ub", "price", "holds"]
_UNMEASURED = Measurement(np.nan, np.nan, np.nan, np.nan, np.inf)


def report(
    constraints: list[Constraint], space: SearchSpace, minimum: Minimum
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of the constraints at the best point, and their columns of the history."""
    best, history, rows = minimum.best, minimum.history, space.rows
    points: list[Iterate | Row] = [best, *history]
    # The multipliers are those of the feasible set's rows, and then of the stochastic limits.
    known, stochastic = map(iter, np.split(best.multipliers, [len(space.feasible)]))
    if rows:
        row, _ = rows.ends(~rows.is_eliminated)
        prices = np.bincount(row, [next(known, np.nan) for _ in row], len(rows.lb))
        prices = np.where(
            rows.is_eliminated, np.nan, prices
        )  # Nothing is run off such an equality.
        values = rows.values(np.array([point.x for point in points])).T
        lines = zip(values, rows.lb, rows.ub, prices, ~rows.broken(best.x))

    names = [_name(constraint, position) for position, constraint in enumerate(constraints)]
    table, columns, n_measured = {}, {}, 0
    for name, constraint in zip(names, constraints):
        if isinstance(constraint, KnownConstraint):
            for label, ((value, *earlier), *rest) in zip(constraint.names, lines):
                table[label] = value, 0.0, value, value, *rest
                columns[f"constraint {label}"] = earlier
            continue
        ends = constraint.lb, constraint.ub
        if names.count(name) > 1:
            name = f"{name} ({len(table)})"
        seen, *earlier = (
            point.measurements[n_measured] if point.measurements else _UNMEASURED
            for point in points
        )
        price = sum(next(stochastic, np.nan) for end in ends if np.isfinite(end))
        price = np.nan if seen.high < constraint.lb or seen.low > constraint.ub else price
        table[name] = seen.value, seen.stderr, seen.low, seen.high, *ends, price, not seen.violation
        columns[f"constraint {name}"] = [one.value for one in earlier]
        columns[f"constraint {name} stderr"] = [one.stderr for one in earlier]
        n_measured += 1
    index = pd.Index(table, name="constraint")
    return pd.DataFrame(table.values(), index, _COLUMNS), pd.DataFrame(columns, range(len(history)))


def _name(constraint: Constraint, position: int) -> str:
    output = getattr(constraint, "output", None)
    if not callable(output):
        return output if isinstance(output, str) else f"output {output}"
    name = getattr(output, "__name__", "<lambda>")
    return f"constraints[{position}]" if name == "<lambda>" else name


def infeasibility_message(table: pd.DataFrame) -> str:
    """For a table in which some constraint does not hold."""
    details = "; ".join(
        f"{row.Index} is {row.value:.6g} ± {row.stderr:.2g}, and must be "
        + (
            f"at least {row.lb:.6g}"
            if row.lb - row.low > row.high - row.ub
            else f"at most {row.ub:.6g}"
        )
        for row in table[~table.holds].itertuples()
    )
    if any((table.high < table.lb) | (table.low > table.ub)):
        return (
            f"No feasible point was found: at x, {details}. Check that the limits can be met "
            "within the bounds, start elsewhere, or raise the budget."
        )
    return f"Fresh evaluations could not confirm that x is feasible: {details}. Raise the budget."
