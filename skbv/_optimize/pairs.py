"""The runs around one iterate."""

from dataclasses import dataclass

import numpy as np

from skbv._typing import Array

_LEVELLING = 0.65  # of a parabola's rise


@dataclass(frozen=True)
class Pairs:
    """Evaluations at ``centre ± frame @ move``, failed ones left out."""

    moves: Array  # (n, p)
    radii: Array  # (n,)
    is_outer: Array  # (n,)
    odd: Array  # half their difference
    even: Array  # their mean, less the value at the centre
    centre: Array  # the values at the centre
    shares_centre: bool  # whether one noisy mean was taken off every even part

    def centre_error(self, noise: float) -> float:
        """The variance that all even parts share, given that of an odd part."""
        return self.shares_centre * 2 * noise / len(self.centre)

    def levelling(self, noise: list[float]) -> float:
        """By how many standard errors the outer runs rise less than a parabola would.

        A function that levels off is a danger, since runs on its plateau see nothing.
        """
        groups = ~self.is_outer, self.is_outer
        if not all(rows.any() for rows in groups):
            return 0.0
        inner, outer = (self.even[rows] for rows in groups)
        lengths = [np.mean(self.moves[rows] ** 2) for rows in groups]
        factor = _LEVELLING * lengths[1] / lengths[0]
        variance = factor**2 * max(noise[0], inner.var()) / len(inner)
        variance += max(noise[1], outer.var()) / len(outer)
        variance += (factor - 1) ** 2 * self.centre_error(noise[0])
        shortfall = factor * inner.mean() - outer.mean()
        return float(np.sign(inner.mean() + outer.mean()) * shortfall / np.sqrt(variance))
