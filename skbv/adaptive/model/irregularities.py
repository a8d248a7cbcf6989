"""The kinks and the roughness that a slice's contrasts suggest.

Each function gives ``(6, b, m)``: the last five fields of `Hypotheses`, and then the priors.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import SIGNIFICANT, Contrasts
from skbv.adaptive.settings import SEARCH

SIZE_DENSITY = 0.08  # the prior for each e-fold of an amplitude, or of any other size
_KINK_DENSITY = 0.04  # on each side, for each e-fold of distance
# Rounding and tolerances are common in oracles that repeat exactly, and seldom show through noise.
_ROUGH_IF_EXACT, _ROUGH_IF_NOISY = 0.3, 0.02
# Quantiles of the sizes that were seen, and factors. A smooth part may hide it at all steps so far.
_ROUGH_SIZES = np.array([[0, 0.2, 0.5, 0.8], [0.2, 1, 1, 1]])


def kinks(contrasts: Contrasts) -> Array:
    """A change of slope on either side, in the gap before each step."""
    far, width = contrasts.distance, contrasts.distance.copy()
    width[:, 1:] -= far[:, :-1]
    middle, slopes = far - width / 2, 2 * contrasts.most / far
    slopes[:, :-1] = np.maximum(slopes[:, :-1], slopes[:, 1:])
    priors = _KINK_DENSITY * width / (middle + far[:, -1:] / 4)
    # The kink's place within its gap is unknown, which shifts the values beyond.
    none, shifts = 0 * far, slopes * width / 12**0.5
    both = np.array([none, none, middle, slopes, shifts, priors]).repeat(2, axis=2)
    both[2, :, ::2] *= -1
    return both


def roughness(contrasts: Contrasts) -> Array:
    """Of each kind, and sized by what the leading bias misses in three neighbouring quotients.

    These are the differences of ECnoise ([MW]_), on unevenly spaced points. They count where the
    noise that was measured does not explain them.
    """
    (b, s), is_suspect = contrasts.count.shape, contrasts.has_strong_signal & ~contrasts.is_integer
    if s < 3 or not is_suspect.any():
        return np.zeros((6, b, 0))
    triples = np.arange(3) + np.arange(s - 2)[:, None]
    terms = np.stack([contrasts.terms[..., 0], contrasts.of_power(3 - contrasts.degree)[..., 1]], 2)
    parts = contrasts.mean, terms, contrasts.stderr, contrasts.is_present
    # A second difference may cancel the roughness that the first beside it shows, so both count.
    mean, terms, error, present = (part[:, triples, : contrasts.degree] for part in parts)
    bias = contrasts.distance[:, triples, None] ** (1 + contrasts.is_present[:, triples, 1:])
    weights = (bias[:, :, [2, 0, 1]] - bias[:, :, [1, 2, 0]]) / np.where(present, terms, 1)
    weights /= np.hypot.reduce(weights, axis=2, keepdims=True) + 1e-300
    sizes = np.abs((weights * mean).sum(axis=2))
    shows = present.all(axis=2) & (sizes > SIGNIFICANT * np.hypot.reduce(weights * error, axis=2))
    weak = SEARCH.faint_grain * contrasts.deviation[:, None, None]
    shows &= contrasts.may_be_staircase[:, None, None] | (sizes < weak)
    sizes, shows = (sizes * shows).max(axis=2), shows.any(axis=2)
    n_seen = (shows.sum(axis=1) * is_suspect)[:, None, None]
    if not n_seen.any():
        return np.zeros((6, b, 0))

    kinds, (levels, factors) = np.arange(contrasts.degree + 1)[:, None], _ROUGH_SIZES
    sizes = sizes[:, None] / contrasts.distance[:, None, :-2] ** np.maximum(kinds - 0.5, 0)
    sizes = np.sort(np.where(shows[:, None], sizes, np.inf))
    found = np.zeros((6, b, len(kinds), len(levels)))
    found[0], found[1] = kinds, np.take_along_axis(sizes, (n_seen * levels).astype(int), axis=2)
    found[1] = np.where(n_seen, found[1] * factors, 0)
    found[5] = np.where(contrasts.is_exact[:, None, None], _ROUGH_IF_EXACT, _ROUGH_IF_NOISY)
    found[5] *= SIZE_DENSITY * (n_seen > 0)
    return found.reshape(6, b, -1)
