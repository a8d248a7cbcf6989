"""One round along the directions: which still need runs, and how the budget is shared among
them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.adaptive.acquisition import Orders, Search, first_orders
from skbv.adaptive.model.kriging import fill_up
from skbv.adaptive.pace import Pace
from skbv.adaptive.posteriors import chunks
from skbv.adaptive.settings import GRID, ROUNDS, SEARCH
from skbv.adaptive.state import State
from skbv.evaluation.evaluations import Batch


def with_mixed_directions(state: State, pace: Pace) -> State:
    """They begin once the axes have shown their lengths, or the rounds are running out."""
    if state.directions.has_begun.all():
        return state
    setting, posteriors, p = state.setting, state.posteriors, state.setting.p
    is_late = pace.rounds_left is not None and pace.rounds_left <= state.n_rounds + 1
    enough = min(ROUNDS.diagonal_first * pace.share, pace.share - 3)
    has_shown = posteriors.is_fitted & (state.n_runs * setting.run_sizes >= enough)
    has_shown |= (posteriors.is_exact & (state.n_rounds > 2)) | ~unfinished(state, pace)
    if not (is_late or has_shown[:p].all()):
        return state
    tried = state.record.proven[:p].max(axis=1)
    steps = np.minimum(posteriors.length[:p] / 2, np.where(tried, tried / 2, np.inf))
    steps, sides = state.grid.nearest(np.arange(p), steps)
    return state.with_rectangles(steps[setting.pairs], sides[setting.pairs])


def unfinished(state: State, pace: Pace) -> Array:
    """The directions that are not within any tolerance. Exact ones may yet want no runs."""
    posteriors = state.posteriors
    if not (pace.tolerance and posteriors.slices):
        return np.ones(pace.n_directions, bool)
    slices, summary = posteriors.slices, posteriors.posterior.summary
    unit = slices.unit / state.directions.step_unit[slices.direction] ** state.setting.degree
    dof = 1 / (1 / slices.dof + summary.inverse_dof)
    is_met = pace.tolerance.is_met(summary.value * unit, summary.scale * unit, dof, slices.dof)
    return ~posteriors.is_fitted | posteriors.is_exact | posteriors.any_slice(~is_met)


def allowances(state: State, directions: Array, spare: int) -> Array:
    """The runs left to each direction: `directions` get equal evaluations in all, and a run at
    least."""
    sizes, n_left = state.setting.run_sizes[directions], np.zeros(len(directions), int)
    spent = state.n_runs[directions] * sizes
    if len(spent):
        first = sizes * (spent == 0)
        left = np.array(max(spare - first.sum(), 0))
        more = fill_up((spent + first)[None], np.ones((1, len(spent))), left)[0]
        n_runs = more // sizes
        # What rounding leaves over goes to those that were nearest to another run.
        order = (n_runs - more / sizes).argsort(kind="stable")
        n_runs[order] += sizes[order].cumsum() <= more.sum() - n_runs @ sizes + 1e-6
        n_left[directions] = n_runs + (spent == 0)
    return n_left


class DirectionRound:
    def __init__(self, state: State, pace: Pace, n_left: Array, most: Array) -> None:
        """Each direction has `n_left` runs, of which this round may take `most`."""
        self._state, self._pace, self._n_left = state, pace, n_left
        self._most = np.minimum(n_left, most) * state.directions.has_begun
        setting = state.setting
        # Only repeats of a run show the noise of a difference.
        self._least_repeats = 1 + (setting.domain.crn or setting.is_direct)
        wanted = round(math.sqrt(pace.share / setting.run_sizes[0] / ROUNDS.search_divisor))
        self._repeats = min(max(wanted, self._least_repeats), ROUNDS.most_repeats)

    def batches(self, spare: int, room: int) -> list[Batch]:
        """The directions that are furthest behind go first, while memory has `room`."""
        state, sizes = self._state, self._state.setting.run_sizes
        waiting = self._most.nonzero()[0]
        waiting = waiting[(state.n_runs * sizes)[waiting].argsort(kind="stable")]
        likely = np.minimum(self._most, 2 * state.n_runs + 2 * self._repeats) * sizes
        parts: list[Orders] = []
        limit = min(spare, max(room, sizes.max()))
        while (
            len(waiting)
            and sum(np.vdot(part.n_runs, sizes[part.direction]) for part in parts) < limit
        ):
            n_directions = max(likely[waiting].cumsum().searchsorted(limit, side="right"), 1)
            parts, waiting = (
                parts + self._orders(np.sort(waiting[:n_directions])),
                waiting[n_directions:],
            )
        if not parts:
            return []
        orders = [np.concatenate(field, axis=None) for field in zip(*parts)]
        order = orders[0].argsort(kind="stable")
        direction, step, side, n_runs = (field[order] for field in orders)
        # No direction may overrun its allowance, whatever its slices want together.
        before = n_runs.cumsum() - n_runs
        left = self._most[direction] - before + before[direction.searchsorted(direction)]
        n_runs = np.minimum(np.maximum(left, 0), n_runs)
        if (cost := n_runs @ sizes[direction]) > limit:
            n_runs = np.diff(n_runs.cumsum() * limit // cost, prepend=0)
            n_runs *= (n_runs * sizes[direction]).cumsum() <= spare
        return _as_batches(state, Orders(*(x[n_runs > 0] for x in (direction, step, side, n_runs))))

    def _orders(self, directions: Array) -> list[Orders]:
        posteriors = self._state.posteriors
        parts = (
            [self._first(new)] if len(new := directions[~posteriors.is_fitted[directions]]) else []
        )
        if slices := posteriors.slices:
            rows = np.bincount(directions, minlength=self._pace.n_directions)[
                slices.direction
            ].nonzero()[0]
            for chunk in chunks(posteriors.record, slices.direction[rows]):
                parts += self._further(rows[chunk])
        return parts

    def _first(self, directions: Array) -> Orders:
        pace, n_left, state = self._pace, self._n_left[directions], self._state
        n_steps = ROUNDS.first_steps.get(
            pace.rounds_left or 0, 2 + (n_left.max() >= SEARCH.few_runs)
        )
        n_runs = n_steps * self._repeats + 0 * n_left
        if pace.rounds_left:
            n_runs = np.maximum(n_runs, n_left // ROUNDS.least_growth ** (pace.rounds_left - 1))
        n_runs = np.minimum(n_runs, self._most[directions]).astype(int)
        n_steps = min(max(int(n_runs.max()) // self._least_repeats, 1), n_steps)
        orders = first_orders(state, directions, n_steps, n_runs)
        if (
            is_mixed := (state.directions.is_mixed & ~state.directions.is_integer)[directions]
        ).any():
            narrower = state.directions.size[directions[is_mixed]] / (3 * GRID.first_spacing)
            orders.step[is_mixed, 0] = state.grid.admissible(directions[is_mixed], narrower)[0]
        return orders

    def _further(self, rows: Array) -> list[Orders]:
        state, pace, slices = self._state, self._pace, self._state.posteriors.slices
        assert slices is not None
        direction, is_exact = slices.direction[rows], np.isinf(slices.dof[rows])
        made, allowance = state.n_runs[direction], state.n_runs[direction] + self._n_left[direction]
        search, parts = Search(state, rows, allowance), []
        is_surveying: Any = np.zeros(len(rows), bool)
        if (is_exact | search.posterior.is_rough).any():
            new = search.new_steps
            is_surveying = new.n_runs.any(axis=1)
            new.n_runs[~is_exact] *= self._least_repeats
            parts.append(new)
        if (is_all_exact := state.posteriors.is_exact[direction]).any():
            draws_unseen = state.setting.domain.crn and not state.record.noise.deviation.any()
            share, most = SEARCH.rare_events[draws_unseen]
            n_in_all = min(share * pace.share * pace.n_directions, most) - state.record.n_runs[-1]
            wanted = n_in_all / pace.n_directions // state.setting.run_sizes[direction] - made
            wanted = np.where(is_surveying & (pace.rounds_left != 1), wanted // 3, wanted)
            is_first = np.searchsorted(slices.direction, direction) == rows
            # Ties at x alone prove little: a payoff that is often 0 ties there by probability.
            wanted = np.maximum(wanted, (direction < 3) & (search.contrasts.count.max(axis=1) < 2))
            parts.insert(0, search.repeats(np.maximum(wanted, 0) * is_all_exact * is_first))
        if not is_exact.all():
            parts.insert(0, down := search.descent(self._repeats))
            is_surveying = is_surveying | down.n_runs.any(axis=1)
            n_round = pace.round_size(made, allowance, ROUNDS.least_growth)
            if not pace.rounds_left:
                n_search = np.maximum(max(2 * self._repeats, 3), ROUNDS.search_growth * made)
                limit = np.where(search.contrasts.has_no_signal, 2 * n_search, n_round)
                limit = np.where(search.is_undecided | is_surveying, n_search, limit)
                n_round = np.minimum(n_round, limit)
            n_round = np.minimum(n_round, self._most[direction])
            n_noisy = np.bincount(slices.direction, np.isfinite(slices.dof))[direction]
            n_round = np.ceil(n_round / np.maximum(n_noisy, 1)) * ~is_exact
            n_near = (
                n_round
                // ROUNDS.near_parts
                * search.may_be_overshot
                * (not state.setting.is_direct)
            )
            parts.append(search.orders(n_round - n_near, self._least_repeats))
            parts += [search.near_orders(n_near)] if n_near.any() else []
        return parts


def _as_batches(state: State, orders: Orders) -> list[Batch]:
    """Each exploratory step is a batch of its own, so that an exception spoils nothing else."""
    is_risky = state.grid.is_exploratory(*orders[:3])
    # A `Direct` oracle is never run at x itself, so its first failure is the one to raise.
    is_risky[:1] &= not (state.setting.is_direct and not state.n_evaluations)
    batches, is_mixed = [], state.directions.is_mixed[orders.direction]
    for alike in (~is_mixed, is_mixed):
        if alike.any():
            direction, step, side, n_runs, risky = (x[alike] for x in (*orders, is_risky))
            runs = state.directions.points(direction, step, side)
            batches.append(Batch(runs.repeat(n_runs * ~risky, axis=0)))
            for i in np.flatnonzero(risky):
                batches.append(Batch(runs[[i]].repeat(n_runs[i], axis=0), exploratory=True))
    return [batch for batch in batches if batch.size]
