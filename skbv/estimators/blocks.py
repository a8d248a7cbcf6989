"""The runs of one of the paper's estimators at many rows that take the same steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.base.problem import Problem
from skbv.estimators.design import Design
from skbv.estimators.procedure import NOTE, Totals, batch_of, runs_per_batch
from skbv.estimators.sides import sides_at
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference
from skbv.results.rows import group_rows
from skbv.strategies import Backward, Central, Forward, Hessian, Second
from skbv.study.plan import Block

_FEWEST_ROWS = 32  # for blocks; fewer gain little, and alone they are the same to the last digit
# The rows, and once their one round is in, its totals and the rows in which no run failed.
State = tuple[Array, Totals | None, Array | None]


def blocks_of(problem: Problem, designer: Callable[[Domain], Design]) -> list[Block]:
    """The rows that step alike, where their runs make one batch and none is drawn at random.

    It checks the steps at every row, whether that is in a block or not.
    """
    x = np.asfortranarray(problem.x[:, problem.free])  # whose columns reduce far faster
    whole = designer(replace(problem.site(0, with_gaps=True), x=np.zeros(x.shape[1])))
    site, blocks = whole.site, []
    is_fixed = type(problem.strategy) in (Central, Forward, Backward, Second, Hessian)
    for rows in group_rows(np.isnan(x) @ np.c_[site.is_whole, ~site.is_whole].astype("f4")):
        usual = designer(problem.site(rows[0]))
        if not len(usual.d):
            continue
        design = replace(whole, n_runs=usual.n_runs)
        sides = np.broadcast_to(problem.strategy.side, (len(rows), x.shape[1]))
        if problem.is_bounded:
            sides = sides_at(design, x[rows], problem.budget, usual.run_size)
        for alike in group_rows(sides):
            own, own_x = sides[alike[0]], x[rows[alike]]
            n_runs = problem.budget // (usual.run_size + (np.abs(own) == 2).any())
            design = replace(design, sides=own, n_runs=n_runs)
            # Each check is of one input, and fails first at its lowest or its highest value.
            for extreme in np.fmin.reduce(own_x), np.fmax.reduce(own_x):
                replace(design, site=replace(site, x=extreme)).check()
            if is_fixed and n_runs <= runs_per_batch(design) and len(x) >= _FEWEST_ROWS:
                low, high = np.where(own > 0, 0, -np.inf), np.where(own < 0, 0, np.inf)
                at_origin = replace(design, site=replace(site, low=low, high=high))
                blocks.append(Block(rows[alike], WeightedRows(at_origin)))
    return blocks


@dataclass(frozen=True)
class WeightedRows:
    """A `BlockProcedure` that gives what `WeightedSum` would at each row, but for rounding.

    The rows may lack different inputs, if they lack equally many. Each then skips the evaluations
    that would move one of those, so all make runs of one size.
    """

    design: Design  # at the origin, with all the inputs that bounds leave free

    @property
    def size(self) -> int:
        return self._moves.size

    @cached_property
    def _moves(self) -> Batch:
        return batch_of(self.design, 0, self.design.n_runs, 0, np.random.default_rng(0))

    def _are_made(self, x: Array) -> Array:
        """``(rows * runs, evaluations)``: True for the evaluations that move no missing input."""
        moves_missing = np.isnan(x) @ (self._moves.points[0] != 0).T.astype("f4") > 0
        return ~moves_missing.repeat(self.design.n_runs, axis=0)

    def start(self, x: Array) -> State:
        return x, None, None

    def propose(self, state: State) -> tuple[Array, Batch] | None:
        (x, totals, _), design, note = state, self.design, self._moves.note[NOTE]
        if totals:
            return None
        points = np.tile(x, self.size)
        points += self._moves.points.ravel()
        points = points.reshape(-1, *self._moves.points.shape[1:])
        if np.isnan(x[0]).any():
            points = points[self._are_made(x)].reshape(len(points), -1, x.shape[1])
            inputs = {
                design.site.names[i]: [note["d"][i], note["sides"][i], scale]
                for group, scale in zip(design.groups, design.scales)
                for i in group.inputs
            }
            note = note | {"inputs": inputs}
        return np.arange(len(x)).repeat(design.n_runs), Batch(points, note={NOTE: note})

    def absorb(self, state: State, places: Array, evaluations: Evaluations) -> State:
        x, design, points, values = state[0], self.design, evaluations.points, evaluations.values
        totals, runs, (m, p) = Totals.start(design), np.arange(design.n_runs), x.shape
        is_sound = np.asarray(np.isfinite(values).reshape(m, -1).all(axis=1))
        values = values if is_sound.all() else np.where(np.isfinite(values), values, 0)
        if np.isnan(x[0]).any():
            # An evaluation that was skipped takes the run's estimate of the mean. That leaves the
            # estimate as it is, and gives the missing input a slope of 0 until it is blanked.
            are_made, told = self._are_made(x), values
            points = np.tile(self._moves.points, (m, 1, 1))
            points[are_made] = np.nan_to_num(evaluations.points).reshape(-1, p)
            shares = (totals.shares * are_made)[are_made].reshape(len(told), 1, -1) + 1e-300
            values = (shares @ told / shares.sum(axis=2, keepdims=True)).repeat(design.run_size, 1)
            values[are_made] = told.reshape(-1, told.shape[2])
        # These stencils divide by the distances between their points, whatever x and the steps are.
        steps = design.steps(runs)
        quotients = design.quotients(np.broadcast_to(steps[0], (len(points), p)), points, values)
        # The rows go behind the runs, where they pass for further outputs.
        quotients, values = (part.reshape(m, -1, *part.shape[1:]) for part in (quotients, values))
        values = np.ascontiguousarray(np.moveaxis(values, 0, 2))
        totals = totals.with_values(steps, self._moves.points, values)
        quotients = np.ascontiguousarray(quotients.swapaxes(0, 1))
        totals = totals.with_quotients(runs, design.scales, quotients)
        return x, replace(totals, n_runs=design.n_runs), is_sound

    def infer(self, state: State) -> tuple[Inference, Array]:
        x, totals, is_sound = state
        assert totals is not None
        assert is_sound is not None
        return totals.inference(np.isnan(x) if np.isnan(x[0]).any() else None), is_sound
