"""What the runs along the axes tell the joint runs: each input's length scale and slope."""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import JOINT
from skbv.adaptive.state import State


def joint_lengths(state: State) -> Array:
    """Return the ``(p,)`` length scales, capped at a quantile of the prior that the inputs share.

    A linear input could take a wide step alone, but its interactions would bias the other slopes.
    The cap is lower for an unbounded input with no signal, which may have a weak, short wave.
    """
    posteriors = state.posteriors
    is_flat = posteriors.is_fitted & np.isinf(state.directions.room).all(axis=1)
    if posteriors.slices:
        is_flat &= ~posteriors.any_slice(~posteriors.slices.has_no_signal)
    usual, short = posteriors.prior.quantiles(JOINT.modest_quantiles).T
    return np.minimum(posteriors.length, 2.0 ** np.where(is_flat, short, usual))


def axis_slopes(state: State) -> tuple[Array, Array]:
    """Return the ``(k, p)`` slopes and their standard errors, or 0 and infinity if not fitted."""
    posteriors, shape = state.posteriors, (len(state.record.alive), state.setting.p)
    value, error = np.zeros(shape), np.full(shape, np.inf)
    if slices := posteriors.slices:
        summary, unit = posteriors.posterior.summary, posteriors.target_unit
        value[slices.output, slices.direction] = summary.value * unit
        error[slices.output, slices.direction] = summary.deviation * unit
    return value, error
