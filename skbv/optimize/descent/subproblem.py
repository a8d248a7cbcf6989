"""Choose the optimizer's next move under constraints, or for a function of several means.

`Subproblem` takes polynomials that were fitted around the current point (the *centre*) to the
objective and to each *stochastic* constraint, which is one that only the simulator can measure. It
also takes the *known* constraints, which need no simulation. It returns a `Step`.

A move of the p inputs is written ``M z``, where M is the matrix of the sampled ellipsoid, and its
*radius* is the root mean square of z. SLSQP solves this nonlinear program for the move, and for a
violation ``t >= 0`` of each stochastic constraint::

    minimize    cost(move) + ELASTIC_PRICE * sum(t)
    subject to  the known constraints, the bounds, a limit on the radius,
                predicted excess of a stochastic constraint + its safety margin <= its t

The *cost* is the objective's predicted change, plus its likely error and a damping term. The
*excess* of a constraint is how far it is broken, and is negative where it holds. Where no step
meets the stochastic constraints, this elastic form gives the one that comes closest (Nocedal and
Wright, Numerical Optimization, 18.3). Integer inputs are first relaxed to real numbers, and then
searched for near that answer.

What is left to gain is estimated by Newton's step on the quadratic model of the Lagrangian, along
the directions that the binding constraints leave free, and by the predicted gain of the step
itself. The larger counts, and with integer inputs only the second.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.descent.feasible_set import FeasibleSet, holding, with_bounds
from skbv.optimize.descent.step import ConvexModel, Step
from skbv.optimize.descent.stochastic_constraints import Inequality
from skbv.optimize.differences import linearize
from skbv.optimize.surrogate.matrices import dense, independent, lengths, null_space
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.quadratic import Quadratic

# With these exit codes, SLSQP has converged or gone as far as its line search and iterations allow.
# With any other, its linear algebra has broken down, and its answer says nothing of the minimum.
_PROGRESS = 0, 8, 9


class Subproblem:
    """The program for a step from the centre ``box.x``, which must end within `box`.

    Its *rows* are its scalar constraints: those of the `feasible` set, and then the `stochastic`
    inequalities. Known constraints may be evaluated anywhere within the bounds of `domain`.
    """

    def __init__(
        self,
        objective: Response,
        stochastic: list[Inequality],
        feasible: FeasibleSet,
        box: Domain,
        domain: Domain,
        most_radius: float,
    ) -> None:
        self.objective, self.stochastic, self.feasible = objective, stochastic, feasible
        self.box, self.domain, self.ellipsoid = box, domain, objective.ellipsoid
        self.most_radius, self._is_solved = min(most_radius, settings.STEP_RADII.max()), False
        self.n_known = len(feasible)
        self.models = [objective.quadratic, *(one.response.quadratic for one in stochastic)]
        # For each row, this is the position of its stochastic constraint, or -1.
        self.owners = np.array([-1] * self.n_known + [one.position for one in stochastic], int)
        self.is_equality = np.pad(feasible.is_equality, (0, len(stochastic)))
        # The cost and each row are scaled by their typical change within the ellipsoid.
        own, *others = (
            lengths(m.gradient) + lengths(m.stderrs) + np.linalg.norm(m.hessian) / len(box.x)
            for m in self.models
        )
        _, jacobian = feasible.linearize(box.x, domain, self.ellipsoid.widths)
        known = lengths(self.ellipsoid.gradient_in_z(jacobian)) + feasible.tolerance
        scales = np.append(known, others)
        self.cost_scale, self.scales = own or 1, np.where(scales > 0, scales, 1)

    def step(self) -> Step:
        """Return the best step that meets the known constraints, which may be no move at all."""
        relaxed = self._solve(self.box)
        ends = [relaxed]
        if self.box.is_whole.any():
            self._is_solved = False  # The relaxed problem only suggests integers.
            ends = self._integer_ends(relaxed)
        inside = (self.feasible.projected(end, self.box, self.ellipsoid) for end in ends)
        options = np.array([*(end for end in inside if end is not None), self.box.x])
        return self._assessed(options[self._best(options)], relaxed)

    def _assessed(self, end: Array, relaxed: Array) -> Step:
        """Return the `Step` to `end`, with the estimate of what is left to gain.

        The Lagrange multipliers are those at `relaxed`, the solution with real-valued integers.
        """
        x, (multipliers, normals) = self.box.x, self._multipliers(relaxed)
        of_rows, of_bounds = np.split(multipliers, [len(self.owners)])
        forces = multipliers[:, None] * normals  # Their sum balances the slope of the cost.
        lagrangian = self._lagrangian(relaxed, of_rows, forces[: len(of_rows)])

        # A constraint determines a direction only if the slope that presses on it is significant.
        # For its force f and the gradient's covariance C, the test is |f| > Z_CLEAR * sqrt(f' C f)
        # / |f|.
        variances = np.sum(forces @ dense(lagrangian.covariance) * forces, axis=1)
        binds = lengths(forces) ** 4 > settings.Z_CLEAR**2 * variances
        tangents = null_space(normals[binds | np.append(self.is_equality, self.ellipsoid.pinned)])
        free_gain, noise_gain, error = ConvexModel(lagrangian).within(tangents)

        (change,), _, (extrapolation_error,) = self.objective.predict((end - x)[None])
        prices, slacks = of_rows[self.n_known :], np.array([one.slack for one in self.stochastic])
        margins = self._predict(x[None])[0, 1:] + slacks
        # The step aims one margin inside each stochastic limit, and a centre up to two margins
        # inside counts as there. So the margins may cost twice their size times their multipliers
        # (`prices`), and only a decrease beyond that is left to gain. A centre that breaks a limit
        # by more than a margin has the price of the remainder counted as left to gain.
        gain = max(-change - prices @ margins, prices @ (-slacks - margins).clip(0), 0)
        errors = [one.step_error for one in itertools.compress(self.stochastic, prices)]
        units = [1] * self.n_known + [one.response.unit for one in self.stochastic]
        return Step(
            end,
            lagrangian,
            gain=gain if self.box.is_whole.any() else max(gain, free_gain),
            noise_gain=noise_gain,
            error=max([error, *errors]),
            n_free=tangents.shape[1],
            blocked=of_bounds != 0,
            multipliers=of_rows * self.objective.unit / units,
            margin_cost=2 * prices @ margins,
            rise=2 * max(change, 0) + extrapolation_error if self.stochastic else 0.0,
            is_solved=self._is_solved,
        )

    def _predict(self, points: Array) -> Array:
        """Return the cost and then each stochastic inequality's excess, at each of n points.

        The shape is ``(n, 1 + inequalities)``, and each excess includes its safety margin. The
        damping term lets noise alone move the point by no more than a fraction of the ellipsoid.
        """
        moves, stderrs = points - self.box.x, self.objective.quadratic.stderrs
        change, error, extrapolation_error = self.objective.predict(moves)
        damping = self.ellipsoid.to_z(moves) ** 2 @ stderrs / 2
        cost = (
            change
            + settings.Z_STEP * np.hypot(error, stderrs.mean())
            + extrapolation_error
            + damping
        )
        jumps = (moves**2 @ self.box.is_whole).clip(max=1)
        return np.column_stack([cost, *(one.excess(moves, jumps) for one in self.stochastic)])

    def _best(self, points: Array) -> int:
        """Return the index of the best point, or of the first among equals.

        Points are compared by their violation of the known constraints, and then by their cost with
        its elastic penalty.
        """
        known, fitted = np.split(self.scales, [self.n_known])
        cost, excess = np.hsplit(self._predict(points), [1])
        merit = cost[:, 0] / self.cost_scale + excess.clip(0) @ (settings.ELASTIC_PRICE / fitted)
        return np.lexsort([merit, self.feasible.violations(points) @ (1 / known)])[0]

    def _linearized(self, x: Array, basis: Array) -> tuple[Array, Array]:
        """Return the scaled cost and excess of each row at x, and their slopes along `basis`.

        The columns of `basis` are moves of the inputs.
        """
        known, jacobian = self.feasible.linearize(x, self.domain, self.ellipsoid.widths)
        values, slopes = linearize(
            lambda y: self._predict(x + y @ basis.T),
            np.zeros(len(basis.T)),
            settings.DIFFERENCE_STEP,
        )
        scales = np.append(self.cost_scale, self.scales)
        values = np.nan_to_num(np.insert(values, 1, known) / scales, nan=settings.ELASTIC_PRICE)
        return values, np.insert(slopes, 1, jacobian @ basis, axis=0) / scales[:, None]

    def _solve(self, box: Domain) -> Array:
        """Return the best end of a step in this box, with any free integers relaxed.

        The variables are y and then t. The move is ``basis @ y``, where y has the same length as
        the move's z, which keeps the program well scaled. The bounds then become linear
        inequalities in y, the `walls`, and the limit on the radius becomes ``y @ y <= ball``.
        """
        origin, basis = box.x.clip(box.low, box.high), self.ellipsoid.section(box.low < box.high)
        if not (n := basis.shape[1]):
            self._is_solved = True
            return origin
        walls, room = with_bounds(np.empty((0, n)), np.empty(0), origin, box, basis)
        n_limits, ball = len(room) + 1, len(origin) * self.most_radius**2
        # t raises the cost, and loosens the rows of its own constraint.
        loosening = 1.0 * (self.owners[:, None] == range(self.owners.max(initial=-1) + 1))
        m = loosening.shape[1]
        by_t = np.vstack([np.full(m, settings.ELASTIC_PRICE), -loosening, np.zeros((n_limits, m))])

        @lru_cache(1)  # SLSQP asks for each part in turn.
        def at(*variables: float) -> tuple[Array, Array]:
            """Return the cost and the excess of the rows, box and ball; and their Jacobian."""
            y, t = np.split(np.array(variables), [n])
            values, slopes = self._linearized((origin + basis @ y).clip(box.low, box.high), basis)
            values = np.concatenate([values, walls @ y - room, [y @ y / ball - 1]])
            return values + by_t @ t, np.hstack([np.vstack([slopes, walls, 2 * y / ball]), by_t])

        def constraint(kind: str, chosen: Array) -> Any:
            """Return the chosen rows in SciPy's form."""
            rows = 1 + np.flatnonzero(chosen)
            return {
                "type": kind,
                "fun": lambda v: -at(*v)[0][rows],
                "jac": lambda v: -at(*v)[1][rows],
            }

        values, jacobian = at(*np.zeros(n + m))
        violations = values[1:-n_limits, None] * loosening
        # SLSQP stops at once if the equalities are dependent, or if one has no free input.
        is_equality = np.pad(self.is_equality, (0, n_limits))
        is_needed = independent(jacobian[1:] * is_equality[:, None])
        found = optimize.minimize(
            lambda v: (at(*v)[0][0], at(*v)[1][0].copy()),
            np.append(np.zeros(n), violations.max(axis=0, initial=0)),
            jac=True,
            method="SLSQP",
            bounds=[(None, None)] * n + [(0, None)] * m,
            constraints=[constraint("eq", is_needed), constraint("ineq", ~is_equality)],
            options={"maxiter": settings.MOST_ITERATIONS, "ftol": settings.DIFFERENCE_STEP**2.5},
        )
        self._is_solved |= found.status in _PROGRESS
        # An end that misses a bound by the solver's error is put on it.
        end = origin + basis @ np.nan_to_num(found.x[:n])
        near = settings.DIFFERENCE_STEP**2 * self.ellipsoid.widths
        return np.select([end < box.low + near, end > box.high - near], [box.low, box.high], end)

    def _integer_ends(self, relaxed: Array) -> list[Array]:
        """Return up to four candidates for the end of the step, whose integer inputs are whole.

        Two greedy searches move between neighbouring integer points, one from the rounded `relaxed`
        solution and one from the centre. At the first and the last point of each, the real inputs
        are then solved for again.
        """
        box, is_integer = self.box, self.box.is_whole
        starts = [np.where(is_integer, relaxed.round(), relaxed), box.x]
        offsets, found = _neighbours(is_integer), starts.copy()
        for point in starts:
            for _ in range(int(self.most_radius)):
                points = (point + offsets).clip(box.low, box.high)
                if not (best := self._best(points)):
                    break
                point = points[best]
            found.append(point)
        return [self._solve(holding(box, is_integer, point)) for point in np.unique(found, axis=0)]

    def _multipliers(self, end: Array) -> tuple[Array, Array]:
        """Return the Lagrange multipliers at `end`, ``(rows + p,)``, and the matching normals in z.

        The entries are for the rows, and then for the bounds of each input. The multipliers come
        closest to the stationarity condition ``slope + multipliers @ normals = 0``, where `slope`
        is the gradient of the cost. They have the proper signs, and are 0 for whatever does not
        bind.
        """
        matrix, box, small = dense(self.ellipsoid.matrix), self.box, settings.DIFFERENCE_STEP
        (_, *excess), (slope, *of_rows) = self._linearized(end, matrix)
        normals = np.vstack([*of_rows, matrix / self.ellipsoid.widths[:, None]])
        low = np.where(np.append(self.is_equality, end <= box.low), -np.inf, 0)
        high = np.where(np.append(np.greater(excess, -small), end >= box.high), np.inf, 0)
        # A stochastic constraint that is still broken (t > 0) has ELASTIC_PRICE as its multiplier.
        is_loosened = np.greater(excess, small) & (self.owners >= 0)
        multipliers = settings.ELASTIC_PRICE * np.pad(is_loosened, (0, len(end)))
        if (free := (low < high) & (multipliers == 0)).any():
            target, ends = -slope - multipliers @ normals, (low[free], high[free])
            multipliers[free] = optimize.lsq_linear(normals[free].T, target, ends, "bvls").x
        scales = np.append(self.scales, np.ones_like(end))
        return multipliers * (self.cost_scale / scales), normals * scales[:, None]

    def _lagrangian(self, end: Array, multipliers: Array, forces: Array) -> Quadratic:
        """Return the model at the centre of ``objective + multipliers @ rows``.

        `forces` are the rows' normals at `end`, times their multipliers.
        """
        known, fitted = np.split(multipliers, [self.n_known])
        weights = np.append(1, fitted * [one.sign for one in self.stochastic])
        total = Quadratic.weighted_sum(self.models, weights)
        if known.any():
            hessian = self.feasible.curvature(known, end, self.domain, self.ellipsoid)
            # The slope of the known rows is carried back from the end of the step to the centre.
            z = self.ellipsoid.to_z(end - self.box.x)
            slope = forces[: self.n_known].sum(axis=0) - dense(hessian) @ z
            total = replace(total, gradient=total.gradient + slope, hessian=total.hessian + hessian)
        # Away from a binding constraint the objective rises by its slope. That slope is counted as
        # a curvature, so that the next ellipsoid narrows across the constraint, as it does at a
        # bound.
        sizes = lengths(forces)
        across = self.ellipsoid.in_own_form(forces.T / np.where(sizes > 0, sizes, 1) @ forces)
        return replace(
            total, extra_curvature=total.extra_curvature + across, rise=total.rise + sizes.sum()
        )


def _neighbours(is_integer: Array) -> Array:
    """Return ``(n, p)`` moves by -1, 0 or 1 in the integer inputs, of which the first is no move.

    With many integer inputs, they are only the moves that change one input, and those that raise
    one input and lower another.
    """
    axes = np.eye(len(is_integer))[is_integer]
    if len(axes) <= settings.MOST_TO_ENUMERATE:
        return [*itertools.product([0, -1, 1], repeat=len(axes))] @ axes
    return np.vstack([*(axes[:, None] - axes), axes, -axes])
