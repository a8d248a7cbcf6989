"""Each input's slope and length scale, as estimated from the runs that move one input at a time.

Those runs *along the axes* come before the *joint runs*, which move many inputs at once. An input's
*length scale* is the distance over which the function bends along it. The length scales set the
first steps of the joint runs and the prior for their bias, and the slopes are further data for
their fit. Shapes are for k outputs and p inputs.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import JOINT
from skbv.adaptive.state import State


def joint_lengths(state: State) -> Array:
    """Return the ``(p,)`` length scales for joint runs, each capped at a quantile of its prior.

    That prior reflects the other inputs' length scales. An input in which the function is linear
    could take a wide step alone, but in a joint run its interactions would bias the other slopes.
    The cap is lower for an input that has no bounds and has shown no significant effect, since the
    noise may hide a weak oscillation with a short period.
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
