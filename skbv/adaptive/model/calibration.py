"""From a derivative's posterior, which is a mixture of normals, to one value and its interval.

Component i has the probability p_i, the mean m_i and the standard deviation s_i. The value is the
Bayes estimator for a loss that divides the squared error by a power of the component's variance, so
that an error is judged against the accuracy that is possible under that component:

    value = sum(w_i m_i),    w_i proportional to p_i / max(s_i, s_floor) ** (2 loss_power).

Here `loss_power` is a setting in `POSTERIOR`, and s_floor is a low posterior quantile of the s_i.

The error is described by Student's distribution about that value. Its scale and degrees of freedom
are chosen so that its 80% and 95% intervals also hold 80% and 95% of the mixture. Arrays have axes
of b mixtures and m components.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.settings import POSTERIOR
from skbv.stats.quantiles import quantile_columns

_LEVELS = np.array([0.8, 0.95])  # Student's distribution is matched to the mixture at these levels.
# A heavier tail than 3 degrees of freedom would leave no useful interval at 99%.
_INVERSE_DOF = np.linspace(1e-9, 1 / 3, 12)
_T_QUANTILES = special.stdtrit(1 / _INVERSE_DOF, (1 + _LEVELS[:, None]) / 2)
# The mixture's mass is tabulated at these multiples of its median error.
_WIDTHS = 2.0 ** np.array([-2, -1, -0.4, 0, 0.4, 0.8, 1.2, 1.7, 2.4, 3.5, 5, 8, 14, 30])


class Summary(NamedTuple):
    """A value and Student's distribution for its error, as ``(b,)`` arrays."""

    value: Array
    scale: Array
    inverse_dof: Array  # 1 over the degrees of freedom, so near 0 for a normal
    weights: Array  # (b, m), the weights w_i of the components in `value`

    @property
    def deviation(self) -> Array:
        """The standard deviation of a normal with the same 95% interval."""
        widening = np.interp(self.inverse_dof, _INVERSE_DOF, _T_QUANTILES[1] / _T_QUANTILES[1, 0])
        return self.scale * widening


def summarize(probabilities: Array, means: Array, deviations: Array) -> Summary:
    """Summarize b mixtures, whose components are given as ``(b, m)`` arrays."""
    rows, half = np.arange(len(means))[:, None], np.array([0.5])
    precise = quantile_columns(deviations, probabilities, POSTERIOR.precise_quantile)
    floor = deviations[rows, precise]
    weights = probabilities * np.maximum(deviations / floor, 1) ** (-2 * POSTERIOR.loss_power)
    weights /= weights.sum(axis=1, keepdims=True)
    value = (weights * means).sum(axis=1)

    # Tabulate the mass within each half-width of the value.
    errors = np.abs(means - value[:, None])
    sizes = np.hypot(errors, deviations)
    widths = sizes[rows, quantile_columns(sizes, probabilities, half)] * _WIDTHS
    ends = (widths[..., None] - errors[:, None], -widths[..., None] - errors[:, None])
    upper, lower = (special.ndtr(end / deviations[:, None]) for end in ends)
    covered = ((upper - lower) @ probabilities[..., None])[..., 0].clip(1e-9, 1 - 1e-9)
    # Interpolate the half-widths for the two levels. For a single normal, the log of the normal
    # score is linear in the log of the width.
    scores, wanted = (np.log(special.ndtri((1 + part) / 2)) for part in (covered, _LEVELS))
    after = (scores[:, None] < wanted[:, None]).sum(axis=2).clip(1, len(_WIDTHS) - 1)
    before = scores[rows, after - 1]
    share = ((wanted - before) / (scores[rows, after] - before + 1e-12)).clip(0, 1)
    inner, outer = (widths[rows, after - 1] * (_WIDTHS[after] / _WIDTHS[after - 1]) ** share).T
    # The ratio of the two half-widths gives the degrees of freedom, and the wider one then gives
    # the scale.
    inverse_dof = np.interp(outer / inner, _T_QUANTILES[1] / _T_QUANTILES[0], _INVERSE_DOF)
    scale = outer / np.interp(inverse_dof, _INVERSE_DOF, _T_QUANTILES[1])
    return Summary(value, scale, inverse_dof, weights)
