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

from skbv._api.plan import Plan, Plannable
from skbv._checks import check_count
from skbv._core.inference import Inference, remainder
from skbv._core.points import Points
from skbv._core.start import Start
from skbv._models.lines.experience import pooled
from skbv._typing import Array
from skbv.exceptions import BiasModelWarning
from skbv.strategies import Direct

_SPREADS = 2.0  # standard deviations of the rows: about the length over which a fitted model bends
_MOST_POOLED = 32  # rows of one warm call


@dataclass
class Memory:
    """Kept apart from the estimator, whose own attributes only `fit` may set."""

    start: Start = field(default_factory=Start)  # the pilot's
    params: dict[str, Any] = field(default_factory=dict)  # those that the pilot chose
    latest: Array | None = None  # the experience of the last warm call

    def plan(self, estimator: Plannable, points: Points, *, warm: bool, seed: int = 0) -> Plan:
        start = self.start if estimator.pilot_rows else Start()
        if warm and not start.is_pilots:
            start = Start(self.latest, learns=True)
        # `jac` takes any point, also one unlike those before.
        n_inputs = 1 if isinstance(estimator.strategy, Direct) else points.size
        known = start.experience[0] if start.experience is not None else self.params.get("d")
        if known is not None and len(known) != n_inputs:
            start = Start(learns=warm)
        if start.bias is not None:
            estimator = copy.copy(estimator).set_params(**self.params)
        return Plan(estimator, points, seed, start=start)

    def learn(self, answers: Sequence[Inference]) -> None:
        rows = np.linspace(0, len(answers) - 1, min(len(answers), _MOST_POOLED)).astype(int)
        if (experience := _pooled([answers[row] for row in rows])) is not None:
            self.latest = experience


def run_pilot(estimator: Plannable, plan: Plan) -> Memory:
    """On rows that are spread evenly through the table, so that a resumed fit finds the same."""
    if estimator.pilot_rows is None:
        return Memory()
    n_rows = min(check_count("pilot_rows", estimator.pilot_rows), len(plan.x))
    if "d" in plan.per_coordinate or not plan.n_free:  # there is nothing to choose
        return Memory()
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
    own = Plan(pilot, plan.points.take(rows), start=Start(learns=True))
    with warnings.catch_warnings(action="ignore", category=BiasModelWarning):
        answers = list(own.run().result()._answers)
        if not (params := estimator._shared_choice(own, answers)):
            return Memory(Start(_pooled(answers), is_pilots=True))
    biases = np.array([np.hypot(a.bias, remainder(a.total_stderr, a.stderr)) for a in answers])
    bias = np.ma.median(np.ma.masked_invalid(biases), axis=0).filled(np.nan)
    return Memory(Start(is_pilots=True, bias=bias), params)


def _hints(plan: Plan) -> Any:
    """Where the user gave no x_scale, the rows' spread."""
    if plan.is_direct or len(plan.x) == 1:
        return plan.estimator.x_scale
    hints = _SPREADS * pd.DataFrame(plan.x).std().to_numpy()
    if plan.x_scale is not None:
        hints = np.where(np.isnan(plan.x_scale), hints, plan.x_scale)
    return {name: hint for name, hint in zip(plan.points.names, hints.tolist()) if hint > 0} or None


def _pooled(answers: Sequence[Inference]) -> Array | None:
    known = [answer.experience for answer in answers if answer.experience is not None]
    return pooled(known) if known else None
