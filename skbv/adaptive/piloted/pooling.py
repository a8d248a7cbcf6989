"""Pool the results at a few pilot points into the steps and the noise to use at all points.

With ``pilot_rows``, `AdaptiveFD` first estimates the gradient in full at a few rows of the table x.
This module turns those results into a `Start`, from which `piloted.procedure` designs the runs of
every row. The `Start` gets three things.

- The *step* of an input is a low quantile of the steps that suit the pilot rows, since a step that
  is too wide for a row costs it more than one that is too narrow. On a staircase it is the median.
  Rows that say little about the input are left out. The comments in `pooled_start` give the rules.
- The *noise* of an output along an input is the standard deviation of the difference between the
  two evaluations of a run. It is pooled as a root mean square over the pilot rows.
- The *grain* is the standard deviation of a staircase, such as a tree model, about its smooth
  trend. It is a root mean square over the rows that showed a staircase, and 0 if none did.

Shapes are written with m pilot rows, k outputs and p inputs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.adaptive.settings import PILOTED
from skbv.inputs.start import Start
from skbv.results.inference import Inference


def pooled_start(answers: Sequence[Inference], start: Start) -> Start:
    """Return `start` with the steps, the noise and the grain pooled from the pilot's `answers`.

    Each answer is the result at one row. For a Hessian only the median steps are set.
    """
    answers = [one for one in answers if "trend" in one.diagnostics]
    if not answers:
        return start
    steps = pd.DataFrame([one.step for one in answers])
    size, error = np.abs([(one.value, one.total_stderr) for one in answers]).swapaxes(0, 1)
    if size.shape[2] != steps.shape[1]:  # A Hessian's rows take the steps only as a hint.
        return replace(start, steps=steps.median().to_numpy())
    # These are (m, k, p), as `size` and `error` are.
    is_trend = np.array([one.is_trend for one in answers])
    scale, grain = ([one.diagnostics[name] for one in answers] for name in ("scale", "grain"))

    # The Bayesian step model knows little of the curvature from a single noisy row, so it chooses
    # cautious steps, and these are widened. But a row's own fit takes off only the leading bias.
    # The rest is at most of the order (step / length scale)**3 of the slope. Along a smooth input,
    # the step stays where that is about the slope's relative error.
    relative_error = error / np.fmax(size, error + np.finfo(float).tiny)
    longest = np.fmin.reduce(PILOTED.in_lengths * np.cbrt(relative_error) * scale, axis=1)
    longest = np.where(is_trend.any(axis=1), np.inf, longest)
    factors = np.fmin(np.maximum(longest / steps, PILOTED.narrowing), PILOTED.widening)
    # A step is kept as it is in two cases: if it came from extrapolating a noise-free function
    # (`ladder`), which reports no length scale, or if it gave the trend of a staircase to a
    # relative error below `PILOTED.close`.
    is_kept = np.isnan(scale).all(axis=1) | (is_trend & (error < PILOTED.close * size)).any(axis=1)
    steps *= np.where(is_kept, 1, factors)
    # The (m, p) mask `is_counted` marks the rows that enter each input's step. A row in which no
    # output has a significant slope says only that the step may be wide, so it is left out, unless
    # the share of rows with such a slope is below `PILOTED.fewest_showing`. If some rows show a
    # staircase along the input, only those rows are counted.
    is_counted, is_staircase = (size > 2 * error).any(axis=1), is_trend.any(axis=0)
    is_counted |= is_counted.mean(axis=0) < PILOTED.fewest_showing
    is_counted = np.where(is_staircase.any(axis=0), is_trend.any(axis=1), is_counted)
    low, median = steps.where(is_counted).quantile([PILOTED.step_quantile, 0.5]).to_numpy()
    # Later code recognizes a staircase by a positive grain, so the grain must be positive even if
    # the rows could not measure it.
    least_grain = np.finfo(float).tiny * is_staircase
    return replace(
        start,
        steps=np.where(is_staircase.any(axis=0) | is_kept.all(axis=0), median, low),
        noise=_root_mean_square(np.array([_run_noise(one) for one in answers])),
        grain=np.maximum(_root_mean_square(np.where(is_trend, grain, np.nan)), least_grain),
    )


def _run_noise(answer: Inference) -> Array:
    """Return the ``(k, p)`` standard deviation of one run's difference at one pilot row.

    It is recovered from the standard error of the mean quotient at the step with the most runs,
    taking the run's width to be twice that step. It is 0 for a slope that showed no noise.
    """
    noise = np.full_like(answer.value, np.nan)
    for i, curve in enumerate(answer.curves):
        if curve:
            j = curve.n_runs.max(axis=1).argmax()
            noise[:, i] = 2 * curve.steps[j] * curve.stderr[j] * np.sqrt(curve.n_runs[j])
    return np.where(np.isinf(answer.dof), 0, noise)


def _root_mean_square(values: Array) -> Array:
    """Return the root mean square along the first axis, without NaN, or 0 if it is all NaN."""
    n = (~np.isnan(values)).sum(axis=0).clip(1)
    return np.hypot.reduce(np.nan_to_num(values)) / np.sqrt(n)
