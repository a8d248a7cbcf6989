"""How far each run of a piloted row moves its input.

A run goes up and down by h, the pilot's step times a factor, within the bounds. A lone bound at the
distance d is often a pole. The move towards it is then ``h / (1 + h / d)``, so that both moves are
equal in the *warped* coordinate ``d log(distance to the bound)``, in which any power law is smooth.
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
    """Return the ``(m, p, s, 2)`` moves up and down, and the same in the warped coordinate.

    The domain's x holds the m rows, `side` is the strategy's, and the s `factors` ascend.
    """
    start: Any = domain.start
    x, reach, is_staircase = domain.x, domain.reach, start.grain.any(axis=0)
    main = start.steps / (PILOTED.one_sided_narrowing if side else 1)
    main = np.minimum(main, reach / np.where(is_staircase, 1, factors[-1]))
    main = np.maximum(main, domain.least_step / factors[0])
    steps = np.minimum(main[..., None] * factors, reach[..., None])
    steps[:, domain.is_whole] = 1

    def distances_to(low: Array, high: Array) -> Array:
        return np.stack([high - x, x - low], axis=2)

    distances = distances_to(domain.low, domain.high)
    room = distances * np.where(domain.is_whole, 1, TOWARDS_BOUND)[:, None]
    if start.extent is not None:
        # Beyond the data that it was fitted to, a tree model is flat.
        is_kept_in = is_staircase & (np.ptp(start.extent, axis=0) >= factors[0] * start.steps)
        room = np.where(is_kept_in[:, None], distances_to(*start.extent).clip(0, room), room)
    if side:
        # A one-sided strategy turns round only where a bound is in its way. Indexing by `::side`
        # puts its own side first.
        ahead, behind = np.moveaxis(room[..., ::side], 2, 0)
        is_open = ahead >= np.minimum(steps[..., -1], behind)
        room = np.where(np.stack([is_open, ~is_open], axis=2)[..., ::side], room, 0)

    has_pole = np.isinf(distances).any(axis=2) & (distances.min(axis=2) >= main) & (not side)
    has_pole &= ~(is_staircase | domain.is_whole | (domain.least_step > 0))
    rates = np.nan_to_num(has_pole[..., None] / distances)[:, :, None]  # 1 / d towards a pole
    steps, origin = steps[..., None], x[..., None, None]
    moves = np.minimum(steps / (1 + steps * rates), room[:, :, None])
    moves = np.abs((origin + moves * [1, -1]) - origin)  # These are what x takes after rounding.
    signed = rates[..., ::-1] - rates
    return moves, np.where(signed, np.log1p(moves * signed) / signed, moves)
