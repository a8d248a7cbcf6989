"""Assemble the gradient or Hessian of `AdaptiveFD` at one point, with its errors and correlations.

`infer` takes the `State` after any number of rounds, and returns an `Inference`. A *direction* is
an input's axis or, for a mixed entry of a Hessian, a pair of inputs. A *slice* is one output along
one direction, and `slice_estimates` gives its derivative and errors. This module arranges those as
``(k, entries)`` arrays for k outputs. It then adds the evidence of any *joint* runs, which moved
many inputs at once.

It also works out how the errors are correlated. Each estimate is treated as a weighted sum of
*contrasts*, which are sums or differences of the values at one step and at x.

- Inputs are correlated through the evaluations at x, which they share. If c_i is the correlation of
  input i's estimate with the mean of those evaluations, that between inputs i and j is ``c_i c_j``.
  None is reported under common random numbers.
- Outputs are correlated through their noise, as far as their estimates weigh the same runs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.diagnostics import as_warnings
from skbv.adaptive.evidence.posteriors import Slices, chunks
from skbv.adaptive.evidence.record import DIRECTION, FAR, OFFSETS, VALUES, Record
from skbv.adaptive.evidence.runs import AT_X
from skbv.adaptive.joint_runs.report import with_joint_runs
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.slice_estimates import ByStep, SliceEstimates, slice_estimates
from skbv.adaptive.state import State
from skbv.inputs.start import Start
from skbv.results.inference import (
    MOST_OUTPUT_PAIRS,
    Inference,
    QuotientCurve,
    RunSummary,
    correlation_of,
)
from skbv.stats.limits import MOST_FLOATS
from skbv.stats.matrices import diagonals
from skbv.study.protocol import TooFewEvaluations


def infer(state: State) -> Inference:
    """Return the estimate from all runs, or raise `TooFewEvaluations` if an entry has none."""
    sizes = state.setting.run_sizes
    if state.record.moments is None:
        raise TooFewEvaluations(2 + int(sizes.sum()))
    inference = with_joint_runs(infer_axes(state), state, state.joint.stages)
    if n_missing := int(np.isnan(inference.value).all(axis=0).sum()):
        raise TooFewEvaluations(n_missing * int(sizes.max()))
    return inference


def every_slice(state: State) -> Iterator[tuple[Slices, Contrasts]]:
    """Yield the fits and the contrasts of all slices, in chunks.

    Of many outputs, only a few are fitted in each round to choose the steps. Those fits are yielded
    first, and the other outputs are then fitted here.
    """
    posteriors, record = state.posteriors, state.record
    is_wanted = np.outer(record.by_direction.sizes > 0, record.alive)
    if slices := posteriors.slices:
        is_wanted[slices.direction, slices.output] = False
        for rows in chunks(record, slices.direction):
            yield slices.take(rows), posteriors.contrasts(rows)
    yield from posteriors.fitted(record, *np.nonzero(is_wanted))


def _tabulate(state: State) -> tuple[Array, ByStep]:
    """Return the estimates of all slices, and the evidence at all their steps.

    The first is a ``(fields, k, directions)`` array with the fields of `SliceEstimates`. The second
    has ``(k, steps + 1)`` arrays, whose steps are in the order of `Record.by_direction`. Slices
    with few steps are padded within a chunk, and the extra last column receives that padding.
    """
    order, starts, sizes = state.record.by_direction
    k = len(state.record.alive)
    table = np.full((len(SliceEstimates._fields), k, len(sizes)), np.nan)
    evidence = np.full((len(ByStep._fields), k, len(order) + 1), np.nan)
    for slices, contrasts in every_slice(state):
        direction, output = slices.direction, slices.output
        posterior = state.posteriors.posterior_of(direction, slices.table)
        estimates, by_step = slice_estimates(contrasts, posterior, state, direction)
        table[:, output, direction] = estimates
        slots = np.arange(contrasts.count.shape[1])
        slots = np.where(slots < sizes[direction, None], starts[direction, None] + slots, -1)
        evidence[:, output[:, None], slots] = by_step
    return table, ByStep(*evidence)


def infer_axes(state: State) -> Inference:
    """Return the estimate without the joint runs, with NaN for a direction that has no data."""
    setting, record, entries = state.setting, state.record, state.setting.entries
    order, starts, sizes = record.by_direction
    table, by_step = _tabulate(state)
    own = SliceEstimates(*table.take(entries, axis=2))
    shares = np.nan_to_num([by_step.first, by_step.second])
    steps = np.abs(record.stencils[order, FAR]) ** (1 / setting.step_power)
    spans = [slice(start, start + size) for start, size in zip(starts.tolist(), sizes.tolist())]
    # The step that is reported for a direction is the one with most weight in its values.
    influence, counts = np.nansum(by_step.influence, axis=0), np.nan_to_num(by_step.n_runs)
    chief = [steps[s][influence[s].argmax()] if s.stop > s.start else np.nan for s in spans]
    columns = counts, by_step.quotients, by_step.stderr, by_step.fitted
    quotient_curves = [QuotientCurve(steps[s], *(x[:, s].T.copy() for x in columns)) for s in spans]
    warnings = as_warnings(own.warning_code, lambda entry: setting.name(entries[entry]))
    at_x = record.correlations.get(AT_X)
    mean, mean_stderr = _mean_at_x(SliceEstimates(*table[:, :, : setting.p]), record)
    correlation = _input_correlation(own.on_centre) if not setting.domain.crn else None
    midpoint, midpoint_stderr = _midpoints(state)
    return Inference(
        value=own.value,
        stderr=own.stderr,
        bias=np.where(np.isnan(own.value), np.nan, 0.0),
        total_stderr=own.total_stderr,
        dof=own.dof,
        step=np.array(chief[: setting.p]),
        level=mean,
        level_stderr=mean_stderr,
        midpoint=midpoint,
        midpoint_stderr=midpoint_stderr,
        curves=[quotient_curves[i] if sizes[i] else None for i in entries.tolist()],
        correlation=correlation,
        level_is_apart=not setting.domain.crn and _is_mostly_across(record, shares[0]),
        runs=_run_summary(state),
        doubts=[text for text in warnings.T.ravel() if text],
        diagnostics={
            "noise": np.where(np.isnan(own.noise), record.noise.deviation[:, None], own.noise),
            "grain": own.grain,
            "scale": own.scale,
            "trend": own.is_trend == 1,
            "fits": warnings == "",
            "warning": warnings,
        },
        output_correlation=_output_correlation(
            record, entries, [shares[..., s] for s in spans], own.on_centre
        ),
        level_correlation=None if at_x is None else correlation_of(at_x),
    )


def _mean_at_x(axes: SliceEstimates, record: Record) -> tuple[Array, Array]:
    """Return the oracle's mean at x and its standard error, for each output.

    The fit along each axis corrects the plain mean of the evaluations at x, and these corrections
    are averaged with their precisions as weights. They all share the noise at x, so the standard
    error is that of the best axis alone.
    """
    if not (centre := record.centre):
        return axes.mean_shift[:, 0], axes.mean_stderr[:, 0]
    deviation = np.maximum(record.noise.deviation, np.abs(centre.mean) * 1e-16)
    plain = deviation / np.sqrt(centre.n.clip(1))
    errors = np.where(axes.mean_stderr > 0, axes.mean_stderr, np.inf)
    best = np.where(np.isinf(errors).all(axis=1), plain, errors.min(axis=1))
    weights = (best[:, None] / errors) ** 2
    shift = (weights * np.nan_to_num(axes.mean_shift)).sum(axis=1) / weights.sum(axis=1).clip(1)
    return np.where(centre.n > 0, centre.mean + shift, np.nan), best


def _midpoints(state: State) -> tuple[Array, Array] | tuple[None, None]:
    """Return the ``(k, p)`` averages of the means at x + 1 and x - 1, and their standard errors.

    They are NaN for an input that has not been to both, and None unless an integer's slope is
    wanted.
    """
    record, setting = state.record, state.setting
    if setting.degree > 1 or not setting.domain.is_whole.any():
        return None, None
    midpoint, stderr = np.full((2, len(record.alive), setting.p), np.nan)
    for row in np.flatnonzero((record.stencils[:, OFFSETS] == [1, -1]).all(axis=1)):
        n, mean, deviation, _ = record.cells[:, row, VALUES]
        errors = np.fmax(deviation, record.noise.deviation) / np.sqrt(np.where(n > 0, n, np.nan))
        i = int(record.stencils[row, DIRECTION])
        # The two errors are averaged, which allows for common random numbers.
        midpoint[:, i], stderr[:, i] = mean.mean(axis=0), errors.mean(axis=0)
    return midpoint, stderr


def _is_mostly_across(record: Record, shares: Array) -> bool:
    """Return whether central differences make up over half the variance of every slope.

    The error of the mean at x is then almost uncorrelated with those of the slopes. `shares` holds
    each step's part of the slopes' standard errors, as in `ByStep.first`.
    """
    order, starts, _ = record.by_direction
    is_across = record.cells[0, order, VALUES].all(axis=(1, 2))
    is_across &= record.stencils[order, OFFSETS].sum(axis=1) == 0
    across = np.add.reduceat(shares**2 * np.append(is_across, 0), starts, axis=1)
    return bool(is_across.all() or across.min() > 0.5)


def _run_summary(state: State) -> RunSummary | None:
    """Return the summary of the runs from which `refit` can fit weighted sums of the outputs.

    It is None if the outputs' correlation has not been measured, if the derivatives are second
    ones, or if some runs have values for only a part of the outputs.
    """
    record, setting, sums = state.record, state.setting, state.record.correlations
    if AT_X not in sums or setting.degree > 1 or np.ptp(record.cells[0], axis=2).any():
        return None
    inputs = np.arange(setting.p)
    paired = [sums.get(i, sums[AT_X]) for i in inputs.tolist() if len(sums) > 1]
    return RunSummary(
        replace(setting.domain, start=Start()),
        inputs,
        record.stencils,
        record.cells,
        record.is_count,
        correlation_of(np.array([*paired, sums[AT_X]])),
        list(state.joint.stages),
    )


def _input_correlation(on_centre: Array) -> Array | None:
    """Return the ``(k, p, p)`` correlation between inputs, from the module's ``(k, p)`` c_i.

    It is None for a single input, or if it would take too much memory.
    """
    k, p = on_centre.shape
    if k * p * p > MOST_FLOATS or p == 1:
        return None
    shared = np.nan_to_num(on_centre)
    correlation = shared[:, :, None] * shared[:, None, :]
    diagonals(correlation)[:] = 1
    return correlation


def _output_correlation(
    record: Record, entries: Array, shares: list[Array], on_centre: Array
) -> Array | None:
    """Return the ``(entries, k, k)`` correlation between the outputs' errors, or None.

    For two outputs it is the correlation of their noise, times the cosine between the two vectors
    that say how much of each estimate's standard error comes from each contrast (`shares`) and from
    x (`on_centre`). It is None for a single output, for too many, or if the noise's correlation has
    not been measured.
    """
    k = len(record.alive)
    if k == 1 or len(entries) * k * k > MOST_OUTPUT_PAIRS:
        return None
    correlation = np.zeros((len(entries), k, k))
    for entry, direction in enumerate(entries.tolist()):
        if (sums := record.correlations.get(direction, record.correlations.get(AT_X))) is None:
            return None
        scores = np.column_stack([*shares[direction], np.nan_to_num(on_centre[:, entry])])
        correlation[entry] = correlation_of(sums) * correlation_of(scores @ scores.T)
    return correlation
