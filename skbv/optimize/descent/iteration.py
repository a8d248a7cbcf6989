"""One iteration of the trust-region method that minimizes a statistic of a noisy simulator.

`Iteration` takes the evaluations of one *round*, and updates the search's state with the region
that the next round will sample. The trust region is the ellipsoid ``x + M z``, where x is its
*centre*, M is a matrix, and a typical z has entries of size 1. The *radius* of a move is the root
mean square of its z, and the *width* of an input is its root mean square move. A *statistic* is the
objective, or the quantity that a stochastic (simulated) constraint limits.

The round has evaluated x a few times, and pairs of opposite points around it. The iteration then
takes these steps.

1. **Record** failures of the simulator (the *oracle*), and any sign of noise (`oracle_record`).
2. **Judge** the step that led to x. Noise would swamp the usual ratio of actual to predicted gain,
   so the step is rejected only if it is clearly uphill::

       min(values at x)  >  max(values at the last centre) + Z_CLEAR * residual_sd

   Here `residual_sd` is that of the last fit, and the right side is called the *ceiling*. Under
   stochastic constraints it is raised by the increase that they may call for, and the violation of
   each has a ceiling too. After a rejection the search goes back, and halves M.
3. **Fit** a polynomial, the *surface*, to the latest evaluations near x (`models`). Each *row* of
   that regression is the value at a point, or a contrast of values that share a seed. The fit
   gives the quadratic model ``g' z + z' H z / 2``, and the covariance C of its gradient g.
4. **Step**. The move minimizes the predicted value plus its likely error (`step`, `subproblem`).
   The *resolution* is an upper confidence limit on what is left to gain, roughly::

       (sqrt(g' H^-1 g / 2) + sqrt(trace(H^-1 C) / 2))**2

5. **Assess** x by its own fresh evaluations (`assessment`), and update the *incumbent*. That is
   the candidate for the minimum: the best centre so far, or with noise the latest accepted one.
6. **Converge or move**. If the resolution is below rounding or `tol`, the next round is a *check*.
   It repeats the incumbent, and evaluates *probes*, which move one input each by various
   distances. Otherwise the region moves to the end of the step, and M is reshaped so that H tends
   to a multiple of the identity. M widens while noise is the main error, and narrows when lack of
   fit is (`trust_region`).
7. **Restart** from a probe that is clearly better than the incumbent. Also restart, but only once,
   if rare random events come to light after the region has shrunk as if there were no noise.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Evaluations
from skbv.optimize import settings
from skbv.optimize.descent.assessment import assess, fresh_value
from skbv.optimize.descent.models import LocalModels, nearest_rows, window_size
from skbv.optimize.descent.problem import SearchProblem
from skbv.optimize.descent.rounds import DECADES, Round
from skbv.optimize.descent.scales import start_from_decades
from skbv.optimize.descent.state import State
from skbv.optimize.descent.step import Step
from skbv.optimize.descent.trust_region import TrustRegion, confined, reshaped, widening
from skbv.optimize.surrogate.contrasts import Contrasts
from skbv.optimize.surrogate.ellipsoid import Ellipsoid


class Iteration:
    """The processing of one round's batches of evaluations. `run` updates `state` in place."""

    models: LocalModels  # from step 3 on
    step: Step  # from step 4 on

    def __init__(
        self, problem: SearchProblem, state: State, batches: Sequence[Evaluations]
    ) -> None:
        self.problem, self.state = problem, state
        self.rounds = [Round(batches, one, state.region.x) for one in problem.statistics]
        self.round, *self.constraint_rounds = self.rounds
        self.x = self.round.x
        self.is_revisit = (self.x == state.last.x).all()
        self.is_flat = all(one.is_flat for one in self.rounds)

    def run(self) -> None:
        """Carry out the steps of the module's docstring."""
        self._record()
        # The user may have reported only a part of the round, which need not include x.
        is_measured = len(self.round.at_centre) > 0
        if is_measured and self.round.roles[0] == DECADES:
            start_from_decades(self.problem, self.state, self.round)
            return
        rows, n_new = self._add_to_windows()
        if not is_measured:
            return
        if not self._is_accepted(rows):
            self._go_back()
            return
        self._fit(rows, n_new)
        self._step_and_assess()
        if self._has_converged():
            self._check_incumbent()
        else:
            self._move()
        self._reserve_confirming_runs()
        self._follow_probes()
        self._widen_for_rare_events()

    def _record(self) -> None:
        """Step 1: count the round's evaluations, and add its failures and noise to the record."""
        problem, state, round_, before = self.problem, self.state, self.round, self.state.oracle
        if (self.x != state.region.x).any():
            # The round was proposed by another release or for another budget, so the region is
            # moved to where the round was really sampled.
            ratios = round_.widths / state.region.ellipsoid.widths
            state.region = state.region.moved(problem, self.x, np.where(ratios > 0, ratios, 1))
        state.n_evaluations += round_.size
        state.n_checked = (state.n_checked + round_.size) * state.region.is_converged
        state.is_checked = False
        oracle = before.with_failures(round_, state.incumbent.gain, has_worked=self.is_revisit)
        state.oracle = oracle.with_noise(self.rounds, problem.domain)
        # An earlier check may have assumed that a statistic has no noise. It is void once that
        # statistic has had its first event, which is a repeat with a different value.
        pairs = zip(before.events, state.oracle.events)
        if any(new.n_events and not old.n_events for old, new in pairs):
            state.confirmed = None

    def _add_to_windows(self) -> tuple[list[Contrasts], int]:
        """Add the round's rows to each statistic's window of recent rows, and drop the oldest.

        Return each statistic's rows that are near enough to x to be fitted, the newest first. Also
        return how many of the objective's come from this round.
        """
        state, oracle, paired = self.state, self.state.oracle, self.problem.domain.crn
        new = [self.round.rows(paired, None if oracle.is_erratic else oracle.edge, oracle.worst)]
        new += [one.rows(paired) for one in self.constraint_rounds]
        rows = [*map(Contrasts.joined, new, state.windows)] or new
        size = window_size(new[0], state.region)
        state.windows = [part[:size] for part in rows]
        radii = (part.radii(self.x, state.region.ellipsoid) for part in rows)
        nears = [np.flatnonzero(one < settings.FAR_RADIUS) for one in radii]
        return [part[near[:size]] for part, near in zip(rows, nears)], sum(nears[0] < len(new[0]))

    def _at_centre(self) -> list[Array]:
        """Return the objective's values at x, and each stochastic constraint's violations there."""
        pairs = zip(self.problem.stochastic, self.constraint_rounds)
        return [self.round.at_centre, *(c.excess(one.at_centre).clip(0) for c, one in pairs)]

    def _is_accepted(self, rows: list[Contrasts]) -> bool:
        """Step 2: return whether each statistic has rows, and a value at x within its ceiling."""
        ceilings: Any = self.state.region.ceilings
        if self.is_revisit or not ceilings:
            ceilings = itertools.repeat(np.inf)
        return all(
            len(part) and any(values <= ceiling)
            for part, values, ceiling in zip(rows, self._at_centre(), ceilings)
        )

    def _go_back(self) -> None:
        """Return to the last centre, for a fresh look in a smaller region and a shorter step."""
        state, x, domain = self.state, self.x, self.problem.domain
        # If the rejected step put an input on a bound, the objective may be infinite there. Later
        # steps then keep that input away from its bounds.
        has_landed = (x != state.last.x) & ((x <= domain.low) | (x >= domain.high))
        state.oracle = replace(state.oracle, poles=state.oracle.poles | has_landed)
        region = state.region.moved(self.problem, state.last.x, settings.SHRINK)
        state.region = replace(region, ceilings=(), most_radius=settings.RETREAT_RADIUS)
        state.n_idle += not state.oracle.is_noisy

    def _fit(self, rows: list[Contrasts], n_new: int) -> None:
        """Step 3: fit the surfaces. The objective's first `n_new` rows come from this round."""
        state = self.state
        state.windows = rows  # Rows far from an accepted centre are of no further use.
        if state.earlier and not self.round.is_check:
            near = (nearest_rows(old, state.region, settings.NEAR_RADIUS) for old in state.earlier)
            rows = [*map(Contrasts.joined, rows, near)]
        self.models = LocalModels(self.problem, state, rows, n_new, self.round.size)
        state.oracle = replace(state.oracle, outliers=self.models.outliers)
        state.is_checked = self.round.is_check

    def _step_and_assess(self) -> None:
        """Steps 4 and 5: find the step, and record x with what is left to gain there."""
        problem, state, models = self.problem, self.state, self.models
        self.step, is_guided = models.best_step(models.objective), state.last.is_guided
        if models.guide is not models.objective:
            # With rare large costs, a more precise fit that sets them apart chooses the move. What
            # is left to gain is still judged on the fit that counts them in full.
            guided = models.best_step(models.guide)
            self.step, is_guided = replace(self.step, x=guided.x), is_guided or guided.is_sharp

        # If the round has repeated the start x0, renew the estimate of the objective there.
        at_start = self.round.values_at(problem.domain.x)
        fun, stderr = fresh_value(at_start, models.objective, state.oracle)
        if np.isfinite(stderr):
            state.start = replace(state.start, fun=fun, fun_stderr=stderr)
        point = assess(problem, state, self.rounds, models.responses, self.step, is_guided)
        if (self.x == state.start.x).all() or np.isnan(state.start.fun):
            state.start = point = replace(point, gain=0.0, gain_stderr=0.0)

        # With noise, the lowest observed value is partly luck, so the latest point is the
        # incumbent.
        state.last, best, is_noisy = point, state.incumbent, state.oracle.is_noisy
        if is_noisy or np.isnan(best.fun) or point.rank < best.rank or (self.x == best.x).all():
            state.incumbent = point
        if state.is_checked and not point.violation:
            state.confirmed = point
        state.n_idle = 0 if is_noisy or point.rank < state.best_rank else state.n_idle + 1
        state.best_rank = min(state.best_rank, point.rank)

    def _has_converged(self) -> bool:
        """Step 6: return whether the search should stop moving, and check its incumbent.

        It should if it has stalled without noise, if what is left to gain is negligible, or if the
        user's tolerances are met.
        """
        problem, state, step, point = self.problem, self.state, self.step, self.state.last
        oracle, region = state.oracle, state.region
        if state.n_idle >= settings.MOST_IDLE or (region.is_converged and not oracle.is_noisy):
            return True
        is_early = len(state.history) + 1 < settings.LEAST_ROUNDS or oracle.outliers.is_provisional
        if is_early or self.is_flat:
            return False
        # This is how far each input may be from the minimum: its step, plus the error of that step
        # unless a bound holds the input.
        likely_move = np.abs(step.x - self.x) + step.error * region.ellipsoid.widths * ~step.blocked
        is_still = np.median(likely_move / state.first_widths) <= settings.SMALL_STEP
        small_gain = settings.SMALL_GAIN * point.gain * is_still
        if point.left_to_gain <= max(4 * self.round.rounding, small_gain):
            return True
        # Each tolerance that the user has given must be met.
        are_met = [point.left_to_gain <= problem.tol] if problem.tol else []
        if problem.xatol is not None:
            are_met.append(all(likely_move <= problem.xatol))
        return bool(are_met) and all(are_met)

    def _check_incumbent(self) -> None:
        """Have the next round check the incumbent, or else restart the descent from it.

        On a kink, or on the edge of a region where the oracle fails, the ellipsoid can shrink too
        soon, and the probes miss the way along it. The sign of such a point is a poor fit to values
        that have no noise. It is checked only once a fresh descent has failed to improve on it.
        """
        state, oracle, point = self.state, self.state.oracle, self.state.incumbent
        state.last = point
        misfit = self.models.objective.surface.residual_sd  # in multiples of a typical change
        is_rough = misfit > settings.ROUGH_MISFIT and oracle.has_varied and not oracle.is_noisy
        least_gain = max(settings.NEGLIGIBLE_SHARE * point.gain, self.problem.tol or 0)
        if is_rough and point.fun < state.stalled_at - least_gain and not state.region.is_converged:
            state.stalled_at = point.fun
            self._restart(point.x, settings.RESTART_SCALE)
        else:
            state.region = replace(state.region, x=point.x, is_converged=True)

    def _move(self) -> None:
        """Move the region to the end of the step, and choose the size of its round."""
        state, step, objective = self.state, self.step, self.models.objective
        ellipsoid, factor = self._next_ellipsoid()
        # Rounds grow on a plateau, and when the step's gain is little more than noise would show
        # while the ellipsoid is not shrinking fast. They shrink when the gain is far above that.
        size = state.region.size
        if not state.oracle.has_varied:
            size *= settings.RESTART_GROWTH
        elif step.gain <= settings.WEAK_GAIN * step.noise_gain and factor > settings.SLOW_SHRINKING:
            size *= settings.ROUND_GROWTH
        elif step.gain > settings.STRONG_GAIN * step.noise_gain:
            size *= 1 / settings.ROUND_GROWTH
        ceilings = [
            np.fmax.reduce(values) + settings.Z_CLEAR * one.quadratic.residual_sd * one.unit
            for values, one in zip(self._at_centre(), self.models.responses)
        ]
        ceilings[0] += step.rise * objective.unit
        centre_share = settings.COMPOSITE_SHARE * objective.is_composite
        state.region = TrustRegion(
            step.x,
            confined(ellipsoid, step.x, self.problem),
            size=max(min(size, state.n_evaluations), state.region.least_size),
            least_size=state.region.least_size,
            ceilings=ceilings,
            most_radius=2 * state.region.most_radius,
            centre_share=settings.CONSTRAINT_SHARE if step.margin_cost else centre_share,
        )

    def _next_ellipsoid(self) -> tuple[Ellipsoid, float]:
        """Return the reshaped ellipsoid, and the factor by which it was widened as a whole."""
        round_, oracle, objective = self.round, self.state.oracle, self.models.objective
        shape = reshaped(self.step)
        radius = shape.radius((self.step.x - self.x) * ~shape.pinned)
        factor = widening(self.step, radius, objective.surface.residual_sd, any(oracle.are_binary))
        # Mark the points that failed or returned a penalty, unless failures occur at random.
        is_beyond = ~(round_.values <= oracle.edge) & (not oracle.is_erratic)
        if self.is_flat:
            factor = 1 / settings.SHRINK
        elif is_beyond.sum() > settings.MOSTLY_FAILED * np.sum(~round_.is_central):
            factor = settings.SHRINK
        elif (outward := shape.to_z(np.sum(round_.points[is_beyond] - self.x, axis=0))).any():
            # The failures lie to one side. An ellipsoid that is flattened in that direction can
            # slide along the edge of the region in which the oracle works.
            shape, factor = shape.flattened(outward, settings.SHRINK), max(factor, 1)
        shape = shape.scaled(factor)
        # The points may have been pulled inside constraints beyond which the oracle must not run.
        # The ellipsoid is then kept from growing far wider than what was really sampled.
        if self.problem.feasible.is_hard.any() and round_.widths.all():
            shape = shape.no_wider_than(settings.MOST_FACTOR * round_.widths)
        # A rare event may change the slope as well as the value. Under common random numbers,
        # differences that have missed the event would seem ever more precise as the ellipsoid
        # widens, so it is held to its first widths.
        if self.problem.domain.crn and objective.noise_floor and not objective.is_composite:
            shape = shape.no_wider_than(self.state.first_widths)
        return shape, factor

    def _reserve_confirming_runs(self) -> None:
        """Note how many repeats would confirm the stochastic constraints at the next centre."""
        move = self.state.region.x - self.x
        n = max((one.runs_to_confirm(move) for one in self.models.inequalities), default=0)
        self.state.region = replace(self.state.region, n_confirming=n)

    def _follow_probes(self) -> None:
        """Step 7: restart from the best probe, if it is clearly better than the incumbent.

        The new region is as wide as that probe was far from x. A probe counts only if it meets each
        stochastic constraint, with noise by a clear margin.
        """
        problem, state, probes = self.problem, self.state, self.round.probes
        if probes is None:
            return
        point, is_noisy, values = state.incumbent, state.oracle.is_noisy, self.round.values[probes]
        noise, *margins = (
            settings.Z_CLEAR * one.quadratic.noise_sd * one.unit * is_noisy
            for one in self.models.responses
        )
        # `values` has a row for each run, which holds the centre and then the probes. With noise
        # there are two runs, and a probe's gain is the lesser of its two gains, less twice their
        # difference. A probe that failed gets -inf.
        gains = (values[:, :1] if problem.domain.crn else point.fun) - values[:, 1:]
        gains = np.fmax(gains.min(axis=0) - 2 * np.ptp(gains, axis=0), -np.inf)
        if point.violation:  # Any feasible probe is then better.
            gains[:] = np.inf
        for constraint, one, margin in zip(problem.stochastic, self.constraint_rounds, margins):
            gains[~(constraint.excess(one.values[probes[:, 1:]]) <= -margin).all(axis=0)] = -np.inf
        needed = problem.tol or 0
        if is_noisy:
            needed = point.left_to_gain + noise * (not problem.domain.crn)
        if gains.max() > self.round.rounding + needed:
            probe = self.round.points[probes[0, 1 + gains.argmax()]]
            state.incumbent = replace(point, is_falling=True, is_located=False, resolution=np.inf)
            self._restart(probe, np.max(np.abs(probe - self.x) / state.first_widths))

    def _widen_for_rare_events(self) -> None:
        """Step 7: restart at x with the first widths, if rare events show in a very narrow region.

        The region shrank while the oracle seemed free of noise, and would widen too slowly by
        itself.
        """
        state, widths = self.state, self.models.objective.ellipsoid.widths
        has_events = any(map(np.any, state.oracle.noise_floors(self.problem.objective)))
        is_narrow = np.median(widths / state.first_widths) < settings.NARROW_SHARE
        if has_events and is_narrow and not (state.has_widened or state.region.is_converged):
            state.has_widened = True
            self._restart(self.x, 1)

    def _restart(self, x: Array, scale: float) -> None:
        """Descend again from x, with `scale` times the first widths and a larger least round."""
        state, size = self.state, settings.RESTART_GROWTH * self.state.region.least_size
        state.region = TrustRegion.first(self.problem, x, size, scale * state.first_widths)
        state.is_checked, state.best_rank, state.n_idle = False, (np.inf, np.inf), 0
