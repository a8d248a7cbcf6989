"""The step within bounds, and how much is left to gain, according to the surface.

The quadratic model is made convex, by taking the size of each eigenvalue of H and keeping it above
the slope's error. For a few radii r, the damped Newton step then minimizes::

    g' z + z' (H + rms(g) / r) z / 2        within the bounds

and the step taken is the one whose predicted value, plus its likely error, is least. An error of g
with the covariance C shows a false gain of ``trace(H^-1 C) / 2`` on average.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings
from skbv.optimize.descent.feasible_set import holding
from skbv.optimize.surrogate.matrices import (
    dense,
    from_spectrum,
    lengths,
    quadratic_forms,
    rms,
    spectrum,
    times,
)
from skbv.optimize.surrogate.prediction import Response
from skbv.optimize.surrogate.quadratic import Quadratic
from skbv.stats.limits import JITTER


@dataclass(frozen=True)
class Step:
    """A step from the centre, and what its model says is left to gain, in that model's unit."""

    x: Array  # where it ends
    model: Quadratic  # under constraints, that of the Lagrangian
    gain: float  # what Newton's step would gain on that model
    noise_gain: float  # the mean `gain` that the slope's error alone would show at the minimum
    error: float  # the radius of that error's effect on the step
    n_free: int  # the directions that no bound or constraint determines
    blocked: Array  # marks the inputs that press against a bound
    # Lagrange's, for the known and then the stochastic constraints, in the user's units.
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    margin_cost: float = 0.0  # what the margins of stochastic constraints cost
    rise: float = 0.0  # how much worse those constraints may make the objective
    is_solved: bool = True  # If the solver broke down, any amount may be left to gain.

    def noise_gain_limit(self, level: float) -> float:
        """Return a quantile of the gain that noise alone would show, as a scaled chi-square."""
        dof = max(self.n_free, 1)
        return self.noise_gain * special.chdtri(dof, 1 - level) / dof

    @property
    def resolution(self) -> float:
        """An upper confidence limit on the gain: ``(√gain + √hidden)**2 * (1 + 2 * error)``.

        `hidden` is the gain that the slope's error, and twice its likely bias, may hide. The last
        factor allows for the curvature's relative error, which is about the step's `error`.
        """
        if not self.is_solved:
            return np.inf
        bias = 2 * self.model.bias / self.model.stderrs.mean()
        hidden = self.noise_gain_limit(settings.CONFIDENCE) * (1 + bias**2)
        return (self.gain**0.5 + hidden**0.5) ** 2 * (1 + 2 * self.error)

    @property
    def is_sharp(self) -> bool:
        """Whether the function rises in all directions by far more than the resolution."""
        return self.resolution < settings.LOCATED_SHARE * self.model.rise


def step_box(around: Domain, domain: Domain, widths: Array, poles: Array, is_exact: bool) -> Domain:
    """Return the part of `around` in which a step may end.

    A bound may hide a pole. So under noise a step goes only part of the way to it, until it is
    close. A bound that is marked in `poles` is never touched again.
    """
    bounds = np.array([domain.low, domain.high])
    gaps = bounds - around.x
    is_close = np.abs(gaps) < settings.LANDING_WIDTHS * widths
    may_land = ~poles & (is_exact | is_close) | domain.is_whole
    part_way = around.x + gaps * np.where(poles, 0.5, settings.APPROACH_SHARE)
    ends = np.where(may_land, bounds, part_way)
    low, high = ends.clip(around.low, around.high)
    return replace(around, low=low, high=high)


def _hold_idle_inputs(box: Domain, model: Quadratic, start: Array) -> Domain:
    """Return the box with the inputs fixed that show no effect, while others clearly do.

    Their widths grow in search of an effect, so noise would carry them far. They go back to their
    start if that is near.
    """
    widths, curvatures = model.ellipsoid.widths, np.abs(model.along_inputs(model.hessian))
    slopes, errors = np.multiply(model.slopes(), widths) / model.unit
    is_idle = np.maximum(np.abs(slopes), curvatures / 2) < settings.Z_CLEAR * errors
    is_idle &= np.max(curvatures / errors) > settings.CLEAR_EFFECT
    held = np.where(np.abs(start - box.x) < 2 * widths, start.clip(box.low, box.high), box.x)
    return holding(box, is_idle, held)


def bounded_step(response: Response, box: Domain, domain: Domain, most_radius: float) -> Step:
    """Return the best step that ends in `box`. What is left to gain is judged in all `domain`."""
    model, ellipsoid, is_integer = response.quadratic, response.ellipsoid, domain.is_whole
    box = _hold_idle_inputs(box, model, domain.x)

    # Newton's step within the bounds says how much is left to gain.
    convex, low, high = ConvexModel(model), domain.low - box.x, domain.high - box.x
    newton = convex.minimum(0.0, low, high, is_integer)
    blocked = (newton <= low) | (newton >= high)

    # The candidates are no move, that step and the damped ones. The whole polynomial judges them.
    low, high = box.low - box.x, box.high - box.x
    dampings = rms(model.gradient) / settings.STEP_RADII
    moves = [
        np.zeros_like(newton),
        newton / max(1, ellipsoid.radius(newton) / settings.STEP_RADII.max()),
        *(convex.minimum(damping, low, high, is_integer) for damping in dampings),
    ]
    if (eigenvalues := convex.eigenvalues).min() < 0:  # On a saddle the slope shows no way down.
        down = convex.moves(np.arange(len(newton)) == eigenvalues.argmin())
        moves += [down, -down]
    candidates = np.where(is_integer, np.round(moves), moves).clip(low, high)
    candidates = candidates[
        ellipsoid.radius(candidates * (~ellipsoid.pinned & (low < high))) <= most_radius
    ]
    change, error, misfit = response.predict(candidates)
    move = candidates[np.argmin(change + settings.Z_STEP * error + misfit)]
    end = np.select([move <= low, move >= high], [box.low, box.high], box.x + move)

    # A bound determines an input only if the slope that presses it there is beyond doubt.
    # An integer must also be there already, since rounding may cancel the gain of going there.
    slopes, errors = model.slopes()
    is_pressed = blocked & (np.abs(slopes) > settings.Z_CLEAR * errors)
    free = ~(is_pressed & ~(is_integer & (newton != 0)) | ellipsoid.pinned)
    gain = max(-convex.value(newton), 0)
    return Step(end, model, gain, *convex.errors(free), free.sum(), blocked)


class ConvexModel:
    """The quadratic model made convex, in the coordinates y of its Hessian's eigenvectors.

    There it is ``sum(slopes * y + curvatures * y**2 / 2)``. The `curvatures` are the sizes of the
    `eigenvalues`, but no less than a few standard errors of the slope in their direction.
    """

    def __init__(self, model: Quadratic) -> None:
        self.model, self.ellipsoid = model, model.ellipsoid
        self.eigenvalues, self.directions = spectrum(model.hessian)
        self.slopes = times(model.gradient, self.directions)
        variances = quadratic_forms(model.covariance, self.directions).clip(0)
        curvatures = np.abs(self.eigenvalues).clip(settings.LEAST_CURVATURE * np.sqrt(variances))
        self.curvatures = curvatures.clip(JITTER * curvatures.max())

    def moves(self, coordinates: Array) -> Array:
        """Return the move of the inputs that has these coordinates."""
        return self.ellipsoid.to_moves(times(coordinates, self.directions.T))

    def value(self, move: Array) -> float:
        """Return the model's change over a move of the inputs."""
        coordinates = times(self.ellipsoid.to_z(move), self.directions)
        return (self.slopes + self.curvatures * coordinates / 2) @ coordinates

    def minimum(self, damping: float, low: Array, high: Array, is_integer: Array) -> Array:
        """Return the best move from `low` to `high`, with the damping added to each curvature.

        Integer inputs are rounded, and the others are then solved for again.
        """
        move = self._minimum(self.curvatures + damping, low, high)
        if not is_integer.any():
            return move
        low, high = np.where(is_integer, move.round(), [low, high])
        return self._minimum(self.curvatures + damping, low, high)

    def _minimum(self, curvatures: Array, low: Array, high: Array) -> Array:
        """Return the best move from `low` to `high` for these curvatures, with integers relaxed."""
        move, free = self.moves(-self.slopes / curvatures), low < high
        inside = move.clip(low, high)
        if (inside == move).all() or not (free.any() and self.ellipsoid.may_rotate):
            return inside
        # Up to a constant, the model is ``|roots * y + slopes / roots|**2 / 2``. So this is least
        # squares within bounds, here scaled to columns of length 1.
        roots = np.sqrt(curvatures)
        matrix = (self.directions * roots).T @ self.ellipsoid.inverse
        target = -self.slopes / roots - matrix @ np.where(free, 0, low)
        matrix, low, high = matrix[:, free], low[free], high[free]
        norms, size = lengths(matrix.T), np.linalg.norm(target) or 1.0
        scale = norms / size
        found = optimize.lsq_linear(
            matrix / norms, target / size, (low * scale, high * scale), "bvls"
        )
        # An input that the solver holds at a bound is put exactly there.
        inside[free] = np.choose(found.active_mask.astype(int) + 1, [low, found.x / scale, high])
        inside[free] = inside[free].clip(low, high)
        return inside

    def errors(self, free: Array) -> tuple[float, float]:
        """Return the `noise_gain` and the `error` of a `Step` that moves the marked inputs."""
        if self.ellipsoid.may_rotate:
            return self.within(np.linalg.qr(self.ellipsoid.inverse[:, free]).Q)[1:]
        losses = self.model.covariance / self.curvatures * free
        return losses.sum() / 2, np.mean(losses / self.curvatures) ** 0.5

    def within(self, basis: Array) -> tuple[float, float, float]:
        """Return the `gain`, `noise_gain` and `error` of a `Step` along orthonormal columns in z.

        With A the inverse of H on their span, these are ``g' A g / 2``, ``trace(A C) / 2`` and the
        radius of a move with the covariance ``A C A``.
        """
        directions, gradient = dense(self.directions), self.model.gradient
        inverse = from_spectrum(1 / self.curvatures, directions)
        if basis.shape[1] < len(basis):
            hessian = from_spectrum(self.curvatures, basis.T @ directions)
            inverse = basis @ np.linalg.solve(hessian, basis.T)
        spread = inverse @ dense(self.model.covariance)
        error = np.sqrt(abs(np.vdot(spread, inverse)) / len(basis))
        return gradient @ inverse @ gradient / 2, abs(spread.trace()) / 2, error
