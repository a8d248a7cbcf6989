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


def lessons(answers: Sequence[Inference], start: Start) -> Start:
    """Return `start` with the steps, the noise and the grain of these single-row answers."""
    answers = [one for one in answers if "trend" in one.diagnostics]
    if not answers:
        return start
    steps = np.array([one.step for one in answers])
    if answers[0].value.shape[1] != steps.shape[1]:  # A Hessian's rows have no fixed design.
        return replace(start, steps=pd.DataFrame(steps).median().to_numpy())
    # One row's model is cautious, since it knows little of the curvature, so its steps are widened.
    # The ladder's steps, whose answers have no scale, are kept, as are those of a close trend.
    is_trend = np.array([one.diagnostics["trend"] == 1 for one in answers])
    is_close = np.array([one.total_stderr < PILOTED.close * np.abs(one.value) for one in answers])
    has_scale = ~np.isnan([one.diagnostics["scale"] for one in answers]).all(axis=1)
    steps *= np.where(has_scale & ~(is_trend & is_close).any(axis=1), PILOTED.widening, 1)
    # A row in which an input does nothing says only that its step may be wide, so it is left out.
    # If some rows show a staircase, only those count.
    shows = np.array([np.abs(one.value) > 2 * one.total_stderr for one in answers]).any(axis=1)
    shows |= shows.mean(axis=0) < PILOTED.fewest_showing
    shows = np.where(is_trend.any(axis=(0, 1)), is_trend.any(axis=1), shows)
    steps = pd.DataFrame(steps).where(shows).median().to_numpy()
    grain = np.where(is_trend, [one.diagnostics["grain"] for one in answers], np.nan)
    noise = np.array([_run_noise(one) for one in answers])
    grain = np.maximum(_root_mean_square(grain), np.finfo(float).tiny * is_trend.any(axis=0))
    return replace(start, steps=steps, noise=_root_mean_square(noise), grain=grain)


def _run_noise(answer: Inference) -> Array:
    """Return the ``(k, p)`` deviation of one run's difference, at the step with most runs."""
    noise = np.full(answer.value.shape, np.nan)
    for i, curve in enumerate(answer.curves):
        if curve:
            j = curve.n_runs.max(axis=1).argmax()
            noise[:, i] = 2 * curve.steps[j] * curve.stderr[j] * np.sqrt(curve.n_runs[j])
    return np.where(np.isinf(answer.dof), 0, noise)


def _root_mean_square(values: Array) -> Array:
    """Average along the first axis, without NaN or overflow. No values give 0."""
    n = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    return np.hypot.reduce(np.nan_to_num(values), axis=0) / np.sqrt(n)
