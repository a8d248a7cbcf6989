"""What `fit` learns from the rows of a table, and passes on to each of them as its `Start`.

A column's spread says how far its input may move. With `pilot_rows`, a few rows are also estimated
in full, and the estimator pools their answers into steps for all rows.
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

# A fitted model bends over about this many standard deviations of its rows.
_SPREADS = 2.0


def start_of(points: Points) -> Start:
    """Return each column's spread and extent, or an empty start if no two rows differ."""
    spread = _SPREADS * pd.DataFrame(points.values).std().to_numpy()
    extent = np.array([np.fmin.reduce(points.values), np.fmax.reduce(points.values)])
    return Start(spread, extent=extent) if (spread > 0).any() else Start()


def run_pilot(problem: Problem, checked: set[str]) -> tuple[Start, dict[str, Any]]:
    """Run the pilot, and return the start for all rows and any parameters that it chose for them.

    Its rows are spread evenly through the table, so that a resumed fit finds the same ones.
    """
    estimator, start, points = problem.estimator, problem.start, problem.points
    n_rows = min(check_count("pilot_rows", estimator.pilot_rows), len(problem.x))
    if "d" in problem.sizes or not problem.free.any():  # There is nothing to choose.
        return start, {}
    if estimator.oracle is None:
        raise ValueError(
            f"pilot_rows={estimator.pilot_rows} has fit run the oracle, but oracle=None. Give an "
            "oracle, or set pilot_rows=None."
        )
    if estimator.checkpoint is not None and (header := stored_header(estimator.checkpoint)):
        # The main run has begun, and keeps the outcome of its pilot. Another run's file is refused
        # by `estimate`, before anything is paid.
        if header["estimator"] != type(estimator).__name__ or len(header["x"][0]) != points.size:
            return start, {}
        # Format 3 marked a d that a pilot chose by storing its bias.
        marks = header.get("start", {}).get("fields", {})
        is_chosen = marks.get("d") or marks.get("bias")
        return read_start(header), _chosen_in(header["settings"], estimator) if is_chosen else {}

    pilot = copy.copy(estimator)
    if problem.is_auto:  # Later rows keep to the axes, so the pilot must too.
        pilot.strategy = "central"
    if start.spread is not None:  # It stands in for any x_scale that the user did not give.
        given = np.nan if problem.x_scale is None else problem.x_scale
        hints = zip(points.names, np.where(np.isnan(given), start.spread, given).tolist())
        pilot.x_scale = {name: hint for name, hint in hints if hint > 0}
    rows = np.unique(((np.arange(n_rows) + 0.5) * len(problem.x) / n_rows).astype(int))
    own = Problem(pilot, points.take(rows), start=start, report=_unless_about_bias)
    answers = own.run(is_pilot=True, checked=checked).result()._answers
    return estimator._from_pilot(problem, list(answers))


def _chosen_in(settings: dict[str, Any], estimator: Any) -> dict[str, Any]:
    """Return the parameters that a checkpoint's pilot chose, from its stored `settings`.

    They are kept within the user's limits. If that changes them, `estimate` will refuse the file.
    """
    q2 = settings["q2"] if estimator.q2 is None else estimator.q2
    chosen = {"d": settings["d"], "n0": max(settings["n0"], estimator.n0), "q2": q2}
    return chosen | ({"K": min(settings["K"], estimator.K)} if "K" in settings else {})


def _unless_about_bias(message: str, category: type[Warning]) -> None:
    """Pass on a pilot's warning, unless it is about a row that will warn for itself later."""
    if category is not BiasModelWarning:
        warn(message, category)
