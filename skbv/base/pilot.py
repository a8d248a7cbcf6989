"""What `fit` learns from a table of points about the finite-difference steps to take at each.

Each *row* of the table is a point at which a gradient is wanted, and each column is an input. What
is learned is passed to every row as a `Start`. A column's spread says how far its input may move,
and costs no evaluations. With `pilot_rows`, a *pilot* also estimates the gradient in full at a few
rows. The estimator pools those answers into steps for all rows, which spares each its own search.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from skbv._checks import check_count
from skbv._warn import warn
from skbv.base.headers import read_start
from skbv.base.problem import Problem
from skbv.exceptions import BiasModelWarning
from skbv.inputs.points import Points
from skbv.inputs.start import Start
from skbv.study.checkpoint import stored_header

# A column's spread is this many standard deviations, since a model that was fitted to the table
# tends to bend over about that distance.
_SPREADS = 2.0


def start_of(points: Points) -> Start:
    """Return a start with each column's spread and range, or an empty one if no two rows differ."""
    spread = _SPREADS * pd.DataFrame(points.values).std().to_numpy()
    extent = np.array([np.fmin.reduce(points.values), np.fmax.reduce(points.values)])
    return Start(spread, extent=extent) if (spread > 0).any() else Start()


def run_pilot(problem: Problem, checked: set[str]) -> tuple[Start, dict[str, Any]]:
    """Run the pilot, and return the start for all rows and any parameters that it chose for them.

    Its rows are spaced evenly through the table, so that a resumed fit finds the same ones.
    `checked` records the checks that the oracle has passed, so that later calls need not repeat
    them.
    """
    estimator, start, points = problem.estimator, problem.start, problem.points
    n_rows = min(check_count("pilot_rows", estimator.pilot_rows), len(problem.x))
    if "d" in problem.sizes or not problem.free.any():  # There are no steps to choose.
        return start, {}
    if estimator.oracle is None:
        raise ValueError(
            f"pilot_rows={estimator.pilot_rows} has fit run the oracle, but oracle=None. Give an "
            "oracle, or set pilot_rows=None."
        )
    if estimator.checkpoint is not None and (header := stored_header(estimator.checkpoint)):
        # The checkpoint shows that the estimate at all rows has begun, and its header holds the
        # pilot's outcome. If the file belongs to another call, no pilot is run: `estimate` will
        # refuse the file before any evaluation is spent.
        if header["estimator"] != type(estimator).__name__ or len(header["x"][0]) != points.size:
            return start, {}
        # The stored start has the field `d` if the pilot chose the step size d. Format 3 of the
        # file marked that case with the field `bias` instead.
        marks = header.get("start", {}).get("fields", {})
        is_chosen = marks.get("d") or marks.get("bias")
        return read_start(header), _chosen_in(header["settings"], estimator) if is_chosen else {}

    pilot = copy.copy(estimator)
    if problem.is_auto:  # Later rows move one input at a time, so the pilot must too.
        pilot.strategy = "central"
    if start.spread is not None:  # The spread stands in for any x_scale that was not given.
        given = np.nan if problem.x_scale is None else problem.x_scale
        hints = zip(points.names, np.where(np.isnan(given), start.spread, given).tolist())
        pilot.x_scale = {name: hint for name, hint in hints if hint > 0}
    rows = np.unique(((np.arange(n_rows) + 0.5) * len(problem.x) / n_rows).astype(int))
    own = Problem(pilot, points.take(rows), start=start, report=_unless_about_bias)
    answers = own.run(is_pilot=True, checked=checked).result()._answers
    return estimator._from_pilot(problem, list(answers))


def _chosen_in(settings: dict[str, Any], estimator: Any) -> dict[str, Any]:
    """Return the parameters that a checkpoint's pilot chose, from its stored `settings`.

    These are parameters of the estimators in `skbv.estimators`: the step size `d`, the offset `n0`
    in the schedule of steps, the order `q2` of the noise, and for some the cap `K` on the steps'
    inflation. The user's settings still apply: a given `q2` is kept, `n0` is a floor and `K` is a
    ceiling. If that changes a stored value, `estimate` will refuse the file.
    """
    q2 = settings["q2"] if estimator.q2 is None else estimator.q2
    chosen = {"d": settings["d"], "n0": max(settings["n0"], estimator.n0), "q2": q2}
    return chosen | ({"K": min(settings["K"], estimator.K)} if "K" in settings else {})


def _unless_about_bias(message: str, category: type[Warning]) -> None:
    """Pass on a pilot's warning, unless it is about bias, of which each row will warn later."""
    if category is not BiasModelWarning:
        warn(message, category)
