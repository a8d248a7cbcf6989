"""One call of a warm-started loop: its planned runs, their weighted sum, and its standard errors.

Under ``warm_start=True``, a `Tracker` chooses each call's steps and weights from the earlier calls,
and describes them in a `Call`. `TrackedRuns` turns the oracle's values into slopes with intervals.
A call has n *runs* of e evaluations. Each run gives a difference quotient for each of k outputs and
p inputs, and the estimate is a weighted sum of the runs' quotients.

Most runs take the main step, and the *checks* take r times that step. The bias grows as the power
q1 of the step. With m and c the mean quotients of the main runs and of the checks, Richardson's
extrapolation gives::

    bias of a main run = (c - m) / (r**q1 - 1),    slope without bias = m - that bias.

Like the estimate, both are weighted sums of this call's own quotients. Earlier calls contribute to
the estimate of the noise, and forecast the noise and the bias. If this call contradicts those
forecasts, the function has changed too much for its steps. They are then called *stale*, and the
interval is infinite.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.evaluation.evaluations import Batch, Evaluations
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference
from skbv.stats.moments import moments_of
from skbv.stats.variances import FOREIGN_DOF
from skbv.strategies import Central, RandomDirections, Strategy
from skbv.study.protocol import TooFewEvaluations

# A vectorized oracle may be given this many points at once, however small the budget. The few
# points of a loop's call are not worth splitting.
LEAST_CALL = 256
# The steps are stale if the bias is more than _SURPRISE standard errors from its forecast, or if
# the noise's standard deviation is more than _SURPRISE times its forecast. Both tests allow a
# further _HARMLESS times the slope, since so small an error does not matter.
_SURPRISE, _HARMLESS = 5.0, 0.1
_STALE = (
    "The function behaves otherwise here than at the earlier calls, whose steps this one took, so "
    "the interval is infinite. The steps are being adapted: call again, or set warm_start=False."
)


class Call(NamedTuple):
    """The plan of one call's n runs.

    Each run takes a difference along every axis, or else is a *joint* run, which takes one
    difference along a random direction. A saved study holds these fields by name, so they cannot be
    renamed.
    """

    steps: Array  # (n, p)
    sides: Array  # (p,), 0 for a central difference, 1 for a forward one, -1 for a backward one
    is_check: Array  # (n,)
    directions: Array | None  # (n, p), or None along the axes
    reach: float  # the largest size that a component of a direction can have
    mean_square: float  # the mean square of such a component
    # This rough (k, p) gradient is the control variate of joint runs. The change that it predicts
    # is subtracted from the values, and it is added back to the quotients. That keeps one input's
    # slope from acting as noise in the quotients of the others.
    control: Array
    is_exploratory: bool  # A step is wider than any so far, so a failure only narrows the steps.
    weights: Array  # (n, k, p), which sum to 1 over the runs
    excess: Array  # (p,), r**q1 - 1, but infinite for an integer, which has no bias
    # These three (k, p) arrays are the forecasts from earlier calls.
    noise: Array  # the variance of a quotient, times its squared step
    bias: Array  # the bias of a main run
    bias_variance: Array  # the variance of that forecast, which is infinite until there is one

    @property
    def stencil(self) -> Strategy:
        """The strategy that makes the points and the quotients."""
        return Central() if self.directions is None else _DrawnDirections(self)

    def points(self, x: Array) -> Array:
        """Return the ``(n, e, p)`` points to evaluate."""
        return self.stencil.points(x, self.steps, self.sides, None)  # type: ignore[arg-type]

    def quotients(self, x: Array, points: Array, values: Array) -> Array:
        """Return each run's ``(n, k, p)`` quotients, which are NaN where the oracle failed."""
        if self.directions is None:
            return self.stencil.quotients(x, self.steps, self.sides, points, values)
        values = values - (points - x) @ self.control.T
        return self.control + self.stencil.quotients(x, self.steps, self.sides, points, values)

    def weights_for(self, is_known: Array) -> Array:
        """Return the ``(n, k, p)`` weights, given a mask of the quotients that did not fail.

        For a slope that has lost some runs, the planned weights give way to a plain mean of the
        rest.
        """
        return np.where(is_known.all(axis=0), self.weights, _equal_weights(is_known))


class _DrawnDirections(RandomDirections):
    """A strategy whose directions are those that a call already has."""

    def __init__(self, call: Any) -> None:
        self._call, self.reach = call, call.reach  # type: ignore[misc]

    def directions(self, n: int, p: int, rng: np.random.Generator) -> Array:
        return np.array(self._call.directions)

    def mean_square(self, p: int) -> float:
        return self._call.mean_square


class TrackedRuns:
    """The procedure by which `skbv.study.run` evaluates a `Call` at the point in `site`.

    It proposes all the points in one round. Its state is None until that round is complete, and
    then the round's evaluations. `infer` also leaves them in the attribute `runs`, from which
    `Loop` passes them to the tracker.
    """

    runs: Evaluations

    def __init__(self, call: Call, site: Domain) -> None:
        self._call, self._site = call, site
        self._size = len(call.steps) * call.stencil.run_size(len(site.x))

    def start(self) -> Evaluations | None:
        return None

    def absorb(self, state: Any, evaluations: Sequence[Evaluations]) -> Evaluations | None:
        return evaluations[0] if evaluations[0].size == self._size else None

    def propose(self, state: Any, remaining: int, rng: np.random.Generator) -> list[Batch]:
        return [] if state else [Batch(self._call.points(self._site.x), self._call.is_exploratory)]

    @np.errstate(divide="ignore", invalid="ignore")
    def infer(self, state: Evaluations | None) -> Inference:
        """Return the slopes with their estimated bias and standard errors.

        The bias is NaN unless the call has both main runs and checks. An integer input's is 0.
        """
        if state is None:
            raise TooFewEvaluations(self._size)
        call, self.runs = self._call, state
        quotients = call.quotients(self._site.x, state.points, state.values)
        is_known, quotients = ~np.isnan(quotients), np.nan_to_num(quotients)
        is_check, steps = call.is_check[:, None, None], call.steps[:, None]

        # `weights` stacks three sets of weights on the runs: those that give the estimate, a main
        # run's bias, and the slope without bias. If the call lacks one kind of run, the last two
        # are NaN.
        kinds = np.array([is_known & ~is_check, is_known & is_check])
        on_main, on_checks = map(_equal_weights, kinds)
        on_bias = (on_checks - on_main) / call.excess
        weights = np.array([call.weights_for(is_known), on_bias, on_main - on_bias])
        value, main_bias, unbiased = (weights * quotients).sum(axis=1)

        # The noise is estimated from the scatter of the quotients about the mean of their own kind
        # of run. A single joint run has no scatter, so its distance from the control variate is
        # used.
        fitted = np.where(is_check, *((on * quotients).sum(axis=0) for on in (on_checks, on_main)))
        dof = is_known.sum(axis=0) - kinds.any(axis=1).sum(axis=0)
        if call.directions is not None and len(steps) == 1:
            fitted, dof = call.control, dof + 1
        squares = np.sum(((quotients - fitted) * steps) ** 2, axis=0, where=is_known)
        # The estimate is pooled with the forecast from earlier calls, which counts for FOREIGN_DOF
        # degrees of freedom. Pooling may raise it, but never lowers it.
        own_noise, prior_dof = squares / dof, FOREIGN_DOF * np.isfinite(call.bias_variance)
        noise = np.fmax(own_noise, (squares + prior_dof * call.noise) / (dof + prior_dof))
        stderr, bias_stderr, total_stderr = np.sqrt(noise * ((weights / steps) ** 2).sum(axis=1))

        harmless = _HARMLESS * np.abs(value)
        forecast_error = np.sqrt(bias_stderr**2 + call.bias_variance)
        is_stale = np.abs(main_bias - call.bias) > _SURPRISE * forecast_error + harmless
        is_noisier = own_noise**0.5 > _SURPRISE * call.noise**0.5 + harmless * steps[0]
        is_stale |= is_noisier & (dof > 2) & (prior_dof > 0)

        is_integer = self._site.is_whole & ~np.isnan(value)
        bias = np.where(is_integer, 0, value - unbiased)
        total_stderr = np.where(np.isnan(bias) | is_integer, stderr, total_stderr)
        # The oracle's mean at x, or `level`, is estimated by the mean of all the values around it.
        level = moments_of(state.values.reshape(-1, len(value)).T)
        return Inference(
            value=value,
            stderr=stderr,
            bias=bias,
            total_stderr=np.where(is_stale, np.inf, total_stderr),
            dof=dof + prior_dof,
            step=call.steps[np.argsort(~call.is_check, kind="stable")[-1]],  # the last main run's
            level=np.where(level.n, level.mean, np.nan),
            level_stderr=level.deviation / np.sqrt(level.n - 1),
            level_bias=np.full_like(level.mean, np.nan),
            curves=[None] * len(call.sides),
            doubts=[_STALE] if is_stale.any() else [],
            diagnostics={
                "noise": np.where(call.directions is None, np.sqrt(2 * noise), np.nan),
                "fits": np.where(np.isnan(bias), np.nan, ~is_stale),
                "warning": np.where(is_stale, _STALE, "").astype(object),
            },
        )


@np.errstate(invalid="ignore")
def _equal_weights(is_used: Array) -> Array:
    """Return the weights of a plain mean over the marked runs, or NaN where none is marked."""
    return is_used / is_used.sum(axis=0)
