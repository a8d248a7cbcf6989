"""Turn the posterior of a derivative into a value, a standard error and diagnostics.

A *slice* is one output along one direction through x. Its data are *contrasts*, two for each step:
the numerator of the difference quotient, and a second combination of the same values. The *step
model* (`skbv.adaptive.model`) has fitted a mixture of Gaussian processes to them. `report` calls
this module with the posteriors of b slices, each of up to s steps.

The value and its total error, from noise and bias together, come from the posterior. To say how
much of that error is noise, the value is treated as a linear estimator ``w' y`` of the contrasts y.
Here w is the mean, over draws from the posterior, of the kriging weights, which are the best linear
weights under one Gaussian process. With the covariance N of the contrasts' noise,

    stderr² = w' N w,

but the reported `stderr` never exceeds the total error. The total error is widened in three cases
in which the runs could not have shown the model to be wrong; see `_total_error`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.diagnostics import warning_codes
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.kriging import Kriging, reach
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.settings import DIRECT, POSTERIOR, SEARCH
from skbv.adaptive.state import State
from skbv.stats.limits import JITTER


class SliceEstimates(NamedTuple):
    """The ``(b,)`` results of the slices, in the user's units."""

    value: Array
    stderr: Array  # from noise alone
    total_stderr: Array  # from noise and bias
    dof: Array  # the degrees of freedom of total_stderr; infinite without noise
    mean_shift: Array  # the model's mean at x, less the plain mean of the evaluations there
    mean_stderr: Array  # the standard error of the model's mean at x
    noise: Array  # the standard deviation of one value at x
    grain: Array  # the standard deviation of any fine detail that repeats exactly, such as rounding
    scale: Array  # the distance over which the function bends
    is_trend: Array  # The value is the slope of the trend beneath such detail.
    warning_code: Array  # an index into `diagnostics.WARNINGS`
    on_centre: Array  # the correlation of the value's noise with the mean of the evaluations at x


class ByStep(NamedTuple):
    """The evidence for each slice, as arrays with a last axis for its steps."""

    n_runs: Array
    quotients: Array  # the mean difference quotients
    stderr: Array
    fitted: Array  # the model's quotients, or NaN beyond the steps that it describes
    # This is how much the step matters: the size of `first`, or without noise the weight of its
    # quotient in the value.
    influence: Array
    # These are the weights of the step's two contrasts times their standard errors, as signed
    # shares of the slice's stderr.
    first: Array
    second: Array


def slice_estimates(
    contrasts: Contrasts, posterior: Posterior, state: State, direction: Array
) -> tuple[SliceEstimates, ByStep]:
    """Return the results of b slices, and the evidence for them at each step.

    `direction` holds the ``(b,)`` number of each slice's direction.
    """
    summary, own, (b, s) = posterior.summary, posterior.hypotheses, contrasts.count.shape
    # One solve gives the weights w, the residuals of the contrasts, and what the contrasts say
    # about the error of the mean at x. `shared` is the effect of that error on each contrast.
    sample = posterior.sample(POSTERIOR.n_draws, posterior.components.deviation, summary.weights)
    kriging, shared = Kriging(contrasts, sample), contrasts.shared.reshape(b, 1, -1)
    right = np.stack([kriging.values, shared], axis=3).repeat(POSTERIOR.n_draws, axis=1)
    weights, solved = kriging.solve(right)
    weights, residuals = weights.mean(axis=1), solved[..., 0]
    stderr = np.sqrt(np.einsum("bi,bij,bj->b", weights, contrasts.noise_matrix, weights)) + 1e-300
    shares = weights.reshape(b, s, 2) * np.sqrt(contrasts.noise) / stderr[:, None, None]
    in_value = weights[:, ::2] * contrasts.terms[..., 0]
    on_centre = (weights * shared[:, 0]).sum(axis=1) / stderr
    # The error of the plain mean at x is treated as one more unknown, with a prior variance of 1.
    # Each draw gives it a posterior mean in `shifts`, and the variance ``1 - explained``.
    shifts, explained = np.moveaxis((solved * shared[..., None]).sum(axis=2), 2, 0)
    mean_variance = (1 - explained).clip(1e-6).mean(axis=1) + shifts.var(axis=1)
    # The fitted contrasts are the observed ones less these estimates of their noise.
    errors = (contrasts.noise_matrix @ residuals.mean(axis=1)[..., None]).reshape(b, s, 2)

    # The model works in scaled units. These two take a value and a derivative to the user's units.
    unit, target_unit = contrasts.unit, contrasts.target_unit
    scale = _total_error(contrasts, posterior, stderr, state, direction)
    dof = 1 / (1 / np.minimum(contrasts.dof + 2 * s, 1e9) + summary.inverse_dof)
    unit_at_x = unit if state.record.centre else np.nan
    at_x = np.abs(contrasts.shared).max(axis=(1, 2)) * unit_at_x
    is_made = contrasts.is_present[..., 0]
    to_quotient = target_unit[:, None] / np.where(is_made, contrasts.terms[..., 0], np.nan)
    length = posterior.quantile(own.length) * contrasts.step_unit
    is_modelled = contrasts.distance <= np.median(reach(sample), axis=1)[:, None]
    estimates = SliceEstimates(
        value=summary.value * target_unit,
        stderr=np.minimum(stderr, scale) * target_unit,
        total_stderr=scale * target_unit,
        dof=np.where(contrasts.is_exact, np.inf, dof),
        mean_shift=-shifts.mean(axis=1) * at_x,
        mean_stderr=np.sqrt(mean_variance) * at_x,
        noise=contrasts.deviation * unit_at_x,
        grain=posterior.quantile(own.rough_at(own.length)) * unit,
        scale=length ** (1 / state.setting.step_power),
        is_trend=posterior.is_rough,
        warning_code=warning_codes(contrasts, posterior, state, direction),
        on_centre=on_centre,
    )
    return estimates, ByStep(
        n_runs=contrasts.count,
        quotients=contrasts.mean[..., 0] * to_quotient,
        stderr=contrasts.stderr[..., 0] * np.abs(to_quotient),
        fitted=np.where(is_modelled, (contrasts.mean - errors)[..., 0] * to_quotient, np.nan),
        influence=np.abs(np.where(contrasts.is_exact[:, None], in_value, shares[..., 0])),
        first=shares[..., 0],
        second=shares[..., 1],
    )


def _total_error(
    contrasts: Contrasts, posterior: Posterior, stderr: Array, state: State, direction: Array
) -> Array:
    """Return the scale of each slice's total error, in the units of the contrasts.

    It is the scale of the posterior, and at least the share `JITTER` of the value. It is widened
    for a slice without noise, for features that the noise may hide (`unseen_features`), and for a
    `Direct` oracle whose bias is large.
    """
    summary = posterior.summary
    scale = np.maximum(summary.scale, JITTER * np.abs(summary.value))
    # Without noise the degrees of freedom are reported as infinite, so the scale itself must allow
    # for the heavy tails of Student's distribution.
    spread = summary.deviation * np.sqrt(1 + 2 / contrasts.is_present.sum(axis=(1, 2)))
    scale = np.where(contrasts.is_exact, np.maximum(scale, spread), scale)
    scale = np.hypot(scale, stderr * unseen_features(contrasts, state, direction))
    if not state.setting.is_direct:
        return scale
    # A `Direct` oracle returns a biased estimate itself. If its bias rivals its value, the model
    # puts a pole at the distance `room` behind 0. None of the model's shapes was designed for steps
    # as wide as that, so the error grows with the ratio of the most used step to that distance.
    nearness = np.minimum(contrasts.distance[contrasts.busiest] / contrasts.room[:, 0], 1)
    return scale * (1 + DIRECT.extrapolation * nearness)


def unseen_features(contrasts: Contrasts, state: State, direction: Array) -> Array:
    """Return an extra error for features that the noise may hide, in standard errors of noise.

    The step model expects a function to be about as large as its noise. But the noise of rare
    events is far larger than their mean, and a second difference is far smaller than the function.
    In either case the noise can hide all that happens within the input's own size. Unless a step
    near x has shown a clear change, the interval is then made about as wide as if the runs had been
    made within that size.

    The result is 0 for all other slices, for integer inputs, and under common random numbers.
    """
    size = state.directions.size[direction] / contrasts.step_unit
    is_near = contrasts.distance < SEARCH.near_share * size[:, None]
    shows_near = ((contrasts.clear_change > contrasts.deviation[:, None]) & is_near).any(axis=1)
    is_weak = (contrasts.kurtosis > SEARCH.rare_kurtosis) | contrasts.is_weak_curvature
    is_hidden = is_weak & ~shows_near & ~contrasts.is_integer & (not state.setting.domain.crn)
    overshoot = np.clip(contrasts.distance[contrasts.busiest] / size, 1, SEARCH.most_overshoot)
    return is_hidden * overshoot / SEARCH.near_share
