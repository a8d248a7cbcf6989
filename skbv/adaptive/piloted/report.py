"""The slopes of piloted rows, their errors, and which rows they settle.

The deviation of a run's difference is the larger of the row's own and its pool with the pilot's.
With the bias b that `regression` estimates, and that estimate's standard error s, the value is
corrected by

    b * max(1 - (corrected_beyond * s / b)², 0).

The total error is that of the check fit, which holds for any bias of these forms. A row is not
settled if that fit fails an F test against the scatter of its repeats.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.piloted.regression import Regression
from skbv.adaptive.settings import LADDER, PILOTED
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference, QuotientCurve
from skbv.stats.limits import EPS, ROUNDING
from skbv.stats.variances import FOREIGN_DOF


@np.errstate(divide="ignore", invalid="ignore")
def infer(
    domain: Domain, moves: Array, counts: Array, differences: Array, at_x: Array
) -> tuple[Inference, Array]:
    """Return the stacked answer of m rows, and which of them it settles.

    The ``(m, p, runs, k)`` `differences` come from `counts` runs at each of the ``(m, p, s, 2)``
    `moves`. `at_x` holds the ``(m, evaluations, k)`` values at the rows themselves.
    """
    start: Any = domain.start
    x, noise, grain = domain.x[:, None], start.noise, start.grain
    n_runs, n_steps, widths, level = counts.sum(), len(counts), moves.sum(axis=3), at_x.mean(axis=1)
    means = np.add.reduceat(differences, counts.cumsum() - counts, axis=2) / counts[:, None]
    fit = Regression(moves, counts, means, domain.is_whole, grain.any(axis=0))
    # From here on, arrays are (m, k, p) or broadcast to that.
    within = np.linalg.norm(differences - means.repeat(counts, axis=2), axis=2).swapaxes(1, 2)
    rounding = ROUNDING * (np.abs(level[..., None]) + np.abs(x * fit.value))
    expected = np.hypot(noise, grain) + rounding
    scatter, dof = np.hypot(within, fit.residual), n_runs - 2
    deviation = np.maximum(scatter / np.sqrt(max(dof, 1)), _pooled(expected, scatter, dof))

    # The steps of a row cross the same stairs, so their grain does not average away.
    bias_stderr = np.hypot(deviation, grain * n_runs**0.5) * fit.bias_gain
    of_grain = grain / widths.max(axis=2)[:, None]
    correction = fit.bias * np.fmax(1 - (PILOTED.corrected_beyond * bias_stderr / fit.bias) ** 2, 0)
    value, of_next_term = fit.value - correction, PILOTED.next_term * np.abs(correction)
    error = np.hypot(deviation * fit.check_gain, np.hypot(of_grain, of_next_term))
    # Across a few stairs the check tells nothing, and the trend is then known only roughly.
    rough = np.hypot(deviation * fit.value_gain, np.hypot(of_grain, LADDER.tread_error[1] * value))
    is_trend = grain > 0
    is_coarse = is_trend & (rough < error)
    value, error = np.where(is_coarse, fit.value, value), np.where(is_coarse, rough, error)

    # The F test compares the fit's residual with the scatter within steps.
    n_left, n_within = max(n_steps - 2, 1), n_runs - n_steps
    critical = special.fdtri(n_left, FOREIGN_DOF + n_within, 1 - PILOTED.unlike)
    is_misfit = fit.residual > _pooled(expected, within, n_within) * np.sqrt(critical * n_left)
    is_misfit &= ~is_trend & (error > PILOTED.negligible * np.abs(value))
    has_slopes = (np.isfinite(value) & ~is_misfit | np.isnan(x)).all(axis=2)
    # An output that the pilot took for exact must repeat at x.
    has_varied = np.ptp(at_x, axis=1) > EPS**0.5 * np.abs(level)
    has_new_noise = has_varied & ~noise.any(axis=1) & (not domain.crn)
    is_settled = (has_slopes & ~has_new_noise & np.isfinite(level)).all(axis=1)

    is_noisy, in_full = noise > 0, partial(np.broadcast_to, shape=value.shape)
    of_run = deviation * is_noisy
    of_value = at_x.std(axis=1, ddof=1) if domain.crn else of_run.max(axis=2) / 2**0.5
    answer = Inference(
        value=value,
        stderr=of_run * fit.value_gain,
        bias=np.where(is_coarse, 0, fit.bias - correction),
        total_stderr=error,
        dof=in_full(np.where(is_noisy, FOREIGN_DOF + dof, np.inf)),
        step=widths[..., counts.argmax() if is_noisy.any() else n_steps // 2] / 2,
        level=level,
        level_stderr=np.maximum(of_value / at_x.shape[1] ** 0.5, EPS * np.abs(level)),
        curves=[
            _curve(widths[:, i], counts, means[:, i], of_run[..., i]) for i in range(x.shape[2])
        ],
        diagnostics={
            "noise": in_full(of_value[..., None]),
            "grain": in_full(grain),
            "scale": in_full(np.nan),
            "trend": in_full(is_trend),
            "fits": in_full(True),
            "warning": in_full(np.array("", object)),
        },
        bias_doubt=np.where(is_trend, error, of_next_term),
    )
    return answer, is_settled


def _pooled(expected: Array, scatter: Array, dof: int) -> Array:
    """Pool the pilot's deviation with a row's root sum of squares on `dof` degrees of freedom."""
    return np.hypot(expected * FOREIGN_DOF**0.5, scatter * (dof > 0)) / np.sqrt(FOREIGN_DOF + dof)


def _curve(widths: Array, counts: Array, means: Array, deviation: Array) -> QuotientCurve:
    """Return one input's ``(m, s, k)`` mean quotients, from its runs' ``(m, s)`` widths."""
    n_runs, unfitted = (np.broadcast_to(part, means.shape) for part in (counts[:, None], np.nan))
    width = widths[..., None]
    stderr = deviation[:, None] / (width * np.sqrt(n_runs))
    return QuotientCurve(widths / 2, n_runs, means / width, stderr, unfitted)
