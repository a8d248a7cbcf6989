"""The runs of one of the paper's estimators at one point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.estimators.schedule import Schedule, Scheduler
from skbv.estimators.stencils import ThreePoints, with_whole_inputs
from skbv.inputs.domain import Domain
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Hessian, Strategy


class Group(NamedTuple):
    """Inputs that share a schedule, and the entries of the result that follow it."""

    inputs: Array
    entries: Array
    schedule: Schedule
    is_whole: bool = False


@dataclass(frozen=True)
class Design:
    """Everything about the runs at one point that is fixed before they start.

    A side is 0 for both ways, ±1 for one, or ±2 for `ThreePoints`. Whole-number inputs ignore
    their `sides` and `d`: they step by 1, to `whole_side` if they can.
    """

    site: Domain
    strategy: Strategy
    scheduler: Scheduler
    n_runs: int
    sides: Array
    d: Array
    alternatives: tuple[Scheduler, ...] = ()  # for a pilot to weigh, if q2 is in doubt
    offset: Array | float = 0.0  # taken off every value; it matters to one-measurement runs only
    # (k, p), known roughly. They are taken off every run and put back on its quotients, so that
    # along random directions they are no noise to each other.
    slopes: Array | None = None
    whole_side: int = 0

    @cached_property
    def stencil(self) -> Strategy:
        """The strategy, made to move whole-number inputs by whole steps."""
        if (np.abs(self.sides) == 2).any():
            return ThreePoints()
        return with_whole_inputs(self.strategy, self.site.is_whole)

    @property
    def run_size(self) -> int:
        return self.stencil.run_size(len(self.d))

    @cached_property
    def run_sides(self) -> Array:
        if not (whole := self.site.is_whole).any():
            return self.sides
        return np.where(whole, self.site.open_sides(self.whole_side), self.sides)

    @cached_property
    def entry_inputs(self) -> tuple[Array, Array]:
        """The two inputs of each entry of the result. They differ only in a Hessian."""
        inputs = np.arange(len(self.d))
        is_hessian = isinstance(self.strategy, Hessian)
        first, second = np.triu_indices(len(inputs)) if is_hessian else (inputs, inputs)
        return first, second

    @property
    def is_whole_entry(self) -> Array:
        return self.site.is_whole[self.entry_inputs[0]] & self.site.is_whole[self.entry_inputs[1]]

    def by_entry(self, steps: Array) -> Array:
        """The geometric mean of the steps of each entry's two inputs."""
        first, second = (steps[inputs] for inputs in self.entry_inputs)
        return np.where(first == second, first, np.sqrt(first) * np.sqrt(second))

    @cached_property
    def groups(self) -> list[Group]:
        """Inputs that are forced to one side have their own schedule, as do whole numbers."""
        whole, (first, second) = self.site.is_whole, self.entry_inputs
        first_order = np.zeros_like(whole)
        first_order[~whole] = self.strategy.first_order(np.fmod(self.sides[~whole], 2))
        kinds = np.where(whole, 2, first_order)
        entry_kinds, groups = np.minimum(kinds[first], kinds[second]), []
        for kind in np.unique(kinds).tolist():
            if kind == 2:
                weights = np.broadcast_to(1 / self.n_runs, self.n_runs)
                schedule = Schedule(weights, 1.0, 2, 1, 0, constant=True)
            else:
                schedule = self.scheduler(self.n_runs, bool(kind))
            members = np.flatnonzero(kinds == kind), np.flatnonzero(entry_kinds == kind)
            groups.append(Group(*members, schedule, is_whole=kind == 2))
        return groups

    @property
    def scales(self) -> list[float]:
        """Each group's `Schedule.scale`. With `d`, they fix every step."""
        return [1.0 if group.is_whole else float(group.schedule.scale) for group in self.groups]

    @cached_property
    def multipliers(self) -> Array:
        """`d`, but for whole numbers their step. A one-sided second difference spans two units."""
        whole_step = np.where(self.run_sides != 0, self.strategy.derivative, 1)
        return np.where(self.site.is_whole, whole_step, self.d)

    def steps(self, runs: Array | range, scales: Sequence[float] | None = None) -> Array:
        # NumPy is slow along a short last axis, so few inputs are stored one after the other.
        p = len(self.d)
        steps = np.empty((len(runs), p), order="F" if p < 8 else "C")
        for group, scale in zip(self.groups, scales or self.scales):
            unit = group.schedule.steps(runs, scale)[:, None]
            if len(group.inputs) == p:
                return np.multiply(unit, self.multipliers, out=steps)
            steps[:, group.inputs] = unit * self.multipliers[group.inputs]
        return steps

    @cached_property
    def first_steps(self) -> Array:
        return self.steps(np.arange(1))[0]

    @cached_property
    def last_run(self) -> tuple[Array, Array]:
        """Its steps and its points, along any direction if that is random."""
        steps, rng = self.steps(np.array([self.n_runs - 1])), np.random.default_rng(0)
        return steps, self.stencil.points(self.site.x, steps, self.run_sides, rng)

    def step_range(self) -> tuple[Array, Array]:
        """Each input's widest and narrowest step, for ``d = 1``."""
        widest, narrowest = np.ones_like(self.d), np.ones_like(self.d)
        for inputs, _, schedule, is_whole in self.groups:
            if not is_whole:
                widest[inputs], narrowest[inputs] = schedule.widest, schedule.narrowest
        return widest, narrowest

    def to_note(self) -> dict[str, Any]:
        """What a pilot may have chosen."""
        return {
            "d": self.d.tolist(),
            "sides": self.sides.tolist(),
            **self.scheduler.to_note(),
            "offset": np.asarray(self.offset).tolist(),
            "whole_side": self.whole_side,
        } | ({} if self.slopes is None else {"slopes": self.slopes.tolist()})

    def with_note(self, note: Mapping[str, Any]) -> Design:
        return replace(
            self,
            d=np.array(note["d"], dtype=float),
            sides=np.array(note["sides"], dtype=int),
            scheduler=self.scheduler.with_note(note),
            offset=np.array(note["offset"], dtype=float),
            slopes=np.array(note["slopes"], dtype=float) if "slopes" in note else None,
            whole_side=note.get("whole_side", 0),
        )

    def check(self) -> None:
        """Refuse steps that leave the bounds or vanish in rounding."""
        site, (widest, narrowest) = self.site, self.step_range()
        room, whole = site.room(self.run_sides), site.is_whole
        for i in np.flatnonzero(whole & (room < self.multipliers))[:1]:
            raise ValueError(
                f"A second derivative needs three values of {site.names[i]}, and its bounds "
                f"({site.low[i]:g}, {site.high[i]:g}) hold two. Widen them, or fix it."
            )
        largest = room / (widest * self.strategy.reach * np.abs(self.sides).clip(1))
        too_wide = np.flatnonzero(~whole & (self.d > largest * (1 + 1e-12)))
        for i in too_wide[np.argsort(largest[too_wide])][:1]:
            raise ValueError(
                f"d={self.d[i]:g} would step {site.names[i]} = {site.x[i]:g} outside its bounds "
                f"({site.low[i]:g}, {site.high[i]:g}) whichever way it went. The largest d "
                f"that fits is {_rounded_down(largest[i])}. Use that, or d='auto'."
            )
        is_forced = self.d * widest > room * (1 - 1e-9) / self.strategy.reach
        for i in np.flatnonzero(
            ~whole & ~is_forced & (self.d * narrowest < site.least_step * (1 - 1e-9))
        )[:1]:
            raise ValueError(
                f"d={self.d[i]:g} gives {site.names[i]} a step of {self.d[i] * narrowest[i]:.3g}, "
                f"below min_step={site.least_step[i]:g}. Raise d, or use d='auto'."
            )
        least = LEAST_ULPS * np.spacing(np.abs(site.x)) / narrowest
        for i in np.flatnonzero(~whole & (self.d < least))[:1]:
            raise ValueError(
                f"d={self.d[i]:g} gives a step of {self.d[i] * narrowest[i]:.3g}, which is lost to "
                f"rounding when added to {site.names[i]} = {site.x[i]:g}. Use d='auto', or a d "
                f"well above {least[i]:.3g}."
            )


def _rounded_down(value: float) -> str:
    unit = 10 ** (np.floor(np.log10(value)) - 3)
    return f"{np.floor(value / unit * (1 + 1e-13)) * unit:.4g}"
