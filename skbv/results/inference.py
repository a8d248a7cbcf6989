"""What the evaluations at one point say, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skbv._schema import stored
from skbv._typing import Array
from skbv.inputs.domain import Domain

# The most floats in `Inference.output_correlation` or `level_correlation`: 32 MB for each point.
MOST_OUTPUT_PAIRS = 2**22


@stored("steps n_runs quotients stderr fitted")
@dataclass(frozen=True)
class QuotientCurve:
    """One input's mean quotient at each step, for showing why an estimate can be trusted."""

    steps: Array  # (b,)
    n_runs: Array  # (b, k), as are the rest
    quotients: Array
    stderr: Array
    fitted: Array


class Slopes(NamedTuple):
    """What a fit says of the slopes, as ``(k, p)`` arrays."""

    value: Array  # with no bias that the fit can see
    stderr: Array  # in all
    dof: Array
    warning: Array

    @classmethod
    def of(cls, answer: "Inference") -> "Slopes":
        warning = answer.diagnostics["warning"]
        return cls(answer.value - answer.bias, answer.total_stderr, answer.dof, warning)


@stored("domain entries probes moments is_count correlations stages sides")
@dataclass(frozen=True)
class RunSummary:
    """Enough of the runs behind an answer to fit a weighted sum of its k outputs afresh."""

    domain: Domain
    entries: Array  # (p,), the places of the domain's inputs in the answer
    probes: Array  # as `Record` has these three, along the axes
    moments: Array
    is_count: Array
    # (1, k, k), of the values' noise; or (p + 1, k, k), of each input's paired differences first.
    correlations: Array
    stages: list[tuple]  # of joint runs
    sides: Array | None = None  # (p,), if the answer's curves are those of a weighted sum


@stored(
    "value stderr bias total_stderr dof step level level_stderr curves correlation d risk_ratio "
    "doubts diagnostics output_correlation level_correlation bias_doubt level_bias level_doubt "
    "level_is_apart runs"
)
@dataclass(frozen=True)
class Inference:
    """The estimate at one point, for k outputs and p inputs.

    A Hessian has its ``np.triu_indices`` entries in place of the inputs, but for `step` and `d`.
    """

    value: Array  # (k, p), as are the next four
    stderr: Array  # from sampling noise alone
    bias: Array
    total_stderr: Array  # of value - bias
    dof: Array
    step: Array  # (p,)
    level: Array  # (k,), the oracle's mean at x
    level_stderr: Array  # (k,)
    curves: list[QuotientCurve | None]
    correlation: Array | None = None  # (k, p, p), of the noise between inputs; None if it has none
    d: Array | None = None  # (p,)
    risk_ratio: Array | None = None  # (k, p), of a weighted sum, for the steps really taken
    doubts: list[str] = field(default_factory=list)  # the texts of the warnings
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # (k, p) columns, by name

    # What `compose` needs. Where one is None, it assumes the worst.
    output_correlation: Array | None = None  # (p, k, k), of the noise between outputs in each slope
    level_correlation: Array | None = None  # (k, k)
    # (k, p), the part of total_stderr that is no sampling noise, and so need not cancel between
    # outputs. None stands for all that it has beyond stderr.
    bias_doubt: Array | None = None
    # (k,), as `bias` is for `value`: NaN where the design cannot see it. None stands for 0, with
    # any uncertainty about it counted in level_stderr.
    level_bias: Array | None = None
    level_doubt: Array | None = None  # (k,), the part of level_stderr that is no sampling noise
    # Whether the errors of the levels are all but uncorrelated with those of the slopes, as the
    # sums and differences of unpaired evaluations on both sides of x are.
    level_is_apart: bool = False
    runs: RunSummary | None = None

    @property
    def chosen(self) -> dict[str, float]:
        """The parameters besides d that a pilot has chosen."""
        names = sorted(self.diagnostics.keys() & {"K", "n0", "q2"})
        return {name: float(np.nanmax(self.diagnostics[name])) for name in names}

    @property
    def general_doubts(self) -> list[str]:
        """The warnings that no entry's diagnostics hold, and which so concern all entries."""
        claimed = " ".join(set(np.ravel(self.diagnostics.get("warning", ""))))
        return [text for text in dict.fromkeys(self.doubts) if text not in claimed]

    @property
    def is_trend(self) -> Array:
        """``(k, p)``, True for a slope that is the trend of a staircase."""
        return np.broadcast_to(self.diagnostics.get("trend", 0) == 1, self.value.shape)

    @property
    def bias_stderr(self) -> Array:
        """``(k, p)``, the part of `total_stderr` that is no sampling noise."""
        if self.bias_doubt is None:
            return remainder(self.total_stderr, self.stderr)
        return self.bias_doubt

    @property
    def level_noise(self) -> Array:
        """``(k,)``, the part of `level_stderr` that is sampling noise."""
        if self.level_doubt is None:
            return self.level_stderr
        return remainder(self.level_stderr, self.level_doubt)

    @property
    def covariance(self) -> Array:
        """``(k, p, p)``, of the sampling noise."""
        covariance = np.zeros((*self.stderr.shape, self.stderr.shape[-1]))
        if self.correlation is not None:
            stderr = np.nan_to_num(self.stderr)
            covariance = self.correlation * stderr[..., None] * stderr[..., None, :]
        np.einsum("...ii->...i", covariance)[:] = self.stderr**2
        return covariance


def correlation_of(covariance: Array) -> Array:
    """For matrices on the last two axes. A variable that never varied is uncorrelated."""
    size = np.sqrt(np.nan_to_num(np.einsum("...ii->...i", covariance)))
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    correlation = np.nan_to_num(covariance) * scale[..., :, None] * scale[..., None, :]
    np.einsum("...ii->...i", correlation)[:] = 1
    return correlation


def remainder(total: Array, part: Array) -> Array:
    """What is left of a standard error without an independent part of it, in any unit."""
    with np.errstate(invalid="ignore"):
        return np.where(
            np.isinf(total), total, np.sqrt((total - part).clip(0)) * np.sqrt(total + part)
        )
