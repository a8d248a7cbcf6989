"""The recursive and the averaged estimator of a derivative, which can stop after any run.

Run j gives a noisy difference quotient, ``run(delta[j])``, at a step delta[j] that shrinks with j
but does not depend on the budget. With the gain ``g[j] = c * (j + n0) ** -beta``, the recursive
estimate after j runs is

    theta[j] = (1 - g[j]) * theta[j - 1] + g[j] * run(delta[j]),

and the averaged estimate is the mean of theta[1] to theta[j]. These are equations (15) and (16) of
Lam, Zhang and Zhang (arXiv 1902.04673, Section 4.2). Both are linear in the runs, so they are
computed as weighted sums, with the weights that `skbv.theory` gives.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sklearn.utils.validation import check_is_fitted

from skbv._checks import check_count, check_positive
from skbv._typing import RandomStateLike
from skbv.base.problem import Problem
from skbv.estimators.procedure import NOTE
from skbv.estimators.weighted import WeightedEstimator
from skbv.estimators.weighted_sum import Schedule, step_decay
from skbv.results.estimate import Estimate
from skbv.study.protocol import TooFewEvaluations
from skbv.study.run import Run
from skbv.theory import averaged_weights, recursive_c, recursive_eta, recursive_weights
from skbv.theory._asymptotic import check_gains_add_up, check_recursion_converges
from skbv.theory._weighted import bias_and_variance_ratios


@dataclass(eq=False, repr=False, kw_only=True)
class OnlineEstimator(WeightedEstimator):
    """An estimator whose steps do not depend on the budget, so that it can stop at any time."""

    def iter_estimates(
        self, X: Any = None, *, every: int | None = None, random_state: RandomStateLike = None
    ) -> Iterator[Estimate]:
        """Yield the estimate so far as runs arrive. Leave the loop, and no more runs are made.

        Parameters
        ----------
        X : optional
            One point; by default the fitted one.
        every : int, optional
            The runs between estimates. By default each has a tenth more than the last, which
            keeps the time linear in the budget.
        random_state : optional
            Overrides the estimator's for this call.

        Yields
        ------
        Estimate
            From the runs so far. The last is that of `estimate`.
        """
        check_is_fitted(self)
        problem = self._problem(self._resolve(X))
        if len(problem.x) > 1:
            raise ValueError(
                f"iter_estimates takes one point; got {len(problem.x)} rows. Pass one."
            )
        if self.checkpoint is not None:
            raise ValueError("iter_estimates keeps no checkpoint. Set it to None, or use estimate.")
        next_pause = partial(_next_pause, None if every is None else check_count("every", every))
        if problem.free.any():
            problem.method = problem.estimator._method(problem, next_pause)  # type: ignore[call-arg]
        return _estimates(problem, problem.run(random_state), next_pause)


def _next_pause(every: int | None, n_runs: int) -> int:
    """Return the number of runs, above `n_runs`, at which the next estimate is due.

    It is the next multiple of `every`, or if that is None, the next in a sequence that grows by a
    tenth.
    """
    stop = (n_runs // every + 1) * every if every else 1
    while stop <= n_runs:
        stop += max(1, stop // 10)
    return stop


def _estimates(problem: Problem, run: Run, next_pause: Callable[[int], int]) -> Iterator[Estimate]:
    """Yield the estimate after each round that ends where one is due, and then the final one."""
    with closing(run.rounds()) as rounds:
        for _ in rounds:
            (job,) = run.jobs
            # The job is the work at the one point. The index of the first run that it asks for next
            # is the number of runs so far.
            n_runs = 0 if job.done else job.requests[0].batch.note.get(NOTE, {}).get("first", 0)
            if n_runs and next_pause(n_runs - 1) == n_runs:
                with suppress(TooFewEvaluations):
                    yield problem.assemble([job.so_far(run.outputs.width)], run.outputs)
    yield run.so_far()


@dataclass(eq=False, repr=False, kw_only=True)
class RecursiveFD(OnlineEstimator):
    """``theta = (1 - gain) * theta + gain * run``, at steps ``eta * d * (j + n0) ** -alpha``.

    This is equation (15). It gives up a little accuracy to `BaselineFD` (Theorem 4), and in return
    can stop at any time: see `iter_estimates`. It takes the parameters of `WeightedEstimator`, and
    these.

    Parameters
    ----------
    c : float, optional
        The gain is ``c * (j + n0) ** -beta``. The default is the minimax choice: 1, or with
        ``eta=1`` the best one for uninflated steps (2.33 for central differences).
    beta : float, default=1.0
        It must lie in ``(q2 / (q1 + q2), 1]``, or the estimator is inconsistent.
    eta : float, optional
        The inflation of the steps; by default the minimax one for this `c` and `beta`.

    Examples
    --------
    >>> from skbv import RecursiveFD
    >>> def noisy_square(x, rng):
    ...     return x**2 + 0.1 * rng.standard_normal()
    >>> for result in RecursiveFD(noisy_square, d=1.0, random_state=0).fit(3.0).iter_estimates():
    ...     if result.n_evaluations > 50 and result.stderr < 0.01:
    ...         break
    >>> result.n_evaluations < 10_000
    True
    """

    c: float | None = None
    beta: float = 1.0
    eta: float | None = None

    def schedule(self, n: int, q1: float, q2: float, n0: float) -> Schedule:
        check_recursion_converges(self.beta, q1, q2)
        c = self.c
        if c is None:
            c = recursive_c(q1, q2) if self.eta == 1 else 1.0
        weights = recursive_weights(n, c=c, beta=self.beta, n0=n0)
        if self.eta is not None:
            eta = check_positive("eta", self.eta)
        elif self.beta == 1 and c > q1 * step_decay(q1, q2):
            eta = recursive_eta(q1, q2, c=c)
        else:
            # The risk ratio has no finite limit as n grows. So eta makes the ratios of the squared
            # bias and of the variance to the baseline's equal at this n, as in equation (34).
            bias2, variance = bias_and_variance_ratios(weights, q1, q2, n0)
            eta = (variance / bias2) ** step_decay(q1, q2)
        return Schedule(weights, eta, q1, q2, n0)


@dataclass(eq=False, repr=False, kw_only=True)
class AveragedFD(OnlineEstimator):
    """The mean of the iterates of `RecursiveFD` (Polyak-Ruppert averaging).

    This is equation (16), with the risk ratio of Theorem 6. It takes the parameters of
    `WeightedEstimator`, and these.

    Parameters
    ----------
    c : float, default=1.0
    beta : float, default=0.5
        The gain is ``c * (j + n0) ** -beta``. Every ``c > 0`` and ``0 < beta < 1`` has the same
        limiting risk; ``beta > 1`` is inconsistent.
    eta : float, optional
        The inflation of the steps; by default the minimax one.

    Examples
    --------
    >>> from skbv import AveragedFD
    >>> round(AveragedFD(None, d=1.0).fit(3.0).eta_, 2)
    0.83
    """

    c: float = 1.0
    beta: float = 0.5
    eta: float | None = None

    def schedule(self, n: int, q1: float, q2: float, n0: float) -> Schedule:
        check_gains_add_up(self.beta)
        eta = recursive_eta(q1, q2) if self.eta is None else check_positive("eta", self.eta)
        return Schedule(averaged_weights(n, c=self.c, beta=self.beta, n0=n0), eta, q1, q2, n0)
