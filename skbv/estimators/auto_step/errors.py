"""The bias and the interval of a weighted sum of difference quotients, under ``d="auto"``.

A *pilot* has fitted a Bayesian model of the function near x, and has chosen the steps for the runs
of the sum. `AutoStep` calls `with_pilot` to judge the sum by both sets of runs. The sum's runs are
grouped into *bins* of similar steps, each bin's mean quotient joins the pilot's data, and the model
is fitted again. The estimate itself stays the weighted sum, and

    bias = weighted sum - the model's estimate,    total_stderr = the model's standard error.

Integer inputs and the mixed entries of a Hessian are not fitted again.

Shapes are for k outputs and p inputs. A *slice* is one output as a function of one input. The
model's data are *contrasts*: differences of the oracle's values, such as a quotient's numerator.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.diagnostics import as_warnings, warning_codes
from skbv.adaptive.joint_runs.planner import JointPlanner
from skbv.adaptive.joint_runs.report import with_joint_runs
from skbv.adaptive.joint_runs.stages import Stage
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.report import every_slice, infer_axes
from skbv.adaptive.slice_estimates import unseen_features
from skbv.adaptive.state import State
from skbv.estimators.design import Design
from skbv.results.inference import Inference, Slopes
from skbv.stats.limits import JITTER
from skbv.stats.variances import FOREIGN_DOF
from skbv.strategies import RandomDirections

# A bin's runs have a range of steps, but the model places them all at one. The error that this
# causes is taken to be this share of the bias.
_BINNING = 0.02


def with_pilot(runs: Inference, design: Design, pilot: State) -> Inference:
    """Return the sum's answer `runs`, with the bias and the errors of the fit to all the runs."""
    if pilot.record.moments is None:
        return runs
    # An entry is one derivative in the answer. It has a first and a second input, which differ only
    # for a Hessian's mixed entries. `axes` is the pilot's answer from its runs that moved one
    # input.
    axes, (first, second) = infer_axes(pilot), design.entry_inputs
    is_diagonal, summary = first == second, None
    bins = bins_of(runs, np.flatnonzero(is_diagonal))
    if isinstance(design.strategy, RandomDirections):
        fit = _along_directions(bins, design, pilot, axes)
    else:
        fit = along_axes(bins, design.run_sides, pilot)
        if axes.runs and runs.output_correlation is not None:
            summary = replace(axes.runs, sides=design.run_sides)
    is_fitted = np.isfinite(fit.stderr) & ~design.site.is_whole
    has_fits = is_fitted[:, first] & is_fitted[:, second]
    is_replaced = has_fits & is_diagonal
    value, error, dof, warning = (part[:, first] for part in fit)
    bias = np.where(is_replaced, runs.value - value, runs.bias)
    error = np.maximum(np.where(is_replaced, error, runs.total_stderr), JITTER * np.abs(runs.value))
    # If all the runs of a mixed entry have one step, they cannot show its bias. Its error is then
    # widened by the geometric mean of the root mean squared errors of its two diagonal entries.
    is_unseen = has_fits & ~is_diagonal & np.isnan(bias)
    root = np.sqrt(np.hypot(bias, error))[:, is_diagonal]
    error = np.where(is_unseen, np.hypot(error, root[:, first] * root[:, second]), error)

    # The pilot's diagnostics replace those of the sum's runs, except at mixed entries.
    diagnostics = dict(runs.diagnostics)
    for name, column in axes.diagnostics.items():
        own = column[:, first]
        diagnostics[name] = np.where(is_diagonal, own, diagnostics.get(name, own))
    # The sum's own warning, that its quotients do not follow the assumed power of the step, is kept
    # unless the new fit has a warning too, or the pilot has found and allowed for roughness
    # ("grain").
    is_explained = is_diagonal & ((diagnostics["grain"] > 0) | (warning != ""))
    warning = np.where(is_explained, warning, runs.diagnostics["warning"])
    chosen = {name: np.full(bias.shape, x) for name, x in design.scheduler.to_note().items()}
    return replace(
        runs,
        bias=np.where(is_unseen, 0, bias),
        total_stderr=error,
        dof=np.where(is_replaced, dof, runs.dof),
        level=axes.level,
        level_stderr=axes.level_stderr,
        level_correlation=axes.level_correlation,
        doubts=[text for text in dict.fromkeys(warning.T.flat) if text],
        diagnostics=diagnostics | chosen | {"warning": warning, "fits": warning == ""},
        bias_doubt=None,
        level_bias=None,
        level_doubt=None,
        runs=summary,
    )


def bins_of(runs: Inference, entries: Array) -> Array:
    """Return each bin's step, number of runs, mean quotient and standard error of that mean.

    `entries` holds the positions of p derivatives in the answer `runs`. The result is
    ``(4, k, p, bins)``, with NaN after an entry's last bin.
    """
    curves = [runs.curves[entry] for entry in entries]
    n_bins = max(len(curve.steps) for curve in curves if curve)
    bins = np.full((4, len(runs.value), len(entries), n_bins), np.nan)
    for i, curve in enumerate(curves):
        if curve:
            parts = curve.steps, curve.n_runs.T, curve.quotients.T, curve.stderr.T
            bins[:, :, i, : len(curve.steps)] = np.broadcast_arrays(*parts)
    return bins


def along_axes(bins: Array, sides: Array, pilot: State) -> Slopes:
    """Return the model's fit to the pilot's contrasts and the bins, for runs that move one input.

    `bins` is the result of `bins_of`. `sides` is 0 for each input that stepped both ways, and ±1
    for one that stepped only up or down. The result is NaN for a slice for which the pilot has no
    data.
    """
    table, posteriors = np.full_like(bins[..., 0], np.nan), pilot.posteriors
    for slices, contrasts in every_slice(pilot):
        direction, output = slices.direction, slices.output
        more = _as_contrasts(bins[:, output, direction], contrasts, pilot, direction, sides)
        both, _ = contrasts.joined(more)
        both = replace(both, dof=contrasts.dof + more.count.sum(axis=1))
        posterior = posteriors.posterior_of(direction, posteriors.fit(both, direction))
        summary, unit = posterior.summary, contrasts.target_unit
        # The error is widened where the noise may hide features of the function.
        scale = summary.scale * np.hypot(1, unseen_features(both, pilot, direction) / 2)
        table[:, output, direction] = (
            summary.value * unit,
            np.maximum(scale, 10 * JITTER * np.abs(summary.value)) * unit,
            1 / (1 / both.dof + summary.inverse_dof),
            warning_codes(contrasts, posterior, pilot, direction),
        )
    value, error, dof, codes = table
    return Slopes(value, error, dof, as_warnings(codes, pilot.setting.name))


def _as_contrasts(
    bins: Array, like: Contrasts, pilot: State, direction: Array, sides: Array
) -> Contrasts:
    """Return the ``(4, b, bins)`` bins of b slices as contrasts, in the units of `like`.

    `like` holds the pilot's contrasts of those slices, and `direction` the input of each.
    """
    is_usable = np.isfinite(bins[0] * bins[2])
    steps, n_runs, mean, error = np.nan_to_num(bins) * is_usable
    steps = steps**pilot.setting.step_power / like.step_unit[:, None]
    steps, column = np.where(is_usable, steps, like.distance[:, -1:]), direction[:, None]
    planned = like.planned(pilot.directions.offsets(column, steps, sides[column]))
    to_contrast = planned.terms[..., 0] / like.target_unit[:, None]
    # A bin's own variance is pooled with the one that the pilot predicts. If the bin's runs all
    # gave the same quotient, the prediction alone is used.
    dof = (n_runs.sum(axis=1, keepdims=True) - 1) * (error > 0)
    own, expected = (error * to_contrast) ** 2, planned.run_variance / n_runs.clip(1)
    variance = (dof * own + FOREIGN_DOF * expected) / (dof + FOREIGN_DOF)
    # The range of the bins' quotients is taken as the bias at the widest step, and the bias is
    # taken to fall as the square of the step.
    spread = np.ptp(np.where(is_usable, mean, mean[:, :1]), axis=1, keepdims=True)
    binning = _BINNING * spread * (steps / steps[:, :1]) ** 2 * to_contrast
    # `floor` is the variance of the rounding in one value, which no averaging removes.
    noise = variance + 4 * planned.floor + binning**2
    # The model has two contrasts at each step, but a bin gives only the first: the quotient's
    # numerator.
    is_present = is_usable[..., None] & [True, False]
    return replace(
        planned,
        coefficients=planned.coefficients * is_present[..., None],
        mean=(mean * to_contrast)[..., None] * is_present,
        noise=np.where(is_present, noise[..., None], 1),
        count=n_runs,
    )


def _along_directions(bins: Array, design: Design, pilot: State, axes: Inference) -> Slopes:
    """Return the fit to the pilot's runs and the bins, for runs along random directions.

    The model of `skbv.adaptive.joint_runs` summarizes such runs in *stages*, each of which has
    nearly one step for each input. Every bin becomes one more stage.
    """
    planner, is_moved = JointPlanner(pilot, np.arange(pilot.setting.p)), ~design.site.is_whole
    # A stage's step is that of a central quotient with the same bias, and not the strategy's own.
    to_stage = is_moved * planner.reference / planner.nominal(planner.reference)
    stages, ones = list(pilot.joint.stages), np.ones_like(axes.level)
    for in_bin in np.moveaxis(bins, 3, 0):
        steps, n_runs, quotients, stderr = np.nan_to_num(in_bin)
        if n := int(np.max(n_runs * is_moved)):
            steps = steps[0] * to_stage
            stderr = np.where(is_moved & np.isfinite(in_bin[3]), stderr, np.inf)
            stages.append(Stage(steps, design.sides * steps, quotients, stderr, ones, n * ones, n))
    return Slopes.of(with_joint_runs(axes, pilot, stages))
