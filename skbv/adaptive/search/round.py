"""Share one round's evaluations among the directions, and turn the chosen steps into points.

A *direction* is an input's axis or, for a *mixed* entry of a Hessian, a pair of inputs. A *run* is
the few evaluations that give one difference quotient along it. `procedure` calls this module in
each round with the `State` so far, and gets back the batches to evaluate.

Every unfinished direction is allowed the same number of evaluations in all. A round multiplies a
direction's runs by a factor from `pace`, or by a smaller one while the best step is still in doubt.
Those runs are shared among the direction's *slices*, one for each output. Each slice makes
`Orders`, which are requests for runs at given steps, by the rules in `slices`, `narrow` and
`exact`. A slice or a direction is *exact* if it has shown no noise.
"""

from __future__ import annotations

import math

import numpy as np

from skbv._typing import Array
from skbv.adaptive.evidence.posteriors import chunks
from skbv.adaptive.evidence.runs import AT_X
from skbv.adaptive.model.kriging import fill_up
from skbv.adaptive.pace import Pace
from skbv.adaptive.search import exact, narrow
from skbv.adaptive.search.orders import Orders, first_orders
from skbv.adaptive.search.slices import Search
from skbv.adaptive.settings import ROUNDS, SEARCH
from skbv.adaptive.slice_estimates import slice_estimates
from skbv.adaptive.state import State
from skbv.evaluation.evaluations import Batch


def with_mixed_directions(state: State, pace: Pace) -> State:
    """Return the state in which the mixed directions may have runs, if it is time for that.

    Their steps are taken from the lengths over which the function bends along the axes. So they
    wait until the axes have made enough runs, or until about half of a limited number of rounds is
    gone.
    """
    if state.directions.has_begun.all():
        return state
    setting, posteriors, p = state.setting, state.posteriors, state.setting.p
    is_late = pace.rounds_left is not None and pace.rounds_left <= state.n_rounds + 1
    enough = min(ROUNDS.diagonal_first * pace.share, pace.share - 3)
    has_shown = posteriors.is_fitted & (state.n_runs * setting.run_sizes >= enough)
    has_shown |= (posteriors.is_exact & (state.n_rounds > 2)) | ~unfinished_directions(state, pace)
    if not (is_late or has_shown[:p].all()):
        return state
    tried = state.record.proven[:p].max(axis=1)
    steps = np.minimum(posteriors.length[:p] / 2, np.where(tried, tried / 2, np.inf))
    steps, sides = state.grid.nearest(np.arange(p), steps)
    return state.with_rectangles(steps[setting.pairs], sides[setting.pairs])


def unfinished_directions(state: State, pace: Pace) -> Array:
    """Return a mask of the directions that have not met the tolerance, or all if there is none.

    Exact directions are always marked, since `exact` decides when they need no more runs.
    """
    posteriors = state.posteriors
    if not (pace.tolerance and posteriors.slices):
        return np.ones(pace.n_directions, bool)
    slices, summary, unit = posteriors.slices, posteriors.posterior.summary, posteriors.target_unit
    dof = 1 / (1 / slices.dof + summary.inverse_dof)
    is_met = pace.tolerance.is_met(summary.value * unit, summary.scale * unit, dof, slices.dof)
    # The reported error has allowances that the posterior's lacks, and it must be small enough too.
    met = np.flatnonzero(is_met)
    for rows in (met[chunk] for chunk in chunks(state.record, slices.direction[met])):
        contrasts, posterior = posteriors.contrasts(rows), posteriors.posterior.take(rows)
        own, _ = slice_estimates(contrasts, posterior, state, slices.direction[rows])
        is_met[rows] = pace.tolerance.is_met(own.value, own.total_stderr, dof[rows], contrasts.dof)
    return ~posteriors.is_fitted | posteriors.is_exact | posteriors.any_slice(~is_met)


def allowances(state: State, directions: Array, spare: int) -> Array:
    """Return the number of runs that each direction has left, out of `spare` evaluations.

    Only those in the mask `directions` get any. As far as possible they end with equal numbers of
    evaluations, and each ends with at least one run.
    """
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
    """The runs of one round along the directions.

    `n_left` is the number of runs that each direction has left in all, by which it plans its steps.
    `most` is the number that it may make in this round.
    """

    def __init__(self, state: State, pace: Pace, n_left: Array, most: Array) -> None:
        self._state, self._pace, self._n_left = state, pace, n_left
        self._most = np.minimum(n_left, most) * state.directions.has_begun
        setting = state.setting
        # Under common random numbers, or for a `Direct` oracle, the evaluations at x do not show
        # the noise of a quotient, so every step is run at least twice.
        self._least_repeats = 1 + (setting.domain.crn or setting.is_direct)
        # This is the number of runs that a new step gets.
        wanted = round(math.sqrt(pace.share / setting.run_sizes[0] / ROUNDS.search_divisor))
        self._repeats = min(max(wanted, self._least_repeats), ROUNDS.most_repeats)

    def batches(self, spare: int, room: int) -> list[Batch]:
        """Return the round's batches, which have at most `spare` evaluations.

        They also keep to about `room` evaluations, which is what the memory allows.
        """
        state, sizes = self._state, self._state.setting.run_sizes
        limit = min(spare, max(room, sizes.max()))
        if not (parts := self._collect(limit)):
            return []
        orders = Orders(*(np.concatenate(field, axis=None) for field in zip(*parts)))
        direction, step, side, n_runs = orders.take(orders.direction.argsort(kind="stable"))
        # No direction may overrun its allowance, whatever its slices want together.
        before = n_runs.cumsum() - n_runs
        left = self._most[direction] - before + before[direction.searchsorted(direction)]
        n_runs = np.clip(left, 0, n_runs)
        # If the round is too large, all its orders shrink in proportion.
        if (cost := n_runs @ sizes[direction]) > limit:
            n_runs = np.diff(n_runs.cumsum() * limit // cost, prepend=0)
            n_runs *= (n_runs * sizes[direction]).cumsum() <= spare
        return _as_batches(state, Orders(direction, step, side, n_runs).take(n_runs > 0))

    def _collect(self, limit: int) -> list[Orders]:
        """Collect orders for about `limit` evaluations, first from the directions with fewest."""
        state, sizes = self._state, self._state.setting.run_sizes
        waiting = self._most.nonzero()[0]
        waiting = waiting[(state.n_runs * sizes)[waiting].argsort(kind="stable")]
        likely = np.minimum(self._most, 2 * state.n_runs + 2 * self._repeats) * sizes
        parts: list[Orders] = []
        while len(waiting) and sum(np.vdot(x.n_runs, sizes[x.direction]) for x in parts) < limit:
            n = max(likely[waiting].cumsum().searchsorted(limit, side="right"), 1)
            parts += self._orders(np.sort(waiting[:n]))
            waiting = waiting[n:]
        return parts

    def _orders(self, directions: Array) -> list[Orders]:
        """Return the orders of these directions, whether they are new or fitted."""
        posteriors = self._state.posteriors
        new = directions[~posteriors.is_fitted[directions]]
        parts = [self._first(new)] if len(new) else []
        if slices := posteriors.slices:
            rows = np.flatnonzero(np.isin(slices.direction, directions))
            for chunk in chunks(posteriors.record, slices.direction[rows]):
                parts += self._further(rows[chunk])
        return parts

    def _first(self, directions: Array) -> Orders:
        """Order the first runs of directions that have no fit yet."""
        rounds_left, n_left = self._pace.rounds_left, self._n_left[directions]
        usual = 3 if n_left.max() >= SEARCH.few_runs else 2
        n_steps = ROUNDS.first_steps.get(rounds_left or 0, usual)
        n_runs = np.full(len(n_left), n_steps * self._repeats)
        if rounds_left:
            n_runs = np.maximum(n_runs, n_left // ROUNDS.least_growth ** (rounds_left - 1))
        n_runs = np.minimum(n_runs, self._most[directions]).astype(int)
        n_steps = min(max(int(n_runs.max()) // self._least_repeats, 1), n_steps)
        return first_orders(self._state, directions, n_steps, n_runs)

    def _further(self, rows: Array) -> list[Orders]:
        """Order the next runs of the fitted slices at indices `rows`, the most urgent first."""
        state = self._state
        allowance = (state.n_runs + self._n_left)[state.posteriors.fitted_slices.direction[rows]]
        search, parts = Search(state, rows, allowance), []
        is_exact = search.contrasts.is_exact
        # A slice that is still trying new steps should not spend much on its old ones yet.
        is_surveying: Array = np.zeros(len(rows), bool)
        if (is_exact | search.posterior.is_rough).any():
            new = exact.new_steps(search)
            is_surveying |= new.n_runs.any(axis=1)
            new.n_runs[~is_exact] *= self._least_repeats
            parts.append(new)
        if state.posteriors.is_exact[search.direction].any():
            parts.insert(0, self._for_rare_events(search, rows, is_surveying))
        if is_exact.all():
            return parts
        if state.setting.is_direct:
            down, close = narrow.direct_descent(search, self._repeats), []
        else:
            down = narrow.descent(search, self._repeats)
            close = narrow.close_look(search, self._repeats)
        is_surveying |= down.n_runs.any(axis=1)
        return [down, *close, *parts, *self._under_noise(search, is_surveying)]

    def _for_rare_events(self, search: Search, rows: Array, is_surveying: Array) -> Orders:
        """Order repeats along the exact directions, in case the oracle has rare random events.

        Runs are repeated until the evaluations in all reach the amount in `SEARCH.rare_events`. A
        slice that `is_surveying`, that is, still trying new steps, orders only a third of its
        repeats.
        """
        state, pace, direction = self._state, self._pace, search.direction
        # Under common random numbers the oracle is known to draw random numbers. If they have had
        # no effect yet, the search for their effect goes on for longer.
        has_hidden_draws = state.setting.domain.crn and not state.record.noise.deviation.any()
        share, most = SEARCH.rare_events[has_hidden_draws]
        n_in_all = min(share * pace.share * pace.n_directions, most) - state.record.n_runs[AT_X]
        wanted = n_in_all / pace.n_directions // state.setting.run_sizes - state.n_runs
        wanted = wanted[direction]
        wanted = np.where(is_surveying & (pace.rounds_left != 1), wanted // 3, wanted)
        # Equal values at x alone prove little, since a payoff that is often 0 is equal there by
        # luck. So the first three directions always repeat a step.
        wanted = np.maximum(wanted, (direction < 3) & (search.contrasts.count.max(axis=1) < 2))
        # A run gives all outputs, so a direction's first slice orders the repeats for all its
        # slices.
        is_first = np.searchsorted(state.posteriors.fitted_slices.direction, direction) == rows
        return exact.repeats(search, wanted * state.posteriors.is_exact[direction] * is_first)

    def _under_noise(self, search: Search, is_surveying: Array) -> list[Orders]:
        """Decide how many runs each noisy slice makes in this round, and order them."""
        state, pace, slices = self._state, self._pace, self._state.posteriors.fitted_slices
        n_round = pace.round_size(search.n_made, search.allowance, ROUNDS.least_growth)
        if not pace.rounds_left:  # Rounds stay small until the step has been found.
            n_search = np.maximum(max(2 * self._repeats, 3), ROUNDS.search_growth * search.n_made)
            limit = np.where(search.contrasts.has_no_signal, 2 * n_search, n_round)
            limit = np.where(search.is_undecided | is_surveying, n_search, limit)
            n_round = np.minimum(n_round, limit)
        n_round = np.minimum(n_round, self._most[search.direction])
        n_noisy = np.bincount(slices.direction, np.isfinite(slices.dof))[search.direction]
        n_round = np.ceil(n_round / np.maximum(n_noisy, 1)) * ~search.contrasts.is_exact
        # If all steps may be too wide to see the function change, a share of the runs goes near x.
        is_overshot = narrow.may_be_overshot(search) & (not state.setting.is_direct)
        n_near = n_round // ROUNDS.near_parts * is_overshot
        best = search.best_orders(n_round - n_near, self._least_repeats)
        return [best, narrow.for_short_lengths(search, n_near)] if n_near.any() else [best]


def _as_batches(state: State, orders: Orders) -> list[Batch]:
    """Turn orders into batches of points.

    An exploratory step, which is wider than any that has worked, gets a batch of its own, so that
    an exception there spoils no other run.
    """
    is_risky = state.grid.is_exploratory(orders.direction, orders.step, orders.side)
    # A `Direct` oracle is never run at x itself, so its first failure is the one to raise.
    is_risky[:1] &= not (state.setting.is_direct and not state.n_evaluations)
    batches, is_mixed = [], state.directions.is_mixed[orders.direction]
    for alike in (~is_mixed, is_mixed):
        if alike.any():
            direction, step, side, n_runs = orders.take(alike)
            risky = is_risky[alike]
            runs = state.directions.points(direction, step, side)
            batches.append(Batch(runs.repeat(n_runs * ~risky, axis=0)))
            for i in np.flatnonzero(risky):
                batches.append(Batch(runs[[i]].repeat(n_runs[i], axis=0), exploratory=True))
    return [batch for batch in batches if batch.size]
