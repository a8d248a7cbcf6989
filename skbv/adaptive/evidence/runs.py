"""Which direction and step each run of the simulator measures, read from its points alone.

A *run* is the e evaluations that give one difference quotient, each at a point with p inputs. It is
at x, along one axis, at the corners of a rectangle in two inputs (for an off-diagonal entry of a
Hessian), or off all these directions. A *stretch* is a sequence of runs at the same points, and is
classified once. `stretches_of` turns batches of evaluations into `Stretches`, which `Record.added`
then accumulates.

Nothing here depends on which code proposed the points, so a study from another release can be
continued.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import CORNERS, Setting
from skbv.adaptive.model.contrasts import contrast_weights
from skbv.evaluation.evaluations import Evaluations

# These stand in place of a direction's number. AT_X also indexes the last entry of `Record.n_runs`,
# which counts the runs at x.
AT_X, OFF_DIRECTIONS = -1, -2


class Stretches(NamedTuple):
    """Arrays for g stretches of runs with e evaluations each."""

    direction: Array  # (g,), or AT_X or OFF_DIRECTIONS
    moves: Array  # (g, e, p), the points less x
    offsets: Array  # (g, e), each point's signed distance from x along the direction
    # The (g, 2) offsets that define the step, with the further one first, such as (h, -h).
    stencil: Array
    # These (g, 2, e) weights turn one run's values into its two *contrasts*, the differences that
    # `model.contrasts` defines. They are 0 where the values are independent, since those are better
    # averaged point by point.
    weights: Array
    exploratory: Array  # (g,), whether the step was wider than any known to work
    starts: Array  # (g,), the position in `values` of each stretch's first run
    sizes: Array  # (g,), the number of runs
    values: Array  # (runs, e, outputs)


def is_joint(batch: Evaluations, x: Array) -> bool:
    """Whether a batch's runs are pairs or single points that move several inputs."""
    points = batch.points
    return points.shape[1] <= 2 and all(np.count_nonzero(points[i, 0] != x) > 1 for i in (0, -1))


def stretches_of(batches: Sequence[Evaluations], setting: Setting) -> Iterator[Stretches]:
    """Yield the stretches of these batches, grouped by the size of their runs."""
    for size in sorted({batch.points.shape[1] for batch in batches}):
        alike = [batch for batch in batches if batch.points.shape[1] == size]
        points = np.concatenate([batch.points for batch in alike])
        ends = np.cumsum([len(batch.points) for batch in alike])
        # A stretch ends wherever the points change, and at the end of each batch.
        is_edge = np.zeros(len(points) + 1, bool)
        is_edge[np.flatnonzero(points[1:] != points[:-1]) // points[0].size + 1] = True
        is_edge[0] = is_edge[ends] = True
        edges = is_edge.nonzero()[0]
        starts, exploratory = edges[:-1], np.array([batch.exploratory for batch in alike])
        moves = points[starts] - setting.domain.x
        direction, offsets, stencil, weights = _classify(moves, setting)
        values = np.concatenate([batch.values for batch in alike])
        flags = exploratory[ends.searchsorted(starts, "right")]
        sizes = edges[1:] - starts
        yield Stretches(direction, moves, offsets, stencil, weights, flags, starts, sizes, values)


def _classify(moves: Array, setting: Setting) -> tuple[Array, Array, Array, Array]:
    """Return the fields `direction`, `offsets`, `stencil` and `weights` for ``(g, e, p)`` moves."""
    (g, e, p), rows = moves.shape, np.arange(len(moves))
    weights = np.zeros((g, 2, e))
    if setting.is_direct:
        # The oracle returns a biased estimate at a parameter delta. With ``s = delta ** q1``, the
        # contrast is s times that estimate, so that its slope at s = 0 is the unbiased limit.
        offsets = moves[:, :, 0] ** setting.step_power
        weights[:, 0] = offsets
        return np.zeros(g, int), offsets, offsets * [1, 0], weights
    moved = (moves != 0).max(axis=1)
    n_moved, first = moved.sum(axis=1), moved.argmax(axis=1)
    direction = np.where(n_moved == 1, first, np.where(n_moved, OFF_DIRECTIONS, AT_X))
    offsets = moves[rows, :, first]
    if e == CORNERS and len(setting.pairs) and (n_moved == 2).all():
        # These are rectangles, whose corners are in the order ++, +-, -+, --. Their step, `radius`,
        # is the geometric mean of the half-sides, and the contrast is then about
        # ``H * radius**2 / 2`` for the mixed derivative H.
        second = p - 1 - moved[:, ::-1].argmax(axis=1)
        corners = np.stack([offsets, moves[rows, :, second]], axis=2)
        widths, is_central = corners[:, 0] - corners[:, 3], corners.all(axis=(1, 2))
        radius = np.sqrt(np.abs(widths)).prod(axis=1) / 2
        weights[:, 0] = np.sign(widths).prod(axis=1)[:, None] * [1, -1, -1, 1] / 8
        stencil = np.column_stack([radius, -radius * is_central])
        return setting.numbers[first, second], stencil[:, [0, 1, 0, 1]], stencil, weights

    highest, lowest = offsets.max(axis=1), offsets.min(axis=1)
    far = np.where(highest > 0, highest, lowest)
    other = np.where((offsets != far[:, None]) & (offsets != 0), offsets, 0).sum(axis=1)
    stencil, at_x = np.array([far, other]).T, offsets == 0
    if setting.domain.crn and e == setting.degree + 1:
        # Under common random numbers a run's values share their noise, so the differences within
        # each run are what vary independently.
        coefficients = contrast_weights(stencil, setting.degree)
        weights = coefficients @ ((offsets[:, None] == stencil[..., None]) & ~at_x[:, None])
        weights -= coefficients.sum(axis=2, keepdims=True) * at_x[:, None]
        weights *= (direction >= 0)[:, None, None]
    return direction, offsets, stencil, weights
