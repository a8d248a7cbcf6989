"""The procedure for a point at which no input can move, because each is fixed or missing."""

from collections.abc import Sequence

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.results.inference import Inference
from skbv.study.protocol import TooFewEvaluations


class AllFixed:
    """A `Procedure` of one evaluation, which gives the number of outputs and their values at x.

    Its state is the ``(k,)`` values, or None before they are in.
    """

    def __init__(self, point: Array | None = None) -> None:
        """`point` has the free inputs, if it is only used to find the layout of the outputs."""
        self._point = np.empty(0) if point is None else point

    def start(self) -> Array | None:
        return None

    def absorb(self, state: Array | None, evaluations: Sequence[Evaluations]) -> Array | None:
        return evaluations[-1].values[0, 0]

    def propose(self, state: Array | None, remaining: int, rng: np.random.Generator) -> list[Batch]:
        return [Batch(self._point[None, None])] if state is None else []

    def infer(self, state: Array | None) -> Inference:
        if state is None:
            raise TooFewEvaluations(1)
        nothing = np.empty((len(state), 0))
        return Inference(
            value=nothing,
            stderr=nothing,
            bias=nothing,
            total_stderr=nothing,
            dof=nothing,
            step=np.empty(0),
            level=state,
            level_stderr=np.full_like(state, np.nan),
            curves=[],
        )
