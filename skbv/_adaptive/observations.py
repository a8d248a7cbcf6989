"""Everything measured along one coordinate, reduced to noisy linear readings of the function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from skbv._typing import Array

_ARRAYS = ("offsets", "coefficients", "mean", "count", "variance", "floor")


class Moments:
    """The running count, mean and sum of squares of a stream of arrays, ignoring NaN."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.table = np.zeros((3, *shape))

    def add(self, samples: Array) -> None:
        # NumPy reduces fastest along the last axis. Measuring from one of the samples keeps the
        # spread of equal samples exactly 0.
        origin = samples[0]
        centred = np.subtract(samples.transpose(1, 2, 0), origin[..., None], order="C")
        count, total = np.full(origin.shape, len(samples)), centred.sum(axis=-1)
        if np.isnan(total).any():
            count, origin = (~np.isnan(samples)).sum(axis=0), np.nan_to_num(np.fmax.reduce(samples))
            centred = np.nan_to_num(samples - origin).transpose(1, 2, 0)
            total = centred.sum(axis=-1)
        offset = total / np.maximum(count, 1)
        squares = np.maximum(np.einsum("ckn,ckn->ck", centred, centred) - total * offset, 0)
        old_count, old_mean, old_squares = self.table
        shift, share = origin + offset - old_mean, count / np.maximum(old_count + count, 1)
        old_squares += squares + shift**2 * old_count * share
        old_mean += shift * share
        old_count += count


@dataclass(frozen=True)
class Readings:
    """n readings of one output: ``coefficients @ f(x + offsets)``, plus noise."""

    offsets: Array  # (n, e)
    coefficients: Array  # (n, e)
    mean: Array  # (n,)
    count: Array  # 0 for a reading that could be taken next
    variance: Array  # of one run
    floor: Array  # the variance of rounding errors, which no averaging removes
    dof: float  # behind the variances
    degrees: range  # of the polynomial terms that are left free; the last is the target's

    def __getitem__(self, rows: Array) -> Readings:
        return replace(self, **{name: getattr(self, name)[rows] for name in _ARRAYS})

    def joined(self, other: Readings) -> Readings:
        width = max(self.offsets.shape[1], other.offsets.shape[1])
        fields: dict[str, Any] = {}
        for name in _ARRAYS:
            parts = [getattr(self, name), getattr(other, name)]
            if parts[0].ndim == 2:
                parts = [np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts]
            fields[name] = np.concatenate(parts)
        return replace(self, **fields)

    @property
    def noise(self) -> Array:
        """The variance of each mean."""
        return self.variance / np.maximum(self.count, 1e-9) + self.floor

    @property
    def reach(self) -> float:
        return float(np.abs(self.offsets).max())

    def read(self, values: Array) -> Array:
        """The readings of functions whose values at `offsets` are on the last two axes."""
        return (values * self.coefficients).sum(axis=-1)

    def monomials(self, degrees: range) -> Array:
        """``(n, len(degrees))`` readings of the powers of ``offset / reach``."""
        return self.read((self.offsets / self.reach) ** np.array(degrees)[:, None, None]).T

    def misfits(self, last_degree: int) -> tuple[Array, int]:
        """The chi-square left by 0, 1, ... polynomial terms, and how many terms the data allow."""
        terms = self.monomials(range(self.degrees.start, last_degree + 1))
        columns = np.column_stack([terms, self.mean]) * self.noise[:, None] ** -0.5
        triangle = lapack.dgeqrf(columns)[0]
        n, size = terms.shape
        squares = np.zeros(size + 1)
        squares[: min(n, size + 1)] = triangle[: size + 1, -1] ** 2
        return np.cumsum(squares[::-1])[::-1], min(n, size)
