"""Rows at the steps that a pilot has chosen. Each row's value is a weighted sum of its own runs.

A run moves one input up by a and down by b, which differ only near a bound or for a one-sided
strategy. By Taylor's series, its quotient is

    (f(x + a) - f(x - b)) / (a + b) = slope + c (a - b) + beta (a² - a b + b²) + noise / (a + b).

Beside a lone bound, a and b are distances in the logarithm of the distance to it, in which any
power law is smooth. The weights are those of a ridge regression on these terms. The value allows
for as much bias as a well-chosen step leaves, and a second fit that allows for any amount checks
it. A row whose runs do not fit goes on alone with the step model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from skbv._typing import Array
from skbv.adaptive.acquisition import dealt
from skbv.adaptive.settings import PILOTED
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.exceptions import OracleOutputError
from skbv.inputs.domain import Domain
from skbv.inputs.start import Start
from skbv.results.inference import Inference, QuotientCurve
from skbv.stats.limits import EPS, ROUNDING, TOWARDS_BOUND
from skbv.stats.variances import FOREIGN_DOF


def lessons(answers: Sequence[Inference], start: Start) -> Start:
    """`start`, with the steps and the noise levels of these answers at single points."""
    answers = [one for one in answers if "trend" in one.diagnostics]
    if not answers:
        return start
    steps = np.array([one.step for one in answers])
    if answers[0].value.shape[1] != steps.shape[1]:  # a Hessian's rows have no fixed design
        return replace(start, steps=pd.DataFrame(steps).median().to_numpy())
    # One row's model is cautious, since it knows little of the bend. The ladder, whose answers
    # have no scale, does not guess.
    is_guess = [~np.isnan(one.diagnostics["scale"]).all(axis=0) for one in answers]
    steps *= np.where(is_guess, PILOTED.widening, 1)
    # A row in which an input does nothing says only that its step may be wide.
    is_trend = np.array([one.diagnostics["trend"] == 1 for one in answers])
    shows = np.array([np.abs(one.value) > 2 * one.total_stderr for one in answers]).any(axis=1)
    shows |= shows.mean(axis=0) < PILOTED.fewest_showing
    shows = np.where(is_trend.any(axis=(0, 1)), is_trend.any(axis=1), shows)
    steps = pd.DataFrame(steps).where(shows).median().to_numpy()
    grain = np.where(is_trend, [one.diagnostics["grain"] for one in answers], np.nan)
    noise = np.array([_run_noise(one) for one in answers])
    grain = np.maximum(_root_mean_square(grain), np.finfo(float).tiny * is_trend.any(axis=0))
    return replace(start, steps=steps, noise=_root_mean_square(noise), grain=grain)


def _run_noise(answer: Inference) -> Array:
    """``(k, p)``: the deviation of one run's difference, at the step that had most runs."""
    noise = np.full(answer.value.shape, np.nan)
    for i, curve in enumerate(answer.curves):
        if curve:
            j = curve.n_runs.max(axis=1).argmax()
            noise[:, i] = 2 * curve.steps[j] * curve.stderr[j] * np.sqrt(curve.n_runs[j])
    return np.where(np.isinf(answer.dof), 0, noise)


def _root_mean_square(values: Array) -> Array:
    """Along the first axis, without NaN and in any unit. It is 0 where there are no values."""
    n = np.maximum((~np.isnan(values)).sum(axis=0), 1)
    return np.hypot.reduce(np.nan_to_num(values), axis=0) / np.sqrt(n)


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
    def _runs(self) -> tuple[int, int]:
        """At x, and along each input."""
        p, n_pairs = len(self.domain.x), self.budget // 2
        if not self._is_noisy:
            return 1, min((n_pairs - 1) // p, PILOTED.most_distinct)
        n_runs = (n_pairs - max(math.isqrt(self.budget) // 8, 1)) // p
        return n_pairs - n_runs * p, n_runs

    @cached_property
    def _pattern(self) -> tuple[Array, Array]:
        """The steps over the main one, and the runs at each."""
        n_runs = self._runs[1]
        if not self._is_noisy:
            return np.geomspace(*PILOTED.distinct_steps, n_runs), np.ones(n_runs, int)
        first = int(n_runs < PILOTED.fewest_for_narrowest)
        steps, shares = np.array(PILOTED.steps[first:]), np.array([PILOTED.shares[first:]])
        return steps, 1 + dealt(shares, np.array([n_runs - len(steps)]))[0]

    @property
    def is_possible(self) -> bool:
        """The pilot must have seen every input, and the runs must fit the budget and the memory."""
        is_known = not np.isnan(np.asarray(self.domain.start.steps)).any()
        fits = self.size // 2 <= runs_per_round(2, len(self.domain.x))
        return is_known and self._runs[1] >= 2 and fits

    @property
    def size(self) -> int:
        return 2 * (self._runs[0] + len(self.domain.x) * self._runs[1])

    def start(self, x: Array) -> tuple[Array, Array | None]:
        """The state is x, and then the ``(m, runs, 2, k)`` values too."""
        return x, None

    def propose(self, state: tuple[Array, Array | None]) -> tuple[Array, Batch] | None:
        x, values = state
        if values is not None:
            return None
        (m, p), (n_at_x, n_runs) = x.shape, self._runs
        points = np.tile(x, self.size).reshape(m, -1, 2, p)
        moves = self._moves(x)[0].repeat(self._pattern[1], axis=2) * [1, -1]
        for i in range(p):
            points[:, n_at_x + i * n_runs : n_at_x + (i + 1) * n_runs, :, i] += moves[:, i]
        is_run = self._is_run(x)
        points = points.reshape(-1, 2, p) if is_run.all() else points[is_run]
        return np.arange(m).repeat(is_run.sum(axis=1)), Batch(points)

    def absorb(
        self, state: tuple[Array, Array | None], places: Array, evaluations: Evaluations
    ) -> tuple[Array, Array]:
        is_run = self._is_run(state[0])
        values = np.full((*is_run.shape, *evaluations.values.shape[1:]), np.nan)
        values[is_run] = evaluations.values
        return state[0], values

    @np.errstate(divide="ignore", invalid="ignore")
    def infer(self, state: tuple[Array, Array]) -> tuple[Inference, Array]:
        (x, values), (n_at_x, n_runs), counts = state, self._runs, self._pattern[1]
        (m, p), k, start = x.shape, values.shape[3], self.domain.start
        assert start.noise is not None
        assert start.grain is not None
        if k != len(start.noise) and not np.isnan(values).all():
            raise OracleOutputError(
                f"The oracle gave {k} outputs, but {len(start.noise)} at the pilot's rows. "
                "Call fit again."
            )
        at_x = values[:, :n_at_x, : 2 - self.domain.crn].reshape(m, -1, k)
        level, noise, grain = at_x.mean(axis=1), start.noise.T, start.grain.T
        # From here on, arrays are (m, p, k), or have an axis of steps before the outputs.
        runs = (values[:, n_at_x:, 0] - values[:, n_at_x:, 1]).reshape(m, p, n_runs, k)
        means = np.add.reduceat(runs, counts.cumsum() - counts, axis=2) / counts[:, None]
        within = np.linalg.norm(runs - means.repeat(counts, axis=2), axis=2)
        moves = self._moves(x)[1]
        fit = _Regression(moves, counts, means, self.domain.is_whole, grain.any(axis=1))

        rounding = ROUNDING * (np.abs(level[:, None]) + np.abs(x[..., None] * fit.value))
        expected = np.hypot(noise, grain) + rounding
        own = np.hypot(within, fit.residual) / np.sqrt(max(n_runs - 2, 1))
        pooled = _pooled(expected, FOREIGN_DOF, own, n_runs - 2)
        deviation, dof = np.maximum(own, pooled), FOREIGN_DOF + n_runs - 2
        # The steps of a row cross the same stairs, so their grain does not average away.
        error = np.hypot(
            deviation * fit.check_gain,
            grain / moves.sum(axis=3).max(axis=2)[..., None],
        )
        clear = PILOTED.corrected_beyond * np.hypot(deviation, grain * n_runs**0.5) * fit.bias_gain
        correction = fit.bias * (1 - np.fmin((clear / fit.bias) ** 2, 1))
        value, bias = fit.value - correction, fit.bias - correction

        error = np.hypot(error, PILOTED.next_term * correction)

        n_left, n_within = len(counts) - 2, n_runs - len(counts)
        of_runs = _pooled(expected, FOREIGN_DOF, within / np.sqrt(max(n_within, 1)), n_within)
        most = special.fdtri(max(n_left, 1), FOREIGN_DOF + n_within, 1 - PILOTED.unlike)
        is_unlike = fit.residual > of_runs * np.sqrt(most * max(n_left, 1))
        is_unlike &= (grain == 0) & (error > PILOTED.negligible * np.abs(value))
        # An output that the pilot took for exact must repeat at x.
        is_noisy = np.ptp(at_x, axis=1) > np.sqrt(EPS) * np.abs(level)
        is_settled = ~(is_noisy & ~noise.any(axis=0) & (not self.domain.crn)).any(axis=1)
        is_settled &= (np.isfinite(value) & ~is_unlike | np.isnan(x)[..., None]).all(axis=(1, 2))

        def by_output(part: object) -> Array:
            return np.broadcast_to(np.asarray(part), value.shape).swapaxes(1, 2)

        steps, stderr = moves.sum(axis=3) / 2, deviation * (noise > 0)
        curves: list[QuotientCurve | None] = []
        for i in range(p):
            n, width = np.broadcast_to(counts[:, None], means[:, i].shape), 2 * steps[:, i, :, None]
            errors = stderr[:, i, None] / (width * np.sqrt(n))
            unfitted = np.broadcast_to(np.nan, n.shape)
            curves.append(QuotientCurve(steps[:, i], n, means[:, i] / width, errors, unfitted))
        of_value = at_x.std(axis=1, ddof=1) if self.domain.crn else stderr.max(axis=1) / 2**0.5
        answer = Inference(
            value=by_output(value),
            stderr=by_output(stderr * fit.value_gain),
            bias=by_output(bias),
            total_stderr=by_output(error),
            dof=by_output(np.where(noise > 0, dof, np.inf)),
            step=steps[..., counts.argmax() if self._is_noisy else len(counts) // 2],
            level=level,
            level_stderr=np.maximum(of_value / np.sqrt(at_x.shape[1]), EPS * np.abs(level)),
            curves=curves,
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
        return answer, is_settled & np.isfinite(level).all(axis=1)

    def _is_run(self, x: Array) -> Array:
        """``(m, runs)``: all but those along an input that the row lacks."""
        along_inputs = ~np.isnan(x).repeat(self._runs[1], axis=1)
        return np.hstack([np.ones((len(x), self._runs[0]), bool), along_inputs])

    @np.errstate(divide="ignore", invalid="ignore")
    def _moves(self, x: Array) -> tuple[Array, Array]:
        """``(m, p, steps, 2)``: how far each run goes up and down; and the same once warped."""
        domain, pattern = replace(self.domain, x=x), self._pattern[0]
        assert domain.start.steps is not None
        is_staircase, reach = np.any(domain.start.grain, axis=0), domain.reach
        main = domain.start.steps / (PILOTED.one_sided_narrowing if self.side else 1)
        main = np.minimum(main, reach / np.where(is_staircase, 1, pattern[-1]))
        main = np.maximum(main, domain.least_step / pattern[0])
        steps = np.minimum(main[..., None] * pattern, reach[..., None])
        steps[:, domain.is_whole] = 1
        distances = np.stack([domain.high - x, x - domain.low], axis=2)
        room = distances * np.where(domain.is_whole, 1, TOWARDS_BOUND)[:, None]
        if (extent := domain.start.extent) is not None:
            # Beyond the data that it was fitted to, a tree model is flat.
            within = np.stack([extent[1] - x, x - extent[0]], axis=2).clip(0)
            is_kept_in = is_staircase & (extent[1] - extent[0] >= pattern[0] * domain.start.steps)
            room = np.where(is_kept_in[:, None], np.minimum(room, within), room)
        if self.side:  # a one-sided strategy turns round only where a bound is in its way
            ahead, behind = np.moveaxis(room[..., :: self.side], 2, 0)
            is_open = ahead >= np.minimum(steps[..., -1], behind)
            room = np.where(np.stack([is_open, ~is_open], axis=2)[..., :: self.side], room, 0)

        # A lone bound is often a pole, so steps are alike in the logarithm of the distance to it.
        pole = distances.min(axis=2)
        has_pole = np.isinf(distances).any(axis=2) & (pole >= main) & (not self.side)
        has_pole &= ~(is_staircase | domain.is_whole | (domain.least_step > 0))
        rates = (has_pole[..., None] * [1, 1] / distances)[:, :, None]
        moves = steps[..., None] / (1 + steps[..., None] * np.nan_to_num(rates))
        moves, origin = np.minimum(moves, room[:, :, None]), x[..., None, None]
        moves = np.abs((origin + moves * [1, -1]) - origin)
        signed = np.nan_to_num(rates[..., ::-1] - rates)
        return moves, np.where(signed, np.log1p(moves * signed) / signed, moves)


class _Regression:
    """The two fits of the module's docstring, to ``(m, p, steps, k)`` mean differences.

    A gain is the standard error for a deviation of 1 in one run's difference.
    """

    def __init__(
        self, moves: Array, counts: Array, means: Array, is_integer: Array, is_staircase: Array
    ) -> None:
        width = moves.sum(axis=3)
        unit = np.sqrt(width**2 @ counts)[..., None]  # the plain mean quotient's gain is 1 / unit
        main = np.nan_to_num(width[..., [counts.argmax()]], nan=1)
        a, b = np.moveaxis(np.nan_to_num(2 * moves / main[..., None]), 3, 0)
        is_real = ~is_integer[:, None]  # a whole number's quotient is the target itself
        terms = np.stack(
            [np.ones(a.shape), (a - b) * is_real, (a * a - a * b + b * b) * is_real], 2
        )
        design = terms * np.nan_to_num(width * np.sqrt(counts) / unit, nan=1)[:, :, None]
        gram, scaled = design @ design.swapaxes(2, 3), means * np.sqrt(counts)[:, None]
        # Lopsided runs cannot tell the two terms of the bias apart, so only the first is free.
        is_lopsided = ((np.abs(a - b) > 0.01).any(axis=2) & ~is_staircase)[..., None, None]
        free = np.where(is_lopsided, _ridge(PILOTED.any_lopsided_bias), _ridge(PILOTED.any_bias))
        # A few stairs can look like any bias, so there the value is the plain least-squares slope.
        tight = _ridge(PILOTED.usual_bias) / np.where(is_staircase, EPS, 1)[:, None, None]
        usual, check = (np.linalg.solve(gram + r, design) for r in (tight, free))
        value, unbiased = usual[:, :, :1] / unit[..., None], check[:, :, :1] / unit[..., None]
        self.value, self.bias = (value @ scaled)[:, :, 0], ((value - unbiased) @ scaled)[:, :, 0]
        self.value_gain, self.bias_gain, self.check_gain = (
            np.linalg.norm(weights, axis=3) for weights in (value, value - unbiased, unbiased)
        )
        self.residual = np.linalg.norm(scaled - design.swapaxes(2, 3) @ (check @ scaled), axis=2)


def _ridge(deviations: tuple[float, float]) -> Array:
    return np.diag([0, *np.power(deviations, -2)])


def _pooled(first: Array, first_dof: float, second: Array, second_dof: float) -> Array:
    """Of two standard deviations."""
    total = first_dof + second_dof
    return np.hypot(first * np.sqrt(first_dof / total), second * np.sqrt(second_dof / total))
