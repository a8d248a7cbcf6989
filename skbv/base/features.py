"""The names of the columns that `transform` gives.

They depend on the oracle's outputs, which may have to be found by one evaluation.
"""

from __future__ import annotations

import copy
import inspect
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils import estimator_html_repr

from skbv._typing import Array
from skbv.base.fixed import AllFixed
from skbv.base.problem import Method, Parameters, Problem
from skbv.exceptions import OracleError
from skbv.inputs.outputs import NUMBER, Outputs
from skbv.inputs.points import Points
from skbv.strategies import Direct, Hessian, Strategy

_MOST_TRIES = 10  # At most half of the evaluations may fail, so this many seldom all do.


def probe_outputs(estimator: Parameters, points: Points) -> Outputs:
    """Return the layout of the oracle's outputs, from one evaluation at the first point."""
    if estimator.oracle is None or estimator.objective is not None:
        return NUMBER
    if _is_displaying():
        raise RuntimeError("The oracle's outputs are unknown until it has run.")
    quiet = copy.copy(estimator)
    quiet.checkpoint, quiet.progress = None, False
    problem = Problem(quiet, points.take(np.arange(1)), prepare=False)
    delta = min(problem.sizes.values(), key=np.min, default=np.ones(1))
    problem.method = Method(lambda site: AllFixed(delta if problem.is_direct else site.x))
    for seed in range(1, _MOST_TRIES if problem.skip_failures else 1):
        with suppress(OracleError):
            return _outputs_of(problem, seed)
    return _outputs_of(problem, 0)


def _outputs_of(problem: Problem, seed: int) -> Outputs:
    run = problem.run(seed)
    list(run.rounds())
    return run.outputs


def _is_displaying() -> bool:
    """Return whether scikit-learn's diagram is asking for the names. It can do without them."""
    frames = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_code is estimator_html_repr.__code__ for frame, _ in frames)


def feature_names(inputs: Sequence[Any], outputs: Outputs, strategy: str | Strategy) -> Array:
    """Return a name for each output's derivative by each input, or by each pair in a Hessian."""
    names = [_joined(name) if outputs.labelled else f"y{_joined(name)}" for name in outputs.columns]
    if isinstance(strategy, Direct):
        return np.array(names if outputs.axes else ["estimate"], dtype=object)
    suffixes = [f"d_{name}" for name in inputs]
    if isinstance(strategy, Hessian) or str(strategy).lower() == "hessian":
        suffixes = [f"{first}_{second}" for first in suffixes for second in suffixes]
    prefixes = [f"d_{name}_" for name in names] if outputs.axes else [""]
    return np.array([prefix + suffix for prefix in prefixes for suffix in suffixes], dtype=object)


def _joined(label: Any) -> str:
    return "_".join(map(str, label)) if isinstance(label, tuple) else str(label)
