"""The mean of the rows' answers. Their noise averages away, and their bias does not."""

from __future__ import annotations

from functools import partial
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
    """Weighted means over each group's rows, leaving out entries that are not `present`.

    Rows with one code in `twins` are one point, which was given the same noise each time.
    """

    def __init__(self, groups: Array, weights: Array, twins: Array, present: Array) -> None:
        m, weights = len(groups), weights / weights.max()
        self._members = sparse.csr_array((weights, (groups, np.arange(m))))
        pairs = pd.factorize(groups * m + twins)[0]
        self._twins_weight = np.bincount(pairs, weights)[pairs]
        self._present = present & _by_row(weights > 0, present)
        total = self._sum(np.ones(present.shape))
        self._total = np.where(total > 0, total, np.nan)

    def mean(self, values: Array) -> Array:
        return self._sum(values) / self._total

    def variance(self, variances: Array) -> Array:
        """Of the mean, for independent errors."""
        return self._sum(variances * _by_row(self._twins_weight, variances)) / self._total**2

    def dof(self, variances: Array, dof: Array) -> Array:
        """Satterthwaite's, or a little less if the weights differ."""
        parts = variances * _by_row(self._twins_weight, variances)
        spread = self._sum(parts**2 * _by_row(self._twins_weight, parts) / dof)
        return np.where(spread == 0, np.inf, self._sum(parts) ** 2 / spread)

    def covariance(self, covariances: Array) -> Array:
        """Of the mean. It is right but for each entry's scale."""
        both = self._present[..., None] & self._present[..., None, :]
        return self._sum(covariances * _by_row(self._twins_weight, covariances), both)

    def _sum(self, values: Array, present: Array | None = None) -> Array:
        values = np.where(self._present if present is None else present, values, 0)
        return (self._members @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


@np.errstate(divide="ignore", invalid="ignore")
def average(rows: RowAnswers, groups: Array, weights: Array, twins: Array) -> Inference:
    """Stacked, with a row for each of the `groups`, which count from 0."""

    def get(name: str) -> Array:
        return rows.gather(attrgetter(name))

    pool_of, value = partial(Pool, groups, weights, twins), get("value")
    pool, total, doubt = pool_of(~np.isnan(value)), get("total_stderr"), rows.gather(_bias_doubt)
    noise, mean = remainder(total, doubt) ** 2, pool.mean(value)
    averaged_away = 1 - pool.variance(np.ones(value.shape))
    next_terms = (
        _NEXT_TERMS * pool.mean(rows.gather(_leading_bias)) * np.sqrt(averaged_away.clip(0))
    )
    shared = np.hypot(pool.mean(doubt), next_terms)
    level, step = get("level"), get("step")
    levels, level_noise = pool_of(~np.isnan(level)), get("level_noise")
    level_doubt = levels.mean(remainder(get("level_stderr"), level_noise))
    has_correlation = any(part.correlation is not None for part in rows.parts)
    said = rows.gather(lambda part: _is_doubted(part).astype(float))
    return Inference(
        value=mean,
        stderr=np.sqrt(pool.variance(get("stderr") ** 2)),
        bias=pool.mean(get("bias")),
        total_stderr=np.hypot(np.sqrt(pool.variance(noise)), shared),
        dof=pool.dof(total**2, get("dof")),
        step=pool_of(~np.isnan(step)).mean(step),
        level=levels.mean(level),
        level_stderr=np.hypot(np.sqrt(levels.variance(level_noise**2)), level_doubt),
        curves=[None] * value.shape[2],
        correlation=correlation_of(pool.covariance(rows.covariance())) if has_correlation else None,
        diagnostics={"warning": _warnings(pool.mean(said))},
        bias_doubt=shared,
        level_bias=levels.mean(rows.gather(_level_bias)),
        level_doubt=level_doubt,
    )


def duplicates(points: Points | None, n_rows: int) -> Array:
    """A code for each row, which equal rows share."""
    if points is None:
        return np.arange(n_rows)
    table = pd.DataFrame(points.values).assign(keys=0 if points.keys is None else points.keys)
    return pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]


def _bias_doubt(part: Inference) -> Array:
    if part.bias_doubt is None:
        return remainder(part.total_stderr, part.stderr)
    return part.bias_doubt


def _leading_bias(part: Inference) -> Array:
    return np.nan_to_num(part.bias) * (part.risk_ratio is not None)


def _level_bias(part: Inference) -> Array:
    return np.zeros_like(part.level) if part.level_bias is None else part.level_bias


def _is_doubted(part: Inference) -> Array:
    said = np.asarray(part.diagnostics.get("warning", ""), dtype=object).astype(bool)
    return np.broadcast_to(said | bool(part.doubts and part.general_doubts), part.value.shape)


def _warnings(shares: Array) -> Array:
    texts = np.full(shares.shape, "", dtype=object)
    text = "{:.3g}% of the rows' weight has a warning; see their own diagnostics."
    texts[shares > 0] = [text.format(100 * share) for share in shares[shares > 0]]
    return texts


def _by_row(numbers: Array, like: Array) -> Array:
    return numbers.reshape(-1, *[1] * (like.ndim - 1))


@np.errstate(invalid="ignore")
def group_means(values: Array, groups: Array, weights: Array, n_groups: int) -> Array:
    """The weighted mean of each group's rows of the ``(m, n)`` values, without missing entries."""
    members = sparse.csc_array(
        (weights, groups, np.arange(len(groups) + 1)), (n_groups, len(groups))
    )
    is_present = ~np.isnan(values)
    return members @ np.where(is_present, values, 0) / (members @ is_present)
