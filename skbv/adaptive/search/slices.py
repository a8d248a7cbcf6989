"""Choose the steps at which more runs would most reduce the error of a derivative.

A *slice* is one output along one direction through x, and a *run* gives one difference quotient of
it. Its posterior is a mixture of Gaussian processes. Each has a *length* scale, over which the
function bends, and an *amplitude*, which is the size of that bend. `search.round` builds a `Search`
for some slices in each round, and asks it for `Orders`, which are requests for runs at given steps.

Each of m draws from the posterior has a *suitable* step, at which its bias would begin to show
through the noise. For a derivative of degree q, 1 or 2, that step is

    length * min(2 * snr ** (-1 / (q + 5)), (SEARCH.resolution / snr) ** (1 / (q + 2)), 1.3).

Here snr is the amplitude over the error that the mean of all the allowed runs would have, including
rounding and any roughness of the function. The second term applies to nearly exact values, of which
the model can resolve only so many digits.

The c *candidates* for the next runs are steps of a geometric grid around the suitable ones.
`kriging.allocate` shares the runs among them, so as to minimize the expected log variance of the
derivative.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.kriging import Allocation, allocate, reach
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.search.orders import Orders, apportion
from skbv.adaptive.settings import EVIDENCE, GRID, POSTERIOR, SEARCH
from skbv.adaptive.state import State


class Search:
    """The search for a step in b slices, whose indices among the fitted slices are `rows`.

    Each slice's direction may make `allowance` runs in all, and has made `n_made`. `contrasts`
    holds the data, which are the measured changes at each step so far. Arrays are ``(b,)`` unless a
    docstring says otherwise. Steps are multiples of ``contrasts.step_unit``, except in `Orders`.
    """

    def __init__(self, state: State, rows: Array, allowance: Array) -> None:
        posteriors = state.posteriors
        self.state, self.allowance = state, allowance
        self.direction = posteriors.fitted_slices.direction[rows]
        self.contrasts, self.posterior = posteriors.contrasts(rows), posteriors.posterior.take(rows)
        self.n_made, self._unit = state.n_runs[self.direction], self.contrasts.step_unit
        # These are the narrowest and the widest step allowed, and the size of the input.
        limits = np.array([state.grid.least, state.grid.widest, state.directions.size])
        self.least, self.widest, self.size = limits[:, self.direction] / self._unit

    def orders_at(self, steps: Array, n_runs: Array, *, on_grid: bool) -> Orders:
        """Order runs at the allowed steps that are nearest to these ``(b, c)`` ones.

        Steps `on_grid` are rounded to the grid, so that later rounds can return to them.
        """
        allowed = self.state.grid.nearest if on_grid else self.state.grid.admissible
        direction = np.broadcast_to(self.direction[:, None], steps.shape)
        return Orders(direction, *allowed(direction, steps * self._unit[:, None]), n_runs)

    def untried(self, low: Array, high: Array, places: Array, least_gap: float) -> Orders:
        """Order one run at each of a few new steps between `low` and `high`.

        `places` gives their positions on a log scale, where 0 is `high` and 1 is `low`. A step gets
        no run if its logarithm is within `least_gap` of that of a step already tried, or falls in
        the same bin of that width as the step before it. A slice whose range is empty gets no runs.
        """
        top = np.maximum(low, high)[:, None]
        orders = self.orders_at(top * (low[:, None] / top) ** places, places, on_grid=False)
        tried = self.contrasts.distance * self._unit[:, None]
        gaps = np.abs(np.log(orders.step[..., None] / tried[:, None]))
        is_new = (gaps.min(axis=2) > least_gap) & (low < high)[:, None]
        is_new[:, 1:] &= np.diff(np.floor(np.log(orders.step) / least_gap)) < 0
        return orders._replace(n_runs=is_new.astype(int))

    @cached_property
    def sample(self) -> Posterior:
        """The m draws from the posterior.

        The data cannot tell apart length scales that are shorter than all the steps, so such
        lengths are replaced by evenly spaced quantiles of the prior over that range.
        """
        posterior, narrowest = self.posterior, self.contrasts.distance[:, :1]
        order = np.minimum(posterior.hypotheses.length, posterior.components.inside)
        sample = posterior.sample(POSTERIOR.n_draws, order)
        if (is_short := sample.is_unresolved & (sample.hypotheses.kink_size == 0)).any():
            prior = self.state.posteriors.prior_in_units(self.direction)
            high = np.minimum(sample.components.high, np.log2(narrowest).round() - 1)
            ranks = is_short.cumsum(axis=1)
            levels = np.maximum(ranks - 0.5, 0) / ranks[:, -1:].clip(1)
            lengths = 2.0 ** prior.quantiles(levels * prior.between(-np.inf, high))
            sample.hypotheses.length[is_short] = lengths[is_short]
        return sample

    @cached_property
    def suitable(self) -> Array:
        """The ``(b, m)`` suitable steps of the draws, in rising order.

        The module's formula is a heuristic. The fit takes off the first terms of the bias, so the
        step falls only slowly with the noise. The step is also kept within the distance over which
        the draw describes the function, and short of any kink in the draw.
        """
        contrasts, sample, degree = self.contrasts, self.sample, self.contrasts.degree
        draws, length = sample.hypotheses, sample.hypotheses.length
        # This is the variance of the mean of all the runs, if they were made at the length scale.
        busiest = contrasts.distance[contrasts.busiest][:, None]
        variance = (contrasts.run_variance[contrasts.busiest] / self.allowance)[:, None]
        noise = variance * (length / busiest) ** contrasts.noise_power[:, None]
        noise += contrasts.floor[:, :1]
        snr = draws.amplitude / np.sqrt(noise + draws.rough_at(length) ** 2)
        resolved = (SEARCH.resolution / snr) ** (1 / (degree + 2))
        share = np.minimum(2 * snr ** (-1 / (degree + 5)), resolved)
        end = reach(sample) / np.where(sample.is_unresolved, 4, 1)
        end = np.minimum(end, np.where(draws.kink_size, np.abs(draws.kink_place), np.inf))
        return np.sort(np.minimum(length * np.minimum(share, 1.3), end), axis=1)

    @cached_property
    def furthest(self) -> Array:
        """The widest step to try in this round.

        If some step has shown a significant change, it is `SEARCH.widening` times the widest so
        far. If none has, that factor grows with the number of steps tried, and the step is at least
        half of ``max(abs(x), 1)``. Under noise it stops at `_turning`.
        """
        contrasts, tried = self.contrasts, self.contrasts.distance[:, -1]
        growth = np.clip(contrasts.n_steps**2 / 2, SEARCH.widening, SEARCH.no_signal_widening)
        of_x = np.maximum(self.state.directions.origin[self.direction], 1) / self._unit
        without_signal = np.maximum(growth * tried, of_x / 2)
        furthest = np.where(contrasts.has_no_signal, without_signal, SEARCH.widening * tried)
        furthest = np.where(contrasts.is_exact, furthest, np.minimum(furthest, self._turning))
        return np.minimum(furthest, self.widest)

    @property
    def _turning(self) -> Array:
        """The step from which on all quotients are far larger than the derivative, or infinity.

        Such quotients are mostly bias. The fit could take off the bias of a polynomial, but a
        bounded term that is added to the polynomial would be lost at those steps.
        """
        contrasts, own = self.contrasts, self.posterior.components
        size = self.posterior.quantile(np.abs(own.mean) + EVIDENCE.significant * own.deviation)
        most = SEARCH.outgrown * size[:, None] * np.abs(contrasts.terms[..., 0])
        last = (contrasts.distance * (contrasts.least[..., 0] < most)).max(axis=1, keepdims=True)
        return np.where(contrasts.distance > last, contrasts.distance, np.inf).min(axis=1)

    @property
    def is_undecided(self) -> Array:
        """Whether the suitable steps are still widely spread, or lie beyond `furthest`.

        The narrowest and the widest draw are ignored.
        """
        low, high = self.suitable[:, 1], np.minimum(self.suitable[:, -2], self.furthest)
        can_widen = self.furthest > 1.5 * self.contrasts.distance[:, -1]
        return (high > SEARCH.settled * low) | (low > self.furthest) & can_widen

    def _candidates(self) -> Orders:
        """Return c steps of the grid that span the suitable ones evenly, as orders of no runs."""
        contrasts, grid, direction = self.contrasts, self.state.grid, self.direction[:, None]
        high = np.minimum(SEARCH.widening * self.suitable[:, -2], self.furthest)
        # Noise that shrinks with the step makes narrow ones cheap.
        narrowing = SEARCH.widening ** (1 + contrasts.noise_power / 2)
        low = np.minimum(self.suitable[:, 0], high / 2) / narrowing
        low, high = grid.index(self.direction, np.array([low, high]) * self._unit)[..., None]
        stride = 2.0 ** np.ceil(np.log2(np.maximum((high - low) / (SEARCH.n_candidates + 1), 1)))
        indices = stride * (np.floor(high / stride + 0.3) - np.arange(SEARCH.n_candidates)[::-1])
        # Far below the narrowest step that has shown a change there is only noise, in which an
        # outlier would pass for a steep slope. Noise that shrinks with the step is exempt.
        least = np.nan_to_num(contrasts.first_change, posinf=0) / SEARCH.below_change
        least = np.where(contrasts.noise_power == 0, least, 0) * self._unit
        indices = np.maximum(indices, grid.index(self.direction, least + 1e-300).round()[:, None])
        steps = grid.at_index(direction, indices) / self._unit[:, None]
        return self.orders_at(steps, np.zeros(steps.shape, int), on_grid=False)

    @cached_property
    def allocation(self) -> tuple[Orders, Allocation]:
        """The candidate steps, and the best division among them of all the runs that are left."""
        contrasts, candidates = self.contrasts, self._candidates()
        offsets = self.state.directions.offsets(*candidates[:3])
        planned = contrasts.planned(offsets / self._unit[:, None, None])
        # Runs that have been made count for the nearest candidate.
        gaps = np.abs(np.log(contrasts.distance[..., None] / planned.distance[:, None]))
        is_nearest = gaps.argmin(axis=2)[..., None] == np.arange(SEARCH.n_candidates)
        made = (contrasts.count[:, None] @ (is_nearest & (gaps < np.log(GRID.ratio))))[:, 0]
        n_left = np.maximum(self.allowance - self.n_made, 1)
        return candidates, allocate(planned, self.sample, made, n_left)

    def best_orders(self, n_runs: Array, least_repeats: int) -> Orders:
        """Order `n_runs` runs for each slice, in the proportions of the `allocation`.

        A step is dropped if its share is tiny, or too small for about `least_repeats` runs. The
        step with the largest share is always kept.
        """
        candidates, (shares, _) = self.allocation
        least = np.maximum(SEARCH.least_share, (least_repeats - 1) / np.maximum(n_runs, 1))[:, None]
        shares = shares * (shares >= np.minimum(least, shares.max(axis=1, keepdims=True)))
        return candidates._replace(n_runs=apportion(shares, n_runs))
