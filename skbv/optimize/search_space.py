"""Where a search may go: its start, its coordinates, and the known constraints in them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.constraints import KnownConstraint
from skbv.optimize.descent import Chart, Region, Settings
from skbv.optimize.surrogate.ellipsoid import Ellipsoid

_TOLERANCE = 1e-12  # of the size of a constraint's terms; well above their rounding
_LAST_DIGITS = 4 * np.finfo(float).eps  # by which sums of prices may pass a cap that they meet
_TRIAL_DISTANCES = np.geomspace(0.03, 300, 24)  # in first widths: for linearity, and for a start
_MILP_NODES = 20_000


@dataclass(frozen=True)
class Rows:
    """All the known constraints, as functions of the free inputs."""

    constraints: list[KnownConstraint]
    x0: Array  # all the inputs
    free: Array
    domain: Domain

    def values(self, points: Array) -> Array:
        whole = np.tile(self.x0, (len(points), 1))
        whole[:, self.free] = points
        return np.hstack([whole[:, :0], *(one.values(whole) for one in self.constraints)])

    def each(self, name: str) -> Array:
        return np.array([entry for one in self.constraints for entry in getattr(one, name)])

    @cached_property
    def widths(self) -> Array:
        return Settings(self.domain).first_widths

    @cached_property
    def trials(self) -> Array:
        """Points at all distances from the start. They are the same for every seed."""
        domain, rng = self.domain, np.random.default_rng(0)
        reach = _TRIAL_DISTANCES[:, None] * self.widths
        return rng.uniform(
            (domain.x - reach).clip(domain.low), (domain.x + reach).clip(max=domain.high)
        )

    @cached_property
    def linear(self) -> tuple[Array, Array]:
        """Each row's slopes, and whether they hold everywhere: a function may be linear too."""
        x, domain = self.domain.x, self.domain
        up, down = (x + self.widths).clip(max=domain.high), (x - self.widths).clip(domain.low)
        ends = [self.values(x + np.diag(end - x)) for end in (up, down)]
        with np.errstate(all="ignore"):
            slopes, at_x = (ends[0] - ends[1]).T / (up - down), self.values(x[None])
            errors = self.values(self.trials) - at_x - (self.trials - x) @ slopes.T
            sizes = np.abs(at_x) + (np.abs(self.trials) + np.abs(x)) @ np.abs(slopes.T)
            is_linear = (np.abs(errors) <= _TOLERANCE * sizes).all(axis=0)
        row = 0
        for one in self.constraints:
            own, row = slice(row, row + len(one.lb)), row + len(one.lb)
            if one.matrix is not None:
                slopes[own], is_linear[own] = one.matrix[:, self.free], True
        return np.nan_to_num(slopes, posinf=0, neginf=0), is_linear

    @cached_property
    def tolerance(self) -> Array:
        return _TOLERANCE * np.abs(self.linear[0]) @ (np.abs(self.domain.x) + self.widths)

    @cached_property
    def is_solved(self) -> Array:
        """The linear equalities, which the coordinates keep."""
        return self.linear[1] & (self.each("lb") == self.each("ub"))

    def sides(self, chosen: Array) -> tuple[Array, Array]:
        """The row and the sign of each finite end. An equality has its upper one alone."""
        lb, ub = self.each("lb"), self.each("ub")
        row, is_upper = np.nonzero(np.column_stack([np.isfinite(lb) & (lb < ub), np.isfinite(ub)]))
        return row[chosen[row]], 2 * is_upper[chosen[row]] - 1

    def region(self, chosen: Array) -> Region:
        (row, sign), lb, ub = self.sides(chosen), self.each("lb"), self.each("ub")
        bound, is_equality = np.where(sign > 0, ub[row], lb[row]), (lb == ub)[row]
        is_hard = (self.linear[1] | self.each("keep_feasible"))[row] & ~is_equality
        allowance = _LAST_DIGITS * np.abs(bound) * ~is_equality
        return Region(
            lambda x: sign * (self.values(x)[:, row] - bound) - allowance,
            is_equality,
            is_hard,
            self.tolerance[row],
        )

    def broken(self, x: Array) -> Array:
        """For each row. The coordinates keep an equality up to the rounding of x's own size."""
        values, slopes = self.values(x[None])[0], np.abs(self.linear[0])
        slack = 2 * self.tolerance + _TOLERANCE * slopes @ np.abs(x)
        return ~((self.each("lb") - slack <= values) & (values <= self.each("ub") + slack))


class SearchSpace:
    """`chart` is None where the search runs in the free inputs themselves."""

    def __init__(self, rows: Rows, logged: Array, max_step: Array | None) -> None:
        self.rows, self.inputs, self.max_step = rows, rows.domain, max_step
        self.region, equalities = Region.everywhere(), np.empty((0, len(logged)))
        if rows.constraints:
            self.inputs = replace(self.inputs, x=_feasible_start(rows, logged))
            self.region, equalities = rows.region(~rows.is_solved), rows.linear[0][rows.is_solved]
        self.domain, self.chart = self.inputs, None
        if logged.any() or len(equalities):
            self.chart = Chart.of(self.inputs, equalities, logged)
            self.domain, self.region = self.chart.domain(), _charted(self.region, self.chart)
            if max_step is not None:
                self.max_step = self.chart.steps(max_step)

    def prices(self, of_sides: Array) -> Array:
        """For each row. Off a linear equality nothing is run, so its price is unknown."""
        rows = self.rows
        if not rows.constraints:
            return np.empty(0)
        row, _ = rows.sides(~rows.is_solved)
        found = of_sides[: len(row)] if len(of_sides) else np.full(len(row), np.nan)
        return np.where(rows.is_solved, np.nan, np.bincount(row, found, len(rows.is_solved)))


def _charted(region: Region, chart: Chart) -> Region:
    """In the chart's coordinates, and with the bounds of the inputs that are none of them."""
    inputs = chart.inputs
    ends = np.column_stack([inputs.low, inputs.high])
    is_solved = ~np.isin(np.arange(len(inputs.x)), chart.sources)
    column, is_upper = np.nonzero(np.isfinite(ends) & is_solved[:, None])
    sign, bound = 2 * is_upper - 1, ends[column, is_upper]
    rounding = _LAST_DIGITS * (np.abs(bound) + np.abs(inputs.x).sum())

    def excess(coordinates: Array) -> Array:
        x = chart.to_inputs(coordinates)
        return np.hstack([region.excess(x), sign * (x[:, column] - bound) - rounding])

    return Region(
        excess,
        np.append(region.is_equality, np.zeros(len(column), bool)),
        np.append(region.is_hard, np.ones(len(column), bool)),
        np.append(region.tolerance, rounding),
    )


def _feasible_start(rows: Rows, logged: Array) -> Array:
    """x0, or a point near it that meets every constraint."""
    domain, region = rows.domain, rows.region(np.ones(len(rows.tolerance), bool))
    if region.allows(domain.x[None])[0]:
        return domain.x
    names = rows.each("names")
    if not len(domain.x):
        raise ValueError(_no_point(names[rows.broken(domain.x)], domain, is_sure=True))
    # A logarithm needs room above 0.
    domain = replace(domain, low=np.where(logged, domain.low.clip(domain.x * 1e-6), domain.low))
    slopes, is_linear = rows.linear
    ends = [rows.each(end) - rows.values(domain.x[None])[0] for end in ("lb", "ub")]

    def meet(chosen: Array) -> Array | None:
        return _nearest(domain, rows.widths, slopes[chosen], *(end[chosen] for end in ends))

    if (on_linear := meet(is_linear)) is None:
        blamed = is_linear.copy()
        for row in np.flatnonzero(is_linear):  # leave out each that the conflict does not need
            blamed[row] = False
            blamed[row] = meet(blamed) is not None
        raise ValueError(_no_point(names[blamed], domain, is_sure=True))
    metric, relaxed = (
        Ellipsoid.along_axes(rows.widths, may_turn=False),
        replace(domain, integrality=None),
    )
    for start in (domain.x, on_linear, *rows.trials):
        x = region.projected(start, relaxed, metric)
        if x is not None and domain.is_whole.any():
            x = _rounded(region, replace(domain, x=x), metric)
        if x is not None:
            return x
    raise ValueError(_no_point(names[rows.broken(on_linear)], domain, is_sure=False))


def _rounded(region: Region, domain: Domain, metric: Ellipsoid) -> Array | None:
    """A feasible whole point near the domain's own, by outer approximation."""
    x, cuts = domain.x, []
    for _ in _TRIAL_DISTANCES:
        slopes = region.jacobian(x, domain, metric.widths)
        room = slopes @ (x - domain.x) - region.excess(x[None])[0]
        cuts.append((slopes, np.where(region.is_equality, room, -np.inf), room))
        if (nearest := _nearest(domain, metric.widths, *map(np.concatenate, zip(*cuts)))) is None:
            break
        if (found := region.projected(x := nearest, domain, metric)) is not None:
            return found
    return None


def _nearest(domain: Domain, widths: Array, slopes: Array, lb: Array, ub: Array) -> Array | None:
    """The point with ``lb <= slopes @ move <= ub`` whose moves, in widths, add up to least."""
    p, whole = len(domain.x), domain.is_whole
    origin, units = np.where(whole, np.round(domain.x), domain.x), np.where(whole, 1, widths)
    shift, scaled, identity = slopes @ (origin - domain.x), slopes * units, np.eye(p)
    norms = np.abs(scaled).max(axis=1, initial=0)
    norms[norms == 0] = 1
    found = optimize.milp(
        np.append(np.zeros(p), units / widths),
        integrality=np.append(whole, np.zeros(p)),
        bounds=optimize.Bounds(
            np.append((domain.low - origin) / units, np.zeros(p)),
            np.append((domain.high - origin) / units, np.full(p, np.inf)),
        ),
        constraints=optimize.LinearConstraint(
            np.block(
                [[scaled / norms[:, None], 0 * scaled], [identity, identity], [-identity, identity]]
            ),
            np.append((lb - shift) / norms, np.zeros(2 * p)),
            np.append((ub - shift) / norms, np.full(2 * p, np.inf)),
        ),
        options={"node_limit": _MILP_NODES},
    )
    if found.x is None:
        return None
    x = origin + units * found.x[:p]
    return np.where(whole, np.round(x), x).clip(domain.low, domain.high)


def _no_point(names: Array, domain: Domain, *, is_sure: bool) -> str:
    point = "point of whole numbers" if domain.is_whole.any() else "point"
    where = " within the bounds" * bool(np.isfinite([domain.low, domain.high]).any())
    which = " and ".join(names) or "the constraints"
    if is_sure:
        return (
            f"No {point}{where} meets {which}: the problem is infeasible. Check limits and signs."
        )
    return (
        f"No feasible {point} was found{where}: {which} may contradict the other constraints, or "
        "cannot be met. Check limits and signs, or give an x0 that meets them all."
    )
