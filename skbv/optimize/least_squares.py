"""`least_squares` and its ask/tell form, which fit the means of a simulator's outputs to data.

With m(x) the outputs' means at the parameters x, y the observations and S their covariance, the fit
minimizes ``(m(x) - y)' S^-1 (m(x) - y) / 2`` by the same search as `minimize`. This module holds
only the public signatures. `least_squares_plan` checks the arguments and builds the result.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from skbv._typing import Oracle, RandomStateLike
from skbv.base.estimator import GradientEstimator
from skbv.optimize.fit import Fit
from skbv.optimize.least_squares_plan import LeastSquaresPlan
from skbv.optimize.searching import search, search_study
from skbv.study.study import Study


def least_squares(
    fun: Oracle,
    x0: Any,
    args: Any = (),
    *,
    budget: float,
    observed: Any = None,
    sigma: Any = None,
    runs: Any = None,
    bounds: Any = None,
    constraints: Any = (),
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
) -> Fit:
    """Fit the means of a simulator's outputs to data, with errors on its parameters.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the noisy outputs of one run. It may name ``rng`` or ``seed``.
    x0, args, budget
        As for `minimize`.
    observed : array, Series, dict or table, optional
        What the outputs' means should match, by label if both have labels. Observations that are
        NaN, and outputs that have none, are left out. Without it the outputs are the residuals.
    sigma : float, like `observed`, or 2-D, optional
        The observations' standard errors, or their covariance, taken as absolute. Without it the
        errors are scaled by the misfit, as in ``scipy.optimize.curve_fit``.
    bounds : optional
        As for `minimize`, or ``(lows, highs)`` as for ``curve_fit``. With two parameters, write
        pairs as a list of tuples: any other 2×2 is refused if `x0` lies within both readings.
    runs, constraints, x_scale, integrality, log_scale, max_step, tol, maxiter, max_rounds
        As for `minimize`.
    estimator, vectorized, call_with, crn, on_failure, n_jobs, timeout, checkpoint, progress
        Likewise.
    callback, random_state
        Likewise.

    Returns
    -------
    Fit
        ``x``, ``x_stderr`` and ``x_cov``, labelled like `x0`; the parts ``x_stderr_data`` and
        ``x_stderr_simulation``; ``fun``, the mean residuals over `sigma`, with ``fun_stderr``,
        their Jacobian ``jac`` and half their sum of squares ``cost``; ``fitted``, the means in the
        form of `observed`; ``dof`` and ``p_value``, of the misfit; ``undetermined``, the names of
        parameters that the data leave open; and the other fields of `minimize`.

    Warns
    -----
    FitWarning
        If the data cannot tell parameters apart, or the model does not fit to within `sigma`.

    Examples
    --------
    >>> import skbv
    >>> def sample(mean, sd, rng):
    ...     draws = rng.normal(mean, sd, 5)
    ...     return {"mean": draws.mean(), "variance": draws.var(ddof=1)}
    >>> fit = skbv.least_squares(
    ...     sample,
    ...     {"mean": 1.0, "sd": 1.0},
    ...     observed={"mean": 5, "variance": 4},
    ...     sigma={"mean": 0.2, "variance": 0.8},
    ...     call_with="keywords",
    ...     budget=4000,
    ...     random_state=0,
    ... )
    >>> fit.x.round(1).tolist(), fit.x_stderr.round(1).tolist()
    ([5.0, 2.0], [0.2, 0.2])
    """
    return search(LeastSquaresPlan.of_call(**locals()), args, callback)


def least_squares_study(
    x0: Any,
    *,
    budget: float,
    observed: Any = None,
    sigma: Any = None,
    runs: Any = None,
    bounds: Any = None,
    constraints: Any = (),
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
    """`least_squares` as an ask/tell `Study`, for a simulator that Python cannot call.

    Parameters
    ----------
    x0, budget, observed, sigma, bounds, constraints, x_scale, integrality, log_scale, max_step
        As for `least_squares`. For constraints that are functions, see `minimize_study`.
    runs, tol, maxiter, max_rounds, estimator, crn, on_failure, random_state
        Likewise.

    Returns
    -------
    Study
        Its ``result()`` is a `Fit`.

    Examples
    --------
    >>> import skbv
    >>> observed = {"area": 6, "border": 10}
    >>> study = skbv.least_squares_study(
    ...     {"a": 1.0, "b": 4.0}, observed=observed, budget=300, random_state=0
    ... )
    >>> while not study.done:
    ...     runs = study.ask().eval("area = a * b").eval("border = 2 * (a + b)")
    ...     study.tell(runs)
    >>> study.result().x.round(3).tolist()
    [2.0, 3.0]
    """
    return search_study(LeastSquaresPlan.of_call(**locals()))
