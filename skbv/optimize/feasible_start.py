"""A start that meets the known constraints, near an x0 that does not.

A mixed-integer linear program finds the nearest point on the linear rows, or proves that there is
none. Newton's method then meets the other rows, from several starts if need be.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.descent.feasible_set import FeasibleSet
from skbv.optimize.known_constraints import KnownRows
from skbv.optimize.surrogate.ellipsoid import Ellipsoid

_INFEASIBLE = 2  # the status of SciPy's milp when it has proved so


def feasible_start(rows: KnownRows, logged: Array) -> Array:
    """Return x0, or a point near it that meets every row. `logged` inputs stay above 0."""
    domain, feasible = rows.domain, rows.feasible_set(np.ones_like(rows.is_linear))
    if feasible.allows(domain.x[None]).all():
        return domain.x
    if not len(domain.x):
        raise _no_point(rows, rows.broken(domain.x), is_proved=True)
    domain = replace(domain, low=np.where(logged, domain.low.clip(domain.x * 1e-6), domain.low))
    linear = rows.slopes, rows.lb - rows.at_start, rows.ub - rows.at_start

    def meet(chosen: Array) -> tuple[Array | None, bool]:
        """Return what `_nearest` does for the chosen linear rows."""
        return _nearest(domain, rows.widths, *(part[chosen] for part in linear))

    on_linear, is_proved = meet(rows.is_linear)
    if on_linear is None:
        blamed = rows.is_linear.copy()
        for row in np.flatnonzero(blamed & is_proved):  # Only rows that the proof needs are named.
            blamed[row] = False
            blamed[row] = not meet(blamed)[1]
        raise _no_point(rows, blamed, is_proved=is_proved)
    metric = Ellipsoid.along_axes(rows.widths, may_rotate=False)
    for start in (domain.x, on_linear, *rows.trials):
        x = feasible.projected(start, replace(domain, integrality=None), metric)
        if x is not None and domain.is_whole.any():
            x = _rounded(feasible, replace(domain, x=x), metric)
        if x is not None:
            return x
    raise _no_point(rows, rows.broken(on_linear), is_proved=False)


def _rounded(feasible: FeasibleSet, domain: Domain, metric: Ellipsoid) -> Array | None:
    """Return a feasible integer point near ``domain.x``, if outer approximation finds one.

    Each pass adds the rows, linearized at the last point, to a mixed-integer linear program.
    """
    x, cuts = domain.x, []
    for _ in settings.TRIAL_DISTANCES:
        excess, slopes = feasible.linearize(x, domain, metric.widths)
        room = slopes @ (x - domain.x) - excess
        cuts.append((slopes, np.where(feasible.is_equality, room, -np.inf), room))
        nearest, _ = _nearest(domain, metric.widths, *map(np.concatenate, zip(*cuts)))
        if nearest is None:
            break
        if (found := feasible.projected(x := nearest, domain, metric)) is not None:
            return found
    return None


def _nearest(
    domain: Domain, widths: Array, slopes: Array, lb: Array, ub: Array
) -> tuple[Array | None, bool]:
    """Return the point with ``lb <= slopes @ move <= ub`` whose moves, in widths, add up to least.

    If it finds none, the second result says whether it proved that there is none. The variables of
    the program are the moves up and the moves down, from the start with its integers rounded.
    """
    is_integer = domain.is_whole
    origin = np.where(is_integer, domain.x.round(), domain.x)
    units = np.where(is_integer, 1, widths)
    shift, scaled = slopes @ (origin - domain.x), slopes * units
    norms = abs(scaled).max(axis=1, initial=0)
    norms[norms == 0] = 1
    rows = np.vstack([scaled / norms[:, None], np.eye(len(units))])
    low, high = (
        np.append((end - shift) / norms, (bound - origin) / units)
        for end, bound in ((lb, domain.low), (ub, domain.high))
    )
    found = optimize.milp(
        np.tile(units / widths, 2),
        integrality=np.tile(is_integer, 2),
        constraints=(np.hstack([rows, -rows]), low, high),
        options={"node_limit": settings.MILP_NODES},
    )
    if found.x is None:
        return None, found.status == _INFEASIBLE
    x = origin + units * np.subtract(*np.split(found.x, 2))
    return np.where(is_integer, x.round(), x).clip(domain.low, domain.high), False


def _no_point(rows: KnownRows, blamed: Array, *, is_proved: bool) -> ValueError:
    """Return the error that no point meets the `blamed` rows."""
    point = "point of whole numbers" if rows.domain.is_whole.any() else "point"
    where = " within the bounds" if np.isfinite([rows.domain.low, rows.domain.high]).any() else ""
    which = " and ".join(rows.names[blamed]) or "the constraints"
    return ValueError(
        f"No {point}{where} meets {which}: the problem is infeasible. Check limits and signs."
        if is_proved
        else f"No feasible {point} was found{where} that meets {which}, though the search for one "
        "was not complete. Check limits and signs, or give an x0 that meets all the constraints."
    )
