"""What the answers at a pilot's rows say about all rows.

An input's step is the median of the pilot rows' steps. Its noise and its grain are root mean
squares over those rows.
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
    """Return `start` with the steps, the noise and the grain of these single-row answers."""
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

    # One row's model is cautious, since it knows little of the curvature, so its steps are widened.
    # The ladder's steps, whose answers have no scale, are kept, as are those of a precise trend.
    is_kept = np.isnan(scale).all(axis=1) | (is_trend & (error < PILOTED.close * size)).any(axis=1)
    steps *= np.where(is_kept, 1, PILOTED.widening)
    # A row in which an input does nothing says only that its step may be wide, so it is left out.
    # If some rows show a staircase, only those count.
    counts, is_staircase = (size > 2 * error).any(axis=1), is_trend.any(axis=0)
    counts |= counts.mean(axis=0) < PILOTED.fewest_showing
    counts = np.where(is_staircase.any(axis=0), is_trend.any(axis=1), counts)
    # A grain above 0 marks a staircase, even if the rows could not measure it.
    least_grain = np.finfo(float).tiny * is_staircase
    return replace(
        start,
        steps=steps.where(counts).median().to_numpy(),
        noise=_root_mean_square(np.array([_run_noise(one) for one in answers])),
        grain=np.maximum(_root_mean_square(np.where(is_trend, grain, np.nan)), least_grain),
    )


def _run_noise(answer: Inference) -> Array:
    """Return the ``(k, p)`` deviation of one run's difference, at the step with most runs."""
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
