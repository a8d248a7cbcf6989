"""When a slice's answer may not be the one that the user means, and what to do about it."""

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
# No doubt, and then one text for each sign in `warning_codes`. The first that applies is given.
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
    """For each slice, an index into `WARNINGS`."""
    own, distance, domain = posterior.hypotheses, contrasts.distance, state.setting.domain
    first_change = contrasts.first_change[:, None]
    is_corner = (own.kink_size > 0) | EACH.is_ramp[own.shape.astype(int)]
    # The descent stops where the change sinks into the noise, so a corner within that is at x.
    has_strong_signal = contrasts.clear_change > SEARCH.strong_signal * contrasts.deviation[:, None]
    resolved = np.where(has_strong_signal, distance, np.inf).min(axis=1, keepdims=True)
    resolved = np.where(np.isinf(resolved), first_change, resolved)
    is_at_x = is_corner & (own.nearest_bend < resolved) & np.isfinite(first_change)
    # Without noise, it takes a change at the narrowest step, and steps to both sides.
    is_seen = contrasts.is_present[..., 1].any(axis=1) & contrasts.has_changed[:, 0]
    is_at_x &= (is_seen | ~contrasts.is_exact)[:, None]
    is_broken = posterior.probability(is_at_x | posterior.is_unresolved) > 0.5
    is_broken |= _jumps_at_x(contrasts)

    # Paired runs show no level, so two wide steps can agree with a curvature of any size.
    is_unchecked = domain.crn & contrasts.has_slope & ~contrasts.is_exact & (contrasts.n_steps <= 2)

    extent = np.minimum(posterior.quantile(own.length), distance[:, -1])
    is_plateau = np.isfinite(contrasts.plateau) & (
        EVIDENCE.fewest_plateaus * contrasts.plateau > 2 * extent
    )

    # Noise may hide that a plateau is one of many. Then no shape reaches to its edge.
    is_cut_off = posterior.probability(posterior.components.inside < first_change) > 0.5
    if (is_cut_off := is_cut_off & contrasts.has_strong_signal & (contrasts.degree == 1)).any():
        has_moved = np.abs(contrasts.rises) > EVIDENCE.high_snr * contrasts.deviation[:, None, None]
        is_cut_off &= np.all(has_moved.any(axis=1), axis=1) & ~contrasts.is_exact

    # One idle input is no surprise. If all are, every step may have overshot.
    far = state.grid.widest[direction] / contrasts.step_unit / SEARCH.widening
    is_flat = contrasts.has_no_signal & (distance[:, -1] > far) & (contrasts.deviation > 0)
    is_flat &= state.posteriors.slices is not None and state.posteriors.slices.has_no_signal.all()

    if domain.crn:  # the allowance for unseen jumps can hide a change that all the pairs share
        agreement = np.abs(np.sign(contrasts.mean[..., 0]).sum(axis=1))
        is_flat &= agreement < contrasts.n_steps

    is_staircase = posterior.is_rough & (contrasts.degree == 1)
    for row in np.flatnonzero(is_staircase):
        is_staircase[row] = _is_rounded(contrasts.take(np.array([row])), domain.x[direction[row]])
    signs = [is_unchecked, is_broken, is_staircase, is_plateau, is_cut_off, is_flat]
    return np.select(signs, list(range(1, len(WARNINGS)))) * ~contrasts.is_integer


def as_warnings(warning_code: Array, name: Callable[[int], str]) -> Array:
    """The texts for ``(k, entries)`` doubts."""
    warnings = np.full(warning_code.shape, "", object)
    for j, entry in np.argwhere(warning_code > 0).tolist():
        warnings[j, entry] = WARNINGS[int(warning_code[j, entry])].format(name=name(entry))
    return warnings


def _jumps_at_x(contrasts: Contrasts) -> Array:
    """The narrowest steps all changed alike, and by too much for one stair of many."""
    mean, distance = contrasts.mean[..., 0], contrasts.distance
    slack = np.abs(mean[:, :1]) / EVIDENCE.high_snr
    is_alike = np.abs(mean - mean[:, :1]) + contrasts.stderr[..., 0] < slack
    is_level = (is_alike.cumprod(axis=1) * distance).max(
        axis=1
    ) > EVIDENCE.constant_over * distance[:, 0]
    is_large = EVIDENCE.fewest_plateaus * np.abs(mean[:, 0]) > np.abs(mean).max(axis=1)
    return is_level & is_large & (contrasts.degree == 1)


def _is_rounded(one: Contrasts, origin: float) -> bool:
    """Whether neighbouring points tie just where `int` or `round` would make them equal."""
    points = origin + np.append(0, one.distance[..., None] * one.step_unit * [1, -1])
    values = np.append(0, one.rises)
    order = np.argsort(points + 0 * values)[: np.isfinite(values).sum()]
    noise = np.sqrt(one.deviation**2 + one.floor.max())
    ties = np.abs(np.diff(values[order])) < 2 * EVIDENCE.significant * noise
    alike = np.diff(np.floor(points[order] + [[0], [0.5]])) == 0
    agreement = (ties == alike).mean(axis=1).max()
    is_wide = (ties & (np.diff(points[order]) > EVIDENCE.wide_tie)).any()
    return bool(is_wide and 1 < ties.sum() < len(ties) - 1 and agreement > EVIDENCE.as_if_rounded)
