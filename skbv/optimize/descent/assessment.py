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
    """The mean of some repeats, and its standard error.

    Their own scatter may be far below the noise if they are few, or if it comes in rare events.
    """
    outliers, n = oracle.outliers, np.sum(~np.isnan(values))
    fun, stderr = mean_and_stderr(values, trim=outliers.are_balanced)
    has_events = outliers.are_random or response.least_noise
    if n and (n < settings.FEW_REPEATS or (has_events and not outliers.are_balanced)):
        noise = oracle.is_noisy * response.unit * response.quadratic.noise
        stderr = np.fmax(stderr, noise / n**0.5)
    return fun, stderr


def assess(
    problem: SearchProblem, state: State, rounds: list[Round], responses: list[Response], step: Step
) -> Iterate:
    """The centre as an iterate. The lists have an entry for each statistic."""
    (own, *others), start, oracle, domain = rounds, state.start, state.oracle, problem.domain
    x, response, regression = own.x, responses[0], None
    unit = response.unit
    fun, stderr = fresh_value(own.at_centre, response, oracle)
    if isinstance(problem.objective, SumOfSquares):
        _, normals = problem.feasible.linearize(x, domain, response.ellipsoid.widths)
        regression = Regression.of(
            response.surface, normals[problem.feasible.is_equality], step.x - x
        )
        if oracle.is_noisy:  # A few repeats say little of a square.
            fun, stderr = response.level, unit * response.level_stderr

    gains = [(start.fun - fun, np.hypot(start.fun_stderr, stderr))]
    if domain.crn and len(paired := own.gains_over(domain.x)) > 2:
        gains = [mean_and_stderr(paired)]
    if response.ellipsoid.radius(domain.x - x) < settings.NEAR:
        # x was chosen to be low on much the same surface, which favours it by the noise's gain.
        (change,), (error,), _ = response.predict((domain.x - x)[None])
        gains.append((unit * (change - step.noise_gain), unit * np.hypot(error, step.noise_gain)))
    gain, gain_stderr = min(gains, key=lambda pair: np.fmin(pair[1], np.inf))

    is_fine = step.resolution < settings.LOCATED * step.model.noise or regression is not None
    # Where the variance grows faster than that of plain noise, a narrower look would see more.
    is_plain = step.model.noise_growth < settings.PLAIN_GROWTH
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
        margin_cost=unit * step.margin_cost,
        measurements=tuple(
            constraint.measure(one.at_centre, are_events=are_events, least_noise=fitted.least_noise)
            for constraint, one, are_events, fitted in zip(
                problem.stochastic, others, oracle.are_events, responses[1:]
            )
        ),
        multipliers=step.multipliers,
        regression=regression,
    )
