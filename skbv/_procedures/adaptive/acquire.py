"""The search for a step: which runs each curve wants next."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.constants import golden

from skbv._models.lines.kriging import Allocation, allocate, reach
from skbv._models.lines.posterior import SAMPLE, SUSPECT, Posterior
from skbv._models.lines.readings import SIGNIFICANT, Readings
from skbv._procedures.adaptive.ladder import FURTHEST_IF_SLOPED, RATIO
from skbv._procedures.adaptive.lines import FIRST_SPACING
from skbv._procedures.adaptive.record import MOST_PROBES
from skbv._procedures.adaptive.state import State
from skbv._procedures.adaptive.table import whole_probes
from skbv._typing import Array

# The first steps are this share of the lengths between these quantiles of the prior.
_FIRST_SHARE, _FIRST_LEVELS = 0.45, (0.2, 0.75)
_SHORT = np.array([0.08, 0.3, 0.6])  # likewise, for a curve that stays silent
_CANDIDATES = 12
FEW_RUNS = 20  # of a line: too few for a third probe at the start, or for silence to mean much
_SETTLED = 10.0  # the spread of the suitable steps below which the search is over
WIDENING = 4.0  # how far new steps may reach beyond those so far, or below the suitable ones
_SILENT_WIDENING = 64.0  # the most, while the function has not shown
_LEAST_SHARE = 0.03  # of a round: each further probe slows every later fit
_RESOLUTION = 1e7  # the model resolves a bend to about seven digits
PRECISE = 1e-9  # the relative uncertainty at which an exact curve is done
_EXACT_AT_ONCE, _DESCENT = 6, 100.0  # new steps in a round, and how far below the narrowest
_EXACT_ROUNDS = 4  # that a small budget must last, so that a descent can be thought better of


class Orders(NamedTuple):
    """Arrays of one shape: so many runs of each probe, the most useful first."""

    line: Array
    step: Array
    side: Array
    n_runs: Array


def first_orders(state: State, lines: Array, n_probes: int, n_runs: Array) -> Orders:
    """Before any reading: a few steps that are spread over the likely lengths."""
    ladders, own = state.ladders, state.lines
    levels = np.linspace(*_FIRST_LEVELS, 2 * n_probes + 1)[1::2]
    steps = _FIRST_SHARE * 2.0 ** state.beliefs.prior.take(lines).quantiles(levels)
    if not state.beliefs.curves:  # the input's own size is the safest guess
        steps[:, 0] = np.minimum(steps[:, 0], _FIRST_SHARE * own.size[lines])
    steps = np.minimum(steps, FURTHEST_IF_SLOPED * ladders.natural_scale[lines, None])
    lines = lines[:, None] + np.zeros(n_probes, int)
    widest = ladders.nearest(lines[:, -1:], steps[:, -1:])[0]
    spacing = FIRST_SPACING ** (
        np.arange(n_probes)[::-1] / max(n_probes - 1, 1) * (1 + (n_probes > 2) / 2)
    )
    steps = np.maximum(np.minimum(steps, widest / spacing), ladders.least[lines] * spacing[::-1])
    steps, sides = ladders.nearest(lines, steps)
    if (is_whole := own.is_whole[lines[:, 0]]).any():
        steps[is_whole, 0], sides[is_whole, 0] = whole_probes(own, lines[is_whole, 0])
    return Orders(lines, steps, sides, dealt(np.ones(steps.shape), n_runs))


def dealt(shares: Array, n_runs: Array) -> Array:
    """Whole numbers that go as each row of `shares`, and add up to its `n_runs`."""
    edges = np.cumsum(shares, axis=1)
    edges = np.floor(edges / (edges[:, -1:] + 1e-300) * n_runs[:, None] + 0.5 + 1e-9)
    return np.diff(edges, axis=1, prepend=0).astype(int)


class Search:
    """For some of the fitted curves, whose lines may each make `allowance` runs in all."""

    def __init__(self, state: State, rows: Array, allowance: Array) -> None:
        assert state.beliefs.curves is not None
        self._state, self._ladders, self._allowance = state, state.ladders, allowance
        self.line = state.beliefs.curves.line[rows]
        self.readings, self.posterior = (
            state.beliefs.readings(rows),
            state.beliefs.posterior.take(rows),
        )
        self._unit = self.readings.step_unit

    @cached_property
    def sample(self) -> Posterior:
        """In order of the suitable step. Lengths below all steps are drawn from the prior."""
        sample = self.posterior.sample(SAMPLE, self._suitable(self.posterior))
        if sample.is_unresolved.any():
            prior = self._state.beliefs.prior_in_units(self.line)
            own, length = sample.components, sample.hypotheses.length
            high = np.minimum(own.high, np.log2(self.readings.distance[:, :1]).round() - 1)
            levels = (np.cumsum(sample.is_unresolved, axis=1) - 0.5).clip(0)
            levels /= sample.is_unresolved.sum(axis=1, keepdims=True).clip(1)
            low = np.where(
                own.outside == self.readings.distance[:, :1], -1e3, np.minimum(own.low, high - 1)
            )
            levels = prior.between(low - 1e3, low) + levels * prior.between(low, high)
            length[:] = np.where(sample.is_unresolved, 2.0 ** prior.quantiles(levels), length)
        return sample

    @cached_property
    def suitable(self) -> Array:
        """``(b, hypotheses)`` steps."""
        return np.sort(self._suitable(self.sample), axis=1)

    @cached_property
    def furthest(self) -> Array:
        """Widen only while the data say that wider helps, and faster the longer nothing shows."""
        readings, ladders = self.readings, self._ladders
        widest, natural = readings.distance[:, -1], ladders.natural_scale[self.line] / self._unit
        shown = np.where(readings.has_changed, readings.distance, np.inf).min(axis=1)
        growth = np.clip(
            readings.is_present[..., 0].sum(axis=1) ** 2 / 2, WIDENING, _SILENT_WIDENING
        )
        sloped = np.minimum(WIDENING * widest, FURTHEST_IF_SLOPED * np.maximum(natural, shown))
        furthest = np.where(np.isinf(shown), np.maximum(growth * widest, natural / 2), sloped)
        return np.minimum(
            np.minimum(furthest, self._turning), ladders.widest[self.line] / self._unit
        )

    @property
    def _turning(self) -> Array:
        """The step from which on all quotients are mostly bias.

        A polynomial could be corrected from beyond it, but a bounded term beside it would be lost.
        """
        readings, summary = self.readings, self.posterior.summary
        terms, size = readings.terms[..., 0], np.abs(summary.value) + SIGNIFICANT * summary.scale
        bias = np.abs(readings.mean[..., 0] - summary.value[:, None] * terms)
        bias -= SIGNIFICANT * readings.stderr[..., 0]
        is_near = (bias <= size[:, None] * np.abs(terms)) & readings.is_present[..., 0]
        last = (readings.distance * is_near).max(axis=1, keepdims=True)
        return np.where(readings.distance > last, readings.distance, np.inf).min(axis=1)

    @property
    def is_in_doubt(self) -> Array:
        low, high = np.minimum(self.suitable[:, [1, -2]], self.furthest[:, None] * 1e3).T
        is_held_back = (low > self.furthest) & (self.furthest > 1.5 * self.readings.distance[:, -1])
        return (np.minimum(high, self.furthest) > _SETTLED * low) | is_held_back

    @cached_property
    def allocation(self) -> tuple[Orders, Allocation]:
        """Of all the runs that are left, among candidates on the ladder."""
        readings, ladders, line = self.readings, self._ladders, self.line[:, None]
        high = np.minimum(2 * self.suitable[:, -2], self.furthest)
        # Noise that shrinks with the step makes narrow ones cheap.
        low = np.minimum(self.suitable[:, 0], high / 2) / WIDENING ** (1 + readings.noise_power / 2)
        low, high = (ladders.rung(line, (end * self._unit)[:, None]) for end in (low, high))
        stride = 2.0 ** np.ceil(np.log2(np.maximum((high - low) / (_CANDIDATES + 1), 1)))
        rungs = stride * (np.floor(high / stride + 0.3) - np.arange(_CANDIDATES)[::-1])
        steps, sides = ladders.probes(line, ladders.at_rung(line, rungs))
        planned = readings.planned(
            self._state.lines.offsets(line, steps, sides) / self._unit[:, None, None]
        )
        gaps = np.abs(np.log(readings.distance[..., None] / planned.distance[:, None]))
        is_nearest = (gaps.argmin(axis=2)[..., None] == np.arange(_CANDIDATES)) & (
            gaps < np.log(RATIO)
        )
        made = (readings.count[:, None] @ is_nearest)[:, 0]
        n_left = np.maximum(self._allowance - self._state.n_runs[self.line], 1)
        return Orders(line + 0 * sides, steps, sides, made), allocate(
            planned, self.sample, made, n_left
        )

    def orders(self, n_runs: Array, least_repeats: int) -> Orders:
        """For curves with noise."""
        orders, (shares, _) = self.allocation
        least = np.maximum(_LEAST_SHARE, (least_repeats - 1) / np.maximum(n_runs, 1))[:, None]
        shares = shares * (shares >= np.minimum(least, shares.max(axis=1, keepdims=True)))
        return orders._replace(n_runs=dealt(shares, n_runs))

    @property
    def may_be_overshot(self) -> Array:
        """Nothing shows, or else a mixed derivative does not: it can fade while the rest grows."""
        summary = self.posterior.summary
        is_faint = np.abs(summary.value) < SIGNIFICANT * summary.deviation
        is_tried = self._state.n_runs[self.line] >= FEW_RUNS
        return np.where(
            self._state.lines.is_mixed[self.line], is_faint, self.readings.is_silent & is_tried
        )

    def near_orders(self, n_runs: Array) -> Orders:
        """Steps for short lengths. A bump that every step has overshot looks flat to the model."""
        line, prior = self.line[:, None], self._state.beliefs.prior.take(self.line)
        steps, sides = self._ladders.nearest(line, _FIRST_SHARE * 2.0 ** prior.quantiles(_SHORT))
        return Orders(line + 0 * sides, steps, sides, dealt(np.ones(steps.shape), n_runs))

    @cached_property
    def new_steps(self) -> Orders:
        """For curves that repeat exactly, or whose roughness is louder than their noise.

        Only a new step tells anything, so the steps are drawn from the posterior, off the ladder.
        """
        readings, posterior, suitable = self.readings, self.posterior, self.suitable
        summary, narrowest = posterior.summary, readings.distance[:, 0]
        n_probes = readings.is_present[..., 0].sum(axis=1)
        is_rough = posterior.is_rough
        is_lost = np.isinf(readings.plateau) & (
            posterior.chance_of(posterior.is_unresolved) > SUSPECT
        )
        high = np.minimum(np.where(is_rough, 1.3 * suitable[:, -2], suitable[:, -3]), self.furthest)
        # Going down by even strides shows where any roughness begins, before it is trodden on.
        high = np.where(is_rough, high, np.maximum(high, np.minimum(narrowest / 2, 1e3 * high)))
        low = np.where(is_rough & ~is_lost, high / WIDENING, np.minimum(suitable[:, 1], high) / 2)
        low = np.where(
            is_lost, low, np.maximum(low, np.minimum(narrowest / _DESCENT, high / WIDENING))
        )
        high = np.where(is_lost, np.minimum(high, narrowest), high)
        low = np.where(is_lost, np.minimum(low, narrowest / _DESCENT), low)
        rounding = (
            np.sqrt(readings.floor[:, 0])
            / np.minimum(suitable[:, SAMPLE // 2], self.furthest) ** readings.degree
        )
        is_done = summary.scale < np.maximum(PRECISE * np.abs(summary.value), 10 * rounding)
        is_done = np.where(readings.is_exact, is_done & ~is_rough & (n_probes >= 4), ~is_rough)

        # The golden ratio puts each round's steps between those of the rounds before.
        n_new = int(np.clip(self._allowance.min() // _EXACT_ROUNDS, 2, _EXACT_AT_ONCE))
        places = (np.arange(n_new) + (n_probes * golden % 1)[:, None]) / n_new
        refining = self._untried(low, high, places, 0.01)
        refining.n_runs[is_done] = 0
        surveying = self._untried(*self._survey(), np.linspace(0, 1, n_new), np.log(RATIO))
        is_surveying = surveying.n_runs.any(axis=1, keepdims=True)
        orders = Orders(*(np.where(is_surveying, *both) for both in zip(surveying, refining)))
        room = (MOST_PROBES - n_probes) * ~readings.is_whole
        return orders._replace(
            n_runs=orders.n_runs * (np.cumsum(orders.n_runs, axis=1) <= room[:, None])
        )

    def _untried(self, low: Array, high: Array, places: Array, least_gap: float) -> Orders:
        """One run of each step in a geometric range that is unlike any so far."""
        line, unit = self.line[:, None], self._unit[:, None]
        steps = (
            unit * np.maximum(low, high)[:, None] * (low / np.maximum(low, high))[:, None] ** places
        )
        steps, sides = self._ladders.probes(line, steps)
        gaps = np.abs(np.log(steps[..., None] / (self.readings.distance * unit)[:, None]))
        is_new = (gaps.min(axis=2) > least_gap) & (low < high)[:, None]
        is_new[:, 1:] &= np.diff(np.floor(np.log(steps) / least_gap)) < 0
        return Orders(line + 0 * sides, steps, sides, is_new.astype(int))

    def repeats(self, n_runs: Array) -> Orders:
        """In search of rare events. One must fall between paired evaluations, so go wide."""
        readings, line = self.readings, self.line[:, None]
        length = self.posterior.quantile(self.posterior.hypotheses.length)
        rank = np.cumsum(
            (readings.distance <= length[:, None]) & readings.is_present[..., 0], axis=1
        )
        shares = (rank > rank[:, -1:] - 3) & (np.diff(rank, axis=1, prepend=0) > 0)
        shares[:, 0] |= ~shares.any(axis=1)
        steps, sides = self._ladders.probes(line, readings.distance * self._unit[:, None])
        return Orders(line + 0 * sides, steps, sides, dealt(shares, n_runs))

    def _survey(self) -> tuple[Array, Array]:
        """A narrow step counts only if it predicts wider ones: the range that is yet to be tried.

        Without noise nothing else would lead the steps off a plateau. So they go on towards the
        length, and without end while nothing changes.
        """
        readings, posterior, ladders = self.readings, self.posterior, self._ladders
        widest, natural = readings.distance[:, -1], ladders.natural_scale[self.line] / self._unit
        stop = np.minimum(natural, posterior.quantile(posterior.hypotheses.length) / WIDENING / 2)
        stop = np.where(readings.is_silent, np.inf, stop)
        stop = np.minimum(stop, _SILENT_WIDENING * widest) * readings.is_exact
        return 2 * widest, np.minimum(stop, ladders.widest[self.line] / self._unit)

    def _suitable(self, posterior: Posterior) -> Array:
        return suitable_steps(self.readings, posterior, self._allowance)


def suitable_steps(readings: Readings, posterior: Posterior, n_runs: Array) -> Array:
    """For each component, about the step at which its bias would show through the noise.

    This is a heuristic. The fit takes off the first terms of the bias, so the step falls slowly
    with the noise.
    """
    own, degree = posterior.hypotheses, readings.degree
    rows, busiest = np.arange(len(n_runs)), readings.count.argmax(axis=1)
    growth = (own.length / readings.distance[rows, busiest, None]) ** readings.noise_power[:, None]
    noise = (readings.run_variance[rows, busiest] / n_runs)[:, None] * growth + readings.floor[
        :, :1
    ]
    loudness = own.amplitude / np.sqrt(noise + own.rough_at(own.length) ** 2)
    share = np.minimum(
        2 * loudness ** (-1 / (degree + 5)), (_RESOLUTION / loudness) ** (1 / (degree + 2))
    )
    end = np.where(
        posterior.is_unresolved,
        np.minimum(own.length, posterior.components.outside) / 2,
        reach(posterior),
    )
    end = np.minimum(end, np.where(own.kink_size > 0, np.abs(own.kink_place), np.inf))
    return np.minimum(own.length * np.minimum(share, 1.3), end)
