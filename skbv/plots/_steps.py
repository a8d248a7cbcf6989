"""The evidence behind one entry: its quotients, and why its steps were chosen."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries, matching
from skbv.results.estimate import Estimate
from skbv.stats.quantiles import quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_SHARE = 0.35  # The legend gets this much room above the data, beside their height.
# The view reaches to 1.5 times the step below which 97% of the runs lie.
_RUNS_IN_VIEW, _BEYOND_MOST = 0.97, 1.5


def plot_quotients(
    result: Estimate, entry: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw one entry's mean quotients against the step, and the fitted bias curve.

    The estimate is where the curve meets step 0. Larger dots had more runs. Steps far beyond
    nearly all the runs are drawn, but left out of view.

    Parameters
    ----------
    result : Estimate
        As an estimator returned it.
    entry : label, optional
        One from the index of ``result.to_frame()``; by default the first.
    level : float, default=0.95
        Of the estimate's interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    estimate, table = _evidence(result, entry, level)
    ax, steps, quotients = canvas.axes(ax), table["step"], table["quotient"]
    margins = 2 * table["stderr"].fillna(0)
    ax.errorbar(steps, quotients, margins, fmt="none", color="C0", alpha=0.4)
    ax.scatter(steps, quotients, table["dot"], "C0", label="mean quotient ± 2 stderr", zorder=3)

    # A few runs far out would squeeze all the others against the axis.
    (most,) = quantiles(steps.to_numpy(), table["n_runs"].to_numpy(), [_RUNS_IN_VIEW])
    is_near = steps <= _BEYOND_MOST * most
    curve = table[is_near].groupby("step")["fitted"].mean().dropna()
    if len(curve) > 1:
        grid = np.linspace(0, curve.index[-1], 200)
        through = PchipInterpolator([0, *curve.index], [estimate.unbiased, *curve])
        ax.plot(grid, through(grid), color="C1", label="fitted bias curve")
    label = f"estimate, with {100 * level:g}% interval"
    value, margin = estimate.value, estimate.margin
    ax.errorbar(0, value, margin, fmt="D", color="C3", capsize=4, label=label, zorder=4)

    # The few runs at the narrowest steps are noisy enough to flatten everything else.
    is_precise = is_near & (margins <= 3 * margins[is_near].median())
    ends = np.array([quotients - margins, quotients + margins])[:, is_precise]
    heights = np.ma.masked_invalid([*ends.flat, estimate.low, estimate.high])
    ax.dataLim.intervalx = 0, steps[is_near].max()
    ax.dataLim.intervaly = heights.min(), heights.max()
    ax.autoscale_view()
    canvas.describe(ax, x="step", y="difference quotient", title=estimate.name)
    ax.legend()
    return ax


def plot_diagnostics(result: Estimate, entry: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw why one entry's steps were chosen: the sources of error against the step.

    Noise and grain spoil narrow steps, and bias spoils wide ones. The dots show how far each
    step's mean quotient lies from the estimate; larger dots had more runs. A step is chosen to the
    right of where the lines cross, as far as the bias there can be measured and removed.

    Parameters
    ----------
    result : Estimate
        As an estimator returned it.
    entry : label, optional
        One from the index of ``result.to_frame()``; by default the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    estimate, table = _evidence(result, entry, 0.95)
    ax, steps, n_runs = canvas.axes(ax), table["step"], table["n_runs"]
    ax.set(xscale="log", yscale="log")

    def draw(sizes: pd.Series, label: str, colour: str) -> None:
        if n_shown := np.count_nonzero(shown := sizes > 0):
            marker = "_" if n_shown == 1 else None
            ax.plot(steps[shown], sizes[shown], color=colour, marker=marker, label=label)

    distance = abs(table["quotient"] - estimate.unbiased).replace(0, np.nan)
    ax.scatter(steps, distance, table["dot"], "C0", label="mean quotient", zorder=3)
    if estimate.noise != 0:
        draw(table["stderr"] * np.sqrt(n_runs / n_runs.sum()), "noise, with all runs here", "C2")
    order = 2 if result._x is None else 1
    grain, bias = estimate.grain / steps**order, abs(table["fitted"] - estimate.unbiased)
    draw(grain, f"grain ({estimate.grain:.2g})", "C4")
    # Where grain is the larger, the fit follows that, and is no bias.
    draw(bias.mask(steps <= steps[grain > bias].max()), "fitted bias", "C1")

    step, scale, margin = estimate.step, estimate.scale, estimate.margin
    ax.update_datalim(np.outer([0.1, 10], [step, margin]))  # Each axis labels two powers of ten.
    ax.axvline(step, color="C3", linestyle="--", label=f"step ({step:.2g})")
    if 0 < scale < 10 * steps.max():
        ax.axvline(scale, linestyle=":", label=f"scale ({scale:.2g})", **canvas.ink())
    if margin > 0:
        ax.axhline(margin, label="half the 95% interval", **canvas.ink())
    # A fitted bias vanishes at narrow steps, and would take up most of the picture.
    low, high = ax.get_ylim()
    low = np.fmax(low, np.fmin(margin, distance.quantile(0.1)) / 30)
    ax.set_ylim(low, high * (high / low) ** _LEGEND_SHARE)
    title = (estimate.name, "see its warning in diagnostics") if estimate.warning else estimate.name
    canvas.describe(ax, x="step", y="distance from the estimate", title=title)
    ax.legend(fontsize="small", loc="upper center", ncols=2, columnspacing=1)
    return ax


def _evidence(result: Estimate, entry: Any, level: float) -> tuple[pd.Series, pd.DataFrame]:
    """Return one entry's row of `entries`, and its rows of `Estimate.quotients`.

    The first also has the ``unbiased`` value, and the second the size of each step's ``dot``.
    """
    summary, quotients = entries(result, level), result.quotients().dropna(subset="quotient")
    if quotients.empty:
        raise ValueError("This estimate has no quotients. Pass one that an estimator returned.")
    labels = quotients.index
    entry = labels[matching(labels, entry, "entry").argmax()]
    summary["unbiased"] = summary["value"] - summary["bias"].fillna(0)
    estimate, table = summary[summary.index.isin([entry])].iloc[0], quotients[labels.isin([entry])]
    return estimate, table.assign(dot=10 + 70 * np.sqrt(table["n_runs"] / table["n_runs"].max()))
