"""From runs that move many inputs at once to a difference quotient for each input.

The quotients are the least-squares fit of

    change = moves @ slopes + noise.

Slopes from earlier stages are taken off first. That matters if there are too few runs for least
squares, since each input is then regressed alone, and the others' slopes count as noise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.stats.limits import ROUNDING
from skbv.stats.variances import FOREIGN_DOF

# Least squares has a cubic cost, so it is used for at most this many inputs.
MOST_FOR_LEAST_SQUARES = 1024
# It is given up where it inflates a variance by this many times what random directions usually do.
_MOST_INFLATION = 10
# A stage's variance is at least this share of that along the axes, since few residuals may be
# lucky.
_LEAST_VARIANCE = 0.8


class Stage(NamedTuple):
    """Runs with much the same steps, for k outputs and p inputs. Results store it in this order."""

    steps: Array  # (p,), 0 for an input that did not move
    shifts: Array  # (p,), of the runs' centre from x
    quotients: Array  # (k, p)
    stderr: Array  # (k, p), infinite where nothing was learned
    deviation: Array  # (k,), of one run's change
    dof: Array  # (k,)
    n_runs: int

    def of_inputs(self, inputs: Array) -> Stage:
        """Return the stage with only these inputs."""
        by_input = self.steps, self.shifts, self.quotients, self.stderr
        steps, shifts, quotients, stderr = (part[..., inputs] for part in by_input)
        return self._replace(steps=steps, shifts=shifts, quotients=quotients, stderr=stderr)


def widest_steps(stages: Sequence[Stage], p: int) -> Array:
    """Return each of p inputs' widest step in these stages, or 0 if it has not moved."""
    return reduce(np.maximum, (stage.steps for stage in stages), np.zeros(p))


@np.errstate(invalid="ignore")
def pooled(stages: Sequence[Stage]) -> Stage:
    """Return one stage for all of these.

    Quotients are weighted by their precision. Steps and deviations are root mean squares over runs.
    """
    steps, shifts, quotients, stderr, deviation, dof, n_runs = map(np.array, zip(*stages))
    least = stderr.min(axis=0)
    weights = np.nan_to_num(least / stderr) ** 2
    total, roots = weights.sum(axis=0).clip(1), np.sqrt(n_runs / n_runs.sum())[:, None]
    return Stage(
        steps=np.hypot.reduce(steps * roots),
        shifts=shifts[0],
        quotients=(weights * quotients).sum(axis=0) / total,
        stderr=least / np.sqrt(total),
        deviation=np.hypot.reduce(deviation * roots),
        dof=dof.sum(axis=0),
        n_runs=int(n_runs.sum()),
    )


def regress(
    moves: Array,
    shifts: Array,
    changes: Array,
    guess: Array,
    noise: Array,
    noise_dof: Array,
    *,
    intercept: bool,
) -> Stage:
    """Return the stage for ``(n, p)`` moves and ``(n, k)`` changes, which are NaN for a failure.

    `guess` holds ``(k, p)`` slopes from earlier stages. `noise` holds the ``(k,)`` deviations of
    one change as measured along the axes, or 0. With `intercept`, the changes have an unknown
    constant.
    """
    size = np.abs(moves).max(axis=0)
    moved = np.flatnonzero(size)
    steps, size = np.zeros_like(size), size[moved]
    design = moves[:, moved] / size
    # A cubic term biases the slope by the fourth moment of the moves over the second.
    squared = design**2
    steps[moved] = size * np.sqrt(np.einsum("np,np->p", squared, squared) / squared.sum(axis=0))

    quotients, stderr = guess.copy(), np.full(guess.shape, np.inf)
    deviation, dof = np.zeros((2, len(guess)))
    # Outputs that failed in the same runs share one regression.
    alike, is_known = defaultdict(list), ~np.isnan(changes.T)
    for output, works in enumerate(is_known):
        alike[works.tobytes()].append(output)
    for outputs in map(np.array, alike.values()):
        works, entries = is_known[outputs[0]], np.ix_(outputs, moved)
        if works.sum() < 1 + 2 * intercept:
            continue
        rows, seen, pure = design[works], changes[works][:, outputs], noise[outputs]
        targets = seen - moves[works] @ guess[outputs].T
        if intercept:
            rows, targets = rows - rows.mean(axis=0), targets - targets.mean(axis=0)
        rounding = ROUNDING * np.abs(seen).max(axis=0) + 1e-300
        unit = np.maximum(np.abs(targets).max(axis=0), pure) + rounding  # so no square overflows
        slopes, gains, squares, own_dof = _fit(rows, targets / unit, len(rows) - intercept)
        # The residuals' variance is pooled with the noise along the axes.
        prior, prior_dof = (pure / unit) ** 2, noise_dof[outputs].clip(0, FOREIGN_DOF) * (pure > 0)
        variance = (squares + prior_dof * prior) / (own_dof + prior_dof)
        own = unit * np.sqrt(np.maximum(variance, _LEAST_VARIANCE * prior)) + rounding
        quotients[entries] += (slopes * unit).T / size
        stderr[entries], deviation[outputs], dof[outputs] = (
            np.outer(own, gains / size),
            own,
            own_dof,
        )
    return Stage(steps, shifts, quotients, stderr, deviation, dof, len(moves))


def _fit(design: Array, targets: Array, n: int) -> tuple[Array, Array, Array, int]:
    """Regress ``(runs, k)`` targets, with n degrees of freedom, on a ``(runs, p)`` design.

    Return the ``(p, k)`` slopes, their ``(p,)`` standard errors for a noise of 1, and the
    residuals' ``(k,)`` sums of squares with their degrees of freedom.
    """
    totals, products = np.einsum("np,np->p", design, design), design.T @ targets
    if (p := len(totals)) < n and p <= MOST_FOR_LEAST_SQUARES:
        inverse = np.linalg.inv(design.T @ design + 1e-14 * n * np.eye(p))
        variances = np.diag(inverse)
        # Random directions may be so nearly dependent that the plain contrasts do better.
        if np.all(np.abs(variances * totals - 1) < _MOST_INFLATION * max(n / (n - p), 2)):
            slopes = inverse @ products
            return slopes, variances**0.5, ((targets - design @ slopes) ** 2).sum(axis=0), n - p
    # Each input is regressed alone. What is unknown of the other slopes then counts as noise.
    gains = np.where(totals > 1e-9, totals.clip(1e-9) ** -0.5, np.inf)
    return products / totals.clip(1e-300)[:, None], gains, (targets**2).sum(axis=0), n
