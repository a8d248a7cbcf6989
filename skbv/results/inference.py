"""The estimate at one point, as plain arrays for k outputs and p inputs.

The model behind every interval is

    value = true slope + bias + error,    with the error's standard deviation total_stderr.

The error has two independent parts. One is sampling noise, which averages away over rows and may
cancel between outputs. The other, `bias_stderr`, is the uncertainty of the estimated bias, which
need do neither. The oracle's mean at the point, which is called its *level*, has the same parts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skbv._schema import stored
from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.stats.matrices import diagonals

# The most floats in `Inference.output_correlation` or `level_correlation`: 32 MB for each point.
MOST_OUTPUT_PAIRS = 2**22


@stored("steps n_runs quotients stderr fitted")
@dataclass(frozen=True)
class QuotientCurve:
    """One input's mean difference quotient at each of b steps, and the curve fitted to them."""

    steps: Array  # (b,)
    n_runs: Array  # (b, k), as are the rest
    quotients: Array
    stderr: Array
    fitted: Array


class Slopes(NamedTuple):
    """The slopes with their estimated bias taken off, as ``(k, p)`` arrays."""

    value: Array
    stderr: Array  # as `Inference.total_stderr`
    dof: Array
    warning: Array  # texts, which are empty where the model fits

    @classmethod
    def of(cls, answer: "Inference") -> "Slopes":
        """Return the slopes of an inference that has a ``warning`` among its diagnostics."""
        warning = answer.diagnostics["warning"]
        return cls(answer.value - answer.bias, answer.total_stderr, answer.dof, warning)


@stored("domain entries probes moments is_count correlations stages sides")
@dataclass(frozen=True)
class RunSummary:
    """Enough of the runs behind an inference to fit a weighted sum of its k outputs afresh."""

    domain: Domain
    entries: Array  # (p,), the positions of the domain's inputs among the inference's
    probes: Array  # These three are those of the step model's `Record`, along the axes.
    moments: Array
    is_count: Array
    # (1, k, k), of the values' noise; or (p + 1, k, k), of each input's paired differences first.
    correlations: Array
    stages: list[tuple]  # of joint runs
    sides: Array | None = None  # (p,), if the inference's curves are those of a weighted sum


@stored(
    "value stderr bias total_stderr dof step level level_stderr curves correlation d risk_ratio "
    "doubts diagnostics output_correlation level_correlation bias_doubt level_bias level_doubt "
    "level_is_apart runs"
)
@dataclass(frozen=True)
class Inference:
    """The slopes and the mean at one point, with their errors.

    A Hessian has its ``np.triu_indices`` entries in place of the inputs, but for `step` and `d`.
    """

    value: Array  # (k, p), as are the next four
    stderr: Array  # from sampling noise alone
    bias: Array  # NaN where the design cannot see it
    total_stderr: Array  # of value - bias
    dof: Array  # the degrees of freedom of total_stderr
    step: Array  # (p,)
    level: Array  # (k,), the oracle's mean at x
    level_stderr: Array  # (k,), as total_stderr is for the value
    curves: list[QuotientCurve | None]  # one for each input
    correlation: Array | None = None  # (k, p, p), of the noise between inputs; None if it has none
    d: Array | None = None  # (p,), the paper's scale of the steps
    risk_ratio: Array | None = None  # (k, p), of a weighted sum, for the steps really taken
    doubts: list[str] = field(default_factory=list)  # the texts of the warnings
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # (k, p) columns, by name

    # The chain rule needs the rest. Where a correlation is None, it assumes the worst.
    output_correlation: Array | None = None  # (p, k, k), of the noise between outputs in each slope
    level_correlation: Array | None = None  # (k, k), between the errors of the means
    bias_doubt: Array | None = None  # (k, p), the `bias_stderr` if it is not the default
    # (k,), as `bias` is for `value`. None stands for 0, with any uncertainty in level_stderr.
    level_bias: Array | None = None
    level_doubt: Array | None = None  # (k,), the part of level_stderr that is no sampling noise
    # Whether the errors of the means are all but uncorrelated with those of the slopes, as the
    # sums and differences of unpaired evaluations on both sides of x are.
    level_is_apart: bool = False
    runs: RunSummary | None = None

    @property
    def chosen(self) -> dict[str, float]:
        """The parameters besides d that a pilot has chosen, by name."""
        names = [name for name in ("K", "n0", "q2") if name in self.diagnostics]
        return {name: float(np.nanmax(self.diagnostics[name])) for name in names}

    @property
    def general_doubts(self) -> list[str]:
        """The warnings that belong to no single entry, and which so concern all entries."""
        claimed = " ".join(set(np.ravel(self.diagnostics.get("warning", ""))))
        return [text for text in dict.fromkeys(self.doubts) if text not in claimed]

    @property
    def warnings(self) -> Array:
        """The ``(k, p)`` texts of the warnings that concern each entry, general ones included."""
        own = np.asarray(self.diagnostics.get("warning", ""), dtype=object)
        if self.doubts and (general := " ".join(self.general_doubts)):
            own = np.where(own == "", general, own + f" {general}")
        return np.broadcast_to(own, self.value.shape)

    @property
    def has_warning(self) -> Array:
        """A ``(k, p)`` mask of the entries whose `warnings` are not empty."""
        texts = self.warnings
        # The same text for a million rows is one broadcast object, and is looked at once.
        distinct = texts[:1] if texts.strides[0] == 0 else texts
        return np.broadcast_to(distinct.astype(bool), texts.shape)

    @property
    def is_trend(self) -> Array:
        """A ``(k, p)`` mask of the slopes that are the trend of a staircase."""
        return np.broadcast_to(self.diagnostics.get("trend", 0) == 1, self.value.shape)

    @property
    def bias_stderr(self) -> Array:
        """The ``(k, p)`` part of `total_stderr` that is no sampling noise."""
        if self.bias_doubt is None:
            return remainder(self.total_stderr, self.stderr)
        return self.bias_doubt

    @property
    def level_noise(self) -> Array:
        """The ``(k,)`` part of `level_stderr` that is sampling noise."""
        if self.level_doubt is None:
            return self.level_stderr
        return remainder(self.level_stderr, self.level_doubt)

    @property
    def known_level_bias(self) -> Array:
        """The ``(k,)`` `level_bias`, with zeros in place of None."""
        return np.zeros_like(self.level) if self.level_bias is None else self.level_bias

    @property
    def covariance(self) -> Array:
        """The ``(k, p, p)`` covariance of the sampling noise between inputs."""
        stderr = np.nan_to_num(self.stderr)
        correlation = 0 if self.correlation is None else self.correlation
        covariance = correlation * stderr[..., None] * stderr[..., None, :]
        diagonals(covariance)[:] = self.stderr**2
        return covariance


def correlation_of(covariance: Array) -> Array:
    """Return the correlations of ``(..., n, n)`` covariances. A constant is uncorrelated."""
    size = np.sqrt(diagonals(covariance))
    scale = 1 / np.where(size > 0, size, np.inf)
    correlation = np.nan_to_num(covariance) * scale[..., None] * scale[..., None, :]
    diagonals(correlation)[:] = 1
    return correlation


@np.errstate(invalid="ignore")
def remainder(total: Array, part: Array) -> Array:
    """Return ``sqrt(total² - part²)``: a standard error without one independent part of it.

    Nothing is squared, so that no unit overflows. An infinite total stays infinite.
    """
    rest = np.sqrt((total - part).clip(0)) * np.sqrt(total + part)
    return np.where(np.isinf(total), total, rest)
