"""Choose the next runs for a function that has no noise, or whose roughness outweighs its noise.

A *slice* is one output along one direction through x. It is *exact* if it has shown no noise, and
*rough* if it has fine detail that repeats exactly, as a rounded output does. A *staircase* is a
rough slice that jumps between flat or smooth pieces, its *treads*. `search.round` passes in the
`Search` of b slices, with the posterior of a Gaussian process for each, and gets back `Orders`,
which are requests for runs at given steps.

Repeating a run cannot average such detail away, so each run takes a new step. New steps first
*survey* the wider steps that have not been tried. They then *refine* the estimate, around the steps
that suit the posterior. Repeats serve only to look for rare events, which would show that the
oracle is noisy after all.

The *length scale* is the distance over which the function bends.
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
    # As long as a survey has steps left to try, it takes the place of the refinement. A survey
    # around the edge of a tread in turn takes the place of the survey of wider steps.
    ranges = [_range_to_survey(search)]
    if contrasts.degree == 1 and contrasts.is_staircase.any():
        ranges.append(_range_beyond_tread(search))
    for low, high in ranges:
        survey = search.untried(low, high, np.linspace(0, 1, n_new), np.log(GRID.ratio))
        is_surveying = survey.n_runs.any(axis=1, keepdims=True)
        orders = Orders(*(np.where(is_surveying, *both) for both in zip(survey, orders)))
    # Roughness that is independent from point to point averages away over many steps. Roughness
    # like a Brownian path hardly does, so it gets fewer steps in all.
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
        # A `Direct` oracle's noise grows as its parameter delta falls, so what passes for fine
        # detail may be noise. Its three narrowest steps are then repeated instead.
        has_detail = posterior.is_rough | (posterior.probability(posterior.is_unresolved) > 0.5)
        has_detail &= contrasts.is_exact
        is_chosen[has_detail] = np.arange(is_chosen.shape[1]) < 3
        missing = DIRECT.narrow_repeats - contrasts.count[:, :3].sum(axis=1)
        n_runs = np.where(has_detail, np.maximum(n_runs, missing), n_runs)
    is_chosen[:, 0] |= ~is_chosen.any(axis=1)
    return search.orders_at(contrasts.distance, apportion(is_chosen, n_runs), on_grid=False)


def _range_to_refine(search: Search) -> tuple[Array, Array]:
    """Return the narrowest and the widest step with which to refine each slice's estimate.

    They come from ``search.suitable``, the steps that suit the draws from the posterior.
    """
    contrasts, posterior, suitable = search.contrasts, search.posterior, search.suitable
    narrowest, is_rough = contrasts.distance[:, 0], posterior.is_rough
    # A round goes at most the factor `exact_descent` below the narrowest step so far. The steps
    # then stay evenly spread, and show at which one any roughness begins.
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
    """Return whether each slice needs no new steps for refinement.

    That is so if it is not rough, and is either precise enough already or noisy. The steps of noisy
    slices are chosen elsewhere.
    """
    contrasts, summary = search.contrasts, search.posterior.summary
    usual = np.minimum(search.suitable[:, POSTERIOR.n_draws // 2], search.furthest)
    rounding = np.sqrt(contrasts.floor[:, 0]) / usual**contrasts.degree
    is_precise = summary.scale < np.maximum(SEARCH.precise * np.abs(summary.value), 10 * rounding)
    is_precise &= contrasts.n_steps >= 4
    return ~search.posterior.is_rough & (~contrasts.is_exact | is_precise)


def _range_to_survey(search: Search) -> tuple[Array, Array]:
    """Return the range of wider steps that is yet to be tried. It is empty for a noisy slice.

    A narrow step can be trusted only if it predicts wider ones, and without noise nothing else
    would lead the steps off a flat tread. So they go on towards the length scale. On a staircase
    they also span the input's size and many treads, and if no step has shown a change they go as
    far as is allowed.
    """
    contrasts, posterior = search.contrasts, search.posterior
    tried = contrasts.distance[:, -1]
    stop = posterior.quantile(posterior.hypotheses.length) / SEARCH.widening / 2
    across = np.maximum(2 * search.size, SEARCH.near_treads**2 * contrasts.first_change)
    is_smooth = contrasts.has_changed[:, 0] & ~contrasts.wants_trend
    stop = np.minimum(np.where(is_smooth, stop, np.maximum(stop, across)), search.widest)
    return 2 * tried, np.minimum(stop, SEARCH.no_signal_widening * tried) * contrasts.is_exact


def _range_beyond_tread(search: Search) -> tuple[Array, Array]:
    """Return a range of steps around the narrowest that has shown a change on a staircase.

    Without several steps there, a feature just beyond x's tread would pass for roughness. The range
    is empty for other slices.
    """
    contrasts = search.contrasts
    has_tread = contrasts.is_staircase & ~contrasts.has_no_signal
    first = np.where(has_tread, contrasts.first_change, 1)
    # The first steps came from `ladder`, whose steps are far apart. So the tread may end well
    # before the first step that showed a change.
    low = np.clip(search.least, first / LADDER.ratio, first)
    return low, np.minimum(SEARCH.near_treads * first, search.widest) * has_tread
