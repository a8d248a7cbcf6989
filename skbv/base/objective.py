"""``objective=``: steps that are chosen for one output, or for a function of the outputs' means.

By the chain rule, the gradient of ``g(means)`` is that of ``w @ outputs``, where w is the gradient
of g at the means at x. So a procedure that sees only this one sum chooses the steps, and the answer
comes from all the outputs, as `Estimate.compose` would give it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.exceptions import OracleOutputError
from skbv.inputs.outputs import Outputs
from skbv.results.chain_rule import Refit, compose
from skbv.results.inference import Inference
from skbv.results.nonlinearity import Derivatives
from skbv.study.protocol import Procedure

NOTE = "means_for_objective"  # marks the runs at x from which w is found
_RELATIVE_STEP = 1e-5  # for w, which only chooses steps and so needs few digits


def read_objective(objective: Any, outputs: Outputs) -> Callable[[Array], Array]:
    """As a function from the k means to one number, which is NaN outside the objective's domain.

    A label comes before a position.
    """

    def function(means: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = objective(outputs.present(means))
        except (ArithmeticError, ValueError):
            value = np.nan
        except (LookupError, TypeError, AttributeError) as error:
            raise OracleOutputError(
                f"objective raised {error!r}. It is given the means of {outputs}, in the form that "
                "the oracle returns them, with a Series for a dict."
            ) from error
        if (number := np.asarray(value)).size != 1 or number.dtype.kind not in "iuf":
            raise OracleOutputError(f"objective must return one number; got {value!r}.")
        return number.astype(float).ravel()

    if callable(objective):
        function(np.linspace(0.3, 0.6, outputs.width))  # a slip then shows at the first evaluation
        return function
    if objective in (labels := list(outputs.columns)):
        return lambda means: means[[labels.index(objective)]]
    if isinstance(objective, Integral) and -outputs.width <= int(objective) < outputs.width:
        return lambda means: means[[objective]]
    raise OracleOutputError(
        f"objective is {objective!r}, but the oracle returned {outputs}. Give the label or "
        "position of one output, or a function of their means."
    )


def answer_for(
    function: Callable[[Array], Array], answer: Inference, refit: Refit | None
) -> Inference:
    """The objective's answer, from that for all the outputs.

    The step model fits each output by itself, at steps that may not suit it. So the value is that
    of its fit to their sum. The paper's estimators weigh all outputs alike, and keep their value.
    """
    composed = compose(answer, function, refit)
    if answer.d is not None or answer.runs is None:
        return composed
    return replace(
        composed,
        value=composed.value - np.nan_to_num(composed.bias),
        stderr=np.fmin(composed.stderr, composed.total_stderr),
        bias=0 * composed.bias,
    )


class _State(NamedTuple):
    rounds: tuple[Sequence[Evaluations], ...] = ()
    weights: Array | None = None  # (k, 1); or (k, k), if g has no slope that could guide the steps
    chooser: Any = None  # the inner procedure's state, for the weighted outputs


@dataclass(frozen=True)
class ForObjective:
    """A `Procedure` that measures the means at `x`, and then lets `inner` work on ``w @ y``."""

    inner: Procedure[Any, Inference]
    x: Array
    function: Callable[[Array], Array]

    def start(self) -> _State:
        return _State()

    def absorb(self, state: _State, evaluations: Sequence[Evaluations]) -> _State:
        rounds, weights, chooser = (*state.rounds, evaluations), state.weights, state.chooser
        unseen = rounds[-1:]
        if weights is None:
            if NOTE not in evaluations[0].note:
                return _State(rounds)
            weights, chooser, unseen = (
                self._weights(evaluations[0].values[:, 0]),
                self.inner.start(),
                rounds,
            )
        for batches in unseen:
            summed = [replace(batch, values=_weighted(batch.values, weights)) for batch in batches]
            chooser = self.inner.absorb(chooser, summed)
        return _State(rounds, weights, chooser)

    def propose(self, state: _State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        if state.weights is not None:
            return self.inner.propose(state.chooser, remaining, rng)
        n_runs = min(remaining // 4, 2 * math.isqrt(remaining))
        return (
            [Batch(np.tile(self.x, (max(n_runs, 1), 1, 1)), note={NOTE: True})] if remaining else []
        )

    def infer(self, state: _State) -> Inference:
        return self.inner.infer(reduce(self.inner.absorb, state.rounds, self.inner.start()))

    def _weights(self, values: Array) -> Array:
        values, k = values[np.isfinite(values).all(axis=1)], values.shape[1]
        if not len(values):
            return np.eye(k)
        sizes = np.abs(values).mean(axis=0)
        g = Derivatives(
            self.function, values.mean(axis=0), _RELATIVE_STEP * np.where(sizes, sizes, 1)
        )
        with np.errstate(all="ignore"):
            weights = g.along(np.eye(k)).T
        return weights if np.isfinite(weights).all() and weights.any() else np.eye(k)


def _weighted(values: Array, weights: Array) -> Array:
    """A round in which every call failed may be one NaN wide, and stays as it is."""
    return values @ weights if values.shape[2] == len(weights) != weights.shape[1] else values
