"""One schedule and one d for all rows, from what ``d="auto"`` chose at the pilot's rows.

The schedule is that of the row with the median n0. An input's widest step is the median over the
rows that chose that schedule, and its d is what gives that step with the whole budget of a row.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skbv.base.problem import Problem
from skbv.results.inference import Inference

# A step of this share of the distance between the bounds fits one way or the other at every row.
_MOST_OF_BOX = 0.4


def shared_choice(estimator: Any, problem: Problem, answers: Sequence[Inference]) -> dict[str, Any]:
    """Return the estimator's parameters for all rows, from the `answers` at the pilot's rows.

    There are none if the pilot has not seen every input, and each row must then choose for itself.
    """
    answers = sorted((one for one in answers if one.chosen), key=lambda one: one.chosen["n0"])
    if not answers:
        return {}
    params, free = answers[len(answers) // 2].chosen, problem.free
    steps = pd.DataFrame([one.step[free] for one in answers if one.chosen == params]).median()
    if steps.hasnans:
        return {}
    numeric = copy.copy(estimator).set_params(**params, d=1.0)
    site = problem.site(0, with_gaps=True)
    design = numeric._designer(Problem(numeric, problem.points, prepare=False))(site)
    plain = design.scheduler(design.n_runs, False)
    # Later rows check their bias at wider steps. Those too must be within the reach, which is least
    # at the row nearest to 0.
    checked = replace(design.scheduler, has_checks=True)(design.n_runs, False)
    nearest = site.x if problem.is_direct else np.fmin.reduce(np.abs(problem.x[:, free]))
    reach = np.fmin(replace(site, x=nearest).reach, _MOST_OF_BOX * (site.high - site.low))
    largest, d = reach / (problem.strategy.reach * checked.widest), np.ones(len(free))
    d[free] = np.minimum(steps / plain.widest, largest).clip(site.least_step / checked.narrowest)
    return params | {"d": d}
