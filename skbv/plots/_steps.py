"""The evidence behind one entry: its quotients, and why its steps were chosen."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from skbv.plots import _canvas as canvas
from skbv.plots._entries import entries
from skbv.results.estimate import Estimate
from skbv.stats.quantiles import quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_SHARE = 0.35  # of the height that the data take
# The view reaches to 1.5 times the step below which 97% of the runs lie.
_RUNS_IN_VIEW, _BEYOND_MOST = 0.97, 1.5


def plot_quotients(
    result: Estimate, entry: Any = None, *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The evidence for one entry: mean quotients against the step, and the fitted bias curve.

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
    ax, steps = canvas.axes(ax), table["step"]
    ax.errorbar(steps, table["quotient"], 2 * table["stderr"], fmt="none", color="C0", alpha=0.4)
    label = "mean quotient ± 2 stderr"
    ax.scatter(steps, table["quotient"], _dot_sizes(table), color="C0", label=label, zorder=3)

    table = _without_far_steps(table)
    curve = table.groupby("step")["fitted"].mean().dropna()
    if len(curve) > 1:
        grid = np.linspace(0, curve.index[-1], 200)
        through = PchipInterpolator([0, *curve.index], [estimate["unbiased"], *curve])
        ax.plot(grid, through(grid), color="C1", label="fitted bias curve")
    width = estimate["high"] - estimate["value"]
    label = f"estimate, with {100 * level:g}% interval"
    ax.errorbar(0, estimate["value"], width, fmt="D", color="C3", capsize=4, label=label, zorder=4)
    _keep_in_view(ax, table, estimate)
    ax.set(xlabel="step", ylabel="difference quotient")
    ax.set_title(canvas.texts([estimate.name])[0], usetex=False)
    canvas.legend(ax, [])
    return ax


def plot_diagnostics(result: Estimate, entry: Any = None, *, ax: Axes | None = None) -> Axes:
    """Why one entry's steps were chosen: the sources of error against the step.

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
    found = result.diagnostics.iloc[estimate["position"]]
    ax, steps = canvas.axes(ax), table["step"]

    def draw(sizes: pd.Series, label: str, colour: str) -> None:
        if (shown := sizes > 0).any():
            marker = "_" if shown.sum() == 1 else None
            ax.plot(steps[shown], sizes[shown], color=colour, marker=marker, label=label)

    distance = (table["quotient"] - estimate["unbiased"]).abs()
    label = "mean quotient"
    ax.scatter(steps, distance.where(distance > 0), _dot_sizes(table), "C0", label=label, zorder=3)
    if found["noise"] != 0:
        share = table["n_runs"] / table["n_runs"].sum()
        draw(table["stderr"] * np.sqrt(share), "noise, with all runs here", "C2")
    order = 1 if result._x is not None else 2
    grain, bias = found["grain"] / steps**order, (table["fitted"] - estimate["unbiased"]).abs()
    draw(grain, f"grain ({found['grain']:.2g})", "C4")
    # Where grain is the larger, the fit follows that, and is no bias.
    draw(bias.mask(steps <= steps[grain > bias].max()), "fitted bias", "C1")

    ax.set(xscale="log", yscale="log", xlabel="step", ylabel="distance from the estimate")
    ax.axvline(estimate["step"], color="C3", linestyle="--", label=f"step ({estimate['step']:.2g})")
    if 0 < found["scale"] < 10 * steps.max():
        ax.axvline(
            found["scale"], linestyle=":", label=f"scale ({found['scale']:.2g})", **canvas.guide()
        )
    if 0 < (width := estimate["high"] - estimate["value"]) < np.inf:
        ax.axhline(width, label="half the 95% interval", **canvas.guide())
    # A fitted bias vanishes at narrow steps, and would take up most of the picture.
    if (floor := np.fmin(width, distance[distance > 0].quantile(0.1)) / 30) > ax.get_ylim()[0]:
        ax.set_ylim(bottom=floor)
    note = ": see its warning in diagnostics" if found["warning"] else ""
    ax.set_title(canvas.texts([estimate.name])[0] + note, usetex=False)
    _make_room(ax)
    canvas.legend(ax, [], fontsize="small", loc="upper center", ncols=2, columnspacing=1)
    return ax


def _make_room(ax: Axes) -> None:
    """For the legend at the top, and for two powers of ten to label on each axis."""
    ends = np.log10([ax.get_xlim(), ax.get_ylim()])
    ends += np.maximum(2 - np.diff(ends), 0) * [-0.5, 0.5]
    ends[1, 1] += _LEGEND_SHARE * np.ptp(ends[1])
    ax.set(xlim=10 ** ends[0], ylim=10 ** ends[1])


def _evidence(result: Estimate, entry: Any, level: float) -> tuple[pd.Series, pd.DataFrame]:
    """One entry's row of `entries`, and its rows of `Estimate.quotients`."""
    summary, quotients = entries(result, level), result.quotients()
    if quotients.empty:
        raise ValueError("This estimate has no quotients. Pass one that an estimator returned.")
    entry = quotients.index[0] if entry is None else entry
    if not any(own := [label == entry for label in quotients.index]):
        choices = reprlib.repr(list(quotients.index.unique()))
        raise ValueError(f"No quotients for entry={entry!r}; use one of {choices}.")
    position = list(summary.index).index(entry)
    unbiased = summary["value"] - summary["bias"].fillna(0)
    estimate = summary.assign(unbiased=unbiased, position=position).iloc[position]
    return estimate, quotients[own].dropna(subset="quotient")


def _dot_sizes(table: pd.DataFrame) -> pd.Series:
    return 10 + 70 * np.sqrt(table["n_runs"] / table["n_runs"].max())


def _without_far_steps(table: pd.DataFrame) -> pd.DataFrame:
    """A few runs far out would squeeze all the others against the axis."""
    last = quantiles(table["step"].to_numpy(), table["n_runs"].to_numpy(), [_RUNS_IN_VIEW])[0]
    return table[table["step"] <= _BEYOND_MOST * last]


def _keep_in_view(ax: Axes, table: pd.DataFrame, estimate: pd.Series) -> None:
    """The few runs at the narrowest steps are noisy enough to flatten everything else."""
    ax.set_xlim(-0.05 * table["step"].max(), 1.05 * table["step"].max())
    precise = table[~(table["stderr"] > 3 * table["stderr"].median())].fillna(0)
    ends = precise["quotient"].to_numpy() + np.outer([-2, 2], precise["stderr"])
    ends = np.ma.masked_invalid([*ends.flat, estimate["low"], estimate["high"]])
    low, high = ends.min(), ends.max()
    if high > low:
        ax.set_ylim(low - (high - low) / 12, high + (high - low) / 12)
