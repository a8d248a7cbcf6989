"""What a search's result says of its constraints."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from skbv.optimize.constraints import Constraint, KnownConstraint, OutputConstraint
from skbv.optimize.descent import Measurement, Minimum
from skbv.optimize.search_space import SearchSpace

_COLUMNS = ["value", "stderr", "low", "high", "lb", "ub", "price", "holds"]
_UNMEASURED = Measurement(np.nan, np.nan, np.nan, np.nan, np.inf)


@dataclass(frozen=True)
class ConstraintReport:
    constraints: list[Constraint]
    space: SearchSpace
    minimum: Minimum

    @cached_property
    def _names(self) -> list[str]:
        """One for each row, in the order given."""
        names: list[str] = []
        for i, one in enumerate(self.constraints):
            names += one.names if isinstance(one, KnownConstraint) else [_name(one, i)]
        counts = Counter(names)
        return [name if counts[name] == 1 else f"{name} ({i})" for i, name in enumerate(names)]

    @cached_property
    def _is_known(self) -> list[bool]:
        sizes = [len(one.lb) if isinstance(one, KnownConstraint) else 0 for one in self.constraints]
        return [bool(size) for size in sizes for _ in range(size or 1)]

    @property
    def _simulated(self) -> list[OutputConstraint]:
        return [one for one in self.constraints if isinstance(one, OutputConstraint)]

    def table(self) -> pd.DataFrame:
        best, rows = self.minimum.best, self.space.rows
        values, prices = rows.values(best.x[None])[0], self.space.prices(best.prices)
        holds = ~rows.broken(best.x) if rows.constraints else np.empty(0, bool)
        known = zip(
            values, 0 * values, values, values, rows.each("lb"), rows.each("ub"), prices, holds
        )
        of_sides, simulated = iter(best.prices[len(self.space.region) :]), []
        for one, seen in zip(self._simulated, best.limits or [_UNMEASURED] * len(self._simulated)):
            price = sum(next(of_sides, np.nan) for end in (one.lb, one.ub) if np.isfinite(end))
            ends = seen.low, seen.high, one.lb, one.ub
            is_broken = seen.high < one.lb or seen.low > one.ub
            simulated.append(
                (seen.value, seen.stderr, *ends, np.nan if is_broken else price, not seen.doubt)
            )
        lines = [next(known) if is_known else simulated.pop(0) for is_known in self._is_known]
        return pd.DataFrame(lines, pd.Index(self._names, name="constraint"), _COLUMNS)

    def history(self) -> pd.DataFrame:
        """Each row's value after each round, and the standard errors of the simulated ones."""
        history, columns = self.minimum.history, {}
        x = np.reshape([row.x for row in history], (len(history), len(self.space.inputs.x)))
        known, position = iter(self.space.rows.values(x).T), 0
        for name, is_known in zip(self._names, self._is_known):
            if is_known:
                columns[f"constraint {name}"] = next(known)
                continue
            seen = [row.limits[position] if row.limits else _UNMEASURED for row in history]
            columns[f"constraint {name}"] = [one.value for one in seen]
            columns[f"constraint {name} stderr"] = [one.stderr for one in seen]
            position += 1
        return pd.DataFrame(columns, pd.RangeIndex(len(history)))

    def verdict(self) -> tuple[bool, str]:
        table, minimum = self.table(), self.minimum
        if table["holds"].all() or np.isnan(minimum.best.fun):
            return minimum.success, minimum.message
        doubts = []
        for name, row in table[~table["holds"]].iterrows():
            is_low = row.lb - row.low > row.high - row.ub
            limit = f"at least {row.lb:.6g}" if is_low else f"at most {row.ub:.6g}"
            doubts.append(f"{name} is {row.value:.6g} ± {row.stderr:.2g}, and must be {limit}")
        if ((table["high"] < table["lb"]) | (table["low"] > table["ub"])).any():
            return False, (
                f"No feasible point was found: at x, {'; '.join(doubts)}. Check that the limits "
                "can be met within the bounds, start elsewhere, or raise the budget."
            )
        return False, (
            f"Fresh evaluations could not confirm that x is feasible: {'; '.join(doubts)}. "
            "Raise the budget."
        )


def _name(constraint: OutputConstraint, position: int) -> str:
    output = constraint.output
    if not callable(output):
        return output if isinstance(output, str) else f"output {output}"
    name = getattr(output, "__name__", "<lambda>")
    return f"constraints[{position}]" if name == "<lambda>" else name
