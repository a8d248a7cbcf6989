"""The steps and weights that define one of the paper's estimators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.theory._weighted import least_risk_bias, risk_ratio, step_decay

NO_SPREAD = 1e-12  # steps whose biases vary by less, in mean square, are one step
_MOST_BINS = 10
_SMALLEST_BIN = 5
_MOST_KEPT = 4  # schedules; each holds a weight for every run
_STRETCHES, _STAND_IN = 14, 4000  # in a profile; and the most runs from which one is made
# What a pilot weighs: n0 as a share of the runs, the last of which is the baseline, and K.
_N0_SHARES, _CAPS = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 10]), (1.0, 1.25, 1.55, 2.0, 4.0)


@dataclass(frozen=True)
class Schedule:
    """Run j, counted from 1, has step ``d * inflation * (j + n0) ** -alpha``."""

    weights: Array
    inflation: float
    bias_order: float
    noise_order: float
    n0: float
    constant: bool = False  # every run takes the last run's step
    calibrated_risk: float | None = None  # the risk ratio, if it is known already

    @property
    def n_runs(self) -> int:
        return len(self.weights)

    @property
    def scale(self) -> float:
        """The factor in the steps that may depend on the number of runs."""
        if self.constant:
            return self.inflation * (self.n_runs + self.n0) ** self._exponent
        return self.inflation

    @cached_property
    def _exponent(self) -> float:
        return -step_decay(self.bias_order, self.noise_order)

    def steps(self, runs: Array | range | int, scale: float | None = None) -> Array:
        """The steps for ``d = 1`` of these runs, counted from 0, at this or another `scale`."""
        scale = self.scale if scale is None else scale
        if isinstance(runs, range):  # NumPy would read it number by number
            runs = np.arange(runs.start, runs.stop, dtype=float)
        if self.constant:
            return np.full(np.shape(runs), scale)
        return scale * np.add(runs, 1.0 + self.n0) ** self._exponent

    @cached_property
    def widest(self) -> float:
        return float(self.steps(0))

    @cached_property
    def narrowest(self) -> float:
        return float(self.steps(self.n_runs - 1))

    def risk_ratio(self) -> float:
        if self.constant:
            return 1.0
        if self.calibrated_risk is not None:
            return self.calibrated_risk
        return risk_ratio(
            self.weights, self.inflation, q1=self.bias_order, q2=self.noise_order, n0=self.n0
        )

    def units_of_risk(self, n_runs: int) -> tuple[float, float]:
        """One last run's squared bias and variance, over those of a baseline of `n_runs` runs."""
        ratio = self.narrowest / (n_runs + self.n0) ** self._exponent
        return ratio ** (2 * self.bias_order), n_runs * ratio ** (-2 * self.noise_order)

    def solved_for(self, steps: Array) -> tuple[Array, float]:
        """The weights of least risk for runs at other steps than these, and their risk ratio."""
        ratios = steps / self.narrowest
        precision, bias = ratios ** (2 * self.noise_order), ratios**self.bias_order
        total = precision.sum()
        mean = precision @ bias / total
        spread = precision @ (bias - mean) ** 2
        bias_unit, variance_unit = self.units_of_risk(len(steps))
        weights = precision / total
        if spread > NO_SPREAD * total:
            best = least_risk_bias(total, mean, spread, bias_unit / variance_unit)
            weights += precision * (bias - mean) * (best - mean) / spread
        risks = bias_unit * (weights @ bias) ** 2, variance_unit * weights @ (weights / precision)
        return weights, float(max(risks))

    @cached_property
    def bin_edges(self) -> Array:
        """Splits the runs into a few stretches of similar step."""
        edges = [0]
        if not self.constant:
            cuts = np.geomspace(1 + self.n0, self.n_runs + self.n0, _MOST_BINS + 1) - self.n0
            for cut in cuts.astype(int):
                if edges[-1] + _SMALLEST_BIN <= cut <= self.n_runs - _SMALLEST_BIN:
                    edges.append(cut)
        return np.array([*edges, self.n_runs])


class Profile(NamedTuple):
    """A schedule in a few stretches of runs with nearly one step."""

    steps: Array  # over the widest
    weights: Array  # summed
    squared_weights: Array


@dataclass(frozen=True, eq=False)
class Scheduler:
    """One estimator's schedule for any number of runs. `make` takes n, q1, q2 and the settings."""

    make: Callable[..., Schedule]
    q1: float
    one_sided_q1: float
    q2: float
    settings: Mapping[str, float]  # n0, and perhaps K
    _kept: dict[tuple, Schedule] = field(default_factory=dict)
    _variants: dict[int, list["Scheduler"]] = field(default_factory=dict, init=False)

    def __call__(self, n_runs: int, first_order: bool) -> Schedule:
        orders = self.one_sided_q1 if first_order else self.q1, self.q2
        key = n_runs, *orders, *self.settings.values()
        schedule = self._kept.pop(key, None) or self.make(n_runs, *orders, **self.settings)
        self._kept[key] = schedule
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return schedule

    def variants(self, n_runs: int) -> list["Scheduler"]:
        """Those that a pilot may choose from: K is a cap, and n0 a floor."""
        if n_runs not in self._variants:
            # The narrowest range of steps that a short stand-in can have; see `profile`.
            least = (n_runs / min(n_runs, _STAND_IN) - 1) / 2
            starts = np.maximum(np.round(least + _N0_SHARES * n_runs), self.settings["n0"])
            notes = [{"n0": n0} for n0 in np.unique(starts).tolist()]
            if cap := self.settings.get("K"):
                caps = sorted({min(cap, K) for K in (*_CAPS, cap)})
                notes = [note | {"K": K} for note in notes for K in caps]
            if self(n_runs, False).constant:
                notes = [{}]
            self._variants[n_runs] = [self.with_note(note) for note in notes]
        return self._variants[n_runs]

    def profile(self, n_runs: int, first_order: bool) -> Profile:
        """Of a shorter schedule with the same range of steps, if this one is long."""
        n = min(n_runs, _STAND_IN)
        n0 = max((self.settings["n0"] + 0.5) * n / n_runs - 0.5, 0)
        schedule = replace(self, settings={**self.settings, "n0": n0}, _kept={})(n, first_order)
        cuts = np.geomspace(1 + n0, n + 1 + n0, _STRETCHES + 1) - 1 - n0
        owner = np.searchsorted(cuts[1:-1], np.arange(n) + 0.5)
        weights, order = schedule.weights, schedule.bias_order
        # Each stretch is placed so that it keeps its leading bias.
        biases = (schedule.steps(range(n)) / schedule.widest) ** order
        size, bias, total, squares = (
            np.bincount(owner, part, _STRETCHES)
            for part in (np.abs(weights), np.abs(weights) * biases, weights, weights**2)
        )
        steps = np.minimum.accumulate(np.where(size > 0, bias / (size + 1e-300), 1)) ** (1 / order)
        return Profile(steps, total, squares * n / n_runs)

    def to_note(self) -> dict[str, Any]:
        """What a pilot may have chosen."""
        return {"q2": self.q2, **self.settings}

    def with_note(self, note: Mapping[str, Any]) -> "Scheduler":
        settings = {name: note.get(name, value) for name, value in self.settings.items()}
        return replace(self, q2=note.get("q2", self.q2), settings=settings)
