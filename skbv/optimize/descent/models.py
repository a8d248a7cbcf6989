"""Fit local models of the objective and the stochastic constraints, and find the step on them.

Each iteration of the optimizer builds one `LocalModels`. It fits a polynomial (a *surface*) for
each *statistic*, which is the objective or the quantity that a simulated constraint limits. It then
hands the fits to the solver that suits the problem.

The data are the *rows* of a regression. Each is the value at one point or, under common random
numbers, a contrast of values that share a seed. The *radius* of a row is its distance from the
centre of the trust region, on a scale where a typical sampled point has radius 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from skbv._typing import Array
from skbv.optimize import settings
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.state import State
from skbv.optimize.descent.step import Step, bounded_step, step_box
from skbv.optimize.descent.stochastic_constraints import Inequality
from skbv.optimize.descent.subproblem import Subproblem
from skbv.optimize.descent.trust_region import TrustRegion
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.outliers import fit_mean
from skbv.optimize.surrogate.polynomial import n_terms
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.statistics import FunctionOfMeans, Mean, Statistic
from skbv.optimize.surrogate.surface import SurfaceFitter
from skbv.stats.limits import MOST_FLOATS


def window_size(rows: Contrasts, region: TrustRegion) -> int:
    """Return the largest number of rows that a fit may use.

    It is twice the number of the polynomial's terms, kept between ``settings.LEAST_WINDOW`` and
    ``settings.MOST_WINDOW``, and reduced further if the rows would take too much memory.
    """
    size = min(max(2 * n_terms(region.ellipsoid), settings.LEAST_WINDOW), settings.MOST_WINDOW)
    return min(size, MOST_FLOATS // (2 * math.prod(rows.points.shape[1:])) or 1)


def nearest_rows(rows: Contrasts, region: TrustRegion, radius: float) -> Contrasts:
    """Return at most `window_size` rows that lie within this radius, the nearest first."""
    radii = rows.radii(region.x, region.ellipsoid)
    order = np.argsort(radii)[: window_size(rows, region)]
    return rows[order[radii[order] < radius]]


class LocalModels:
    """The surfaces that are fitted to each statistic's `rows`, around the state's trust region.

    The objective's first `n_new` rows have not been fitted before, so their outliers are added to
    the record. `n_round` is the number of evaluations in the last round. The final check of the
    constraints is assumed to have at least as many.

    Attributes
    ----------
    responses : list of Response
        The fit of the objective, which is also `objective`, and then of each stochastic constraint.
    guide : Response
        The fit that should choose the step. It is `objective`, unless the values have rare large
        costs and a fit that sets those apart has a more precise slope.
    outliers : Outliers
        The updated record of the objective's outliers.
    inequalities : list of Inequality
        One for each finite limit of a stochastic constraint.
    """

    def __init__(
        self,
        problem: SearchProblem,
        state: State,
        rows: Sequence[Contrasts],
        n_new: int = 0,
        n_round: int = 1,
    ) -> None:
        self.problem, self.region, self.oracle = problem, state.region, state.oracle
        region, oracle, statistic = state.region, state.oracle, problem.objective
        (own_rows, *other_rows), (floor, *floors) = rows, oracle.noise_floors(statistic)
        is_mean, self.outliers = isinstance(statistic, Mean), oracle.outliers
        # Under common random numbers, outliers that are alike everywhere cancel within a run.
        if is_mean and oracle.is_noisy and not problem.domain.crn:
            fitter = SurfaceFitter(own_rows, region.x, region.ellipsoid, floor)
            surface, guide, self.outliers = fit_mean(fitter, n_new, oracle.outliers)
            self.objective = Response(statistic, surface)
            self.guide = self.objective if guide is surface else Response(statistic, guide)
        else:
            self.objective = self.guide = self._fit(statistic, own_rows, floor, is_mean)

        left = problem.budget - state.n_evaluations
        n_check = max(min(settings.CHECK_SHARE * problem.budget, left), n_round)
        # The constraints that bind must all pass the final check. Taken as independent, each needs
        # this probability of passing for all to pass with the probability ASSURANCE.
        n_binding = np.count_nonzero(state.last.multipliers[len(problem.feasible) :]) or 1
        assurance = settings.ASSURANCE ** (1 / n_binding)
        self.responses, self.inequalities = [self.objective], []
        parts = zip(problem.stochastic, other_rows, floors, oracle.are_binary)
        for position, (constraint, part, floor, is_binary) in enumerate(parts):
            response = self._fit(
                constraint.statistic, part, floor + is_binary * constraint.binary_sd
            )
            self.responses.append(response)
            sd = constraint.binary_sd / response.unit if is_binary else response.quadratic.noise_sd
            for sign, limit in (-1, constraint.low), (1, constraint.high):
                if np.isfinite(limit):
                    slack = sign * (limit - response.value) / response.unit
                    inequality = Inequality(position, response, sign, slack, sd, n_check, assurance)
                    self.inequalities.append(inequality)

    def _fit(
        self, statistic: Statistic, rows: Contrasts, floor: Array, has_minimum: bool = False
    ) -> Response:
        """Return the fit of a statistic, in which outliers count as any other values do.

        `floor` is the standard deviation of the noise that each fitted column is known to have.
        """
        if isinstance(statistic, FunctionOfMeans):
            statistic, rows, matrix = statistic.whitened(rows)
            floor = floor @ matrix if len(floor) == len(matrix) else np.zeros(1)
        fitter = SurfaceFitter(rows, self.region.x, self.region.ellipsoid, floor)
        return Response(statistic, fitter.fit(has_minimum=has_minimum))

    def best_step(self, response: Response) -> Step:
        """Return the step that minimizes `response`, which is `objective` or `guide`.

        Only constraints, or a function of several means, need the general solver, which is slower.
        """
        problem, region, oracle, domain = (
            self.problem,
            self.region,
            self.oracle,
            self.problem.domain,
        )
        around, widths = problem.around(region.x), region.ellipsoid.widths
        box = step_box(around, domain, widths, oracle.poles, is_exact=not oracle.is_noisy)
        if self.inequalities or problem.feasible or response.is_composite:
            limits = self.inequalities, problem.feasible, box, domain, region.most_radius
            return Subproblem(response, *limits).step()
        return bounded_step(response, box, domain, region.most_radius)
