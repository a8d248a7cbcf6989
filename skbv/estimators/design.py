"""The points at which one of the paper's estimators runs the oracle, for p inputs.

In run j, input i steps by ``d[i]`` times the j-th step of a `Schedule`. The inputs fall into at
most three *groups*, each with its own schedule: those that step as the strategy intends, those that
a bound forces to one side and whose bias is therefore of first order, and the integers, which
always step by 1.
"""

from __future__ import annotations

import decimal
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.estimators.stencils import ThreePoints, with_integer_inputs
from skbv.estimators.weighted_sum import CHECK_FACTOR, Schedule
from skbv.evaluation.evaluations import runs_per_round
from skbv.inputs.domain import Domain
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Hessian, Strategy

LEAST_RUNS = 3  # The value, the bias and the noise need one run each.
_RUNS_PER_CHECK = 6
_ONE_SIDED, _INTEGER = 1, 2  # These are kinds of input. The usual kind is 0.
_ROUND_DOWN = decimal.Context(prec=4, rounding=decimal.ROUND_DOWN)  # for a d that must still fit


@dataclass(frozen=True, eq=False)
class Scheduler:
    """One estimator's schedules, for any number of runs.

    Steps that a pilot chose at other rows may not suit this row. So with `has_checks`, a schedule
    whose steps are all alike begins with some *checks*: wider runs that have no weight in the sum,
    but show its bias.
    """

    make: Callable[..., Schedule]  # `WeightedEstimator.schedule`
    q1: float
    one_sided_q1: float
    q2: float
    settings: Mapping[str, float]  # n0, and perhaps K
    has_checks: bool = False

    def __call__(self, n_runs: int, first_order: bool) -> Schedule:
        """Return the schedule of `n_runs` runs, for one-sided inputs if `first_order`."""
        q1 = self.one_sided_q1 if first_order else self.q1
        schedule = self.make(n_runs, q1, self.q2, **self.settings)
        needs_checks = self.has_checks and schedule.widest < CHECK_FACTOR * schedule.narrowest
        if not needs_checks or n_runs < LEAST_RUNS:
            return schedule
        n_checks = max(1, n_runs // _RUNS_PER_CHECK)
        schedule = self.make(n_runs - n_checks, q1, self.q2, **self.settings)
        return replace(schedule, weights=np.pad(schedule.weights, (n_checks, 0)), n_checks=n_checks)

    def to_note(self) -> dict[str, Any]:
        """Return the settings that a pilot may have chosen."""
        return {"q2": self.q2, **self.settings}

    def with_note(self, note: Mapping[str, Any]) -> Scheduler:
        """Return a copy with any settings that the note has."""
        settings = {name: note.get(name, value) for name, value in self.settings.items()}
        return replace(self, q2=note.get("q2", self.q2), settings=settings)


class _UnitSteps(Schedule):
    """The schedule of integer inputs, in which every step is 1."""

    scale = 1.0


class Group(NamedTuple):
    """A schedule, and the positions of the inputs and of the entries that follow it."""

    schedule: Schedule
    inputs: Array
    entries: Array


@dataclass(frozen=True)
class Design:
    """Everything about the runs at one point that is fixed before they start.

    An *entry* is one derivative in the result: an input, or in a Hessian a pair of inputs. A *side*
    is 0 for steps both ways, ±1 for steps one way, or ±2 for `ThreePoints`.
    """

    site: Domain
    strategy: Strategy
    scheduler: Scheduler
    n_runs: int
    sides: Array  # (p,). Integer inputs ignore it, and `d` too.
    d: Array  # (p,)
    alternatives: tuple[Scheduler, ...] = ()  # A pilot weighs these too, if q2 is uncertain.
    whole_side: int = 0  # Integer inputs step to this side if they can.
    is_chosen: bool = False  # Whether a pilot at other rows chose `d`.
    # A pilot's rough (k,) means and (k, p) slopes. Along random directions they would add to the
    # noise, so they are taken off the values, and the slopes are put back on the quotients.
    offset: Array | float = 0.0
    slopes: Array | None = None

    @cached_property
    def stencil(self) -> Strategy:
        """The strategy, or what stands in for it beside a bound or with integer inputs."""
        if (np.abs(self.sides) == 2).any():
            return ThreePoints()
        if self.site.is_whole.any():
            return with_integer_inputs(self.strategy, self.site.is_whole)
        return self.strategy

    @property
    def run_size(self) -> int:
        """The number of evaluations in one run."""
        return self.stencil.run_size(len(self.d))

    @property
    def runs_per_batch(self) -> int:
        """The most runs whose points are held in memory at once."""
        return runs_per_round(self.run_size, len(self.d))

    @cached_property
    def run_sides(self) -> Array:
        """The ``(p,)`` sides of all the inputs, integers included."""
        return np.where(self.site.is_whole, self.site.open_sides(self.whole_side), self.sides)

    @cached_property
    def multipliers(self) -> Array:
        """`d`, but for integers their step. A one-sided second difference spans two units."""
        integer_step = np.where(self.run_sides, self.strategy.derivative, 1)
        return np.where(self.site.is_whole, integer_step, self.d)

    @cached_property
    def entry_inputs(self) -> Array:
        """The ``(2, entries)`` inputs of each entry. The two differ only in a Hessian."""
        p = len(self.d)
        is_hessian = isinstance(self.strategy, Hessian)
        return np.array(np.triu_indices(p) if is_hessian else [range(p)] * 2)

    @property
    def is_integer_entry(self) -> Array:
        """For each entry, whether both of its inputs are integers."""
        return self.site.is_whole[self.entry_inputs].all(axis=0)

    def by_entry(self, steps: Array) -> Array:
        """Return, for ``(p,)`` steps, the geometric mean of those of each entry's two inputs."""
        first, second = steps[self.entry_inputs]
        return first * np.sqrt(second / first)

    @cached_property
    def groups(self) -> list[Group]:
        """One group for each kind of input that occurs, in the order of the kinds."""
        is_real, kinds = ~self.site.is_whole, np.full(len(self.d), _INTEGER)
        # Three points keep the order of two-sided steps, so a side of ±2 counts as 0.
        kinds[is_real] = self.strategy.first_order(np.fmod(self.sides[is_real], 2))
        entry_kinds = kinds[self.entry_inputs].min(axis=0)
        equal_weights = np.broadcast_to(1 / self.n_runs, self.n_runs)
        unit_steps = _UnitSteps(equal_weights, eta=1.0, q1=2, q2=1, n0=0, constant=True)
        return [
            Group(
                unit_steps if kind == _INTEGER else self.scheduler(self.n_runs, kind == _ONE_SIDED),
                np.flatnonzero(kinds == kind),
                np.flatnonzero(entry_kinds == kind),
            )
            for kind in np.unique(kinds)
        ]

    @property
    def scales(self) -> list[float]:
        """Each group's `Schedule.scale`. With `d`, they fix every step."""
        return [group.schedule.scale for group in self.groups]

    def steps(self, runs: Array, scales: Sequence[float] | None = None) -> Array:
        """Return the ``(runs, p)`` steps of these runs, which are counted from 0."""
        steps = np.empty((len(self.d), len(runs)))
        for group, scale in zip(self.groups, scales or self.scales):
            steps[group.inputs] = group.schedule.steps(runs, scale)
        return steps.T * self.multipliers

    def step_range(self) -> Array:
        """Return each input's widest and narrowest step for ``d = 1``, as ``(2, p)``."""
        return self.steps(np.array([0, self.n_runs - 1])) / self.multipliers

    def points(self, steps: Array, rng: np.random.Generator) -> Array:
        """Return the ``(runs, evaluations, p)`` points of the runs that take these steps."""
        return self.stencil.points(self.site.x, steps, self.run_sides, rng)

    def quotients(self, steps: Array, points: Array, values: Array) -> Array:
        """Return each run's own estimate, the theta-hat of equation (7): ``(runs, k, entries)``."""
        x = self.site.x
        values = values - self.offset if np.any(self.offset) else values
        if self.slopes is None:
            return self.stencil.quotients(x, steps, self.run_sides, points, values)
        values = values - (points - x) @ self.slopes.T
        return self.slopes + self.stencil.quotients(x, steps, self.run_sides, points, values)

    @cached_property
    def last_steps(self) -> Array:
        """The ``(p,)`` steps of the last run, which are the narrowest."""
        return self.steps(np.array([self.n_runs - 1]))[0]

    @cached_property
    def last_points(self) -> Array:
        """The ``(evaluations, p)`` points of the last run, along any direction if that is drawn."""
        return self.points(self.last_steps[None], np.random.default_rng(0))[0]

    def to_note(self) -> dict[str, Any]:
        """Return what a pilot may have chosen, as plain JSON. docs/format.md specifies the keys."""
        note = {
            "d": self.d.tolist(),
            "sides": self.sides.tolist(),
            **self.scheduler.to_note(),
            "offset": np.asarray(self.offset).tolist(),
            "whole_side": self.whole_side,
            "checks": self.scheduler.has_checks,
            "scales": self.scales,
        }
        return note if self.slopes is None else note | {"slopes": self.slopes.tolist()}

    def with_note(self, note: Mapping[str, Any]) -> Design:
        """Return a copy with the choices that the note records."""
        return replace(
            self,
            d=np.array(note["d"], dtype=float),
            sides=np.array(note["sides"], dtype=int),
            scheduler=replace(self.scheduler.with_note(note), has_checks=note.get("checks", False)),
            offset=np.array(note["offset"], dtype=float),
            slopes=np.array(note["slopes"], dtype=float) if "slopes" in note else None,
            whole_side=note.get("whole_side", 0),
        )

    def check(self) -> None:
        """Refuse a d whose steps pass a bound, `max_step` or `min_step`, or vanish in rounding."""
        site, d, (widest, narrowest) = self.site, self.d, self.step_range()
        room, max_step = site.room(self.run_sides), site.max_step
        max_step = np.inf if max_step is None else max_step
        furthest = widest * self.strategy.reach * np.abs(self.sides).clip(1)
        largest_d = np.minimum(room, max_step) / furthest
        least_d = LEAST_ULPS * np.spacing(np.abs(site.x)) / narrowest
        # A step may be below min_step if the bounds have no room for a wider one.
        has_room = d * widest * self.strategy.reach <= room * (1 - 1e-9)
        faults = {
            _OUT_OF_BOUNDS: d * furthest > room * (1 + 1e-12),
            _ABOVE_MAX_STEP: d > largest_d * (1 + 1e-12),
            _BELOW_MIN_STEP: has_room & (d * narrowest < site.least_step * (1 - 1e-9)),
            _LOST_IN_ROUNDING: d < least_d,
        }
        for message, is_faulty in faults.items():
            if len(inputs := np.flatnonzero(is_faulty & ~site.is_whole)):
                i = inputs[largest_d[inputs].argmin()]
                raise ValueError(
                    message.format(
                        name=site.names[i],
                        x=site.x[i],
                        low=site.low[i],
                        high=site.high[i],
                        d=d[i],
                        step=d[i] * narrowest[i],
                        min_step=site.least_step[i],
                        least=least_d[i],
                        largest=float(_ROUND_DOWN.create_decimal(largest_d[i] * (1 + 1e-13))),
                    )
                )


_OUT_OF_BOUNDS = (
    "d={d:g} would step {name} = {x:g} outside its bounds ({low:g}, {high:g}) whichever way it "
    "went. The largest d that fits is {largest:.4g}. Use that, or d='auto'."
)
_ABOVE_MAX_STEP = (
    "d={d:g} would move {name} further than max_step allows. The largest d that fits is "
    "{largest:.4g}. Use that, or d='auto'."
)
_BELOW_MIN_STEP = (
    "d={d:g} gives {name} a step of {step:.3g}, below min_step={min_step:g}. Raise d, or use "
    "d='auto'."
)
_LOST_IN_ROUNDING = (
    "d={d:g} gives a step of {step:.3g}, which is lost to rounding when added to {name} = {x:g}. "
    "Use d='auto', or a d well above {least:.3g}."
)
