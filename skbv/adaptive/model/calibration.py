"""From a posterior that is a mixture of normals to a value and its interval."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.stats.quantiles import quantile_columns

# Accuracy is judged beside what is possible, so the loss is the squared error over a component's
# own variance to this power. The gain ends at this quantile, so that no freak takes over.
_LOSS_POWER, _PRECISE = 0.8, np.array([0.02])
_LEVELS = np.array([0.8, 0.95])  # at which Student's distribution is matched to the mixture
_INVERSE_DOF = np.linspace(1e-9, 1 / 3, 12)  # a wilder tail would leave no interval at 99%
_T_QUANTILES = special.stdtrit(1 / _INVERSE_DOF, (1 + _LEVELS[:, None]) / 2)
_WIDTHS = 2.0 ** np.array([-2, -1, -0.4, 0, 0.4, 0.8, 1.2, 1.7, 2.4, 3.5, 5, 8, 14, 30])


class Summary(NamedTuple):
    """Arrays with an entry for each mixture."""

    value: Array
    scale: Array  # of Student's distribution for the error of `value`
    inverse_dof: Array
    weights: Array  # (b, m), of the components in `value`

    @property
    def deviation(self) -> Array:
        """Of a normal with the same 95% interval."""
        widening = np.interp(self.inverse_dof, _INVERSE_DOF, _T_QUANTILES[1] / _T_QUANTILES[1, 0])
        return self.scale * widening


def summarize(probabilities: Array, means: Array, deviations: Array) -> Summary:
    """For ``(b, m)`` components. The value is the Bayes estimator, and the error is its own."""
    rows, half = np.arange(len(means))[:, None], np.array([0.5])
    usual = deviations[rows, quantile_columns(deviations, probabilities, _PRECISE)]
    weights = probabilities * np.maximum(deviations / usual, 1) ** (-2 * _LOSS_POWER)
    weights /= weights.sum(axis=1, keepdims=True)
    value = (weights * means).sum(axis=1)

    errors = np.abs(means - value[:, None])
    sizes = np.hypot(errors, deviations)
    widths = sizes[rows, quantile_columns(sizes, probabilities, half)] * _WIDTHS
    ends = (widths[..., None] - errors[:, None], -widths[..., None] - errors[:, None])
    upper, lower = (special.ndtr(end / deviations[:, None]) for end in ends)
    covered = ((upper - lower) @ probabilities[..., None])[..., 0].clip(1e-9, 1 - 1e-9)
    # For one normal, the log of its score is a straight line in that of the width.
    scores, wanted = (np.log(special.ndtri((1 + part) / 2)) for part in (covered, _LEVELS))
    after = (scores[:, None] < wanted[:, None]).sum(axis=2).clip(1, len(_WIDTHS) - 1)
    before = scores[rows, after - 1]
    share = ((wanted - before) / (scores[rows, after] - before + 1e-12)).clip(0, 1)
    inner, outer = (widths[rows, after - 1] * (_WIDTHS[after] / _WIDTHS[after - 1]) ** share).T
    inverse_dof = np.interp(outer / inner, _T_QUANTILES[1] / _T_QUANTILES[0], _INVERSE_DOF)
    scale = outer / np.interp(inverse_dof, _INVERSE_DOF, _T_QUANTILES[1])
    return Summary(value, scale, inverse_dof, weights)
