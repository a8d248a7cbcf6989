"""The search for a step: which runs each slice wants next."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.constants import golden

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.kriging import Allocation, allocate, reach
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.settings import EVIDENCE, GRID, POSTERIOR, SEARCH
from skbv.adaptive.state import State
from skbv.stats.quantiles import even_levels


class Orders(NamedTuple):
    """Arrays of one shape: so many runs of each step, the most useful first."""

    direction: Array
    step: Array
    side: Array
    n_runs: Array


def first_orders(state: State, directions: Array, n_steps: int, n_runs: Array) -> Orders:
    """Before any contrast: a few steps that are spread over the likely lengths."""
    grid, (low, high) = state.grid, SEARCH.first_quantiles
    levels = low + (high - low) * even_levels(n_steps)
    steps = SEARCH.first_share * 2.0 ** state.posteriors.prior.take(directions).quantiles(levels)
    if not state.posteriors.slices:  # the input's own size is the safest guess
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
        steps[is_integer, 0], sides[is_integer, 0] = (
            step[directions[is_integer]],
            side[directions[is_integer]],
        )
    return Orders(
        directions[:, None] + 0 * sides, steps, sides, dealt(np.ones(steps.shape), n_runs)
    )


def dealt(shares: Array, n_runs: Array) -> Array:
    """Whole numbers that go as each row of `shares`, and add up to its `n_runs`."""
    edges = shares.cumsum(axis=1)
    edges = (edges / (edges[:, -1:] + 1e-300) * n_runs[:, None] + (0.5 + 1e-9)).astype(int)
    edges[:, 1:] -= edges[:, :-1].copy()
    return edges


class Search:
    """For some of the fitted slices, whose directions may each make `allowance` runs in all."""

    def __init__(self, state: State, rows: Array, allowance: Array) -> None:
        posteriors = state.posteriors
        assert posteriors.slices is not None
        self._state, self._grid, self._allowance = state, state.grid, allowance
        self.direction = posteriors.slices.direction[rows]
        self.contrasts, self.posterior = posteriors.contrasts(rows), posteriors.posterior.take(rows)
        self._unit = self.contrasts.step_unit

    @cached_property
    def sample(self) -> Posterior:
        """In order of length. Those that are below all steps are drawn from the prior."""
        posterior, narrowest = self.posterior, self.contrasts.distance[:, :1]
        order = np.minimum(posterior.hypotheses.length, posterior.components.inside)
        sample = posterior.sample(POSTERIOR.n_draws, order)
        if (is_lost := sample.is_unresolved & (sample.hypotheses.kink_size == 0)).any():
            prior = self._state.posteriors.prior_in_units(self.direction)
            high = np.minimum(sample.components.high, np.log2(narrowest).round() - 1)
            ranks = is_lost.cumsum(axis=1)
            levels = np.maximum(ranks - 0.5, 0) / ranks[:, -1:].clip(1)
            lengths = 2.0 ** prior.quantiles(levels * prior.between(high - np.inf, high))
            sample.hypotheses.length[is_lost] = lengths[is_lost]
        return sample

    @cached_property
    def suitable(self) -> Array:
        """``(b, hypotheses)`` steps, in rising order."""
        return np.sort(suitable_steps(self.contrasts, self.sample, self._allowance), axis=1)

    @cached_property
    def furthest(self) -> Array:
        """Widen slowly once the function has shown, and faster the longer nothing shows."""
        contrasts, allowed = self.contrasts, self._grid.widest[self.direction] / self._unit
        widest = contrasts.distance[:, -1]
        growth = np.minimum(
            np.maximum(contrasts.n_steps**2 / 2, SEARCH.widening), SEARCH.no_signal_widening
        )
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
        low, high = self.suitable[:, 1], np.minimum(self.suitable[:, -2], self.furthest)
        is_held_back = (low > self.furthest) & (
            self.furthest > 1.5 * self.contrasts.distance[:, -1]
        )
        return (high > SEARCH.settled * low) | is_held_back

    @cached_property
    def allocation(self) -> tuple[Orders, Allocation]:
        """Of all the runs that are left, among candidates on the ladder."""
        contrasts, grid, direction = self.contrasts, self._grid, self.direction[:, None]
        high = np.minimum(SEARCH.widening * self.suitable[:, -2], self.furthest)
        # Noise that shrinks with the step makes narrow ones cheap.
        low = np.minimum(self.suitable[:, 0], high / 2) / SEARCH.widening ** (
            1 + contrasts.noise_power / 2
        )
        low, high = grid.index(self.direction, np.array([low, high]) * self._unit)[..., None]
        stride = 2.0 ** np.ceil(np.log2(np.maximum((high - low) / (SEARCH.n_candidates + 1), 1)))
        indices = stride * (np.floor(high / stride + 0.3) - np.arange(SEARCH.n_candidates)[::-1])
        steps, sides = grid.admissible(direction, grid.at_index(direction, indices))
        offsets = self._state.directions.offsets(direction, steps, sides)
        planned = contrasts.planned(offsets / self._unit[:, None, None])
        gaps = np.abs(np.log(contrasts.distance[..., None] / planned.distance[:, None]))
        is_nearest = gaps.argmin(axis=2)[..., None] == np.arange(SEARCH.n_candidates)
        made = (contrasts.count[:, None] @ (is_nearest & (gaps < np.log(GRID.ratio))))[:, 0]
        n_left = np.maximum(self._allowance - self._state.n_runs[self.direction], 1)
        return self._orders(steps, sides, made), allocate(planned, self.sample, made, n_left)

    def orders(self, n_runs: Array, least_repeats: int) -> Orders:
        """For slices with noise."""
        orders, (shares, _) = self.allocation
        least = np.maximum(SEARCH.least_share, (least_repeats - 1) / np.maximum(n_runs, 1))[:, None]
        shares = shares * (shares >= np.minimum(least, shares.max(axis=1, keepdims=True)))
        return orders._replace(n_runs=dealt(shares, n_runs))

    @property
    def may_be_overshot(self) -> Array:
        """No slope shows, nor anything where most runs went. A mixed derivative can fade alone."""
        summary, state, contrasts = self.posterior.summary, self._state, self.contrasts
        is_quiet = ~contrasts.has_changed[contrasts.busiest] & (
            state.n_runs[self.direction] >= SEARCH.few_runs
        )
        is_insignificant = abs(summary.value) < EVIDENCE.significant * summary.deviation
        return is_insignificant & (is_quiet | state.directions.is_mixed[self.direction])

    def near_orders(self, n_runs: Array) -> Orders:
        """Steps for short lengths. A bump that every step has overshot looks flat to the model."""
        lengths = 2.0 ** self._state.posteriors.prior.take(self.direction).quantiles(
            SEARCH.short_quantiles
        )
        steps, sides = self._grid.nearest(self.direction[:, None], SEARCH.first_share * lengths)
        return self._orders(steps, sides, dealt(np.ones(steps.shape), n_runs))

    @cached_property
    def new_steps(self) -> Orders:
        """For slices that repeat exactly, or whose roughness is louder than their noise.

        Only a new step tells anything, so the steps are drawn from the posterior, off the ladder.
        """
        contrasts, posterior, suitable = self.contrasts, self.posterior, self.suitable
        narrowest, is_rough = contrasts.distance[:, 0], posterior.is_rough
        # Going down by even strides shows where any roughness begins, before it is trodden on.
        high = np.maximum(np.minimum(suitable[:, -3], self.furthest), ~is_rough * narrowest / 2)
        low = np.minimum(
            np.maximum(suitable[:, 1] / 2, narrowest / SEARCH.exact_descent), high / SEARCH.widening
        )
        # Narrow steps tell the kind and the size of roughness, and wide ones the trend.
        low = np.where(is_rough, high / SEARCH.widening**2, low)
        is_lost = ~contrasts.is_staircase & (
            posterior.probability(posterior.is_unresolved) > EVIDENCE.suspect
        )
        high = np.where(is_lost, np.minimum(high, narrowest), high)
        low = np.where(
            is_lost, np.minimum(suitable[:, 1] / 2, narrowest / SEARCH.exact_descent), low
        )

        usual, summary = (
            np.minimum(suitable[:, POSTERIOR.n_draws // 2], self.furthest),
            posterior.summary,
        )
        rounding = np.sqrt(contrasts.floor[:, 0]) / usual**contrasts.degree
        is_precise = summary.scale < np.maximum(
            SEARCH.precise * np.abs(summary.value), 10 * rounding
        )
        is_done = ~is_rough & (~contrasts.is_exact | is_precise & (contrasts.n_steps >= 4))
        # The golden ratio puts each round's steps between those of the rounds before.
        n_new = min(max(int(self._allowance.min()) // SEARCH.exact_rounds, 2), SEARCH.exact_at_once)
        places = (np.arange(n_new) + (contrasts.n_steps * golden % 1)[:, None]) / n_new
        refining = self._untried(low, high, places, 0.01)
        refining.n_runs[is_done] = 0
        surveying = self._untried(*self._survey(), np.linspace(0, 1, n_new), np.log(GRID.ratio))
        is_surveying = surveying.n_runs.any(axis=1, keepdims=True)
        orders = Orders(*(np.where(is_surveying, *both) for both in zip(surveying, refining)))
        # White grain averages away over many steps, and the other kinds hardly do.
        is_brownian = posterior.probability(posterior.hypotheses.roughness > 0) > 0.5
        most = np.where(is_brownian, SEARCH.most_if_brownian, GRID.most_steps)
        room = (most - contrasts.n_steps) * ~contrasts.is_integer
        orders.n_runs[orders.n_runs.cumsum(axis=1) > room[:, None]] = 0
        return orders

    def descent(self, n_repeats: int) -> Orders:
        """Under noise, look close first: go down until the function's change sinks into the noise.

        Any feature that stands above the noise then lies among the steps, and cannot hide within.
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

    def repeats(self, n_runs: Array) -> Orders:
        """In search of rare events. One must fall between paired evaluations, so go wide."""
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
        return self._orders(*stencils, dealt(shares, n_runs))

    def _untried(self, low: Array, high: Array, places: Array, least_gap: float) -> Orders:
        """One run of each step in a geometric range that is unlike any so far."""
        unit, top = self._unit[:, None], np.maximum(low, high)[:, None]
        steps = unit * top * (low[:, None] / top) ** places
        steps, sides = self._grid.admissible(self.direction[:, None], steps)
        gaps = np.abs(np.log(steps[..., None] / (self.contrasts.distance * unit)[:, None]))
        is_new = (gaps.min(axis=2) > least_gap) & (low < high)[:, None]
        is_new[:, 1:] &= np.diff(np.floor(np.log(steps) / least_gap)) < 0
        return self._orders(steps, sides, is_new.astype(int))

    def _survey(self) -> tuple[Array, Array]:
        """A narrow step counts only if it predicts wider ones: the range that is yet to be tried.

        Without noise nothing else would lead the steps off a plateau. So they go on towards the
        length, which a plateau does not show, and to the edge of the reach while nothing changes.
        """
        contrasts, posterior = self.contrasts, self.posterior
        widest, allowed = contrasts.distance[:, -1], self._grid.widest[self.direction] / self._unit
        stop = posterior.quantile(posterior.hypotheses.length) / SEARCH.widening / 2
        stop = np.where(
            contrasts.has_changed[:, 0] & ~contrasts.wants_trend, np.minimum(stop, allowed), allowed
        )
        return 2 * widest, np.minimum(stop, SEARCH.no_signal_widening * widest) * contrasts.is_exact

    def _orders(self, steps: Array, sides: Array, n_runs: Array) -> Orders:
        return Orders(self.direction[:, None] + 0 * sides, steps, sides, n_runs)


def suitable_steps(contrasts: Contrasts, posterior: Posterior, n_runs: Array) -> Array:
    """For each component, about the step at which its bias would show through the noise.

    This is a heuristic. The fit takes off the first terms of the bias, so the step falls slowly
    with the noise.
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
