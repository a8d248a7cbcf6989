"""Choose the optimizer's next move within bounds, and estimate how much is left to gain.

`bounded_step` takes a polynomial that was fitted to noisy values of the objective around the
current point, the *centre*, and returns a `Step`. It serves problems that have only bounds, and
`subproblem` serves the others.

A move of the p inputs is written ``M z``, where the matrix M describes the ellipsoid in which the
values were sampled. The *radius* of a move is ``rms(z)``, the root mean square of z, which is about
1 for a sampled point. The *width* of an input is its root mean square move in the ellipsoid.

At the centre, the polynomial has the gradient g and the Hessian H with respect to z, and the
estimate g has the covariance C. H is made positive definite, as `ConvexModel` describes. With I the
identity matrix, the damped Newton step for each r in ``settings.STEP_RADII`` then minimizes::

    g' z + z' (H + I * rms(g) / r) z / 2        within the bounds

Where no bound interferes, that step has a radius of at most r. These steps and a few other moves
are compared on the fitted polynomial, with its cubic and quartic terms. The move taken has the
least predicted change plus an allowance for the error of that prediction.

Even at the true minimum, the error in g makes Newton's step promise a gain, which is
``trace(H^-1 C) / 2`` on average. This is called the *noise gain*.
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
    """A step from the centre, and the estimate of how far the objective can still fall.

    Changes of the objective are in multiples of ``model.unit``. A *stochastic* constraint is one
    that only the simulator can measure, so that a step must stay a safety margin inside it.
    """

    x: Array  # the end of the step, (p,)
    model: Quadratic  # the quadratic model of the objective, or under constraints of the Lagrangian
    gain: float  # the decrease that Newton's step within the bounds promises on that model
    noise_gain: float  # the mean of `gain` at the true minimum, where it is due to noise alone
    error: float  # the root mean square radius of the error that noise in g gives Newton's step
    n_free: int  # the number of directions that no bound or constraint determines
    blocked: Array  # marks the inputs that press against a bound
    # These are the Lagrange multipliers of the known and then the stochastic constraints, in the
    # user's units.
    multipliers: Array = field(default_factory=lambda: np.empty(0))
    margin_cost: float = 0.0  # the amount of the objective that is given up for the safety margins
    # The objective may increase by this much on the step without the step being rejected, since
    # meeting a stochastic constraint may mean going uphill.
    rise: float = 0.0
    is_solved: bool = True  # If the solver broke down, any amount may be left to gain.

    def noise_gain_limit(self, level: float) -> float:
        """Return an approximate quantile, at this level, of the gain that noise alone would show.

        That gain is a weighted sum of `n_free` chi-square variables, whose weights are the
        eigenvalues of ``H^-1 C / 2``. It is approximated by one chi-square with `n_free` degrees of
        freedom, scaled to the same mean. This is exact for equal weights. If a few weights
        dominate, the true upper tail is longer.
        """
        dof = max(self.n_free, 1)
        return self.noise_gain * special.chdtri(dof, 1 - level) / dof

    @property
    def resolution(self) -> float:
        """An approximate upper confidence limit on how far the objective can still fall nearby.

        It is ``(√gain + √hidden)**2 * (1 + 2 * error)``, where `hidden` is the gain that the
        gradient's error, and twice its likely bias, may hide. The last factor allows for the
        relative error of the curvature, which is about as large as `error`.
        """
        if not self.is_solved:
            return np.inf
        bias = 2 * self.model.bias / self.model.stderrs.mean()
        hidden = self.noise_gain_limit(settings.CONFIDENCE) * (1 + bias**2)
        return (self.gain**0.5 + hidden**0.5) ** 2 * (1 + 2 * self.error)

    @property
    def is_sharp(self) -> bool:
        """Whether the resolution is far below the objective's mean rise from here to radius 1."""
        return self.resolution < settings.LOCATED_SHARE * self.model.rise


def step_box(around: Domain, domain: Domain, widths: Array, poles: Array, is_exact: bool) -> Domain:
    """Return the box in which a step may end, which is a part of the box `around` the centre.

    The objective may be infinite on a bound of the `domain`. So unless the simulator `is_exact`,
    which means free of noise, a step goes only part of the way to a bound until it is within a
    small share of a width.

    `poles` marks the inputs for which a step onto a bound has been rejected. These go at most half
    way to either of their bounds, with or without noise. Integer inputs are exempt from both rules,
    and may always land on a bound.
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
    """Return the box with each input fixed that shows neither a slope nor a curvature.

    The ellipsoid widens along such an input in search of an effect, so noise would carry it far. It
    is fixed at its value in `start` if that is within two widths, and otherwise where it is.

    No input is fixed unless the curvature along some input exceeds ``settings.CLEAR_EFFECT``
    standard errors of that input's slope. A large slope alone does not count.
    """
    widths, curvatures = model.ellipsoid.widths, np.abs(model.along_inputs(model.hessian))
    slopes, errors = np.multiply(model.slopes(), widths) / model.unit
    is_idle = np.maximum(np.abs(slopes), curvatures / 2) < settings.Z_CLEAR * errors
    is_idle &= np.max(curvatures / errors) > settings.CLEAR_EFFECT
    held = np.where(np.abs(start - box.x) < 2 * widths, start.clip(box.low, box.high), box.x)
    return holding(box, is_idle, held)


def bounded_step(response: Response, box: Domain, domain: Domain, most_radius: float) -> Step:
    """Return the best step from ``box.x`` that ends in `box` and has at most this radius.

    `response` is the fitted objective. What is left to gain is judged within the bounds of the
    whole `domain`, which may be wider than the box.
    """
    model, ellipsoid, is_integer = response.quadratic, response.ellipsoid, domain.is_whole
    box = _hold_idle_inputs(box, model, domain.x)

    # Newton's step within the bounds says how much is left to gain.
    convex, low, high = ConvexModel(model), domain.low - box.x, domain.high - box.x
    newton = convex.minimum(0.0, low, high, is_integer)
    blocked = (newton <= low) | (newton >= high)

    # The candidates are no move, Newton's step shortened to the largest radius, and the damped
    # steps. They are compared on the fitted polynomial, and not only on its quadratic part.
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
    change, error, extrapolation_error = response.predict(candidates)
    move = candidates[np.argmin(change + settings.Z_STEP * error + extrapolation_error)]
    end = np.select([move <= low, move >= high], [box.low, box.high], box.x + move)

    # Count an input as determined by its bound only if the slope that presses it there is
    # significant. An integer input must also be on the bound already, since rounding may cancel the
    # gain of going there.
    slopes, errors = model.slopes()
    is_pressed = blocked & (np.abs(slopes) > settings.Z_CLEAR * errors)
    free = ~(is_pressed & ~(is_integer & (newton != 0)) | ellipsoid.pinned)
    gain = max(-convex.value(newton), 0)
    return Step(end, model, gain, *convex.errors(free), free.sum(), blocked)


class ConvexModel:
    """The quadratic model made convex, in the coordinates y of z along the eigenvectors of H.

    There it is ``sum(slopes * y + curvatures * y**2 / 2)``. The `curvatures` are the absolute
    values of the `eigenvalues` of H. Each is raised to at least ``settings.LEAST_CURVATURE``
    standard errors of the slope in its direction, so that noise alone cannot cause a long step.
    """

    def __init__(self, model: Quadratic) -> None:
        self.model, self.ellipsoid = model, model.ellipsoid
        self.eigenvalues, self.directions = spectrum(model.hessian)
        self.slopes = times(model.gradient, self.directions)
        variances = quadratic_forms(model.covariance, self.directions).clip(0)
        curvatures = np.abs(self.eigenvalues).clip(settings.LEAST_CURVATURE * np.sqrt(variances))
        self.curvatures = curvatures.clip(JITTER * curvatures.max())

    def moves(self, coordinates: Array) -> Array:
        """Return the move of the inputs that has these coordinates y."""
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
        """Return the `gain`, `noise_gain` and `error` of a `Step` that is confined to a subspace.

        The orthonormal columns of `basis`, ``(p, n)``, span that subspace of z. With A the inverse
        of the convex H on it, the results are ``g' A g / 2``, ``trace(A C) / 2`` and
        ``sqrt(trace(A C A) / p)``. Here ``A C A`` is the covariance of Newton's step.
        """
        directions, gradient = dense(self.directions), self.model.gradient
        inverse = from_spectrum(1 / self.curvatures, directions)
        if basis.shape[1] < len(basis):
            hessian = from_spectrum(self.curvatures, basis.T @ directions)
            inverse = basis @ np.linalg.solve(hessian, basis.T)
        spread = inverse @ dense(self.model.covariance)
        error = np.sqrt(abs(np.vdot(spread, inverse)) / len(basis))
        return gradient @ inverse @ gradient / 2, abs(spread.trace()) / 2, error
