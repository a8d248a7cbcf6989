"""From runs that move many inputs at once to a difference quotient for each input.

The quotients are the least-squares fit of ``change = moves @ slopes + noise``. Slopes from earlier
stages are taken off first. That matters if there are too few runs for least squares, since each
input is then regressed alone and the others' slopes count as noise.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.noise import PooledNoise
from skbv.adaptive.settings import JOINT
from skbv.stats.limits import ROUNDING
from skbv.stats.variances import FOREIGN_DOF

# Least squares has a cubic cost, so it is used for at most this many inputs.
MOST_FOR_LEAST_SQUARES = 1024


class Stage(NamedTuple):
    """Runs with much the same steps, for k outputs and p inputs."""

    steps: Array  # (p,), 0 for an input that did not move
    shifts: Array  # (p,), of the runs' centre from x
    quotients: Array  # (k, p)
    stderr: Array  # (k, p), infinite where nothing was learned
    deviation: Array  # (k,), of one run's change
    dof: Array  # (k,)
    n_runs: int

    def of_inputs(self, columns: Array) -> Stage:
        return self._replace(
            steps=self.steps[columns],
            shifts=self.shifts[columns],
            quotients=self.quotients[:, columns],
            stderr=self.stderr[:, columns],
        )

    def is_like(self, other: Stage) -> bool:
        return np.allclose(self.steps, other.steps, rtol=JOINT.same_steps, atol=0)

    def merged(self, other: Stage) -> Stage:
        """Pool two stages, weighing their quotients by precision."""
        least = np.minimum(self.stderr, other.stderr)
        with np.errstate(invalid="ignore"):
            ours, theirs = (np.nan_to_num(least / stage.stderr) ** 2 for stage in (self, other))
        total = np.maximum(ours + theirs, 1)
        share = other.n_runs / (self.n_runs + other.n_runs)
        return Stage(
            np.hypot(self.steps * (1 - share) ** 0.5, other.steps * share**0.5),
            self.shifts,
            (ours * self.quotients + theirs * other.quotients) / total,
            least / np.sqrt(total),
            np.hypot(self.deviation * (1 - share) ** 0.5, other.deviation * share**0.5),
            self.dof + other.dof,
            self.n_runs + other.n_runs,
        )


def regress(
    moves: Array,
    shifts: Array,
    changes: Array,
    guess: Array,
    noise: PooledNoise,
    *,
    intercept: bool,
) -> Stage:
    """Fit a stage to ``(n, p)`` moves and ``(n, k)`` changes, which are NaN where a run failed.

    `guess` holds ``(k, p)`` slopes from earlier stages, and `noise` is that of one change. With
    `intercept`, the changes have an unknown constant too.
    """
    size = np.abs(moves).max(axis=0)
    moved = np.flatnonzero(size)
    design = moves[:, moved] / size[moved]
    # A cubic term biases the slope by the fourth moment of the moves over the second.
    steps, squares = np.zeros(len(size)), design**2
    steps[moved] = size[moved] * np.sqrt(np.einsum("np,np->p", squares, squares) / squares.sum(0))

    quotients, stderr = guess.copy(), np.full(guess.shape, np.inf)
    deviation, dof = np.zeros((2, len(guess)))
    surprise = changes - moves @ guess.T
    # Outputs that failed in the same runs share one regression.
    alike = defaultdict(list)
    for output, failed in enumerate(np.isnan(changes).T):
        alike[failed.tobytes()].append(output)
    for outputs in map(np.array, alike.values()):
        works = ~np.isnan(changes[:, outputs[0]])
        if works.sum() < 1 + 2 * intercept:
            continue
        rows, targets = design[works], surprise[works][:, outputs]
        if intercept:
            rows, targets = rows - rows.mean(axis=0), targets - targets.mean(axis=0)
        rounding = ROUNDING * np.abs(changes[works][:, outputs]).max(axis=0) + 1e-300
        unit = np.maximum(np.abs(targets).max(axis=0), noise.deviation[outputs]) + rounding
        slopes, spreads, squares, freedom = _fit(rows, targets / unit, len(rows) - intercept)
        pure = (noise.deviation[outputs] / unit) ** 2
        prior_dof = noise.dof[outputs].clip(0, FOREIGN_DOF) * (pure > 0)
        variance = np.maximum((squares + prior_dof * pure) / (freedom + prior_dof), 0.8 * pure)
        deviation[outputs], dof[outputs] = unit * np.sqrt(variance) + rounding, freedom
        quotients[np.ix_(outputs, moved)] += (slopes * unit).T / size[moved]
        stderr[np.ix_(outputs, moved)] = deviation[outputs, None] * spreads / size[moved]
    return Stage(steps, shifts, quotients, stderr, deviation, dof, len(moves))


def _fit(design: Array, targets: Array, n: int) -> tuple[Array, Array, Array, int]:
    """Return the slopes, their standard errors for unit noise, and the residuals' squares
    and dof.
    """
    p, totals = design.shape[1], np.einsum("np,np->p", design, design)
    if p < n and p <= MOST_FOR_LEAST_SQUARES:
        inverse = np.linalg.inv(design.T @ design + 1e-14 * n * np.eye(p))
        # Random directions may be so nearly dependent that the plain contrasts do better.
        if np.all(np.abs(np.diag(inverse) * totals - 1) < max(n / (n - p), 2) * 10):
            slopes = inverse @ (design.T @ targets)
            return (
                slopes,
                np.sqrt(np.diag(inverse)),
                ((targets - design @ slopes) ** 2).sum(0),
                n - p,
            )
    # Each input's contrast alone. What is unknown of the other slopes then counts as noise.
    slopes = design.T @ targets / totals.clip(1e-300)[:, None]
    return (
        slopes,
        np.where(totals > 1e-9, totals.clip(1e-9) ** -0.5, np.inf),
        (targets**2).sum(0),
        n,
    )
