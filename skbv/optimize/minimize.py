"""`minimize` and its ask/tell form, which find a local minimum of a noisy function's mean.

The method is a trust-region search on a polynomial that is fitted to noisy evaluations, and is
stated in `descent.iteration`. This module holds only the public signatures, which follow SciPy's.
`plan` checks the arguments and builds the result, and `searching` runs the search.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from skbv._typing import Oracle, RandomStateLike
from skbv.base.estimator import GradientEstimator
from skbv.optimize.plan import SearchPlan
from skbv.optimize.scipy_protocol import read_scipy_options
from skbv.optimize.searching import search, search_study
from skbv.study.study import Study


def minimize(
    fun: Oracle,
    x0: Any,
    args: Any = (),
    *,
    budget: float,
    runs: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    objective: Any = None,
    maximize: bool = False,
    x_scale: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    max_step: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    max_rounds: int | None = None,
    estimator: GradientEstimator | None = None,
    vectorized: bool | None = None,
    call_with: str | None = None,
    crn: bool | None = None,
    on_failure: str | None = None,
    n_jobs: int | None = None,
    timeout: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | str | None = None,
    callback: Callable[..., Any] | None = None,
    random_state: RandomStateLike = None,
    **ignored: Any,
) -> OptimizeResult:
    """Find a local minimum of the mean of a noisy function, with no step or gain to set.

    It also works as ``scipy.optimize.minimize(fun, x0, method=skbv.minimize, options=...)``.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns one noisy number, or several for `objective` and
        `OutputConstraint` to choose from. It may name ``rng`` or ``seed``.
    x0 : float, array of any shape, Series, or dict of numbers and arrays
        The start, which must lie within `bounds`. If it breaks a known constraint, it is moved.
        `fun`, the constraints' functions and the result have points of the same form.
    args : tuple, optional
    budget : int
        The most evaluations of `fun`; at least 20.
    runs : path, open file or DataFrame, optional
        Runs that you already have: a column for each input, by label, and the outputs, as
        `Study.tell` reads them. The search starts from the best place that they show. They do not
        count against `budget`, and only fresh runs confirm the result.
    bounds : optional
        As for `GradientEstimator`, or any iterable of ``(low, high)`` pairs.
    constraints : constraint or list of constraints, optional
        SciPy's ``LinearConstraint``, ``NonlinearConstraint`` and dicts, which must be exact and
        cheap, and `OutputConstraint`. `fun` is never run outside the linear ones, nor outside an
        inequality with ``keep_feasible``.
    objective : label, int or callable, optional
        The label or position of the output to minimize, or a function of the outputs' means as
        `Estimate.compose` takes.
    maximize : bool, default=False
        Find a maximum instead. ``fun``, ``jac`` and ``history`` keep the sign of `fun`.
    x_scale : float, one for each input, or dict, optional
        A change of about this size matters. The search starts this wide; it is never a limit.
    integrality : bool for each input, or list of labels, optional
        The inputs that are whole numbers.
    log_scale : bool for each input, or list of labels, optional
        The positive inputs to search on a logarithmic scale.
    max_step : float, one for each input, or dict, optional
        The furthest that an input may move in one step, or be evaluated from a round's centre.
    tol : float, optional
        Stop once the result's ``resolution`` is below it.
    maxiter : int, optional
        Stop after this many rounds, wherever the search has got to.
    max_rounds : int, optional
        Spread the budget over at most this many rounds, the final check included; at least 2.
    estimator : GradientEstimator, optional
        A template, such as ``TwoDecayWeightedFD(None, strategy="spsa")``. Half of each round is
        then made of its strategy's runs, at its numeric `d` if it has one. It also supplies any
        setting that is not given here.
    vectorized, call_with, crn, on_failure, n_jobs, timeout, progress, random_state : optional
        As for `GradientEstimator`.
    checkpoint : path, optional
        Keeps every evaluation. The same call resumes, and one with a larger `budget` goes on.
    callback : callable, optional
        Called after each round with the best supported point, as ``callback(x)``, or as
        ``callback(intermediate_result)`` if its parameter has that name. Raise ``StopIteration``
        to stop, which gives status 99.
    **ignored
        Whatever else SciPy passes. ``fatol`` is `tol`, and ``xatol`` is a like tolerance on the
        likely move of x; if both are given, both must be met. ``catol`` is always met. Any other
        option that is set gives a warning, except ``jac=True``, and one that looks like a misspelt
        parameter is a ``TypeError``.

    Returns
    -------
    OptimizeResult
        ``x``, the best point that the evidence supports; ``fun`` and ``fun_stderr``, from fresh
        evaluations at ``x``; ``gain`` and ``gain_stderr``, the improvement on `x0`;
        ``resolution``, the most that a point nearby is likely to be better by; ``jac`` and
        ``jac_stderr``; ``success`` and ``message``; ``nfev``, ``n_failed`` and ``nit``;
        ``constraints``, a DataFrame with each one's value, interval, limits and price; and
        ``history``, a DataFrame with a row for each round.

    Raises
    ------
    OracleError
        If `fun` fails. Its ``result`` attribute holds the best point so far and the history, as
        does that of a ``KeyboardInterrupt``.

    Examples
    --------
    >>> import skbv
    >>> def cost(x, rng):
    ...     return (x[0] - 1) ** 2 + (x[1] + 2) ** 2 + 0.1 * rng.standard_normal()
    >>> result = skbv.minimize(cost, [0, 0], budget=2000, random_state=0)
    >>> result.x.round(1), round(result.gain), result.success
    (array([ 1., -2.]), 5, True)
    """
    return search(SearchPlan.of_call(**read_scipy_options(locals(), minimize)), args, callback)


def minimize_study(
    x0: Any,
    *,
    budget: float,
    runs: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    objective: Any = None,
    maximize: bool = False,
    x_scale: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    max_step: Any = None,
    tol: float | None = None,
    maxiter: int | None = None,
    max_rounds: int | None = None,
    estimator: GradientEstimator | None = None,
    crn: bool | None = None,
    on_failure: str | None = None,
    random_state: RandomStateLike = None,
) -> Study:
    """`minimize` as an ask/tell `Study`, for a simulator that Python cannot call.

    Parameters
    ----------
    x0, budget, runs, bounds, constraints, objective, maximize, x_scale, integrality, log_scale
        As for `minimize`. A saved study cannot hold functions: if `constraints` or `objective` has
        any, a new process must make this call again before `Study.load`.
    max_step, tol, maxiter, max_rounds, estimator, crn, on_failure, random_state
        Likewise.

    Returns
    -------
    Study
        Its ``result()`` is an ``OptimizeResult``.

    Examples
    --------
    >>> import skbv
    >>> study = skbv.minimize_study({"price": 5.0}, budget=200, maximize=True, random_state=0)
    >>> while not study.done:
    ...     price = study.ask()["price"]
    ...     _ = study.tell(price * (12 - 2 * price))
    >>> float(study.result().x["price"].round(3))
    3.0
    """
    return search_study(SearchPlan.of_call(**locals()))
