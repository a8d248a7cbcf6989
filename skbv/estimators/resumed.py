"""The weights that an estimator reports when its checkpoint holds runs from a smaller budget.

The estimate is a weighted sum of difference quotients, whose steps and weights are planned for the
budget. If the steps depend on the budget, as those of `BaselineFD` do, the stored runs are not at
the steps that the larger budget plans. `Reweighting` then finds the weights with the least *risk
ratio* for the steps really taken: the worst ratio of the sum's mean squared error to that of the
conventional estimator. `fit` calls `resumed_weights` to set `weights_` and `risk_ratio_`
accordingly.
"""

from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.base.problem import Problem
from skbv.estimators.procedure import NOTE, WeightedSum
from skbv.estimators.regression import Reweighting, bias_terms, is_same_scale
from skbv.estimators.weighted_sum import Schedule
from skbv.study.checkpoint import stored_notes


def resumed_weights(problem: Problem) -> tuple[Schedule, Array, float] | None:
    """Return the first point's schedule, with the weights and risk ratio for its true steps.

    The result is None if the checkpoint has no runs of the sum, or has them at the planned steps.
    """
    estimator: Any = problem.estimator
    procedure = WeightedSum(estimator._designer(problem)(problem.site(0)), problem.budget)
    stored = stored_notes(problem, estimator.checkpoint)
    notes = [procedure.own_note(note[NOTE]) for note in stored if NOTE in note]
    if not notes:
        return None
    schedule = procedure.design_of(notes[0]).groups[0].schedule
    if all(is_same_scale(note["scales"][0], schedule.scale) for note in notes):
        return None
    steps = schedule.steps(np.arange(len(schedule.weights)))
    for note in notes:
        steps[note["first"] : note["stop"]] *= note["scales"][0] / schedule.scale
    terms, u = bias_terms(schedule, steps, schedule.weights)
    weighting = Reweighting(terms * u @ terms.T, schedule, len(steps))
    c = weighting.coefficients(weighting.excess_bias)
    return schedule, u * (c @ terms), float(weighting.risk_ratio(c))
