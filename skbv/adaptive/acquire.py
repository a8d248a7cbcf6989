"""The search for a step: which runs each curve wants next."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.constants import golden

from skbv._typing import Array
from skbv.adaptive.allowed_steps import RATIO
from skbv.adaptive.lines import FIRST_SPACING
from skbv.adaptive.model.kriging import Allocation, allocate, reach
from skbv.adaptive.model.posterior import SAMPLE, SUSPECT, Posterior
from skbv.adaptive.model.readings import SIGNIFICANT, Readings
from skbv.adaptive.record import MOST_PROBES
from skbv.adaptive.settings import SEARCH
from skbv.adaptive.state import State
from skbv.stats.quantiles import even_levels

# The first steps are this share of the lengths between these quantiles of the prior.
_FIRST_SHARE, _FIRST_LEVELS = 0.45, (0.2, 0.75)
_SHORT = np.array([0.03, 0.12, 0.45])  # likewise, for a curve that stays silent
_CANDIDATES = 12
FEW_RUNS = 20  # of a line: too few for a third probe at the start, or for silence to mean much
_SETTLED = 10.0  # the spread of the suitable steps below which the search is over
WIDENING = 4.0  # how far new steps may reach beyond those so far, or below the suitable ones
_SILENT_WIDENING = 64.0  # the most, while the function has not shown
_OUTGROWN = 2.0  # times the target: a quotient beyond which no wider step is tried
_LEAST_SHARE = 0.015  # of a round: each further probe slows every later fit
_RESOLUTION = 1e7  # the model resolves a bend to about seven digits
PRECISE = 1e-9  # the relative uncertainty at which an exact curve is done
_MOST_IF_BROWNIAN = 16  # steps
_EXACT_AT_ONCE, _DESCENT = 10, 100.0  # new steps in a round, and how far below the narrowest
_EXACT_ROUNDS = 4  # that a small budget must last, so that a descent can be thought better of


class Orders(NamedTuple):
    """Arrays of one shape: so many runs of each probe, the most useful first."""

    line: Array
    step: Array
    side: Array
    n_runs: Array


def first_orders(state: State, lines: Array, n_probes: int, n_runs: Array) -> Orders:
    """Before any reading: a few steps that are spread over the likely lengths."""
    ladders, (low, high) = state.ladders, _FIRST_LEVELS
    levels = low + (high - low) * even_levels(n_probes)
    steps = _FIRST_SHARE * 2.0 ** state.beliefs.prior.take(lines).quantiles(levels)
    if not state.beliefs.curves:  # the input's own size is the safest guess
        steps[:, 0] = np.minimum(steps[:, 0], _FIRST_SHARE * state.lines.size[lines])
    widest = ladders.nearest(lines, steps[:, -1])[0][:, None]
    spacing = FIRST_SPACING ** (np.arange(n_probes) * min(1, 1.5 / max(n_probes - 1, 1)))
    steps = np.minimum(steps, widest / spacing[::-1])
    steps = np.maximum(steps, ladders.least[lines, None] * spacing)
    steps, sides = ladders.nearest(lines[:, None], steps)
    if (is_whole := state.lines.is_whole[lines]).any():
        step, side = state.lines.whole_probes
        steps[is_whole, 0], sides[is_whole, 0] = step[lines[is_whole]], side[lines[is_whole]]
    return Orders(lines[:, None] + 0 * sides, steps, sides, dealt(np.ones(steps.shape), n_runs))


def dealt(shares: Array, n_runs: Array) -> Array:
    """Whole numbers that go as each row of `shares`, and add up to its `n_runs`."""
    edges = shares.cumsum(axis=1)
    edges = (edges / (edges[:, -1:] + 1e-300) * n_runs[:, None] + (0.5 + 1e-9)).astype(int)
    edges[:, 1:] -= edges[:, :-1].copy()
    return edges


class Search:
    """For some of the fitted curves, whose lines may each make `allowance` runs in all."""

    def __init__(self, state: State, rows: Array, allowance: Array) -> None:
        beliefs = state.beliefs
        assert beliefs.curves is not None
        self._state, self._ladders, self._allowance = state, state.ladders, allowance
        self.line = beliefs.curves.line[rows]
        self.readings, self.posterior = beliefs.readings(rows), beliefs.posterior.take(rows)
        self._unit = self.readings.step_unit

    @cached_property
    def sample(self) -> Posterior:
        """In order of length. Those that are below all steps are drawn from the prior."""
        posterior, narrowest = self.posterior, self.readings.distance[:, :1]
        order = np.minimum(posterior.hypotheses.length, posterior.components.inside)
        sample = posterior.sample(SAMPLE, order)
        if (is_lost := sample.is_unresolved & (sample.hypotheses.kink_size == 0)).any():
            prior = self._state.beliefs.prior_in_units(self.line)
            high = np.minimum(sample.components.high, np.log2(narrowest).round() - 1)
            ranks = is_lost.cumsum(axis=1)
            levels = np.maximum(ranks - 0.5, 0) / ranks[:, -1:].clip(1)
            lengths = 2.0 ** prior.quantiles(levels * prior.between(high - np.inf, high))
            sample.hypotheses.length[is_lost] = lengths[is_lost]
        return sample

    @cached_property
    def suitable(self) -> Array:
        """``(b, hypotheses)`` steps, in rising order."""
        return np.sort(suitable_steps(self.readings, self.sample, self._allowance), axis=1)

    @cached_property
    def furthest(self) -> Array:
        """Widen slowly once the function has shown, and faster the longer nothing shows."""
        readings, allowed = self.readings, self._ladders.widest[self.line] / self._unit
        widest = readings.distance[:, -1]
        growth = np.minimum(np.maximum(readings.n_probes**2 / 2, WIDENING), _SILENT_WIDENING)
        unit = np.maximum(self._state.lines.origin[self.line], 1) / self._unit
        furthest = np.where(
            readings.is_silent, np.maximum(growth * widest, unit / 2), WIDENING * widest
        )
        furthest = np.where(readings.is_exact, furthest, np.minimum(furthest, self._turning))
        return np.minimum(furthest, allowed)

    @property
    def _turning(self) -> Array:
        """The step from which on all quotients are far larger than the target.

        A polynomial could be corrected from beyond it, but a bounded term beside it would be lost.
        """
        readings, own = self.readings, self.posterior.components
        size = self.posterior.quantile(np.abs(own.mean) + SIGNIFICANT * own.deviation)[:, None]
        is_near = readings.least[..., 0] < _OUTGROWN * size * np.abs(readings.terms[..., 0])
        last = (readings.distance * is_near).max(axis=1, keepdims=True)
        return np.where(readings.distance > last, readings.distance, np.inf).min(axis=1)

    @property
    def is_in_doubt(self) -> Array:
        low, high = self.suitable[:, 1], np.minimum(self.suitable[:, -2], self.furthest)
        is_held_back = (low > self.furthest) & (self.furthest > 1.5 * self.readings.distance[:, -1])
        return (high > _SETTLED * low) | is_held_back

    @cached_property
    def allocation(self) -> tuple[Orders, Allocation]:
        """Of all the runs that are left, among candidates on the ladder."""
        readings, ladders, line = self.readings, self._ladders, self.line[:, None]
        high = np.minimum(WIDENING * self.suitable[:, -2], self.furthest)
        # Noise that shrinks with the step makes narrow ones cheap.
        low = np.minimum(self.suitable[:, 0], high / 2) / WIDENING ** (1 + readings.noise_power / 2)
        low, high = ladders.rung(self.line, np.array([low, high]) * self._unit)[..., None]
        stride = 2.0 ** np.ceil(np.log2(np.maximum((high - low) / (_CANDIDATES + 1), 1)))
        rungs = stride * (np.floor(high / stride + 0.3) - np.arange(_CANDIDATES)[::-1])
        steps, sides = ladders.probes(line, ladders.at_rung(line, rungs))
        offsets = self._state.lines.offsets(line, steps, sides)
        planned = readings.planned(offsets / self._unit[:, None, None])
        gaps = np.abs(np.log(readings.distance[..., None] / planned.distance[:, None]))
        is_nearest = gaps.argmin(axis=2)[..., None] == np.arange(_CANDIDATES)
        made = (readings.count[:, None] @ (is_nearest & (gaps < np.log(RATIO))))[:, 0]
        n_left = np.maximum(self._allowance - self._state.n_runs[self.line], 1)
        return self._orders(steps, sides, made), allocate(planned, self.sample, made, n_left)

    def orders(self, n_runs: Array, least_repeats: int) -> Orders:
        """For curves with noise."""
        orders, (shares, _) = self.allocation
        least = np.maximum(_LEAST_SHARE, (least_repeats - 1) / np.maximum(n_runs, 1))[:, None]
        shares = shares * (shares >= np.minimum(least, shares.max(axis=1, keepdims=True)))
        return orders._replace(n_runs=dealt(shares, n_runs))

    @property
    def may_be_overshot(self) -> Array:
        """No slope shows, nor anything where most runs went. A mixed derivative can fade alone."""
        summary, state, readings = self.posterior.summary, self._state, self.readings
        is_quiet = ~readings.has_changed[readings.busiest] & (state.n_runs[self.line] >= FEW_RUNS)
        is_faint = abs(summary.value) < SIGNIFICANT * summary.deviation
        return is_faint & (is_quiet | state.lines.is_mixed[self.line])

    def near_orders(self, n_runs: Array) -> Orders:
        """Steps for short lengths. A bump that every step has overshot looks flat to the model."""
        lengths = 2.0 ** self._state.beliefs.prior.take(self.line).quantiles(_SHORT)
        steps, sides = self._ladders.nearest(self.line[:, None], _FIRST_SHARE * lengths)
        return self._orders(steps, sides, dealt(np.ones(steps.shape), n_runs))

    @cached_property
    def new_steps(self) -> Orders:
        """For curves that repeat exactly, or whose roughness is louder than their noise.

        Only a new step tells anything, so the steps are drawn from the posterior, off the ladder.
        """
        readings, posterior, suitable = self.readings, self.posterior, self.suitable
        narrowest, is_rough = readings.distance[:, 0], posterior.is_rough
        # Going down by even strides shows where any roughness begins, before it is trodden on.
        high = np.maximum(np.minimum(suitable[:, -3], self.furthest), ~is_rough * narrowest / 2)
        low = np.minimum(np.maximum(suitable[:, 1] / 2, narrowest / _DESCENT), high / WIDENING)
        # Narrow steps tell the kind and the size of roughness, and wide ones the trend.
        low = np.where(is_rough, high / WIDENING**2, low)
        is_lost = ~readings.is_staircase & (posterior.chance_of(posterior.is_unresolved) > SUSPECT)
        high = np.where(is_lost, np.minimum(high, narrowest), high)
        low = np.where(is_lost, np.minimum(suitable[:, 1] / 2, narrowest / _DESCENT), low)

        usual, summary = np.minimum(suitable[:, SAMPLE // 2], self.furthest), posterior.summary
        rounding = np.sqrt(readings.floor[:, 0]) / usual**readings.degree
        is_precise = summary.scale < np.maximum(PRECISE * np.abs(summary.value), 10 * rounding)
        is_done = ~is_rough & (~readings.is_exact | is_precise & (readings.n_probes >= 4))
        # The golden ratio puts each round's steps between those of the rounds before.
        n_new = min(max(int(self._allowance.min()) // _EXACT_ROUNDS, 2), _EXACT_AT_ONCE)
        places = (np.arange(n_new) + (readings.n_probes * golden % 1)[:, None]) / n_new
        refining = self._untried(low, high, places, 0.01)
        refining.n_runs[is_done] = 0
        surveying = self._untried(*self._survey(), np.linspace(0, 1, n_new), np.log(RATIO))
        is_surveying = surveying.n_runs.any(axis=1, keepdims=True)
        orders = Orders(*(np.where(is_surveying, *both) for both in zip(surveying, refining)))
        # White grain averages away over many steps, and the other kinds hardly do.
        is_brownian = posterior.chance_of(posterior.hypotheses.roughness > 0) > 0.5
        most = np.where(is_brownian, _MOST_IF_BROWNIAN, MOST_PROBES)
        room = (most - readings.n_probes) * ~readings.is_whole
        orders.n_runs[orders.n_runs.cumsum(axis=1) > room[:, None]] = 0
        return orders

    def descent(self, n_repeats: int) -> Orders:
        """Under noise, look close first: go down until the function's change sinks into the noise.

        Any feature that stands above the noise then lies among the steps, and cannot hide within.
        """
        readings, rungs = self.readings, np.arange(1, SEARCH.descent_at_once + 1)
        changes = readings.clear_change / (readings.deviation[:, None] + 1e-100)
        is_loud = (changes > SEARCH.quiet) & (readings.deviation[:, None] > 0)
        first = np.arange(len(changes)), is_loud.argmax(axis=1)
        step, change = readings.distance[first][:, None], changes[first][:, None]
        below = (readings.distance * (readings.distance < step)).max(axis=1, keepdims=True)
        least = np.maximum(below, self._ladders.least[self.line, None] / self._unit[:, None])
        steps = step / SEARCH.descent**rungs
        is_wanted = (change > SEARCH.quiet * SEARCH.descent ** (rungs - 1)) & (
            steps > RATIO * least
        )
        is_wanted &= (is_loud.any(axis=1) & ~readings.is_whole)[:, None]
        steps, sides = self._ladders.nearest(self.line[:, None], steps * self._unit[:, None])
        return self._orders(steps, sides, n_repeats * is_wanted)

    def repeats(self, n_runs: Array) -> Orders:
        """In search of rare events. One must fall between paired evaluations, so go wide."""
        readings, length = self.readings, self.posterior.quantile(self.posterior.hypotheses.length)
        is_within = (readings.distance <= length[:, None]) & readings.is_present[..., 0]
        shares = is_within & (is_within[:, ::-1].cumsum(axis=1)[:, ::-1] <= 3)
        shares[:, 0] |= ~shares.any(axis=1)
        probes = self._ladders.probes(self.line[:, None], readings.distance * self._unit[:, None])
        return self._orders(*probes, dealt(shares, n_runs))

    def _untried(self, low: Array, high: Array, places: Array, least_gap: float) -> Orders:
        """One run of each step in a geometric range that is unlike any so far."""
        unit, top = self._unit[:, None], np.maximum(low, high)[:, None]
        steps = unit * top * (low[:, None] / top) ** places
        steps, sides = self._ladders.probes(self.line[:, None], steps)
        gaps = np.abs(np.log(steps[..., None] / (self.readings.distance * unit)[:, None]))
        is_new = (gaps.min(axis=2) > least_gap) & (low < high)[:, None]
        is_new[:, 1:] &= np.diff(np.floor(np.log(steps) / least_gap)) < 0
        return self._orders(steps, sides, is_new.astype(int))

    def _survey(self) -> tuple[Array, Array]:
        """A narrow step counts only if it predicts wider ones: the range that is yet to be tried.

        Without noise nothing else would lead the steps off a plateau. So they go on towards the
        length, which a plateau does not show, and to the edge of the reach while nothing changes.
        """
        readings, posterior = self.readings, self.posterior
        widest, allowed = readings.distance[:, -1], self._ladders.widest[self.line] / self._unit
        stop = posterior.quantile(posterior.hypotheses.length) / WIDENING / 2
        stop = np.where(
            readings.has_changed[:, 0] & ~readings.wants_trend, np.minimum(stop, allowed), allowed
        )
        return 2 * widest, np.minimum(stop, _SILENT_WIDENING * widest) * readings.is_exact

    def _orders(self, steps: Array, sides: Array, n_runs: Array) -> Orders:
        return Orders(self.line[:, None] + 0 * sides, steps, sides, n_runs)


def suitable_steps(readings: Readings, posterior: Posterior, n_runs: Array) -> Array:
    """For each component, about the step at which its bias would show through the noise.

    This is a heuristic. The fit takes off the first terms of the bias, so the step falls slowly
    with the noise.
    """
    hypotheses, length, degree = posterior.hypotheses, posterior.hypotheses.length, readings.degree
    step, variance = (part[readings.busiest] for part in (readings.distance, readings.run_variance))
    growth = (length / step[:, None]) ** readings.noise_power[:, None]
    noise = (variance / n_runs)[:, None] * growth + readings.floor[:, :1]
    ratio = hypotheses.amplitude / np.sqrt(noise + hypotheses.rough_at(length) ** 2)
    resolved = (_RESOLUTION / ratio) ** (1 / (degree + 2))
    share = np.minimum(2 * ratio ** (-1 / (degree + 5)), resolved)
    end = reach(posterior) / np.where(posterior.is_unresolved, 4, 1)
    end = np.minimum(end, np.where(hypotheses.kink_size, np.abs(hypotheses.kink_place), np.inf))
    return np.minimum(length * np.minimum(share, 1.3), end)
