"""What the rows of a table teach each other: their spread, and with `pilot_rows` their steps."""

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

_SPREADS = 2.0  # standard deviations of the rows: about the length over which a fitted model bends


def start_of(points: Points) -> Start:
    """With the spread and the extent of each column, if there are rows that differ."""
    spread = _SPREADS * pd.DataFrame(points.values).std().to_numpy()
    extent = np.array([np.fmin.reduce(points.values), np.fmax.reduce(points.values)])
    return Start(spread, extent=extent) if (spread > 0).any() else Start()


def run_pilot(problem: Problem, checked: set[str]) -> tuple[Start, dict[str, Any]]:
    """The start for all rows, and any parameters that the pilot chose for them.

    Its rows are spread evenly through the table, so that a resumed fit finds the same.
    """
    estimator, start, points = problem.estimator, problem.start, problem.points
    n_rows = min(check_count("pilot_rows", estimator.pilot_rows), len(problem.x))
    if "d" in problem.sizes or not problem.free.any():  # there is nothing to choose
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
    pilot.strategy = "central" if problem.is_auto else pilot.strategy
    if start.spread is not None:  # it stands in for any x_scale that the user did not give
        given = np.nan if problem.x_scale is None else problem.x_scale
        hints = zip(points.names, np.where(np.isnan(given), start.spread, given).tolist())
        pilot.x_scale = {name: hint for name, hint in hints if hint > 0}
    rows = np.unique(((np.arange(n_rows) + 0.5) * len(problem.x) / n_rows).astype(int))
    own = Problem(pilot, points.take(rows), start=start, report=_unless_about_bias)
    answers = own.run(is_pilot=True, checked=checked).result()._answers
    return estimator._from_pilot(problem, list(answers))


def _chosen_in(settings: dict[str, Any], estimator: Any) -> dict[str, Any]:
    """A file's choice, within the user's limits. If it is beyond them, the file is refused."""
    q2 = settings["q2"] if estimator.q2 is None else estimator.q2
    chosen = {"d": settings["d"], "n0": max(settings["n0"], estimator.n0), "q2": q2}
    return chosen | ({"K": min(settings["K"], estimator.K)} if "K" in settings else {})


def _unless_about_bias(message: str, category: type[Warning]) -> None:
    """Each row is estimated again after the pilot, and then warns for itself."""
    if category is not BiasModelWarning:
        warn(message, category)
