"""Candidate kinks and roughness, for functions that are not smooth near the point x.

`hypotheses` adds each candidate to a smooth Gaussian process, and the data then weigh it against
the others. The candidates' places and sizes are read from the *contrasts*, which are the
differences of values measured at s steps along each of b *slices* (outputs along directions).
Below, t is the offset from x.

A *kink* at the offset c adds ``size * z1 * (|t| - |c|) + shift * z2`` beyond c, on that side of x
alone, for standard normal z1 and z2. *Roughness* is fine detail that repeats exactly, such as
rounding. That of kind 0, 1 or 2 is white noise, Brownian motion or the integral of Brownian motion
in t. Its standard deviation is about ``size * |t| ** max(kind - 1/2, 0)``.

Each function returns m candidates as a ``(6, b, m)`` array. Its first axis holds the fields
`roughness`, `rough_size`, `kink_place`, `kink_size` and `kink_shift` of `kernels.Hypotheses`, and
then the prior weight.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.settings import EVIDENCE, PRIOR, SEARCH


def kinks(contrasts: Contrasts) -> Array:
    """Propose a change of slope on either side of x, in the gap before each step."""
    far, width = contrasts.distance, contrasts.distance.copy()
    width[:, 1:] -= far[:, :-1]
    # The change of slope may be as large as the quotients on either side of the gap allow.
    # `most` is the largest half-difference of values that each step's noise allows.
    middle, slopes = far - width / 2, 2 * contrasts.most / far
    slopes[:, :-1] = np.maximum(slopes[:, :-1], slopes[:, 1:])
    # The prior is about uniform in the log of the distance, but is flat in the distance itself
    # within a quarter of the widest step.
    priors = PRIOR.kink_density * width / (middle + far[:, -1:] / 4)
    # The kink is put in the middle of its gap. Its true place is uniform over the gap, which shifts
    # all the values beyond it by an amount with this standard deviation.
    none, shifts = np.zeros_like(far), slopes * width / 12**0.5
    place = middle.repeat(2, axis=1)
    place[:, ::2] *= -1
    none, slopes, shifts, priors = np.repeat([none, slopes, shifts, priors], 2, axis=2)
    return np.array([none, none, place, slopes, shifts, priors])


def roughness(contrasts: Contrasts) -> Array:
    """Propose roughness of each kind up to the derivative's degree, at several sizes.

    A combination of the difference quotients at three neighbouring steps cancels the derivative and
    the leading term of the bias. What is left counts as roughness if the measured noise does not
    explain it. These are the differences of ECnoise ([MW]_), on unevenly spaced points. There are
    no candidates if no slice shows any roughness.

    Roughness is sought only where some change stands far above the noise, since it could not show
    otherwise, and not along an integer input, whose steps are all whole.
    """
    (b, s), is_suspect = contrasts.count.shape, contrasts.has_strong_signal & ~contrasts.is_integer
    if s < 3 or not is_suspect.any():
        return np.zeros((6, b, 0))
    triples = np.arange(3) + np.arange(s - 2)[:, None]
    # A central step has two contrasts, the odd and the even part of its changes, and a one-sided
    # step has only the first. Each is divided by its `terms` to make a quotient. These are what a
    # derivative of 1 adds to it: of the degree sought for the first, and of the other degree for
    # the second.
    terms = np.stack([contrasts.terms[..., 0], contrasts.of_power(3 - contrasts.degree)[..., 1]], 2)
    parts = contrasts.mean, terms, contrasts.stderr, contrasts.is_present
    # For a second derivative both of a step's contrasts are examined, since the second difference
    # may cancel roughness that the first difference shows.
    mean, terms, error, present = (part[:, triples, : contrasts.degree] for part in parts)
    # A quotient's leading bias goes as the step squared if it is central, and else as the step.
    bias = contrasts.distance[:, triples, None] ** (1 + contrasts.is_present[:, triples, 1:])
    weights = (bias[:, :, [2, 0, 1]] - bias[:, :, [1, 2, 0]]) / np.where(present, terms, 1)
    weights /= np.hypot.reduce(weights, axis=2, keepdims=True) + 1e-300
    sizes = np.abs((weights * mean).sum(axis=2))
    stderr = np.hypot.reduce(weights * error, axis=2)
    shows = present.all(axis=2) & (sizes > EVIDENCE.significant * stderr)
    # Roughness that is well above the noise is believed only if there is also evidence that the
    # function moves in jumps.
    weak = SEARCH.small_grain * contrasts.deviation[:, None, None]
    shows &= contrasts.may_be_staircase[:, None, None] | (sizes < weak)
    sizes, shows = (sizes * shows).max(axis=2), shows.any(axis=2)
    n_seen = (shows.sum(axis=1) * is_suspect)[:, None, None]
    if not n_seen.any():
        return np.zeros((6, b, 0))

    # For each kind, the candidate sizes are quantiles of those that the triples show. The lowest
    # is reduced by a factor, since a smooth part may have made all of them too large.
    kinds, (levels, factors) = np.arange(contrasts.degree + 1)[:, None], PRIOR.rough_sizes
    sizes = sizes[:, None] / contrasts.distance[:, None, :-2] ** np.maximum(kinds - 0.5, 0)
    sizes = np.sort(np.where(shows[:, None], sizes, np.inf))
    sizes = np.take_along_axis(sizes, (n_seen * levels).astype(int), axis=2)
    sizes = np.where(n_seen, sizes * factors, 0)
    prior = np.where(contrasts.is_exact[:, None, None], PRIOR.rough_if_exact, PRIOR.rough_if_noisy)
    prior = prior * (PRIOR.size_density * (n_seen > 0))
    return np.reshape(np.broadcast_arrays(kinds, sizes, 0, 0, 0, prior), (6, b, -1))
