"""One number for each evaluation, whose mean is a function g of the outputs' means.

The mean of ``g(v)`` over evaluations v is not g of their mean. So an evaluation at the offset t
from x is replaced by its pseudo-value::

    y = g(m) + g'(m) (v - m)

where m estimates the outputs' means at t. The mean of y is g of the true means, but for a term of
second order in the error of m, and its variance is that of the delta method. One m for all t would
not do: a percentile is far straighter in x than the counts from which it is found. Nor would each
step's own mean, since g of the mean of a few runs is wild. So m is a local regression on t.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations
from skbv.results.derivatives import RELATIVE_STEP, Derivatives, Function
from skbv.results.inference import Inference, correlation_of

# Evaluations share an m within a bin of this width in the logarithm of the step. It is so narrow
# that g is all but linear across it.
_BIN = 0.05
# The regression's bandwidth is this share of the bin's step, or the distance that holds this many
# evaluations. A wider one biases m, and a narrower one leaves it noisy.
_BANDWIDTH, _FEWEST_POOLED = 0.4, 64
_KERNEL_REACH = 5  # The kernel ends at this many bandwidths.
# An exponential's rate takes so many steps of at most this size. Without a limit it would be
# infinite where all the events lie in the outermost bin.
_SCORING_STEPS, _MOST_CHANGE = 4, 2.0
_TINY = 1e-300  # This weight stands in where an input has no runs.
_CHANCE, _MOST_SMOOTHING = 2.0, 3.0  # These are standard errors of a bin's means.
_SINGLE_ROUNDING = 4 * np.finfo(np.float32).eps
_ROUNDING = 1e-13  # A matrix product's last digits depend on a row's place in the batch.


class Sample:
    """The evaluations of some batches, of which each moves at most one input away from x."""

    def __init__(self, batches: Sequence[Evaluations], x: Array, crn: bool, g: Function) -> None:
        self._g, self._batches = g, batches
        k = max(batch.values.shape[2] for batch in batches)
        parts = zip(*(_flat(batch, x, k, crn) for batch in batches))
        inputs, offsets, values, partners = map(np.concatenate, parts)
        # g need not use every output, and one that it does not use may well be missing.
        self._overall = np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0).clip(1)
        for output in np.flatnonzero(np.isnan(values).any(axis=0)):
            if np.isfinite(g(np.where(np.arange(k) == output, np.nan, self._overall))):
                values[:, output] = partners[:, output] = self._overall[output]
        self._sizes = np.where(self._overall == 0, 1, abs(self._overall))
        self._is_sound = np.isfinite(values).all(axis=1)
        self._inputs, self._offsets, self._values, partners = (
            column[self._is_sound] for column in (inputs, offsets, values, partners)
        )
        # Under common random numbers, a step's change is measured from its own run's value at x.
        at_x = self._values[self._offsets == 0]
        shared = np.nan_to_num(partners - at_x.mean(axis=0)) if len(at_x) else 0
        self._paired = self._values - shared
        self._noise = self._draws_of_noise()
        self._deviation = np.linalg.norm(self._noise, axis=0) / np.sqrt(len(self._noise) or 1)

    @property
    def has_pseudovalues(self) -> bool:
        """Whether pseudo-values are of use. They are not if the oracle is exact, or events rare."""
        return bool(self._deviation.any()) and not self._is_near_edge(self._overall, _FEWEST_POOLED)

    def _draws_of_noise(self) -> Array:
        """Return ``(draws, k)`` differences between repeats, or else between adjacent steps."""
        order = np.lexsort([self._offsets, self._inputs])
        offsets, values = self._offsets[order], self._values[order]
        is_pair = (np.diff(self._inputs[order]) == 0) & (np.diff(np.sign(offsets)) == 0)
        if (is_repeat := is_pair & (np.diff(offsets) == 0)).any():
            is_pair = is_repeat
        first, differences = values[:-1][is_pair], np.diff(values, axis=0)[is_pair]
        with np.errstate(over="ignore"):
            is_single = (first.astype(np.float32) == first) & (first % 1 != 0)
        slack = np.where(is_single, _SINGLE_ROUNDING, _ROUNDING) * abs(first)
        return np.where(abs(differences) > slack, differences, 0) / np.sqrt(2)

    def _is_near_edge(self, means: Array, n: int) -> bool:
        """Return whether g has no value at these means of n runs, or a little nearer to 0.

        The logarithm of a count of two or three events, for one, is far from linear.
        """
        shrunk = np.sign(means) * (abs(means) - _CHANCE * self._deviation / np.sqrt(n)).clip(0)
        return not np.isfinite(self._g(means) + self._g(shrunk))

    def pseudovalues(self) -> list[Evaluations]:
        """Return the batches with pseudo-values in place of the outputs.

        Where a step has left g's domain they are NaN, which sends the search to narrower steps.
        """
        found, places = np.full(len(self._is_sound), np.nan), np.flatnonzero(self._is_sound)
        for members, means in self._bins():
            sizes = np.where(means == 0, self._sizes, abs(means))
            g = Derivatives(self._g, means, RELATIVE_STEP * sizes)
            residuals = self._values[members] - means
            if len(residuals) < len(means):  # This way takes fewer calls of g.
                changes = g.along(residuals.T)
            else:
                changes = g.along(np.eye(len(means))) @ residuals.T
            found[places[members]] = self._g(means) + changes
        parts = np.split(found, np.cumsum([batch.size for batch in self._batches]))
        return [
            replace(batch, values=part.reshape(*batch.points.shape[:2], 1))
            for batch, part in zip(self._batches, parts)
        ]

    def _bins(self) -> Iterator[tuple[Array, Array]]:
        """Yield the evaluations that share an m, as an index, and that m."""
        at_x = self._offsets == 0
        if n := int(at_x.sum()):
            # If the repeats at x have met too few events, the nearest runs are pooled with them.
            nearest = self._values[np.argsort(abs(self._offsets), kind="stable")]
            while n < len(nearest) and self._is_near_edge(nearest[:n].mean(axis=0), n):
                n *= 2
            yield at_x, nearest[:n].mean(axis=0)
        for i in np.unique(self._inputs[~at_x]):
            along = np.flatnonzero(~at_x & (self._inputs == i))
            offsets, steps = self._offsets[along], abs(self._offsets[along])
            _, bins = np.unique(
                2 * np.round(np.log(steps) / _BIN) + (offsets > 0), return_inverse=True
            )
            counts = np.bincount(bins)
            centres = np.bincount(bins, offsets) / counts
            paired = pd.DataFrame(self._paired[along]).groupby(bins).mean().to_numpy()
            for number, centre in enumerate(centres):
                members = along[bins == number]
                reach = np.sort(abs(offsets - centre))[:_FEWEST_POOLED].max()
                moves = (centres - centre) / max(_BANDWIDTH * abs(centre), reach)
                means, _ = _local_fit(moves, paired, counts)
                # The fit may not depart from a bin's own means by more than their noise allows.
                own = paired[number]
                slack = _MOST_SMOOTHING * self._deviation / np.sqrt(len(members))
                yield members, means.clip(own - slack, own + slack)

    def outline(self, steps: Array) -> Inference:
        """Return the outputs' means and slopes roughly: enough to see a pole or kink of g nearby.

        The means are those of the narrower half of the runs. Each slope is from a fit to
        the runs within about that input's step.
        """
        slopes = np.zeros((len(self._sizes), len(steps)))
        for i in np.flatnonzero(steps > 0):
            counts = (self._inputs == i) | (self._offsets == 0)
            slopes[:, i] = _local_fit(self._offsets / steps[i], self._paired, counts)[1] / steps[i]
        distances, none = abs(self._offsets), np.zeros_like(slopes)
        near = self._values[distances <= np.median(distances)]
        # Wide steps may be far noisier, and must not make the means at x look vague.
        deviation = np.minimum(self._deviation, near.std(axis=0))
        return Inference(
            value=slopes,
            stderr=none,
            bias=none,
            total_stderr=none,
            dof=none + np.inf,
            step=np.zeros_like(steps),
            level=near.mean(axis=0),
            level_stderr=deviation / np.sqrt(len(distances)),
            curves=[None] * len(steps),
            level_correlation=correlation_of(self._noise.T @ self._noise),
        )


def _flat(batch: Evaluations, x: Array, k: int, crn: bool) -> tuple[Array, Array, Array, Array]:
    """Return each evaluation's input, offset and k values, and those at x with its seed, or NaN."""
    moves = batch.points - x
    # Points that were rounded before they were run may be a little off their axis.
    inputs = abs(moves).argmax(axis=2)
    offsets = np.take_along_axis(moves, inputs[..., None], axis=2)[..., 0]
    values = np.broadcast_to(batch.values, (*offsets.shape, k))
    partners = values[np.arange(len(values)), (offsets == 0).argmax(axis=1)]
    partners[~((offsets == 0).any(axis=1) & crn)] = np.nan
    partners = partners.repeat(offsets.shape[1], axis=0)
    return inputs.ravel(), offsets.ravel(), values.reshape(-1, k), partners


def _local_fit(moves: Array, means: Array, counts: Array) -> tuple[Array, Array]:
    """Return the k means and slopes at a move of 0, from ``(bins, k)`` means at these moves.

    The weights are the bins' `counts` times a normal kernel, whose bandwidth is a move of 1.

    An output that is never negative, such as the count in a tail, may grow many times over within
    a step, and a line would take it below 0. It is fitted by ``a exp(b move)``, through Fisher
    scoring of Poisson's likelihood. The other outputs are fitted by lines.
    """
    weights = counts * (abs(moves) < _KERNEL_REACH) * np.exp(moves**2 / -2) + _TINY
    moves = moves.clip(-_KERNEL_REACH, _KERNEL_REACH)
    is_positive, rates = (means >= 0).all(axis=0), np.zeros(means.shape[1])
    for _ in range(_SCORING_STEPS):
        growth = np.exp(np.outer(moves, rates))
        level = weights @ means / (weights @ growth)
        intercept, slope = _line(moves, means / growth, weights[:, None] * growth)
        change = slope / np.where(is_positive & (level > 0), level, np.inf)
        rates += change.clip(-_MOST_CHANGE, _MOST_CHANGE)
    # The slope is held to where a move of 1 along it leaves the mean positive.
    return tuple(np.where(is_positive, [level, level * np.tanh(rates)], [intercept, slope]))


def _line(moves: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the k intercepts and slopes of weighted least squares, for ``(n, k)`` values."""
    weights = weights / weights.sum(axis=0)
    centre, mean = moves @ weights, np.sum(weights * values, axis=0)
    spread = (moves**2 @ weights - centre**2) + _ROUNDING  # The line is level if it is 0.
    slope = moves @ (weights * (values - mean)) / spread
    return mean - slope * centre, slope
