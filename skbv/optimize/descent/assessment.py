"""What a round and its surface show of the round's centre.

Values come from evaluations that were made after the centre was chosen, so the choice does not
flatter them. The gain over the start is the most precise of three estimates: the difference of the
two means, the mean of paired differences, and the change on the surface.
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

    Their own scatter may be far below the noise if they are few, or if it comes in rare events. The
    surface's estimate of the noise is then a floor for the error.
    """
    outliers, n = oracle.outliers, np.sum(~np.isnan(values))
    fun, stderr = mean_and_stderr(values, trim=outliers.are_balanced)
    has_events = outliers.are_random or response.noise_floor
    if n and (n < settings.FEW_REPEATS or (has_events and not outliers.are_balanced)):
        noise = oracle.is_noisy * response.unit * response.quadratic.noise_sd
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
    """Return the centre of the rounds as an iterate, with what the step leaves to gain there."""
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
        # x was chosen to be low on much the same surface, which favours it by `noise_gain`.
        (change,), (error,), _ = response.predict(to_start[None])
        if not gain_stderr <= (error := unit * np.hypot(error, step.noise_gain)):
            gain, gain_stderr = unit * (change - step.noise_gain), error

    is_fine = step.resolution < settings.LOCATED_SHARE * step.model.noise_sd or bool(regression)
    # Where the variance grows faster than that of plain noise, a narrower look would see more.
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
