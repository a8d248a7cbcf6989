"""The step under constraints, or for a function of several means: a small nonlinear program.

It minimizes the predicted figure plus its likely error by SLSQP. Known constraints enter as they
are. Simulated ones enter by their surfaces, with a margin, and are elastic: where no step can meet
them, the step is that which comes closest (Nocedal and Wright, Numerical Optimization, 18.3).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, optimize

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.descent.limits import Side
from skbv.optimize.descent.region import MOST_ITERATIONS, Region, holding, with_bounds
from skbv.optimize.descent.step import CAUTION, LENGTHS, Bowl, Step
from skbv.optimize.surrogate.ellipsoid import dense
from skbv.optimize.surrogate.figures import DIFFERENCE_STEP
from skbv.optimize.surrogate.quadratic import Quadratic
from skbv.optimize.surrogate.response import Response
from skbv.optimize.surrogate.tails import CLEARLY

_ELASTIC_PRICE = 100.0  # where the objective and the constraints all have slopes of about 1
_MOST_TO_ENUMERATE = 6  # whole numbers, of which 3**6 neighbours take little time


@dataclass(frozen=True)
class Subproblem:
    """Its rows are the region's, and then the sides of the limits."""

    objective: Response
    sides: list[Side]
    region: Region
    box: Domain  # where the step may end
    domain: Domain
    trust: float

    def step(self) -> Step:
        x, whole = self.box.x, self.box.is_whole
        relaxed = self._solve(self.box)
        ends = self._on_lattice(relaxed) if whole.any() else [relaxed]
        inside = (self.region.projected(end, self.box, self.objective.ellipsoid) for end in ends)
        options = np.array([*(end for end in inside if end is not None), x])
        end = options[self._best(options)]

        prices, normals, blocked = self._prices(relaxed)
        lagrangian = self._lagrangian(relaxed, prices, normals)
        # A constraint settles a direction only if the slope that presses on it is beyond doubt.
        pulls = np.append(prices, blocked)[:, None] * normals
        errors = np.einsum("ij,ij->i", pulls @ dense(lagrangian.covariance), pulls)
        is_sure = np.sum(pulls**2, axis=1) ** 2 > CLEARLY**2 * errors
        is_sure[: len(self.region)] |= self.region.is_equality
        held = np.vstack([normals[is_sure], normals[len(prices) :][lagrangian.ellipsoid.pinned]])
        tangents = linalg.null_space(held) if len(held) else np.eye(len(x))
        free_gain, noise, blur = Bowl(lagrangian).within(tangents)

        (change,), _, (misfit,) = self.objective.predict((end - x)[None])
        limit_prices, slacks = prices[len(self.region) :], np.array([s.slack for s in self.sides])
        margins = self._simulated(x[None])[0] + slacks
        # A point within a margin of where it should be has arrived, and so may concede two.
        margin_cost = float(limit_prices @ margins)
        gain = max(-change - margin_cost, limit_prices @ (-slacks - margins).clip(0), 0)
        if not whole.any():
            gain = max(gain, free_gain)
        for side in itertools.compress(self.sides, limit_prices):
            blur = max(blur, side.blur)
        units = np.append(np.ones(len(self.region)), [side.response.unit for side in self.sides])
        return Step(
            end,
            lagrangian,
            float(gain),
            noise,
            blur,
            n_free=tangents.shape[1],
            blocked=blocked != 0,
            prices=prices * self.objective.unit / units,
            concession=2 * margin_cost,
            rise=float(2 * max(change, 0) + misfit) if self.sides else 0.0,
        )

    @cached_property
    def _scales(self) -> Array:
        """The typical change within the ellipsoid: of the objective, and then of each row."""
        ellipsoid = self.objective.ellipsoid
        known = self.region.jacobian(self.box.x, self.domain, ellipsoid.widths)
        own, *others = (
            sum(np.linalg.norm(part) for part in (q.gradient, q.errors, q.hessian / len(q.errors)))
            for q in (self.objective.quadratic, *(side.response.quadratic for side in self.sides))
        )
        sizes = np.hypot.reduce(ellipsoid.gradient(known), axis=1, initial=0)
        scales = np.concatenate([[own], sizes + self.region.tolerance, others])
        return np.where(scales > 0, scales, 1)

    def _cost(self, points: Array) -> Array:
        """Damped, so that noise alone moves the point by a fraction of the ellipsoid."""
        moves, errors = points - self.box.x, self.objective.quadratic.errors
        change, error, misfit = self.objective.predict(moves)
        damping = self.objective.ellipsoid.units(moves) ** 2 @ errors / 2
        return change + CAUTION * np.hypot(error, errors.mean()) + misfit + damping

    def _simulated(self, points: Array) -> Array:
        moves = points - self.box.x
        jumps = np.sum((moves * self.box.is_whole) ** 2, axis=1).clip(max=1)
        return np.reshape([side.excess(moves, jumps) for side in self.sides], (-1, len(points))).T

    def _best(self, points: Array) -> int:
        """By the known constraints, and then by the cost with a price on breaking the others."""
        n, scales = len(self.region), self._scales
        broken = self.region.violations(self.region.excess(points)) @ (1 / scales[1 : n + 1])
        elastic = self._simulated(points).clip(0) @ (_ELASTIC_PRICE / scales[n + 1 :])
        return int(np.lexsort([self._cost(points) / scales[0] + elastic, broken])[0])

    def _linearized(self, x: Array, basis: Array) -> tuple[Array, Array]:
        """The cost and the rows at x, and their slopes along the basis, all scaled."""
        known = self.region.jacobian(x, self.domain, self.objective.ellipsoid.widths) @ basis
        points = x + DIFFERENCE_STEP * np.vstack([0 * x, basis.T, -basis.T])
        fitted = np.column_stack([self._cost(points), self._simulated(points)])
        slopes = np.subtract(*np.split(fitted[1:], 2)).T / (2 * DIFFERENCE_STEP)
        values = np.insert(fitted[0], 1, self.region.excess(x[None])[0]) / self._scales
        slopes = np.vstack([slopes[:1], known, slopes[1:]]) / self._scales[:, None]
        return np.nan_to_num(values, nan=_ELASTIC_PRICE), slopes

    def _solve(self, box: Domain) -> Array:
        """The variables are the move, in radii, and then a stretch for each limit."""
        ellipsoid, origin = self.objective.ellipsoid, box.x.clip(box.low, box.high)
        if not (n := (basis := ellipsoid.section(box.low < box.high)).shape[1]):
            return origin
        owners = np.append(np.full(len(self.region), -1), [side.position for side in self.sides])
        stretches = 1.0 * (owners[:, None] == np.unique(owners[owners >= 0]))
        m, equal = stretches.shape[1], np.append(self.region.is_equality, owners[owners >= 0] < 0)
        walls, room = with_bounds(np.empty((0, n)), np.empty(0), origin, box, basis)
        ball = len(origin) * min(self.trust, LENGTHS[-1]) ** 2

        @lru_cache(1)
        def at(*v: float) -> tuple[Array, Array]:
            """The cost, and then slacks: the rows', the box's and the ball's."""
            y, t = np.split(np.array(v), [n])
            values, slopes = self._linearized((origin + basis @ y).clip(box.low, box.high), basis)
            cost, slacks = values[0] + _ELASTIC_PRICE * t.sum(), stretches @ t - values[1:]
            rest = np.pad(np.vstack([-walls, -2 * y / ball]), [(0, 0), (0, m)])
            first = np.append(slopes[0], np.full(m, _ELASTIC_PRICE))
            return (
                np.concatenate([[cost], slacks, room - walls @ y, [1 - y @ y / ball]]),
                np.vstack([first, np.hstack([-slopes[1:], stretches]), rest]),
            )

        def constraint(kind: str, chosen: Array) -> dict[str, object]:
            rows = 1 + np.flatnonzero(chosen)
            return {
                "type": kind,
                "fun": lambda v: at(*v)[0][rows],
                "jac": lambda v: at(*v)[1][rows],
            }

        equal = np.append(equal, np.zeros(len(room) + 1, bool))
        broken = -at(*np.zeros(n + m))[0][1 : len(owners) + 1, None] * stretches
        found = optimize.minimize(
            lambda v: (at(*v)[0][0], at(*v)[1][0].copy()),
            np.append(np.zeros(n), broken.max(axis=0, initial=0)),
            jac=True,
            method="SLSQP",
            bounds=[(None, None)] * n + [(0, None)] * m,
            constraints=[constraint("eq", equal), constraint("ineq", ~equal)],
            options={"maxiter": MOST_ITERATIONS, "ftol": DIFFERENCE_STEP**2.5},
        )
        end = origin + basis @ np.nan_to_num(found.x[:n])
        near = DIFFERENCE_STEP**2 * ellipsoid.widths
        return np.select([end < box.low + near, end > box.high - near], [box.low, box.high], end)

    def _on_lattice(self, relaxed: Array) -> list[Array]:
        """Search the neighbours of the rounded answer, and of the centre. The rest then adjust."""
        box, whole = self.box, self.box.is_whole
        starts = [np.where(whole, np.round(relaxed), relaxed), box.x]
        offsets, found = _neighbours(whole), list(starts)
        for point in starts:
            for _ in range(int(min(self.trust, LENGTHS[-1]))):
                points = (point + offsets).clip(box.low, box.high)
                if not (best := self._best(points)):
                    break
                point = points[best]
            found.append(point)
        return [self._solve(holding(box, whole, point)) for point in np.unique(found, axis=0)]

    def _prices(self, end: Array) -> tuple[Array, Array, Array]:
        """Lagrange multipliers: the rows', the normals in z of rows and bounds, and the bounds'."""
        matrix, scales = dense(self.objective.ellipsoid.matrix), self._scales
        values, slopes = self._linearized(end, matrix)
        normals = np.vstack([slopes[1:], matrix / self.objective.ellipsoid.widths[:, None]])
        is_met = values[1:] > -DIFFERENCE_STEP
        equal = np.append(self.region.is_equality, np.zeros(len(self.sides), bool))
        low = np.where(np.append(equal, end <= self.box.low), -np.inf, 0)
        high = np.where(np.append(is_met, end >= self.box.high), np.inf, 0)
        # A limit that had to stretch has the elastic price.
        is_stretched = (values[1:] > DIFFERENCE_STEP) & (np.arange(len(equal)) >= len(self.region))
        prices = np.append(_ELASTIC_PRICE * is_stretched, np.zeros(len(end)))
        if (free := (low < high) & (prices == 0)).any():
            target, ends = -slopes[0] - prices @ normals, (low[free], high[free])
            prices[free] = optimize.lsq_linear(normals[free].T, target, ends, method="bvls").x
        normals[: len(equal)] *= scales[1:, None]
        prices *= scales[0] / np.append(scales[1:], np.ones(len(end)))
        return prices[: len(equal)], normals, prices[len(equal) :]

    def _lagrangian(self, end: Array, prices: Array, normals: Array) -> Quadratic:
        ellipsoid, n = self.objective.ellipsoid, len(self.region)
        parts = [self.objective.quadratic, *(side.response.quadratic for side in self.sides)]
        weights = np.append(1, prices[n:] * [side.sign for side in self.sides])
        total = Quadratic.weighted_sum(parts, weights)
        hessian, gradient = total.hessian, total.gradient
        if prices[:n].any():
            hessian = hessian + self.region.curvature(prices[:n], end, self.domain, ellipsoid)
            gradient = gradient + prices[:n] @ normals[:n]
            gradient -= dense(hessian - total.hessian) @ ellipsoid.units(end - self.box.x)
        # Across a constraint the figure rises by its slope, as it does across a bound.
        pulls = prices[:, None] * normals[: len(prices)]
        sizes = np.hypot.reduce(pulls, axis=1, initial=0)
        across = pulls.T @ (pulls / np.where(sizes > 0, sizes, 1)[:, None])
        return replace(
            total,
            gradient=gradient,
            hessian=hessian,
            stiffness=total.stiffness + ellipsoid.curvature(across),
            rise=total.rise + float(sizes.sum()),
        )


def _neighbours(whole: Array) -> Array:
    """No move, and then all of one step in each whole number; among many, in two at most."""
    axes = np.eye(len(whole))[whole]
    if len(axes) <= _MOST_TO_ENUMERATE:
        return np.array(list(itertools.product([0, -1, 1], repeat=len(axes)))) @ axes
    swaps = (axes[:, None] - axes).reshape(-1, len(whole))
    return np.vstack([swaps, axes, -axes])
