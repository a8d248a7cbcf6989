"""The derivatives of linear combinations of the outputs, for a result of ``d="auto"``.

`compose` uses these to judge the error in a function of several outputs. Outputs that bend alike
may have a difference with far less bias than either, which only a fit to that difference can show.
So the fit of `skbv.estimators.auto_step.errors` is repeated as if the oracle had returned the
combinations.

That fit uses the mean difference quotient in each *bin* of runs with similar steps. Let q be the k
outputs' mean quotients in a bin, s their standard errors and R their correlation matrix. With
``w s`` an elementwise product, the combination with the coefficients w has

    quotient = w' q,    variance = (w s)' R (w s).
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive import refit as adaptive
from skbv.estimators.auto_step.errors import along_axes, bins_of
from skbv.results.inference import Inference, Slopes


def refit(answer: Inference, weights: Array) -> Slopes:
    """Return the slopes of the r combinations whose coefficients are the ``(r, k)`` `weights`.

    `answer` must have kept the summary of its pilot's runs, `Inference.runs`.
    """
    assert answer.runs is not None
    runs = answer.runs
    if runs.sides is None:  # The sum made no runs, so the answer is that of the pilot.
        return adaptive.refit(answer, weights)
    assert answer.output_correlation is not None
    steps, n_runs, quotients, stderr = bins_of(answer, runs.entries)
    errors = [
        adaptive.deviations_of_sums(weights, stderr[:, i].T, correlation).T
        for i, correlation in enumerate(answer.output_correlation[runs.entries])
    ]
    parts = steps[0], n_runs[0], np.tensordot(weights, quotients, 1), np.stack(errors, axis=1)
    bins = np.array(np.broadcast_arrays(*parts))
    return along_axes(bins, runs.sides, adaptive.state_of_sums(runs, weights))
