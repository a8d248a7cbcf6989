"""The steps, points and quotients of the runs of a weighted sum, at one point x with p inputs.

The estimators of this package add up the difference quotients of many *runs*, each of which is the
few evaluations that give one quotient for every input. A `Schedule` gives run j a weight and a step
for ``d = 1``, and input i moves by ``d[i]`` times that step. A `Design` fixes all of this before
the runs start. `WeightedSum` asks it for the points to evaluate, and then for the quotients of
their values.

The best schedule depends on q1 and q2, where a quotient at the step h has a bias of order ``h**q1``
and noise of order ``h**-q2``. So the inputs fall into at most three *groups*, each with its own
schedule: those whose bias has the usual order, those whose bias has the order of one-sided steps,
and the integers, whose step never shrinks. In shapes, k counts outputs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.estimators.stencils import ThreePoints, with_integer_inputs
from skbv.estimators.weighted_sum import CHECK_FACTOR, Schedule
from skbv.evaluation import evaluations
from skbv.inputs.domain import Domain
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Hessian, Strategy

LEAST_RUNS = 3  # Estimating the value, the bias and the noise takes at least three runs.
_RUNS_PER_CHECK = 6  # If a schedule has checks (see `Scheduler`), one run in this many is a check.
_ONE_SIDED, _INTEGER = 1, 2  # These number the groups of inputs. The usual group is 0.


@dataclass(frozen=True, eq=False)
class Scheduler:
    """One estimator's settings, from which it makes a `Schedule` for any number of runs.

    `has_checks` is set if d was chosen at other points, and so may not suit this one. A schedule
    whose steps span less than `CHECK_FACTOR` could not show that. It then begins with some
    *checks*: wider runs that have no weight in the sum, but show its bias.
    """

    make: Callable[..., Schedule]  # `WeightedEstimator.schedule`
    q1: float
    one_sided_q1: float  # replaces q1 for the inputs that step one way
    q2: float
    settings: Mapping[str, float]  # the further arguments of `make`: n0, and perhaps K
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
        """Return the settings that ``d="auto"`` may have changed, for storing with the runs."""
        return {"q2": self.q2, **self.settings}

    def with_note(self, note: Mapping[str, Any]) -> Scheduler:
        """Return a copy with any of the settings of `to_note` that `note` holds."""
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

    An *entry* is one derivative in the result, and belongs to an input, or in a Hessian to a pair
    of inputs. An input's *side* is 0 if it steps both ways, 1 if only up and -1 if only down. It is
    ±2 if the input takes the one-sided formula of `ThreePoints`. A *pilot* is the first part of
    ``d="auto"``, whose runs serve to choose d.
    """

    site: Domain  # the point x, with its bounds and the limits on its steps
    strategy: Strategy
    scheduler: Scheduler
    n_runs: int
    sides: Array  # (p,). Integer inputs ignore it, and `d` too.
    d: Array  # (p,)
    # A pilot also considers these schedulers, which have a lower q2, if q2 is uncertain.
    alternatives: tuple[Scheduler, ...] = ()
    whole_side: int = 0  # Integer inputs step to this side if they can.
    is_chosen: bool = False  # Whether pilots at other points chose `d`.
    # These are a pilot's rough (k,) means and (k, p) slopes, which serve as control variates along
    # random directions. Their effect is subtracted from the values, and the slopes are added back
    # to the quotients.
    offset: Array | float = 0.0
    slopes: Array | None = None

    @cached_property
    def is_integer(self) -> Array:
        """For each input, whether it is an integer."""
        integrality = self.site.integrality
        return np.zeros(len(self.d), bool) if integrality is None else integrality

    @cached_property
    def stencil(self) -> Strategy:
        """The strategy, or what stands in for it beside a bound or with integer inputs."""
        if (np.abs(self.sides) == 2).any():
            return ThreePoints()
        if self.is_integer.any():
            return with_integer_inputs(self.strategy, self.is_integer)
        return self.strategy

    @property
    def run_size(self) -> int:
        """The number of evaluations in one run."""
        return self.stencil.run_size(len(self.d))

    @property
    def runs_per_batch(self) -> int:
        """The most runs that are held in memory at once. A point counts as at least 8 floats."""
        return max(1, evaluations.ROUND_FLOATS // (self.run_size * max(len(self.d), 8)))

    @cached_property
    def run_sides(self) -> Array:
        """The ``(p,)`` sides of all the inputs, integers included."""
        if not self.is_integer.any():
            return self.sides
        return np.where(self.is_integer, self.site.open_sides(self.whole_side), self.sides)

    @cached_property
    def multipliers(self) -> Array:
        """The ``(p,)`` factors of the schedules' steps, which for real inputs are `d`.

        An integer input has 1, or 2 in a one-sided second difference, which spans two units.
        """
        integer_step = np.where(self.run_sides, self.strategy.derivative, 1)
        return np.where(self.is_integer, integer_step, self.d)

    @cached_property
    def entry_inputs(self) -> Array:
        """The ``(2, entries)`` inputs of each entry. The two differ only in a Hessian."""
        p = len(self.d)
        is_hessian = isinstance(self.strategy, Hessian)
        return np.array(np.triu_indices(p) if is_hessian else [range(p)] * 2)

    @property
    def is_integer_entry(self) -> Array:
        """For each entry, whether both of its inputs are integers."""
        return np.logical_and(*self.is_integer[self.entry_inputs])

    def by_entry(self, steps: Array) -> Array:
        """Return, for ``(p,)`` steps, the geometric mean of those of each entry's two inputs."""
        first, second = steps[self.entry_inputs]
        return first * np.sqrt(second / first)

    @cached_property
    def groups(self) -> list[Group]:
        """The groups that have any inputs, in the order usual, one-sided, integer."""
        is_real, kinds = ~self.is_integer, np.full(len(self.d), _INTEGER)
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
        """Return the ``(runs, p)`` steps of these runs, which are counted from 0.

        `scales` replaces `Design.scales`, for runs that were made under another budget.
        """
        # NumPy is slow along a short last axis, so with few inputs each input's steps are
        # contiguous.
        p = len(self.d)
        steps = np.empty((len(runs), p), order="F" if p < 8 else "C")
        for (schedule, inputs, _), scale in zip(self.groups, scales or self.scales):
            steps[:, inputs if len(inputs) < p else slice(p)] = schedule.steps(runs, scale)[:, None]
        steps *= self.multipliers
        return steps

    def step_range(self) -> Array:
        """Return each input's widest and narrowest step for ``d = 1``, as ``(2, p)``."""
        return self.steps(np.array([0, self.n_runs - 1])) / self.multipliers

    def points(self, steps: Array, rng: np.random.Generator) -> Array:
        """Return the ``(runs, evaluations, p)`` points of the runs that take these steps."""
        return self.stencil.points(self.site.x, steps, self.run_sides, rng)

    def quotients(self, steps: Array, points: Array, values: Array) -> Array:
        """Return each run's own estimate of the derivatives, as ``(runs, k, entries)``.

        `steps` is ``(runs, p)``, `points` is ``(runs, evaluations, p)`` and `values` is
        ``(runs, evaluations, k)``.
        """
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
        """The ``(evaluations, p)`` points of the last run. Any random direction is arbitrary."""
        return self.points(self.last_steps[None], np.random.default_rng(0))[0]

    def to_note(self) -> dict[str, Any]:
        """Return the choices that fix the runs, as plain JSON to be stored with each batch.

        docs/format.md specifies the keys.
        """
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
        """Return a copy with the choices that `to_note` has recorded in `note`."""
        return replace(
            self,
            d=np.array(note["d"], dtype=float),
            sides=np.array(note["sides"], dtype=int),
            scheduler=replace(self.scheduler.with_note(note), has_checks=note.get("checks", False)),
            offset=np.array(note["offset"], dtype=float),
            slopes=np.array(note["slopes"], dtype=float) if "slopes" in note else None,
            whole_side=note.get("whole_side", 0),
        )

    def check_rounding(self) -> None:
        """Refuse a d whose narrowest step would be lost in rounding when it is added to x."""
        x, least_steps = self.site.x, LEAST_ULPS * np.spacing(np.abs(self.site.x))
        is_lost = ~self.is_integer & (self.last_steps < least_steps)
        if is_lost[i := is_lost.argmax()]:
            d, step = self.d[i], self.last_steps[i]
            raise ValueError(
                f"d={d:g} gives a step of {step:.3g}, which is lost to rounding when added to "
                f"{self.site.names[i]} = {x[i]:g}. Use d='auto', or a d well above "
                f"{least_steps[i] * (d / step):.3g}."
            )
