"""`Inference`: a gradient estimate at one point and its errors, as arrays without labels.

Every estimation method returns one of these, for a simulator with k outputs and p inputs.
`Estimate` adds the user's labels, and computes intervals from it. The model behind every interval
is

    value = true slope + bias + error,    with the error's standard deviation total_stderr.

The error has two independent parts. One is sampling noise, which averages away over many points and
may cancel between outputs. The other, `bias_stderr`, is the uncertainty of the estimated bias,
which need do neither. The simulator's mean output at the point is called its *level*, and its error
has the same two parts.

A *run* is the evaluations that give one difference quotient, and its *step* is how far it moves the
input. In the names of fields, a *doubt* is a standard error that is not due to sampling noise,
except that `doubts` holds warnings.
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
    """The slopes with their estimated bias subtracted, as ``(k, p)`` arrays."""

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
    """Summary statistics of the runs behind an inference, from which `adaptive.refit` works.

    They suffice to estimate the slopes of any weighted sum of the k outputs, as if the simulator
    had returned that sum. `Estimate.compose` uses this.
    """

    domain: Domain
    entries: Array  # (p,), the positions of the domain's inputs among the inference's
    # The next three fields are copied from `adaptive.evidence.record.Record`, and describe the runs
    # that move one input at a time. `probes` is its `stencils`, with the input and the offsets of
    # each step. `moments` is its `cells`, with the count, mean, standard deviation and kurtosis at
    # each step. `is_count` marks the outputs that have only been integers.
    probes: Array
    moments: Array
    is_count: Array
    # These are correlations between the outputs' noise. The last (k, k) matrix is that of single
    # evaluations. If differences were paired by common random numbers, it follows p others, one for
    # each input's differences.
    correlations: Array
    stages: list[tuple]  # the `Stage` tuples of the runs that move several inputs at once
    # (p,), the side of x that each input's runs stepped to: 1, -1, or 0 for both. It is set only if
    # the estimate is a weighted sum of quotients at a fixed schedule of steps.
    sides: Array | None = None


@stored(
    "value stderr bias total_stderr dof step level level_stderr curves correlation d risk_ratio "
    "doubts diagnostics output_correlation level_correlation bias_doubt level_bias level_doubt "
    "level_is_apart runs midpoint midpoint_stderr"
)
@dataclass(frozen=True)
class Inference:
    """The slopes and the mean at one point, with their errors.

    For a Hessian, the axis of p inputs instead holds the entries of the upper triangle, in the
    order of ``np.triu_indices``. Only `step` and `d` still have one value for each input.
    """

    value: Array  # (k, p), as are the next four
    stderr: Array  # from sampling noise alone
    bias: Array  # NaN where the steps that were taken cannot reveal it
    total_stderr: Array  # the standard error of value - bias
    dof: Array  # the degrees of freedom of total_stderr
    step: Array  # (p,)
    level: Array  # (k,), the oracle's mean at x
    level_stderr: Array  # (k,), the total standard error of the level
    curves: list[QuotientCurve | None]  # one for each input
    # (k, p, p), the correlation of the noise between inputs. None means that they are uncorrelated.
    correlation: Array | None = None
    d: Array | None = None  # (p,), the constant factor in a fixed schedule of steps
    # (k, p), for a weighted sum of quotients only: its worst-case mean squared error over that of
    # the baseline estimator, for the steps that were really taken.
    risk_ratio: Array | None = None
    doubts: list[str] = field(default_factory=list)  # the texts of the warnings
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # (k, p) columns, by name

    # `Estimate.compose` needs the remaining fields. Where a correlation is None, it assumes the
    # worst case.
    output_correlation: Array | None = None  # (p, k, k), of the noise between outputs in each slope
    level_correlation: Array | None = None  # (k, k), between the errors of the means
    # (k, p), the value of `bias_stderr`. None stands for sqrt(total_stderr² - stderr²).
    bias_doubt: Array | None = None
    # (k,), the estimated bias of the level. None stands for 0, with any uncertainty about it
    # included in level_stderr.
    level_bias: Array | None = None
    level_doubt: Array | None = None  # (k,), the part of level_stderr that is no sampling noise
    # This says that the errors of the means are nearly uncorrelated with those of the slopes. That
    # holds for independent evaluations on both sides of x, since the mean comes from their sum and
    # the slope from their difference.
    level_is_apart: bool = False
    runs: RunSummary | None = None
    # (k, p), the average of the means at the two ends of an integer input's difference, and its
    # standard error. A procedure gives those that it has measured in central differences, and
    # `integer_inputs.with_ends` adds the rest. The columns of real inputs have no meaning.
    midpoint: Array | None = None
    midpoint_stderr: Array | None = None
    span: Array | None = None  # (p,), the distance between those ends, or 0 for a real input

    @property
    def chosen(self) -> dict[str, float]:
        """The parameters other than d that ``d="auto"`` has chosen from the data, by name."""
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
        # If all the points of a table have the same text, it is one broadcast object, and is tested
        # only once.
        distinct = texts[:1] if texts.strides[0] == 0 else texts
        return np.broadcast_to(distinct.astype(bool), texts.shape)

    @property
    def is_trend(self) -> Array:
        """A ``(k, p)`` mask of the slopes that are taken across the jumps of a step function.

        Such a slope is that of the smooth trend beneath, say, a tree model or a rounded output.
        """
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

    Nothing is squared, so that very large or small units cannot overflow or underflow. An infinite
    total stays infinite, and a part that exceeds the total gives 0.
    """
    rest = np.sqrt((total - part).clip(0)) * np.sqrt(total + part)
    return np.where(np.isinf(total), total, rest)
