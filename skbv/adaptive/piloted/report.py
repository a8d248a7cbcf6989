"""Slopes and standard errors from a fixed design of finite differences, with a test of the fit.

A *row* is one point of the table x. Along each input, each row has made n *runs*, or pairs of
evaluations, at s steps that a pilot chose on other rows. `PilotedRows` passes in the difference of
the two values of each run. This module returns each row's gradient, and says whether the row is
*settled*. A settled row is finished. Any other gets more runs, at steps chosen for it alone.

`regression` fits the differences twice, by the slope and two Taylor terms for the bias. Its *value
fit* shrinks those terms towards 0, and its *check fit* leaves them free. The rest is done here, for
each row, output and input.

**Noise.** The pilot predicts a standard deviation s0 for one difference, from its noise, rounding
and the *grain* g. The grain is the scatter of a staircase, such as a tree model, about its smooth
trend, and is 0 for other functions. The row's own residual sum of squares about the check fit is S,
on d = n - 2 degrees of freedom. The pilot counts for d0 = `FOREIGN_DOF` more, and

    sigma² = max(S / d, (d0 s0² + S) / (d0 + d)).

**Value.** The slope of the value fit less that of the check fit is an estimate b of the bias, with
the standard error e. The reported slope is that of the value fit less

    correction = b * max(1 - (PILOTED.corrected_beyond * e / b)², 0),

so only a significant bias is taken off. The rest of b is reported as the bias.

**Total error.** It is the root sum of squares of three terms: the standard error of the check fit's
slope, which allows for the two Taylor terms; g over the width of the widest run; and an allowance
for the Taylor terms that are left out. That is the share `PILOTED.next_term` of the correction, or
more if the quotients change by a large part of their size between the steps; see `unmodelled_bias`.

**Staircases.** Steps that cross only a few jumps make the check fit useless. So on a staircase
there is a second estimate: the uncorrected slope of the value fit, whose error is made of its own
standard error, the same term for the grain, and half of the corrected slope. The estimate with the
smaller total error is reported.

**Settling.** A row is settled unless one of the following holds.

- The check fit fails an F test for lack of fit, at the level `PILOTED.unlike`. Staircases are
  exempt, and so are slopes whose relative error is at most `PILOTED.negligible`.
- A slope or the mean at x is not finite, as after a failed evaluation. Inputs whose value is
  missing are exempt.
- An output in which the pilot saw no noise varies between the evaluations at x. This is not tested
  under common random numbers.

Shapes are written with m rows, p inputs, s steps and k outputs.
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
    """Return the results of m rows as one `Inference`, and an ``(m,)`` mask of the settled rows.

    Parameters
    ----------
    domain : Domain
        Its `x` holds the ``(m, p)`` rows, and its `start` the pilot's ``(k, p)`` noise and grain.
    moves : (m, p, s, 2) array
        How far each step moves its input up and down.
    counts : (s,) array
        The number of runs at each step.
    differences : (m, p, runs, k) array
        The upper value less the lower value of each run, in the order of the steps.
    at_x : (m, evaluations, k) array
        The values at the rows themselves.
    """
    start: Any = domain.start
    x, noise, grain = domain.x[:, None], start.noise, start.grain
    n_runs, n_steps, widths, level = counts.sum(), len(counts), moves.sum(axis=3), at_x.mean(axis=1)
    means = np.add.reduceat(differences, counts.cumsum() - counts, axis=2) / counts[:, None]
    fit = Regression(moves, counts, means, domain.is_whole, grain.any(axis=0))
    # From here on, arrays are (m, k, p) or broadcast to that. `within` is the root sum of squares
    # of the runs about the means of their steps. `expected` and `deviation` are the module's s0 and
    # sigma.
    within = np.linalg.norm(differences - means.repeat(counts, axis=2), axis=2).swapaxes(1, 2)
    rounding = ROUNDING * (np.abs(level[..., None]) + np.abs(x * fit.value))
    expected = np.hypot(noise, grain) + rounding
    scatter, dof = np.hypot(within, fit.residual), n_runs - 2
    deviation = np.maximum(scatter / np.sqrt(max(dof, 1)), _pooled(expected, scatter, dof))

    # All steps of a row cross the same jumps of a staircase, so the grain does not average away
    # over the runs as noise does. The factor sqrt(n_runs) undoes that averaging.
    bias_stderr = np.hypot(deviation, grain * n_runs**0.5) * fit.bias_gain
    grain_error = grain / widths.max(axis=2)[:, None]
    correction = fit.bias * np.fmax(1 - (PILOTED.corrected_beyond * bias_stderr / fit.bias) ** 2, 0)
    value, next_term_error = fit.value - correction, PILOTED.next_term * np.abs(correction)
    if n_steps > 1 and noise.any():
        higher = _higher_terms(value, widths, counts, means, deviation)
        next_term_error = np.where(grain > 0, next_term_error, np.fmax(next_term_error, higher))
    error = np.hypot(deviation * fit.check_gain, np.hypot(grain_error, next_term_error))
    # `rough` is the error of the second estimate for a staircase. The share `tread_error[1]` is the
    # relative error that `ladder.jumps` gives to a trend when it has found only one jump.
    rough = np.hypot(
        deviation * fit.value_gain, np.hypot(grain_error, LADDER.tread_error[1] * value)
    )
    is_trend = grain > 0
    is_coarse = is_trend & (rough < error)
    value, error = np.where(is_coarse, fit.value, value), np.where(is_coarse, rough, error)

    # The F test compares the residual of the check fit with the scatter of the repeats within
    # steps, after that scatter has been pooled with the pilot's.
    fit_dof, within_dof = max(n_steps - 2, 1), n_runs - n_steps
    critical = special.fdtri(fit_dof, FOREIGN_DOF + within_dof, 1 - PILOTED.unlike)
    is_misfit = fit.residual > _pooled(expected, within, within_dof) * np.sqrt(critical * fit_dof)
    is_misfit &= ~is_trend & (error > PILOTED.negligible * np.abs(value))
    has_slopes = (np.isfinite(value) & ~is_misfit | np.isnan(x)).all(axis=2)
    # An output in which the pilot saw no noise must have the same value in all evaluations at x.
    has_varied = np.ptp(at_x, axis=1) > EPS**0.5 * np.abs(level)
    has_new_noise = has_varied & ~noise.any(axis=1) & (not domain.crn)
    is_settled = (has_slopes & ~has_new_noise & np.isfinite(level)).all(axis=1)

    # The sampling noise is reported only where the pilot saw noise. `run_noise` is the standard
    # deviation of one run's difference, and `value_noise` that of one evaluation.
    is_noisy, in_full = noise > 0, partial(np.broadcast_to, shape=value.shape)
    run_noise = deviation * is_noisy
    value_noise = at_x.std(axis=1, ddof=1) if domain.crn else run_noise.max(axis=2) / 2**0.5
    answer = Inference(
        value=value,
        stderr=run_noise * fit.value_gain,
        bias=np.where(is_coarse, 0, fit.bias - correction),
        total_stderr=error,
        dof=in_full(np.where(is_noisy, FOREIGN_DOF + dof, np.inf)),
        step=widths[..., counts.argmax() if is_noisy.any() else n_steps // 2] / 2,
        level=level,
        level_stderr=np.maximum(value_noise / at_x.shape[1] ** 0.5, EPS * np.abs(level)),
        curves=[
            _curve(widths[:, i], counts, means[:, i], run_noise[..., i]) for i in range(x.shape[2])
        ],
        diagnostics={
            "noise": in_full(value_noise[..., None]),
            "grain": in_full(grain),
            "scale": in_full(np.nan),
            "trend": in_full(is_trend),
            "fits": in_full(True),
            "warning": in_full(np.array("", object)),
        },
        # This is the part of the total error that is not sampling noise, and so does not shrink in
        # an average over rows. On a staircase it is taken to be the whole error.
        bias_doubt=np.where(is_trend, error, next_term_error),
    )
    return answer, is_settled


def _higher_terms(
    value: Array, widths: Array, counts: Array, means: Array, deviation: Array
) -> Array:
    """Return the ``(m, k, p)`` `unmodelled_bias` at the two widest steps.

    The narrowest of three steps has little bias, so its quotient and its error cap the result.
    """
    quotients = (means / widths[..., None]).transpose(2, 0, 3, 1)  # (s, m, k, p)
    errors = deviation / np.moveaxis(widths * counts**0.5, 2, 0)[:, :, None]
    allowance = unmodelled_bias(quotients[-2:], errors[-2:])
    if len(counts) < len(PILOTED.steps):
        return allowance
    return np.minimum(allowance, np.hypot(value - quotients[0], errors[0]))


@np.errstate(divide="ignore", invalid="ignore")
def unmodelled_bias(quotients: Array, errors: Array) -> Array:
    """Return a standard error for the bias that the first terms of Taylor's series leave out.

    The arguments hold the mean quotients at two steps, and their standard errors, along their first
    axis. Let D be the significant part of the gap between the quotients, and r its share of the
    larger one. The series converges fast while r is small, and not at all once r nears 1. So the
    result is ``D (r / PILOTED.diverging)²``, but at most `PILOTED.most_gaps` times D.
    """
    noise = PILOTED.corrected_beyond * np.hypot(*errors)
    gap = np.sqrt(np.fmax((quotients[1] - quotients[0]) ** 2 - noise**2, 0))
    share = gap / np.abs(quotients).max(axis=0)
    return gap * np.fmin((share / PILOTED.diverging) ** 2, PILOTED.most_gaps)


def _pooled(expected: Array, scatter: Array, dof: int) -> Array:
    """Pool the pilot's standard deviation `expected` with a row's own root sum of squares.

    The row's `scatter` has `dof` degrees of freedom, and the pilot counts for `FOREIGN_DOF`.
    """
    return np.hypot(expected * FOREIGN_DOF**0.5, scatter * (dof > 0)) / np.sqrt(FOREIGN_DOF + dof)


def _curve(widths: Array, counts: Array, means: Array, deviation: Array) -> QuotientCurve:
    """Return one input's mean quotient at each step, with its standard error.

    The runs have ``(m, s)`` `widths` and ``(m, s, k)`` mean differences. `deviation` is the
    ``(m, k)`` standard deviation of one difference.
    """
    n_runs, unfitted = (np.broadcast_to(part, means.shape) for part in (counts[:, None], np.nan))
    width = widths[..., None]
    stderr = deviation[:, None] / (width * np.sqrt(n_runs))
    return QuotientCurve(widths / 2, n_runs, means / width, stderr, unfitted)
