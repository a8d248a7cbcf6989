"""Every run that has moved many inputs at once, summarized as a few stages.

Each batch is regressed into a `Stage`, which is pooled with any earlier one at much the same steps.
So the record does not grow with the budget.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.evidence.record import Record
from skbv.adaptive.joint_runs.stages import Stage, pooled, regress
from skbv.adaptive.settings import JOINT
from skbv.evaluation.evaluations import Evaluations

_FEWEST_FOR_SHIFT = 8  # So many single points may all lie to one side of x by chance.
_LEAST_SHIFT = 1e-6  # A centre that is off x by less than this share of the moves is only rounded.


@dataclass(frozen=True)
class JointRecord:
    """The joint runs so far."""

    stages: tuple[Stage, ...] = ()
    n_evaluations: int = 0
    failed_steps: Array | None = None  # (p,), of the last batch in which the oracle broke down

    def added(self, batch: Evaluations, x: Array, record: Record, crn: bool) -> JointRecord:
        """Return the record with this batch in it. `record` holds the runs along the axes."""
        new = replace(self, n_evaluations=self.n_evaluations + batch.size)
        moves, shifts, changes = _moves_and_changes(batch, x)
        is_pair, k = len(changes) < batch.size, changes.shape[1]
        is_lost = np.isnan(changes[:, record.alive] if record.centre and k > 1 else changes)
        failed_share = is_lost.any(axis=1).mean()
        # An oracle that also fails at random must fail often for the steps to be blamed.
        if batch.exploratory and failed_share > JOINT.failure_share * record.is_flaky:
            new = replace(new, failed_steps=np.sqrt(np.mean(moves**2, axis=0)))
        if failed_share == 1 or (batch.exploratory and failed_share > JOINT.failure_share):
            return new

        deviation = dof = np.zeros(k)
        if record.centre and not (crn and is_pair):
            deviation, dof = record.noise.deviation / math.sqrt(1 + is_pair), record.noise.dof
        guess = _shrunk_slopes(pooled(self.stages)) if self.stages else np.zeros((k, len(x)))
        stage = regress(moves, shifts, changes, guess, deviation, dof, intercept=not is_pair)
        stages = list(self.stages)
        for i, old in enumerate(stages):
            if np.allclose(old.steps, stage.steps, rtol=JOINT.same_steps, atol=0):
                stages[i] = pooled([old, stage])
                break
        else:
            stages.append(stage)
        return replace(new, stages=tuple(stages))


def _moves_and_changes(batch: Evaluations, x: Array) -> tuple[Array, Array, Array]:
    """Return the ``(n, p)`` moves about their centre, its shift from x, and ``(n, k)`` changes.

    A pair of evaluations gives half their difference. Any other evaluation is a run of its own,
    whose change includes an unknown constant.
    """
    if batch.points.shape[1] == 2:
        (up, down), (at_up, at_down) = batch.points.swapaxes(0, 1), batch.values.swapaxes(0, 1)
        moves, changes, shifts = (up - down) / 2, (at_up - at_down) / 2, (up[0] + down[0]) / 2 - x
    else:
        n = batch.size
        moves, changes = batch.points.reshape(n, -1) - x, batch.values.reshape(n, -1)
        is_one_sided = (moves.min(axis=0) * moves.max(axis=0) >= 0) & (n > _FEWEST_FOR_SHIFT)
        shifts = moves.mean(axis=0) * is_one_sided
        moves -= shifts
    return moves, shifts * (np.abs(shifts) > _LEAST_SHIFT * np.abs(moves).max(axis=0)), changes


def _shrunk_slopes(stage: Stage) -> Array:
    """Return the ``(k, p)`` quotients, shrunk so that taking them off new runs can only help.

    The factor is James and Stein's for each output. A quotient that stands out by more than two
    standard errors is shrunk less.
    """
    scores = np.nan_to_num(stage.quotients / stage.stderr) ** 2
    signal = np.maximum(scores.mean(axis=1, keepdims=True) - 1, (scores - 4).clip(0))
    return stage.quotients * signal / (signal + 1)
