"""Procedures that see the objective in place of the oracle's outputs.

Each wraps an estimator's own procedure, and changes only the values that it absorbs. So the log and
the checkpoint still keep every output.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter
from typing import Any, cast

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.domain import Domain
from skbv.inputs.outputs import Outputs
from skbv.objective.choice import check_choice_of_output, read_function, read_position
from skbv.objective.pseudovalues import Sample
from skbv.results.chain_rule import UNSTABLE, Refit, compose
from skbv.results.derivatives import Derivatives
from skbv.results.inference import Inference
from skbv.results.integer_inputs import with_ends
from skbv.results.rows import RowAnswers
from skbv.strategies import Backward, Central, Direct, Forward, Strategy
from skbv.study.plan import Block
from skbv.study.protocol import Procedure, TooFewEvaluations

# Where a kink is sought, in steps from x. A change in the slope between two of these places is a
# jump if it is so many times those on its two sides together.
_ALONG_STEP, _JUMP = np.linspace(-1, 1, 32), 2.0


class Objective:
    """One output, or a function g of the outputs' means, once it has `read` their layout.

    Under a function, noisy runs along the axes reach the procedure as pseudo-values. Otherwise the
    procedure sees all the outputs, and its answer is `composed`. That loses nothing if the oracle
    repeats exactly. Along random directions, or with rare events, one step's means are too vague.
    """

    def __init__(self, choice: Any, strategy: Strategy, refit: Refit | None) -> None:
        check_choice_of_output("objective", choice)
        if isinstance(strategy, Direct) or strategy.derivative != 1:
            raise ValueError(
                f"objective needs gradients, and strategy={strategy!r} gives none. Set "
                "objective=None, and have the oracle return that one output."
            )
        self._choice, self._refit, self.is_function = choice, refit, callable(choice)
        self.is_along_axes = type(strategy) in (Central, Forward, Backward)
        self.side = strategy.side
        self._position, self._function = 0, lambda means: np.nan

    def read(self, outputs: Outputs) -> None:
        """Find the chosen output, or check the function, now that the outputs are known."""
        if self.is_function:
            self._function = read_function("objective", self._choice, outputs)
        else:
            self._position = read_position("objective", self._choice, outputs)
            self._function = itemgetter(self._position)

    def __call__(self, means: Array) -> Array:
        """Return the objective as a ``(1,)`` array, for the ``(k,)`` means."""
        return np.array([self._function(means)])

    def procedure(self, inner: Procedure[Any, Inference], site: Domain) -> Any:
        """Return a procedure that shows the objective to `inner`, for the point of `site`."""
        return _Linearizing(inner, self, site) if self.is_function else _Selecting(inner, self)

    def blocks(self, blocks: Sequence[Block], *, are_exact: bool) -> Sequence[Block]:
        """Return the blocks of rows to run together.

        Under a function, blocks see all the outputs, so they serve only if they `are_exact`.
        """
        if self.is_function:
            return blocks if are_exact else ()
        return [Block(rows, cast(Any, _SelectingRows(design, self))) for rows, design in blocks]

    def select(self, batch: Evaluations) -> Evaluations:
        """Return the batch with the chosen output alone."""
        position = min(self._position, batch.values.shape[2] - 1)  # Failures may be one NaN wide.
        return replace(batch, values=batch.values[..., [position]])

    def composed(self, answer: Inference) -> Inference:
        """Return the objective's inference, by the chain rule from that of all the outputs."""
        found = compose(answer, self, self._refit)
        # A pilot passes these on to the other rows. The grain would be in the outputs' units.
        scale = np.fmin.reduce(answer.diagnostics.get("scale", np.nan * answer.value))[None]
        more = {"scale": scale, "grain": np.nan * scale}
        return replace(found, diagnostics={**found.diagnostics, **more})

    def of_rows(self, answers: RowAnswers, *, are_raw: bool) -> RowAnswers:
        """Return the rows' answers, after composing those that are still for all the outputs."""
        if not (are_raw or (self.is_function and answers.blocks)):
            return answers
        done = {} if are_raw else answers.alone
        rows = range(len(answers))
        return RowAnswers([], {i: done.get(i) or self.composed(answers[i]) for i in rows})


@dataclass(frozen=True)
class _Wrapper:
    """A procedure that passes on to `inner` whatever a subclass does not define."""

    inner: Any
    objective: Objective

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "inner"), name)


class _Selecting(_Wrapper):
    """A procedure for one point that sees only the chosen output."""

    def absorb(self, state: Any, evaluations: Sequence[Evaluations]) -> Any:
        return self.inner.absorb(state, list(map(self.objective.select, evaluations)))


class _SelectingRows(_Wrapper):
    """A procedure for a block of rows that sees only the chosen output."""

    def absorb(self, state: Any, places: Array, evaluations: Evaluations) -> Any:
        return self.inner.absorb(state, places, self.objective.select(evaluations))


@dataclass(frozen=True)
class _Linearizing:
    """A procedure for one point that sees the pseudo-values of a function of the means."""

    inner: Procedure[Any, Inference]
    objective: Objective
    site: Domain

    def start(self) -> _Rounds:
        return _Rounds(self, ())

    def absorb(self, state: _Rounds, evaluations: Sequence[Evaluations]) -> _Rounds:
        return _Rounds(self, (*state.rounds, evaluations))

    def propose(self, state: _Rounds, remaining: int, rng: np.random.Generator) -> list[Batch]:
        return self.inner.propose(state.inner, remaining, rng)

    def infer(self, state: _Rounds) -> Inference:
        answer = None
        with suppress(TooFewEvaluations):  # Fixed steps may all lie outside g's domain.
            answer = state.sample and self.inner.infer(state.inner)
        if not (answer and state.sample):
            of_outputs = self.inner.infer(state.replayed(state.batches))
            return self.objective.composed(with_ends(of_outputs, self.site, self.objective.side))
        # The pseudo-values cannot show a pole or a kink of g near the means. The chain rule can.
        outline = state.sample.outline(answer.step)
        rough = compose(outline, self.objective)
        # A difference across a kink is off by up to half the jump in the slope.
        total = np.hypot(answer.total_stderr, _kinks(outline, self.objective, answer.step) / 2)
        answer = replace(answer, total_stderr=np.fmax(total, rough.total_stderr))
        if UNSTABLE not in rough.doubts:
            return answer
        warning = np.full(answer.value.shape, UNSTABLE, object)
        return replace(
            answer,
            level_stderr=np.full(1, np.inf),
            doubts=[*answer.general_doubts, UNSTABLE],
            diagnostics={**answer.diagnostics, "warning": warning, "fits": warning == ""},
        )


def _kinks(outline: Inference, function: Objective, steps: Array) -> Array:
    """Return the largest jump in g's slope along each input's step, which noise could hide."""
    g, jumps = Derivatives.around(outline, function), []
    for slopes, step in zip(outline.value.T, steps):
        path = [g.along(slopes[:, None], t * step * slopes).item() for t in _ALONG_STEP]
        changes = abs(np.diff(path))
        is_jump = changes[1:-1] > _JUMP * (changes[:-2] + changes[2:])
        jumps.append(changes[1:-1][is_jump].max(initial=0))
    return np.array(jumps)


@dataclass(frozen=True)
class _Rounds:
    """The state of `_Linearizing`. A round changes every pseudo-value, so all rounds are kept."""

    owner: _Linearizing
    rounds: tuple[Sequence[Evaluations], ...]

    @property
    def batches(self) -> list[Evaluations]:
        return list(chain(*self.rounds))

    @cached_property
    def sample(self) -> Sample | None:
        """The evaluations, or None if the inner procedure is to see the outputs themselves."""
        site, g = self.owner.site, self.owner.objective
        if not (self.rounds and g.is_along_axes and len(site.x)):
            return None
        sample = Sample(self.batches, site.x, site.crn, g)
        return sample if sample.has_pseudovalues else None

    @cached_property
    def inner(self) -> Any:
        """The state of the inner procedure."""
        if self.sample is None:
            return self.replayed(self.batches)
        return self.replayed(self.sample.pseudovalues())

    def replayed(self, batches: Sequence[Evaluations]) -> Any:
        """Return the inner state after these batches, in the rounds in which they came."""
        procedure = self.owner.inner
        state, waiting = procedure.start(), iter(batches)
        for own in self.rounds:
            state = procedure.absorb(state, list(islice(waiting, len(own))))
        return state
