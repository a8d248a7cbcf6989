"""The one engine behind the paper's four estimators: ``sum(w[j] * quotient(step[j]))``."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from skbv._methods.protocol import Answer, Batch, Curve, Method, Site, runs_per_round
from skbv._methods.schedule import Schedule
from skbv._methods.sums import WeightedSums
from skbv._typing import Array
from skbv.strategies import Direct, RandomDirections, Strategy

# Below this many units in the last place of x, a step is mostly rounding error.
LEAST_ULPS = 16

Scheduler = Callable[[int, bool], Schedule]  # (runs, whether the bias is of first order)


@dataclass(frozen=True)
class Design:
    """Everything about the runs at one point that is fixed before they start."""

    site: Site
    strategy: Strategy
    scheduler: Scheduler
    n_runs: int
    sides: Array
    d: Array
    alternatives: tuple[Scheduler, ...] = ()  # for a pilot to weigh, if q2 is in doubt
    offset: Array | float = 0.0  # taken off every value; it matters to one-measurement runs only

    def groups(self, n_runs: int | None = None) -> list[tuple[Array, Schedule]]:
        """Coordinates with their schedule: those forced to one side have their own."""
        first_order = self.strategy.first_order(self.sides)
        return [
            (np.flatnonzero(first_order == flag), self.scheduler(n_runs or self.n_runs, flag))
            for flag in (False, True)
            if (first_order == flag).any()
        ]

    def step_range(self) -> tuple[Array, Array]:
        """Each coordinate's widest and narrowest step, for ``d = 1``."""
        widest, narrowest = np.empty_like(self.d), np.empty_like(self.d)
        for columns, schedule in self.groups():
            widest[columns], narrowest[columns] = schedule.widest, schedule.narrowest
        return widest, narrowest

    def check(self) -> None:
        """Refuse steps that leave the bounds or vanish in rounding."""
        site, (widest, narrowest) = self.site, self.step_range()
        largest = site.room(self.sides) / (widest * self.strategy.reach)
        too_wide = np.flatnonzero(self.d > largest * (1 + 1e-12))
        for i in too_wide[np.argsort(largest[too_wide])][:1]:
            raise ValueError(
                f"d={self.d[i]:g} would step {site.names[i]} = {site.x[i]:g} outside its bounds "
                f"({site.low[i]:g}, {site.high[i]:g}). The largest d that fits is "
                f"{_rounded_down(largest[i])}. Use that, d='auto', or a one-sided strategy."
            )
        least = LEAST_ULPS * np.spacing(np.abs(site.x)) / narrowest
        for i in np.flatnonzero(self.d < least)[:1]:
            raise ValueError(
                f"d={self.d[i]:g} gives a step of {self.d[i] * narrowest[i]:.3g}, which is lost to "
                f"rounding when added to {site.names[i]} = {site.x[i]:g}. Use d='auto', or a d "
                f"well above {least[i]:.3g}."
            )


@dataclass(frozen=True)
class Online:
    """Asks for the estimate so far after `every` runs, or else after each tenth more."""

    every: int | None
    answers: list[Answer] = field(default_factory=list)

    def stops(self, n_runs: int) -> Iterator[int]:
        stop = self.every or 1
        while stop < n_runs:
            yield stop
            stop += self.every or max(1, stop // 10)


def weighted_method(
    design: Design, rng: np.random.Generator, online: Online | None = None
) -> Method[Answer]:
    site, strategy, groups = design.site, design.strategy, design.groups()
    p = len(site.x)
    totals, kept, start = _Totals(design, groups), [], 0
    for stop in chain(online.stops(design.n_runs) if online else (), [design.n_runs]):
        while start < stop:
            runs = np.arange(start, min(stop, start + runs_per_round(strategy.run_size(p), p)))
            steps = _steps(runs, groups, design.d)
            points = strategy.points(site.x, steps, design.sides, rng)
            (values,) = yield [Batch(points)]
            totals.add_values(values)
            shifted = values - design.offset if np.any(design.offset) else values
            quotients = strategy.quotients(site.x, steps, design.sides, points, shifted)
            totals.add_quotients(start, quotients)
            if online:
                kept.append(quotients)
            start += len(runs)
        if online and stop < design.n_runs:
            so_far = np.concatenate([_widened(part, kept[-1].shape[1]) for part in kept])
            kept = [so_far]
            online.answers.append(totals.for_prefix(so_far).answer())
    return totals.answer()


def _steps(runs: Array, groups: list[tuple[Array, Schedule]], d: Array) -> Array:
    # NumPy is slow along a short last axis, so few coordinates are stored one after the other.
    steps = np.empty((len(runs), len(d)), order="F" if len(d) < 8 else "C")
    for columns, schedule in groups:
        steps[:, _as_slice(columns, len(d))] = schedule.steps(runs)[:, None]
    steps *= d
    return steps


class _Totals:
    """Running sums for all coordinates and outputs."""

    def __init__(self, design: Design, groups: list[tuple[Array, Schedule]]) -> None:
        self._design, self._groups = design, groups
        self._sums: list[WeightedSums] = []
        self._scatter = np.zeros((0, 0, 0))
        self._level = _Mean()
        self._whole_numbers = np.array(True)

    def for_prefix(self, quotients: Array) -> "_Totals":
        """The totals that a plan of only these runs would have."""
        prefix = _Totals(self._design, self._design.groups(len(quotients)))
        prefix._level, prefix._whole_numbers = self._level, self._whole_numbers
        prefix.add_quotients(0, quotients)
        return prefix

    def add_values(self, values: Array) -> None:
        self._level.add(values.reshape(-1, values.shape[2]))
        self._whole_numbers = ~(values[0] % 1 > 0).any(axis=0)

    def add_quotients(self, first: int, quotients: Array) -> None:
        n, k, p = quotients.shape
        if len(self._scatter) != k:  # the first round, or the first in which a call succeeded
            self._sums = [WeightedSums(s, k * len(columns)) for columns, s in self._groups]
            self._scatter = np.zeros((k, p, p))
            if first:
                self.add_quotients(0, np.full((first, k, p), np.nan))
        for (columns, _), sums in zip(self._groups, self._sums):
            sums.add(first, quotients[:, :, _as_slice(columns, p)].reshape(n, -1))
        if self._coordinates_covary(p) and n > 1:
            # Successive differences drop the mean and the slowly changing bias alike.
            changes = np.diff(quotients, axis=0).swapaxes(0, 1)
            changes *= self._groups[0][1].weights[first + 1 : first + n, None]
            if np.isnan(changes.sum()):
                changes[np.isnan(changes)] = 0
            self._scatter += changes.swapaxes(1, 2) @ changes

    def _coordinates_covary(self, p: int) -> bool:
        independent = self._design.strategy.run_size(p) == 2 * p and not self._design.site.crn
        return p > 1 and (isinstance(self._design.strategy, RandomDirections) or not independent)

    def answer(self) -> Answer:
        design, (k, p, _) = self._design, self._scatter.shape
        fields = np.empty((5, k, p))
        step, doubts = np.empty(p), []
        curves: list[Curve | None] = [None] * p
        for (columns, schedule), sums in zip(self._groups, self._sums):
            s = sums.summary(crn=design.site.crn)
            summary = [s.value, s.stderr, s.bias, s.total_stderr, s.dof]
            fields[:, :, columns] = np.reshape(summary, (5, k, -1))
            step[columns] = design.d[columns] * schedule.widest
            for position, i in enumerate(columns):
                own = np.s_[..., position :: len(columns)]
                curves[i] = Curve(
                    design.d[i] * s.steps[own].max(axis=1),
                    *(table[own] for table in (s.counts, s.means, s.mean_stderr, s.fitted)),
                )
                if s.misfit[own].any():
                    doubts.append(_misfit_message(design.site.names[i], schedule))
        value, stderr, bias, total_stderr, dof = fields
        unseen = self._one_unseen_event() * (self._whole_numbers[:, None] & (value == 0))
        stderr, total_stderr = (np.where(e == 0, unseen, e) for e in (stderr, total_stderr))
        return Answer(
            value=value,
            covariance=covariance_from(self._scatter, stderr),
            bias=bias,
            total_stderr=total_stderr,
            dof=dof,
            step=step,
            level=self._level.mean(),
            level_stderr=self._level.stderr(),
            curves=curves,
            d=design.d,
            doubts=doubts,
        )

    def _one_unseen_event(self) -> Array:
        """What one event would add: a count that never varied may be rare, and not constant."""
        design = self._design
        order = 0 if isinstance(design.strategy, Direct) else design.strategy.derivative
        effect = np.empty_like(design.d)
        for columns, schedule in self._groups:
            effect[columns] = (design.d[columns] * schedule.narrowest) ** -order / schedule.n_runs
        return effect


class _Mean:
    """The running mean of each output, ignoring NaN."""

    def __init__(self) -> None:
        self._origin: Array = np.array([np.nan])
        self._sums: Array = np.zeros((3, 1))

    def add(self, values: Array) -> None:
        if np.isnan(self._origin).any():
            self._origin = np.where(np.isnan(self._origin), np.fmax.reduce(values), self._origin)
        centred = values - self._origin
        count, total = np.full(values.shape[1], len(values)), centred.sum(axis=0)
        if np.isnan(total).any():
            count, centred = count - np.isnan(centred).sum(axis=0), np.nan_to_num(centred)
            total = centred.sum(axis=0)
        self._sums = self._sums + np.stack([count, total, np.einsum("ij,ij->j", centred, centred)])

    def mean(self) -> Array:
        return self._origin + self._sums[1] / self._sums[0].clip(1)

    def stderr(self) -> Array:
        count, total, squares = self._sums
        return np.sqrt((squares - total**2 / count.clip(1)).clip(0)) / (count - 1).clip(1)


def covariance_from(scatter: Array, stderr: Array) -> Array:
    """The ``(k, p, p)`` covariance with the correlations of `scatter` and these standard errors."""
    size = np.sqrt(np.einsum("kii->ki", scatter))
    scale = np.divide(np.nan_to_num(stderr), size, out=np.zeros_like(size), where=size > 0)
    covariance = scatter * scale[:, :, None] * scale[:, None, :]
    np.einsum("kii->ki", covariance)[:] = stderr**2
    return covariance


def _misfit_message(name: str, schedule: Schedule) -> str:
    return (
        f"The quotients for {name} do not fit theta + B * step**{schedule.bias_order:g}, so the "
        "risk ratio does not hold and the interval may not cover. The widest steps are probably "
        "too wide: lower d or K, raise n0, or use AdaptiveFD."
    )


def _as_slice(columns: Array, p: int) -> Array | slice:
    return slice(None) if len(columns) == p else columns


def _widened(quotients: Array, k: int) -> Array:
    return np.broadcast_to(quotients, (len(quotients), k, quotients.shape[2]))


def _rounded_down(value: float) -> str:
    unit = 10 ** (np.floor(np.log10(value)) - 3)
    return f"{np.floor(value / unit * (1 + 1e-13)) * unit:.4g}"
