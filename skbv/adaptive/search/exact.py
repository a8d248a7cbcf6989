"""The next runs of slices that have shown no noise, or whose roughness outweighs their noise.

A *slice* is one output along one direction. It is *rough* if it has fine detail that repeats
exactly, as a rounded output does. A repeat cannot average such detail away, so each run takes a
new step: first to survey wider steps, and then to refine the estimate. Repeats serve only to look
for rare events, which would show that the oracle is noisy after all.
"""

from __future__ import annotations

import numpy as np
from scipy.constants import golden

from skbv._typing import Array
from skbv.adaptive.search.orders import Orders, apportion
from skbv.adaptive.search.slices import Search
from skbv.adaptive.settings import DIRECT, EVIDENCE, GRID, LADDER, POSTERIOR, SEARCH


def new_steps(search: Search) -> Orders:
    """Order one run at each of a few new steps, for each of the search's b slices."""
    contrasts, posterior = search.contrasts, search.posterior
    n_new = min(max(int(search.allowance.min()) // SEARCH.exact_rounds, 2), SEARCH.exact_at_once)
    # The golden ratio puts each round's steps between those of the rounds before.
    places = (np.arange(n_new) + (contrasts.n_steps * golden % 1)[:, None]) / n_new
    orders = search.untried(*_range_to_refine(search), places, 0.01)
    orders.n_runs[_is_finished(search)] = 0
    # A survey that has steps left to try replaces the orders before it.
    ranges = [_range_to_survey(search)]
    if contrasts.degree == 1 and contrasts.is_staircase.any():
        ranges.append(_range_beyond_tread(search))
    for low, high in ranges:
        survey = search.untried(low, high, np.linspace(0, 1, n_new), np.log(GRID.ratio))
        is_surveying = survey.n_runs.any(axis=1, keepdims=True)
        orders = Orders(*(np.where(is_surveying, *both) for both in zip(survey, orders)))
    # White roughness averages away over many steps, and the other kinds hardly do.
    is_brownian = posterior.probability(posterior.hypotheses.roughness > 0) > 0.5
    most = np.where(is_brownian, SEARCH.most_if_brownian, GRID.most_steps)
    room = (most - contrasts.n_steps) * ~contrasts.is_integer
    orders.n_runs[orders.n_runs.cumsum(axis=1) > room[:, None]] = 0
    return orders


def repeats(search: Search, n_runs: Array) -> Orders:
    """Spread `n_runs` over the three widest steps so far that lie within the length scale.

    Under common random numbers an event shows only if it falls between a run's two evaluations,
    which wide steps make likelier.
    """
    contrasts, posterior = search.contrasts, search.posterior
    length = posterior.quantile(posterior.hypotheses.length)
    is_within = (contrasts.distance <= length[:, None]) & contrasts.is_present[..., 0]
    is_chosen = is_within & (is_within[:, ::-1].cumsum(axis=1)[:, ::-1] <= 3)
    if search.state.setting.is_direct:
        # Its noise grows as delta falls, so what passes for detail at narrow steps may be noise.
        has_detail = posterior.is_rough | (posterior.probability(posterior.is_unresolved) > 0.5)
        has_detail &= contrasts.is_exact
        is_chosen[has_detail] = np.arange(is_chosen.shape[1]) < 3
        missing = DIRECT.narrow_repeats - contrasts.count[:, :3].sum(axis=1)
        n_runs = np.where(has_detail, np.maximum(n_runs, missing), n_runs)
    is_chosen[:, 0] |= ~is_chosen.any(axis=1)
    return search.orders_at(contrasts.distance, apportion(is_chosen, n_runs), on_grid=False)


def _range_to_refine(search: Search) -> tuple[Array, Array]:
    """Return the narrowest and the widest new step, from the range of the suitable ones."""
    contrasts, posterior, suitable = search.contrasts, search.posterior, search.suitable
    narrowest, is_rough = contrasts.distance[:, 0], posterior.is_rough
    # A descent by even strides shows at which step any roughness begins.
    half, deepest = suitable[:, 1] / 2, narrowest / SEARCH.exact_descent
    high = np.maximum(np.minimum(suitable[:, -3], search.furthest), ~is_rough * narrowest / 2)
    low = np.clip(half, deepest, high / SEARCH.widening)
    # Narrow steps tell the kind and the size of roughness, and wide ones the trend.
    low = np.where(is_rough, high / SEARCH.widening**2, low)
    # If the length scale may be below all the steps, only narrower ones can help.
    may_be_short = posterior.probability(posterior.is_unresolved) > EVIDENCE.suspect
    may_be_short &= ~contrasts.is_staircase
    return (
        np.where(may_be_short, np.minimum(half, deepest), low),
        np.where(may_be_short, np.minimum(high, narrowest), high),
    )


def _is_finished(search: Search) -> Array:
    """Return whether each slice is smooth, and either noisy or precise enough already."""
    contrasts, summary = search.contrasts, search.posterior.summary
    usual = np.minimum(search.suitable[:, POSTERIOR.n_draws // 2], search.furthest)
    rounding = np.sqrt(contrasts.floor[:, 0]) / usual**contrasts.degree
    is_precise = summary.scale < np.maximum(SEARCH.precise * np.abs(summary.value), 10 * rounding)
    is_precise &= contrasts.n_steps >= 4
    return ~search.posterior.is_rough & (~contrasts.is_exact | is_precise)


def _range_to_survey(search: Search) -> tuple[Array, Array]:
    """Return the range of wider steps that is yet to be tried. It is empty for a noisy slice.

    A narrow step counts only if it predicts wider ones, and without noise nothing else would lead
    the steps off a plateau. So they go on towards the length scale. On a staircase they also span
    the input's size and many treads, and with no change at all they go as far as is allowed.
    """
    contrasts, posterior = search.contrasts, search.posterior
    tried = contrasts.distance[:, -1]
    stop = posterior.quantile(posterior.hypotheses.length) / SEARCH.widening / 2
    across = np.maximum(2 * search.size, SEARCH.near_treads**2 * contrasts.first_change)
    is_smooth = contrasts.has_changed[:, 0] & ~contrasts.wants_trend
    stop = np.minimum(np.where(is_smooth, stop, np.maximum(stop, across)), search.widest)
    return 2 * tried, np.minimum(stop, SEARCH.no_signal_widening * tried) * contrasts.is_exact


def _range_beyond_tread(search: Search) -> tuple[Array, Array]:
    """Return a range of steps around a staircase's first change. It is empty for other slices."""
    contrasts = search.contrasts
    has_tread = contrasts.is_staircase & ~contrasts.has_no_signal
    first = np.where(has_tread, contrasts.first_change, 1)
    # The ladder skips rungs across a flat stretch, so the first change may lie well beyond its end.
    low = np.clip(search.least, first / LADDER.ratio, first)
    return low, np.minimum(SEARCH.near_treads * first, search.widest) * has_tread
