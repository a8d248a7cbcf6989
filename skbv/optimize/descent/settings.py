"""What the user asks of a descent."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.descent.limits import Limit
from skbv.optimize.descent.region import Region
from skbv.optimize.surrogate.figures import Figure, Mean
from skbv.strategies import Strategy

_OF_SPAN, _OF_SIZE = 0.2, 0.3  # a first width, as a share of its input's range or of its size
_LOG_VARIANCE = np.pi**2 / 8  # of the logarithms of the sizes of normal draws with one scale
_MOST_FACTOR = 100.0  # of one move on a logarithmic scale, where a long step would overflow
_FORMAL_BOUNDS = 100.0  # times the start's size: wider bounds say nothing of an input's scale


@dataclass(frozen=True)
class Template:
    """An estimator whose runs make up half of each round. Its steps are `d`, if it has one."""

    strategy: Strategy
    d: Array | None = None
    max_step: Array | None = None


@dataclass(frozen=True)
class Settings:
    domain: Domain
    objective: Figure = field(default_factory=Mean)  # less is better
    limits: tuple[Limit, ...] = ()
    region: Region = field(default_factory=Region.everywhere)
    budget: float = np.inf
    maximize: bool = False  # for the wording of messages
    tol: float | None = None
    maxiter: int | None = None
    max_rounds: int | None = None
    max_step: Array | None = None
    template: Template | None = None
    logged: Array | bool = False  # the coordinates that are logarithms, which start at 0

    @property
    def figures(self) -> list[Figure]:
        return [self.objective, *(limit.figure for limit in self.limits)]

    @cached_property
    def first_widths(self) -> Array:
        """Wide, so that the search sees the lie of the land before its detail."""
        domain = self.domain
        size, span = _pooled_sizes(domain.x), domain.high - domain.low
        size = np.where(self.logged, np.log(10), size)
        widths = np.where(
            span <= _FORMAL_BOUNDS * np.maximum(size, 1), _OF_SPAN * span, _OF_SIZE * size
        )
        if domain.x_scale is None:
            return widths
        return np.where(np.isnan(domain.x_scale), widths, domain.x_scale)

    @cached_property
    def reach(self) -> Array:
        """The furthest that each input may move at once."""
        most = np.full(len(self.domain.x), np.inf) if self.max_step is None else self.max_step
        most = np.where(self.logged, most.clip(max=np.log(_MOST_FACTOR)), most)
        return np.where(self.domain.is_whole, np.floor(most), most)

    def around(self, x: Array) -> Domain:
        """Where a round at x, or a step from it, may go."""
        low, high = self.domain.low, self.domain.high
        return replace(
            self.domain, x=x, low=low.clip(x - self.reach), high=high.clip(max=x + self.reach)
        )


def _pooled_sizes(x: Array) -> Array:
    """Each input's likely scale. Sizes that differ no more than by chance are taken as one.

    An input that starts near 0 says little of its scale, but the others may.
    """
    if not x.any():
        return np.ones_like(x)
    logs = np.log(np.abs(x[x != 0]))
    middle, spread = np.median(logs), logs.var(ddof=len(logs) > 1)
    own = 1 - _LOG_VARIANCE / max(spread, _LOG_VARIANCE)
    sizes = np.full(len(x), np.exp(middle))
    sizes[x != 0] = np.exp(middle + own * (logs - middle))
    return sizes
