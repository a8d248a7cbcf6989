"""Estimators side by side: their weights, their guarantees and their measured errors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skbv.estimators.weighted import MinimaxCalibrator, WeightedEstimator
from skbv.plots import _canvas as canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_weights(
    fitted: WeightedEstimator | MinimaxCalibrator,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the weight of each run in a fitted estimator or calibrator.

    Parameters
    ----------
    fitted : WeightedEstimator or MinimaxCalibrator
        After ``fit``.
    label : str, optional
        For the legend; by default the name of the class.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_is_fitted(fitted, "weights_")
    ax = canvas.axes(ax)
    runs = np.arange(1, len(fitted.weights_) + 1)
    ax.plot(runs, fitted.weights_, label=label or type(fitted).__name__)
    ax.axhline(0, **canvas.ink())
    ax.set(xlabel="run", ylabel="weight", xscale="log")
    ax.legend()
    return ax


def plot_risk_ratio(
    K: float | Iterable[float] = (1, 2, 4),
    n_runs: Iterable[float] | None = None,
    *,
    q1: float = 2,
    q2: float = 1,
    n0: float = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the two-decay risk ratio against the number of runs, for each `K`, and its limit.

    Parameters
    ----------
    K : float or iterable of float, default=(1, 2, 4)
        Caps on the inflation of the steps.
    n_runs : iterable of float, optional
        By default from 10 to a million.
    q1, q2, n0 : float, optional
        As for `~skbv.MinimaxCalibrator`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    runs = np.unique(np.geomspace(10, 1e6, 31).round() if n_runs is None else list(n_runs))
    ax = canvas.axes(ax)
    for cap in K if isinstance(K, Iterable) else [K]:
        calibrator = MinimaxCalibrator(q1, q2, cap, n0)
        (line,) = ax.plot(runs, [calibrator.fit(n).risk_ratio_ for n in runs], label=f"K = {cap:g}")
        ax.axhline(calibrator.asymptotic_risk_ratio_, color=line.get_color(), linestyle=":")
    ax.plot([], [], linestyle=":", label="limit", **canvas.ink(1))
    ax.axhline(1, **canvas.ink())
    ax.set(xlabel="runs", ylabel="worst-case MSE over the baseline's", xscale="log", ylim=(0, None))
    ax.legend()
    return ax


def plot_mse(
    tables: pd.DataFrame | Iterable[pd.DataFrame] | dict[Any, pd.DataFrame],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the MSE against the budget, ± 2 standard errors, from `skbv.compare` at several budgets.

    Parameters
    ----------
    tables : DataFrame, or a list or dict of them
        As `skbv.compare` returns them when it is given the truth.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = tables if isinstance(tables, pd.DataFrame) else pd.concat(tables)
    if table["mse"].isna().all():
        raise ValueError("These tables have no MSE. Give skbv.compare the truth.")
    ax, lines = canvas.axes(ax), []
    for name, rows in table.sort_values("budget", kind="stable").groupby(level=-1, sort=False):
        bars, label = 2 * rows["mse_stderr"], canvas.text(name)
        lines.append(
            ax.errorbar(rows["budget"], rows["mse"], bars, fmt="o-", capsize=3, label=label)
        )
    ax.set(xlabel="budget (evaluations)", ylabel="mean squared error", xscale="log", yscale="log")
    canvas.legend(ax, lines)
    return ax
