"""Finding a start that meets the known constraints, near a user's x0 that does not.

The known constraints are ``lb <= values(x) <= ub`` for an exact function of the inputs, and a *row*
is one component of that inequality. The simulator is not run here. Distances are measured in
*widths*, which are the inputs' typical moves in the first round of the search.

A mixed-integer linear program finds the nearest point that meets the linear rows, or proves that
there is none. Newton's method then moves a point onto all the rows, with integer inputs treated as
real. It is tried from x0, from the program's answer, and then from random points. Integer inputs
are rounded last. If no point is found, a ValueError names the rows that could not be met.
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

_INFEASIBLE = 2  # SciPy's milp returns this status when it has proved that there is no solution.


def feasible_start(rows: KnownRows, logged: Array) -> Array:
    """Return the free inputs of x0 if they meet every row, and otherwise a point nearby that does.

    The mask `logged` marks the inputs that are searched on a logarithmic scale. They must stay
    positive, and are kept above a millionth of their values in x0.
    """
    domain, feasible = rows.domain, rows.feasible_set(np.ones_like(rows.is_linear))
    if feasible.allows(domain.x[None]).all():
        return domain.x
    if not len(domain.x):  # The bounds fix every input, so there is no other point to try.
        raise _no_point(rows, rows.broken(domain.x), is_proved=True)
    domain = replace(domain, low=np.where(logged, domain.low.clip(domain.x * 1e-6), domain.low))
    linear = rows.slopes, rows.lb - rows.at_start, rows.ub - rows.at_start

    def meet(chosen: Array) -> tuple[Array | None, bool]:
        """Return the answer of `_nearest` under only those linear rows that `chosen` marks."""
        return _nearest(domain, rows.widths, *(part[chosen] for part in linear))

    on_linear, is_proved = meet(rows.is_linear)
    if on_linear is None:
        blamed = rows.is_linear.copy()
        # The error names only rows that the contradiction needs. Each row is dropped in turn, and
        # is put back unless the others are still proved to have no solution.
        for row in np.flatnonzero(blamed & is_proved):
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
    """Return a feasible point near ``domain.x`` whose integer inputs are whole, or else None.

    The method is outer approximation. Each pass linearizes the constraints at the last point, adds
    them to a mixed-integer linear program, and solves it. The real inputs of that solution are then
    moved to meet the true constraints, if they can be.
    """
    x, cuts = domain.x, []
    for _ in settings.TRIAL_DISTANCES:  # Only their number is used, as a limit on the passes.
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
    """Return the nearest x in the domain with ``lb <= slopes @ (x - domain.x) <= ub``, and a flag.

    The distance is ``sum(abs(x - origin) / widths)``, where the origin is ``domain.x`` with its
    integer inputs rounded. If no point is found, the first result is None, and the flag says
    whether the solver proved that there is none.

    To make the distance linear, each input has two variables that are not negative: its move up and
    its move down. Real inputs move in units of their widths, and integers in units of 1.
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
    """Return the error that no point meets the rows that `blamed` marks.

    `is_proved` says that there is no such point, and not only that none was found.
    """
    point = "point of whole numbers" if rows.domain.is_whole.any() else "point"
    where = " within the bounds" if np.isfinite([rows.domain.low, rows.domain.high]).any() else ""
    which = " and ".join(rows.names[blamed]) or "the constraints"
    return ValueError(
        f"No {point}{where} meets {which}: the problem is infeasible. Check limits and signs."
        if is_proved
        else f"No feasible {point} was found{where} that meets {which}, though the search for one "
        "was not complete. Check limits and signs, or give an x0 that meets all the constraints."
    )
