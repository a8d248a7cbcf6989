"""How far each run moves its input, at points that take their steps from a pilot.

A *run* is a pair of evaluations, one above x and one below. Normally it goes up and down by h,
which is the pilot's step for that input times one of a few factors. The moves are cut short by the
bounds, and by the *reach*, the furthest that any step may move the input. A one-sided strategy
moves in one direction only, and an integer input moves by 1.

If an input has a bound on one side only, at the distance d, the function often has a pole there, as
a logarithm has at 0. A central run then moves by h away from the bound, but only by
``h / (1 + h / d)`` towards it. Both moves are then equal in the *warped* coordinate
``d log(distance to the bound)``, in which any power law is smooth. That coordinate has a slope of
size 1 at x, so `piloted.regression` can fit the derivative in it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import PILOTED
from skbv.inputs.domain import Domain
from skbv.stats.limits import TOWARDS_BOUND


@np.errstate(divide="ignore", invalid="ignore")
def moves_of(domain: Domain, side: int, factors: Array) -> tuple[Array, Array]:
    """Return the moves up and down, both in the input's units and in the warped coordinate.

    Each array is ``(m, p, s, 2)``, for the m points in ``domain.x``, p inputs and the s `factors`,
    which must ascend. `side` is 0 for central differences, 1 for forward and -1 for backward ones.

    ``domain.start`` holds what the pilot found: the ``(p,)`` `steps`, the ``(2, p)`` `extent` or
    range of each column, and the ``(outputs, p)`` `grain`. The grain is above 0 where an output is
    a *staircase* in that input, with flat stretches between jumps, as a tree model is.
    """
    start: Any = domain.start
    x, reach, is_staircase = domain.x, domain.reach, start.grain.any(axis=0)
    # The main step is the one with the factor 1. It is limited so that the widest step is within
    # the reach, and the narrowest is at least `least_step`, which is the user's `min_step`. On a
    # staircase, only the main step itself need be within the reach.
    main = start.steps / (PILOTED.one_sided_narrowing if side else 1)
    main = np.minimum(main, reach / np.where(is_staircase, 1, factors[-1]))
    main = np.maximum(main, domain.least_step / factors[0])
    steps = np.minimum(main[..., None] * factors, reach[..., None])
    steps[:, domain.is_whole] = 1

    def distances_to(low: Array, high: Array) -> Array:
        return np.stack([high - x, x - low], axis=2)

    distances = distances_to(domain.low, domain.high)
    # A real input goes only a fixed share of the way to a bound, which may itself be a pole.
    room = distances * np.where(domain.is_whole, 1, TOWARDS_BOUND)[:, None]
    if start.extent is not None:
        # A tree model is flat beyond the data that it was fitted to. So on a staircase the runs
        # stay within the range of the input's column, unless that is less than the pilot's step
        # times the smallest factor.
        is_kept_in = is_staircase & (np.ptp(start.extent, axis=0) >= factors[0] * start.steps)
        room = np.where(is_kept_in[:, None], distances_to(*start.extent).clip(0, room), room)
    if side:
        # A one-sided strategy turns round only where a bound, or that range, is in its way.
        # Indexing by `::side` puts its own side first.
        ahead, behind = np.moveaxis(room[..., ::side], 2, 0)
        is_open = ahead >= np.minimum(steps[..., -1], behind)
        room = np.where(np.stack([is_open, ~is_open], axis=2)[..., ::side], room, 0)

    # The coordinate is warped only for central runs whose main step is no wider than the distance
    # to the bound, and not for a staircase, an integer or an input with a `min_step`.
    has_pole = np.isinf(distances).any(axis=2) & (distances.min(axis=2) >= main) & (not side)
    has_pole &= ~(is_staircase | domain.is_whole | (domain.least_step > 0))
    rates = np.nan_to_num(has_pole[..., None] / distances)[:, :, None]  # 1 / d towards a pole
    steps, origin = steps[..., None], x[..., None, None]
    moves = np.minimum(steps / (1 + steps * rates), room[:, :, None])
    # Adding a move to x rounds it, and the quotients must divide by the distance really moved.
    moves = np.abs((origin + moves * [1, -1]) - origin)
    # `signed` is 1 / d for a move away from the pole and -1 / d for one towards it, so the last
    # line gives each move's size in ``d log(distance to the bound)``. It is 0 where nothing warps.
    signed = rates[..., ::-1] - rates
    return moves, np.where(signed, np.log1p(moves * signed) / signed, moves)
