"""The weighted mean of the gradients at the m rows of a table, and its error.

`Estimate.average` calls `average` here, to get one result for each group of rows. The simulator's
noise averages away over the rows, and the bias of the finite differences does not. With weights w_i
that add up to 1 over a group's rows i, for each output and input,

    value = sum w_i value_i,    bias = sum w_i bias_i,    noise² = sum w_i W_i noise_i².

Equal rows were given the same random numbers, so their noise is identical. W_i is therefore the
total weight of the rows that equal row i. It is w_i for a row that has no duplicate.

Each row's estimated bias has a standard error b_i. The rows may all err in the same direction, so
these add as the biases do:

    total_stderr² = noise² + (sum w_i b_i)² + (0.5 B)² (1 - sum w_i W_i).

The last term allows for the higher-order terms of the bias; see `_NEXT_TERMS`. B is the mean bias,
counting only rows whose estimate is a weighted sum of quotients at a fixed schedule of steps. The
term is 0 for a single row.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skbv._typing import Array
from skbv.inputs.points import Points
from skbv.results.inference import Inference, correlation_of, remainder
from skbv.results.rows import RowAnswers

# An estimator with a fixed schedule of steps estimates only the leading term of its bias. At one
# row the noise hides the higher-order terms. In a mean over many rows it does not, so those terms
# get a standard error of this share of the bias.
_NEXT_TERMS = 0.5
_WARNING = "{:.3g}% of the rows' weight has a warning; see their own diagnostics."


def membership(groups: Array, weights: Array, n_groups: int) -> sparse.csc_array:
    """Return the sparse ``(n_groups, m)`` matrix with ``weights[i]`` at ``[groups[i], i]``."""
    m = len(groups)
    members = sparse.csc_array((weights, groups, np.arange(m + 1)), (n_groups, m), copy=True)
    members.eliminate_zeros()  # An infinite value must not count in a row of no weight.
    return members


class GroupMeans:
    """Weighted means of ``(m, ...)`` values within groups of rows, leaving out any NaN.

    `members` comes from `membership`, and `value` holds the ``(n_groups, ...)`` means. The methods
    pool other arrays, such as standard errors, and leave out the same entries.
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
        """Return the standard error of each group's mean, from the rows' standard errors.

        `joint` holds the `joint_weights` W_i, shaped to broadcast against `stderr`.
        """
        return np.sqrt(self.sum(joint * stderr**2)) / self._weight


@np.errstate(divide="ignore", invalid="ignore")
def average(rows: RowAnswers, members: sparse.csc_array, joint: Array) -> Inference:
    """Return the inference for the groups' means, with a leading axis of groups on its arrays.

    `members` comes from `membership`, and `joint` holds the ``(m,)`` `joint_weights`. The
    simulator's mean at the rows, `level`, is averaged in the same way as the slopes.
    """
    value, joint = rows.gather("value"), joint[:, None, None]
    slopes = GroupMeans(members, value)
    total, bias_stderr = rows.gather("total_stderr"), rows.gather("bias_stderr")
    averaged_away = np.sqrt((1 - slopes.noise(1, joint) ** 2).clip(0))
    next_terms = _NEXT_TERMS * slopes.mean(rows.gather(_leading_bias)) * averaged_away
    shared_error = np.hypot(slopes.mean(bias_stderr), next_terms)
    # The degrees of freedom are Satterthwaite's, with each set of equal rows as one term.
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
    at_ends: dict[str, Any] = {}
    if (span := rows.gather("span")) is not None:
        at_ends = {name: slopes.mean(rows.gather(name)) for name in ("midpoint", "midpoint_stderr")}
        at_ends["span"] = GroupMeans(members, span).value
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
        **at_ends,
    )


def joint_weights(groups: Array, weights: Array, points: Points | None) -> Array:
    """Return W_i for each of the m rows: the total weight of the rows in its group that equal it.

    Rows are equal if they agree in all columns, inputs or not. Without `points`, all rows count as
    distinct.
    """
    if points is None:
        return weights
    table = pd.DataFrame(points.values).assign(group=groups, keys=points.keys)
    alike, _ = pd.factorize(pd.util.hash_pandas_object(table, index=False))
    return np.bincount(alike, weights)[alike]


def _leading_bias(part: Inference) -> Array:
    """Return the estimated bias if it is only the leading term, and otherwise 0.

    That is so for a weighted sum of quotients at a fixed schedule of steps, which is the only kind
    of estimate that has a `risk_ratio`.
    """
    return np.nan_to_num(part.bias) * (part.risk_ratio is not None)


def _describe(shares: Array) -> Array:
    """Return a warning for each share of the rows' weight that is above 0, and else no text."""
    texts = np.full(shares.shape, "", dtype=object)
    texts[shares > 0] = [_WARNING.format(100 * share) for share in shares[shares > 0]]
    return texts
