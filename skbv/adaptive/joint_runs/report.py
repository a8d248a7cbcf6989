"""What joint runs add to the estimate from the axes.

Each output's slopes come from one `JointFit` to the axes' estimates and the stages. The share of a
slope's noise that is due to its axis keeps the axes' correlations. The rest is independent between
inputs, and is correlated between outputs as their noise is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.joint_runs.round import modest_lengths
from skbv.adaptive.joint_runs.slopes import JointFit
from skbv.adaptive.joint_runs.stages import Stage
from skbv.adaptive.settings import POSTERIOR
from skbv.adaptive.state import State
from skbv.results.inference import Inference, QuotientCurve
from skbv.results.intervals import half_width
from skbv.stats.matrices import diagonals


def with_joint_runs(axes: Inference, state: State, stages: Sequence[Stage]) -> Inference:
    """Return the answer `axes`, with new values for the inputs that the stages moved."""
    if not stages:
        return axes
    widest = np.max([stage.steps for stage in stages], axis=0)
    moved = np.flatnonzero(widest)
    stages, reference = [stage.of_inputs(moved) for stage in stages], widest[moved]
    value, stderr, bias, total, dof = (
        np.copy(part) for part in (axes.value, axes.stderr, axes.bias, axes.total_stderr, axes.dof)
    )
    usual = modest_lengths(state)[moved]
    deviation = half_width(np.zeros_like(total), total, dof, 0.95) / 1.96
    axis_share, influence = np.ones_like(value), np.zeros((len(moved), 1 + len(stages)))
    for j in np.flatnonzero(np.any([stage.deviation > 0 for stage in stages], axis=0)).tolist():
        scale = axes.diagnostics["scale"][j, moved]
        lengths = np.fmin(usual, scale)
        axis_error = np.nan_to_num(deviation[j, moved], nan=np.inf, posinf=np.inf)
        fit = JointFit(
            stages, j, reference, lengths, axes.value[j, moved], axis_error, state.change_noise[j]
        )
        mean, error, inverse_dof, shrinkage, weights = fit.slopes
        errors = np.column_stack([axes.stderr[j, moved], *(stage.stderr[j] for stage in stages)])
        loadings = weights * np.nan_to_num(errors, posinf=0) / error[:, None]
        share = np.linalg.norm(loadings, axis=1)
        value[j, moved], bias[j, moved] = mean, -shrinkage
        stderr[j, moved], total[j, moved] = share.clip(max=1) * error, error
        noise_dof = max(sum(stage.dof[j] for stage in stages) + state.record.noise.dof[j], 2)
        dof[j, moved] = 1 / (1 / noise_dof + inverse_dof)
        axis_share[j, moved] = np.abs(loadings[:, 0]) / share.clip(1e-300)
        influence += np.abs(weights)

    step, curves = axes.step.copy(), list(axes.curves)
    steps = np.column_stack([axes.step[moved], *(stage.steps for stage in stages)])
    step[moved] = steps[np.arange(len(moved)), influence.argmax(axis=1)]
    shift = value - bias - axes.value
    for position, i in enumerate(moved.tolist()):
        curves[i] = _curve(curves[i], shift[:, i], stages, position)

    between_inputs, between_outputs = _correlations(axes, axis_share)
    return replace(
        axes,
        value=value,
        stderr=stderr,
        bias=bias,
        total_stderr=total,
        dof=dof,
        step=step,
        curves=curves,
        correlation=between_inputs,
        output_correlation=between_outputs,
    )


def _correlations(axes: Inference, axis_share: Array) -> tuple[Array | None, Array | None]:
    """Return the correlations between inputs and between outputs.

    `axis_share` is the ``(k, p)`` share of each slope's standard error that is due to its axis.
    """
    between_inputs, between_outputs = axes.correlation, axes.output_correlation
    if between_inputs is not None:
        between_inputs = between_inputs * axis_share[:, :, None] * axis_share[:, None, :]
        diagonals(between_inputs)[:] = 1
    noise = axes.level_correlation
    if between_outputs is not None and noise is not None:
        on_axis, jointly = axis_share.T, np.sqrt(1 - axis_share.T.clip(max=1) ** 2)
        between_outputs = between_outputs * on_axis[:, :, None] * on_axis[:, None, :]
        between_outputs += (
            POSTERIOR.joint_overlap * noise * jointly[:, :, None] * jointly[:, None, :]
        )
        diagonals(between_outputs)[:] = 1
    return between_inputs, between_outputs


def _curve(
    axis: QuotientCurve | None, shift: Array, stages: Sequence[Stage], i: int
) -> QuotientCurve:
    """Return input i's steps along its axis, with the fit moved by `shift`, and then its stages."""
    rows: list[tuple] = []
    if axis:
        rows += zip(axis.steps, axis.n_runs, axis.quotients, axis.stderr, axis.fitted + shift)
    ones, unfitted = np.ones(len(shift), int), np.full(len(shift), np.nan)
    rows += [
        (stage.steps[i], stage.n_runs * ones, stage.quotients[:, i], stage.stderr[:, i], unfitted)
        for stage in stages
        if stage.steps[i]
    ]
    return QuotientCurve(*map(np.array, zip(*rows)))
