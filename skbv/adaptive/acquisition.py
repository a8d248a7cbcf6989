"""The search for a step: which runs each slice should have next.

Each of m draws from a slice's posterior has a *suitable* step, at which its bias would begin to
show through the noise. For the degree q, that is about

    2 * length * (amplitude / noise) ** (-1 / (q + 5)).

Under noise, the candidates are the steps of the grid around these, and `kriging.allocate` shares
the runs among them. Without noise a repeat tells nothing, so every run takes a new step. Plain
rules add steps that the model would not ask for: a descent until the signal sinks into the noise, a
survey of wider steps, and repeats in search of rare events.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.constants import golden

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.kriging import Allocation, allocate, reach
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.settings import EVIDENCE, GRID, LADDER, POSTERIOR, SEARCH
from skbv.adaptive.state import State
from skbv.stats.quantiles import even_levels


class Orders(NamedTuple):
    """Requests for `n_runs` runs at each step, as arrays of one shape, the most useful first."""

    direction: Array
    step: Array
    side: Array
    n_runs: Array

    def take(self, which: Array) -> Orders:
        return Orders(*(field[which] for field in self))


def first_orders(state: State, directions: Array, n_steps: int, n_runs: Array) -> Orders:
    """Spread a few steps over the likely lengths, for directions that have no data yet."""
    grid, (low, high) = state.grid, SEARCH.first_quantiles
    levels = low + (high - low) * even_levels(n_steps)
    steps = SEARCH.first_share * 2.0 ** state.posteriors.prior.take(directions).quantiles(levels)
    if not state.posteriors.slices:  # Before any data, the input's own size is the safest guess.
        steps[:, 0] = np.minimum(
            steps[:, 0], SEARCH.first_share * state.directions.size[directions]
        )
    widest = grid.nearest(directions, steps[:, -1])[0][:, None]
    spacing = GRID.first_spacing ** (np.arange(n_steps) * min(1, 1.5 / max(n_steps - 1, 1)))
    steps = np.minimum(steps, widest / spacing[::-1])
    steps = np.maximum(steps, grid.least[directions, None] * spacing)
    steps, sides = grid.nearest(directions[:, None], steps)
    if (is_integer := state.directions.is_integer[directions]).any():
        step, side = state.directions.integer_stencils
        own = directions[is_integer]
        steps[is_integer, 0], sides[is_integer, 0] = step[own], side[own]
    counts = apportion(np.ones(steps.shape), n_runs)
    return Orders(np.broadcast_to(directions[:, None], steps.shape), steps, sides, counts)


def apportion(shares: Array, n_runs: Array) -> Array:
    """Return integers that are proportional to each row of `shares` and add up to `n_runs`."""
    edges = shares.cumsum(axis=1)
    edges = (edges / (edges[:, -1:] + 1e-300) * n_runs[:, None] + (0.5 + 1e-9)).astype(int)
    edges[:, 1:] -= edges[:, :-1].copy()
    return edges


class Search:
    """The next runs of the slices in `rows`, whose directions may each make `allowance` runs in
    all.

    Steps are in the units of the contrasts, except in `Orders`.
    """

    def __init__(self, state: State, rows: Array, allowance: Array) -> None:
        posteriors = state.posteriors
        self._state, self._grid, self._allowance = state, state.grid, allowance
        self.direction = posteriors.fitted_slices.direction[rows]
        self.contrasts, self.posterior = posteriors.contrasts(rows), posteriors.posterior.take(rows)
        self._unit = self.contrasts.step_unit

    @cached_property
    def sample(self) -> Posterior:
        """Draws from the posterior. Lengths that are below all the steps are redrawn from the
        prior.
        """
        posterior, narrowest = self.posterior, self.contrasts.distance[:, :1]
        order = np.minimum(posterior.hypotheses.length, posterior.components.inside)
        sample = posterior.sample(POSTERIOR.n_draws, order)
        if (is_lost := sample.is_unresolved & (sample.hypotheses.kink_size == 0)).any():
            prior = self._state.posteriors.prior_in_units(self.direction)
            high = np.minimum(sample.components.high, np.log2(narrowest).round() - 1)
            ranks = is_lost.cumsum(axis=1)
            levels = np.maximum(ranks - 0.5, 0) / ranks[:, -1:].clip(1)
            lengths = 2.0 ** prior.quantiles(levels * prior.between(-np.inf, high))
            sample.hypotheses.length[is_lost] = lengths[is_lost]
        return sample

    @cached_property
    def suitable(self) -> Array:
        """The ``(b, m)`` suitable steps of the draws, in rising order."""
        return np.sort(suitable_steps(self.contrasts, self.sample, self._allowance), axis=1)

    @cached_property
    def furthest(self) -> Array:
        """The widest step to try. It grows slowly with a signal, and ever faster without one."""
        contrasts, allowed = self.contrasts, self._grid.widest[self.direction] / self._unit
        widest = contrasts.distance[:, -1]
        growth = np.clip(contrasts.n_steps**2 / 2, SEARCH.widening, SEARCH.no_signal_widening)
        unit = np.maximum(self._state.directions.origin[self.direction], 1) / self._unit
        furthest = np.where(
            contrasts.has_no_signal, np.maximum(growth * widest, unit / 2), SEARCH.widening * widest
        )
        furthest = np.where(contrasts.is_exact, furthest, np.minimum(furthest, self._turning))
        return np.minimum(furthest, allowed)

    @property
    def _turning(self) -> Array:
        """The step from which on all quotients are far larger than the target.

        A polynomial could be corrected from beyond it, but a bounded term beside it would be lost.
        """
        contrasts, own = self.contrasts, self.posterior.components
        size = self.posterior.quantile(np.abs(own.mean) + EVIDENCE.significant * own.deviation)[
            :, None
        ]
        is_near = contrasts.least[..., 0] < SEARCH.outgrown * size * np.abs(contrasts.terms[..., 0])
        last = (contrasts.distance * is_near).max(axis=1, keepdims=True)
        return np.where(contrasts.distance > last, contrasts.distance, np.inf).min(axis=1)

    @property
    def is_undecided(self) -> Array:
        """Whether the suitable steps are still widely spread, or lie beyond `furthest`."""
        low, high = self.suitable[:, 1], np.minimum(self.suitable[:, -2], self.furthest)
        is_held_back = (low > self.furthest) & (
            self.furthest > 1.5 * self.contrasts.distance[:, -1]
        )
        return (high > SEARCH.settled * low) | is_held_back

    @cached_property
    def allocation(self) -> tuple[Orders, Allocation]:
        """The candidate steps, and the best shares of all the runs that are left among them."""
        contrasts, grid, direction = self.contrasts, self._grid, self.direction[:, None]
        high = np.minimum(SEARCH.widening * self.suitable[:, -2], self.furthest)
        # Noise that shrinks with the step makes narrow ones cheap.
        low = np.minimum(self.suitable[:, 0], high / 2) / SEARCH.widening ** (
            1 + contrasts.noise_power / 2
        )
        low, high = grid.index(self.direction, np.array([low, high]) * self._unit)[..., None]
        stride = 2.0 ** np.ceil(np.log2(np.maximum((high - low) / (SEARCH.n_candidates + 1), 1)))
        indices = stride * (np.floor(high / stride + 0.3) - np.arange(SEARCH.n_candidates)[::-1])
        least = np.nan_to_num(contrasts.first_change, posinf=0) / SEARCH.below_change
        least = np.where(contrasts.noise_power == 0, least, 0) * self._unit
        indices = np.maximum(indices, grid.index(self.direction, least + 1e-300).round()[:, None])
        steps, sides = grid.admissible(direction, grid.at_index(direction, indices))
        offsets = self._state.directions.offsets(direction, steps, sides)
        planned = contrasts.planned(offsets / self._unit[:, None, None])
        # Runs that have been made count for the nearest candidate.
        gaps = np.abs(np.log(contrasts.distance[..., None] / planned.distance[:, None]))
        is_nearest = gaps.argmin(axis=2)[..., None] == np.arange(SEARCH.n_candidates)
        made = (contrasts.count[:, None] @ (is_nearest & (gaps < np.log(GRID.ratio))))[:, 0]
        n_left = np.maximum(self._allowance - self._state.n_runs[self.direction], 1)
        return self._orders(steps, sides, made), allocate(planned, self.sample, made, n_left)

    def orders(self, n_runs: Array, least_repeats: int) -> Orders:
        """Share `n_runs` by the `allocation`, without the steps that would get too few."""
        orders, allocation = self.allocation
        shares = allocation.shares
        least = np.maximum(SEARCH.least_share, (least_repeats - 1) / np.maximum(n_runs, 1))[:, None]
        shares = shares * (shares >= np.minimum(least, shares.max(axis=1, keepdims=True)))
        return orders._replace(n_runs=apportion(shares, n_runs))

    @property
    def may_be_overshot(self) -> Array:
        """Whether the slope is insignificant, and the step with most runs shows no change either.

        A mixed derivative can vanish at wide steps while the function still changes, so it needs
        only the first sign.
        """
        summary, state, contrasts = self.posterior.summary, self._state, self.contrasts
        is_quiet = ~contrasts.has_changed[contrasts.busiest] & (
            state.n_runs[self.direction] >= SEARCH.few_runs
        )
        is_insignificant = abs(summary.value) < EVIDENCE.significant * summary.deviation
        return is_insignificant & (is_quiet | state.directions.is_mixed[self.direction])

    def near_orders(self, n_runs: Array) -> Orders:
        """Order steps for short lengths, since a bump that every step has overshot looks flat."""
        lengths = 2.0 ** self._state.posteriors.prior.take(self.direction).quantiles(
            SEARCH.short_quantiles
        )
        steps, sides = self._grid.nearest(self.direction[:, None], SEARCH.first_share * lengths)
        return self._orders(steps, sides, apportion(np.ones(steps.shape), n_runs))

    @cached_property
    def new_steps(self) -> Orders:
        """One run at each of a few new steps, for slices that are exact or rough.

        A survey of wider steps goes first. After that, the steps refine the estimate.
        """
        contrasts, posterior = self.contrasts, self.posterior
        n_new = min(max(int(self._allowance.min()) // SEARCH.exact_rounds, 2), SEARCH.exact_at_once)
        # The golden ratio puts each round's steps between those of the rounds before.
        places = (np.arange(n_new) + (contrasts.n_steps * golden % 1)[:, None]) / n_new
        refining = self._untried(*self._range_to_refine(), places, 0.01)
        refining.n_runs[self._is_finished()] = 0
        orders, surveys = refining, [self._survey()]
        if contrasts.degree == 1 and contrasts.is_staircase.any():
            surveys.append(self._beyond_tread())
        for low, high in surveys:  # A later one goes first.
            survey = self._untried(low, high, np.linspace(0, 1, n_new), np.log(GRID.ratio))
            is_surveying = survey.n_runs.any(axis=1, keepdims=True)
            orders = Orders(*(np.where(is_surveying, *both) for both in zip(survey, orders)))
        # White grain averages away over many steps, and the other kinds hardly do.
        is_brownian = posterior.probability(posterior.hypotheses.roughness > 0) > 0.5
        most = np.where(is_brownian, SEARCH.most_if_brownian, GRID.most_steps)
        room = (most - contrasts.n_steps) * ~contrasts.is_integer
        orders.n_runs[orders.n_runs.cumsum(axis=1) > room[:, None]] = 0
        return orders

    def _range_to_refine(self) -> tuple[Array, Array]:
        """Return the narrowest and the widest new step, from the range of the suitable ones."""
        contrasts, posterior, suitable = self.contrasts, self.posterior, self.suitable
        narrowest, is_rough = contrasts.distance[:, 0], posterior.is_rough
        # A descent by even strides shows at which step any roughness begins.
        half, deepest = suitable[:, 1] / 2, narrowest / SEARCH.exact_descent
        high = np.maximum(np.minimum(suitable[:, -3], self.furthest), ~is_rough * narrowest / 2)
        low = np.clip(half, deepest, high / SEARCH.widening)
        # Narrow steps tell the kind and the size of roughness, and wide ones the trend.
        low = np.where(is_rough, high / SEARCH.widening**2, low)
        # If the length may be below all the steps, only narrower ones can help.
        is_lost = posterior.probability(posterior.is_unresolved) > EVIDENCE.suspect
        is_lost &= ~contrasts.is_staircase
        return (
            np.where(is_lost, np.minimum(half, deepest), low),
            np.where(is_lost, np.minimum(high, narrowest), high),
        )

    def _is_finished(self) -> Array:
        """Whether a smooth slice needs no new steps, since it is noisy or already precise."""
        contrasts, summary = self.contrasts, self.posterior.summary
        usual = np.minimum(self.suitable[:, POSTERIOR.n_draws // 2], self.furthest)
        rounding = np.sqrt(contrasts.floor[:, 0]) / usual**contrasts.degree
        is_precise = summary.scale < np.maximum(
            SEARCH.precise * np.abs(summary.value), 10 * rounding
        )
        is_precise &= contrasts.n_steps >= 4
        return ~self.posterior.is_rough & (~contrasts.is_exact | is_precise)

    def descent(self, n_repeats: int) -> Orders:
        """Order narrower steps, down to where the function's change sinks into the noise.

        Any feature that stands above the noise then lies among the steps, and cannot hide inside
        the narrowest.
        """
        contrasts, indices = self.contrasts, np.arange(1, SEARCH.descent_at_once + 1)
        changes = contrasts.clear_change / (contrasts.deviation[:, None] + 1e-100)
        has_strong_signal = (changes > SEARCH.strong_signal) & (contrasts.deviation[:, None] > 0)
        first = np.arange(len(changes)), has_strong_signal.argmax(axis=1)
        step, change = contrasts.distance[first][:, None], changes[first][:, None]
        below = (contrasts.distance * (contrasts.distance < step)).max(axis=1, keepdims=True)
        least = np.maximum(below, self._grid.least[self.direction, None] / self._unit[:, None])
        steps = step / SEARCH.descent**indices
        is_wanted = (change > SEARCH.strong_signal * SEARCH.descent ** (indices - 1)) & (
            steps > GRID.ratio * least
        )
        is_wanted &= (has_strong_signal.any(axis=1) & ~contrasts.is_integer)[:, None]
        steps, sides = self._grid.nearest(self.direction[:, None], steps * self._unit[:, None])
        return self._orders(steps, sides, n_repeats * is_wanted)

    def close_look(self, n_repeats: int) -> list[Orders]:
        """Order a few steps that are small beside the input's size, if none so far is near them.

        The descent ends where a broad trend sinks into the noise. A narrow feature that has died
        away by then would be missed, however far it stands above the noise.
        """
        directions, contrasts = self._state.directions, self.contrasts
        is_wanted = (self._allowance >= SEARCH.fewest_to_look_close) & ~contrasts.is_exact
        is_wanted &= ~contrasts.is_integer
        if directions.setting.p > 1:  # The first runs are needed to plan any joint ones.
            is_wanted &= self._state.n_runs[self.direction] >= SEARCH.few_runs
        if contrasts.degree > 1 or directions.setting.is_direct or not is_wanted.any():
            return []
        (low, high), size = SEARCH.close_shares, directions.size[self.direction] / self._unit
        places, gap = np.linspace(0, 1, SEARCH.n_close), np.log(high / low) / SEARCH.n_close / 2
        orders = self._untried(low * size, high * size * is_wanted, places, gap)
        return [orders._replace(n_runs=orders.n_runs * n_repeats)]

    def repeats(self, n_runs: Array) -> Orders:
        """Repeat the three widest steps within the length scale, in search of rare events.

        An event shows only if it falls between paired evaluations, which wide steps make likelier.
        """
        contrasts, length = (
            self.contrasts,
            self.posterior.quantile(self.posterior.hypotheses.length),
        )
        is_within = (contrasts.distance <= length[:, None]) & contrasts.is_present[..., 0]
        shares = is_within & (is_within[:, ::-1].cumsum(axis=1)[:, ::-1] <= 3)
        shares[:, 0] |= ~shares.any(axis=1)
        stencils = self._grid.admissible(
            self.direction[:, None], contrasts.distance * self._unit[:, None]
        )
        return self._orders(*stencils, apportion(shares, n_runs))

    def _untried(self, low: Array, high: Array, places: Array, least_gap: float) -> Orders:
        """Order one run at these `places` of a geometric range, if no step so far is as near."""
        unit, top = self._unit[:, None], np.maximum(low, high)[:, None]
        steps = unit * top * (low[:, None] / top) ** places
        steps, sides = self._grid.admissible(self.direction[:, None], steps)
        gaps = np.abs(np.log(steps[..., None] / (self.contrasts.distance * unit)[:, None]))
        is_new = (gaps.min(axis=2) > least_gap) & (low < high)[:, None]
        is_new[:, 1:] &= np.diff(np.floor(np.log(steps) / least_gap)) < 0
        return self._orders(steps, sides, is_new.astype(int))

    def _survey(self) -> tuple[Array, Array]:
        """Return the range of wider steps that is yet to be tried, for an exact slice.

        A narrow step counts only if it predicts wider ones, and without noise nothing else would
        lead the steps off a plateau. So they go on towards the length. On a staircase they also
        span the input's size and many treads, and with no change at all they go to the reach.
        """
        contrasts, posterior = self.contrasts, self.posterior
        widest, allowed = contrasts.distance[:, -1], self._grid.widest[self.direction] / self._unit
        stop = posterior.quantile(posterior.hypotheses.length) / SEARCH.widening / 2
        size = self._state.directions.size[self.direction] / self._unit
        across = np.maximum(2 * size, SEARCH.near_treads**2 * contrasts.first_change)
        is_smooth = contrasts.has_changed[:, 0] & ~contrasts.wants_trend
        stop = np.minimum(np.where(is_smooth, stop, np.maximum(stop, across)), allowed)
        return 2 * widest, np.minimum(stop, SEARCH.no_signal_widening * widest) * contrasts.is_exact

    def _beyond_tread(self) -> tuple[Array, Array]:
        """Return the range about a staircase's first change. For other slices it is empty."""
        contrasts, allowed = self.contrasts, self._grid.widest[self.direction] / self._unit
        has_tread = contrasts.is_staircase & ~contrasts.has_no_signal
        first = np.where(has_tread, contrasts.first_change, 1)
        # The ladder skips rungs across a flat stretch, so the first change may lie well beyond it.
        low = np.clip(self._grid.least[self.direction] / self._unit, first / LADDER.ratio, first)
        return low, np.minimum(SEARCH.near_treads * first, allowed) * has_tread

    def _orders(self, steps: Array, sides: Array, n_runs: Array) -> Orders:
        return Orders(np.broadcast_to(self.direction[:, None], sides.shape), steps, sides, n_runs)


def suitable_steps(contrasts: Contrasts, posterior: Posterior, n_runs: Array) -> Array:
    """Return, for each component, about the step at which its bias would show through the noise.

    This is a heuristic. The fit takes off the first terms of the bias, so the step falls slowly
    with the noise. It stays within the component's window, and short of any kink.
    """
    hypotheses, length, degree = posterior.hypotheses, posterior.hypotheses.length, contrasts.degree
    step, variance = (
        part[contrasts.busiest] for part in (contrasts.distance, contrasts.run_variance)
    )
    growth = (length / step[:, None]) ** contrasts.noise_power[:, None]
    noise = (variance / n_runs)[:, None] * growth + contrasts.floor[:, :1]
    ratio = hypotheses.amplitude / np.sqrt(noise + hypotheses.rough_at(length) ** 2)
    resolved = (SEARCH.resolution / ratio) ** (1 / (degree + 2))
    share = np.minimum(2 * ratio ** (-1 / (degree + 5)), resolved)
    end = reach(posterior) / np.where(posterior.is_unresolved, 4, 1)
    end = np.minimum(end, np.where(hypotheses.kink_size, np.abs(hypotheses.kink_place), np.inf))
    return np.minimum(length * np.minimum(share, 1.3), end)
