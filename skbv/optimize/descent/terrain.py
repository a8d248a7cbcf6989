"""What has been learned of where the function works, and of its noise."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from skbv._typing import Array
from skbv.optimize.descent.reading import Round
from skbv.optimize.surrogate.outliers import Tails
from skbv.stats.moments import moments_of


@dataclass(frozen=True)
class Terrain:
    proven: tuple[Array, Array]  # the box around all that was evaluated with success
    poles: Array  # the inputs that had to be taken back from a bound
    edge: float = np.inf  # the value above which, in the last round, a point as good as failed
    worst: float = np.nan  # the highest other value of the last round that had any
    has_varied: bool = False  # not all values have been the same
    has_failed: bool = False
    is_erratic: bool = False  # a point has both worked and failed, so failures mark no edge
    is_noisy: bool = False  # repeats of a point have differed
    tails: Tails = field(default_factory=Tails)
    are_events: tuple[bool, ...] = ()  # for each limit: all its values have been 0 or 1

    def after(self, rounds: list[Round], x: Array, gain: float, *, has_worked: bool) -> Terrain:
        """The round is about x, and read for each figure. `gain` is that of the search so far."""
        round_, *others = rounds
        values, here = round_.values, round_.values_at(x)
        known, worked = here[~np.isnan(here)], round_.points[~np.isnan(values)]
        edge = round_.penalty_level(known.min(), abs(gain)) if len(known) else np.inf
        ordinary = values[values <= edge]
        worst = float(ordinary.max()) if len(ordinary) else self.worst
        return replace(
            self,
            proven=(
                np.minimum(self.proven[0], worked.min(axis=0, initial=np.inf)),
                np.maximum(self.proven[1], worked.max(axis=0, initial=-np.inf)),
            ),
            edge=edge,
            worst=worst,
            has_varied=self.has_varied
            or not all(one.is_flat for one in rounds)
            or abs(worst - self.worst) > 0,
            has_failed=self.has_failed or len(worked) < len(values),
            is_erratic=self.is_erratic
            or ((has_worked or len(known) > 0) and not all(here <= edge)),
            is_noisy=self.is_noisy or any(_differ(one.values_at(x)) for one in rounds),
            are_events=tuple(was and one.are_events for was, one in zip(self.are_events, others)),
        )

    def beyond_edge(self, values: Array) -> Array:
        return ~(values <= self.edge) & (not self.is_erratic)


def _differ(repeats: Array) -> bool:
    return len(repeats) > 1 and bool(moments_of(repeats).deviation)
