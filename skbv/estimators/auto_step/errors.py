"""The bias and the interval of the weighted sum, from the pilot and the weighted runs together.

The weighted runs are grouped into *bins* of similar steps. Each bin's mean quotient joins the
pilot's contrasts, and the step model is fitted again. The estimate stays the paper's weighted sum.
Its bias is its distance from the model's value, and its total error is the model's.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.diagnostics import as_warnings, warning_codes
from skbv.adaptive.joint_runs.report import with_joint_runs
from skbv.adaptive.joint_runs.round import joint_planner
from skbv.adaptive.joint_runs.stages import Stage
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.report import every_slice, infer_axes, unseen_features
from skbv.adaptive.state import State
from skbv.estimators.design import Design
from skbv.results.inference import Inference, Slopes
from skbv.stats.limits import JITTER
from skbv.stats.variances import FOREIGN_DOF
from skbv.strategies import RandomDirections

# A bin's runs have a range of steps but are placed at one, which errs by this share of the bias.
_BINNING = 0.02


def with_pilot(runs: Inference, design: Design, pilot: State) -> Inference:
    """Return the weighted sum's answer `runs`, with the bias and the errors of the joint fit."""
    if pilot.record.moments is None:
        return runs
    axes = infer_axes(pilot)
    first, second = design.entry_inputs
    diagonal = np.flatnonzero(first == second)
    bins = bins_of(runs, diagonal)
    if isinstance(design.strategy, RandomDirections):
        slopes, summary = _along_directions(bins, design, pilot, axes), None
    else:
        slopes = along_axes(bins, design.run_sides, pilot)
        summary = None if runs.output_correlation is None else axes.runs
    truth, error = slopes.value, slopes.stderr
    is_known = np.isfinite(error) & ~design.site.is_whole
    bias, total_stderr, dof = runs.bias.copy(), runs.total_stderr.copy(), runs.dof.copy()
    bias[:, diagonal] = np.where(is_known, runs.value[:, diagonal] - truth, bias[:, diagonal])
    total_stderr[:, diagonal] = np.where(is_known, error, total_stderr[:, diagonal])
    total_stderr = np.maximum(total_stderr, JITTER * np.abs(runs.value))
    dof[:, diagonal] = np.where(is_known, slopes.dof, dof[:, diagonal])

    # A mixed entry at one step cannot see its bias. It is taken to be like the diagonal's.
    root = np.sqrt(np.hypot(bias, total_stderr))[:, diagonal]
    unseen = np.isnan(bias) & (first != second) & is_known[:, first] & is_known[:, second]
    total_stderr = np.where(
        unseen, np.hypot(total_stderr, root[:, first] * root[:, second]), total_stderr
    )
    bias[unseen] = 0

    diagnostics = _diagnostics(runs, axes, design, slopes.warning)
    return replace(
        runs,
        bias=bias,
        total_stderr=total_stderr,
        dof=dof,
        level=axes.level,
        level_stderr=axes.level_stderr,
        level_correlation=axes.level_correlation,
        doubts=[text for text in dict.fromkeys(diagnostics["warning"].T.flat) if text],
        diagnostics=diagnostics,
        bias_doubt=None,
        level_bias=None,
        level_doubt=None,
        runs=summary and replace(summary, sides=design.run_sides),
    )


def _diagnostics(runs: Inference, axes: Inference, design: Design, warnings: Array) -> dict:
    """Merge the weighted runs' diagnostics with the pilot's, and add the chosen schedule."""
    first, second = design.entry_inputs
    diagonal = first == second
    diagnostics = {name: np.array(column) for name, column in runs.diagnostics.items()}
    for name in axes.diagnostics.keys() - {"warning", "fits"}:
        column = axes.diagnostics[name]
        diagnostics.setdefault(name, column[:, first].copy())[:, diagonal] = column
    # A misfit of the bias law stands, unless it is the grain that the pilot has allowed for.
    texts, is_rough = diagnostics["warning"], axes.diagnostics["grain"] > 0
    texts[:, diagonal] = np.where(is_rough | (warnings != ""), warnings, texts[:, diagonal])
    schedule = {name: np.full(texts.shape, x) for name, x in design.scheduler.to_note().items()}
    return diagnostics | schedule | {"fits": texts == ""}


def bins_of(runs: Inference, entries: Array) -> Array:
    """Return each bin's step, runs, mean quotient and stderr as ``(4, k, p, bins)``, or NaN."""
    curves = [runs.curves[entry] for entry in entries]
    n_bins = max(len(curve.steps) for curve in curves if curve)
    bins = np.full((4, len(runs.value), len(entries), n_bins), np.nan)
    for i, curve in enumerate(curves):
        if curve:
            parts = curve.steps, curve.n_runs.T, curve.quotients.T, curve.stderr.T
            bins[:, :, i, : len(curve.steps)] = np.broadcast_arrays(*parts)
    return bins


def along_axes(bins: Array, sides: Array, pilot: State) -> Slopes:
    """Fit the pilot's contrasts and the bins together. The result is NaN where it has none."""
    found, posteriors = np.full((4, *bins.shape[1:3]), np.nan), pilot.posteriors
    for own, contrasts in every_slice(pilot):
        more = _as_contrasts(
            contrasts, pilot, own.direction, sides, bins[:, own.output, own.direction]
        )
        both = replace(contrasts.joined(more)[0], dof=contrasts.dof + more.count.sum(axis=1))
        posterior = posteriors.posterior_of(own.direction, posteriors.fit(both, own.direction))
        summary, unit = posterior.summary, contrasts.target_unit
        scale = summary.scale * np.hypot(1, unseen_features(both, pilot, own.direction) / 2)
        found[:, own.output, own.direction] = (
            summary.value * unit,
            np.maximum(scale, 10 * JITTER * np.abs(summary.value)) * unit,
            1 / (1 / both.dof + summary.inverse_dof),
            warning_codes(contrasts, posterior, pilot, own.direction),
        )
    value, error, dof, codes = found
    return Slopes(value, error, dof, as_warnings(codes, pilot.setting.domain.names.__getitem__))


def _as_contrasts(
    like: Contrasts, pilot: State, direction: Array, sides: Array, bins: Array
) -> Contrasts:
    """Return the bins' mean quotients as contrasts, in the units of `like`."""
    steps, n_runs, quotients, stderr = bins
    is_usable = np.isfinite(quotients * steps)
    steps = steps**pilot.setting.step_power / like.step_unit[:, None]
    steps = np.where(is_usable, steps, like.distance[:, -1:])
    planned = like.planned(
        pilot.directions.offsets(direction[:, None], steps, sides[direction, None])
    )
    to_contrast = planned.terms[..., 0] / like.target_unit[:, None]
    mean, error, n_runs = (np.nan_to_num(part) * is_usable for part in (quotients, stderr, n_runs))
    # Where the runs were too few to vary, or happened not to, go by the pilot's noise.
    dof = (n_runs.sum(axis=1, keepdims=True) - 1) * (error > 0)
    variance = dof * (error * to_contrast) ** 2 + FOREIGN_DOF * planned.run_variance / n_runs.clip(
        1
    )
    spread = np.ptp(np.where(is_usable, mean, mean[:, :1]), axis=1, keepdims=True)
    binning = _BINNING * spread * (steps / steps[:, :1]) ** 2 * to_contrast
    noise = variance / (dof + FOREIGN_DOF) + 4 * planned.floor + binning**2
    return replace(
        planned,
        coefficients=planned.coefficients * is_usable[..., None, None],
        mean=(mean * to_contrast)[..., None] * [1, 0],
        noise=np.stack([np.where(is_usable, noise, 1), np.ones_like(noise)], axis=2),
        count=n_runs,
    )


def _along_directions(bins: Array, design: Design, pilot: State, axes: Inference) -> Slopes:
    """Fit the pilot's joint runs, with each bin of the weighted runs as one more stage."""
    planner, is_moved = joint_planner(pilot, np.arange(len(design.d))), ~design.site.is_whole
    to_stage = is_moved * planner.reference / planner.nominal(planner.reference)
    stages, ones = list(pilot.joint.stages), np.ones(len(axes.value))
    for steps, n_runs, quotients, stderr in np.moveaxis(bins, 3, 0):
        if n := int(np.nanmax(n_runs[:, is_moved], initial=0)):
            steps, quotients = np.nan_to_num(steps[0] * to_stage), np.nan_to_num(quotients)
            stderr = np.where(is_moved & ~np.isnan(stderr), stderr, np.inf)
            stages.append(Stage(steps, design.sides * steps, quotients, stderr, ones, n * ones, n))
    return Slopes.of(with_joint_runs(axes, pilot, stages))
