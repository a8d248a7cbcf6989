"""Combine the slopes from runs that move one input with those from runs that move many at once.

The first kind of run is *along the axes*, and has already given an answer for k outputs and p
inputs. The second kind, the *joint runs*, are summarized in *stages*, each with a difference
quotient for every input at one set of steps. `with_joint_runs` fits a `JointFit` to both for each
output, and returns the answer with that fit's slopes and errors.

A fitted slope is treated as a weighted sum of the estimate from its axis and its stages' quotients.
With the weights w and those terms' standard errors s, its sampling noise is

    stderr² = sum((w s)²),

or the fit's total error if that is less. The part of this noise that comes from the axis keeps the
correlations that it had. The rest is taken to be independent between inputs. Between outputs, it
has a fixed share, `POSTERIOR.joint_overlap`, of the correlation of their means' errors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.joint_runs.axes import joint_lengths
from skbv.adaptive.joint_runs.slopes import JointFit
from skbv.adaptive.joint_runs.stages import Stage, widest_steps
from skbv.adaptive.settings import POSTERIOR
from skbv.adaptive.state import State
from skbv.results.inference import Inference, QuotientCurve
from skbv.results.intervals import half_width
from skbv.stats.matrices import diagonals


def with_joint_runs(axes: Inference, state: State, stages: Sequence[Stage]) -> Inference:
    """Return the answer `axes`, with new values and errors for the inputs that the stages moved."""
    if not stages:
        return axes
    widest = widest_steps(stages, state.setting.p)
    moved = np.flatnonzero(widest)
    of_moved, reference = [stage.of_inputs(moved) for stage in stages], widest[moved]
    table = np.array([axes.value, axes.stderr, axes.bias, axes.total_stderr, axes.dof])
    value, stderr, bias, total_stderr, dof = table
    # The fit assumes normal errors, so each Student error from an axis is replaced by the normal
    # one that has the same 95% interval.
    axis_error = half_width(np.zeros_like(value), total_stderr, dof, 0.95)[:, moved] / 1.96
    lengths = np.fmin(joint_lengths(state), axes.diagnostics["scale"])[:, moved]
    axis_share, influence = np.ones_like(value), np.zeros((len(moved), 1 + len(stages)))
    for j in np.flatnonzero(np.any([stage.deviation for stage in stages], axis=0)).tolist():
        at, noise = (j, moved), state.change_noise[j]
        fit = JointFit(of_moved, j, reference, lengths[j], value[at], axis_error[j], noise)
        slopes, error, inverse_dof, shrinkage, weights = fit.slopes
        errors = np.column_stack([stderr[at], *(stage.stderr[j] for stage in of_moved)])
        # These are the terms w s, in units of the slope's total error.
        loadings = weights * np.nan_to_num(errors, posinf=0) / error[:, None]
        noise_share = np.hypot.reduce(loadings, axis=1, initial=0)
        value[at], bias[at], total_stderr[at] = slopes, -shrinkage, error
        stderr[at] = noise_share.clip(max=1) * error
        dof[at] = 1 / (1 / max(fit.dof + state.record.noise.dof[j], 2) + inverse_dof)
        axis_share[at] = np.abs(loadings[:, 0]) / noise_share.clip(1e-300)
        influence += np.abs(weights)

    # The step that is reported for an input is the one with most weight in its slopes.
    step, steps = axes.step.copy(), np.array([axes.step, *(stage.steps for stage in stages)])
    step[moved] = steps[influence.argmax(axis=1), moved]
    shifts = (value - bias - axes.value).T
    between_inputs, between_outputs = _correlations(axes, axis_share)
    return replace(
        axes,
        value=value,
        stderr=stderr,
        bias=bias,
        total_stderr=total_stderr,
        dof=dof,
        step=step,
        curves=[_curve(axes.curves[i], shift, stages, i) for i, shift in enumerate(shifts)],
        correlation=between_inputs,
        output_correlation=between_outputs,
    )


def _correlations(axes: Inference, axis_share: Array) -> tuple[Array | None, Array | None]:
    """Return the ``(k, p, p)`` correlations between inputs, and the ``(p, k, k)`` between outputs.

    `axis_share` is the ``(k, p)`` share of each slope's standard error that is due to its axis.
    """

    def products(shares: Array) -> Array:
        return np.einsum("ai,aj->aij", shares, shares)

    between_inputs, between_outputs = axes.correlation, axes.output_correlation
    if between_inputs is not None:
        between_inputs = between_inputs * products(axis_share)
        diagonals(between_inputs)[:] = 1
    if between_outputs is not None and axes.level_correlation is not None:
        joint_share = np.sqrt(1 - axis_share.clip(max=1) ** 2)
        jointly = POSTERIOR.joint_overlap * axes.level_correlation * products(joint_share.T)
        between_outputs = between_outputs * products(axis_share.T) + jointly
        diagonals(between_outputs)[:] = 1
    return between_inputs, between_outputs


def _curve(
    axis: QuotientCurve | None, shift: Array, stages: Sequence[Stage], i: int
) -> QuotientCurve | None:
    """Return input i's quotients by step: those along its axis, and then one for each stage.

    The curve that was fitted along the axis is moved by `shift`, the ``(k,)`` change that the joint
    runs have made to the slopes. The stages have no fitted values.
    """
    ones = np.ones(len(shift), int)
    rows: list[tuple] = [
        (
            stage.steps[i],
            stage.n_runs * ones,
            stage.quotients[:, i],
            stage.stderr[:, i],
            np.nan * ones,
        )
        for stage in stages
        if stage.steps[i]
    ]
    if not rows:
        return axis
    if axis:
        rows[:0] = zip(axis.steps, axis.n_runs, axis.quotients, axis.stderr, axis.fitted + shift)
    return QuotientCurve(*map(np.array, zip(*rows)))
