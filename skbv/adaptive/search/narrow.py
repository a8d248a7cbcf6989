"""Plain rules that order narrower steps under noise than the step model would ask for.

A derivative is a limit, but the model knows only the steps that have been tried. A feature that
lies inside the narrowest of them, such as a wiggle on a trend, would go unseen. Each rule here
takes the `Search` of b slices, which are outputs along directions, and returns ``(b, c)`` orders.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.search.orders import Orders, apportion
from skbv.adaptive.search.slices import Search
from skbv.adaptive.settings import DIRECT, EVIDENCE, GRID, SEARCH


def descent(search: Search, n_repeats: int) -> Orders:
    """Order ever narrower steps, down to where the function's change sinks into the noise.

    Any feature that stands above the noise then lies among the steps. The descent starts from the
    narrowest step with a strong signal, and takes the change to be proportional to the step.
    """
    contrasts, indices = search.contrasts, np.arange(1, SEARCH.descent_at_once + 1)
    deviation = contrasts.deviation[:, None]
    snr = contrasts.clear_change / (deviation + 1e-100)
    is_strong = (snr > SEARCH.strong_signal) & (deviation > 0)
    first = np.arange(len(snr)), is_strong.argmax(axis=1)
    start = contrasts.distance[first][:, None]
    steps = start / SEARCH.descent**indices
    is_wanted = snr[first][:, None] > SEARCH.strong_signal * SEARCH.descent ** (indices - 1)
    # It ends above the next step that has been tried already.
    next_tried = (contrasts.distance * (contrasts.distance < start)).max(axis=1)
    is_wanted &= steps > GRID.ratio * np.maximum(next_tried, search.least)[:, None]
    is_wanted &= (is_strong.any(axis=1) & ~contrasts.is_integer)[:, None]
    return search.orders_at(steps, n_repeats * is_wanted, on_grid=True)


def direct_descent(search: Search, n_repeats: int) -> Orders:
    """Order a smaller ``delta`` for a `Direct` oracle whose bias still rivals its value.

    Such an oracle has a pole behind 0 (`warps.with_pole_behind`), and the steps must get nearer to
    0 than that pole is.
    """
    narrowest, pole = search.contrasts.distance[:, :1], search.contrasts.room[:, :1]
    steps = np.minimum(pole / DIRECT.below_pole**search.state.setting.step_power, narrowest)
    return search.orders_at(steps, n_repeats * (GRID.ratio * steps < narrowest), on_grid=True)


def close_look(search: Search, n_repeats: int) -> list[Orders]:
    """Order a few steps that are small beside the input's size, if none so far is near them.

    The `descent` ends where a broad trend sinks into the noise. A narrow feature that has died
    away by then would be missed, however far it stands above the noise.
    """
    contrasts = search.contrasts
    is_wanted = (search.allowance >= SEARCH.fewest_to_look_close) & ~contrasts.is_exact
    is_wanted &= ~contrasts.is_integer
    if search.state.setting.p > 1:  # The first runs are needed to plan any joint ones.
        is_wanted &= search.n_made >= SEARCH.few_runs
    if contrasts.degree > 1 or not is_wanted.any():
        return []
    low, high = SEARCH.close_shares
    places, gap = np.linspace(0, 1, SEARCH.n_close), np.log(high / low) / SEARCH.n_close / 2
    orders = search.untried(low * search.size, high * search.size * is_wanted, places, gap)
    return [orders._replace(n_runs=orders.n_runs * n_repeats)]


def may_be_overshot(search: Search) -> Array:
    """Return whether the derivative is insignificant and the busiest step shows no change.

    A bump that every step has overshot looks like that. A mixed derivative can vanish at wide steps
    while the function still changes, so it needs only the first sign.
    """
    summary, contrasts = search.posterior.summary, search.contrasts
    is_insignificant = abs(summary.value) < EVIDENCE.significant * summary.deviation
    is_unchanged = ~contrasts.has_changed[contrasts.busiest] & (search.n_made >= SEARCH.few_runs)
    return is_insignificant & (is_unchanged | search.state.directions.is_mixed[search.direction])


def for_short_lengths(search: Search, n_runs: Array) -> Orders:
    """Spread `n_runs` evenly over steps that suit low quantiles of the length scale's prior."""
    prior = search.state.posteriors.prior_in_units(search.direction)
    steps = SEARCH.first_share * 2.0 ** prior.quantiles(SEARCH.short_quantiles)
    return search.orders_at(steps, apportion(np.ones(steps.shape), n_runs), on_grid=True)
