"""The weights of a sum whose checkpoint holds runs from a smaller budget."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.base.plan import Plan
from skbv.estimators.design import Design, Schedule
from skbv.estimators.regression import Reweighting, bias_terms
from skbv.estimators.weighted_sum import NOTE, WeightedSum
from skbv.exceptions import CheckpointError
from skbv.study.plan import open_journal
from skbv.study.store.header import difference


def resumed_weights(plan: Plan, design: Design) -> tuple[Schedule, Array, float] | None:
    """The first row's schedule, with the weights and the risk ratio for the steps really taken.

    It is None if those are the planned steps.
    """
    procedure = WeightedSum(design, plan.budget)
    notes = [procedure.own_note(note[NOTE]) for note in _stored_notes(plan) if NOTE in note]
    if not notes:
        return None
    schedule = procedure.design_of(notes[0]).groups[0].schedule
    if all(note["scales"][0] == schedule.scale for note in notes):
        return None
    steps = schedule.steps(np.arange(len(schedule.weights)))
    for note in notes:
        steps[note["first"] : note["stop"]] *= note["scales"][0] / schedule.scale
    terms, u = bias_terms(schedule, steps, schedule.weights)
    weighting = Reweighting(terms * u @ terms.T, schedule, len(steps))
    c = weighting.coefficients(weighting.excess_bias)
    return schedule, u * (c @ terms), float(weighting.risk_ratio(c))


def _stored_notes(plan: Plan) -> list[Mapping[str, Any]]:
    """Those of the first row in this run's checkpoint. `estimate` reports any trouble with it."""
    path = plan.estimator.checkpoint
    if not isinstance(path, str | os.PathLike):
        return []
    with suppress(CheckpointError, OSError), open_journal(path, read_only=True) as journal:
        if stored := journal.header:
            ours = plan.header() | {"seed": stored["seed"], "args": stored.get("args")}
            if not difference(stored, ours, plan.may_change):
                fits = journal.n_proposed() <= plan.budget
                return [request.batch.note for request in journal.requests(0) if fits]
    return []
