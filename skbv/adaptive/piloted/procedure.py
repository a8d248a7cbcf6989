"""One round of runs at the pilot's steps for a block of rows, and the errors of the result.

The deviation of a run is the larger of the row's own and its pool with the pilot's. With the bias b
that `regression` estimates, and that estimate's standard error s, the value is corrected by

    b * max(1 - (corrected_beyond * s / b)², 0).

The total error is that of the check fit, which holds for any bias of these forms. A row is not
settled if that fit fails an F test against the scatter of its repeats.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.acquisition import apportion
from skbv.adaptive.piloted.regression import Regression
from skbv.adaptive.piloted.steps import moves_of
from skbv.adaptive.settings import LADDER, PILOTED
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.exceptions import OracleOutputError
from skbv.inputs.domain import Domain
from skbv.results.inference import Inference, QuotientCurve
from skbv.stats.limits import EPS, ROUNDING
from skbv.stats.variances import FOREIGN_DOF


class Rows(NamedTuple):
    """The state of `PilotedRows`."""

    x: Array  # (m, p)
    values: Array | None = None  # (m, runs, 2, k), once the round is over


@dataclass(frozen=True)
class PilotedRows:
    """A `BlockProcedure` of one round: pairs of evaluations at x, and then along each input."""

    domain: Domain  # at any of the rows
    side: int
    budget: int

    @cached_property
    def _is_noisy(self) -> bool:
        return bool(np.any(self.domain.start.noise))

    @cached_property
    def _n_runs(self) -> int:
        """The runs along each input."""
        p, n_pairs = len(self.domain.x), self.budget // 2
        if not self._is_noisy:
            return min((n_pairs - 1) // p, PILOTED.most_distinct)
        return (n_pairs - max(math.isqrt(self.budget) // 8, 1)) // p

    @cached_property
    def _n_at_x(self) -> int:
        """The runs at x, which under noise are all that the inputs leave."""
        return self.budget // 2 - self._n_runs * len(self.domain.x) if self._is_noisy else 1

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        """The steps as multiples of the main one, and the runs at each."""
        n_runs = self._n_runs
        if not self._is_noisy:
            return np.geomspace(*PILOTED.distinct_steps, n_runs), np.ones(n_runs, int)
        first = int(n_runs < PILOTED.fewest_for_narrowest)
        steps, shares = np.array(PILOTED.steps[first:]), np.array([PILOTED.shares[first:]])
        return steps, 1 + apportion(shares, np.array([n_runs - len(steps)]))[0]

    @property
    def is_possible(self) -> bool:
        """The pilot must have seen every input, and the runs must fit the budget and the memory."""
        is_known = not np.isnan(np.asarray(self.domain.start.steps)).any()
        fits = self.size // 2 <= runs_per_round(2, len(self.domain.x))
        return is_known and self._n_runs >= 2 and fits

    @property
    def size(self) -> int:
        return 2 * (self._n_at_x + len(self.domain.x) * self._n_runs)

    def start(self, x: Array) -> Rows:
        return Rows(x)

    def propose(self, state: Rows) -> tuple[Array, Batch] | None:
        """Return the row of each run and the one batch, or None once it has been made."""
        x, values = state
        if values is not None:
            return None
        (m, p), n_at_x, n_runs = x.shape, self._n_at_x, self._n_runs
        pattern, counts = self._pattern
        moves, _ = moves_of(replace(self.domain, x=x), self.side, pattern)
        points = np.tile(x, self.size).reshape(m, -1, 2, p)
        moves = moves.repeat(counts, axis=2) * [1, -1]
        for i in range(p):
            points[:, n_at_x + i * n_runs : n_at_x + (i + 1) * n_runs, :, i] += moves[:, i]
        is_run = self._is_run(x)
        points = points.reshape(-1, 2, p) if is_run.all() else points[is_run]
        return np.arange(m).repeat(is_run.sum(axis=1)), Batch(points)

    def absorb(self, state: Rows, places: Array, evaluations: Evaluations) -> Rows:
        is_run = self._is_run(state.x)
        values = np.full((*is_run.shape, *evaluations.values.shape[1:]), np.nan)
        values[is_run] = evaluations.values
        return Rows(state.x, values)

    @np.errstate(divide="ignore", invalid="ignore")
    def infer(self, state: Rows) -> tuple[Inference, Array]:
        """Return the stacked answer, and which rows it settles."""
        x, values = state
        start, n_runs = self.domain.start, self._n_runs
        assert values is not None
        assert start.noise is not None
        assert start.grain is not None
        (m, p), k = x.shape, values.shape[3]
        if k != len(start.noise) and not np.isnan(values).all():
            raise OracleOutputError(
                f"The oracle gave {k} outputs, but {len(start.noise)} at the pilot's rows. "
                "Call fit again."
            )
        at_x, off_x = np.split(values, [self._n_at_x], axis=1)
        at_x = at_x[:, :, : 2 - self.domain.crn].reshape(m, -1, k)  # Paired values count once.
        mean, noise, grain = at_x.mean(axis=1), start.noise.T, start.grain.T

        # From here on, arrays are (m, p, k), or have an axis of steps before the outputs.
        pattern, counts = self._pattern
        runs = (off_x[:, :, 0] - off_x[:, :, 1]).reshape(m, p, n_runs, k)
        means = np.add.reduceat(runs, counts.cumsum() - counts, axis=2) / counts[:, None]
        within = np.linalg.norm(runs - means.repeat(counts, axis=2), axis=2)
        _, moves = moves_of(replace(self.domain, x=x), self.side, pattern)
        fit = Regression(moves, counts, means, self.domain.is_whole, np.any(grain, axis=1))
        widths = moves.sum(axis=3)

        rounding = ROUNDING * (np.abs(mean[:, None]) + np.abs(x[..., None] * fit.value))
        expected = np.hypot(noise, grain) + rounding
        own = np.hypot(within, fit.residual) / np.sqrt(max(n_runs - 2, 1))
        deviation = np.maximum(own, _pooled(expected, FOREIGN_DOF, own, n_runs - 2))
        clear = PILOTED.corrected_beyond * np.hypot(deviation, grain * n_runs**0.5) * fit.bias_gain
        correction = fit.bias * (1 - np.fmin((clear / fit.bias) ** 2, 1))
        value, bias = fit.value - correction, fit.bias - correction
        # The steps of a row cross the same stairs, so their grain does not average away.
        of_grain = grain / widths.max(axis=2)[..., None]
        error = np.hypot(deviation * fit.check_gain, of_grain)
        error = np.hypot(error, PILOTED.next_term * correction)
        # Across a few stairs the check tells nothing, and the trend is then known only roughly.
        rough = np.hypot(deviation * fit.value_gain, LADDER.tread_error[1] * value)
        rough = np.hypot(rough, of_grain)
        is_coarse = (grain > 0) & (rough < error)
        value, bias = np.where(is_coarse, fit.value, value), np.where(is_coarse, 0, bias)
        error = np.where(is_coarse, rough, error)

        is_unlike = _is_misfit(fit.residual, within, expected, counts)
        is_unlike &= (grain == 0) & (error > PILOTED.negligible * np.abs(value))
        # An output that the pilot took for exact must repeat at x.
        is_noisy = np.ptp(at_x, axis=1) > np.sqrt(EPS) * np.abs(mean)
        is_settled = ~(is_noisy & ~noise.any(axis=0) & (not self.domain.crn)).any(axis=1)
        is_settled &= (np.isfinite(value) & ~is_unlike | np.isnan(x)[..., None]).all(axis=(1, 2))

        def by_output(part: object) -> Array:
            return np.broadcast_to(np.asarray(part), value.shape).swapaxes(1, 2)

        stderr = deviation * (noise > 0)
        of_value = at_x.std(axis=1, ddof=1) if self.domain.crn else stderr.max(axis=1) / 2**0.5
        answer = Inference(
            value=by_output(value),
            stderr=by_output(stderr * fit.value_gain),
            bias=by_output(bias),
            total_stderr=by_output(error),
            dof=by_output(np.where(noise > 0, FOREIGN_DOF + n_runs - 2, np.inf)),
            step=widths[..., counts.argmax() if self._is_noisy else len(counts) // 2] / 2,
            level=mean,
            level_stderr=np.maximum(of_value / np.sqrt(at_x.shape[1]), EPS * np.abs(mean)),
            curves=_curves(widths, counts, means, stderr),
            diagnostics={
                "noise": by_output(of_value[:, None]),
                "grain": by_output(grain),
                "scale": by_output(np.nan),
                "trend": by_output(grain > 0),
                "fits": by_output(True),
                "warning": by_output(np.array("", object)),
            },
            bias_doubt=by_output(
                np.where(grain > 0, error, PILOTED.next_term * np.abs(correction))
            ),
        )
        return answer, is_settled & np.isfinite(mean).all(axis=1)

    def _is_run(self, x: Array) -> Array:
        """Mark the ``(m, runs)`` that are made: all but those along an input that a row lacks."""
        along_inputs = ~np.isnan(x).repeat(self._n_runs, axis=1)
        return np.hstack([np.ones((len(x), self._n_at_x), bool), along_inputs])


def _is_misfit(residual: Array, within: Array, expected: Array, counts: Array) -> Array:
    """Test the fit's residual against the scatter `within` steps, pooled with the pilot's noise."""
    n_left, n_within = max(len(counts) - 2, 1), counts.sum() - len(counts)
    deviation = _pooled(expected, FOREIGN_DOF, within / np.sqrt(max(n_within, 1)), n_within)
    critical = special.fdtri(n_left, FOREIGN_DOF + n_within, 1 - PILOTED.unlike)
    return residual > deviation * np.sqrt(critical * n_left)


def _curves(
    widths: Array, counts: Array, means: Array, stderr: Array
) -> list[QuotientCurve | None]:
    """Return each input's mean quotients at its steps, stacked over the rows."""
    n = np.broadcast_to(counts[:, None], means[:, 0].shape)
    unfitted = np.broadcast_to(np.nan, n.shape)
    curves: list[QuotientCurve | None] = []
    for i in range(means.shape[1]):
        width = widths[:, i, :, None]
        errors = stderr[:, i, None] / (width * np.sqrt(n))
        curves.append(QuotientCurve(widths[:, i] / 2, n, means[:, i] / width, errors, unfitted))
    return curves


def _pooled(first: Array, first_dof: float, second: Array, second_dof: float) -> Array:
    """Pool two standard deviations by their degrees of freedom."""
    total = first_dof + second_dof
    return np.hypot(first * np.sqrt(first_dof / total), second * np.sqrt(second_dof / total))
