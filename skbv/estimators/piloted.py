"""Choose one set of steps and weights for all the rows of a table, from a few *pilot rows*.

Each row is a point at which derivatives are wanted, as a weighted sum of difference quotients. With
`pilot_rows`, a few rows are first estimated with ``d="auto"``. Each of them chooses a *schedule* of
weights and relative steps, through the settings n0, K and q2, and a factor d for each input's
steps. `shared_choice` pools those choices, so that no other row need spend evaluations on its own.

Too wide a step costs a row more than too narrow a one, so both choices lean to caution. The shared
schedule is that at a high quantile of n0, which narrows the first steps. An input's widest step is
a low quantile of the pilot rows' widest steps, or of those that chose this schedule if that is
less. Its d is the one that gives that step when the sum has a row's whole budget, as far as the
limits on the steps allow.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skbv.adaptive.settings import PILOTED
from skbv.base.problem import Problem
from skbv.results.inference import Inference

# A step of this share of the distance between the bounds fits one way or the other at every row.
_MOST_OF_BOX = 0.4


def shared_choice(estimator: Any, problem: Problem, answers: Sequence[Inference]) -> dict[str, Any]:
    """Return the estimator's parameters for all rows, from the `answers` at the pilot rows.

    The result is empty if no pilot row chose a schedule, or if some input has no step among those
    that did. Each row must then choose for itself.
    """
    answers = sorted((one for one in answers if one.chosen), key=lambda one: one.chosen["n0"])
    if not answers:
        return {}
    params, free = answers[int(len(answers) * (1 - PILOTED.step_quantile))].chosen, problem.free
    steps = pd.DataFrame([one.step[free] for one in answers])
    alike = steps[[one.chosen == params for one in answers]]
    steps = np.fmin(*(rows.quantile(PILOTED.step_quantile) for rows in (steps, alike)))
    if steps.hasnans:
        return {}
    numeric = copy.copy(estimator).set_params(**params, d=1.0)
    site = problem.site(0, with_gaps=True)
    design = numeric._designer(Problem(numeric, problem.points, prepare=False))(site)
    plain = design.scheduler(design.n_runs, False)
    # The other rows may add some wider runs to check their bias. Those too must stay within
    # `reach`, the furthest that a chosen step may move an input, which is least where the input is
    # nearest to 0.
    checked = replace(design.scheduler, has_checks=True)(design.n_runs, False)
    nearest = site.x if problem.is_direct else np.fmin.reduce(np.abs(problem.x[:, free]))
    reach = np.fmin(replace(site, x=nearest).reach, _MOST_OF_BOX * (site.high - site.low))
    largest, d = reach / (problem.strategy.reach * checked.widest), np.ones(len(free))
    d[free] = np.minimum(steps / plain.widest, largest).clip(site.least_step / checked.narrowest)
    return params | {"d": d}
