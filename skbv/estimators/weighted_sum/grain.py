"""Signs that the function is a staircase, or otherwise rough, at the steps that a user chose."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skbv._typing import Array
from skbv.estimators.weighted_sum.design import Design

_GLANCE = 64  # runs; nearly every noisy oracle shows its noise in so few


@dataclass(frozen=True)
class Repeats:
    """What the values show, and their quotients do not."""

    # (..., k), whether equal points always gave equal values; None until a point is repeated.
    are_exact: Array | None = None
    # (..., k, p), whether the value changed with the step of that input.
    responds: Array = field(default_factory=lambda: np.array(False))
    # (..., k), whether a run's values are whole numbers, as those of a count are.
    are_whole: Array = field(default_factory=lambda: np.array(True))

    def add(self, design: Design, points: Array, values: Array) -> Repeats:
        site, responds = design.site, self.responds
        if not site.crn:  # under it, the values change with the seed
            changed = (values[0] != values[-1]).astype(np.float32)
            moved = (points[0] != site.x).astype(np.float32)
            responds = responds | (np.tensordot(changed, moved, (0, 0)) > 0)
        are_exact = self.are_exact
        can_repeat = design.groups[0].schedule.constant and len(points) > 1
        for n_runs in sorted({min(_GLANCE, len(points)), len(points)}) if can_repeat else ():
            if are_exact is None or are_exact.any():
                agree = _repeats_agree(points[:n_runs], values[:n_runs])
                are_exact = are_exact if agree is None else agree & (are_exact is None or are_exact)
        return Repeats(are_exact, responds, ~(values[0] > np.floor(values[0])).any(axis=0))

    def signs(self, design: Design, value: Array, stderr: Array) -> tuple[Array, Array]:
        """Which of these entries rest on exact repeats, and which never moved the output."""
        are_exact = np.array(False) if self.are_exact is None else self.are_exact
        is_flat, (first, second) = (value == 0) & (stderr == 0), design.entry_inputs
        if design.site.crn and design.strategy.derivative > 1:  # as for any straight function
            is_flat[:] = False
        if is_flat.any():
            # In a Jacobian, an input that moves some outputs and not others is nothing to doubt.
            is_constant = is_flat.all(axis=-1, keepdims=True, where=~design.is_whole_entry)
            is_flat &= is_flat.all(axis=-2, keepdims=True) | is_constant
            responds = np.broadcast_to(self.responds, (*value.shape[:-1], len(design.d)))
            is_flat &= ~(responds[..., first] & responds[..., second])
        return are_exact[..., None] & ~np.isnan(value), is_flat


def _repeats_agree(points: Array, values: Array) -> Array | None:
    """Among the first evaluations of each run, and then the second, and so on."""
    offsets = points - points[0]
    # Sorting by one irregular mixture of the inputs brings equal points together.
    order = np.argsort(offsets @ np.sqrt(np.arange(2, 2 + points.shape[2])), axis=0)[..., None]
    same = ~np.diff(np.take_along_axis(offsets, order, axis=0), axis=0).any(axis=2)
    changes = np.diff(values[order[..., 0], np.arange(values.shape[1])], axis=0)[same]
    return np.asarray(~(np.abs(changes) > 0).any(axis=0)) if len(changes) else None
