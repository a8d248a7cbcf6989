"""The names of the columns of an estimator's `transform`, for `get_feature_names_out`.

There is a column for each output's derivative by each input. Only the simulator (the *oracle*)
knows the number and the labels of its outputs, so it may have to be evaluated once to find them.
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

# With on_failure="skip", up to half of the evaluations may fail. This many seldom all do.
_MOST_TRIES = 10


def probe_outputs(estimator: Parameters, points: Points) -> Outputs:
    """Return the shape and labels of the oracle's outputs, from an evaluation at the first point.

    Without an oracle, or with an objective, the output is one number and nothing is evaluated.
    """
    if estimator.oracle is None or estimator.objective is not None:
        return NUMBER
    if _is_displaying():
        raise RuntimeError("The oracle's outputs are unknown until it has run.")
    quiet = copy.copy(estimator)
    quiet.checkpoint, quiet.progress = None, False
    problem = Problem(quiet, points.take(np.arange(1)), prepare=False)
    # Under the strategy `Direct` the oracle also takes a step, delta. It gets the least of the step
    # sizes that the user has set, or else 1.
    delta = min(problem.sizes.values(), key=np.min, default=np.ones(1))
    problem.method = Method(lambda site: AllFixed(delta if problem.is_direct else site.x))
    for seed in range(1, _MOST_TRIES if problem.skip_failures else 1):
        with suppress(OracleError):
            return _outputs_of(problem, seed)
    return _outputs_of(problem, 0)


def _outputs_of(problem: Problem, seed: int) -> Outputs:
    """Run the problem with this seed, and return the shape and labels of the oracle's outputs."""
    run = problem.run(seed)
    list(run.rounds())
    return run.outputs


def _is_displaying() -> bool:
    """Return whether the names are wanted for scikit-learn's HTML diagram of an estimator.

    The diagram can do without them, and displaying an estimator should not run the simulator.
    """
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
