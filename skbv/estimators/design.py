"""The steps and weights of one of the paper's estimators, and the runs that they call for."""

from __future__ import annotations

import decimal
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.estimators.stencils import ThreePoints, with_whole_inputs
from skbv.inputs.domain import Domain
from skbv.stats.limits import LEAST_ULPS
from skbv.strategies import Hessian, Strategy
from skbv.theory._weighted import risk_ratio, step_decay

# Steps that a pilot chose at other rows may not suit this one. Unless they already span this
# factor, one run in so many is a check: it steps that much wider, and has no weight in the sum.
CHECK_FACTOR, _RUNS_PER_CHECK = 1.6, 6
LEAST_RUNS = 3  # one each for the value, the bias and the noise
_ROUND_DOWN = decimal.Context(prec=4, rounding=decimal.ROUND_DOWN)  # for a d that must still fit


@dataclass(frozen=True)
class Schedule:
    """The steps and weights of equation (21), which `WeightedEstimator.schedule` returns.

    Run j, counted from 1, has the step ``eta * d * (j + n0) ** -alpha``.

    Parameters
    ----------
    weights : ndarray of shape (n,)
        One for each run. They must sum to 1.
    eta : float
        The inflation of the steps.
    q1, q2, n0 : float
        As `WeightedEstimator.schedule` was given them.
    constant : bool, default=False
        Whether every run takes the last run's step, as the baseline's do.
    n_checks : int, default=0
        How many runs come before run 1 to check the bias. skbv sets it.
    known_risk_ratio : float, optional
        It spares working out `risk_ratio` from the weights.
    """

    weights: Array
    eta: float
    q1: float
    q2: float
    n0: float
    constant: bool = False
    n_checks: int = 0
    known_risk_ratio: float | None = None

    @cached_property
    def scale(self) -> float:
        """The factor in the steps that may depend on the number of runs."""
        last = len(self.weights) - self.n_checks + self.n0
        return float(self.eta * last ** (-step_decay(self.q1, self.q2) * self.constant))

    def steps(self, runs: Array | float, scale: float | None = None) -> Array:
        """The steps for ``d = 1``.

        Parameters
        ----------
        runs : int or ndarray
            The runs, counted from 0.
        scale : float, optional
            Replaces `scale`, for runs that were made under another budget.

        Returns
        -------
        ndarray
            The step of each run.
        """
        scale = scale or self.scale
        if self.constant:
            steps = np.full(np.shape(runs), scale)
        else:
            first = self.n_checks  # the checks take a multiple of its step
            steps = np.add(np.maximum(runs, first) if first else runs, 1.0 + self.n0 - first)
            steps **= -step_decay(self.q1, self.q2)
            steps *= scale
        return (
            np.where(runs < self.n_checks, CHECK_FACTOR * steps, steps) if self.n_checks else steps
        )

    @cached_property
    def widest(self) -> float:
        """The first step, for ``d = 1``."""
        return float(self.steps(0))

    @cached_property
    def narrowest(self) -> float:
        """The last step, for ``d = 1``."""
        return float(self.steps(len(self.weights) - 1))

    @property
    def risk_ratio(self) -> float:
        """The worst ratio of the sum's MSE to the baseline's."""
        if self.constant or self.known_risk_ratio:
            return self.known_risk_ratio or 1.0
        weights = self.weights[self.n_checks :]
        return risk_ratio(weights, self.eta, q1=self.q1, q2=self.q2, n0=self.n0)


class _UnitSteps(Schedule):
    """An integer input's schedule: every step is 1, whatever the number of runs."""

    scale = 1.0


@dataclass(frozen=True, eq=False)
class Scheduler:
    """One estimator's schedule for any number of runs. `make` takes n, q1, q2 and the settings."""

    make: Callable[..., Schedule]
    q1: float
    one_sided_q1: float
    q2: float
    settings: Mapping[str, float]  # n0, and perhaps K
    has_checks: bool = False

    def __call__(self, n_runs: int, first_order: bool) -> Schedule:
        q1 = self.one_sided_q1 if first_order else self.q1
        schedule = self.make(n_runs, q1, self.q2, **self.settings)
        is_narrow = self.has_checks and schedule.widest < CHECK_FACTOR * schedule.narrowest
        if not is_narrow or n_runs < LEAST_RUNS:
            return schedule
        n_checks = max(1, n_runs // _RUNS_PER_CHECK)
        schedule = self.make(n_runs - n_checks, q1, self.q2, **self.settings)
        return replace(schedule, weights=np.pad(schedule.weights, (n_checks, 0)), n_checks=n_checks)

    def to_note(self) -> dict[str, Any]:
        """What a pilot may have chosen."""
        return {"q2": self.q2, **self.settings}

    def with_note(self, note: Mapping[str, Any]) -> Scheduler:
        settings = {name: note.get(name, value) for name, value in self.settings.items()}
        return replace(self, q2=note.get("q2", self.q2), settings=settings)


class Group(NamedTuple):
    """Inputs that share a schedule, and the entries of the result that follow it."""

    inputs: Array
    entries: Array
    schedule: Schedule


@dataclass(frozen=True)
class Design:
    """Everything about the runs at one point that is fixed before they start.

    A side is 0 for both ways, ±1 for one, or ±2 for `ThreePoints`. Integer inputs ignore their
    `sides` and `d`: they step by 1, to `whole_side` if they can. An *entry* is one derivative in
    the result: an input, or in a Hessian a pair of inputs.
    """

    site: Domain
    strategy: Strategy
    scheduler: Scheduler
    n_runs: int
    sides: Array
    d: Array
    alternatives: tuple[Scheduler, ...] = ()  # for a pilot to weigh, if q2 is in doubt
    whole_side: int = 0
    is_chosen: bool = False  # whether `d` is a pilot's, and not the user's
    offset: Array | float = 0.0  # taken off every value; it matters to one-measurement runs only
    # (k, p), known roughly. They are taken off every run and put back on its quotients, so that
    # along random directions they are no noise to each other.
    slopes: Array | None = None

    @cached_property
    def stencil(self) -> Strategy:
        """The strategy, or what stands in for it beside a bound or with integer inputs."""
        if (np.abs(self.sides) == 2).any():
            return ThreePoints()
        is_integer = self.site.is_whole
        return with_whole_inputs(self.strategy, is_integer) if is_integer.any() else self.strategy

    @property
    def run_size(self) -> int:
        return self.stencil.run_size(len(self.d))

    @cached_property
    def run_sides(self) -> Array:
        return np.where(self.site.is_whole, self.site.open_sides(self.whole_side), self.sides)

    @cached_property
    def entry_inputs(self) -> Array:
        """``(2, entries)``: the two inputs of each entry. They differ only in a Hessian."""
        p = len(self.d)
        return np.array(
            np.triu_indices(p) if isinstance(self.strategy, Hessian) else [range(p)] * 2
        )

    @property
    def is_integer_entry(self) -> Array:
        return np.logical_and(*self.site.is_whole[self.entry_inputs])

    def by_entry(self, steps: Array) -> Array:
        """The geometric mean of the steps of each entry's two inputs."""
        first, second = steps[self.entry_inputs]
        return np.where(first == second, first, np.sqrt(first) * np.sqrt(second))

    @cached_property
    def groups(self) -> list[Group]:
        """Inputs of the strategy's own order, those forced to one side, and the integers."""
        is_real = ~self.site.is_whole
        kinds = np.full(len(self.d), 2)
        kinds[is_real] = self.strategy.first_order(np.fmod(self.sides[is_real], 2))
        entry_kinds = kinds[self.entry_inputs].min(axis=0)
        equal = np.broadcast_to(1 / self.n_runs, self.n_runs)
        unit_steps = _UnitSteps(equal, 1.0, 2, 1, 0, constant=True)
        return [
            Group(
                np.flatnonzero(kinds == kind),
                np.flatnonzero(entry_kinds == kind),
                self.scheduler(self.n_runs, kind == 1) if kind < 2 else unit_steps,
            )
            for kind in np.unique(kinds).tolist()
        ]

    @property
    def scales(self) -> list[float]:
        """Each group's `Schedule.scale`. With `d`, they fix every step."""
        return [group.schedule.scale for group in self.groups]

    @cached_property
    def multipliers(self) -> Array:
        """`d`, but for integers their step. A one-sided second difference spans two units."""
        integer_step = np.where(self.run_sides != 0, self.strategy.derivative, 1)
        return np.where(self.site.is_whole, integer_step, self.d)

    def steps(self, runs: Array, scales: Sequence[float] | None = None) -> Array:
        """``(runs, p)``, for these runs, counted from 0."""
        # NumPy is slow along a short last axis, so few inputs are stored one after the other.
        p = len(self.d)
        steps = np.empty((len(runs), p), order="F" if p < 8 else "C")
        for (inputs, _, schedule), scale in zip(self.groups, scales or self.scales):
            steps[:, inputs if len(inputs) < p else slice(p)] = schedule.steps(runs, scale)[:, None]
        steps *= self.multipliers
        return steps

    def points(self, steps: Array, rng: np.random.Generator) -> Array:
        """``(runs, evaluations, p)``, of the runs that take these steps."""
        return self.stencil.points(self.site.x, steps, self.run_sides, rng)

    def quotients(self, steps: Array, points: Array, values: Array) -> Array:
        """``(runs, k, entries)``: each run's own estimate, the theta-hat of equation (7)."""
        x = self.site.x
        values = values - self.offset if np.any(self.offset) else values
        if self.slopes is None:
            return self.stencil.quotients(x, steps, self.run_sides, points, values)
        values = values - (points - x) @ self.slopes.T
        return self.slopes + self.stencil.quotients(x, steps, self.run_sides, points, values)

    @cached_property
    def last_run(self) -> tuple[Array, Array]:
        """Its steps and its points, along any direction if that is random."""
        steps = self.steps(np.array([self.n_runs - 1]))
        return steps, self.points(steps, np.random.default_rng(0))

    def step_range(self) -> Array:
        """``(2, p)``: each input's widest and narrowest step, for ``d = 1``."""
        return self.steps(np.array([0, self.n_runs - 1])) / self.multipliers

    def to_note(self) -> dict[str, Any]:
        """What a pilot may have chosen."""
        note = {
            "d": self.d.tolist(),
            "sides": self.sides.tolist(),
            **self.scheduler.to_note(),
            "offset": np.asarray(self.offset).tolist(),
            "whole_side": self.whole_side,
            "checks": self.scheduler.has_checks,
        }
        return note if self.slopes is None else note | {"slopes": self.slopes.tolist()}

    def with_note(self, note: Mapping[str, Any]) -> Design:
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
        """Refuse steps that pass the bounds, `max_step` or `min_step`, or vanish in rounding."""
        site, (widest, narrowest) = self.site, self.step_range()
        room, is_real = site.room(self.run_sides), ~site.is_whole
        furthest = widest * self.strategy.reach * np.abs(self.sides).clip(1)
        max_step = np.inf if site.max_step is None else site.max_step
        largest = np.minimum(room, max_step) / furthest
        least = LEAST_ULPS * np.spacing(np.abs(site.x)) / narrowest
        is_forced = self.d * widest > room * (1 - 1e-9) / self.strategy.reach
        faults = {
            _NO_THIRD_VALUE: ~is_real & (room < self.multipliers),
            _OUT_OF_BOUNDS: is_real & (self.d * furthest > room * (1 + 1e-12)),
            _ABOVE_MAX_STEP: is_real & (self.d * furthest > max_step * (1 + 1e-12)),
            _BELOW_MIN_STEP: is_real
            & ~is_forced
            & (self.d * narrowest < site.least_step * (1 - 1e-9)),
            _LOST_IN_ROUNDING: is_real & (self.d < least),
        }
        for message, is_faulty in faults.items():
            if is_faulty.any():
                i = np.flatnonzero(is_faulty)[largest[is_faulty].argmin()]
                raise ValueError(
                    message.format(
                        name=site.names[i],
                        x=site.x[i],
                        low=site.low[i],
                        high=site.high[i],
                        d=self.d[i],
                        step=self.d[i] * narrowest[i],
                        min_step=site.least_step[i],
                        least=least[i],
                        largest=float(_ROUND_DOWN.create_decimal(largest[i] * (1 + 1e-13))),
                    )
                )


_NO_THIRD_VALUE = (
    "A second derivative needs three values of {name}, and its bounds ({low:g}, {high:g}) hold "
    "two. Widen them, or leave it out of inputs."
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
