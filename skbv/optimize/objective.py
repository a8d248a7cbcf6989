"""From the user's choice of outputs to figures, once an evaluation has shown their layout."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.exceptions import OracleOutputError
from skbv.inputs.outputs import Outputs
from skbv.optimize.constraints import OutputConstraint
from skbv.optimize.descent.state import Minimum
from skbv.optimize.descent.stochastic_constraints import StochasticConstraint as Limit
from skbv.optimize.functions_in_files import describe
from skbv.optimize.surrogate.statistics import FunctionOfMeans as Function
from skbv.optimize.surrogate.statistics import Mean
from skbv.optimize.surrogate.statistics import Statistic as Figure
from skbv.study.protocol import Procedure


def check_choice_of_output(name: str, choice: Any) -> None:
    if isinstance(choice, bool | list | dict | set | np.ndarray):
        raise TypeError(
            f"{name} must be the label or position of one output, or a function of the outputs' "
            f"means; got {choice!r}."
        )


def read_figure(name: str, choice: Any, outputs: Outputs, sign: int = 1) -> Figure:
    """A label comes before a position. Labels match as a file keeps them."""
    if callable(choice):
        return Function(_of_flat_means(name, choice, outputs, sign))
    labels = [describe(label) for label in outputs.columns]
    if describe(choice) in labels:
        return Mean(labels.index(describe(choice)), sign)
    if isinstance(choice, Integral) and -outputs.width <= int(choice) < outputs.width:
        return Mean(int(choice) % outputs.width, sign)
    raise OracleOutputError(
        f"{name} is {choice!r}, but fun returned {outputs}. Give the label or position of one "
        "output, or a function of their means."
    )


def read_limits(constraints: Sequence[OutputConstraint], outputs: Outputs) -> tuple[Limit, ...]:
    name = "The output of an OutputConstraint"
    return tuple(Limit(read_figure(name, c.output, outputs), c.lb, c.ub) for c in constraints)


def _of_flat_means(name: str, given: Any, outputs: Outputs, sign: int) -> Callable[[Array], float]:
    def function(means: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = given(outputs.present(means))
        except (ArithmeticError, ValueError):  # outside its domain, as math.log is at -1
            return np.nan
        except (LookupError, TypeError, AttributeError) as error:
            raise OracleOutputError(
                f"{name} raised {error!r}. It is given the means of {outputs}, in the form that "
                "fun returns them, with a Series for a dict."
            ) from error
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
            raise OracleOutputError(f"{name} must return one number; got {value!r}.")
        return sign * float(np.ravel(value)[0]) if np.isfinite(value) else np.nan

    function(np.linspace(0.3, 0.6, outputs.width))  # so that a slip shows at the first evaluation
    return function


@dataclass(frozen=True)
class _Waiting:
    state: Any
    rounds: tuple[Sequence[Evaluations], ...] = ()  # not yet absorbed, for want of the layout
    is_noted: bool = False


class AwaitingOutputs:
    """A procedure that cannot read its values until it knows what the outputs are.

    The plan learns that from the oracle or from `Study.tell`. A file's reader learns it from the
    note of the first round that was proposed afterwards.
    """

    def __init__(
        self,
        build: Callable[[Outputs | None], Procedure[Any, Minimum]],
        known: Callable[[], Outputs | None],
    ) -> None:
        self._build, self._known = build, known
        self._outputs: Outputs | None = None
        self._procedure = build(None)

    def _learn(self, outputs: Outputs | None) -> None:
        if outputs and not self._outputs:
            self._outputs, self._procedure = outputs, self._build(outputs)

    def start(self) -> _Waiting:
        return _Waiting(self._procedure.start())

    def absorb(self, state: _Waiting, evaluations: Sequence[Evaluations]) -> _Waiting:
        for batch in evaluations:
            if "outputs" in batch.note:
                self._learn(Outputs.from_json(batch.note["outputs"]))
                state = replace(state, is_noted=True)
        return self._caught_up(replace(state, rounds=(*state.rounds, evaluations)))

    def _caught_up(self, state: _Waiting) -> _Waiting:
        self._learn(self._known())
        if not self._outputs:
            return state
        inner, width = state.state, self._outputs.width
        for evaluations in state.rounds:  # failures before any success are one NaN wide
            wide = [np.broadcast_to(b.values, (*b.values.shape[:2], width)) for b in evaluations]
            inner = self._procedure.absorb(
                inner, [replace(b, values=v) for b, v in zip(evaluations, wide)]
            )
        return replace(state, state=inner, rounds=())

    def propose(self, state: _Waiting, remaining: int, rng: np.random.Generator) -> list[Batch]:
        state = self._caught_up(state)
        batches = self._procedure.propose(state.state, remaining, rng)
        if batches and self._outputs and not state.is_noted and self._has_values(state):
            note = {**batches[0].note, "outputs": self._outputs.to_json()}
            batches[0] = replace(batches[0], note=note)
        return batches

    def _has_values(self, state: _Waiting) -> bool:
        """The first round is the same whether or not the layout was known before it."""
        return bool(self._procedure.infer(state.state).history)

    def infer(self, state: _Waiting) -> Minimum:
        state = self._caught_up(state)
        return self._procedure.infer(state.state)
