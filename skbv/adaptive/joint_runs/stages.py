"""Reduce runs that move many inputs at once to one difference quotient for each input.

A `Stage` is the summary of such runs at nearly the same steps, and is the data for `JointFit`. In
each of n runs, the p inputs make a *move* from a centre, and each of k outputs shows a *change*.
For each output, the quotients are the least-squares estimates of the slopes in

    changes = moves @ slopes + noise.

If the runs are too few for least squares, or the inputs too many, each input is regressed alone,
and the other inputs' effects count as noise. To make that noise small, the effects that earlier
stages predict are subtracted from the changes first.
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
# Least squares is also given up if correlations between the moves inflate some slope's variance by
# about this many times as much as is usual for random directions.
_MOST_INFLATION = 10
# A stage's noise variance is at least this share of the one measured by moving one input at a time,
# since a few residuals may be small by chance.
_LEAST_VARIANCE = 0.8


class Stage(NamedTuple):
    """The summary of runs with nearly the same steps, for k outputs and p inputs.

    Saved results store the fields by position, so their order must not change.
    """

    steps: Array  # (p,), of central differences with the same bias; 0 if an input did not move
    shifts: Array  # (p,), the offset of the runs' centre from x
    quotients: Array  # (k, p)
    stderr: Array  # (k, p), infinite where nothing was learned
    deviation: Array  # (k,), the standard deviation of the noise in one run's change
    dof: Array  # (k,), the degrees of freedom of the residuals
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
    """Return one stage that combines all of these.

    Quotients are weighted by their precision. Steps and deviations are root mean squares over the
    runs, and the shifts are those of the first stage.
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

    `shifts` is the offset from x of the centre of the moves. `guess` holds the ``(k, p)`` slopes
    from earlier stages. `noise` holds the ``(k,)`` standard deviations of one change as measured by
    moving one input at a time, or 0 if they are unknown, and `noise_dof` their degrees of freedom.
    With `intercept`, the changes include an unknown constant.
    """
    size = np.abs(moves).max(axis=0)
    moved = np.flatnonzero(size)
    steps, size = np.zeros_like(size), size[moved]
    design = moves[:, moved] / size
    # The bias from a cubic term is proportional to the fourth moment of the moves over their
    # second. So a central difference whose step is the root of that ratio has the same bias.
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
        # The fit is made in this unit, so that no square overflows.
        unit = np.maximum(np.abs(targets).max(axis=0), pure) + rounding
        slopes, gains, squares, own_dof = _fit(rows, targets / unit, len(rows) - intercept)
        # The residuals' variance is pooled with `noise`, which counts for only a few degrees of
        # freedom since it comes from another kind of run.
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
        # Random moves may be so nearly collinear that regressing each input alone does better.
        if np.all(np.abs(variances * totals - 1) < _MOST_INFLATION * max(n / (n - p), 2)):
            slopes = inverse @ products
            return slopes, variances**0.5, ((targets - design @ slopes) ** 2).sum(axis=0), n - p
    # Each input is regressed alone. The unexplained effects of the other inputs then count as
    # noise.
    gains = np.where(totals > 1e-9, totals.clip(1e-9) ** -0.5, np.inf)
    return products / totals.clip(1e-300)[:, None], gains, (targets**2).sum(axis=0), n
