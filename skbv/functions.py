"""`gradient` and `hessian`, which estimate the derivatives of a noisy simulator's mean in one call.

Both are wrappers around the estimator `AdaptiveFD`, which chooses finite-difference steps from the
data. `gradient` can also use a table of evaluations that the user already has, called `runs`.
Without a simulator (the *oracle*), it fits the gradient to that table alone.
"""

from typing import Any

from skbv._typing import Oracle
from skbv.adaptive.estimator import AdaptiveFD
from skbv.from_runs.slopes import gradient_from_runs, scales_from_runs
from skbv.inputs.points import Points, read_points
from skbv.results.estimate import Estimate
from skbv.study.tables.runs import read_runs

# These parameters of `AdaptiveFD` are not accepted as keywords. The oracle is an argument of its
# own, and `warm_start` would do nothing, since nothing is kept between calls.
_NOT_HERE = ("oracle", "warm_start")
# These keywords say how to read the table of `runs`.
_TABLE_OPTIONS = ("columns", "decimal", "encoding", "sheet")
# These keywords are accepted when there are runs but no oracle. Only `one_point` has any effect
# then, but ignoring the others cannot mislead the user.
_WITHOUT_ORACLE = {"one_point", "bounds", "budget", "n_jobs", "progress", "random_state"}


def gradient(oracle: Oracle | None, x: Any, *, runs: Any = None, **params: Any) -> Estimate:
    """The gradient of a noisy `oracle` at `x`, with intervals and no step to tune.

    It is short for ``AdaptiveFD(oracle, **params).fit(x).estimate()``.

    Parameters
    ----------
    oracle : callable or None
        One noisy evaluation: ``oracle(x)`` returns a number, an array, or a dict, Series or
        DataFrame. If it names a parameter ``rng`` it gets a `numpy.random.Generator`, and if it
        names ``seed``, an int in ``[1, 2**31)``.
    x : float, 1-D, Series, dict, 2-D or DataFrame
        A scalar, one point, or rows of points. Labels come back on the result. One point may
        also be a dict of arrays and numbers, or an array with more axes.
    runs : table or path, optional
        Runs already made, with a column for each input by label, and the outputs. They are read as
        `Study.tell` reads a table, with its ``columns``, ``decimal``, ``encoding`` and ``sheet``.
        With ``oracle=None`` the gradient comes from them alone. With an oracle they set the default
        `x_scale`, and do not count against `budget`.
    budget : int, default=10_000
        The most evaluations for one point.
    inputs : list of labels or positions, optional
        The columns to differentiate by. The others reach the oracle untouched. By default, every
        number and date.
    one_point : bool, default=False
        Read a 2-D `x` as one point of that shape, and not as rows of points.
    bounds : optional
        ``(low, high)`` for all inputs, a list of pairs, `scipy.optimize.Bounds`, or a dict by
        label. No evaluation leaves them. Give them wherever the simulator has a domain.
    crn : bool, default=False
        Common random numbers: the evaluations of one run share their ``rng`` or ``seed``.
    vectorized : bool, default=False
        The oracle takes m points at once, and returns m values along its first axis.
    call_with : {"array", "pandas", "keywords"}, default="array"
        The oracle gets an array; a Series (a DataFrame if vectorized); or a keyword for each label.
    strategy : str or Strategy, default="auto"
        Which points make up a run. ``"auto"`` moves several inputs at once where the data show
        that it pays, and ``"central"`` keeps to the axes. See `skbv.strategies`.
    x_scale : float, one for each input, or dict by label, optional
        A change of about this size matters. It is a hint, and never a limit.
    min_step, max_step : float, or one for each input, optional
        The least and the furthest that an input may move. A bound may force a smaller move.
    pilot_rows : int, optional
        Learn the steps on this many rows of `x`, and apply them to all, which is far faster.
    integrality : bool for each input, or list of labels, optional
        The inputs that are whole numbers. Their slope is ``(f(x + 1) - f(x - 1)) / 2``.
    objective : label, int or callable, optional
        For an oracle with several outputs: one of them, or a function of their means, such as a
        ratio. The steps are chosen for it, the result is its gradient, and ``output`` is its value.
    atol, rtol : float, optional
        Stop once every 95% interval's half-width is at most ``atol + rtol * abs(value)``.
    on_failure : {"raise", "skip"}, default="raise"
        What to do about an exception, NaN or inf: raise `OracleError`, or leave the run out.
    timeout : float, optional
        Seconds for one call of the oracle. An overrun is ended, and is a failure.
    n_jobs : int, optional
        The number of workers, or -1 for all cores. The result does not depend on it.
    max_rounds : int, optional
        The most batches of evaluations that must wait for each other.
    checkpoint : path, optional
        A file in which evaluations are kept. Repeating the call resumes from it, and with a larger
        `budget` spends only the difference.
    progress : bool or "auto", default="auto"
        A progress bar; by default only on long work in a terminal or notebook.
    random_state : int, Generator or RandomState, optional
        An int reproduces a result bit for bit.

    Returns
    -------
    Estimate
        Of shape ``(p,)`` for p inputs, or ``(*s, p)`` for an oracle that returns shape ``s``.

    Examples
    --------
    >>> import skbv
    >>> def simulate(x, rng):
    ...     return x[0] * x[1] + 0.1 * rng.standard_normal()
    >>> skbv.gradient(simulate, [2.0, 3.0], budget=1000, random_state=0).value.round(1)
    array([3., 2.])
    """
    if runs is None:
        return _estimate("gradient", oracle, x, params)
    reading = {key: params.pop(key) for key in _TABLE_OPTIONS if key in params}
    points = read_points(x, inputs=params.get("inputs"), one_point=params.get("one_point", False))
    if oracle is None:
        return _from_runs_alone(runs, points, reading, **params)
    table = read_runs(runs, points.names, **reading)
    if params.get("x_scale") is None:
        params["x_scale"] = scales_from_runs(table, points) or None
    return _estimate("gradient", oracle, x, params)


def hessian(oracle: Oracle, x: Any, **params: Any) -> Estimate:
    """The symmetric matrix of second derivatives of a noisy `oracle` at `x`, with intervals.

    Parameters
    ----------
    oracle : callable
        One noisy evaluation, as for `gradient`.
    x : float, 1-D, Series, dict, 2-D or DataFrame
        A scalar, one point, or rows of points. Labels come back on both axes.
    **params
        Any parameter of `gradient` but ``strategy`` and ``runs``.

    Returns
    -------
    Estimate
        Of shape ``(p, p)`` for p inputs, or ``(*s, p, p)`` for an oracle that returns shape ``s``.

    Examples
    --------
    >>> import skbv
    >>> def simulate(x, rng):
    ...     return x[0] ** 2 * x[1] + x[1] ** 2 + 0.01 * rng.standard_normal()
    >>> skbv.hessian(simulate, [2.0, 3.0], budget=1000, random_state=0).value.round(1)
    array([[6., 4.],
           [4., 2.]])
    """
    return _estimate("hessian", oracle, x, params, strategy="hessian")


def _from_runs_alone(
    runs: Any, points: Points, reading: dict[str, Any], objective: Any = None, **params: Any
) -> Estimate:
    """Return the gradient from a table of runs, which is read with the options in `reading`."""
    if idle := params.keys() - _WITHOUT_ORACLE:
        raise TypeError(f"gradient() has no use for {sorted(idle)} without an oracle.")
    if not (objective is None or callable(objective)):
        reading["columns"] = objective
    result = gradient_from_runs(read_runs(runs, points.names, **reading), points)
    return result.compose(objective) if callable(objective) else result


def _estimate(name: str, oracle: Any, x: Any, params: dict[str, Any], **fixed: Any) -> Estimate:
    """Return the estimate of `AdaptiveFD` at x, with the user's `params` and the `fixed` ones.

    `name` is that of the public function, for the error about an unknown parameter.
    """
    known = [key for key in AdaptiveFD(None).get_params() if key not in (*_NOT_HERE, *fixed)]
    if unknown := sorted(params.keys() - known):
        raise TypeError(
            f"{name}() has no parameter {unknown[0]!r}. Use one of: {', '.join(known)}."
        )
    return AdaptiveFD(oracle, **params, **fixed).fit(x).estimate()
