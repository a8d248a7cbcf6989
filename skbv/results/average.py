"""The mean of the rows' answers. Their noise averages away, and their bias does not.

With weights w that add up to 1 over a group's rows i,

    value = sum w_i value_i,    bias = sum w_i bias_i,    noise² = sum w_i² noise_i².

The rows may share the error of their biases too, so its standard errors add as the biases do.
Equal rows were given the same random numbers, so they count as one row with their joint weight.
"""

from __future__ import annotations

from operator import attrgetter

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


class Pool:
    """Weighted means over each group's rows, leaving out the entries that `like` lacks."""

    def __init__(self, like: Array, groups: Array, weights: Array, n_groups: int) -> None:
        m = len(groups)
        self._members = sparse.csc_array((weights, groups, np.arange(m + 1)), (n_groups, m))
        self._is_present = ~np.isnan(like)
        self._is_present[weights == 0] = False
        total = self.sum(1)
        self.total = np.where(total > 0, total, np.nan)

    def mean(self, values: Array) -> Array:
        return self.sum(values) / self.total

    def sum(self, values: Array | float) -> Array:
        terms = np.where(self._is_present, values, 0)
        return (self._members @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])


@np.errstate(divide="ignore", invalid="ignore")
def average(rows: RowAnswers, groups: Array, weights: Array, points: Points | None) -> Inference:
    """Stacked, with a row for each of the `groups`, which count from 0."""
    weights = weights / weights.max()
    joint = _joint_weights(groups, weights, points)[:, None, None]

    def get(name: str) -> Array:
        return rows.gather(attrgetter(name))

    def pool_of(like: Array) -> Pool:
        return Pool(like, groups, weights, groups.max() + 1)

    value, total, bias_stderr = get("value"), get("total_stderr"), get("bias_stderr")
    pool = pool_of(value)

    def noise_of_mean(stderr: Array | float) -> Array:
        return np.sqrt(pool.sum(joint * stderr**2)) / pool.total

    averaged_away = np.sqrt((1 - noise_of_mean(1) ** 2).clip(0))
    next_terms = _NEXT_TERMS * pool.mean(rows.gather(_leading_bias)) * averaged_away
    shared = np.hypot(pool.mean(bias_stderr), next_terms)
    # The degrees of freedom are Satterthwaite's, or a little fewer if the weights differ.
    spread = pool.sum(joint**3 * total**4 / get("dof"))
    dof = np.where(spread == 0, np.inf, pool.sum(joint * total**2) ** 2 / spread)

    level, level_noise, step = get("level"), get("level_noise"), get("step")
    levels, level_bias = pool_of(level), rows.gather(_level_bias)
    level_doubt = levels.mean(remainder(get("level_stderr"), level_noise))
    level_noise = np.sqrt(levels.sum(joint[:, 0] * level_noise**2)) / levels.total
    correlation = None
    if any(part.correlation is not None for _, part in rows.parts):
        pairs = pool_of(value[..., None] + value[..., None, :])
        correlation = correlation_of(pairs.sum(joint[..., None] * get("covariance")))
    return Inference(
        value=pool.mean(value),
        stderr=noise_of_mean(get("stderr")),
        bias=pool.mean(get("bias")),
        total_stderr=np.hypot(noise_of_mean(remainder(total, bias_stderr)), shared),
        dof=dof,
        step=pool_of(step).mean(step),
        level=levels.mean(level),
        level_stderr=np.hypot(level_noise, level_doubt),
        curves=[None] * value.shape[2],
        correlation=correlation,
        diagnostics={
            "trend": pool.mean(get("is_trend")) > 0,
            "warning": _warnings(pool.mean(rows.gather(_has_warning))),
        },
        bias_doubt=shared,
        level_bias=levels.mean(level_bias),
        level_doubt=level_doubt,
    )


def _joint_weights(groups: Array, weights: Array, points: Points | None) -> Array:
    """``(m,)``: the weight of each row together with those in its group that equal it."""
    if points is None:
        return weights
    table = pd.DataFrame(points.values).assign(group=groups, keys=points.keys)
    codes = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
    return np.bincount(codes, weights)[codes]


def _leading_bias(part: Inference) -> Array:
    """That of a weighted sum, which alone has a risk ratio."""
    return np.nan_to_num(part.bias) * (part.risk_ratio is not None)


def _level_bias(part: Inference) -> Array:
    return np.zeros_like(part.level) if part.level_bias is None else part.level_bias


def _has_warning(part: Inference) -> Array:
    said = np.asarray(part.diagnostics.get("warning", ""), dtype=object).astype(bool)
    return np.broadcast_to(said | bool(part.doubts and part.general_doubts), part.value.shape)


def _warnings(shares: Array) -> Array:
    texts = np.full(shares.shape, "", dtype=object)
    text = "{:.3g}% of the rows' weight has a warning; see their own diagnostics."
    texts[shares > 0] = [text.format(100 * share) for share in shares[shares > 0]]
    return texts
