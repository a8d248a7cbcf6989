"""One number for each evaluation, whose mean is a function g of the outputs' means.

The mean of ``g(v)`` over evaluations v is not g of their mean. So an evaluation at the offset t
from x is replaced by its pseudo-value::

    y = g(m) + g'(m) (v - m)

where m estimates the outputs' means at t. The mean of y is g of the true means, but for a term of
second order in the error of m, and its variance is that of the delta method. One m for all t would
not do: a percentile is far straighter in x than the counts from which it is found.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations
from skbv.results.inference import Inference, correlation_of
from skbv.results.nonlinearity import RELATIVE_STEP, Derivatives, Function

# Both are in the logarithm of the step. Evaluations share an m within a bin, which is so narrow
# that g is all but linear across it. The fit for a bin borrows from its neighbours by a normal
# kernel, since the paper's estimators take each step only once.
_BIN, _BANDWIDTH = 0.05, 0.25
_KERNEL_REACH = 3 * _BANDWIDTH
_FEWEST_POOLED = 64  # evaluations at the nearest steps, which count in full
_CHANCE, _MOST_SMOOTHING = 2.0, 6.0  # standard errors of a bin's means
_SINGLE_ROUNDING = 4 * np.finfo(np.float32).eps
_ROUNDING = 1e-13  # A matrix product's last digits depend on a row's place in the batch.


class Sample:
    """The n evaluations of some batches, of which each moves at most one input away from x."""

    def __init__(self, batches: Sequence[Evaluations], x: Array, crn: bool, g: Function) -> None:
        self._g, self._p, k = g, len(x), max(batch.values.shape[2] for batch in batches)
        parts = zip(*(_flat(batch, x, k, crn) for batch in batches))
        self._input, self._offset, values, partners = map(np.concatenate, parts)
        # g need not use every output, and one that it does not use may well be missing.
        overall = np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0).clip(1)
        for output in np.flatnonzero(np.isnan(values).any(axis=0)):
            if np.isfinite(g(np.where(np.arange(k) == output, np.nan, overall))):
                for column in values[:, output], partners[:, output]:
                    column[np.isnan(column)] = overall[output]
        self._values, self._overall, self._is_sound = values, overall, np.isfinite(values).all(1)
        self._sizes = np.where(overall == 0, 1, abs(overall))
        # Under common random numbers, a step's change is measured from its own run's value at x.
        at_x = values[self._is_sound & (self._offset == 0)]
        shared = np.nan_to_num(partners - at_x.mean(axis=0)) if len(at_x) else 0
        self._paired = values - shared
        self._noise = self._draws_of_noise()
        self._deviation = np.linalg.norm(self._noise, axis=0) / np.sqrt(len(self._noise) or 1)

    @property
    def has_pseudovalues(self) -> bool:
        """Not while the oracle repeats exactly, nor if one step's runs say too little about g."""
        stderr = self._deviation / np.sqrt(_FEWEST_POOLED)
        return bool(stderr.any()) and not self._is_near_edge(self._overall, stderr)

    @cached_property
    def _chance(self) -> Array:
        """How far one evaluation may well lie from the overall means."""
        return _CHANCE * self._values[self._is_sound].std(axis=0) + _ROUNDING * self._sizes

    def _draws_of_noise(self) -> Array:
        """``(draws, k)``, from the differences between repeats, or else between adjacent steps."""
        order = np.lexsort([self._offset, self._input])
        order = order[self._is_sound[order]]
        offsets, values = self._offset[order], self._values[order]
        is_pair = (np.diff(self._input[order]) == 0) & (np.diff(np.sign(offsets)) == 0)
        if (is_repeat := is_pair & (np.diff(offsets) == 0)).any():
            is_pair = is_repeat
        first, differences = values[:-1][is_pair], np.diff(values, axis=0)[is_pair]
        with np.errstate(over="ignore"):
            is_single = (first.astype(np.float32) == first) & (first % 1 != 0)
        slack = np.where(is_single, _SINGLE_ROUNDING, _ROUNDING) * abs(first)
        return np.where(abs(differences) > slack, differences, 0) / np.sqrt(2)

    def pseudovalues(self) -> Array:
        """``(n,)``, with NaN for failures."""
        found = np.full(len(self._values), np.nan)
        for members, line, n_pooled in self._bins():
            sides = np.sign(self._offset[members])
            for side in np.unique(sides):
                own = members[sides == side]
                values, n = self._values[own], n_pooled * len(own) / len(members)
                # The line may not depart from a step's own means by more than their noise allows.
                mean = values.mean(axis=0)
                slack = _MOST_SMOOTHING * self._deviation / np.sqrt(len(own))
                means = line(self._offset[own].mean()).clip(mean - slack, mean + slack)
                if not self._is_near_edge(means, values.std(axis=0) / np.sqrt(n)):
                    found[own] = self._linearized(means, values)
                elif not side or (abs(means - self._overall) <= self._chance / np.sqrt(n)).all():
                    found[own] = self._linearized(self._overall, values)
        return found

    def _is_near_edge(self, means: Array, stderr: Array) -> bool:
        """Whether g has no value at these means, or none a few standard errors nearer to 0.

        The logarithm of a count of two or three events is far from linear. If that may be the bad
        luck of a few runs, g is expanded about the overall means. Otherwise the step has left g's
        domain, and its runs count as failures, which sends the search to narrower steps.
        """
        shrunk = np.sign(means) * (abs(means) - _CHANCE * stderr).clip(0)
        return not np.isfinite(self._g(means) + self._g(shrunk))

    def _bins(self) -> Iterator[tuple[Array, Callable[[float], Array], float]]:
        """Each one's evaluations, the means there as a line in the offset, and how many it pools.

        One line serves both sides of x, so noise that they share moves both means alike.
        """
        if len(at_x := np.flatnonzero(self._is_sound & (self._offset == 0))):
            yield at_x, lambda offset: self._values[at_x].mean(axis=0), len(at_x)
        moved = np.flatnonzero(self._is_sound & (self._offset != 0))
        moved = moved[np.lexsort([abs(self._offset[moved]), self._input[moved]])]
        for along in np.split(moved, np.flatnonzero(np.diff(self._input[moved])) + 1):
            logs = np.log(abs(self._offset[along]))
            # The first bin is centred on the narrowest step, so that rounding cannot split it.
            bins = np.round((logs - logs[:1]) / _BIN)
            for members in (np.flatnonzero(bins == one) for one in np.unique(bins)):
                distance = abs(logs - logs[members].mean())
                last = min(_FEWEST_POOLED, len(logs)) - 1
                # g of the means of a few runs is wild, and would pass for a feature of the curve.
                needed = np.partition(distance, last)[last] + _BIN / 2
                is_near = distance < max(needed, _KERNEL_REACH)
                beyond = (distance[is_near] - needed).clip(0)
                weights = np.exp(-((beyond / _BANDWIDTH) ** 2) / 2)
                near = along[is_near]
                line = _line(self._offset[near], self._paired[near], weights)
                yield along[members], line, weights.sum()

    def _linearized(self, means: Array, values: Array) -> Array:
        """Their pseudo-values, with g expanded about `means`."""
        steps = RELATIVE_STEP * np.where(means == 0, self._sizes, abs(means))
        g, residuals = Derivatives(self._g, means, steps), values - means
        if len(values) < len(means):  # This way takes fewer calls of g.
            return self._g(means) + g.along(residuals.T)[0]
        return self._g(means) + residuals @ g.along(np.eye(len(means)))[0]

    def outline(self) -> Inference:
        """The outputs' means and slopes, roughly: enough to see a pole or a kink of g near them.

        The means are those of the narrower half of the runs, and each slope is at the busiest step.
        """
        slopes, counts = np.zeros((len(self._sizes), self._p)), np.zeros(self._p)
        for members, line, _ in self._bins():
            i, offset = self._input[members[0]], self._offset[members[0]]
            if offset and len(members) > counts[i]:
                slopes[:, i], counts[i] = (line(offset) - line(0)) / offset, len(members)
        steps, values = abs(self._offset[self._is_sound]), self._values[self._is_sound]
        level = values[steps <= np.median(steps)].mean(axis=0)
        covariance, none = self._noise.T @ self._noise / len(self._noise) / len(values), 0 * slopes
        return Inference(
            *(slopes, none, none, none, none + np.inf, np.zeros(self._p)),
            level=level,
            level_stderr=np.sqrt(covariance.diagonal()),
            curves=[None] * self._p,
            level_correlation=correlation_of(covariance),
        )


def with_values(batches: Sequence[Evaluations], values: Array) -> list[Evaluations]:
    """The batches, with one of these values for each evaluation."""
    parts = np.split(values, np.cumsum([batch.size for batch in batches])[:-1])
    return [
        replace(batch, values=part.reshape(*batch.points.shape[:2], 1))
        for batch, part in zip(batches, parts)
    ]


def _flat(batch: Evaluations, x: Array, k: int, crn: bool) -> tuple[Array, Array, Array, Array]:
    """Each evaluation's input, offset and k values, and those at x that share its seed, or NaN."""
    moves = batch.points - x
    # Points that were rounded before they were run may be a little off their axis.
    inputs = abs(moves).argmax(axis=2)
    offsets = np.take_along_axis(moves, inputs[..., None], axis=2)[..., 0]
    values = np.broadcast_to(batch.values, (*offsets.shape, k))
    partners = values[np.arange(len(values)), (offsets == 0).argmax(axis=1)]
    partners[~((offsets == 0).any(axis=1) & crn)] = np.nan
    partners = partners.repeat(offsets.shape[1], axis=0)
    return inputs.ravel(), offsets.ravel(), values.reshape(-1, k), partners


def _line(offsets: Array, values: Array, weights: Array) -> Callable[[float], Array]:
    """The weighted least-squares line of each output. It is level if all offsets are the same."""
    weights = weights / weights.sum()
    centre, mean = weights @ offsets, weights @ values
    moves = (offsets - centre) / abs(offsets).max()
    slope = (weights * moves) @ (values - mean) / (weights @ moves**2 + _ROUNDING)
    return lambda offset: mean + slope * (offset - centre) / abs(offsets).max()
