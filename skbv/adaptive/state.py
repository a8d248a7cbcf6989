"""All that has been learned at one point, and how a round adds to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.allowed_steps import Ladders
from skbv.adaptive.beliefs import Beliefs
from skbv.adaptive.joint_record import JointRecord
from skbv.adaptive.lines import FIRST_SPACING, Lines, Setting
from skbv.adaptive.record import Record
from skbv.adaptive.runs import OFF_LINES, Stretches, is_joint, stretches_of
from skbv.evaluation.evaluations import Evaluations

LAST_ROUND_OF = "last_round_of"  # the key of a note that holds a budget; see docs/format.md


@dataclass(frozen=True)
class State:
    beliefs: Beliefs
    joint: JointRecord
    ladders: Ladders
    n_evaluations: int = 0
    n_rounds: int = 0
    ended_budget: int = 0  # the largest for which max_rounds has allowed its last round

    @classmethod
    def start(cls, setting: Setting) -> State:
        lines, record = Lines.start(setting), Record(np.zeros(setting.n_lines + 1, int))
        return cls(Beliefs(lines, record), JointRecord(), Ladders(lines))

    @property
    def lines(self) -> Lines:
        return self.beliefs.lines

    @property
    def record(self) -> Record:
        return self.beliefs.record

    @property
    def setting(self) -> Setting:
        return self.beliefs.lines.setting

    @property
    def n_runs(self) -> Array:
        """Along each line."""
        return self.record.n_runs[:-1]

    @property
    def change_noise(self) -> Array:
        """For each output, that of one joint run's change, but for interactions and pairing."""
        is_pair = self.setting.strategy.run_size(1) > 1
        if is_pair and self.setting.domain.crn:
            return 0 * self.record.noise.deviation
        return self.record.noise.deviation / math.sqrt(1 + is_pair)

    def absorbed(self, batches: Sequence[Evaluations]) -> State:
        domain, lines, record, joint = self.setting.domain, self.lines, self.record, self.joint
        off_lines = [batch for batch in batches if is_joint(batch, domain.x)]
        others = [batch for batch in batches if not any(batch is other for other in off_lines)]
        for runs in stretches_of(others, self.setting):
            lines, record = _with_rectangles(lines, runs), record.added(runs)
            if (is_loose := runs.line == OFF_LINES).any():
                points = domain.x + runs.moves[is_loose].repeat(runs.sizes[is_loose], axis=0)
                values = runs.values[is_loose.repeat(runs.sizes)]
                off_lines.append(Evaluations(points, values=values))
        for batch in off_lines:
            joint = joint.added(batch, domain.x, record, domain.crn)
        beliefs = self.beliefs
        if others:
            has_changed = record.n_runs[:-1] != self.n_runs
            has_changed |= _outlook(record) != _outlook(self.record)
            beliefs = beliefs.updated(lines, record, np.flatnonzero(has_changed))
        n_evaluations = self.n_evaluations + sum(batch.size for batch in batches)
        ended = max(self.ended_budget, *(batch.note.get(LAST_ROUND_OF, 0) for batch in batches), 0)
        ladders = (self.ladders if lines is self.lines else Ladders(lines)).after(record)
        return State(beliefs, joint, ladders, n_evaluations, self.n_rounds + 1, ended)

    def with_rectangles(self, rectangles: Array, sides: Array) -> State:
        """With these ``(m, 2)`` usual steps and sides for the mixed lines that have not begun."""
        lines, is_new = self.lines, np.isnan(self.lines.rectangles)
        rectangles = np.where(is_new, rectangles, lines.rectangles)
        lines = Lines(self.setting, rectangles, np.where(is_new, sides, lines.rectangle_sides))
        ladders = Ladders(lines).after(self.record)
        return replace(self, beliefs=replace(self.beliefs, lines=lines), ladders=ladders)


def _with_rectangles(lines: Lines, runs: Stretches) -> Lines:
    """A mixed line's shape is that of its first run, which is its narrower first probe."""
    if lines.has_begun.all():
        return lines
    new, rows = np.unique(runs.line, return_index=True)
    is_new = (new >= 0) & ~lines.has_begun[new]
    own, rows = new[is_new] - lines.setting.p, rows[is_new, None]
    far, near = (runs.moves[rows, corner, lines.setting.pairs[own]] for corner in (0, -1))
    rectangles, sides = lines.rectangles.copy(), lines.rectangle_sides.copy()
    rectangles[own], sides[own] = FIRST_SPACING * np.abs(far), np.sign(far) * (near == 0)
    return Lines(lines.setting, rectangles, sides)


def _outlook(record: Record) -> tuple[object, ...]:
    """What changes every line's fit when it changes."""
    if record.moments is None:
        return ()
    return (record.noise.deviation > 0).tobytes(), record.alive.tobytes(), record.centre is None
