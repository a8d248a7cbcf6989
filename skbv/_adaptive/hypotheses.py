"""What the function might look like along one coordinate, as Gaussian-process priors.

Each hypothesis is a free polynomial, whose last coefficient is the target, plus a random
remainder that has no Taylor terms up to that degree. Offsets are in units of the widest one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from skbv._typing import Array

# Squared-exponential kernels at these lengths are the building blocks of every smooth kernel.
LENGTHS = 2.0 ** np.arange(4, -7, -1.0)
KINK_AT_X, JUMP_AT_X = -2, -1  # places among the breaks
_KINK_PRIOR = 0.1
_BOWL_PRIOR = 0.03


@dataclass(frozen=True)
class Family:
    """Smooth hypotheses, one for each row."""

    mixtures: Array  # (h, lengths)
    log_prior: Array
    warped: Array
    may_break: Array  # whether to try it with a kink or a jump as well


@cache
def smooth_family(n_lengths: int, with_warp: bool) -> Family:
    rows = []
    for warped in (False, True)[: 1 + with_warp]:
        for length in LENGTHS[1:n_lengths]:
            sharpness = (length / LENGTHS) ** 2
            kinds = [
                (sharpness == 1, 1.0),  # squared exponential: smooth everywhere, like a sine
                (sharpness * np.exp(-sharpness), 1.0),  # rational quadratic: poles off the axis
                (sharpness**-2.5 * np.exp(-2.5 / sharpness), 0.3),  # Matérn 5/2: two derivatives
            ]
            for kind, (mixture, prior) in enumerate(kinds[: 3 - warped]):
                # Lengths far beyond the steps all say much the same, so each counts for less.
                log_prior = math.log(prior / math.sqrt(max(length, 1)))
                rows.append((mixture / mixture.sum(), log_prior, warped, not (kind or warped)))
    return Family(*map(np.array, zip(*rows)))


def warp(t: Array, below: float, above: float) -> Array:
    """A coordinate in which both bounds are infinitely far, with slope 1 at 0.

    Rates, prices and shares tend to act through their logarithm or log-odds.
    """
    return (np.log1p(t / below) - np.log1p(-t / above)) / (1 / below + 1 / above)


def remainder_kernels(t: Array, degree: int) -> Array:
    """``(lengths, n, n)`` covariances of a process less its Taylor polynomial at 0.

    Subtracting the polynomial's covariance would cancel all precision at long lengths. Instead,
    write the kernel as ``E(s) E(t) exp(s t)`` with ``E(s) = exp(-s² / 2)``, and expand.
    """
    s = t / LENGTHS[:, None]
    half = s * s / 2
    fall = np.expm1(-half)
    if degree == 1:
        terms = [fall, s * fall]
    else:
        rest = np.where(half < 1e-3, half**2 / 2 * (1 - half / 3 + half**2 / 12), fall + half)
        terms = [rest, s * fall, s * s * fall / math.sqrt(2)]
    low_order = np.stack(terms, axis=2)

    product = s[:, :, None] * s[:, None, :]
    envelope = (1 + fall)[:, :, None] * (1 + fall)[:, None, :]
    series = np.ones_like(product)
    for power in range(degree + 8, degree + 1, -1):
        series *= product
        series /= power
        series += 1
    series *= product * product / 2 if degree == 1 else product * product * product / 6
    head = 1 + product if degree == 1 else 1 + product * (1 + product / 2)
    whole = np.exp(np.maximum(product - half[:, :, None] - half[:, None, :], -200))
    tail = np.where(np.abs(product) < 0.1, envelope * series, whole - envelope * head)
    return tail + low_order @ low_order.swapaxes(1, 2)


def breaks(t: Array, seen: Array, *, bowl: bool) -> tuple[Array, Array]:
    """Ways for smoothness to end: ``(2, breaks, *t.shape)`` features, and log priors.

    There is a kink in each gap between the `seen` offsets, as likely as the gap is wide. Past the
    gap it adds a slope, and a shift for its unknown place. The last two are at x itself.
    With `bowl`, the first is no break but an even polynomial.
    """
    ends = np.unique(np.append(seen, 0))
    middles, widths = ((ends[1:] + ends[:-1]) / 2)[:, None, None], np.diff(ends)[:, None, None]
    beyond = np.maximum(t * np.sign(middles) - np.abs(middles), 0)
    slopes = np.concatenate([2 * beyond, [2 * np.abs(t), t > 0]])
    shifts = np.concatenate([(beyond > 0) * widths / math.sqrt(3), [0 * t, t < 0]])
    priors = _KINK_PRIOR * widths.ravel() / 2
    if bowl:
        # Paired differences can be so precise that a symmetric bowl would pass for a kink at x.
        slopes, shifts = np.concatenate([[t**2], slopes]), np.concatenate([[t**4], shifts])
        priors = np.append(_BOWL_PRIOR, priors)
    at_x = 1e-3 if ends[0] < 0 < ends[-1] else 1e-300
    return np.stack([slopes, shifts]), np.log([*priors, at_x, at_x])
