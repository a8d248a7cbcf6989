"""Where to go next, and how much is left to gain, according to the surface."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.descent.region import holding
from skbv.optimize.surrogate.ellipsoid import dense, from_spectrum, spectrum
from skbv.optimize.surrogate.quadratic import Quadratic
from skbv.optimize.surrogate.response import Response
from skbv.optimize.surrogate.tails import CLEARLY, CONFIDENCE
from skbv.stats.limits import JITTER

# The radii of the steps that are weighed against each other.
LENGTHS = np.array([0.1, 0.25, 0.5, 1, 1.5, 2.5, 4, 8, 16])
# No curvature counts as less than this many standard errors of the slope, so that noise alone moves
# the point by a fraction of the ellipsoid.
LEAST_CURVATURE = 2.0
CAUTION = 0.5  # standard errors added to each step's predicted value
_CLEAR = 30.0  # in standard errors of an input's slope
_APPROACH = 0.75  # of the way to a bound, in one step
_LANDING = 0.15  # the widths from a bound within which a step may end on it


@dataclass(frozen=True)
class Step:
    """Gains are in the surface's unit."""

    x: Array
    quadratic: Quadratic  # under constraints, that of the Lagrangian
    gain: float  # of Newton's step
    noise: float  # what `gain` would be on average at the minimum, by the slope's error alone
    blur: float  # the radius of that error's effect on the step; about the curvature's error too
    n_free: int
    blocked: Array  # the inputs that press against a bound
    prices: Array = field(default_factory=lambda: np.empty(0))  # in the user's units
    concession: float = 0.0  # what the margins of simulated constraints cost
    rise: float = 0.0  # how much worse they may make the objective

    def chance_gain(self, level: float) -> float:
        """What the slope's error stays below with this probability."""
        dof = max(self.n_free, 1)
        return float(self.noise * special.chdtri(dof, 1 - level) / dof)

    @property
    def resolution(self) -> float:
        """An upper limit on the gain, for the errors of the slope and then of the curvature."""
        bias = 2 * self.quadratic.bias / self.quadratic.errors.mean()  # it is only a likely size
        hidden = self.chance_gain(CONFIDENCE) * (1 + bias**2)
        return float((np.sqrt(self.gain) + np.sqrt(hidden)) ** 2 * (1 + 2 * self.blur))


def step_box(around: Domain, domain: Domain, widths: Array, poles: Array, exact: bool) -> Domain:
    """Where a step may end. A bound may hide a pole, so it is approached before it is touched."""

    def toward(bound: Array) -> Array:
        gap = bound - around.x
        may_land = ~poles & (exact | (np.abs(gap) < _LANDING * widths)) | domain.is_whole
        return np.where(may_land, bound, around.x + gap * np.where(poles, 0.5, _APPROACH))

    low, high = toward(domain.low).clip(around.low), toward(domain.high).clip(max=around.high)
    return replace(around, low=low, high=high)


def without_idle(box: Domain, quadratic: Quadratic, start: Array) -> Domain:
    """Hold the inputs that show no effect while others clearly do, at their start if it is near.

    Their widths grow in search of an effect, so noise would carry them far.
    """
    widths, curvatures = quadratic.ellipsoid.widths, np.abs(quadratic.along_axes(quadratic.hessian))
    slopes, errors = (part * widths / quadratic.unit for part in quadratic.slopes())
    idle = np.maximum(np.abs(slopes), curvatures / 2) < CLEARLY * errors
    idle &= np.max(curvatures / errors) > _CLEAR
    held = np.where(np.abs(start - box.x) < 2 * widths, start.clip(box.low, box.high), box.x)
    return holding(box, idle, held)


def choose_step(response: Response, box: Domain, domain: Domain, trust: float = np.inf) -> Step:
    """Of the steps within `box`, that whose predicted value, plus its likely error, is least.

    What is left to gain is judged within the whole `domain`.
    """
    quadratic, ellipsoid, x, whole = response.quadratic, response.ellipsoid, box.x, domain.is_whole
    bowl = Bowl(quadratic)
    newton = bowl.minimum(0.0, domain.low - x, domain.high - x, whole)
    blocked = (newton <= domain.low - x) | (newton >= domain.high - x)
    low, high, slope = box.low - x, box.high - x, np.sqrt(np.mean(quadratic.gradient**2))
    moves = [np.zeros_like(x), newton / max(1, ellipsoid.radius(newton) / LENGTHS[-1])]
    moves += [bowl.minimum(slope / length, low, high, whole) for length in LENGTHS]
    if bowl.eigenvalues.min() < 0:  # on a ridge or a saddle the slope shows no way down
        least = 1.0 * (np.arange(len(x)) == bowl.eigenvalues.argmin())
        down = ellipsoid.moves(least if bowl.directions is None else bowl.directions @ least)
        moves += [down, -down]
    candidates = np.clip(np.where(whole, np.round(moves), moves), low, high)
    candidates = candidates[
        ellipsoid.radius(candidates * (~ellipsoid.pinned & (low < high))) <= trust
    ]
    change, error, misfit = response.predict(candidates)
    move = candidates[np.argmin(change + CAUTION * error + misfit)]

    # A bound settles an input only if the slope that presses it there is beyond doubt.
    slopes, errors = quadratic.slopes()
    free = ~(blocked & (np.abs(slopes) > CLEARLY * errors)) & ~ellipsoid.pinned
    landing = np.select([move <= low, move >= high], [box.low, box.high], x + move)
    gain = max(-bowl.value(newton), 0)
    return Step(landing, quadratic, gain, *bowl.errors(free), int(free.sum()), blocked)


class Bowl:
    """The quadratic made convex, in the ellipsoid's z, with its Hessian as a spectrum."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.ellipsoid, self.gradient = quadratic.ellipsoid, quadratic.gradient
        self.eigenvalues, self.directions = spectrum(quadratic.hessian)
        self.covariance = variances = quadratic.covariance
        if (directions := self.directions) is not None:
            variances = np.sum(directions * (self.covariance @ directions), axis=0).clip(0)
        curvatures = np.maximum(np.abs(self.eigenvalues), LEAST_CURVATURE * np.sqrt(variances))
        self.curvatures = curvatures.clip(JITTER * curvatures.max())

    def value(self, move: Array) -> float:
        z = self.ellipsoid.units(move)
        along = z if self.directions is None else z @ self.directions
        return float(self.gradient @ z + self.curvatures @ along**2 / 2)

    def minimum(self, damping: float, low: Array, high: Array, whole: Array) -> Array:
        """The best move in a box. The other inputs make up for the rounding of whole ones."""
        move = self._minimum(damping, low, high)
        if not whole.any():
            return move
        rounded = np.round(move)
        return self._minimum(damping, np.where(whole, rounded, low), np.where(whole, rounded, high))

    def _minimum(self, damping: float, low: Array, high: Array) -> Array:
        curvatures, ellipsoid = self.curvatures + damping, self.ellipsoid
        if self.directions is None:
            return ellipsoid.moves(-self.gradient / curvatures).clip(low, high)
        along = self.gradient @ self.directions
        move = ellipsoid.moves(self.directions @ (-along / curvatures))
        free = low < high
        if ((low <= move) & (move <= high)).all() or not free.any():
            return move.clip(low, high)
        # As least squares, with columns of length 1.
        roots = np.sqrt(curvatures)
        matrix = roots[:, None] * (self.directions.T @ ellipsoid.inverse)
        target = -along / roots - matrix[:, ~free] @ low[~free]
        norms = np.hypot.reduce(matrix[:, free], axis=0, initial=0)
        size = np.linalg.norm(target) or 1.0
        scale = norms / size
        box = low[free] * scale, high[free] * scale
        found = optimize.lsq_linear(matrix[:, free] / norms, target / size, box, method="bvls")
        move = low.copy()
        ends = [found.active_mask < 0, found.active_mask > 0]
        move[free] = np.select(ends, [low[free], high[free]], found.x / scale)
        return move.clip(low, high)

    def errors(self, free: Array) -> tuple[float, float]:
        """The mean loss, and the radius of the step, from the slope's error in the free inputs."""
        if self.directions is not None:
            return self.within(np.linalg.qr(self.ellipsoid.inverse[:, free])[0])[1:]
        losses = self.covariance / self.curvatures * free
        return float(losses.sum() / 2), float(np.sqrt(np.mean(losses / self.curvatures)))

    def within(self, basis: Array) -> tuple[float, float, float]:
        """The gain of moves in z along these orthonormal columns, and then their `errors`."""
        inverse = dense(from_spectrum(1 / self.curvatures, self.directions))
        if basis.shape[1] < len(basis):
            hessian = basis.T @ dense(from_spectrum(self.curvatures, self.directions)) @ basis
            inverse = basis @ np.linalg.solve(hessian, basis.T)
        gain, spread = self.gradient @ inverse @ self.gradient / 2, inverse @ dense(self.covariance)
        blur = np.sqrt(abs(np.sum(spread * inverse)) / len(basis))
        return float(gain), float(abs(np.trace(spread)) / 2), float(blur)
