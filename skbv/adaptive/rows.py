"""`AdaptiveFD` at many rows, in one round of the steps that a pilot has learned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.learned import LearnedLine, is_rough
from skbv.adaptive.lines import Setting
from skbv.adaptive.model.experience import ARITHMETIC, unpack
from skbv.adaptive.model.fixed_design import RowFits
from skbv.adaptive.model.gp import EXACT_DOF, MOST_DOF
from skbv.adaptive.model.noise import as_if_normal
from skbv.adaptive.procedure import Adaptive
from skbv.adaptive.state import State
from skbv.evaluation.evaluations import Batch, Evaluations, runs_per_round
from skbv.exceptions import OracleOutputError
from skbv.results.inference import Inference, QuotientCurve
from skbv.results.rows import row_of
from skbv.stats.limits import EPS
from skbv.stats.variances import FOREIGN_DOF
from skbv.strategies import Backward, Central, Forward

_AXIAL = Central, Forward, Backward
_EXACT_RUNS = {False: 2, True: 10}  # for each input, by whether the function is rough
# A row goes on alone if its misfit has no more than this chance, and its error is not negligible.
_UNLIKE, _NEGLIGIBLE = 1e-3, 1e-6
# A heuristic: if it stays, the hypotheses have failed, and its error may be this many times theirs.
_UNFORESEEN = 5.0
_latest: dict[tuple, LearnedRows] = {}


class LearnedRows:
    """A `BlockDesign`: pairs of evaluations at x, and then along each input in turn."""

    def __init__(self, setting: Setting, experience: Array, n_runs: int, n_at_x: int) -> None:
        self._n_runs, self._n_at_x, self._experience = n_runs, n_at_x, experience
        self.size = 2 * (n_at_x + setting.p * n_runs)
        n_values = n_at_x * (2 - setting.domain.crn)
        self._lines = [
            LearnedLine(setting, i, experience[:, i], n_runs, n_values) for i in range(setting.p)
        ]
        self._crn, self._facts = setting.domain.crn, unpack(experience)[2]

    @classmethod
    def if_suited(cls, setting: Setting, budget: int) -> LearnedRows | None:
        """It needs first derivatives along the axes, all known to the pilot, and two runs each."""
        experience, is_axial = setting.domain.start.experience, type(setting.strategy) in _AXIAL
        if experience is None or not is_axial or np.isnan(experience).any():
            return None
        is_noisy = unpack(experience)[2].deviation.any()
        n_at_x = max(math.isqrt(budget) // 8, 1) if is_noisy else 1
        n_runs = (budget // 2 - n_at_x) // setting.p
        if is_noisy:
            n_at_x = budget // 2 - n_runs * setting.p
        else:
            n_runs = min(n_runs, _EXACT_RUNS[bool(is_rough(experience).any())])
        fits = n_runs >= 2 and n_at_x + setting.p * n_runs <= runs_per_round(2, setting.p)
        if not fits:
            return None
        # Loops and pipelines ask again and again, and choosing the steps is most of the work.
        domain = setting.domain
        parts = (
            experience,
            domain.low,
            domain.high,
            domain.is_whole,
            domain.least_step,
            setting.max_step,
        )
        key = budget, domain.crn, setting.strategy.side, *(part.tobytes() for part in parts)
        if (design := _latest.get(key)) is None:
            _latest.clear()
            design = _latest[key] = cls(setting, experience, n_runs, n_at_x)
        return design

    def propose(self, x: Array) -> Batch:
        (m, p), first = x.shape, self._n_at_x
        points = np.tile(x, self.size).reshape(m, -1, 2, p)
        for i, line in enumerate(self._lines):
            kinds = line.kinds(x[:, i])
            offsets = line.offsets(kinds[:1] if np.ptp(kinds) == 0 else kinds)
            runs = slice(first + i * self._n_runs, first + (i + 1) * self._n_runs)
            points[:, runs, :, i] += offsets.repeat(line.counts, axis=1)
        return Batch(points.reshape(-1, 2, p))

    def infer(self, x: Array, points: Array, values: Array) -> tuple[Inference, Array]:
        (m, p), k, n = x.shape, values.shape[3], self._n_runs
        if k != len(self._experience):
            raise OracleOutputError(
                f"The oracle gave {k} outputs, but {len(self._experience)} at the pilot's rows. "
                "Call fit again."
            )
        values = np.ascontiguousarray(values.transpose(3, 2, 1, 0))
        at_x = values[:, : 2 - self._crn, : self._n_at_x].reshape(k, -1, m)
        level = at_x.mean(axis=1)
        up, down = (values[:, side, self._n_at_x :].reshape(k, p, n, m) for side in (0, 1))
        runs = np.stack([up - down, up + down - 2 * level[:, None, None]], axis=3) / 2
        kinds = [line.kinds(x[:, i]) for i, line in enumerate(self._lines)]
        noise, dof = self._noise(runs, kinds)

        # An output that the pilot took for exact must repeat at x.
        rounding = EPS * np.abs(level) + self._facts.rounding.max(axis=1, keepdims=True)
        repeats = np.abs(values[:, 0, 0] - values[:, 1, 0]) <= ARITHMETIC * rounding
        is_settled = (repeats | self._facts.deviation.any(axis=1, keepdims=True)).all(axis=0)
        figures, curves = np.empty((6, p, k, m)), []
        for i, line in enumerate(self._lines):
            means = runs[:, i]
            if line.counts.max() > 1:
                means = np.add.reduceat(means, line.counts.cumsum() - line.counts, axis=1)
                means /= line.counts[:, None, None]
            fits = _fitted(line, kinds[i], means, noise[:, i], dof[:, i, None])
            steps = np.ptp(line.offsets(kinds[i][: 1 + m * bool(np.ptp(kinds[i]))]), axis=2) / 2
            rounding = EPS * (np.abs(level) + np.abs(x[:, i] * fits.value)) / steps[:, 0]
            most = special.fdtri(2 * len(line.counts) - 1, dof[:, i, None], 1 - _UNLIKE)
            is_alike = fits.misfit <= most
            scale = np.maximum(fits.scale * np.where(is_alike, 1, _UNFORESEEN), rounding)
            is_small = scale <= _NEGLIGIBLE * (np.abs(fits.value) + line.usual_slope[:, None])
            is_settled &= (is_alike | is_small).all(axis=0)
            deviation = self._facts.deviation[:, i, None] * np.sqrt(noise[:, i])
            parts = fits.value, np.minimum(fits.stderr, scale), scale, fits.dof, deviation
            figures[:, i] = np.broadcast_arrays(*parts, steps[:, 0])
            curves.append(_curve(line, steps, means[:, :, 0], deviation))
        level_stderr = np.maximum(figures[4].mean(axis=0) / at_x.shape[1] ** 0.5, EPS * abs(level))
        return self._stacked(figures, np.array([level, level_stderr]), curves), is_settled

    def _noise(self, runs: Array, kinds: list[Array]) -> tuple[Array, Array]:
        """``(k, p, m)`` variances of each row's own repeats over the pilot's, and their dof."""
        k, p, n, _, m = runs.shape
        squares, dof = np.zeros((k, p, m)), np.zeros((k, p, 1))
        is_noisy = self._facts.run_deviation > 0
        if not is_noisy.any():
            return np.broadcast_to(1.0, squares.shape), np.full((k, p), EXACT_DOF)
        for i, line in enumerate(self._lines):
            outputs, probes = np.flatnonzero(is_noisy[:, i]), line.counts.cumsum()[:-1]
            offsets = line.offsets(kinds[i])
            for j in outputs.tolist():
                expected = line.run_variance(offsets, np.array([j])).T
                # Under common random numbers only the differences have the noise that matters.
                own = runs[j, i, :, : 2 - self._crn] / line.unit[j]
                for part, variance in zip(np.split(own, probes), expected):
                    squares[j, i] += ((part - part.mean(axis=0)) ** 2).sum(axis=(0, 1)) / variance
            dof[outputs, i] = (n - len(line.counts)) * (2 - self._crn)
        worth = as_if_normal(self._facts.kurtosis[..., None])
        squares, dof = squares * worth, dof * worth
        total = FOREIGN_DOF + dof.sum(axis=1, keepdims=True)
        at_row = (FOREIGN_DOF + squares.sum(axis=1, keepdims=True)) / total
        borrowed = np.minimum(total - dof, FOREIGN_DOF if self._crn else MOST_DOF)
        noise = (borrowed * at_row + squares) / (borrowed + dof)
        dof = np.minimum(borrowed + dof, MOST_DOF)[..., 0]
        return np.where(is_noisy[..., None], noise, 1), np.where(is_noisy, dof, EXACT_DOF)

    def _stacked(self, figures: Array, levels: Array, curves: list) -> Inference:
        value, stderr, total_stderr, dof, noise, steps = figures.transpose(0, 3, 2, 1)

        def everywhere(part: object) -> Array:
            return np.broadcast_to(np.asarray(part), value.shape)

        hypotheses = unpack(self._experience)[0]
        learned = np.median([hypotheses.rough_at(hypotheses.length), hypotheses.length], axis=3)
        grain, scale = map(everywhere, learned)
        return Inference(
            value=value,
            stderr=stderr,
            bias=everywhere(0.0),
            total_stderr=total_stderr,
            dof=dof,
            step=steps[:, 0],
            level=levels[0].T,
            level_stderr=levels[1].T,
            curves=curves,
            diagnostics={
                "noise": noise,
                "grain": grain,
                "scale": scale,
                "fits": everywhere(True),
                "warning": everywhere(np.array("", object)),
            },
        )


class Settled(NamedTuple):
    answer: Inference
    evaluations: Sequence[Evaluations]


@dataclass(frozen=True)
class LearnedFirst:
    """The same for one row, as in a study. If that does not settle it, `adaptive` goes on."""

    design: LearnedRows
    adaptive: Adaptive

    def start(self) -> State | Settled:
        return self.adaptive.start()

    def absorb(self, state: State | Settled, evaluations: Sequence[Evaluations]) -> State | Settled:
        if isinstance(state, Settled):  # by a value that was corrected after later rounds were run
            state = self.adaptive.absorb(self.adaptive.start(), state.evaluations)
        x, (batch, *others) = self.adaptive.setting.domain.x[None], evaluations
        is_own = not (state.n_rounds or others) and np.isfinite(batch.values).all()
        if is_own and np.array_equal(batch.points, self.design.propose(x).points):
            stacked, is_settled = self.design.infer(x, batch.points[None], batch.values[None])
            if is_settled[0]:
                return Settled(row_of(stacked, 0), evaluations)
        return self.adaptive.absorb(state, evaluations)

    def propose(self, state: State | Settled, left: int, rng: np.random.Generator) -> list[Batch]:
        if isinstance(state, Settled):
            return []
        if state.n_rounds:
            return self.adaptive.propose(state, left, rng)
        return [self.design.propose(self.adaptive.setting.domain.x[None])]

    def infer(self, state: State | Settled) -> Inference:
        return state.answer if isinstance(state, Settled) else self.adaptive.infer(state)


def _fitted(line: LearnedLine, kinds: Array, means: Array, noise: Array, dof: Array) -> RowFits:
    """In the user's units, for ``(k, probes, 2, m)`` mean readings."""
    means = means.reshape(len(means), -1, len(kinds)) / line.unit[:, None, None]
    found = np.empty((len(RowFits._fields), *noise.shape))
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        rows = np.flatnonzero(kinds == kind)
        own = rows if len(rows) < len(kinds) else slice(None)
        fits = line.design(kind).fit(means[..., own], noise[:, own], dof)
        found[:, :, own] = np.broadcast_arrays(*fits)
    found[:3] *= line.usual_slope[:, None]
    return RowFits(*found)


def _curve(line: LearnedLine, steps: Array, changes: Array, deviation: Array) -> QuotientCurve:
    quotients, counts = changes.T / steps[..., None], line.counts[:, None]
    stderr = (
        deviation.T[:, None] / (steps[..., None] * np.sqrt(2 * counts)) if line.is_noisy else 0.0
    )
    parts = (np.broadcast_to(part, quotients.shape) for part in (counts, quotients, stderr, np.nan))
    return QuotientCurve(np.broadcast_to(steps, quotients.shape[:2]), *parts)
