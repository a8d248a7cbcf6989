"""The errors of several estimators at one point, measured by repeating each many times."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skbv._checks import check_count, check_level, draw_seed
from skbv._typing import Array, RandomStateLike
from skbv._warn import warn
from skbv.base.estimator import GradientEstimator
from skbv.evaluation.oracle import check_n_jobs
from skbv.inputs.frames import as_pandas
from skbv.inputs.points import positions_by_label
from skbv.study.progress import progress_bar


def compare(
    estimators: Mapping[Any, GradientEstimator],
    x: Any,
    *,
    truth: Any = None,
    repeats: int = 200,
    level: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    random_state: RandomStateLike = None,
) -> pd.DataFrame:
    """Measure the error of each estimator at `x`, over independent repeats.

    Parameters
    ----------
    estimators : dict
        Estimators by name. Their own ``random_state``, ``n_jobs`` and ``checkpoint`` are not used.
    x : float, 1-D, Series or dict
    truth : optional
        The exact gradient; with labels, it is matched by label. Without it the columns that
        depend on it are NaN.
    repeats : int, default=200
    level : float, default=0.95
        The confidence level of the intervals whose coverage is measured.
    n_jobs, progress, random_state : optional
        As for `GradientEstimator`. The workers share out the repeats.

    Returns
    -------
    DataFrame
        By name: ``mse`` with ``mse_stderr``, ``bias2`` and ``variance``, each summed over the
        gradient's entries; ``risk_ratio``, the MSE over the first estimator's, with
        ``risk_ratio_stderr``; ``coverage``; ``budget``; and the mean ``n_evaluations``.
        ``bias2`` is unbiased, so it may come out below 0, and ``mse = bias2 + variance``.

    Examples
    --------
    >>> import skbv
    >>> model = skbv.problems.synthetic()
    >>> shared = {"strategy": model.strategy, "d": 1.0, "vectorized": True}
    >>> estimators = {
    ...     "baseline": skbv.BaselineFD(model.oracle, **shared),
    ...     "two-decay": skbv.TwoDecayWeightedFD(model.oracle, **shared),
    ... }
    >>> table = skbv.compare(estimators, model.x, truth=model.gradient, random_state=0)
    >>> bool(table.loc["two-decay", "risk_ratio"] < 0.5)
    True
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError(
            f"estimators must be a dict by name, with one or more; got {estimators!r}."
        )
    repeats, level = check_count("repeats", repeats, least=2), check_level(level)
    fitted = [_fitted(name, estimator, x) for name, estimator in estimators.items()]
    rng, rows = np.random.default_rng(draw_seed(random_state)), []
    parallel = Parallel(check_n_jobs(n_jobs), return_as="generator")
    with progress_bar(progress, len(fitted) * repeats, " estimates") as bar:
        for name, estimator in zip(estimators, fitted):
            seeds, outcomes = rng.integers(2**63, size=repeats).tolist(), []
            for outcome in parallel(delayed(_repeat)(estimator, s, truth, level) for s in seeds):
                outcomes.append(outcome)
                bar.update()
            rows.append(_summary(name, estimator, outcomes))

    table = pd.DataFrame(rows, index=pd.Index(list(estimators)))
    ratio, relative = table["mse"] / table["mse"].iloc[0], table["mse_stderr"] / table["mse"]
    # The repeats of different estimators are independent, so their relative variances add.
    stderr = ratio * np.hypot(relative, relative.iloc[0])
    stderr.iloc[0] *= 0  # The first estimator's ratio to itself is exact.
    return table.assign(risk_ratio=ratio, risk_ratio_stderr=stderr)


def _fitted(name: Any, estimator: GradientEstimator, x: Any) -> GradientEstimator:
    """Return a copy of the estimator that runs quietly in one process, fitted at `x`."""
    if not isinstance(estimator, GradientEstimator):
        raise TypeError(
            f"estimators[{name!r}] must be one of skbv's estimators; got {estimator!r}."
        )
    return copy.copy(estimator).set_params(n_jobs=1, checkpoint=None, progress=False).fit(x)


def _repeat(estimator: GradientEstimator, seed: int, truth: Any, level: float) -> tuple[Any, ...]:
    """Return one estimate's values, errors, coverage by entry, evaluations and warnings."""
    warned: dict[type[Warning], str] = {}

    def report(message: str, category: type[Warning]) -> None:
        warned[category] = message

    result = estimator._run(estimator._problem(estimator._points, report=report), seed)
    value, (low, high) = np.ravel(result), map(np.ravel, result.confidence_interval(level))
    exact = np.nan * value if truth is None else _aligned(truth, result.value)
    covered = np.where(np.isnan(exact), np.nan, (low <= exact) & (exact <= high))
    return value, value - exact, covered, result.n_evaluations, warned


def _aligned(truth: Any, value: Any) -> Array:
    """Return the truth as a flat array, in the order of the entries of an estimate's `value`."""
    if isinstance(truth, Mapping):
        truth = pd.Series(truth)
    if not isinstance(truth, pd.DataFrame) and isinstance(frame := as_pandas(truth), pd.DataFrame):
        # Another library's table has no index, so its rows go by position.
        fits = isinstance(value, pd.DataFrame) and len(frame) == len(value)
        truth = frame.set_axis(value.index) if fits else frame.squeeze(axis=0)
    if isinstance(value, pd.Series | pd.DataFrame) and isinstance(truth, type(value)):
        for axis, labels in enumerate(value.axes):
            truth = truth.take(positions_by_label(truth.axes[axis], labels, "truth"), axis=axis)
    exact = np.asarray(truth, dtype=float)
    if exact.squeeze().shape != np.squeeze(np.asarray(value)).shape or not np.isfinite(exact).all():
        raise ValueError(
            f"truth must be finite and have the estimate's shape, {np.shape(value)}; got {truth!r}."
        )
    return exact.ravel()


def _summary(name: Any, estimator: GradientEstimator, outcomes: list[Any]) -> dict[str, Any]:
    """Return one estimator's row of the table, and give each kind of its warnings once."""
    values, errors, covered, n_evaluations, warned = zip(*outcomes)
    for category, messages in pd.DataFrame(warned).items():
        count, example = messages.count(), messages[messages.last_valid_index()]
        warn(f"{name!r} warned in {count} of {len(warned)} repeats: {example}", category)
    losses, variance = np.square(errors).sum(axis=1), np.var(values, axis=0, ddof=1).sum()
    return {
        "mse": losses.mean(),
        "mse_stderr": losses.std(ddof=1) / np.sqrt(len(losses)),
        "bias2": losses.mean() - variance,
        "variance": variance,
        "risk_ratio": np.nan,  # These two need the other rows.
        "risk_ratio_stderr": np.nan,
        "coverage": np.mean(covered),
        "budget": int(estimator.budget),
        "n_evaluations": np.mean(n_evaluations),
    }
