"""What the evaluations at one point say, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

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
    """What a fit says of them, as arrays with a row for each output."""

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
    """Enough of the runs behind an answer to fit other figures than its k outputs."""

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
    doubts: list[str] = field(default_factory=list)
    diagnostics: Mapping[str, Array] = field(default_factory=dict)  # (k, p) columns, by name

    # What `compose` needs. Where one is None, it assumes the worst.
    output_correlation: Array | None = None  # (p, k, k), of the noise between outputs in each slope
    level_correlation: Array | None = None  # (k, k)
    # (k, p), the part of total_stderr that is no sampling noise, and so need not cancel between
    # outputs. None stands for all that it has beyond stderr.
    bias_doubt: Array | None = None
    # (k,), as `bias` is for `value`: NaN where the design cannot see it. None stands for 0, with
    # any doubt about it counted in level_stderr.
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
        """Those that no entry's warning claims as its own, and which so concern them all."""
        claimed = " ".join(set(np.ravel(self.diagnostics.get("warning", ""))))
        return [text for text in dict.fromkeys(self.doubts) if text not in claimed]

    @property
    def level_noise(self) -> Array:
        if self.level_doubt is None:
            return self.level_stderr
        return remainder(self.level_stderr, self.level_doubt)

    @property
    def covariance(self) -> Array:
        """``(k, p, p)``, of the sampling noise."""
        k, p = self.stderr.shape
        covariance = np.zeros((k, p, p))
        if self.correlation is not None:
            stderr = np.nan_to_num(self.stderr)
            covariance = self.correlation * stderr[:, :, None] * stderr[:, None, :]
        np.einsum("kii->ki", covariance)[:] = self.stderr**2
        return covariance


def with_fixed(inference: Inference, free: Array, *, symmetric: bool = False) -> Inference:
    """For all inputs, with exact zeros for those that are not `free`."""
    if free.all():
        return inference
    entries = np.outer(free, free)[np.triu_indices(len(free))] if symmetric else free

    def spread(values: Any, fill: float = 0.0, axis: int = -1, where: Array = entries) -> Any:
        if values is None:
            return None
        values = np.moveaxis(values, axis, -1)
        is_number = values.dtype.kind in "iuf"
        blank = fill if is_number else {"b": False, "O": None}.get(values.dtype.kind, "")
        full = np.full(
            (*values.shape[:-1], len(where)), blank, float if is_number else values.dtype
        )
        full[..., where] = values
        return np.moveaxis(full, -1, axis)

    curves = iter(inference.curves)
    return replace(
        inference,
        value=spread(inference.value),
        stderr=spread(inference.stderr),
        bias=spread(inference.bias),
        total_stderr=spread(inference.total_stderr),
        dof=spread(inference.dof, np.inf),
        step=spread(inference.step, where=free),
        curves=[next(curves) if is_free else None for is_free in entries],
        correlation=spread(spread(inference.correlation), axis=1),
        d=spread(inference.d, 1.0, where=free),  # any valid d, so that it can be passed again
        risk_ratio=spread(inference.risk_ratio, np.nan),
        diagnostics={name: spread(part, np.nan) for name, part in inference.diagnostics.items()},
        output_correlation=spread(inference.output_correlation, axis=0),
        bias_doubt=spread(inference.bias_doubt),
        runs=inference.runs and replace(inference.runs, entries=np.flatnonzero(entries)),
    )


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
