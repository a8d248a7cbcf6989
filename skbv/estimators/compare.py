"""Estimators side by side, by repeating each many times."""

from __future__ import annotations

import copy
from collections import Counter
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
        Of the intervals whose coverage is measured.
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
    seeds = np.random.default_rng(draw_seed(random_state)).integers(
        2**63, size=(len(fitted), repeats)
    )
    calls = (
        delayed(_repeat)(estimator, int(seed), truth, level)
        for estimator, own_seeds in zip(fitted, seeds)
        for seed in own_seeds
    )
    outcomes = []
    with progress_bar(progress, seeds.size, " estimates") as bar:
        for outcome in Parallel(check_n_jobs(n_jobs), return_as="generator")(calls):
            outcomes.append(outcome)
            bar.update()

    rows = []
    for index, (name, estimator) in enumerate(zip(estimators, fitted)):
        values, errors, covered, spent, warned = zip(
            *outcomes[index * repeats : (index + 1) * repeats]
        )
        rows.append(_summary(np.array(values), np.array(errors), np.array(covered)))
        rows[-1] |= {"budget": int(estimator.budget), "n_evaluations": np.mean(spent)}
        _warn_once(name, warned)
    return _with_risk_ratios(pd.DataFrame(rows, index=pd.Index(list(estimators))))


def _fitted(name: Any, estimator: GradientEstimator, x: Any) -> GradientEstimator:
    if not isinstance(estimator, GradientEstimator):
        raise TypeError(
            f"estimators[{name!r}] must be one of skbv's estimators; got {estimator!r}."
        )
    return copy.copy(estimator).set_params(n_jobs=1, checkpoint=None, progress=False).fit(x)


def _repeat(estimator: GradientEstimator, seed: int, truth: Any, level: float) -> tuple[Any, ...]:
    warned: dict[type[Warning], str] = {}

    def report(message: str, category: type[Warning]) -> None:
        warned[category] = message

    result = estimator._run(estimator._problem(estimator._points, report=report), seed)
    value, (low, high) = np.ravel(result), map(np.ravel, result.confidence_interval(level))
    exact = np.nan * value if truth is None else _aligned(truth, result.value)
    covered = np.where(np.isnan(exact), np.nan, (low <= exact) & (exact <= high))
    return value, value - exact, covered, result.n_evaluations, warned


def _aligned(truth: Any, value: Any) -> Array:
    if isinstance(truth, Mapping):
        truth = pd.Series(truth)
    if not isinstance(truth, pd.DataFrame) and isinstance(frame := as_pandas(truth), pd.DataFrame):
        # It has no index, so its rows go by position.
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


def _summary(values: Array, errors: Array, covered: Array) -> dict[str, Any]:
    losses, variance = (errors**2).sum(axis=1), values.var(axis=0, ddof=1).sum()
    return {
        "mse": losses.mean(),
        "mse_stderr": losses.std(ddof=1) / np.sqrt(len(losses)),
        "bias2": losses.mean() - variance,
        "variance": variance,
        "coverage": covered.mean(),
    }


def _with_risk_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """The repeats of different estimators are independent, so their relative errors add."""
    ratio, relative = table["mse"] / table["mse"].iloc[0], table["mse_stderr"] / table["mse"]
    stderr = ratio * np.hypot(relative, relative.iloc[0]) * (np.arange(len(table)) > 0)
    table.insert(4, "risk_ratio", ratio)
    table.insert(5, "risk_ratio_stderr", stderr)
    return table


def _warn_once(name: Any, warned: tuple[dict[type[Warning], str], ...]) -> None:
    examples = {category: message for repeat in warned for category, message in repeat.items()}
    for category, count in Counter(category for repeat in warned for category in repeat).items():
        message = f"{name!r} warned in {count} of {len(warned)} repeats: {examples[category]}"
        warn(message, category)
