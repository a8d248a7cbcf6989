"""What all five estimators share: their parameters and the scikit-learn interface."""

from __future__ import annotations

import os
from abc import ABCMeta, abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from skbv._api.features import SeenOutputs, feature_names, probe_outputs
from skbv._api.plan import Plan, ProcedureFactory
from skbv._calls.workers import check_n_jobs
from skbv._checks import draw_seed
from skbv._core import limits
from skbv._core.estimate import Estimate
from skbv._core.evaluations import Batch
from skbv._core.inference import Inference
from skbv._core.points import Points, read_points
from skbv._runtime.progress import check_progress
from skbv._runtime.study import Study
from skbv._typing import Array, Oracle, RandomStateLike
from skbv.strategies import Direct, Strategy


@dataclass(eq=False, repr=False)
class GradientEstimator(TransformerMixin, BaseEstimator, metaclass=ABCMeta):
    """The base of every estimator, and the parameters that they share.

    Parameters
    ----------
    oracle : callable or None
        One noisy run: ``oracle(x)`` returns a number, a 1-D array, or a dict or Series. If it names
        a parameter ``rng`` it gets a `numpy.random.Generator`, and if it names ``seed``, an int in
        ``[1, 2**31)``. None is enough for `study`.
    budget : int, default=10_000
        The most evaluations for one point, pilot and failed ones included. At most 1e8.
    strategy : str or Strategy, default="central"
        Which points make up a run: ``"central"``, ``"forward"``, ``"backward"``, ``"second"``,
        ``"hessian"``, ``"spsa"``, ``"spsa_one_measurement"``, ``"gaussian"``, ``"sphere"``, or an
        object from `skbv.strategies`.
    bounds : optional
        ``(low, high)`` for all inputs, a list of pairs, `scipy.optimize.Bounds`, or a dict by
        label. None or inf is open. No evaluation leaves them; equal bounds fix an input.
    x_scale : float, one for each input, or dict by label, optional
        A change of about this size matters. It is a hint for where the choice of steps starts,
        and never a limit. A numeric ``d`` has no use for it.
    integrality : bool for each input, or list of labels, optional
        The inputs that are whole numbers. The oracle gets whole numbers there, as `int` under
        ``call_with="keywords"``. Their slope is ``(f(x + 1) - f(x - 1)) / 2``, one-sided on a
        bound.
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
        The number of inputs.
    feature_names_in_ : ndarray of str
        Their labels, if all are strings.
    """

    oracle: Oracle | None
    _: KW_ONLY
    budget: float = 10_000
    strategy: str | Strategy = "central"
    bounds: Any = None
    x_scale: Any = None
    integrality: Any = None
    vectorized: bool = False
    call_with: str = "array"
    crn: bool = False
    on_failure: str = "raise"
    timeout: float | None = None
    n_jobs: int | None = None
    max_rounds: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    random_state: RandomStateLike = None

    _may_choose_strategy: ClassVar[bool] = False  # whether it takes strategy="auto"

    @abstractmethod
    def _prepare(self, plan: Plan) -> ProcedureFactory:
        """Check this class's own settings against the plan, and say how to run one point."""

    def _released_runs(
        self, plan: Plan, row: int, points: Array, values: Array
    ) -> tuple[int, Iterator[Batch]] | None:
        """See `BasePlan.released_runs`."""
        return None

    def _released_stop(self, result: Inference) -> bool:
        """See `BasePlan.released_stop`."""
        return False

    def _per_coordinate(self, points: Points) -> dict[str, Array]:
        """The settings that take a number for each input, as arrays."""
        return {}

    def _calibrate(self, plan: Plan) -> None:
        """Set this class's own fitted attributes."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the settings and remember `X`. The oracle is not called.

        Parameters
        ----------
        X : float, 1-D, Series, dict, 2-D or DataFrame
            A scalar, one point, or rows of points.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        points = read_points(X)
        plan = Plan(self, points)
        check_n_jobs(self.n_jobs)
        check_progress(self.progress)
        if not isinstance(self.random_state, np.random.Generator | np.random.RandomState):
            draw_seed(self.random_state)
        if self.oracle is not None:
            plan.caller()
        self._calibrate(plan)
        self._points, self.n_features_in_ = points, points.size
        self._seen = SeenOutputs()
        self.__dict__.pop("feature_names_in_", None)
        if points.columns is not None and all(isinstance(name, str) for name in points.columns):
            self.feature_names_in_ = np.asarray(points.columns, dtype=object)
        return self

    def estimate(self, X: Any = None, *, random_state: RandomStateLike = None) -> Estimate:
        """Run the oracle and estimate its gradient. The estimator is left unchanged.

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
        return Plan(self, self._resolve(X)).run(random_state).result()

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
        points = self._resolve(X)
        if isinstance(X, pd.Series):  # set_output would take its labels for those of the rows
            row: Any = self.transform(dict(X.items()))
            is_named = isinstance(row, pd.DataFrame) and X.name is not None
            return row.set_axis([X.name]) if is_named else row
        if points.many:
            validate_data(self, X, reset=False, skip_check_array=True)
        run = Plan(self, points).run()
        gradients = np.asarray(run.result()).reshape(len(points.values), -1)
        self._seen.outputs = run.outputs
        return gradients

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
        names = self._points.names
        if input_features is not None:
            if len(input_features) != len(names):
                raise ValueError(
                    f"input_features should have length equal to number of features "
                    f"({len(names)}), got {len(input_features)}."
                )
            if hasattr(self, "feature_names_in_") and list(input_features) != names:
                raise ValueError(f"input_features is not equal to feature_names_in_, {names}.")
            names = list(input_features)
        self._seen.outputs = self._seen.outputs or probe_outputs(self, self._points)
        return feature_names(names, self._seen.outputs, self.strategy)

    def jac(self, x: Any, *args: Any) -> Array:
        """The gradient at `x` as a plain array, in the order of `x`. It needs no `fit`.

        Pass it as ``jac=`` to `scipy.optimize.minimize`.

        Parameters
        ----------
        x : float, 1-D, Series or dict
            One point.
        *args
            Further arguments for the oracle.

        Returns
        -------
        ndarray
            Of shape ``(p,)``, or ``(k, p)`` for k outputs.
        """
        given = points = read_points(x)
        if hasattr(self, "_points") and given.size == self._points.size:
            points = self._resolve(x)
        run = Plan(self, points).run(args=args)
        gradient = np.asarray(run.result())
        if run.outputs.shape == (1,):
            gradient = gradient.squeeze(axis=int(points.many))
        if isinstance(self.strategy, Direct):
            return gradient
        if points.scalar and not given.scalar:
            return gradient[..., None]
        if given.columns is not None and points.columns is not None:
            return gradient[..., points.columns.get_indexer(given.columns)]
        return gradient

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
        plan = Plan(self, self._resolve(X), draw_seed(self.random_state))
        limits.check_study(len(plan.x), plan.points.size, plan.budget)
        if self.checkpoint is not None:
            raise ValueError(
                f"A study does not write to checkpoint={self.checkpoint!r}. Set checkpoint=None, "
                "and use study.save(path) and Study.load(path)."
            )
        return Study._new(plan.header())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_points")

    def _resolve(self, X: Any) -> Points:
        if X is None and not hasattr(self, "_points"):
            raise NotFittedError(f"This {type(self).__name__} has no point: pass X, or call fit.")
        if X is None:
            return self._points
        points = read_points(X)
        return (
            points.like(self._points, type(self).__name__) if hasattr(self, "_points") else points
        )
