"""A summary of all the simulator's runs along the directions through x, as moments.

The summary's size does not grow with the number of runs. `Record.added` pools new runs into it, and
`reduction` reads it to make the data for the model of the derivatives. It also notes the steps at
which the simulator failed, and the correlations between its k outputs.

A *run* is the few evaluations that give one difference quotient, and a *contrast* is a weighted sum
of them, such as that quotient's numerator. Runs are grouped by *stencil*: a direction and two
signed offsets from x along it, such as (h, -h). For each output, a stencil has four *channels* of
moments. The first two are for the values at its two offsets. The last two are for its two
contrasts, and are used if the stencil is *paired*, which means that its contrasts must be taken
within each run. That is so

- under common random numbers, where a run's values share their noise;
- for an off-diagonal entry of a Hessian, whose runs are the four corners of a rectangle;
- for a `Direct` oracle, which returns a whole estimate from one evaluation.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import CORNERS
from skbv.adaptive.evidence.runs import AT_X, Stretches
from skbv.adaptive.model.noise import PooledNoise, pooled_noise
from skbv.adaptive.settings import GRID
from skbv.results.inference import MOST_OUTPUT_PAIRS, correlation_of
from skbv.stats.limits import ROUNDING
from skbv.stats.moments import Moments, moments_of, moments_of_stretches, pool

# These are the columns of `Record.stencils`. FAR is the first of the OFFSETS, which is the further
# from x.
DIRECTION, FAR, OFFSETS, IS_PAIRED = 0, 1, slice(1, 3), 3
# These pick the channels.
VALUES, CONTRASTS, _CHANNELS = slice(0, 2), slice(2, 4), 4
# This many runs are enough to tell whether an output is a count, or how outputs correlate.
_SAMPLE = 256
_FEWEST_FOR_CORRELATION = 4  # A smaller sample's correlations are mostly error.
_KEY_DIGITS = 1e11  # Steps whose logarithms agree to this resolution are the same.


class Failure(NamedTuple):
    """A count of failed runs at an *exploratory* step, one that is wider than any known to work."""

    direction: int
    side: int  # 0 if it counts against central steps, and ±1 against steps to that side
    step: float
    n_runs: int
    n_failed: int


class ByDirection(NamedTuple):
    """An index of the stencils that have worked."""

    order: Array  # their numbers, sorted by direction and then by distance
    starts: Array  # where each direction begins in `order`
    sizes: Array  # how many it has


@dataclass(frozen=True)
class Record:
    """The runs so far. Stencils are numbered as they arrive, and number 0 is x itself."""

    n_runs: Array  # the number of runs along each direction, and lastly the number at x
    # This maps a stencil's key, which holds its direction, its rounded step and its kind, to its
    # number.
    numbers: Mapping[tuple, int] = field(default_factory=lambda: {(AT_X,): 0})
    # A stencil's row holds its direction, its two offsets, and whether it is paired.
    stencils: Array = field(default_factory=lambda: np.array([[AT_X, 0.0, 0, 0]]))
    moments: Moments | None = None  # (stencils, channels, outputs)
    failures: tuple[Failure, ...] = ()
    is_flaky: bool = False  # The oracle fails now and then even at steps that are known to work.
    # This says for each output whether all the values that were checked have been integers.
    is_count: Array = field(default_factory=lambda: np.array(True))
    # These are sums of the outputs' correlation matrices, weighted by their degrees of freedom. The
    # key is AT_X for single values, and a direction for its paired contrasts.
    correlations: Mapping[int, Array] = field(default_factory=dict)

    @cached_property
    def cells(self) -> Array:
        """The four fields of `moments`, as one ``(4, stencils, channels, outputs)`` array."""
        return np.array(self.moments)

    @cached_property
    def centre(self) -> Moments | None:
        """The moments of the evaluations at x, or None until one has succeeded."""
        if self.moments is None or not self.moments.n[0, 0].any():
            return None
        return Moments(*self.cells[:, 0, 0])

    @cached_property
    def noise(self) -> PooledNoise:
        """The noise of one evaluation, from the repeats along all directions."""
        values = self.cells[:, :, VALUES]
        return pooled_noise(Moments(*values.reshape(len(values), -1, values.shape[3])))

    @cached_property
    def alive(self) -> Array:
        """Whether each output has had a value other than NaN: at x, or anywhere until x has one."""
        assert self.moments is not None
        return (self.centre.n if self.centre else self.moments.n.max(axis=(0, 1))) > 0

    @cached_property
    def by_direction(self) -> ByDirection:
        """The stencils that have given a value.

        If a direction has too many, only those with the most runs are listed.
        """
        direction, n_directions = self.stencils[:, DIRECTION].astype(int), len(self.n_runs) - 1
        counts = np.zeros_like(direction)
        if self.moments is not None:
            counts = self.moments.n.max(axis=(1, 2))
        order = np.flatnonzero((counts > 0) & (direction >= 0))
        if len(order) > GRID.most_steps:
            order = order[np.lexsort([-counts[order], direction[order]])]
            ranks = np.arange(len(order)) - direction[order].searchsorted(direction[order])
            order = order[ranks < GRID.most_steps]
        order = order[np.lexsort([np.abs(self.stencils[order, FAR]), direction[order]])]
        sizes = np.bincount(direction[order], minlength=n_directions)
        return ByDirection(order, sizes.cumsum() - sizes, sizes)

    @cached_property
    def proven(self) -> Array:
        """The ``(directions, 2)`` furthest distances below and above x that have given a value."""
        proven, rows = np.zeros((len(self.n_runs) - 1, 2)), self.by_direction.order
        if self.moments is not None:
            stencils, has_value = self.stencils[rows], self.moments.n[rows].max(axis=2) > 0
            as_pair, alone = has_value[:, [CONTRASTS.start]], has_value[:, VALUES]
            ends = stencils[:, OFFSETS] * np.where(stencils[:, [IS_PAIRED]], as_pair, alone)
            np.maximum.at(proven, stencils[:, DIRECTION].astype(int), np.sort(ends) * [-1, 1])
        return proven

    def added(self, runs: Stretches) -> Record:
        """Return the record with these runs pooled into it."""
        values, n_runs, on_directions = runs.values, self.n_runs.copy(), runs.direction >= AT_X
        np.add.at(n_runs, runs.direction[on_directions], runs.sizes[on_directions])
        record = self._with_failures(runs) if np.isnan(values.sum()) else self
        if record is not self and np.isnan(values).all():
            return replace(record, n_runs=n_runs)

        samples, k = np.ascontiguousarray(values.transpose(1, 2, 0)), values.shape[2]
        if runs.weights.any():
            # Append the contrasts of paired runs. They are summed term by term, so that equal
            # values cancel exactly.
            weights = runs.weights.transpose(1, 2, 0).repeat(runs.sizes, axis=2)[:, :, None]
            samples = np.concatenate([samples, (weights * samples).sum(axis=1)])
        numbers, stencils, cells = self._numbered(runs, len(samples))
        # A *stretch* is a sequence of runs at the same points, and a *cell* is one channel of one
        # stencil. Pool each stretch's moments with the old ones of its cells.
        seen = np.array(moments_of_stretches(samples, runs.starts)).transpose(0, 3, 1, 2)
        old = np.zeros((len(seen), len(stencils), _CHANNELS, k))
        if self.moments is not None:
            old[:, : len(self.stencils)] = self.moments
        both = np.concatenate([old.reshape(len(old), -1, k), seen[:, cells >= 0]], axis=1)
        groups = np.concatenate([np.arange(_CHANNELS * len(stencils)), cells[cells >= 0]])
        moments = Moments(*np.array(pool(Moments(*both), groups)).reshape(old.shape))
        # If the simulator uses matrix products, a value's last digit can depend on the point's
        # place in the batch. Scatter of that size is not counted as noise.
        magnitude = np.maximum(np.abs(moments.mean), np.abs(moments.mean[0, 0]))
        moments.deviation[moments.deviation < ROUNDING * magnitude] = 0
        is_count = self.is_count & ~(values[:: len(values) // _SAMPLE + 1] % 1 > 0).max(axis=(0, 1))
        correlations = self._correlations(runs, samples) if k > 1 else {}
        return replace(
            record,
            n_runs=n_runs,
            numbers=numbers,
            stencils=stencils,
            moments=moments,
            is_count=is_count,
            correlations=correlations,
        )

    def _numbered(self, runs: Stretches, width: int) -> tuple[dict, Array, Array]:
        """Number any new stencils, and find where the samples of each of g stretches belong.

        A stretch has `width` samples: one for each evaluation of its runs, and then two for the
        contrasts if any runs are paired. The results are the new `numbers` and `stencils`, and the
        ``(g, width)`` cells. A cell is ``4 * stencil + channel``, or -1 for a sample that is not
        kept. An unpaired value at the offset t goes to the central stencil ``(|t|, -|t|)``,
        whatever run it came from.
        """
        numbers, stencils = dict(self.numbers), self.stencils.tolist()

        def cell(direction: int, far: float, other: float, is_paired: bool, channel: int) -> int:
            key = direction, round(math.log(abs(far)) * _KEY_DIGITS), is_paired, far > 0, other != 0
            if numbers.setdefault(key, len(stencils)) == len(stencils):
                stencils.append([direction, far, other, is_paired])
            return _CHANNELS * numbers[key] + channel

        cells, e = np.full((len(runs.direction), width), -1), runs.offsets.shape[1]
        parts = runs.direction, runs.offsets, runs.stencil, runs.weights[:, 0, 0]
        as_lists = (part.tolist() for part in parts)
        for row, direction, offsets, (far, other), weight in zip(cells, *as_lists):
            if weight:
                row[e:] = cell(direction, far, other, True, CONTRASTS.start) + np.arange(2)
            # A paired run's single values are kept too. Those of a `Direct` oracle or of a
            # rectangle are not, since they are not values of the function along the direction.
            if weight and 1 < e < CORNERS:
                row[:e] = [cell(direction, far, other, True, t != far) if t else 0 for t in offsets]
            elif not weight and direction >= AT_X:
                row[:e] = [
                    cell(direction, abs(t), -abs(t), False, t < 0) if t else 0 for t in offsets
                ]
        return numbers, np.array(stencils), cells

    def _with_failures(self, runs: Stretches) -> Record:
        """Return the record with these runs' failures noted. A failed evaluation is NaN.

        A failure on one side of x counts against central steps and against steps to that side, but
        not against steps to the other side.
        """
        is_nan = np.isnan(runs.values)
        alive = ~is_nan.all(axis=(0, 1)) if self.moments is None else self.alive
        failed = (is_nan[..., alive] if is_nan.shape[2] > 1 and alive.any() else is_nan).max(axis=2)
        n_failed = np.add.reduceat(failed.any(axis=1), runs.starts, dtype=int)
        blamed = np.logical_or.reduceat(failed, runs.starts) * np.sign(runs.offsets)
        failures = list(self.failures)
        for g in np.flatnonzero((n_failed > 0) & runs.exploratory & (runs.direction >= 0)).tolist():
            sides, step = set(blamed[g].astype(int).tolist()) - {0}, np.abs(runs.offsets[g]).max()
            for side in sorted({0} | (sides if len(sides) == 1 else set())):
                failures.append(Failure(runs.direction[g], side, step, runs.sizes[g], n_failed[g]))
        is_flaky = self.is_flaky or bool(n_failed[~runs.exploratory].any())
        return replace(self, failures=tuple(failures), is_flaky=is_flaky)

    def _correlations(self, runs: Stretches, samples: Array) -> dict[int, Array]:
        """Return `correlations`, with those of the stretches that are long enough added."""
        sums, sizes = dict(self.correlations), runs.sizes
        e, k = runs.offsets.shape[1], samples.shape[1]
        if k * k * len(self.n_runs) > MOST_OUTPUT_PAIRS:
            return sums
        is_usable = (sizes >= _FEWEST_FOR_CORRELATION) & (runs.direction >= AT_X)
        for g in np.flatnonzero(is_usable).tolist():
            own = samples[..., runs.starts[g] : runs.starts[g] + min(sizes[g], _SAMPLE)]
            is_paired = runs.weights[g].any()
            key = int(runs.direction[g]) if is_paired else AT_X
            sums[key] = sums.get(key, 0) + _correlation(own[e : e + 1] if is_paired else own[:e])
        return sums


def _correlation(samples: Array) -> Array:
    """Return the ``(k, k)`` sum of the outputs' correlation matrices over several samples.

    `samples` is ``(samples, k, runs)``. Each matrix is weighted by its degrees of freedom, and an
    output that did not vary in a sample adds 0.
    """
    moments = moments_of(samples)
    varied = moments.deviation > 0
    scores = np.nan_to_num(samples - moments.mean[..., None])
    scores /= np.where(varied, moments.deviation, np.inf)[..., None]
    correlations = correlation_of(scores @ scores.swapaxes(1, 2)) * varied[:, None]
    return (correlations * varied[..., None]).sum(axis=0) * (samples.shape[2] - 1)
