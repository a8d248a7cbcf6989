"""Rules that add narrow steps for a noisy function, as a check on the fitted model.

A derivative is a limit, but the Gaussian process that chooses most steps knows only the steps that
have been tried. A feature that lies inside the narrowest of them, such as a wiggle on a trend,
would go unseen. So `search.round` also applies these rules, which spend a few runs closer to x.

Each rule takes the `Search` of b *slices*, which are outputs along directions through x. It returns
`Orders`, which are ``(b, c)`` requests for runs at c steps, with 0 runs where a step is not wanted.
The argument `n_repeats` is the number of runs for each new step.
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
    narrowest step whose change exceeds `SEARCH.strong_signal` standard deviations of one value. To
    predict where to stop, it takes the change to be proportional to the step.
    """
    contrasts, indices = search.contrasts, np.arange(1, SEARCH.descent_at_once + 1)
    deviation = contrasts.deviation[:, None]
    snr = contrasts.clear_change / (deviation + 1e-100)
    is_strong = (snr > SEARCH.strong_signal) & (deviation > 0)
    first = np.arange(len(snr)), is_strong.argmax(axis=1)
    start = contrasts.distance[first][:, None]
    steps = start / SEARCH.descent**indices
    is_wanted = snr[first][:, None] > SEARCH.strong_signal * SEARCH.descent ** (indices - 1)
    # The descent ends above the next narrower step that has been tried already.
    next_tried = (contrasts.distance * (contrasts.distance < start)).max(axis=1)
    is_wanted &= steps > GRID.ratio * np.maximum(next_tried, search.least)[:, None]
    is_wanted &= (is_strong.any(axis=1) & ~contrasts.is_integer)[:, None]
    return search.orders_at(steps, n_repeats * is_wanted, on_grid=True)


def direct_descent(search: Search, n_repeats: int) -> Orders:
    """Order a smaller ``delta`` for a `Direct` oracle whose bias still rivals its value.

    Such an oracle returns an estimate whose bias vanishes with ``delta``. If that bias is large, it
    is modelled as a power law with a pole at a negative step (`warps.with_pole_behind`). The steps
    must then get nearer to 0 than that pole is.
    """
    narrowest, pole = search.contrasts.distance[:, :1], search.contrasts.room[:, :1]
    steps = np.minimum(pole / DIRECT.below_pole**search.state.setting.step_power, narrowest)
    return search.orders_at(steps, n_repeats * (GRID.ratio * steps < narrowest), on_grid=True)


def close_look(search: Search, n_repeats: int) -> list[Orders]:
    """Order a few steps that are small beside the input's size, if none so far is near them.

    The `descent` ends where a broad trend sinks into the noise. A narrow feature that has died away
    at those steps would be missed, however far it stands above the noise. This rule is only for
    noisy first derivatives along real inputs, with enough runs to spare.
    """
    contrasts = search.contrasts
    is_wanted = (search.allowance >= SEARCH.fewest_to_look_close) & ~contrasts.is_exact
    is_wanted &= ~contrasts.is_integer
    # With several inputs the first runs are needed to plan runs that move them all at once.
    if search.state.setting.p > 1:
        is_wanted &= search.n_made >= SEARCH.few_runs
    if contrasts.degree > 1 or not is_wanted.any():
        return []
    low, high = SEARCH.close_shares
    places, gap = np.linspace(0, 1, SEARCH.n_close), np.log(high / low) / SEARCH.n_close / 2
    orders = search.untried(low * search.size, high * search.size * is_wanted, places, gap)
    return [orders._replace(n_runs=orders.n_runs * n_repeats)]


def may_be_overshot(search: Search) -> Array:
    """Return whether each slice's steps may all be too wide to see the function change.

    The signs are an insignificant derivative, and no change at the step with the most runs once
    there are enough runs to tell. A narrow bump around x looks like that. A mixed derivative of a
    Hessian can vanish at wide steps while the function still changes, so it needs only the first
    sign.
    """
    summary, contrasts = search.posterior.summary, search.contrasts
    is_insignificant = abs(summary.value) < EVIDENCE.significant * summary.deviation
    is_unchanged = ~contrasts.has_changed[contrasts.busiest] & (search.n_made >= SEARCH.few_runs)
    return is_insignificant & (is_unchanged | search.state.directions.is_mixed[search.direction])


def for_short_lengths(search: Search, n_runs: Array) -> Orders:
    """Spread `n_runs` evenly over steps that would suit a function that bends very soon.

    They come from low quantiles of the prior for the length over which it bends.
    """
    prior = search.state.posteriors.prior_in_units(search.direction)
    steps = SEARCH.first_share * 2.0 ** prior.quantiles(SEARCH.short_quantiles)
    return search.orders_at(steps, apportion(np.ones(steps.shape), n_runs), on_grid=True)
