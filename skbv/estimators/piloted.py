"""One schedule and one d for all rows, from what ``d="auto"`` chose at the pilot's rows."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skbv.base.problem import Problem
from skbv.results.inference import Inference

_MOST_OF_BOX = 0.4  # for a step that must fit one way or the other at every row


def shared_choice(estimator: Any, problem: Problem, answers: Sequence[Inference]) -> dict[str, Any]:
    """The schedule of the median row, at the median widest steps of the rows that chose it.

    It is empty if the pilot has not seen every input, and each row must then choose for itself.
    """
    chosen = sorted((one for one in answers if one.chosen), key=lambda one: one.chosen["n0"])
    if not chosen:
        return {}
    params, site = chosen[len(chosen) // 2].chosen, problem.site(0, with_gaps=True)
    free = problem.free
    steps = pd.DataFrame([one.step[free] for one in chosen if one.chosen == params]).median()
    if steps.hasnans:
        return {}
    numeric = copy.copy(estimator).set_params(**params, d=1.0)
    design = numeric._designer(Problem(numeric, problem.points, prepare=False))(site)
    plain = design.scheduler(design.n_runs, False)
    checked = replace(design.scheduler, has_checks=True)(design.n_runs, False)
    # The checks too must be within reach, and that is least at the row nearest to 0.
    nearest = site.x if problem.is_direct else np.fmin.reduce(np.abs(problem.x[:, free]))
    reach = np.fmin(replace(site, x=nearest).reach, _MOST_OF_BOX * (site.high - site.low))
    largest = reach / (problem.strategy.reach * checked.widest)
    d = np.ones(len(free))
    d[free] = np.maximum(
        np.minimum(steps / plain.widest, largest), site.least_step / checked.narrowest
    )
    return params | {"d": d}
