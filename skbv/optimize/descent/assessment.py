"""Estimate the objective at the search's current point, and its improvement on the start.

`assess` takes one round of evaluations at and around that point (the *centre*), with the
polynomials that were fitted there (the *surfaces*). It returns the `Iterate` from which the search
judges convergence and reports its result.

The value is the mean of evaluations that were made after the centre was chosen, so it has no
selection bias. The exception is a noisy sum of squares, whose value is taken from the surface.

The *gain* is the objective at the start less that at the centre. It is estimated by the difference
of the two means or, if at least three runs evaluate both points with common random numbers, by the
mean of the paired differences. If the start is near enough, the change on the surface is used
instead when it has the smaller standard error.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.oracle_record import OracleRecord
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import Round
from skbv.optimize.descent.state import Iterate, State
from skbv.optimize.descent.step import Step
from skbv.optimize.surrogate.parameter_errors import Regression
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.samples import mean_and_stderr
from skbv.optimize.surrogate.statistics import SumOfSquares


def fresh_value(values: Array, response: Response, oracle: OracleRecord) -> tuple[float, float]:
    """Return the mean of some repeats of a point, and its standard error.

    Outliers are left out if earlier rounds have shown them to be symmetric (*balanced*). The
    scatter of the repeats may be far below the true noise if they are few, or if the noise comes in
    rare events. The surface's estimate of the noise then gives a floor for the standard error.
    """
    outliers, n = oracle.outliers, np.sum(~np.isnan(values))
    noise = oracle.is_noisy * response.unit * response.quadratic.noise_sd
    fun, stderr = mean_and_stderr(values, trim=outliers.are_balanced, least_sd=noise)
    has_events = outliers.are_random or response.noise_floor
    if n and (n < settings.FEW_REPEATS or has_events or outliers.are_balanced):
        stderr = np.fmax(stderr, noise / n**0.5)
    return fun, stderr


def assess(
    problem: SearchProblem,
    state: State,
    rounds: list[Round],
    responses: list[Response],
    step: Step,
    is_guided: bool,
) -> Iterate:
    """Return the centre as an `Iterate`, with its value, gradient, gain and constraints.

    `rounds` and `responses` hold the evaluations and the fit of the objective, and then of each
    stochastic constraint. `step` is the step from the centre, which says how much is left to gain.
    `is_guided` is passed on to the `Iterate`.
    """
    (own, *others), start, oracle, domain = rounds, state.start, state.oracle, problem.domain
    (response, *of_constraints), x, regression = responses, own.x, None
    unit = response.unit
    fun, stderr = fresh_value(own.at_centre, response, oracle)
    if isinstance(problem.objective, SumOfSquares):
        _, normals = problem.feasible.linearize(x, domain, response.ellipsoid.widths)
        equalities = normals[problem.feasible.is_equality]
        regression = Regression.of(response.surface, equalities, step.x - x)
        if oracle.is_noisy:  # A few repeats say little of a square, so the surface's value is used.
            fun, stderr = response.value, unit * response.value_stderr

    gain, gain_stderr = start.fun - fun, np.hypot(start.fun_stderr, stderr)
    if domain.crn and len(paired := own.gains_over(domain.x)) > 2:
        gain, gain_stderr = mean_and_stderr(paired)
    if response.ellipsoid.radius(to_start := domain.x - x) < settings.NEAR_RADIUS:
        # x was chosen to be low on much the same surface, so the surface overstates the gain by
        # about `noise_gain`. That amount is subtracted, and also counted as an error.
        (change,), (error,), _ = response.predict(to_start[None])
        if not gain_stderr <= (error := unit * np.hypot(error, step.noise_gain)):
            gain, gain_stderr = unit * (change - step.noise_gain), error

    # A minimum counts as located only if what is left to gain is small beside the noise of one
    # evaluation. Least squares is exempt.
    is_fine = step.resolution < settings.LOCATED_SHARE * step.model.noise_sd or bool(regression)
    # If the residual variance grows with distance faster than noise would, the fit is poor, and a
    # narrower region would show more.
    is_plain = step.model.noise_growth < settings.PLAIN_GROWTH
    parts = zip(problem.stochastic, others, oracle.are_binary, of_constraints)
    return Iterate(
        x,
        fun,
        stderr,
        *response.quadratic.slopes(),
        gain,
        gain_stderr,
        resolution=unit * step.resolution,
        is_falling=step.gain > 2 * step.noise_gain_limit(0.99),
        is_located=step.is_sharp and is_fine and is_plain,
        is_guided=is_guided,
        margin_cost=unit * step.margin_cost,
        measurements=tuple(
            constraint.measure(one.at_centre, is_binary, fitted.noise_floor)
            for constraint, one, is_binary, fitted in parts
        ),
        multipliers=step.multipliers,
        regression=regression,
    )
