"""The summary of all the *joint runs* at one point: the runs that moved many inputs at once.

`State` passes each batch of such runs to `JointRecord.added`. A regression reduces the batch to a
`Stage`, which holds a difference quotient and its standard error for each of k outputs and p
inputs. That stage is pooled with any earlier one that has nearly the same steps, so the record does
not grow with the budget.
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

# Up to this many unpaired points may all lie to one side of x by chance, so that is not taken as a
# shift of their centre.
_FEWEST_FOR_SHIFT = 8
# A centre's distance from x is put down to rounding if it is below this share of the largest move.
_LEAST_SHIFT = 1e-6


@dataclass(frozen=True)
class JointRecord:
    """The joint runs so far."""

    stages: tuple[Stage, ...] = ()
    n_evaluations: int = 0
    # These are the (p,) root mean square moves of the latest batch whose failures were blamed on
    # its steps.
    failed_steps: Array | None = None

    def added(self, batch: Evaluations, x: Array, record: Record, crn: bool) -> JointRecord:
        """Return the record with this batch of runs around `x` added to it.

        `record` holds the runs that moved one input at a time, which give a first estimate of the
        noise. With `crn`, the evaluations of a run shared their random numbers, so that estimate
        does not apply to a pair. A batch makes no stage if all its runs failed, or if it tried
        wider steps and most of them failed.
        """
        new = replace(self, n_evaluations=self.n_evaluations + batch.size)
        moves, shifts, changes = _moves_and_changes(batch, x)
        is_pair, k = len(changes) < batch.size, changes.shape[1]
        is_lost = np.isnan(changes[:, record.alive] if record.centre and k > 1 else changes)
        failed_share = is_lost.any(axis=1).mean()
        # An exploratory batch is one with wider steps than before. Any failure in it is blamed on
        # the steps, unless the oracle also fails at random. In that case a large share of the runs
        # must fail.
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
    """Return the moves of n runs, the offset of their centre from x, and the output's changes.

    The shapes are ``(n, p)``, ``(p,)`` and ``(n, k)``. For a pair of evaluations, the move and the
    change are half the differences between its points and between its values. Any other evaluation
    is a run of its own. Its value then serves as the change, and so includes an unknown constant.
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
    """Return the ``(k, p)`` quotients, shrunk towards 0 for use as control variates in new runs.

    Subtracting a quotient that is mostly noise would add variance. So each output's quotients are
    multiplied by a James-Stein factor, ``1 - 1 / mean(z²)`` or 0 if that is negative, where z is a
    quotient over its standard error. A quotient with z² above 4 gets the factor
    ``1 - 1 / (z² - 3)`` if that is larger.
    """
    scores = np.nan_to_num(stage.quotients / stage.stderr) ** 2
    signal = np.maximum(scores.mean(axis=1, keepdims=True) - 1, (scores - 4).clip(0))
    return stage.quotients * signal / (signal + 1)
