"""Warnings for derivatives that may not be what the user means, as at a kink or on a staircase.

`warning_codes` tests b *slices* at once, each of which is one output along one direction through x.
Every test gives a ``(b,)`` mask. It reads the *contrasts*, which are the measured changes of the
function at each step, and the posterior of the Gaussian process that was fitted to them. A
*staircase* is a function such as a rounded one, which jumps between flat *plateaus*.

A warning is passed around as a *code*, its index in `WARNINGS`, until `as_warnings` puts in the
name of the input.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.model.shapes import EACH
from skbv.adaptive.settings import EVIDENCE, SEARCH
from skbv.adaptive.state import State

_IF_A_COUNT = "If that input is a count, mark it with integrality=."
ROUNDED = (
    "Along {name} the function is a staircase with treads about 1 wide, as if the oracle rounds "
    f"that input. The slope given is that of its trend. {_IF_A_COUNT}"
)
# Code 0 is no warning. The others are in the order of the signs in `warning_codes`.
WARNINGS = (
    "",
    "The budget allowed only two steps along {name}, too few to check the scale of a second "
    "derivative. Raise the budget, or give x_scale.",
    "The function looks as if it has a kink or a jump at x along {name}, where it would have no "
    "derivative; or else no step was narrow enough to show its scale. Move x off it, or use "
    "strategy='forward' or 'backward' for one side's slope. If it is only steep there, give "
    f"x_scale or a larger budget. {_IF_A_COUNT}",
    ROUNDED,
    "Along {name} the function is constant near x, where its slope is 0, and changes on both "
    "sides. The slope given is a rough trend across a few wide plateaus. If the output is rounded, "
    f"return more digits. {_IF_A_COUNT}",
    "Along {name} the function is flat near x, and changes abruptly on both sides. The slope given "
    "is that of the flat part. If the output is rounded and you mean its trend, return more "
    f"digits, or give min_step. {_IF_A_COUNT}",
    "No step along {name} showed any change above the noise, so the result cannot be told "
    "from 0. Steps stay near x. If the function changes only over a longer distance, or over a "
    "far shorter one, give that distance as x_scale.",
)


def warning_codes(
    contrasts: Contrasts, posterior: Posterior, state: State, direction: Array
) -> Array:
    """Return the code of the first warning that applies to each slice, or 0 if none does.

    `direction` holds the number of each slice's direction. Integer inputs get no warnings.
    """
    domain = state.setting.domain
    # Under common random numbers the runs do not show the mean at x, so two wide steps can agree
    # with any curvature.
    is_unchecked = domain.crn & contrasts.has_slope & ~contrasts.is_exact & (contrasts.n_steps <= 2)
    is_rounded = posterior.is_rough & (contrasts.degree == 1)
    for row in np.flatnonzero(is_rounded):
        is_rounded[row] = _is_rounded(contrasts.take(np.array([row])), domain.x[direction[row]])
    # A trend is only rough if few plateaus fit within the length over which the function bends, or
    # within the widest step if that is less.
    extent = np.minimum(posterior.quantile(posterior.hypotheses.length), contrasts.distance[:, -1])
    has_few_plateaus = np.isfinite(contrasts.plateau)
    has_few_plateaus &= EVIDENCE.fewest_plateaus * contrasts.plateau > 2 * extent
    signs = [
        is_unchecked,
        _bends_at_x(contrasts, posterior) | _jumps_at_x(contrasts),
        is_rounded,
        has_few_plateaus,
        _is_between_edges(contrasts, posterior),
        _is_all_noise(contrasts, state, direction),
    ]
    return np.select(signs, list(range(1, len(WARNINGS)))) * ~contrasts.is_integer


def as_warnings(codes: Array, name: Callable[[int], str]) -> Array:
    """Return the texts for ``(k, entries)`` codes, with each entry's `name` put in."""
    warnings = np.full(codes.shape, "", object)
    for j, entry in np.argwhere(codes > 0).tolist():
        warnings[j, entry] = WARNINGS[int(codes[j, entry])].format(name=name(entry))
    return warnings


def _bends_at_x(contrasts: Contrasts, posterior: Posterior) -> Array:
    """Return whether the function probably has a kink at x, or bends within the narrowest step.

    A kink counts as being at x if it is nearer than the first step that shows a change.
    """
    own, first_change = posterior.hypotheses, contrasts.first_change[:, None]
    is_corner = (own.kink_size > 0) | EACH.is_ramp[own.shape.astype(int)]
    is_at_x = is_corner & (own.nearest_bend < first_change) & np.isfinite(first_change)
    # Without noise, a kink counts only if the narrowest step shows a change, and some step has gone
    # to both sides of x.
    is_seen = contrasts.is_present[..., 1].any(axis=1) & contrasts.has_changed[:, 0]
    is_at_x &= (is_seen | ~contrasts.is_exact)[:, None]
    return posterior.probability(is_at_x | posterior.is_unresolved) > 0.5


def _is_between_edges(contrasts: Contrasts, posterior: Posterior) -> Array:
    """Return whether a noisy slope comes from a flat stretch, with large changes on both sides.

    That is so if the fit probably describes only steps that show no change. The noise may then hide
    that x is on one plateau of many.
    """
    is_cut_off = posterior.components.inside < contrasts.first_change[:, None]
    has_moved = np.abs(contrasts.rises) > EVIDENCE.high_snr * contrasts.deviation[:, None, None]
    has_edges = np.all(has_moved.any(axis=1), axis=1) & contrasts.has_strong_signal
    is_noisy_slope = ~contrasts.is_exact & (contrasts.degree == 1)
    return (posterior.probability(is_cut_off) > 0.5) & has_edges & is_noisy_slope


def _is_all_noise(contrasts: Contrasts, state: State, direction: Array) -> Array:
    """Return whether no slice has shown a change, although this one's steps neared their limit.

    One input without an effect is no surprise. If none has an effect, all the steps may have been
    far too wide or too narrow.
    """
    far = state.grid.widest[direction] / contrasts.step_unit / SEARCH.widening
    has_gone_far = contrasts.distance[:, -1] > far
    is_flat = contrasts.has_no_signal & has_gone_far & (contrasts.deviation > 0)
    is_flat &= state.posteriors.slices is not None and state.posteriors.slices.has_no_signal.all()
    if state.setting.domain.crn:
        # Under common random numbers the standard errors allow for jumps that no run has met, and
        # can hide a real change. So there is no warning if it has the same sign at all steps.
        is_flat &= np.abs(np.sign(contrasts.mean[..., 0]).sum(axis=1)) < contrasts.n_steps
    return is_flat


def _jumps_at_x(contrasts: Contrasts) -> Array:
    """Return whether the function seems to jump at x itself.

    The change must be about the same at all the narrowest steps, where a slope would make it grow.
    It must also be too large a share of the largest change to be one stair of many.
    """
    mean, distance = contrasts.mean[..., 0], contrasts.distance
    slack = np.abs(mean[:, :1]) / EVIDENCE.high_snr
    is_alike = np.abs(mean - mean[:, :1]) + contrasts.stderr[..., 0] < slack
    alike_up_to = (is_alike.cumprod(axis=1) * distance).max(axis=1)
    is_constant = alike_up_to > EVIDENCE.constant_over * distance[:, 0]
    is_large = EVIDENCE.fewest_plateaus * np.abs(mean[:, 0]) > np.abs(mean).max(axis=1)
    return is_constant & is_large & (contrasts.degree == 1)


def _is_rounded(one: Contrasts, origin: float) -> bool:
    """Return whether the oracle seems to apply `int` or `round` to this input.

    `one` holds the contrasts of a single slice, and `origin` is the input's value at x. The test is
    whether neighbouring points have equal values just where rounding would make them equal.
    """
    points = origin + np.append(0, one.distance[..., None] * one.step_unit * [1, -1])
    values = np.append(0, one.rises)
    tried = np.flatnonzero(np.isfinite(values))
    order = tried[points[tried].argsort()]
    noise = np.sqrt(one.deviation**2 + one.floor.max())
    ties = np.abs(np.diff(values[order])) < 2 * EVIDENCE.significant * noise
    alike = np.diff(np.floor(points[order] + [[0], [0.5]])) == 0
    agreement = (ties == alike).mean(axis=1).max()
    is_wide = (ties & (np.diff(points[order]) > EVIDENCE.wide_tie)).any()
    return bool(is_wide and 1 < ties.sum() < len(ties) - 1 and agreement > EVIDENCE.as_if_rounded)
