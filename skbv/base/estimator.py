"""`GradientEstimator`, the base class that gives all five estimators their public interface.

An estimator estimates the gradient of the mean of a noisy simulator, the *oracle*, by finite
differences. The interface follows scikit-learn's. Each public method reads its points (the *rows*
of X), checks the parameters against them by building a `Problem`, and runs that problem. A subclass
only says, in `_method`, which procedure chooses the evaluations and infers the slopes.

In shapes, m is the number of points, p of inputs and k of outputs. A *run* is the evaluations that
give one difference quotient, and ``d`` is the step size that some subclasses take.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from skbv._checks import check_flag, check_limit, draw_seed
from skbv._typing import Array, RandomStateLike
from skbv.base.features import feature_names, probe_outputs
from skbv.base.loops.loop import Loop, can_search, is_tracked
from skbv.base.loops.tracker import HORIZON
from skbv.base.pilot import run_pilot, start_of
from skbv.base.problem import MOST_HELD_FLOATS, Parameters, Problem
from skbv.evaluation.evaluations import ROUND_FLOATS
from skbv.evaluation.oracle import check_n_jobs
from skbv.inputs.frames import as_pandas
from skbv.inputs.models import is_model
from skbv.inputs.outputs import Outputs
from skbv.inputs.points import Points, read_points
from skbv.inputs.start import Start
from skbv.results.estimate import Estimate
from skbv.strategies import Direct
from skbv.study.study import Study


@dataclass
class _Memory:
    """What calls have learned about one oracle and objective.

    It is a separate, mutable object because scikit-learn lets only `fit` set an estimator's
    attributes.
    """

    oracle: Any
    objective: Any
    outputs: Outputs | None = None  # the shape and labels of what the oracle returns
    checked: set[str] = field(default_factory=set)  # the checks that the oracle has passed
    loop: Loop | None = None  # what `jac` and `warm_start` keep between calls


@dataclass(eq=False, repr=False)
class GradientEstimator(TransformerMixin, Parameters):
    """The base of every estimator, and the parameters that they share.

    Parameters
    ----------
    oracle : callable, fitted estimator or None
        One noisy run: ``oracle(x)`` returns a number, a 1-D array, or a dict or Series. If it names
        a parameter ``rng`` it gets a `numpy.random.Generator`, and if it names ``seed``, an int in
        ``[1, 2**31)``. None is enough for `study`. It may also be a fitted scikit-learn estimator,
        whose prediction, or for a classifier whose probability, is then differentiated.
    budget : int, default=10_000
        The most evaluations for one point, pilot and failed ones included. At most 1e8.
    strategy : str or Strategy, default="central"
        Which points make up a run: ``"central"``, ``"forward"``, ``"backward"``, ``"second"``,
        ``"hessian"``, ``"spsa"``, ``"spsa_one_measurement"``, ``"gaussian"``, ``"sphere"``, or an
        object from `skbv.strategies`.
    inputs : list of labels or positions, optional
        The columns to differentiate by, and the only ones in the result and in settings for each
        input. The others reach the oracle untouched. By default, every number and date.
    one_point : bool, default=False
        Read a 2-D ``X`` as one point of that shape, and not as rows of points.
    bounds : optional
        ``(low, high)`` for all inputs, a list of pairs, `scipy.optimize.Bounds`, or a dict by
        label. None or inf is open. No evaluation leaves them; equal bounds fix an input.
    x_scale : float, one for each input, or dict by label, optional
        A change of about this size matters. It is a hint for where the choice of steps starts,
        and never a limit. A numeric ``d`` has no use for it.
    min_step : float, or one for each input, optional
        No input moves by less, unless a bound forces it. It gives the trend across finer detail.
    max_step : float, or one for each input, optional
        The furthest that an input may move. By default, chosen steps stay below
        ``max(abs(x), 1)``, unless `x_scale`, bounds on both sides or a column's spread allow more.
    integrality : bool for each input, or list of labels, optional
        The inputs that are whole numbers. The oracle gets whole numbers there, as `int` under
        ``call_with="keywords"``. Their slope is ``(f(x + 1) - f(x - 1)) / 2``, one-sided on a
        bound or with a one-sided `strategy`.
    objective : label, int or callable, optional
        For an oracle with several outputs: one of them, or a function of their means, such as a
        ratio. The steps are chosen for it, and the result is its gradient.
    pilot_rows : int, optional
        `fit` runs the oracle on this many rows of ``X``, and learns the steps and the noise. Later
        rows start from that alone, which is far faster. A numeric ``d`` has no use for it.
    warm_start : bool, default=False
        For the points of a loop: each `jac` or `estimate` takes the steps that the earlier calls
        have taught, so that any budget from 2 works. `fit` forgets them. A numeric ``d`` has no
        use for it.
    vectorized : bool, default=False
        The oracle takes ``(m, p)`` points, or ``(m,)`` for a scalar x, and returns ``(m,)`` or
        ``(m, k)``.
    call_with : {"array", "pandas", "keywords"}, default="array"
        The oracle gets an array; a Series (a DataFrame if vectorized); or a keyword for each label.
    crn : bool, default=False
        Common random numbers: the evaluations of one run share their ``rng`` or ``seed``.
    on_failure : {"raise", "skip"}, default="raise"
        What to do about an exception, NaN or inf: raise `OracleError`, or leave the run out.
    timeout : float, optional
        Seconds for one call of the oracle, which then runs in a worker process. An overrun is
        ended, with its child processes, and is a failure.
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
        An int reproduces a result bit for bit. Otherwise each call gets fresh noise.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns, inputs or not.
    feature_names_in_ : ndarray of str
        Their labels, if all are strings.
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the settings and remember `X`. The oracle is called only with `pilot_rows`.

        Parameters
        ----------
        X : float, 1-D, Series, dict, 2-D or DataFrame
            A scalar, one point, or rows of points. One point may also be a dict of arrays and
            numbers, or an array with more axes.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        points, memory = self._read(X), _Memory(self.oracle, self.objective)
        check_n_jobs(self.n_jobs)
        check_flag("warm_start", self.warm_start)
        if self.progress not in ("auto", True, False):
            raise ValueError(
                f"progress must be 'auto', True or False; got progress={self.progress!r}."
            )
        if not isinstance(self.random_state, np.random.Generator | np.random.RandomState):
            draw_seed(self.random_state)  # This only checks it. A generator must not be advanced.
        start, chosen = self._start_at(points), dict[str, Any]()
        problem = Problem(self, points, start=start, prepare=False)
        if self.oracle is not None:
            problem.caller()  # This checks the oracle against the settings, and does not call it.
        if self.pilot_rows is not None:
            start, chosen = run_pilot(problem, memory.checked)
        # Under warm_start the budget may be too small for the estimator's own method, which is then
        # never used. So in that case it is not checked, and sets no attributes.
        if not (self.warm_start and is_tracked(problem) and not can_search(problem)):
            self._set_attributes(Problem(copy.copy(self).set_params(**chosen), points, start=start))
        self._points, self._start, self._chosen, self._memory = points, start, chosen, memory
        self.n_features_in_ = points.n_columns
        self.__dict__.pop("feature_names_in_", None)
        if points.labels is not None and all(isinstance(name, str) for name in points.labels):
            self.feature_names_in_ = np.asarray(points.labels, dtype=object)
        return self

    def estimate(self, X: Any = None, *, random_state: RandomStateLike = None) -> Estimate:
        """Run the oracle and estimate its gradient. Only `warm_start` keeps anything of it.

        Parameters
        ----------
        X : optional
            As in `fit`; by default what was fitted. Labels are matched to the fitted ones.
        random_state : optional
            Overrides the estimator's for this call.

        Returns
        -------
        Estimate
            The gradient at each point, with its interval.
        """
        check_is_fitted(self)
        points = self._resolve(X)
        if check_flag("warm_start", self.warm_start):
            return self._in_loop(points, random_state, (), horizon=1)
        return self._run(self._problem(points), random_state)

    def transform(self, X: Any) -> Array:
        """The gradient at each row of `X`.

        Parameters
        ----------
        X : 2-D or DataFrame
            Rows of points; or one point, as in `fit`.

        Returns
        -------
        ndarray of shape (m, p)
            For k outputs, ``(m, k * p)``.
        """
        check_is_fitted(self)
        points = self._resolve(X := as_pandas(X, keep_dtypes=True))
        # A Series is one point, but scikit-learn's set_output would take its index for the labels
        # of rows. So it is passed on as a dict.
        if isinstance(X, pd.Series):
            row: Any = self.transform(dict(X.items()))
            is_named = isinstance(row, pd.DataFrame) and X.name is not None
            return row.set_axis([X.name]) if is_named else row
        if points.many:
            validate_data(self, X, reset=False, skip_check_array=True)
        result = self._run(self._problem(points))
        self._memory.outputs = result._layout.outputs
        return np.asarray(result).reshape(len(points.values), -1)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of `transform`.

        Only the oracle knows its outputs, so unless `transform` has run, it is evaluated once.

        Parameters
        ----------
        input_features : array-like of str, optional
            Names for the inputs; by default those that were fitted.

        Returns
        -------
        ndarray of str
            ``d_<input>``, or for several outputs ``d_<output>_d_<input>``.
        """
        check_is_fitted(self)
        points, names = self._points, self._points.names
        if input_features is not None:
            if len(input_features) != points.n_columns:
                raise ValueError(
                    f"input_features should have length equal to number of features "
                    f"({points.n_columns}), got {len(input_features)}."
                )
            fitted = list(getattr(self, "feature_names_in_", input_features))
            if list(input_features) != fitted:
                raise ValueError(f"input_features is not equal to feature_names_in_, {fitted}.")
            names = [fitted[position] for position in points.positions]
        memory = self._remembered()
        memory.outputs = memory.outputs or probe_outputs(self, points)
        return feature_names(names, memory.outputs, self.strategy)

    def jac(self, x: Any, *args: Any) -> Any:
        """The gradient at `x` as a plain array, in the order of `x`. It needs no `fit`.

        Pass it as ``jac=`` to `scipy.optimize.minimize`, or call it in a loop of your own. Settings
        are checked once, and again when they or the form of `x` change. Each kind of warning comes
        once.

        Parameters
        ----------
        x : float, array of any shape, Series or dict
            One point.
        *args
            Further arguments for the oracle.

        Returns
        -------
        ndarray or dict
            Of shape ``(p,)``, or ``(k, p)`` for k outputs. An `x` with more axes has its shape in
            place of p, and a dict with arrays in it gives a dict.
        """
        loop = self._loop()
        # The shortcut is a fast path that skips the checks, for a point like those before it.
        shortcut = loop.shortcut
        if shortcut and (inputs := shortcut.read(x)) is not None:
            given, problem = shortcut.given, shortcut.problem
        else:
            given = points = self._read(x, one_point=True)
            is_like_fitted = hasattr(self, "_points") and given.n_columns == self._points.n_columns
            if is_like_fitted and given.form is None and self._points.form is None:
                points = self._resolve(x)
            problem, outputs = self._problem(points, prepare=False), self._memory.outputs
            # A shortcut needs the layout of the outputs, which the first call shows.
            loop.shortcut = loop.shortcut_for(problem, given, outputs) if outputs else None
            shortcut, inputs = loop.shortcut, problem.x[0]
        if shortcut:
            gradient, outputs = shortcut.slopes(inputs, args)
            gradient = gradient.reshape(outputs.shape + (-1,) * (not problem.points.scalar))
        else:
            result = self._in_loop(problem.points, None, args, horizon=HORIZON)
            gradient = np.asarray(result)
            outputs = self._memory.outputs = result._layout.outputs
        if outputs.shape == (1,):
            gradient = gradient.squeeze(axis=int(problem.points.many))
        return gradient if problem.is_direct else _in_form_of(given, gradient, problem)

    def study(self, X: Any = None) -> Study:
        """The same estimate by ask and tell, for a simulator that you run yourself.

        Parameters
        ----------
        X : optional
            As in `fit`; by default what was fitted.

        Returns
        -------
        Study
            With nothing told yet.
        """
        problem = self._problem(self._resolve(X), seed=draw_seed(self.random_state))
        # A study holds the pending points of every row at once, so its limits on memory are lower.
        n_rows, p = problem.x.shape
        problem.check_rows_alone(n_rows)
        check_limit(
            n_rows * min(problem.budget * (p + 1), ROUND_FLOATS),
            MOST_HELD_FLOATS // 4,
            "numbers in a study's pending points",
            "Make a study for each part of the rows, or lower the budget.",
        )
        if problem.points.keys is not None and n_rows > 1:
            raise ValueError(
                f"A study's tables hold only the inputs {problem.points.names}, and X has other "
                "columns. Make a study for each row, or drop those columns."
            )
        if self.checkpoint is not None:
            raise ValueError(
                f"A study does not write to checkpoint={self.checkpoint!r}. Set checkpoint=None, "
                "and use study.save(path) and Study.load(path)."
            )
        return Study._new(problem)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_points")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """Return an unfitted copy, in which an oracle that is a fitted model stays fitted."""
        if not is_model(self.oracle):
            return super().__sklearn_clone__()
        return clone(copy.copy(self).set_params(oracle=None)).set_params(oracle=self.oracle)

    def _set_attributes(self, problem: Problem) -> None:
        """Set this class's own fitted attributes."""

    def _start_at(self, points: Points) -> Start:
        """Return what the spread of the rows says about the steps, before any evaluation."""
        has_spread = len(points.values) > 1 and not isinstance(self.strategy, Direct)
        return start_of(points) if has_spread else Start()

    def _problem(self, points: Points, **options: Any) -> Problem:
        """Return the problem at these points. `options` are passed on to `Problem`.

        If the points have as many inputs as the fitted ones, the problem uses what `fit` learned:
        the spread of each column, and with `pilot_rows` the steps and parameters that the pilot
        chose.
        """
        if not (hasattr(self, "_points") and points.size == self._points.size):
            return Problem(self, points, start=self._start_at(points), **options)
        if self.pilot_rows is None:
            start = Start(self._start.spread, extent=self._start.extent)
            return Problem(self, points, start=start, **options)
        piloted = copy.copy(self).set_params(**self._chosen)
        return Problem(piloted, points, start=self._start, **options)

    def _remembered(self) -> _Memory:
        """Return what earlier calls have learned, which a new oracle or objective clears."""
        memory = getattr(self, "_memory", None)
        if not memory or memory.oracle is not self.oracle or memory.objective is not self.objective:
            self._memory = _Memory(self.oracle, self.objective)
        return self._memory

    def _loop(self) -> Loop:
        """Return the state of the loop that calls this estimator, for the present settings."""
        memory = self._remembered()
        if not (memory.loop and memory.loop.has_settings_of(self)):
            memory.loop = Loop(self, memory.loop)
        return memory.loop

    def _in_loop(
        self, points: Points, random_state: RandomStateLike, args: tuple[Any, ...], horizon: float
    ) -> Estimate:
        """Return the estimate of one call in a loop, with steps from earlier calls if they apply.

        Such steps suit a caller who averages the slopes of `horizon` calls. That is 1 for
        `estimate`, and many for an optimizer that calls `jac`.
        """
        loop = self._loop()
        problem = self._problem(points, prepare=False, report=loop.warn_once)
        if not is_tracked(problem):
            return self._run(problem.prepared(), random_state, args)
        random_state = self.random_state if random_state is None else random_state
        return loop.warm_estimate(problem, partial(self._run, args=args), random_state, horizon)

    def _run(
        self, problem: Problem, random_state: RandomStateLike = None, args: tuple[Any, ...] = ()
    ) -> Estimate:
        """Run the oracle on a prepared problem, and return the estimate."""
        return problem.run(random_state, args, checked=self._remembered().checked).result()

    def _read(self, X: Any, *, one_point: bool = False, fitted: Points | None = None) -> Points:
        """Return the points in `X`, with their columns in the order of any `fitted` ones."""
        one_point |= check_flag("one_point", self.one_point)
        owner = type(self).__name__
        return read_points(X, inputs=self.inputs, one_point=one_point, fitted=fitted, owner=owner)

    def _resolve(self, X: Any) -> Points:
        """Return the points in `X`, or the fitted ones if it is None."""
        fitted = getattr(self, "_points", None)
        if X is not None:
            return self._read(X, fitted=fitted)
        if fitted is None:
            raise NotFittedError(f"This {type(self).__name__} has no point: pass X, or call fit.")
        return fitted


def _in_form_of(given: Points, gradient: Array, problem: Problem) -> Any:
    """Return the gradient with the structure and the order of inputs that the caller of `jac` used.

    `given` is the point as the caller passed it. The problem's own point, to which `gradient`
    refers, may have been rearranged to match the fitted columns.
    """
    points = problem.points
    if points.form is not None:
        is_dict = points.form.keys is not None and not problem.is_hessian
        return points.form.restore(gradient) if is_dict else gradient
    if points.scalar and not given.scalar:
        return gradient[..., None]
    if given is points or given.columns is None or points.columns is None:
        return gradient
    order = points.columns.get_indexer(given.columns)
    return gradient[..., order[:, None], order] if problem.is_hessian else gradient[..., order]
