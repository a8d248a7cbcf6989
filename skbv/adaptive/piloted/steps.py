"""How far each run of a piloted row moves its input.

A run goes up and down by the pilot's step times a factor of the pattern, within the bounds. A lone
bound at the distance d is often a pole. The move towards it is then ``h / (1 + h / d)``, so that
both moves are equal in the logarithm of the distance to it, in which any power law is smooth.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.settings import PILOTED
from skbv.inputs.domain import Domain
from skbv.stats.limits import TOWARDS_BOUND


@np.errstate(divide="ignore", invalid="ignore")
def moves_of(domain: Domain, side: int, pattern: Array) -> tuple[Array, Array]:
    """Return the ``(m, p, s, 2)`` moves up and down, and the same in the warped coordinate."""
    assert domain.start.steps is not None
    is_staircase, reach = np.any(domain.start.grain, axis=0), domain.reach
    main = domain.start.steps / (PILOTED.one_sided_narrowing if side else 1)
    main = np.minimum(main, reach / np.where(is_staircase, 1, pattern[-1]))
    main = np.maximum(main, domain.least_step / pattern[0])
    steps = np.minimum(main[..., None] * pattern, reach[..., None])
    steps[:, domain.is_whole] = 1

    x = domain.x
    distances = np.stack([domain.high - x, x - domain.low], axis=2)
    room = distances * np.where(domain.is_whole, 1, TOWARDS_BOUND)[:, None]
    if domain.start.extent is not None:
        # Beyond the data that it was fitted to, a tree model is flat.
        lowest, highest = domain.start.extent
        within = np.stack([highest - x, x - lowest], axis=2).clip(0)
        is_kept_in = is_staircase & (highest - lowest >= pattern[0] * domain.start.steps)
        room = np.where(is_kept_in[:, None], np.minimum(room, within), room)
    if side:
        # A one-sided strategy turns round only where a bound is in its way. Indexing by `::side`
        # puts its own side first.
        ahead, behind = np.moveaxis(room[..., ::side], 2, 0)
        is_open = ahead >= np.minimum(steps[..., -1], behind)
        room = np.where(np.stack([is_open, ~is_open], axis=2)[..., ::side], room, 0)

    has_pole = np.isinf(distances).any(axis=2) & (distances.min(axis=2) >= main) & (not side)
    has_pole &= ~(is_staircase | domain.is_whole | (domain.least_step > 0))
    rates = (has_pole[..., None] / distances)[:, :, None]
    moves = steps[..., None] / (1 + steps[..., None] * np.nan_to_num(rates))
    moves, origin = np.minimum(moves, room[:, :, None]), x[..., None, None]
    moves = np.abs((origin + moves * [1, -1]) - origin)  # These are what x takes after rounding.
    signed = np.nan_to_num(rates[..., ::-1] - rates)
    return moves, np.where(signed, np.log1p(moves * signed) / signed, moves)
