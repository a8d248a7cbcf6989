"""Accumulate the runs of a weighted sum of difference quotients, and turn them into an estimate.

A *run* is the few evaluations that give one quotient for each *entry*: a derivative in one input,
or in a Hessian's pair of inputs. `WeightedSum` passes each batch of runs to `Totals.with_values`
and `Totals.with_quotients`. `Totals.inference` then returns the derivatives with their errors and
warnings, and the oracle's mean. Every statistic here is updated batch by batch, so no run is kept,
and memory does not grow with the budget.

For k outputs and p inputs, quotients have the shape ``(runs, ..., k, entries)``, and values have
the shape ``(runs, evaluations, ..., k)``. The dots stand for nothing at a single point. They stand
for an axis of *rows* in a *block*, which is a set of points that make the same moves and are fitted
together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.piloted.report import unmodelled_bias
from skbv.estimators import signs
from skbv.estimators.design import Design
from skbv.estimators.mean import RunningMean
from skbv.estimators.regression import Bins, NoiseProducts, RunningSum, SumFit
from skbv.estimators.stencils import ThreePoints
from skbv.estimators.weighted_sum import CHECK_FACTOR
from skbv.results.inference import MOST_OUTPUT_PAIRS, Inference, QuotientCurve
from skbv.stats.limits import MOST_FLOATS
from skbv.strategies import Central, Direct, RandomDirections

_NO_TEXT = np.array("", dtype=object)
_NO_PRODUCTS = NoiseProducts()


@dataclass(frozen=True)
class Totals:
    """The sums over the runs of one design."""

    design: Design
    sums: Sequence[RunningSum]  # one for each group of inputs that share steps and weights
    mean: RunningMean
    n_runs: int = 0
    first_steps: Array | None = None  # (p,), the steps of the first run
    # These two give the correlations of the quotients' noise.
    between_entries: NoiseProducts = _NO_PRODUCTS  # (..., k, entries, entries)
    between_outputs: NoiseProducts = _NO_PRODUCTS  # (..., entries, k, k)
    # The last three help to detect a rounded output or a rare event, which the quotients do not
    # show.
    # (..., k): whether equal points gave equal values. It is None if no point has been seen to
    # repeat.
    are_exact: Array | None = None
    responds: Array | bool = False  # (..., k, p): the value changed with that input's step
    are_counts: Array | bool = False  # (..., k): the values in one run were all integers

    @classmethod
    def start(cls, design: Design) -> Totals:
        """Return the totals of no runs."""
        sums = [RunningSum(group.schedule) for group in design.groups]
        return cls(design, sums, RunningMean.start(design))

    def with_values(self, steps: Array, points: Array, values: Array) -> Totals:
        """Return the totals with the oracle's values in some more runs."""
        site, responds, are_exact = self.design.site, self.responds, None
        if not site.crn:  # Under common random numbers the values change with the seed.
            has_changed, has_moved = values[0] != values[-1], points[0] != site.x
            responds = responds | (np.tensordot(has_changed, has_moved.astype("f4"), (0, 0)) > 0)
        if self.sums[0].schedule.constant:
            are_exact = signs.repeats_agree(self.are_exact, points, values)
        return replace(
            self,
            mean=self.mean.add(steps, values),
            n_runs=self.n_runs + len(values),
            first_steps=steps[0].copy() if self.first_steps is None else self.first_steps,
            are_exact=are_exact,
            responds=responds,
            are_counts=~(values[0] > np.floor(values[0])).any(axis=0),
        )

    def with_quotients(self, runs: Array, scales: Sequence[float], quotients: Array) -> Totals:
        """Return the totals with the quotients of these runs, which are NaN where one failed."""
        design, between_entries = self.design, self.between_entries
        sums = [
            own.add(runs, scale, quotients[..., group.entries] if len(scales) > 1 else quotients)
            for group, own, scale in zip(design.groups, self.sums, scales)
        ]
        weights = self.sums[0].schedule.weights[runs]
        # Only in plain central differences does each entry have evaluations and noise of its own.
        shares_noise = design.site.crn or isinstance(design.stencil, ThreePoints)
        if shares_noise or not isinstance(design.strategy, Central):
            between_entries = between_entries.add(quotients, weights, MOST_FLOATS, may_thin=False)
        by_entry = quotients.swapaxes(-1, -2)
        between_outputs = self.between_outputs.add(by_entry, weights, MOST_OUTPUT_PAIRS)
        return replace(
            self, sums=sums, between_entries=between_entries, between_outputs=between_outputs
        )

    def as_if_complete(self, quotients: Array) -> Totals:
        """Return the totals as they would be if the budget had allowed only the runs so far.

        The weights depend on the number of runs, so this needs the `quotients` of all those runs.
        """
        design = replace(self.design, n_runs=self.n_runs)
        sums = [RunningSum(group.schedule) for group in design.groups]
        totals = replace(
            self,
            design=design,
            sums=sums,
            between_entries=_NO_PRODUCTS,
            between_outputs=_NO_PRODUCTS,
        )
        return totals.with_quotients(np.arange(self.n_runs), design.scales, quotients)

    def inference(self, missing: Array | None = None) -> Inference:
        """Return the answer. In a block, `missing` marks the ``(rows, p)`` inputs that are NaN."""
        design, (fit, curves) = self.design, self._fit()
        step = np.broadcast_to(np.asarray(self.first_steps), (*fit.value.shape[:-2], len(design.d)))
        if missing is not None:
            is_absent = missing[:, None, design.entry_inputs].any(axis=2)
            fit = SumFit(*(np.where(is_absent, np.nan, part) for part in fit))
            step = np.where(missing, np.nan, step)
        value, stderr, bias, total_stderr = fit.value, fit.stderr, fit.bias, fit.total_stderr
        if design.is_integer_entry.any():
            # An integer input's slope is defined as the difference itself, so it has no bias.
            bias = np.where(design.is_integer_entry & ~np.isnan(value), 0.0, bias)
        if np.any(self.are_counts):
            # An integer output that never changed may count a rare event, and need not be constant.
            # So an error of 0 is replaced by the change that one event would make to the mean
            # quotient at the last step.
            power = 0 if isinstance(design.strategy, Direct) else design.strategy.derivative
            one_event = design.by_entry(design.last_steps) ** -power / self.n_runs
            unseen = one_event * (np.expand_dims(self.are_counts, -1) & (value == 0))
            stderr, total_stderr = (np.where(e == 0, unseen, e) for e in (stderr, total_stderr))

        found, is_rough, gain = self._signs(fit), fit.grain > 0, _noise_gain(design)
        texts = signs.warning_texts(design, found) if found.any() else _NO_TEXT
        diagnostics = {
            "noise": _where(is_rough, np.nan, fit.noise / gain),
            "grain": _where(is_rough, fit.grain / gain, np.nan),
            "fits": _where(found > 0, 0.0, _where(np.isnan(bias), np.nan, 1.0)),
            "warning": texts,
            **(design.scheduler.to_note() if design.is_chosen else {}),
        }
        is_direct = isinstance(design.strategy, Direct)
        return Inference(
            value=value,
            stderr=stderr,
            bias=bias,
            total_stderr=total_stderr,
            dof=fit.dof,
            step=step,
            curves=curves,
            correlation=self.between_entries.correlation(),
            output_correlation=None if is_direct else self.between_outputs.correlation(),
            d=np.broadcast_to(design.d, step.shape),
            risk_ratio=fit.risk_ratio,
            doubts=[text for text in dict.fromkeys(texts.flat) if text] if step.ndim == 1 else [],
            diagnostics={name: np.broadcast_to(x, value.shape) for name, x in diagnostics.items()},
            # Where the bias model fits, all that is unknown of the bias is sampling noise.
            bias_doubt=_where((fit.misfit > 0) | is_rough, total_stderr, 0.0),
            **self.mean.fields(value, total_stderr, bias, self.first_steps),
        )

    def _fit(self) -> tuple[SumFit, list[QuotientCurve | None]]:
        """Return the fits of all the groups as one, and each entry's mean quotients by step.

        Both are in the order of the entries.
        """
        design, fits, curves = self.design, [], []
        for group, running in zip(design.groups, self.sums):
            fit, bins = running.fit(self.n_runs, crn=design.site.crn)
            fits.append(_with_higher_terms(fit, bins) if design.is_chosen else fit)
            curves += _curves(bins, design.by_entry(design.multipliers)[group.entries])
        order = np.argsort(np.concatenate([group.entries for group in design.groups]))
        if len(fits) > 1:
            fit = SumFit(*np.concatenate(fits, axis=-1)[..., order])
        return fit, [curves[position] for position in order]

    def _signs(self, fit: SumFit) -> Array:
        """Return each entry's warning code from `skbv.estimators.signs`, or 0 if it has none."""
        found = np.where(fit.misfit > 0, signs.MISFIT, np.int8(0))
        if self.design.is_chosen:  # The automatic choice of d has allowed for any roughness.
            return found
        is_real = ~self.design.is_integer_entry
        found[is_real & (fit.grain > 0)] = signs.ROUGH
        if self.are_exact is not None:
            found[is_real & self.are_exact[..., None] & ~np.isnan(fit.value)] = signs.REPEATED
        if (is_flat := (fit.value == 0) & (fit.stderr == 0)).any():
            found[is_real & signs.unmoved(self.design, is_flat, self.responds)] = signs.FLAT
        return found


def _with_higher_terms(fit: SumFit, bins: Bins) -> SumFit:
    """Widen the errors of a row whose steps were chosen at other rows, and may be too wide for it.

    The narrowest bin of steps is compared with the one nearest to `CHECK_FACTOR` times as wide.
    """
    steps = np.nanmedian(bins.steps.reshape(len(bins.steps), -1), axis=1)
    pair = [np.nan_to_num(np.abs(steps - CHECK_FACTOR * steps[-1]), nan=np.inf).argmin(), -1]
    allowance = unmodelled_bias(bins.quotients[pair], bins.stderr[pair])
    return fit._replace(total_stderr=np.hypot(fit.total_stderr, allowance))


def _curves(bins: Bins, d: Array) -> list[QuotientCurve]:
    """Return the mean quotient by step for each entry of a group, given each entry's d."""
    steps, *tables = np.broadcast_arrays(d * bins.steps.max(axis=-2, keepdims=True), *bins[1:])
    # The entries go to the front, and the bins come after any rows.
    steps, *tables = (np.moveaxis(table, (-1, 0), (0, -2)) for table in (steps, *tables))
    return list(map(QuotientCurve, steps[..., 0], *tables))


@np.errstate(all="ignore")
def _noise_gain(design: Design) -> Array | float:
    """Return the standard deviation of each entry's last quotient, if each value's is 1.

    It is NaN along random directions, where the other inputs' slopes add to the noise. It is also
    NaN if a run is too large for this calculation to fit in memory.
    """
    size, n_entries = design.run_size, design.entry_inputs.shape[1]
    if isinstance(design.strategy, RandomDirections) or size * max(size, n_entries) > MOST_FLOATS:
        return np.nan
    unit_noise = design.last_steps[None], design.last_points[None], np.eye(size)[None]
    return np.linalg.norm(design.quotients(*unit_noise)[0], axis=0)


def _where(condition: Array, chosen: Array | float, other: Array | float) -> Array:
    """Return `np.where`, but as a view that takes no memory if `condition` is uniform."""
    if condition.any() and not condition.all():
        return np.where(condition, chosen, other)
    return np.broadcast_to(chosen if condition.any() else other, condition.shape)
