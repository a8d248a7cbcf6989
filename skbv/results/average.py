"""The weighted mean of the rows' slopes. Their noise averages away, and their bias does not.

With weights w that add up to 1 over a group's rows i,

    value = sum w_i value_i,    bias = sum w_i bias_i,    noise² = sum w_i W_i noise_i².

Equal rows were given the same random numbers, so W_i is the joint weight of the rows that equal
row i, and is usually w_i. The rows may share the error of their estimated biases, so its standard
errors add as the biases do.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from skbv._typing import Array
from skbv.inputs.points import Points
from skbv.results.inference import Inference, correlation_of, remainder
from skbv.results.rows import RowAnswers

# A weighted sum's bias is estimated by its leading term alone. At one row the noise hides the next
# terms. Over many it does not, so they get a standard error of this share of the bias.
_NEXT_TERMS = 0.5
_WARNING = "{:.3g}% of the rows' weight has a warning; see their own diagnostics."


def membership(groups: Array, weights: Array, n_groups: int) -> sparse.csc_array:
    """Return the ``(n_groups, m)`` matrix that has each row's weight in the line of its group."""
    m = len(groups)
    members = sparse.csc_array((weights, groups, np.arange(m + 1)), (n_groups, m), copy=True)
    members.eliminate_zeros()  # An infinite value must not count in a row of no weight.
    return members


class GroupMeans:
    """Each group's weighted mean `value` of ``(m, ...)`` values, of which any NaN is left out.

    The methods pool other arrays over the same entries, and return ``(n_groups, ...)`` too.
    """

    def __init__(self, members: sparse.csc_array, values: Array) -> None:
        self._members, self._is_present = members, ~np.isnan(values)
        weight = self.sum(1.0)
        self._weight = np.where(weight > 0, weight, np.nan)
        self.value = self.mean(values)

    def sum(self, values: Array | float) -> Array:
        """Return each group's weighted sum."""
        terms = np.where(self._is_present, values, 0)
        return (self._members @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])

    def mean(self, values: Array) -> Array:
        """Return each group's weighted mean."""
        return self.sum(values) / self._weight

    def noise(self, stderr: Array | float, joint: Array) -> Array:
        """Return the standard error of each group's mean, from those of its rows' noise."""
        return np.sqrt(self.sum(joint * stderr**2)) / self._weight


@np.errstate(divide="ignore", invalid="ignore")
def average(rows: RowAnswers, members: sparse.csc_array, joint: Array) -> Inference:
    """Return the stacked inference of each group's mean, given the ``(m,)`` `joint_weights`."""
    value, joint = rows.gather("value"), joint[:, None, None]
    slopes = GroupMeans(members, value)
    total, bias_stderr = rows.gather("total_stderr"), rows.gather("bias_stderr")
    averaged_away = np.sqrt((1 - slopes.noise(1, joint) ** 2).clip(0))
    next_terms = _NEXT_TERMS * slopes.mean(rows.gather(_leading_bias)) * averaged_away
    shared_error = np.hypot(slopes.mean(bias_stderr), next_terms)
    # The degrees of freedom are Satterthwaite's, or a little fewer if the weights differ.
    variance = joint * total**2
    spread = slopes.sum(joint * variance**2 / rows.gather("dof"))
    dof = np.where(spread == 0, np.inf, slopes.sum(variance) ** 2 / spread)

    correlation = None
    if any(part.correlation is not None for _, part in rows.parts):
        pairs = GroupMeans(members, value[..., None] + value[..., None, :])
        correlation = correlation_of(pairs.sum(joint[..., None] * rows.gather("covariance")))

    levels, level_noise = GroupMeans(members, rows.gather("level")), rows.gather("level_noise")
    level_doubt = levels.mean(remainder(rows.gather("level_stderr"), level_noise))
    warnings = _describe(slopes.mean(rows.gather("has_warning")))
    return Inference(
        value=slopes.value,
        stderr=slopes.noise(rows.gather("stderr"), joint),
        bias=slopes.mean(rows.gather("bias")),
        total_stderr=np.hypot(slopes.noise(remainder(total, bias_stderr), joint), shared_error),
        dof=dof,
        step=GroupMeans(members, rows.gather("step")).value,
        level=levels.value,
        level_stderr=np.hypot(levels.noise(level_noise, joint[:, 0]), level_doubt),
        curves=[None] * value.shape[2],
        correlation=correlation,
        diagnostics={"trend": slopes.mean(rows.gather("is_trend")) > 0, "warning": warnings},
        bias_doubt=shared_error,
        level_bias=levels.mean(rows.gather("known_level_bias")),
        level_doubt=level_doubt,
    )


def joint_weights(groups: Array, weights: Array, points: Points | None) -> Array:
    """Return the ``(m,)`` weight of each row together with those in its group that equal it."""
    if points is None:
        return weights
    table = pd.DataFrame(points.values).assign(group=groups, keys=points.keys)
    alike, _ = pd.factorize(pd.util.hash_pandas_object(table, index=False))
    return np.bincount(alike, weights)[alike]


def _leading_bias(part: Inference) -> Array:
    """Return the bias of a weighted sum, which alone has a risk ratio, and 0 for any other."""
    return np.nan_to_num(part.bias) * (part.risk_ratio is not None)


def _describe(shares: Array) -> Array:
    """Return a warning for each share of the rows' weight that is above 0, and else no text."""
    texts = np.full(shares.shape, "", dtype=object)
    texts[shares > 0] = [_WARNING.format(100 * share) for share in shares[shares > 0]]
    return texts
