"""Differentiate a noise-free oracle at many points at once, in rounds of evaluations.

The *ladder* extrapolates difference quotients from a geometric sequence of steps, its *rungs*. It
runs before any method for noisy oracles, on a *block* of points, or *rows* of x, whose rounds are
evaluated together. It returns their derivatives, and says which rows are *settled*, that is, need
no more evaluations. The work has four stages:

1. Evaluate x a few times. The values must be equal.
2. Evaluate the rungs along each axis (`climbing`).
3. Search for jumps, which would show that the function is a staircase (`jumps`).
4. For a Hessian, evaluate rungs along pairs of inputs, which give the mixed entries.

After the second stage, some points are also repeated to look for rare random events (`repeats`). A
row drops out when it shows noise, or when going on would spend the evaluations that are reserved
for the Bayesian step model, which takes over the rows that are not settled.

Shapes are written with m rows, p inputs, k outputs and e evaluations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.climbing import Findings, climb, integer_differences
from skbv.adaptive.ladder.directions import Directions, Moves, Work, differ
from skbv.adaptive.ladder.jumps import EVALUATIONS_FOR_JUMPS, mark_staircases
from skbv.adaptive.ladder.repeats import Repeats
from skbv.adaptive.ladder.report import stacked_answer
from skbv.adaptive.pace import repeats_at_x
from skbv.adaptive.settings import LADDER, SEARCH
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference
from skbv.strategies import Hessian, Strategy

# Each batch is stored with the note ``{NOTE: kind}``, where the kind is one of the four below.
# OTHERS is for the jumps and the mixed entries. The step model can reuse the first three kinds.
NOTE = "ladder"
AT_X, RUNGS, REPEATS, OTHERS = "x", "rungs", "repeats", "others"


@dataclass(frozen=True)
class Ladder:
    """A `BlockProcedure`. It settles the rows that repeat exactly and whose quotients converge."""

    domain: Domain  # the inputs and their limits, at any one of the rows
    strategy: Strategy
    budget: int  # the evaluations for each row
    reserve: int  # the evaluations that the step model needs if a row is not settled
    # The weighted estimators report their step constant d, which is this multiple of the step.
    d_per_step: float | None = None

    @property
    def n_entries(self) -> int:
        p = len(self.domain.x)
        return p * (p + 1) // 2 if isinstance(self.strategy, Hessian) else p

    @property
    def spare(self) -> int:
        """The evaluations that are left for repeats at x after two rungs along each direction."""
        return self.budget - self.reserve - 4 * self.n_entries

    @property
    def size(self) -> int:
        """The most evaluations that one row makes in a round of rungs."""
        return 2 * LADDER.rungs_at_once * self.n_entries

    def start(self, x: Array) -> Progress:
        return Progress(self, x)

    def propose(self, state: Progress) -> tuple[Array, Batch] | None:
        if (proposal := state.next_moves()) is None:
            return None
        kind, moves = proposal
        is_new = kind in (RUNGS, OTHERS)
        return moves.row, Batch(moves.points(state.x)[:, None], is_new, {NOTE: kind})

    def absorb(self, state: Progress, places: Array, evaluations: Evaluations) -> Progress:
        state.take(evaluations.note[NOTE], places, evaluations.values[:, 0])
        return state

    def infer(self, state: Progress) -> tuple[Inference, Array]:
        answer, is_settled = state.answer()
        if self.d_per_step:
            answer = replace(answer, d=answer.step * self.d_per_step)
        return answer, np.all(is_settled, axis=(1, 2))


class Progress:
    """The state of the ladder for m rows, which is changed in place.

    The generator `_work` says in order what to evaluate. The other methods cut its requests into
    rounds, leave out the rows that have shown noise or have spent their budget, and put the repeats
    that look for rare events in between. `is_noisy` marks the rows that have shown noise, or have
    failed at x or in a repeat.
    """

    def __init__(self, ladder: Ladder, x: Array) -> None:
        self.x, self._ladder, m = x, ladder, len(x)
        self._domain = replace(ladder.domain, x=x)
        self._spent, self._allowed = np.zeros(m, int), np.full(m, ladder.budget - ladder.reserve)
        self._is_stopped, self.is_noisy = np.zeros((2, m), bool)
        # This says for each output whether it has only been an integer.
        self._is_count: Array = np.array(True)
        self._repeats: Repeats | None = None
        # The first item is for the axes, and a second is for any mixed entries.
        self._found: list[tuple[Directions, Findings]] = []
        # These index the row, the output and the input wherever the oracle seems to round an input.
        self._rounded: tuple[Array, ...] = ()
        self._kind, self._at_x = AT_X, np.empty((0, m))
        self._worker = self._work()
        self._pending: Moves | None = None
        # `_pending` is the latest request of `_work`. `_unsent` indexes its moves that have no
        # values yet, and `_values` collects the values as they arrive.
        self._unsent = self._values = np.empty(0, int)

    def next_moves(self) -> tuple[str, Moves] | None:
        """Return the next round's kind and points, or None when the ladder is done."""
        if self._kind == AT_X:
            n = repeats_at_x(self._ladder.budget) // len(self.x)
            row = np.arange(len(self.x)).repeat(int(np.clip(n, 2, self._ladder.spare)))
            return AT_X, Moves(row, np.empty((0, len(row)), int), np.empty((0, len(row))))
        expected = self.expected(runs_per_round(1, self.x.shape[1]))
        if self._repeats and (counts := self._wanted_repeats(self._repeats)).any():
            return REPEATS, self._repeats.moves(counts)
        return expected

    def expected(self, most: int) -> tuple[str, Moves] | None:
        """Return the kind and up to `most` of the next moves of `_work`, or None if it is done.

        Rows that have shown noise are left out, and rows that cannot afford their moves are
        stopped.
        """
        while (moves := self._pending) is not None:
            row = moves.row[self._unsent]
            costs = np.bincount(row, minlength=len(self.x))
            self._is_stopped |= (costs > 0) & (self._spent + costs > self._allowed)
            if (is_out := self._is_stopped | self.is_noisy).any():
                self._unsent = self._unsent[~is_out[row]]
            if 0 < len(moves.row) == len(self._unsent) <= most:
                return self._kind, moves
            if len(self._unsent):
                return self._kind, moves.take(self._unsent[:most])
            self._send(self._values)
        return None

    def take(self, kind: str, row: Array, values: Array) -> None:
        """Record the ``(e, k)`` values of a round of this `kind`, given the row of each value."""
        counts = np.bincount(row, minlength=len(self.x))
        self._spent += counts
        if self._is_count.any():
            self._is_count = self._is_count & ~(values % 1 > 0).any(axis=0)
        if kind == AT_X:
            by_row = values.reshape(len(self.x), -1, values.shape[1])
            first = by_row[:, :1]
            varies = differ(by_row, first, np.abs(first) + np.abs(values).mean(axis=0))
            self.is_noisy = np.any(varies | np.isnan(by_row), axis=(1, 2))
            self._at_x, self._kind = first[:, 0].T.copy(), RUNGS
            self._send(None)
        elif kind == REPEATS and self._repeats:
            self.is_noisy[row[self._repeats.contradict(counts, values)]] = True
        elif len(values) == len(self._values):
            self._values, self._unsent = values, self._unsent[:0]
        else:
            self._values[self._unsent[: len(values)]] = values
            self._unsent = self._unsent[len(values) :]

    def finish(self) -> None:
        """Stop all rows, and let `_work` draw its conclusions from the values so far."""
        self._is_stopped[:] = True
        self.expected(0)

    def _send(self, values: Any) -> None:
        """Send `_work` the values that it asked for, and store its next request.

        Moves that were left out have the value NaN.
        """
        try:
            with np.errstate(all="ignore"):
                self._pending = self._worker.send(values)
        except StopIteration:
            self._pending = None
        else:
            self._unsent = np.arange(len(self._pending.row))
            self._values = np.full((len(self._unsent), len(self._at_x)), np.nan)

    def _wanted_repeats(self, repeats: Repeats) -> Array:
        """Return the number of repeats that each row should make in the next round.

        Repeats go on until a row has spent a share of its budget, or until the rows together have
        spent a fixed number of evaluations (`SEARCH.rare_events`). Once any row has shown noise,
        that number applies to each row alone. Points at which the function left its smooth course
        are repeated in any case, if the budget allows.
        """
        ladder, m = self._ladder, len(self.x)
        share, most = SEARCH.rare_events[self._domain.crn]
        each = most if self.is_noisy.any() else math.ceil(most / m)
        wanted = min(int(share * ladder.budget), each) - self._spent
        # Rounds grow, so that little is spent on an oracle whose noise shows soon.
        wanted = np.minimum(wanted, np.minimum(3 * self._spent, max(ladder.size, most // m)))
        wanted = np.clip(wanted, repeats.n_departures, self._allowed - self._spent)
        return np.maximum(wanted, 0) * (~self.is_noisy & (repeats.n_points > 0))

    def _work(self) -> Work[None]:
        """Run the stages that follow the repeats at x."""
        domain, strategy = self._domain, self._ladder.strategy
        degree, is_known_smooth = strategy.derivative, domain.start.steps is not None
        axes = Directions.along_axes(domain, strategy, self._at_x)
        is_active, is_integer = ~self.is_noisy[axes.row], domain.is_whole[axes.inputs[0]]
        found = Findings.none(*axes.at_x.shape)
        self._found.append((axes, found))
        if len(integer := np.flatnonzero(is_active & is_integer)):
            found.put(integer, (yield from integer_differences(axes.take(integer), degree)))
        if len(real := np.flatnonzero(is_active & ~is_integer)):
            work = climb(axes.take(real), degree, self.is_noisy, is_known_smooth=is_known_smooth)
            found.put(real, (yield from work))

        self._kind, self._repeats = OTHERS, Repeats(axes, found, len(self.x))
        # A row that cannot afford to look for jumps leaves what it has to the step model.
        may_be_staircase = found.is_flat.any(axis=0) & ~np.isnan(found.ends).all(axis=(0, 1))
        costs = EVALUATIONS_FOR_JUMPS * np.bincount(axes.row, may_be_staircase, len(self.x))
        self._is_stopped |= (costs > 0) & (self._spent + costs > self._allowed)
        output, direction = np.nonzero((yield from mark_staircases(axes, found, degree)))
        self._rounded = axes.row[direction], output, axes.inputs[0, direction]
        if isinstance(strategy, Hessian):
            yield from self._mixed(axes, found, found.is_settled.all(axis=0) & ~is_integer)

    def _mixed(self, axes: Directions, found: Findings, is_usable: Array) -> Work[None]:
        """Find the mixed entries of the Hessian H, for the pairs of axes that are both `is_usable`.

        The second derivative along a line that moves input i by u and input j by v is
        ``u² Hii + 2 u v Hij + v² Hjj``. The axes have given Hii and Hjj, so this is solved for Hij,
        and the errors of all three terms are added.
        """
        numbers = np.full(self.x.shape, -1)
        numbers[axes.row[is_usable], axes.inputs[0, is_usable]] = np.flatnonzero(is_usable)
        pairs = np.array([numbers[:, i].ravel() for i in np.triu_indices(self.x.shape[1], 1)])
        if not (pairs := pairs[:, (pairs >= 0).all(axis=0)]).size:
            return
        # Each input moves by about the length over which the function bends along it. That keeps
        # the error of either diagonal entry from swamping the other terms.
        lengths = np.minimum(axes.size, found.steps[0].min(axis=0) * LADDER.length_per_step)
        directions = axes.diagonals(pairs, lengths, slopes=found.parabola[0])
        mixed = yield from climb(directions, 2, self.is_noisy, is_known_smooth=False)
        squares, product = directions.vector**2, 2 * directions.vector.prod(axis=0)
        on_axes = (found.value[:, pairs] * squares).sum(axis=1)
        mixed.value[:] = (mixed.value - on_axes) / product
        mixed.quotients[:] = (mixed.quotients - on_axes) / product
        mixed.steps[:] *= np.sqrt(np.abs(product) / 2)
        for own, axial in (mixed.error, found.error), (mixed.noise, found.noise):
            own[:] = (own + (axial[:, pairs] * squares).sum(axis=1)) / np.abs(product)
        self._found.append((directions, mixed))

    def treads(self) -> Array:
        """Return the ``(m, p)`` least steps at which to look for the trend of a staircase.

        Narrower steps would stay on one flat or smooth piece of it. The result is 0 where the
        ladder has settled the input, has seen no sign of a staircase, or has met noise.
        """
        treads, (axes, found) = np.zeros(self.x.shape), self._found[0]
        least = np.fmin.reduce(np.where(found.is_settled, np.nan, found.tread), axis=0)
        treads[axes.row, axes.inputs[0]] = np.nan_to_num(least)
        return treads * ~self.is_noisy[:, None]

    def answer(self) -> tuple[Inference, Array]:
        """Return the result of all rows, and a ``(m, k, entries)`` mask of its settled values."""
        is_hessian = isinstance(self._ladder.strategy, Hessian)
        answer, is_settled = stacked_answer(
            self._domain, is_hessian, self._at_x.T, self._found, self._is_count, self._rounded
        )
        return answer, is_settled & ~self.is_noisy[:, None, None]
