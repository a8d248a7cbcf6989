"""Plots. Each draws on ``ax=``, or on a new figure of a fitting size, and returns the axes.

They follow the current matplotlib style, and need matplotlib, which the ``plot`` extra installs.
"""

from skbv.plots._effects import plot_effects
from skbv.plots._estimators import plot_mse, plot_risk_ratio, plot_weights
from skbv.plots._fit import plot_fit
from skbv.plots._heatmap import plot_heatmap
from skbv.plots._history import plot_history
from skbv.plots._rankings import plot_forest, plot_sensitivities, plot_tornado
from skbv.plots._steps import plot_diagnostics, plot_quotients
from skbv.plots._trajectory import plot_trajectory

__all__ = [
    "plot_diagnostics",
    "plot_effects",
    "plot_fit",
    "plot_forest",
    "plot_heatmap",
    "plot_history",
    "plot_mse",
    "plot_quotients",
    "plot_risk_ratio",
    "plot_sensitivities",
    "plot_tornado",
    "plot_trajectory",
    "plot_weights",
]
