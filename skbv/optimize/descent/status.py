"""Decide which point the optimizer reports, whether it is finished, and whether it has succeeded.

Each function reads the state of the search. The *incumbent* is the search's candidate for the
minimum, and its *gain* is the objective at the start x0 less that at the incumbent. Its
*resolution* is an upper confidence limit on how much lower a point nearby may be. A minimum is
*located* if that resolution is small beside both the noise and the objective's rise around it. A
*check* is a round of fresh evaluations that tests the incumbent, at it and further off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv.optimize import settings
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.state import Iterate, State


def best_supported(state: State) -> Iterate:
    """Return the point to report, which is usually the incumbent.

    The start is returned instead unless the incumbent's gain is at least ``settings.Z_GAIN``
    standard errors. The burden of proof is reversed if a minimum has been located, by the ordinary
    fit or by one that set rare costs apart. The start must then win by that much. When the start is
    returned, its resolution includes what the incumbent may gain over it.

    Under stochastic constraints there is no such comparison. If the incumbent is not shown to meet
    them, the last point that passed a check is returned, if there is one.
    """
    point = state.incumbent
    if point.measurements:  # The start need not meet the stochastic constraints.
        return (state.confirmed or point) if point.violation else point
    margin = settings.Z_GAIN * point.gain_stderr
    if not point.gain < (-margin if point.is_located or point.is_guided else margin):
        return point
    return replace(state.start, resolution=point.resolution + max(point.gain + margin, 0))


def is_finished(problem: SearchProblem, state: State) -> bool:
    """Return whether the search ends before its budget does."""
    is_last = len(state.history) >= min(problem.maxiter, problem.max_rounds)
    # A few equal repeats do not show that a simulator which takes a seed is free of noise, or that
    # its noise cancels under common random numbers. Such a conclusion needs many repeats.
    relies_on_ties = not state.oracle.is_noisy or (problem.domain.crn and not problem.tol)
    is_sure = state.n_checked >= settings.RANDOM_REPEATS * (problem.is_random and relies_on_ties)
    return (
        is_last
        or _is_unbounded(state)
        or (state.region.is_converged and state.is_checked and is_sure)
    )


def _is_unbounded(state: State) -> bool:
    """Return whether the objective has fallen so far that it can hardly have a minimum."""
    return state.incumbent.fun < -settings.LARGEST_VALUE * max(1, abs(state.start.fun))


def success_and_message(problem: SearchProblem, state: State) -> tuple[bool, str]:
    """Return whether the search has succeeded, and the reason in words.

    Success needs a check that found nothing better. The search must also have converged, have
    located a minimum, or have a resolution that is small beside its gain.
    """
    point, best, n_rounds = state.incumbent, best_supported(state), len(state.history)
    beyond, moving = ("above", "rising") if problem.maximize else ("below", "falling")
    if _is_unbounded(state):
        return False, (
            f"The objective's size passed {settings.LARGEST_VALUE:g}. Is it unbounded {beyond}?"
        )
    if np.isnan(point.fun):
        return False, (
            f"x0 has no value yet. A first round takes {state.region.size:.0f} evaluations."
        )
    if not state.oracle.has_varied:
        return False, "Every evaluation gave the same value. Start elsewhere, or set x_scale."
    if point.violation:
        return False, "The last point failed its check, so x is an earlier one. Raise the budget."
    found = f"fresh evaluations around x found nothing better by more than {best.left_to_gain:.2g}."
    # The incumbent also counts as best if the start beats it by no more than the resolution.
    is_best = best is point or -point.gain <= point.resolution
    if state.is_checked and np.isinf(state.last.resolution):
        return False, (
            "The solver of the step broke down at x, so x may be no minimum. Check for constraints "
            "that are not smooth there, or that leave no room between them."
        )
    if state.is_checked and state.oracle.edge_gain > settings.USEFUL_SHARE * abs(point.gain):
        return False, (
            "x lies beside points at which fun fails or returns a penalty, and one along that edge "
            f"may be better by {point.resolution:.2g}. State the limit as bounds or a constraint."
        )
    if state.is_checked and state.region.is_converged:
        if is_best:
            return True, f"Converged: {found}"
        return False, "The search settled at a point that is worse than x0. Set x_scale lower."

    # The search has not converged. It may still have got as far as the noise allows.
    if n_rounds >= problem.maxiter:
        return False, f"Stopped at maxiter={problem.maxiter}."
    ended = "The budget is spent"
    if n_rounds >= problem.max_rounds:
        ended = f"It reached max_rounds={problem.max_rounds}"
    # From a start that breaks a stochastic constraint, the way may lead uphill.
    sure_gain = (abs(point.gain) if point.measurements else point.gain) - 2 * point.gain_stderr
    if point.is_falling and not point.resolution < settings.NEGLIGIBLE_SHARE * sure_gain:
        return False, f"The objective was still {moving}. It needs more evaluations, or rounds."
    if not state.is_checked:
        return False, "No round has confirmed x. It needs more evaluations, or rounds."
    if problem.tol is not None and point.left_to_gain > problem.tol:
        left = f"{ended} with up to {point.left_to_gain:.2g} left to gain, above tol."
        return False, f"{left} {_advice(state, problem.tol)}"
    # The resolution need not be finer than what the safety margins of stochastic constraints cost.
    useful = max(settings.USEFUL_SHARE * sure_gain, min(2 * point.margin_cost, sure_gain / 2))
    if (is_best and point.is_located) or point.resolution < useful:
        return True, f"{ended}, and {found}"
    if not state.oracle.is_noisy:
        return False, (
            "fun repeats exactly, but no smooth surface fits it around x, so a better point may be "
            "near. If its inputs differ in scale, set x_scale or log_scale; or raise the budget."
        )
    return False, (
        f"The noise hides whether x is the best point: the last one tried gains {point.gain:.2g} ± "
        f"{point.gain_stderr:.2g} over x0, and {point.resolution:.2g} or more may be left. "
        f"{_advice(state, settings.USEFUL_SHARE * max(point.gain, point.gain_stderr))}"
    )


def _advice(state: State, wanted: float) -> str:
    """Return a sentence that suggests the budget for the `wanted` resolution.

    The resolution falls as the budget to the power -2/3, as the mean squared error of a central
    difference does. The suggestion is at least four times the evaluations so far, before it is
    rounded to one significant digit.
    """
    resolution = state.incumbent.resolution
    if not (wanted > 0 and np.isfinite(resolution)):
        return "Raise the budget."
    budget = state.n_evaluations * max(min(resolution / wanted, 1e6) ** 1.5, 4)
    return f"Try a budget of about {float(f'{budget:.0e}'):,.0f}."
