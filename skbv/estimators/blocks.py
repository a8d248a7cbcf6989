"""Compute a weighted sum of difference quotients at many points at once, for speed.

Each *row* of the user's table is a point x at which derivatives are wanted. Suppose that the step
factor d is a number and that the directions are not random. Then all the rows whose inputs step to
the same *sides* (both ways, up or down, as the bounds allow) make the same moves from their x. Such
rows form a *block*. Its points are built as one array, and its rows are fitted together, as if they
were further outputs at one point. `WeightedEstimator` finds the blocks with `blocks_of`, and
`WeightedRows` runs one. Any other row is run alone by `WeightedSum`.

A *run* is the evaluations that make one quotient for each input. A row *lacks* an input whose value
is NaN, and gets no derivative in it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.base.problem import Problem
from skbv.estimators.design import Design
from skbv.estimators.procedure import NOTE, batch_of
from skbv.estimators.sides import check_room, sides_at
from skbv.estimators.totals import Totals
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.domain import Domain
from skbv.results.grouping import group_rows
from skbv.results.inference import Inference
from skbv.strategies import Backward, Central, Forward, Hessian, Second
from skbv.study.plan import Block

# A table with fewer rows gains little from blocks. Its rows are run alone, so that each gives
# exactly the result that it would give as a single point.
_FEWEST_ROWS = 32
# A block's state holds its (rows, p) points x, its `Totals`, and a mask of the rows in which no
# evaluation failed. The last two are None until the evaluations are in.
State = tuple[Array, Any, Any]


def blocks_of(problem: Problem, designer: Callable[[Domain], Design]) -> list[Block]:
    """Return the blocks of the problem's rows, after checking the steps at every row.

    `designer` returns the design of the runs at a point. A block's rows may lack different inputs,
    but they lack equally many real and equally many integer inputs, so that their runs are of one
    size. Rows whose runs do not fit in one batch are left out.
    """
    # In Fortran order, reductions over the rows are far faster.
    x = np.asfortranarray(problem.x[:, problem.free])
    full = designer(replace(problem.site(0, with_gaps=True), x=np.zeros(x.shape[1])))
    site, blocks = full.site, []
    is_fixed = type(problem.strategy) in (Central, Forward, Backward, Second, Hessian)
    n_missing = np.isnan(x) @ np.c_[site.is_whole, ~site.is_whole].astype("f4")
    for rows in group_rows(n_missing):
        usual = designer(problem.site(rows[0]))
        if not len(usual.d):
            continue
        sides = np.broadcast_to(problem.strategy.side, (len(rows), x.shape[1]))
        if problem.is_bounded:
            with_runs = replace(full, n_runs=usual.n_runs)
            sides = sides_at(with_runs, x[rows], problem.budget, usual.run_size)
        for alike in group_rows(sides):
            own, own_x = sides[alike[0]], x[rows[alike]]
            run_size = usual.run_size + (np.abs(own) == 2).any()
            design = replace(full, sides=own, n_runs=problem.budget // run_size)
            # Each check concerns one input at a time, and fails first at that input's lowest or
            # highest value, so only those are checked.
            for extreme in np.fmin.reduce(own_x), np.fmax.reduce(own_x):
                at_extreme = replace(design, site=replace(site, x=extreme))
                check_room(at_extreme)
                at_extreme.check_rounding()
            if is_fixed and design.n_runs <= design.runs_per_batch and len(x) >= _FEWEST_ROWS:
                # The moves are worked out at x = 0. These bounds make integer inputs step there to
                # the same sides as at the rows.
                low, high = np.where(own > 0, 0, -np.inf), np.where(own < 0, 0, np.inf)
                procedure = WeightedRows(replace(design, site=replace(site, low=low, high=high)))
                # A one-sided integer input has an evaluation at x itself, which `are_made` keeps
                # even if the row lacks that input. Such rows would make too many evaluations, so
                # they form no block.
                if procedure.are_made(own_x[:1])[0].sum() == run_size:
                    blocks.append(Block(rows[alike], procedure))
    return blocks


@dataclass(frozen=True)
class WeightedRows:
    """The `BlockProcedure` that runs one block in a single round.

    Up to rounding error, it gives each row the answer that `WeightedSum` would. A row skips the
    evaluations that would move an input that it lacks.
    """

    design: Design  # at x = 0, with all the inputs that the bounds leave free to move

    @cached_property
    def _moves(self) -> Batch:
        """All the runs at the origin, whose points are the moves from any row."""
        return batch_of(self.design, 0, self.design.n_runs, 0, np.random.default_rng(0))

    @property
    def size(self) -> int:
        return self._moves.size

    def are_made(self, x: Array) -> Array:
        """Return which evaluations move no missing input, as ``(rows * runs, evaluations)``."""
        moves_missing = np.isnan(x) @ (self.design.last_points != 0).T.astype("f4") > 0
        return ~moves_missing.repeat(self.design.n_runs, axis=0)

    def start(self, x: Array) -> State:
        return x, None, None

    def propose(self, state: State) -> tuple[Array, Batch] | None:
        (x, totals, _), design, note = state, self.design, self._moves.note[NOTE]
        if totals:
            return None
        points = np.tile(x, self.size)
        points += self._moves.points.ravel()
        points = points.reshape(-1, *design.last_points.shape)
        if np.isnan(x[0]).any():
            points = points[self.are_made(x)].reshape(len(points), -1, x.shape[1])
            inputs = {
                design.site.names[i]: [note["d"][i], note["sides"][i], group.schedule.scale]
                for group in design.groups
                for i in group.inputs
            }
            note = note | {"inputs": inputs}
        return np.arange(len(x)).repeat(design.n_runs), Batch(points, note={NOTE: note})

    def absorb(self, state: State, places: Array, evaluations: Evaluations) -> State:
        x, design, points, values = state[0], self.design, evaluations.points, evaluations.values
        totals, runs, (m, p) = Totals.start(design), np.arange(design.n_runs), x.shape
        # A row with a failed evaluation gets no answer here, and is later run alone.
        is_sound = np.isfinite(values).reshape(m, -1).all(axis=1)
        values = values if is_sound.all() else np.where(np.isfinite(values), values, 0)
        if np.isnan(x[0]).any():
            points, values = self._with_skipped(x, points, values, totals.mean.is_used)
        # These strategies divide by the distances between their points and ignore the steps, so any
        # will do.
        any_steps = np.broadcast_to(design.last_steps, (len(points), p))
        quotients = design.quotients(any_steps, points, values)
        # `Totals` wants the axis of rows after those of the runs and evaluations, just before the
        # outputs.
        quotients, values = (part.reshape(m, -1, *part.shape[1:]) for part in (quotients, values))
        values = np.ascontiguousarray(np.moveaxis(values, 0, 2))
        quotients = np.ascontiguousarray(quotients.swapaxes(0, 1))
        totals = totals.with_values(design.steps(runs), self._moves.points, values)
        return x, totals.with_quotients(runs, design.scales, quotients), is_sound

    def infer(self, state: State) -> tuple[Inference, Array]:
        x, totals, is_sound = state
        return totals.inference(np.isnan(x) if np.isnan(x[0]).any() else None), is_sound

    def _with_skipped(
        self, x: Array, points: Array, values: Array, is_averaged: Array
    ) -> tuple[Array, Array]:
        """Return the runs' points and values, with stand-ins for the evaluations that they skipped.

        `is_averaged` marks the evaluations whose average is a run's estimate of the oracle's mean.
        A stand-in has that average as its value. This leaves the estimate as it is, and gives the
        missing input a slope of 0, which `Totals.inference` later replaces by NaN.
        """
        are_made, all_points = self.are_made(x), np.tile(self._moves.points, (len(x), 1, 1))
        all_points[are_made] = np.nan_to_num(points).reshape(-1, x.shape[1])
        # If none of the marked evaluations was made, the tiny term makes this the average of all
        # that were.
        shares = (is_averaged & are_made)[are_made].reshape(len(values), 1, -1) + 1e-300
        means = shares @ values / shares.sum(axis=2, keepdims=True)
        all_values = means.repeat(self.design.run_size, axis=1)
        all_values[are_made] = values.reshape(-1, values.shape[2])
        return all_points, all_values
