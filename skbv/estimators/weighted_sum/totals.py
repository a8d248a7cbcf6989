"""From a stream of quotients to an estimate, for all inputs and outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from skbv._typing import Array
from skbv.estimators.stencils import ThreePoints
from skbv.estimators.sums import Bin, Summary, WeightedSums, summarize
from skbv.estimators.weighted_sum.design import Design, Group
from skbv.estimators.weighted_sum.grain import Repeats
from skbv.estimators.weighted_sum.outputs import OutputTotals, with_scatter
from skbv.estimators.weighted_sum.signs import warning_texts
from skbv.results.inference import Inference, QuotientCurve, correlation_of
from skbv.stats.limits import MOST_FLOATS
from skbv.strategies import Central, Direct, RandomDirections


@dataclass(frozen=True)
class Totals:
    """Values and quotients may have an axis of rows before the outputs, for a stacked inference.

    Until a call has succeeded they are one output wide, and that broadcasts to the true number.
    """

    design: Design
    outputs: OutputTotals
    repeats: Repeats = field(default_factory=Repeats)
    # Each group's, by the inputs' steps over those now planned: 1, unless the budget has changed.
    sums: Mapping[tuple[float, ...], list[WeightedSums]] = field(default_factory=dict)
    scatter: Array | None = None  # (..., k, entries, entries)
    n_runs: int = 0

    @classmethod
    def start(cls, design: Design) -> Totals:
        return cls(design, OutputTotals.start(design))

    def for_prefix(self, quotients: Array) -> Totals:
        """The totals that a design of only the runs so far would have."""
        design = replace(self.design, n_runs=self.n_runs)
        prefix = Totals(design, replace(self.outputs, slope_scatter=None), self.repeats)
        return prefix.with_quotients(0, quotients, design.scales, len(quotients))

    def with_values(self, steps: Array, points: Array, values: Array) -> Totals:
        repeats = self.repeats.add(self.design, points, values)
        return replace(self, repeats=repeats, outputs=self.outputs.with_values(steps, values))

    def with_quotients(
        self, first: int, quotients: Array, scales: list[float], n_made: int
    ) -> Totals:
        """Of these ``(n, ..., k, entries)`` quotients, `n_made` are of runs that have been made."""
        design, n, (k, n_entries) = self.design, len(quotients), quotients.shape[-2:]
        # Calibrations for two budgets may reach the same inflation but for its last digits.
        ratios = design.steps(np.arange(1), scales)[0] / design.first_steps
        stretch = tuple(ratios.round(12).tolist())
        earlier = self.sums.get(stretch) or [WeightedSums(g.schedule) for g in design.groups]
        sums = [
            own.add(first, quotients if len(earlier) == 1 else quotients[..., group.entries])
            for group, own in zip(design.groups, earlier)
        ]
        weights, scatter = design.groups[0].schedule.weights[first : first + n], self.scatter
        independent = isinstance(design.strategy, Central) and not design.site.crn
        independent &= not isinstance(design.stencil, ThreePoints)  # whose inputs share f(x)
        if n_entries > 1 and n > 1 and not independent and k * n_entries**2 <= MOST_FLOATS:
            scatter = with_scatter(scatter, quotients, weights)
        return replace(
            self,
            outputs=self.outputs.with_quotients(quotients, weights),
            sums={**self.sums, stretch: sums},
            scatter=scatter,
            n_runs=self.n_runs + n_made,
        )

    def inference(self, *, doubts_grain: bool = False) -> Inference:
        design, groups = self.design, self.design.groups
        summaries = [self._summary(index) for index in range(len(groups))]
        order = np.argsort(np.concatenate([group.entries for group in groups]))
        curves = [curve for own in zip(groups, summaries) for curve in _curves(design, *own)]

        def joined(name: str) -> Array:
            parts = [np.broadcast_to(getattr(s, name), s.value.shape) for s in summaries]
            return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)[..., order]

        value, stderr, bias, total_stderr, grain, misfit = map(
            joined, ("value", "stderr", "bias", "total_stderr", "grain", "misfit")
        )
        rows, is_rough, signs = value.shape[:-2], grain > 0, misfit.astype(np.int8)
        if doubts_grain:
            found = [is_rough, *self.repeats.signs(design, value, stderr)]
            for number, where in enumerate(found, start=2):
                np.copyto(signs, number, where=where & ~design.is_whole_entry)
        if design.is_whole_entry.any():
            bias = np.where(design.is_whole_entry, np.where(np.isnan(value), np.nan, 0.0), bias)
        if self.repeats.are_whole.any():
            unseen = self._one_unseen_event() * (self.repeats.are_whole[..., None] & (value == 0))
            stderr, total_stderr = (np.where(e == 0, unseen, e) for e in (stderr, total_stderr))
        gain, is_unseen, diagnostics = _noise_gain(design), np.array(False), {}
        if (usual := design.site.start.bias) is not None:
            is_unseen = np.isnan(bias) & ~np.isnan(usual)
            total_stderr = np.where(is_unseen, np.hypot(total_stderr, usual), total_stderr)
            bias = np.where(is_unseen, 0, bias)
            chosen = design.scheduler.to_note().items()
            diagnostics = {name: np.broadcast_to(own, value.shape) for name, own in chosen}
        texts, step = warning_texts(design, signs), design.first_steps * next(iter(self.sums))
        inference = Inference(
            value=value,
            stderr=stderr,
            correlation=None if self.scatter is None else correlation_of(self.scatter),
            bias=bias,
            total_stderr=total_stderr,
            dof=joined("dof"),
            step=np.broadcast_to(step, (*rows, len(step))),
            level=np.full(value.shape[:-1], np.nan),
            level_stderr=np.full(value.shape[:-1], np.nan),
            curves=[curves[position] for position in order],
            d=np.broadcast_to(design.d, (*rows, len(step))),
            risk_ratio=joined("risk_ratio"),
            doubts=[] if rows else [text for text in dict.fromkeys(texts.flat) if text],
            diagnostics={
                "noise": _where(is_rough, np.nan, joined("noise") / gain),
                "grain": _where(is_rough, grain / gain, np.nan),
                "fits": _where(signs > 0, 0.0, _where(np.isnan(bias), np.nan, 1.0)),
                "warning": texts,
                **diagnostics,
            },
            # Where the bias model fits, all that is unknown of the bias is sampling noise.
            bias_doubt=_where(misfit | is_rough | is_unseen, total_stderr, 0.0),
        )
        return self.outputs.complete(inference, design, step)

    def _summary(self, index: int) -> Summary:
        """With the planned weights if the runs are the planned ones, and else with the best."""
        design, (_, entries, schedule, _) = self.design, self.design.groups[index]
        bins: list[Bin] = []
        for stretch, sums in self.sums.items():
            own, ratios = sums[index].bins.values(), design.by_entry(np.array(stretch))[entries]
            is_planned = self.n_runs == design.n_runs and len(self.sums) == 1 and all(ratios == 1)
            bins += own if is_planned else [part.stretched(schedule, ratios) for part in own]
        return summarize(bins, schedule, self.n_runs, crn=design.site.crn)

    def _one_unseen_event(self) -> Array:
        """What one event would add: a count that never varied may be rare, and not constant."""
        design = self.design
        order = 0 if isinstance(design.strategy, Direct) else design.strategy.derivative
        return design.by_entry(design.multipliers * design.step_range()[1]) ** -order / self.n_runs


def _curves(design: Design, group: Group, s: Summary) -> list[QuotientCurve]:
    """For each of the group's entries."""
    first, second = design.entry_inputs
    units = np.where(first == second, design.multipliers[first], design.by_entry(design.d))
    steps = units[group.entries] * (1 if group.is_whole else s.steps.max(axis=-2))
    steps = np.broadcast_to(steps, s.means[..., 0, :].shape)
    # The entries go to the front, and the bins after any rows.
    tables = np.broadcast_arrays(s.counts, s.means, s.mean_stderr, s.fitted)
    by_entry = (np.moveaxis(table, (-1, 0), (0, -2)) for table in tables)
    return list(map(QuotientCurve, steps.swapaxes(0, -1), *by_entry))


def _where(condition: Array, chosen: Array | float, other: Array | float) -> Array:
    """`np.where`, but a number that holds throughout takes no memory."""
    if condition.any() and not condition.all():
        return np.where(condition, chosen, other)
    return np.broadcast_to(chosen if condition.any() else other, condition.shape)


@np.errstate(all="ignore")
def _noise_gain(design: Design) -> Array:
    """Each entry's noise at the narrowest step, for unit noise in each evaluation.

    It is NaN along random directions, where the other inputs' slopes are noise too.
    """
    size, n_entries = design.run_size, len(design.entry_inputs[0])
    if isinstance(design.strategy, RandomDirections) or size * max(size, n_entries) > MOST_FLOATS:
        return np.array(np.nan)
    steps, points = design.last_run
    gains = design.stencil.quotients(
        design.site.x, steps, design.run_sides, points, np.eye(size)[None]
    )
    return np.linalg.norm(gains[0], axis=0)
