"""The fit to weighted sums of the outputs, for an answer whose runs followed a pilot.

It is the fit of `errors`, as if the oracle had returned those sums. With the weights w, and the
outputs' mean quotients q in a bin, their standard errors s and their correlation R, a sum has

    quotient = w' q,    variance = (w s)' R (w s).
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive import refit as adaptive
from skbv.estimators.auto_step.errors import along_axes, bins_of
from skbv.results.inference import Inference, Slopes


def refit(answer: Inference, weights: Array) -> Slopes:
    """Return the slopes of the sums with ``(r, k)`` weights, for an answer that has its `runs`."""
    assert answer.runs is not None
    runs = answer.runs
    if runs.sides is None:  # The answer is the pilot's own, since no weighted run was made.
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
