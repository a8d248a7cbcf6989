"""All that `AdaptiveFD` has learned at one point, and how a round of evaluations adds to it.

`procedure` keeps nothing itself, and reads everything from a `State`. That holds the runs along
each *direction*, which is an input's axis or, for a mixed entry of a Hessian, a pair of inputs. It
also holds the Gaussian processes fitted to those runs, the *joint* runs that moved many inputs at
once, and the limits on further steps. A *run* is the few evaluations that give one difference
quotient.

A state is never changed. `State.absorbed` returns a new one, which depends only on the runs and on
how they were grouped into rounds. So a stored study is resumed by absorbing its rounds again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import Directions, Setting
from skbv.adaptive.evidence.posteriors import Posteriors
from skbv.adaptive.evidence.record import Record
from skbv.adaptive.evidence.runs import OFF_DIRECTIONS, Stretches, is_joint, stretches_of
from skbv.adaptive.joint_runs.record import JointRecord
from skbv.adaptive.settings import GRID
from skbv.adaptive.step_grid import StepGrid
from skbv.evaluation.evaluations import Evaluations

# The last round that `max_rounds` allows has a note with this key, whose value is the budget at
# that time. See docs/format.md.
LAST_ROUND_OF = "last_round_of"


@dataclass(frozen=True)
class State:
    """The evidence at one point, and the counts of the work so far."""

    posteriors: Posteriors  # the runs along the directions, and the fits to them
    joint: JointRecord  # the runs that moved many inputs
    grid: StepGrid  # the steps that bounds and failures still allow
    n_evaluations: int = 0
    n_rounds: int = 0
    ended_budget: int = 0  # the largest budget for which max_rounds has been used up

    @classmethod
    def start(cls, setting: Setting) -> State:
        """Return the state before any run."""
        directions = Directions.start(setting)
        record = Record(np.zeros(setting.n_directions + 1, int))
        return cls(Posteriors(directions, record), JointRecord(), StepGrid(directions))

    @property
    def directions(self) -> Directions:
        return self.posteriors.directions

    @property
    def record(self) -> Record:
        return self.posteriors.record

    @property
    def setting(self) -> Setting:
        return self.posteriors.directions.setting

    @property
    def n_runs(self) -> Array:
        """The number of runs so far along each direction."""
        return self.record.n_runs[:-1]

    @property
    def change_noise(self) -> Array:
        """The standard deviation of the noise in one joint run's response, for each output.

        The response is half the difference of a pair of values, or else a single value. For a pair
        with common random numbers, the noise of single values says nothing, and 0 is returned.
        """
        is_pair = self.setting.strategy.run_size(1) > 1
        if is_pair and self.setting.domain.crn:
            return np.zeros_like(self.record.noise.deviation)
        return self.record.noise.deviation / math.sqrt(1 + is_pair)

    def absorbed(self, batches: Sequence[Evaluations]) -> State:
        """Return the state after one more round, refitting the directions that it touched."""
        domain, directions = self.setting.domain, self.directions
        record, joint = self.record, self.joint
        off_directions = [batch for batch in batches if is_joint(batch, domain.x)]
        others = [batch for batch in batches if not any(batch is other for other in off_directions)]
        for runs in stretches_of(others, self.setting):
            directions, record = _with_rectangles(directions, runs), record.added(runs)
            # A run that lies along no direction is a joint run, whatever batch it came in.
            if (is_loose := runs.direction == OFF_DIRECTIONS).any():
                points = domain.x + runs.moves[is_loose].repeat(runs.sizes[is_loose], axis=0)
                values = runs.values[is_loose.repeat(runs.sizes)]
                off_directions.append(Evaluations(points, values=values))
        for batch in off_directions:
            joint = joint.added(batch, domain.x, record, domain.crn)
        posteriors = self.posteriors
        if others:
            has_changed = record.n_runs[:-1] != self.n_runs
            has_changed |= _shared_facts(record) != _shared_facts(self.record)
            posteriors = posteriors.updated(directions, record, np.flatnonzero(has_changed))
        n_evaluations = self.n_evaluations + sum(batch.size for batch in batches)
        ended = max(self.ended_budget, *(batch.note.get(LAST_ROUND_OF, 0) for batch in batches), 0)
        grid = (self.grid if directions is self.directions else StepGrid(directions)).after(record)
        return State(posteriors, joint, grid, n_evaluations, self.n_rounds + 1, ended)

    def with_rectangles(self, rectangles: Array, sides: Array) -> State:
        """Return the state in which all mixed directions may have runs.

        A mixed direction evaluates the corners of a rectangle. For each of the m pairs of inputs,
        the ``(m, 2)`` `rectangles` and `sides` give each input's usual step and its side: 0 for
        both ways, 1 for up and -1 for down. Pairs that have a rectangle already keep it.
        """
        directions, is_new = self.directions, np.isnan(self.directions.rectangles)
        rectangles = np.where(is_new, rectangles, directions.rectangles)
        directions = Directions(
            self.setting, rectangles, np.where(is_new, sides, directions.rectangle_sides)
        )
        grid = StepGrid(directions).after(self.record)
        return replace(self, posteriors=replace(self.posteriors, directions=directions), grid=grid)


def _with_rectangles(directions: Directions, runs: Stretches) -> Directions:
    """Return `directions` with a rectangle for each mixed direction whose first runs these are.

    The state must follow from the runs alone, so the rectangle is recovered from their points.
    `search.orders.first_orders` makes the first run `GRID.first_spacing` times smaller than the
    usual rectangle.
    """
    if directions.has_begun.all():
        return directions
    new, rows = np.unique(runs.direction, return_index=True)
    is_new = (new >= 0) & ~directions.has_begun[new]
    own, rows = new[is_new] - directions.setting.p, rows[is_new, None]
    far, near = (runs.moves[rows, corner, directions.setting.pairs[own]] for corner in (0, -1))
    rectangles, sides = directions.rectangles.copy(), directions.rectangle_sides.copy()
    rectangles[own], sides[own] = GRID.first_spacing * np.abs(far), np.sign(far) * (near == 0)
    return Directions(directions.setting, rectangles, sides)


def _shared_facts(record: Record) -> tuple[object, ...]:
    """Return the facts that enter the fits of all directions, so that a change refits them all.

    They are which outputs are noisy, which have had a value, and whether x itself has a value.
    """
    if record.moments is None:
        return ()
    return (record.noise.deviation > 0).tobytes(), record.alive.tobytes(), record.centre is None
