"""Writing a `Problem` as the JSON header of a checkpoint or a saved study, and reading it back.

A problem is an estimator's settings together with the points at which a gradient is wanted. The
header holds all that decides which points are evaluated, so that a file is never resumed by a
different call. That includes the problem's `Start`: what was known about the steps before the first
evaluation, as from `pilot_rows` or `warm_start`. docs/format.md specifies the keys, and the
numbered formats that earlier releases wrote.
"""

import copy
import dataclasses
import json
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.exceptions import CheckpointError
from skbv.inputs.labels import hashable
from skbv.inputs.points import Points
from skbv.inputs.start import Start
from skbv.strategies import Strategy
from skbv.study.plan import Header
from skbv.study.store import codec, functions_in_files
from skbv.study.store.header import read_points, write_header

__all__ = ["as_released", "header_of", "read_estimator", "read_points", "read_start"]

_NOT_STORED = {
    # These say how to get values, not which are wanted, so a resumed run may change them.
    *("oracle", "call_with", "n_jobs", "timeout", "checkpoint", "progress", "random_state"),
    # These say how to read X, and the header has what was read.
    *("inputs", "one_point"),
    # `header_of` adds the objective only if there is one, and stores a function by its name.
    "objective",
    # These say where the start comes from, and the header has the start.
    *("pilot_rows", "warm_start"),
}


def header_of(problem: Any) -> Header:
    """Return the header of a `Problem`, with its settings as they were read and checked."""
    params, strategy = problem.estimator.get_params(deep=False), problem.strategy
    settings = {name: value for name, value in params.items() if name not in _NOT_STORED}
    settings |= {name: values.tolist() for name, values in problem.sizes.items()}
    settings |= {
        "budget": problem.budget,
        "strategy": "auto"
        if problem.is_auto
        else [type(strategy).__name__, dataclasses.asdict(strategy)],
        "bounds": list(zip(_or_none(problem.box.low), _or_none(problem.box.high))),
        "x_scale": None if problem.x_scale is None else _or_none(problem.x_scale),
        "integrality": problem.integrality.tolist() if problem.integrality.any() else None,
    }
    if problem.objective:
        settings["objective"] = functions_in_files.describe(params["objective"])
    name = type(problem.estimator).__name__
    header = write_header(problem.kind, name, settings, problem.seed, problem.points)
    if any(part is not None for part in vars(problem.start).values()):
        header["start"] = json.loads(json.dumps(codec.encode(problem.start)))
    return functions_in_files.remember(header, params["objective"]) if problem.objective else header


def read_estimator(header: Header, base: type) -> Any:
    """Return the header's estimator, a subclass of `base`, with its settings and no oracle."""
    kind = _find_subclass(base, header["estimator"])
    names = kind(None).get_params()
    settings = {name: value for name, value in header["settings"].items() if name in names}
    if "objective" in settings:
        function = functions_in_files.recall(header)
        settings["objective"] = function or hashable(settings["objective"])
    if settings["strategy"] != "auto":
        name, fields = settings["strategy"]
        settings["strategy"] = _find_subclass(Strategy, name)(**fields)
    return kind(None, **settings)


def read_start(header: Header) -> Start:
    """Return what the header's run knew before its first evaluation."""
    return codec.decode(header["start"], Start) if "start" in header else Start()


def as_released(problem: Any, header: Header) -> tuple[Any, Points]:
    """Return the problem's estimator and points, with the defaults of the file's release.

    Some defaults have changed between releases. Restoring them lets the same call resume the file.
    """
    estimator, points, stored = copy.copy(problem.estimator), problem.points, header["settings"]
    if problem.objective and "objective" not in stored:
        raise CheckpointError(
            "The checkpoint belongs to another run: it has no objective, and this one has. Repeat "
            "the original call and use the result's compose, or use another path."
        )
    # In format 1 the default strategy was "central", where it is now "auto".
    if problem.is_auto and "format_1_budget" in header and stored["strategy"][0] == "Central":
        estimator.strategy = "central"
    # Up to format 3, a boolean or a date was a real number unless the user said otherwise.
    was_real = points.holds("boolean", "date") & ~np.array(stored.get("integrality") or False)
    if was_real.any():
        points = points.continuous()
    return estimator, points


def _or_none(values: Array) -> list[float | None]:
    """Return the values as a list, with None for each that is infinite or NaN."""
    return [value if np.isfinite(value) else None for value in values.tolist()]


def _find_subclass(base: type, name: str) -> Any:
    """Return the class of this name among `base` and all its descendants."""
    classes = [base]
    for candidate in classes:
        if candidate.__name__ == name:
            return candidate
        classes += candidate.__subclasses__()
    raise CheckpointError(f"This study uses the class {name}. Import it, then load the study.")
