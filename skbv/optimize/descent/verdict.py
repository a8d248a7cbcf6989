"""Which point the evidence supports, and whether to call it a minimum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbv.optimize.descent.settings import Settings
from skbv.optimize.descent.state import Iterate, Row, State

_VAST = 1e100  # beyond it, variances would soon overflow
_SUPPORT = 1.5  # standard errors of gain that it takes to give up the start
_USEFUL = 0.1  # of the gain: a coarser resolution leaves open that much is left
NEGLIGIBLE = 1e-6  # of the gain: less is no reason to start again, or to report a failure


@dataclass(frozen=True)
class Minimum:
    """Values are those of the function that was minimized."""

    best: Iterate
    history: tuple[Row, ...]
    success: bool
    message: str


def best_supported(state: State) -> Iterate:
    """The incumbent if it beats the start, or is a clear minimum that the start does not beat."""
    point = state.incumbent
    if point.limits:  # the start need not meet them
        return point if point.is_feasible or not state.confirmed else state.confirmed
    needed = -_SUPPORT if point.is_located or point.is_guided else _SUPPORT
    if not point.gain < needed * point.gain_stderr:
        return point
    resolution = point.resolution + max(point.gain + _SUPPORT * point.gain_stderr, 0)
    return replace(state.start, resolution=resolution)


def is_unbounded(state: State) -> bool:
    return state.incumbent.fun < -_VAST * max(1, abs(state.start.fun))


def verdict(settings: Settings, state: State) -> tuple[bool, str]:
    point, best, n_rounds = state.incumbent, best_supported(state), len(state.history)
    beyond, moving = ("above", "rising") if settings.maximize else ("below", "falling")
    if is_unbounded(state):
        return False, f"The objective's size passed {_VAST:g}. Is it unbounded {beyond}?"
    if np.isnan(point.fun):
        return False, f"x0 has no value yet. A first round takes {state.aim.size:.0f} evaluations."
    if not state.terrain.has_varied:
        return False, "Every evaluation gave the same value. Start elsewhere, or set x_scale."
    if not point.is_feasible:
        return False, "The last point failed its check, so x is an earlier one. Raise the budget."
    left_over = best.resolution + best.concession
    found = f"fresh evaluations around x found nothing better by more than {left_over:.2g}."
    is_best = best is point or -point.gain <= point.resolution  # or as good as the start
    if state.is_checked and state.aim.is_settled:
        if not is_best:
            return False, "The search settled at a point that is worse than x0. Set x_scale lower."
        return True, f"Converged: {found}"
    if n_rounds >= (settings.maxiter or np.inf):
        return False, f"Stopped at maxiter={settings.maxiter}."
    ended = "The budget is spent"
    if n_rounds >= (settings.max_rounds or np.inf):
        ended = f"It reached max_rounds={settings.max_rounds}"
    # From a start that breaks a limit, the way leads uphill.
    sure_gain = (abs(point.gain) if point.limits else point.gain) - 2 * point.gain_stderr
    if point.is_falling and not point.resolution < NEGLIGIBLE * sure_gain:
        return False, f"The objective was still {moving}. It needs more evaluations, or rounds."
    if not state.is_checked:
        return False, "No round has confirmed x. It needs more evaluations, or rounds."
    if settings.tol is not None and (most := point.resolution + point.concession) > settings.tol:
        left = f"{ended} with up to {most:.2g} left to gain, above tol."
        return False, left + _advice(state, settings.tol)
    # A search need not be finer than the margins of its limits.
    useful = max(_USEFUL * sure_gain, min(2 * point.concession, sure_gain / 2))
    if (is_best and point.is_located) or point.resolution < useful:
        return True, f"{ended}, and {found}"
    return False, (
        f"The noise hides whether x is the best point: the last one tried gains {point.gain:.2g} ± "
        f"{point.gain_stderr:.2g} over x0, and {point.resolution:.2g} or more may be left."
        + _advice(state, _USEFUL * max(point.gain, point.gain_stderr))
    )


def _advice(state: State, wanted: float) -> str:
    """The resolution falls as the budget to the power -2/3, as a central difference's MSE does."""
    resolution = state.incumbent.resolution
    if not (wanted > 0 and np.isfinite(resolution)):
        return " Raise the budget."
    budget = state.n_evaluations * max(min(resolution / wanted, 1e6) ** 1.5, 4)
    return f" Try a budget of about {float(f'{budget:.0e}'):,.0f}."
