"""The interface between a method of estimation or minimization and the loop that runs it.

A method is written as a *procedure*, which decides where the oracle (the user's simulator) is to be
evaluated, but never calls it. The evaluations come in *rounds*, within which none waits for the
value of another. In outline, `skbv.study.jobs` runs a procedure like this::

    state = procedure.start()
    while batches := procedure.propose(state, remaining_budget, rng):
        state = procedure.absorb(state, the batches with their values)
    result = procedure.infer(state)

The user's x has a *row* for each point at which a result is wanted. A `Procedure` serves one row,
and a `BlockProcedure` serves many at once. A *run* is the evaluations that give one difference
quotient. A `Batch` holds runs of equal size, and has a *note*, which is the metadata that the
procedure needs to interpret them.
"""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.results.inference import Inference

State = TypeVar("State")
Result = TypeVar("Result", covariant=True)


class Procedure(Protocol[State, Result]):
    """A method that chooses the points to evaluate for one row of x, and infers that row's result.

    The procedure itself holds only settings, and `absorb`, `propose` and `infer` are pure functions
    of a state that follows from the evaluations. Work is therefore resumed by absorbing the stored
    evaluations again. When the budget grows, a new procedure is built, and it absorbs the rounds
    that the old one proposed. A procedure's points have only the inputs that are free to move.
    """

    def start(self) -> State:
        """Return the state before any evaluation."""

    def absorb(self, state: State, evaluations: Sequence[Evaluations]) -> State:
        """Return the state after one more round, and leave `state` as it was.

        The round may be incomplete. It may also have been proposed by another release of skbv, or
        for another budget.
        """

    def propose(self, state: State, remaining: int, rng: np.random.Generator) -> list[Batch]:
        """Return the batches of the next round, or an empty list if the work is done.

        The round has at most `remaining` evaluations. `rng` is determined by the seed and by the
        number of evaluations so far, so that resumed work makes the same random choices.
        """

    def infer(self, state: State) -> Result:
        """Return the result so far, or else raise `TooFewEvaluations`."""


class BlockProcedure(Protocol[State]):
    """A method for the first rounds of a *block* of m rows of x, treated together in arrays.

    It saves the cost of a Python object for each row. It must keep within each row's budget, and
    its proposals must follow from `x` and the values alone.

    A row is *settled* if the block gives its final result. Any other row continues with its own
    `Procedure`, which first absorbs that row's runs from each of the block's rounds, with their
    notes.
    """

    @property
    def size(self) -> int:
        """The most evaluations for one row in one round, which limits the size of a block."""

    def start(self, x: Array) -> State:
        """Return the state before any evaluation. `x` has the m rows' p free inputs, as ``(m, p)``.

        A row has NaN for a missing value, and its points pass that NaN on to the oracle.
        """

    def propose(self, state: State) -> tuple[Array, Batch] | None:
        """Return the next round as `places` and a batch, or None if the work is done.

        ``places[i]`` is the index, from 0 to m - 1, of the row to which the batch's run i belongs.
        The runs are sorted by it.
        """

    def absorb(self, state: State, places: Array, evaluations: Evaluations) -> State:
        """Return the state after a whole round, whose failures are NaN. It may change `state`."""

    def infer(self, state: State) -> tuple[Inference, Array]:
        """Return the results of all m rows, and the ``(m,)`` mask of the rows that are settled.

        The results are one `Inference` whose arrays have a leading axis of rows; see
        `skbv.results.rows`.
        """


class TooFewEvaluations(Exception):
    """There is no result until about `n_more` further evaluations are in."""

    def __init__(self, n_more: int) -> None:
        super().__init__(n_more)
        self.n_more = n_more
