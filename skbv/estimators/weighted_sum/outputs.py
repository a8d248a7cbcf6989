"""What a weighted sum's runs say of the outputs themselves: their means, and how they covary."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from skbv._typing import Array
from skbv.estimators.level import LevelSums
from skbv.estimators.weighted_sum.design import Design
from skbv.results.inference import MOST_OUTPUT_PAIRS, Inference, correlation_of
from skbv.strategies import Direct

# A few hundred runs fix a correlation well, so with many outputs the rest are passed over.
_MOST_PRODUCTS, _LEAST_RUNS = 2**26, 500
# One step cannot show the curvature that biases the mean. If the function bends over five steps,
# which is about the widest that is of use, that bias is this share of the change over one.
_UNSEEN_BEND = 0.1


@dataclass(frozen=True)
class OutputTotals:
    shares: Array  # of each of a run's evaluations in its view of the mean
    moved: int | None  # an input whose step sizes that view's bias; None if it is of x itself
    order: int  # of that bias
    unit: float  # the narrowest planned step of that input
    mean_moves: Array  # (p,), how far each input moves in that view, in steps
    level: LevelSums = field(default_factory=LevelSums)
    level_scatter: Array | None = None  # (..., 1, k, k)
    slope_scatter: Array | None = None  # (..., entries, k, k)

    @classmethod
    def start(cls, design: Design) -> OutputTotals:
        """A run's evaluations at x, if it has any; or else those that move no whole number."""
        site, (steps, points) = design.site, design.last_run
        has_moved = points[0] != site.x
        at_x, shrinks = ~has_moved.any(axis=1), ~has_moved[:, site.is_whole].any(axis=1)
        used = next((mask for mask in (at_x, shrinks) if mask.any()), ~shrinks)
        moved = int(np.argmin(site.is_whole))
        order = 1 if design.run_sides[~site.is_whole].any() else 2
        shares, unit = used / used.sum(), float(steps[0, moved])
        mean_moves = shares @ np.abs(points[0] - site.x) / steps[0]
        return cls(shares, None if at_x.any() else moved, order, unit, mean_moves)

    def with_values(self, steps: Array, values: Array) -> OutputTotals:
        """With ``(n, evaluations, ..., k)`` values at ``(n, p)`` steps."""
        used = self.shares > 0
        values = values if used.all() else values[:, used]
        means = np.tensordot(values, self.shares[used], (1, 0))
        sizes = np.ones(len(means)) if self.moved is None else steps[:, self.moved] / self.unit
        scatter = _between_outputs(self.level_scatter, means[..., None], np.ones(len(means)))
        return replace(self, level=self.level.add(sizes**self.order, means), level_scatter=scatter)

    def with_quotients(self, quotients: Array, weights: Array) -> OutputTotals:
        return replace(self, slope_scatter=_between_outputs(self.slope_scatter, quotients, weights))

    def complete(self, inference: Inference, design: Design, first_steps: Array) -> Inference:
        """With the level, and the correlations between outputs."""
        between = None if self.slope_scatter is None else correlation_of(self.slope_scatter)
        if isinstance(design.strategy, Direct):  # the estimate is of the mean itself
            level, stderr, bias = (
                part[..., 0] for part in (inference.value, inference.total_stderr, inference.bias)
            )
            return replace(inference, level=level, level_stderr=stderr, level_bias=bias)
        found = self.level.mean() if self.moved is None else self.level.extrapolated()
        doubt = found.doubt
        if not found.sees_bias.all() and design.strategy.derivative == 1:
            change = np.nan_to_num(abs(inference.value)) @ (self.mean_moves * first_steps)
            doubt = np.where(found.sees_bias, doubt, _UNSEEN_BEND * change)
        stderr, correlation = np.hypot(found.noise, doubt), None
        if self.level_scatter is not None:
            share = np.divide(found.noise, stderr, out=np.ones_like(stderr), where=stderr > 0)
            correlation = correlation_of(self.level_scatter[..., 0, :, :])
            correlation *= share[..., :, None] * share[..., None, :]
            np.einsum("...ii->...i", correlation)[:] = 1
        return replace(
            inference,
            level=found.value,
            level_stderr=stderr,
            level_bias=np.broadcast_to(np.where(found.sees_bias, 0, np.nan), stderr.shape),
            level_doubt=doubt,
            level_is_apart=self.moved is not None and self.order == 2 and not design.site.crn,
            level_correlation=correlation,
            output_correlation=between,
        )


def with_scatter(scatter: Array | None, series: Array, weights: Array, stride: int = 1) -> Array:
    """Add the ``(..., m, m)`` scatter of an ``(n, ..., m)`` series' weighted noise."""
    # Successive differences drop the mean and the slowly changing bias alike.
    changes = np.ascontiguousarray(np.moveaxis(series[1::stride] - series[:-1:stride], 0, -2))
    changes *= weights[1::stride, None]
    changes[np.isnan(changes)] = 0
    fresh = stride * (changes.swapaxes(-1, -2) @ changes)
    return fresh if scatter is None else scatter + fresh


def _between_outputs(scatter: Array | None, series: Array, weights: Array) -> Array | None:
    """For an ``(n, ..., k, entries)`` series."""
    n, (k, n_entries) = len(series), series.shape[-2:]
    size = n_entries * k**2
    if k == 1 or n < 2 or size > MOST_OUTPUT_PAIRS:
        return scatter
    stride = max(1, n // max(_LEAST_RUNS, _MOST_PRODUCTS // size))
    return with_scatter(scatter, series.swapaxes(-1, -2), weights, stride)
