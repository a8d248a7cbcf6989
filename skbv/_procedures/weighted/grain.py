"""Signs that the function is a staircase, or otherwise rough, at the steps that a user chose."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skbv._core.domain import Domain
from skbv._typing import Array

_GLANCE = 64  # runs; nearly every noisy oracle shows its noise in so few


@dataclass(frozen=True)
class Repeats:
    """What the values show, and their quotients do not."""

    # (k,), whether equal points always gave equal values; None until a point is repeated.
    are_exact: Array | None = None
    # (k, p), whether the value changed with the step of that input.
    responds: Array = field(default_factory=lambda: np.array(False))

    def add(self, site: Domain, points: Array, values: Array, *, one_step: bool) -> Repeats:
        responds = self.responds
        if not site.crn:  # under it, the values change with the seed
            changed = (values[0] != values[-1]).astype(np.float32)
            responds = responds | (changed.T @ (points[0] != site.x).astype(np.float32) > 0)
        are_exact = self.are_exact
        for n_runs in (
            sorted({min(_GLANCE, len(points)), len(points)}) if one_step and len(points) > 1 else ()
        ):
            if are_exact is None or are_exact.any():
                agree = _repeats_agree(points[:n_runs], values[:n_runs])
                are_exact = are_exact if agree is None else agree & (are_exact is None or are_exact)
        return Repeats(are_exact, responds)


def _repeats_agree(points: Array, values: Array) -> Array | None:
    """Among the first evaluations of each run, and then the second, and so on."""
    offsets = points - points[0]
    # Sorting by one irregular mixture of the inputs brings equal points together.
    order = np.argsort(offsets @ np.sqrt(np.arange(2, 2 + points.shape[2])), axis=0)[..., None]
    same = ~np.diff(np.take_along_axis(offsets, order, axis=0), axis=0).any(axis=2)
    changes = np.diff(values[order[..., 0], np.arange(values.shape[1])], axis=0)[same]
    return np.asarray(~(np.abs(changes) > 0).any(axis=0)) if len(changes) else None
