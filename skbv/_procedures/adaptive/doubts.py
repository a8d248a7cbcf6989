"""When a curve's answer may not be the one that the user means, and what to do about it."""

from __future__ import annotations

import numpy as np

from skbv._models.lines.kernels import Roughness
from skbv._models.lines.posterior import FEWEST_PLATEAUS, Posterior
from skbv._models.lines.readings import Readings
from skbv._typing import Array

_LIKE_WHOLE = 0.55, 1.9  # plateaus of a width in this range may be those of int() or round()
_IF_A_COUNT = "If that input is a count, mark it with integrality=."
TEXTS = (
    "",
    "The function looks as if it has a kink or a jump at x along {name}, where it would have no "
    "derivative; or else no step was narrow enough to show its scale. Move x off it, or use "
    "strategy='forward' or 'backward' for one side's slope. If it is only steep there, give "
    f"x_scale or a larger budget. {_IF_A_COUNT}",
    "The budget allowed only two steps along {name}, too few to check the scale of a second "
    "derivative. Raise the budget, or give x_scale.",
    "Along {name} the function is constant near x, where its slope is 0, and changes on both "
    "sides. The slope given is a rough trend across a few wide plateaus. If the output is rounded, "
    f"return more digits. {_IF_A_COUNT}",
    "Along {name} the function is a staircase with plateaus about 1 wide, as if the oracle rounds "
    f"that input. The slope given is that of a curve through it. {_IF_A_COUNT}",
)


def doubts(readings: Readings, posterior: Posterior, *, crn: bool) -> Array:
    """For each curve, an index into `TEXTS`."""
    own, distance, value = posterior.hypotheses, readings.distance, posterior.summary.value
    first_change = np.where(readings.has_changed, distance, np.inf).min(axis=1, keepdims=True)
    is_at_x = (
        (own.kink_size > 0) & (np.abs(own.kink_place) < first_change) & np.isfinite(first_change)
    )
    is_at_x &= (
        readings.is_present[..., 1].any(axis=1, keepdims=True) & readings.has_changed[:, :1]
        | ~readings.is_exact[:, None]
    )
    is_broken = posterior.chance_of(is_at_x | posterior.is_unresolved) > 0.5

    # Paired runs show no level, so two wide steps can agree with a curvature of any size.
    is_unchecked = (
        crn
        & readings.has_slope
        & ~readings.is_exact
        & (readings.is_present[..., 0].sum(axis=1) <= 2)
    )

    extent = np.minimum(posterior.quantile(own.length), distance[:, -1])
    is_plateau = np.isfinite(readings.plateau) & (FEWEST_PLATEAUS * readings.plateau > 2 * extent)

    is_white = (own.roughness == Roughness.WHITE) & (own.rough_size > 0)
    width = (
        posterior.quantile(own.rough_size) * 12**0.5 / (np.abs(value) + 1e-200) * readings.step_unit
    )
    is_staircase = (readings.degree == 1) & (posterior.chance_of(is_white) > 0.5)
    is_staircase &= (_LIKE_WHOLE[0] < width) & (width < _LIKE_WHOLE[1])
    signs = [is_unchecked, is_broken, is_staircase, is_plateau]
    return np.select(signs, [2, 1, 4, 3]) * ~readings.is_whole
