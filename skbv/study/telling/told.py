"""What a table says of some evaluations."""

from dataclasses import dataclass

from skbv._typing import Array
from skbv.inputs.outputs import Outputs
from skbv.study.tables.table import Table


@dataclass(frozen=True)
class Told:
    """One entry for each row of the table that is no gap."""

    table: Table
    rows: Array
    ids: Array
    values: Array  # (n, k), NaN for a failure
    outputs: Outputs | None  # None while all have failed
    points: Array  # (n, p), as they came back; NaN where they did not, as in `seeds`
    seeds: Array
    name: str | None  # that of a lone output's column

    def refusal(self, entry: int, problem: str) -> ValueError:
        return self.table.refusal(self.rows[entry], problem, self.ids[entry])
