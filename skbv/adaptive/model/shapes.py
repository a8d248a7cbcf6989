"""Gaussian priors for the smooth part of a function near x, such as a polynomial, a wave or a peak.

Each prior is called a *shape*. It is a finite sum of basis functions with normal coefficients, at
length scale 1 and amplitude 1. The *target* is the function's derivative at 0, of degree q = 1 or
2. `remainders` gives what is left of a shape beyond its Taylor polynomial, conditional on the
target, and `kernels` builds covariances from that.

A smooth function's Taylor series is governed by its nearest singularity z in the complex plane. So
a shape is a random power series in the Box-Cox transform w of u, the offset from x in length
scales:

    w = z ((1 + u / z) ** order - 1) / order = u + (order - 1) u² / (2 z) + ...
    g(u) = Re sum(c_k growth ** (k - 1) w ** k / sqrt(k!), k = 1..8) + details + trend,

where the real and imaginary parts of each c_k are standard normal, and z, order and growth are
constants of the shape. Order 1 gives polynomials, 0 the arctangent, and -1 peaks. With a large
negative order, and z about as far up the imaginary axis, w is a slowly damped wave.

The *trend* is a normal multiple of ``u**q / q``. The *details* are small normal multiples of four
features at x that are narrower than the rest: a step ``tanh(v)``, a wiggle ``v exp(-v²)``, and two
bumps ``1 - exp(-v²)`` of different widths, where v is a multiple of u.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.settings import PRIOR

_TERMS = np.arange(1, 9)
# The power laws have these exponents, where 0 is the logarithm.
_POWERS = 0, -1, -0.5, 0.25, 0.5, 0.75, 0.95, 1.5


class Shape(NamedTuple):
    """The constants of the module's equations for one shape."""

    prior: float  # its weight among the shapes
    growth: float  # Term k has the deviation ``growth ** (k - 1) / sqrt(k!)``.
    order: float = 1
    singularity: complex = 1j  # z
    trend: float = 0  # the standard deviation of the trend's coefficient
    is_real: bool = False  # It takes only the real part of w, and so levels off.
    is_ramp: bool = False  # One factor w of each term is u, so it ends in two straight lines.
    is_symmetric: bool = False  # It is odd about x for a slope, or even for a curvature.
    finer: float = 2.0  # Its details are this many times narrower than its length.
    power: float = np.nan  # the exponent, if it is a power law in the distance to a bound (`warps`)


# The priors and growths were fitted to random problems.
SHAPES = (
    Shape(0.13, 0.65, trend=1, finer=3.3),  # a polynomial
    Shape(0.33, 0.58, -30, 25j),  # a wave
    Shape(0.35, 0.5, -1, 0.95 + 1.35j, trend=2),  # a peak to one side, and to the other
    Shape(0.35, 0.5, -1, -0.95 + 1.35j, trend=2),
    Shape(0.03, 0.5, 1e-9, 1.15j, is_real=True, is_ramp=True),  # a ramp
    Shape(0.02, 0.3, 1e-9, 1.2j, is_real=True),  # a step
    # This step is symmetric about x. Its prior is small, since symmetry is a coincidence and data
    # that happen to fit it gain much likelihood by that alone.
    Shape(0.001, 0.75, 1e-9, 1.2j, is_real=True, is_symmetric=True),
    # These are the power laws. The shape is the factor by which a function drifts from its law. It
    # levels off, or else steps far beyond the length scale would speak against every law.
    *(Shape(0.15, 0.8, 1e-9, 1.3j, trend=3, is_real=True, power=power) for power in _POWERS),
)
EACH: Any = Shape._make(map(np.array, zip(*SHAPES)))  # Each field is an array over the shapes.
IS_LAW = ~np.isnan(EACH.power)
# These are positions in `SHAPES`. LEVELLING is the step, and LOGARITHM is the first power law.
POLYNOMIAL, WAVE, LEVELLING, LOGARITHM = 0, 1, 5, IS_LAW.argmax()


def _given_target(shape: Shape, degree: int) -> tuple[Array, float]:
    """Condition a shape's random coefficients on its derivative at 0.

    Returns a matrix and the derivative's prior variance. The matrix's first column is the
    coefficients' mean for a derivative of 1, and the rest is a square root of their conditional
    covariance.
    """
    sizes = shape.growth ** (_TERMS - 1) / np.sqrt(special.factorial(_TERMS))
    # The coefficients are those of the four details, and then the two parts of each c_k.
    of_details = PRIOR.detail * np.array([1, 1, 1, PRIOR.second_bump_height])
    deviations = np.append(of_details, sizes.repeat(2))
    if shape.is_symmetric:
        deviations *= np.append([1, 1, 0, 0], _TERMS.repeat(2) % 2) == degree % 2
    # `links` is the covariance of each standardized coefficient with the derivative at 0.
    series = np.zeros(len(_TERMS), complex)
    series[:2] = (1, 0) if degree == 1 else ((shape.order - 1) / shape.singularity, 2)
    curvatures = [0, 0, 2, 2 * PRIOR.second_bump_narrowing**2]
    details = np.array([1, 1, 0, 0] if degree == 1 else curvatures)
    series = series.real + 0j if shape.is_real else series
    links = np.append(details * shape.finer**degree, series.view(float))
    links *= deviations
    variance = links @ links + shape.trend**2
    # This is the symmetric square root of ``I - links links' / variance``.
    rest = np.eye(len(links)) - np.outer(links, links) / (variance + shape.trend * variance**0.5)
    return deviations[:, None] * np.column_stack([links / variance, rest]), variance


# These hold the two results of `_given_target`, indexed by the degree less 1 and by the shape.
_FEATURES, TARGET_VARIANCE = (
    np.array([[_given_target(shape, degree)[part] for shape in SHAPES] for degree in (1, 2)])
    for part in (0, 1)
)


def remainders(shapes: Array, u: Array, degree: int) -> Array:
    """Evaluate the shapes at the ``(..., m)`` points u, less their Taylor polynomials.

    `shapes` holds an index into `SHAPES` for each set of m points. The result is
    ``(..., m, features)``. The first feature is the remainder's mean for a target of 1. The
    remainder is that mean times the target, plus the other features times independent standard
    normal coefficients.
    """
    shapes = shapes[..., None]
    order, z, is_complex = EACH.order[shapes], EACH.singularity[shapes], ~EACH.is_real[shapes]
    # SciPy's log1p keeps its digits for small complex numbers, and NumPy's does not.
    w = z / order * special.expm1(order * special.log1p(u / z))
    w.imag *= is_complex
    w /= np.maximum(np.abs(w.real) * 1e-6, 1)  # Otherwise its powers would overflow.
    terms = w[..., None].repeat(len(_TERMS), axis=-1)
    terms[..., 0] = np.where(EACH.is_ramp[shapes], u, w)
    terms = terms.cumprod(axis=-1)
    # For a second derivative the model has a separate unknown slope, so the linear term need not be
    # subtracted. It is left in if some point lies beyond the length scale, where the subtracted
    # line would swamp the shape. A power law always has it subtracted.
    linear = u if degree == 1 else u * (IS_LAW[shapes] | (abs(u).max(-1, keepdims=True) < 1))
    terms[..., 0] -= linear
    if degree == 2:
        terms[..., 0] -= (order - 1) / (2 * z) * is_complex * u * u
        terms[..., 1] -= u * u
    # The details are a step, a wiggle and two bumps.
    v = EACH.finer[shapes] * u
    odd = np.array([np.tanh(v), v * np.exp(-v * v)]) - EACH.finer[shapes] * linear
    squares = np.array([v, PRIOR.second_bump_narrowing * v]) ** 2
    details = np.stack([*odd, *-np.expm1(-squares) - (degree - 1) * squares], axis=-1)
    parts = np.concatenate([details, terms.view(float)], axis=-1)
    return parts @ _FEATURES[degree - 1, shapes[..., 0]]
