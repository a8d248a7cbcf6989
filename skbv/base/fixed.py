"""The estimate at a point where no input can move, because each is fixed by its bounds or missing.

There are no slopes to estimate, but the result still needs the number of outputs, k, and their
values. So the simulator is evaluated once.
"""

from collections.abc import Sequence

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.results.inference import Inference
from skbv.study.protocol import TooFewEvaluations


class AllFixed:
    """A `Procedure` that proposes one evaluation, and infers an estimate with no slopes.

    Its state is the ``(k,)`` values of that evaluation, or None before they have arrived.
    """

    def __init__(self, point: Array | None = None) -> None:
        """`point` holds the values of the inputs that are free to move. By default there are none.

        `probe_outputs` passes some, since it uses this procedure only to see what the simulator
        returns.
        """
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
