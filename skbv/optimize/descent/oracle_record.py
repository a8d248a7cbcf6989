"""What the rounds so far have shown of where the oracle works, and of its noise.

A failure, or a value so high that it can only be a penalty, marks the edge of the domain. Once one
point has both worked and failed, failures are taken as chance instead.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.rounds import Round
from skbv.optimize.surrogate.outliers import Outliers


@dataclass(frozen=True)
class OracleRecord:
    proven: tuple[Array, Array]  # the box around all the points that have worked
    poles: Array  # marks the inputs that had to be taken back from a bound
    are_events: tuple[bool, ...]  # for each stochastic constraint: all its values were 0 or 1
    edge: float = np.inf  # In the last round, a value above this counted as a failure.
    worst: float = np.nan  # the highest other value, in the last round that had any
    has_varied: bool = False  # Not all values have been the same.
    has_failed: bool = False
    is_erratic: bool = False  # A point has both worked and failed.
    is_noisy: bool = False  # Repeats of a point have differed.
    outliers: Outliers = field(default_factory=Outliers)

    def after(self, rounds: list[Round], gain: float, *, has_worked: bool) -> OracleRecord:
        """`gain` is that of the search so far. `has_worked` says that the centre did so before."""
        own, *others = rounds
        worked, lowest = (
            own.points[~np.isnan(own.values)],
            np.fmin.reduce(own.at_centre, initial=np.inf),
        )
        edge = _penalty_level(own.values, lowest, abs(gain))
        ordinary = own.values[own.values <= edge]
        worst = ordinary.max() if len(ordinary) else self.worst
        has_varied = abs(worst - self.worst) > 0 or not all(one.is_flat for one in rounds)
        is_erratic = (has_worked or lowest < np.inf) and not all(own.at_centre <= edge)
        corners = np.vstack([*self.proven, worked])
        return replace(
            self,
            proven=(corners.min(axis=0), corners.max(axis=0)),
            are_events=tuple(was and one.are_events for was, one in zip(self.are_events, others)),
            edge=edge,
            worst=worst,
            has_varied=self.has_varied or has_varied,
            has_failed=self.has_failed or len(worked) < len(own.values),
            is_erratic=self.is_erratic or is_erratic,
            is_noisy=self.is_noisy or any(_differ(one.at_centre) for one in rounds),
        )


def _penalty_level(values: Array, level: float, gain: float) -> float:
    """Far above `level`, by the round's usual change or by a `gain` that is known to be real."""
    changes = np.abs(values - level)
    changes = np.sort(changes[changes > 0])
    if not len(changes):
        return np.inf
    return level + settings.PENALTY * np.fmax(changes[len(changes) // 4], gain)


def _differ(repeats: Array) -> bool:
    return len(np.unique(repeats[~np.isnan(repeats)])) > 1
