"""The step under constraints, or for a function of several means: a small nonlinear program.

SLSQP solves, for the move and a violation ``t >= 0`` of each stochastic constraint::

    minimize    predicted change + its likely error + damping + ELASTIC_PRICE * sum(t)
    subject to  the known constraints, the box, a limit on the radius,
                predicted excess of a stochastic constraint, with its margin <= its t

So where no step meets the stochastic constraints, the step is that which comes closest (Nocedal and
Wright, Numerical Optimization, 18.3). Integer inputs are relaxed, then searched near the answer.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import lru_cache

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
    """Its rows are those of the feasible set, and then the `stochastic` inequalities.

    The step must end in `box`. Known constraints may be evaluated in all of `domain`.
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
        self._is_solved = False
        self.box, self.domain, self.ellipsoid = box, domain, objective.ellipsoid
        self.most_radius = min(most_radius, settings.STEP_RADII.max())
        self.models = [objective.quadratic, *(one.response.quadratic for one in stochastic)]
        # For each row, the position of its stochastic constraint, or -1.
        self.owners = np.array([-1] * len(feasible) + [one.position for one in stochastic], int)
        self.is_equality = np.pad(feasible.is_equality, (0, len(stochastic)))

        # The objective and each row are scaled by their typical change within the ellipsoid.
        own, *others = (
            lengths(m.gradient) + lengths(m.stderrs) + np.linalg.norm(m.hessian) / len(box.x)
            for m in self.models
        )
        known = self.ellipsoid.gradient_in_z(
            feasible.linearize(box.x, domain, self.ellipsoid.widths)[1]
        )
        scales = np.append(lengths(known) + feasible.tolerance, others)
        self.cost_scale, self.scales = own or 1, np.where(scales > 0, scales, 1)

    def step(self) -> Step:
        x, is_integer, is_stochastic = self.box.x, self.box.is_whole, self.owners >= 0
        relaxed = self._solve(self.box)
        self._is_solved &= not is_integer.any()  # The relaxed problem only suggests integers.
        ends = self._on_lattice(relaxed) if is_integer.any() else [relaxed]
        inside = (self.feasible.projected(end, self.box, self.ellipsoid) for end in ends)
        options = np.array([*(end for end in inside if end is not None), x])
        end = options[self._best(options)]

        multipliers, normals = self._multipliers(relaxed)
        of_rows, of_bounds = np.split(multipliers, [len(self.owners)])
        pulls = multipliers[:, None] * normals
        lagrangian = self._lagrangian(relaxed, of_rows, pulls[: len(of_rows)])
        # A constraint determines a direction only if the slope that presses on it is beyond doubt.
        variances = np.sum(pulls @ dense(lagrangian.covariance) * pulls, axis=1)
        is_held = lengths(pulls) ** 4 > settings.Z_CLEAR**2 * variances
        tangents = null_space(normals[is_held | np.append(self.is_equality, self.ellipsoid.pinned)])
        free_gain, noise_gain, error = ConvexModel(lagrangian).within(tangents)

        (change,), _, (misfit,) = self.objective.predict((end - x)[None])
        prices, slacks = of_rows[is_stochastic], np.array([one.slack for one in self.stochastic])
        margins = self._fitted(x[None])[0, 1:] + slacks
        # A point within a margin of where it should be has arrived, and so it may concede two.
        gain = max(-change - prices @ margins, prices @ (-slacks - margins).clip(0), 0)
        units = np.append(np.ones(len(self.feasible)), [m.unit for m in self.models[1:]])
        return Step(
            end,
            lagrangian,
            gain if is_integer.any() else max(gain, free_gain),
            noise_gain,
            max([error, *(one.step_error for one in itertools.compress(self.stochastic, prices))]),
            n_free=tangents.shape[1],
            blocked=of_bounds != 0,
            multipliers=of_rows * self.objective.unit / units,
            margin_cost=2 * prices @ margins,
            rise=2 * max(change, 0) + misfit if self.stochastic else 0.0,
            is_solved=self._is_solved,
        )

    def _fitted(self, points: Array) -> Array:
        """For each point, the cost and then the excess of each stochastic inequality.

        The damping lets noise alone move the point by no more than a fraction of the ellipsoid.
        """
        moves, errors = points - self.box.x, self.objective.quadratic.stderrs
        change, error, misfit = self.objective.predict(moves)
        damping = self.ellipsoid.to_z(moves) ** 2 @ errors / 2
        cost = change + settings.Z_STEP * np.hypot(error, errors.mean()) + misfit + damping
        jumps = (moves**2 @ self.box.is_whole).clip(max=1)
        return np.column_stack([cost, *(one.excess(moves, jumps) for one in self.stochastic)])

    def _best(self, points: Array) -> int:
        """The known constraints come first, and then the cost with its elastic penalty."""
        known, fitted = np.split(self.scales, [len(self.feasible)])
        cost, excess = np.hsplit(self._fitted(points), [1])
        merit = cost[:, 0] / self.cost_scale + excess.clip(0) @ (settings.ELASTIC_PRICE / fitted)
        return np.lexsort([merit, self.feasible.violations(points) @ (1 / known)])[0]

    def _linearized(self, x: Array, basis: Array) -> tuple[Array, Array]:
        """The cost and the rows at x, and their slopes along the basis, all scaled."""
        known, jacobian = self.feasible.linearize(x, self.domain, self.ellipsoid.widths)
        values, slopes = linearize(
            lambda y: self._fitted(x + y @ basis.T),
            np.zeros(len(basis.T)),
            settings.DIFFERENCE_STEP,
        )
        scales = np.append(self.cost_scale, self.scales)
        values = np.nan_to_num(np.insert(values, 1, known) / scales, nan=settings.ELASTIC_PRICE)
        return values, np.insert(slopes, 1, jacobian @ basis, axis=0) / scales[:, None]

    def _solve(self, box: Domain) -> Array:
        """The best end in this box. The variables are the move y, in radii, and then t."""
        origin, basis = box.x.clip(box.low, box.high), self.ellipsoid.section(box.low < box.high)
        if not (n := basis.shape[1]):
            self._is_solved = True
            return origin
        # Each row is loosened by the t of its own constraint.
        loosening = 1.0 * (self.owners[:, None] == range(self.owners.max(initial=-1) + 1))
        m, ball = loosening.shape[1], len(origin) * self.most_radius**2
        walls, room = with_bounds(np.empty((0, n)), np.empty(0), origin, box, basis)
        by_t = np.vstack(
            [np.full(m, settings.ELASTIC_PRICE), -loosening, np.zeros((len(room) + 1, m))]
        )

        @lru_cache(1)
        def at(*variables: float) -> tuple[Array, Array]:
            """The cost, and the excess of the rows, the box and the ball; and their Jacobian."""
            y, t = np.split(np.array(variables), [n])
            values, slopes = self._linearized((origin + basis @ y).clip(box.low, box.high), basis)
            values = np.concatenate([values, walls @ y - room, [y @ y / ball - 1]])
            return values + by_t @ t, np.hstack([np.vstack([slopes, walls, 2 * y / ball]), by_t])

        def constraint(kind: str, chosen: Array) -> dict[str, object]:
            rows = 1 + np.flatnonzero(chosen)
            return {
                "type": kind,
                "fun": lambda v: -at(*v)[0][rows],
                "jac": lambda v: -at(*v)[1][rows],
            }

        # SLSQP stops at once if the equalities are dependent, or if one has no free input.
        is_equality, (values, jacobian) = (
            np.pad(self.is_equality, (0, len(room) + 1)),
            at(*np.zeros(n + m)),
        )
        is_needed = independent(jacobian[1:] * is_equality[:, None])
        violations = values[1 : len(loosening) + 1, None] * loosening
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
        end = origin + basis @ np.nan_to_num(found.x[:n])
        near = settings.DIFFERENCE_STEP**2 * self.ellipsoid.widths
        return np.select([end < box.low + near, end > box.high - near], [box.low, box.high], end)

    def _on_lattice(self, relaxed: Array) -> list[Array]:
        """Walk downhill over the integers, from the rounded answer and from the centre.

        The other inputs are then solved for again, at both ends of each walk.
        """
        box, is_integer = self.box, self.box.is_whole
        starts = [np.where(is_integer, relaxed.round(), relaxed), box.x]
        offsets, found = neighbours(is_integer), starts.copy()
        for point in starts:
            for _ in range(int(self.most_radius)):
                points = (point + offsets).clip(box.low, box.high)
                if not (best := self._best(points)):
                    break
                point = points[best]
            found.append(point)
        return [self._solve(holding(box, is_integer, point)) for point in np.unique(found, axis=0)]

    def _multipliers(self, end: Array) -> tuple[Array, Array]:
        """The Lagrange multipliers of the rows and then of the bounds, and their normals in z.

        They are those that come closest to cancelling the cost's slope, with the proper signs.
        """
        matrix, box, step = dense(self.ellipsoid.matrix), self.box, settings.DIFFERENCE_STEP
        (_, *excess), (slope, *of_rows) = self._linearized(end, matrix)
        normals = np.vstack([*of_rows, matrix / self.ellipsoid.widths[:, None]])
        low = np.where(np.append(self.is_equality, end <= box.low), -np.inf, 0)
        high = np.where(np.append(np.greater(excess, -step), end >= box.high), np.inf, 0)
        # A stochastic constraint that had to be loosened has the elastic price.
        is_loosened = np.greater(excess, step) & (self.owners >= 0)
        multipliers = settings.ELASTIC_PRICE * np.pad(is_loosened, (0, len(end)))
        if (free := (low < high) & (multipliers == 0)).any():
            target, ends = -slope - multipliers @ normals, (low[free], high[free])
            multipliers[free] = optimize.lsq_linear(normals[free].T, target, ends, "bvls").x
        scales = np.append(self.scales, np.ones_like(end))
        return multipliers * (self.cost_scale / scales), normals * scales[:, None]

    def _lagrangian(self, end: Array, multipliers: Array, pulls: Array) -> Quadratic:
        """Its model at the centre. `pulls` are the rows' normals times their multipliers."""
        known, fitted = np.split(multipliers, [len(self.feasible)])
        weights = np.append(1, fitted * [one.sign for one in self.stochastic])
        total = Quadratic.weighted_sum(self.models, weights)
        if known.any():
            bend = self.feasible.curvature(known, end, self.domain, self.ellipsoid)
            # The known rows were linearized at the end of the step.
            slope = pulls[: len(known)].sum(axis=0) - dense(bend) @ self.ellipsoid.to_z(
                end - self.box.x
            )
            total = replace(total, gradient=total.gradient + slope, hessian=total.hessian + bend)
        # Across a constraint the objective rises by its slope, as it does across a bound.
        sizes = lengths(pulls)
        across = self.ellipsoid.in_own_form(pulls.T / np.where(sizes > 0, sizes, 1) @ pulls)
        return replace(
            total, extra_curvature=total.extra_curvature + across, rise=total.rise + sizes.sum()
        )


def neighbours(is_integer: Array) -> Array:
    """No move, then every move of one step in each integer input; among many, in two at most."""
    axes = np.eye(len(is_integer))[is_integer]
    if len(axes) <= settings.MOST_TO_ENUMERATE:
        return [*itertools.product([0, -1, 1], repeat=len(axes))] @ axes
    return np.vstack([*(axes[:, None] - axes), axes, -axes])
