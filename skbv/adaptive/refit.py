"""Estimate the slopes of weighted sums of the outputs, as if the oracle had returned those sums.

The chain rule (`skbv.results.chain_rule`) needs the slope of a weighted sum of outputs, such as a
difference of two. It could combine the outputs' own estimates, but their errors would misjudge the
bias of the sum. Outputs that bend alike have a difference that is far straighter than they are. If
that also has far less noise, it may show a feature that their noise hides. So the Gaussian process
of `AdaptiveFD` is fitted again, to the sum itself.

No new runs are needed. At each step, let the k outputs have the means m, the standard deviations s
and the correlation matrix R. With the weights w, and u the elementwise product of w and s, the sum
has

    mean = w' m,    variance = u' R u.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.adaptive.directions import Setting
from skbv.adaptive.evidence.record import CONTRASTS, DIRECTION
from skbv.adaptive.evidence.runs import AT_X
from skbv.adaptive.joint_runs.record import JointRecord
from skbv.adaptive.joint_runs.stages import Stage
from skbv.adaptive.report import infer
from skbv.adaptive.settings import POSTERIOR
from skbv.adaptive.state import State
from skbv.results.inference import Inference, RunSummary, Slopes
from skbv.stats.limits import JITTER
from skbv.stats.moments import Moments
from skbv.strategies import Central


def refit(answer: Inference, weights: Array) -> Slopes:
    """Return the slopes of r sums of the k outputs, whose `weights` are ``(r, k)``.

    ``answer.runs`` must hold a summary of the runs behind the answer.
    """
    assert answer.runs is not None
    return Slopes.of(infer(state_of_sums(answer.runs, weights)))


def state_of_sums(runs: RunSummary, weights: Array) -> State:
    """Return the state that these runs would have left if their outputs were the sums."""
    n, mean, deviation, kurtosis = runs.moments
    is_used = weights != 0
    at_x = runs.correlations[AT_X]
    spread = deviations_of_sums(weights, deviation, at_x)
    # Under common random numbers, the differences along each input have a correlation of their own.
    for direction in range(len(runs.entries) * (len(runs.correlations) > 1)):
        own = runs.probes[:, DIRECTION] == direction, CONTRASTS.start
        spread[own] = deviations_of_sums(weights, deviation[own], runs.correlations[direction])
    # The stored moments do not determine the kurtosis of a sum. It is taken as the mean of the
    # outputs' kurtoses, weighted by the noise that each adds.
    kurtosis = (deviation * kurtosis) @ abs(weights.T) / (deviation @ abs(weights.T) + 1e-300)
    moments = Moments(np.broadcast_to(n[..., :1], spread.shape), mean @ weights.T, spread, kurtosis)

    # A stage summarizes runs that moved many inputs at once. Outputs weigh those runs a little
    # differently, so their errors are less correlated than their noise is.
    jointly = POSTERIOR.joint_overlap * at_x + (1 - POSTERIOR.joint_overlap) * np.eye(len(at_x))
    stages = tuple(
        stage._replace(
            quotients=weights @ stage.quotients,
            stderr=deviations_of_sums(weights, stage.stderr.T, jointly).T,
            deviation=deviations_of_sums(weights, stage.deviation, jointly),
            dof=np.where(is_used, stage.dof, np.inf).min(axis=1),
        )
        for stage in map(Stage._make, runs.stages)
    )
    inputs = np.arange(len(runs.entries))
    state = State.start(Setting(runs.domain, Central()))
    record = replace(
        state.record, stencils=runs.probes, moments=moments, is_count=is_used @ runs.is_count
    )
    posteriors = state.posteriors.updated(state.directions, record, inputs)
    return replace(state, posteriors=posteriors, joint=JointRecord(stages))


def deviations_of_sums(weights: Array, deviations: Array, correlation: Array) -> Array:
    """Return the ``(..., r)`` standard deviations of r weighted sums of k outputs.

    The outputs have ``(..., k)`` `deviations` and a ``(k, k)`` `correlation`. The terms are scaled
    by the largest before they are squared, so that nothing overflows.
    """
    sums = np.empty((*deviations.shape[:-1], len(weights)))
    for column, own in enumerate(weights):
        used = np.flatnonzero(own)
        terms = own[used] * deviations[..., used]
        unit = abs(terms).max(axis=-1, keepdims=True)
        terms = np.divide(terms, unit, out=np.ones(terms.shape), where=(unit > 0) & (unit < np.inf))
        squares = (terms @ correlation[np.ix_(used, used)] * terms).sum(axis=-1)
        sums[..., column] = unit[..., 0] * np.sqrt(squares.clip(JITTER))
    return sums
