"""What every procedure provides: three pure functions over a frozen state."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.results.inference import Inference

State = TypeVar("State")
Result = TypeVar("Result", covariant=True)


class Procedure(Protocol[State, Result]):
    """What decides where one row is evaluated, and infers its result. It never calls the oracle.

    The evaluations are the only state that matters, so to resume is to `absorb` what is stored.
    A procedure holds settings. When the budget grows a new one is built, and absorbs what the old
    one proposed. Its points have only the inputs that are free to move.
    """

    def start(self) -> State:
        """Return the state before any evaluation."""

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        """Return the state after one more round, and leave `state` as it was.

        The round may be incomplete, or have been proposed by another release or for another budget.
        """

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        """Return the next round, of at most `remaining` evaluations, or none if the work is done.

        `rng` is keyed by the seed and by the number of evaluations so far.
        """

    def infer(self, state: State) -> Result:
        """Return the result so far, or else raise `TooFewEvaluations`."""


class BlockProcedure(Protocol[State]):
    """The first rounds of m rows at once, in arrays and with no object for each row.

    It keeps within each row's budget, and its proposals follow from `x` and the values alone. A row
    that it does not settle goes on with its own `Procedure`, which first absorbs that row's runs of
    every round, with their notes.
    """

    @property
    def size(self) -> int:
        """The most evaluations for one row in any one round, by which blocks are cut to memory."""

    def start(self, x: Array) -> State:
        """Return the state before any evaluation, for the ``(m, p)`` inputs that are free.

        A row has NaN for a missing value, and its points pass that NaN on to the oracle.
        """

    def propose(self, state: State) -> tuple[Array, Batch] | None:
        """Return the next round as `places` and a batch, or None if the work is done.

        `places` has the index in the block of each run's row, in rising order.
        """

    def absorb(self, state: State, places: Array, evaluations: Evaluations) -> State:
        """Return the state after a whole round, whose failures are NaN. It may change `state`."""

    def infer(self, state: State) -> tuple[Inference, Array]:
        """Return the rows' answers, stacked as in `skbv.results.rows`, and which are settled."""


class TooFewEvaluations(Exception):
    """There is no result until about `n_more` further evaluations are in."""

    def __init__(self, n_more: int) -> None:
        super().__init__(n_more)
        self.n_more = n_more
