"""Decide how many evaluations the optimizer's next round has, and what they are for.

`NextRound` turns the state of the search and the remaining budget into batches of points for the
simulator. A batch holds *runs*, each a group of evaluations that share a seed under common random
numbers. Its *role* tells `rounds.Round` how to read the values.

An ordinary round repeats the current point (the *centre*) and samples an ellipsoid around it, which
leads to a step. A *check* comes when the search has converged, and at the end of the budget. It has
these parts:

- fresh repeats of the centre, including those that it takes to confirm stochastic constraints;
- with noise, runs of both the centre and the start x0, which measure the improvement;
- *probes*, which move one input each, in search of a better point that the local fit has missed;
- *suspects*, which are earlier points whose values may have been rare random events.

The check at the end of the budget also samples the ellipsoid.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, runs_per_round
from skbv.optimize import settings
from skbv.optimize.descent import sampling, scales
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import DECADES, PROBES, START, TEMPLATE
from skbv.optimize.descent.sampling import repeats
from skbv.optimize.descent.state import State
from skbv.optimize.descent.status import is_finished


class NextRound:
    """Collects the runs of the round that follows a state, each part with its role."""

    def __init__(self, problem: SearchProblem, state: State, rng: np.random.Generator) -> None:
        self.problem, self.state, self.region, self.rng = problem, state, state.region, rng
        self.box = problem.around(state.region.x)
        self._parts: list[tuple[str | None, Array]] = []

    def batches(self, remaining: int) -> list[Batch]:
        """Return at most `remaining` evaluations, or none once the search is over."""
        problem, state, region, least = self.problem, self.state, self.region, settings.LEAST_ROUND
        if remaining <= 0 or is_finished(problem, state):
            return []
        if not state.history and (runs := scales.decade_runs(problem)).size:
            return [Batch(problem.to_inputs(runs), exploratory=True, note={"role": DECADES})]
        budget, most = state.n_evaluations + remaining, runs_per_round(1, len(region.x))
        # The final check takes a twentieth of a small budget, and 50 plus a fiftieth of a large
        # one. With the repeats that confirm constraints, it may take up to CHECK_SHARE of the
        # budget.
        n_check = max(least, min(budget // 20, 50 + budget // 50))
        n_confirming = int(min(region.n_confirming, settings.CHECK_SHARE * budget - n_check))
        reserve = min(n_check + n_confirming, most // 2)
        # The rounds that lead to steps may spend what is not reserved for the final check.
        spare, n_steps_left = remaining - reserve, problem.max_rounds - len(state.history) - 1

        if region.is_converged:
            n = min(remaining, most)
            n_confirming = min(n_confirming, n // 2)
            self._check_convergence(n - n_confirming, budget)
            self._add(START, repeats(region.x, n_confirming))
        elif state.history and (spare < least or not n_steps_left):  # It is the last round.
            n = min(remaining, reserve + least)
            self._check_last_step(n_around := min(n, n_check + least))
            self._add(START, repeats(region.x, n - n_around))
        else:
            size = min(region.size * (1 + bool(problem.template)), settings.LARGEST_ROUND * budget)
            size = max(size, spare / max(n_steps_left, 1), least)
            # A remainder of less than half a round is added to this one.
            size = max(spare, least) if spare < 1.5 * size else size
            self._surround(min(int(size), most, remaining), with_template=True)
        return [self._batch(*part) for part in self._parts if part[1].size]

    def _add(self, role: str | None, runs: Array) -> None:
        """Add ``(runs, evaluations, p)`` points as a batch with this role."""
        self._parts.append((role, runs))

    def _surround(self, n: int, *, with_template: bool = False) -> None:
        """Add n evaluations at the centre and in the ellipsoid.

        If `with_template` is set and the user has chosen a gradient estimator as a template, up to
        half of them follow that estimator's design.
        """
        box, ellipsoid, template = self.box, self.region.ellipsoid, self.problem.template
        if template and with_template:
            runs = sampling.template_runs(template, n // 2, box, ellipsoid.widths, self.rng)
            self._add(TEMPLATE, runs)
            n -= runs.size // len(box.x)
        around = sampling.surrounding(n, box, ellipsoid, self.rng, self.region.centre_share)
        self._parts[:0] = [(None, runs) for runs in around]  # A round starts with its centre.

    def _check_last_step(self, n: int) -> None:
        """Add the n evaluations of the check that ends a search which has not converged.

        Up to a third are probes beyond the ellipsoid. The rest go to the suspects, to runs with x0,
        and to the ellipsoid.
        """
        probes = self._probes(n // 3, 2 * settings.NEAR_RADIUS * self.region.ellipsoid.widths)
        n -= probes.size // len(self.box.x)
        n -= self._replay_suspects(n // 4)
        self._surround(n - self._pair_with_start(n))
        self._add(PROBES, probes)

    def _check_convergence(self, n: int, budget: int) -> None:
        """Add up to n evaluations that check a point at which the search has converged.

        They are repeats, which would show noise that has been missed, and then suspects and probes.
        A point that has passed such a check gets only more repeats, which about double the total
        each time, up to ``settings.RANDOM_REPEATS``.
        """
        if self.state.is_checked and (n_checked := self.state.n_checked):
            n_wanted = min(n_checked, settings.RANDOM_REPEATS - n_checked)
            n = n_repeats = min(max(n_wanted, settings.LEAST_ROUND), n)
        else:
            n_wanted = max(int(settings.REPEATS_SHARE * budget), 2)
            n_repeats = min(n_wanted, settings.MOST_REPEATS, (n + 1) // 2)
        n_alone = n_repeats - self._pair_with_start(n_repeats)
        self._parts.insert(0, (START, repeats(self.box.x, n_alone)))
        n -= n_repeats + self._replay_suspects((n - n_repeats) // 2)
        self._add(PROBES, self._probes(n, np.zeros(1)))

    def _replay_suspects(self, n: int) -> int:
        """Add at most n points that may have had a rare event, and return their number."""
        points = self.state.oracle.suspects[:n]
        self._add(START, np.reshape(points, (-1, 1, len(self.box.x))))
        return len(points)

    def _pair_with_start(self, n: int) -> int:
        """If there is noise, spend two thirds of n evaluations on runs of the centre and x0.

        These runs measure the improvement on x0. Return the number of evaluations that were added.
        """
        n_runs = n // 3 * self.state.oracle.is_noisy
        self._add(START, repeats(np.array([self.box.x, self.problem.domain.x]), n_runs))
        return 2 * n_runs

    def _probes(self, n: int, narrowest: Array) -> Array:
        """Return one run of the centre and its probes, or with noise two such runs.

        The runs have at most n evaluations in all. The distance of a probe along a real input
        exceeds that input's entry in `narrowest`, unless a bound cuts it short. Probes that break a
        known constraint are left out.
        """
        problem, n_runs = self.problem, 1 + self.state.oracle.is_noisy
        points = sampling.probes(
            n // n_runs - 1, self.box, self.state.first_widths, narrowest, self.rng
        )
        points = points[problem.feasible.allows(points)]
        return repeats(np.vstack([self.box.x, points]), n_runs if len(points) else 0)

    def _batch(self, role: str | None, points: Array) -> Batch:
        """Return the batch for some runs, with their points moved to where the simulator may run.

        The batch is marked as exploratory if it takes an unbounded input beyond the range in which
        the simulator has worked, since a failure there may only show the edge of its domain. Once
        any evaluation has failed, no range counts as safe.
        """
        feasible, domain, oracle = self.problem.feasible, self.problem.domain, self.state.oracle
        if feasible.is_hard.any():
            points = feasible.pulled_in(points, self.box, self.region.ellipsoid, self.rng)
        low, high = (np.inf, -np.inf) if oracle.has_failed else oracle.worked_in
        is_new = (points < low) & np.isinf(domain.low) | (points > high) & np.isinf(domain.high)
        is_exploratory = bool(is_new.any() and (points != self.state.last.x).any())
        return Batch(self.problem.to_inputs(points), is_exploratory, {"role": role} if role else {})
