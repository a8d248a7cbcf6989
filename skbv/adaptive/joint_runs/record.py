"""Every run that moved many inputs at once, as a few stages of quotients."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from skbv._typing import Array
from skbv.adaptive.joint_runs.stages import Stage, regress
from skbv.adaptive.model.noise import PooledNoise
from skbv.adaptive.record import Record
from skbv.adaptive.settings import JOINT
from skbv.evaluation.evaluations import Evaluations


@dataclass(frozen=True)
class JointRecord:
    stages: tuple[Stage, ...] = ()
    n_evaluations: int = 0
    failed_steps: Array | None = None  # the narrowest at which the oracle broke down

    def added(self, batch: Evaluations, x: Array, record: Record, crn: bool) -> JointRecord:
        """Return the record with this batch as one more stage, or merged into a stage like it.

        A run of two evaluations gives half their difference. Single evaluations are regressed with
        an intercept.
        """
        n_evaluations, is_pair = self.n_evaluations + batch.size, batch.points.shape[1] == 2
        points, values = batch.points, batch.values
        if is_pair:
            moves, changes = (points[:, 0] - points[:, 1]) / 2, (values[:, 0] - values[:, 1]) / 2
            shifts = (points[0, 0] + points[0, 1]) / 2 - x
        else:
            points, changes = points.reshape(-1, len(x)), values.reshape(batch.size, -1)
            moves = points - x
            is_shifted = (moves.min(axis=0) * moves.max(axis=0) >= 0) & (len(moves) > 8)
            shifts = moves.mean(axis=0) * is_shifted
            moves -= shifts
        shifts = shifts * (np.abs(shifts) > 1e-6 * np.abs(moves).max(axis=0))

        k = changes.shape[1]
        failed = np.isnan(changes[:, record.alive] if record.centre and k > 1 else changes).any(
            axis=1
        )
        failed_steps = self.failed_steps
        if batch.exploratory and failed.mean() > JOINT.failure_share * record.is_flaky:
            failed_steps = np.sqrt(np.mean(moves**2, axis=0))
        if failed.all() or (batch.exploratory and failed.mean() > JOINT.failure_share):
            return JointRecord(self.stages, n_evaluations, failed_steps)
        noise = PooledNoise(*np.zeros((3, k)))
        if record.centre and not (crn and is_pair):
            noise = record.noise._replace(deviation=record.noise.deviation / math.sqrt(1 + is_pair))
        stage = regress(
            moves, shifts, changes, self.slopes(k, len(x)), noise, intercept=not is_pair
        )
        like = next((old for old in self.stages if old.is_like(stage)), None)
        if like is None:
            return JointRecord((*self.stages, stage), n_evaluations, failed_steps)
        stages = tuple(like.merged(stage) if old is like else old for old in self.stages)
        return JointRecord(stages, n_evaluations, failed_steps)

    @cached_property
    def widest(self) -> Array:
        return np.max([stage.steps for stage in self.stages], axis=0)

    def slopes(self, k: int, p: int) -> Array:
        """Return the slopes so far, shrunk by their noise so that taking them off can only help."""
        if not self.stages:
            return np.zeros((k, p))
        pooled = reduce(Stage.merged, self.stages)
        return pooled.quotients * _shrinkage(pooled.quotients, pooled.stderr)


def _shrinkage(values: Array, errors: Array) -> Array:
    """Return James and Stein's factor for each row, but spare any value that stands out."""
    scores = np.nan_to_num(values / errors) ** 2
    signal = np.maximum(scores.mean(axis=-1, keepdims=True) - 1, (scores - 4).clip(0))
    return signal / (signal + 1)
