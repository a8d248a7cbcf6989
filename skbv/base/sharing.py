"""What one point or a few rows teach the others: `pilot_rows` and `warm_start`."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_count
from skbv.base.plan import Plan, Plannable
from skbv.exceptions import BiasModelWarning
from skbv.inputs.points import Points
from skbv.inputs.start import Start
from skbv.results.inference import Inference, remainder
from skbv.strategies import Direct

_SPREADS = 2.0  # standard deviations of the rows: about the length over which a fitted model bends
_REMEMBERED = 16  # points of a loop


@dataclass
class Memory:
    """Kept apart from the estimator, whose own attributes only `fit` may set."""

    start: Start = field(default_factory=Start)  # that of `fit`
    params: dict[str, Any] = field(default_factory=dict)  # those that a pilot chose
    answers: list[Inference] = field(default_factory=list)  # at the last warm points

    def plan(self, estimator: Plannable, points: Points, *, warm: bool, seed: int = 0) -> Plan:
        start = (
            self.start
            if estimator.pilot_rows
            else Start(self.start.spread, extent=self.start.extent)
        )
        if warm and start.steps is None and start.bias is None:
            start = Start(
                start.spread, estimator._lessons(self.answers, start).steps, extent=start.extent
            )
        # `jac` takes any point, also one unlike those before.
        n_inputs = 1 if isinstance(estimator.strategy, Direct) else points.size
        known = start.spread, start.steps, self.params.get("d")
        if any(part is not None and len(part) != n_inputs for part in known):
            start = Start()
        if start.bias is not None:
            estimator = copy.copy(estimator).set_params(**self.params)
        return Plan(estimator, points, seed, start=start)

    def learn(self, answers: Sequence[Inference]) -> None:
        rows = np.linspace(0, len(answers) - 1, min(len(answers), _REMEMBERED)).astype(int)
        known = [one for one in self.answers if one.value.shape == answers[0].value.shape]
        self.answers = [*known, *(answers[row] for row in rows)][-_REMEMBERED:]


def start_of(estimator: Plannable, points: Points) -> Start:
    """With the spread of each column, if there are rows that differ."""
    if len(points.values) == 1 or isinstance(estimator.strategy, Direct):
        return Start()
    spread = _SPREADS * pd.DataFrame(points.values).std().to_numpy()
    extent = np.array([np.fmin.reduce(points.values), np.fmax.reduce(points.values)])
    return Start(spread, extent=extent) if (spread > 0).any() else Start()


def run_pilot(estimator: Plannable, plan: Plan) -> Memory:
    """On rows that are spread evenly through the table, so that a resumed fit finds the same."""
    if estimator.pilot_rows is None:
        return Memory(plan.start)
    n_rows = min(check_count("pilot_rows", estimator.pilot_rows), len(plan.x))
    if "d" in plan.per_coordinate or not plan.n_free:  # there is nothing to choose
        return Memory(plan.start)
    if estimator.oracle is None:
        raise ValueError(
            f"pilot_rows={estimator.pilot_rows} has fit run the oracle, but oracle=None. Give an "
            "oracle, or set pilot_rows=None."
        )
    rows = np.unique(((np.arange(n_rows) + 0.5) * len(plan.x) / n_rows).astype(int))
    pilot = copy.copy(estimator).set_params(pilot_rows=None)
    if pilot.checkpoint is not None:
        pilot.checkpoint = f"{os.fspath(pilot.checkpoint)}.pilot"
    if plan.is_auto:
        pilot.strategy = "central"
    pilot.x_scale = _hints(plan)
    own = Plan(pilot, plan.points.take(rows), start=plan.start)
    with warnings.catch_warnings(action="ignore", category=BiasModelWarning):
        answers = list(own.run().result()._answers)
    if not (params := estimator._shared_choice(plan, answers)):
        return Memory(estimator._lessons(answers, plan.start))
    biases = np.array([np.hypot(a.bias, remainder(a.total_stderr, a.stderr)) for a in answers])
    bias = np.ma.median(np.ma.masked_invalid(biases), axis=0).filled(np.nan)
    return Memory(Start(plan.start.spread, extent=plan.start.extent, bias=bias), params)


def _hints(plan: Plan) -> Any:
    """Where the user gave no x_scale, the rows' spread."""
    if (hints := plan.start.spread) is None:
        return plan.estimator.x_scale
    if plan.x_scale is not None:
        hints = np.where(np.isnan(plan.x_scale), hints, plan.x_scale)
    return {name: hint for name, hint in zip(plan.points.names, hints.tolist()) if hint > 0} or None
