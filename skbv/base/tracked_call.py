"""The runs of one call under ``warm_start=True``, their weighted sum, and its errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference
from skbv.stats.variances import FOREIGN_DOF
from skbv.strategies import Central, RandomDirections, Strategy
from skbv.study.protocol import TooFewEvaluations

LEAST_CALL = 256  # points in a vectorized call: a loop's few evaluations are not worth cutting up
_CENTRAL = Central()
_SURPRISE = (
    5.0  # standard errors of the bias, or a factor in the noise, that earlier calls rule out
)
_STALE = (
    "The function behaves otherwise here than at the earlier calls, whose steps this one took, so "
    "the interval is infinite. The steps are being adapted: call again, or set warm_start=False."
)


@dataclass(frozen=True)
class _Along(RandomDirections):
    """Directions that have already been drawn."""

    call: Any = None

    @property
    def reach(self) -> float:  # type: ignore[override]
        return float(self.call.reach)

    def directions(self, n: int, p: int, rng: np.random.Generator) -> Array:
        return np.array(self.call.directions)

    def mean_square(self, p: int) -> float:
        return float(self.call.mean_square)


class Call(NamedTuple):
    """n runs: central differences in every input, or each a pair along one of the `directions`."""

    steps: Array  # (n, p)
    sides: Array  # (p,)
    is_check: Array  # (n,)
    directions: Array | None  # (n, p); the next two are those of their `RandomDirections`
    reach: float
    mean_square: float
    # (k, p), rough slopes. They are taken off every run and put back on its quotients, so that
    # along random directions they are no noise to each other.
    control: Array
    is_exploratory: bool  # a step is wider than any so far, so a failure only narrows the range
    weights: Array  # (n, k, p), which sum to 1 over the runs
    excess: Array  # (p,), a check's bias over a main run's, less 1
    # These are (k, p), as earlier calls foretell them: the variance of a quotient times its squared
    # step, and the bias of a main run with its variance.
    noise: Array
    bias: Array
    bias_variance: Array

    @property
    def _stencil(self) -> Strategy:
        return _CENTRAL if self.directions is None else _Along(call=self)

    def points(self, x: Array) -> Array:
        return self._stencil.points(x, self.steps, self.sides, None)  # type: ignore[arg-type]

    def quotients(self, x: Array, points: Array, values: Array) -> Array:
        if self.directions is None:
            return _CENTRAL.quotients(x, self.steps, self.sides, points, values)
        values = values - (points - x) @ self.control.T
        return self.control + self._stencil.quotients(x, self.steps, self.sides, points, values)

    def slopes(self, quotients: Array) -> Array:
        """The weighted sum. Where some runs failed, it is the plain mean of the others."""
        total = (self.weights * quotients).sum(axis=0)
        return (
            np.where(np.isnan(total), _mean(quotients)[0], total)
            if np.isnan(total.sum())
            else total
        )


class TrackedRuns:
    """The `Procedure` of a `Call`, which has one round. `told` keeps that for the tracker."""

    def __init__(self, call: Call, site: Domain) -> None:
        self._call, self._site = call, site
        self.told: Evaluations | None = None

    def start(self) -> Evaluations | None:
        return None

    def absorb(self, state: Any, evaluations: Sequence[Evaluations]) -> Evaluations | None:
        return evaluations[0] if evaluations[0].size == self._size else None

    @property
    def _size(self) -> int:
        return len(self._call.steps) * self._call._stencil.run_size(len(self._site.x))

    def propose(self, state: Any, remaining: int, rng: np.random.Generator) -> list[Batch]:
        return [] if state else [Batch(self._call.points(self._site.x), self._call.is_exploratory)]

    @np.errstate(divide="ignore", invalid="ignore")
    def infer(self, state: Evaluations | None) -> Inference:
        """The interval allows for bias if the call has both kinds of run, and else says so."""
        if state is None:
            raise TooFewEvaluations(self._size)
        call, self.told, is_check = self._call, state, self._call.is_check
        quotients = call.quotients(self._site.x, state.points, state.values)
        value, steps = call.slopes(quotients), call.steps[:, None]
        (at_main, n_main), (at_checks, n_checks) = (
            _mean(quotients[~is_check]),
            _mean(quotients[is_check]),
        )

        # The call's own scatter counts in full if it is the larger. A lone joint run has none, and
        # its distance from the control variate stands in.
        residuals = quotients - np.where(is_check[:, None, None], at_checks, at_main)
        dof = (n_main - 1).clip(0) + (n_checks - 1).clip(0)
        if call.directions is not None and len(quotients) == 1:
            residuals, dof = quotients - call.control, dof + 1
        squares = np.nansum((residuals * steps) ** 2, axis=0)
        own, prior_dof = squares / dof, FOREIGN_DOF * np.isfinite(call.bias_variance)
        noise = np.fmax(own, (squares + prior_dof * call.noise) / (dof + prior_dof))
        variances = np.where(np.isnan(quotients), np.nan, noise / steps**2)
        has_failed = np.isnan(quotients).any(axis=0)
        weights = np.where(has_failed, 1 / (n_main + n_checks), call.weights)
        stderr = np.where(
            np.isnan(noise), np.nan, np.sqrt(np.nansum(weights**2 * variances, axis=0))
        )

        # Richardson's extrapolation of the two kinds has no bias to leading order.
        of_main, of_checks = (
            _mean(variances[~is_check])[0] / n_main,
            _mean(variances[is_check])[0] / n_checks,
        )
        main_bias = (at_checks - at_main) / call.excess
        bias = np.where(self._site.is_whole, 0 * value, value - (at_main - main_bias))
        total_stderr = np.sqrt((1 + 1 / call.excess) ** 2 * of_main + of_checks / call.excess**2)
        total_stderr = np.where(np.isnan(main_bias) | self._site.is_whole, stderr, total_stderr)

        forecast_error = np.sqrt((of_main + of_checks) / call.excess**2 + call.bias_variance)
        is_stale = np.abs(main_bias - call.bias) > _SURPRISE * forecast_error + np.abs(value) / 10
        is_louder = np.sqrt(own) > _SURPRISE * np.sqrt(call.noise) + np.abs(value) * steps[0] / 10
        is_stale |= is_louder & (dof > 2) & (prior_dof > 0)
        level, n_values = _mean(state.values.reshape(-1, value.shape[0]))
        scatter = _mean((state.values.reshape(-1, len(level)) - level) ** 2)[0]
        return Inference(
            value=value,
            stderr=stderr,
            bias=bias,
            total_stderr=np.where(is_stale, np.inf, total_stderr),
            dof=dof + prior_dof,
            step=call.steps[-1],
            level=level,
            level_stderr=np.sqrt(scatter / (n_values - 1)),
            level_bias=np.full(len(level), np.nan),
            curves=[None] * value.shape[1],
            doubts=[_STALE] if is_stale.any() else [],
            diagnostics={
                "noise": np.sqrt(2 * noise) if call.directions is None else np.nan * value,
                "fits": np.where(np.isnan(bias), np.nan, ~is_stale),
                "warning": np.where(is_stale, _STALE, "").astype(object),
            },
        )


@np.errstate(invalid="ignore")
def _mean(values: Array) -> tuple[Array, Array]:
    """Along the first axis and without NaN, and the number of values in it."""
    n = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / n, n
