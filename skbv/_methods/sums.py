"""The weighted sum of a stream of quotients, with its noise and bias, in constant memory."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skbv._methods.schedule import Schedule
from skbv._methods.variances import PRIOR_DOF, fit_power, smooth_variances
from skbv._typing import Array

_CHUNK_FLOATS = 2**15
_MISFIT_LEVEL = 1e-4
_NEGLIGIBLE = 1e-7  # a relative misfit that only a noise-free oracle could reveal


@dataclass(frozen=True)
class Summary:
    """For each of c columns; the last five are ``(b, c)``, for b bins of similar step."""

    value: Array
    stderr: Array
    bias: Array
    total_stderr: Array
    dof: Array
    misfit: Array  # whether the quotients contradict the bias model
    steps: Array  # for d = 1
    counts: Array
    means: Array
    mean_stderr: Array
    fitted: Array


class WeightedSums:
    """Moments of each column of quotients, bin by bin.

    With ``r`` a run's step over the last run's, ``u = r ** (2 q2)`` is its precision and
    ``m = r ** q1 - 1`` its excess bias. Every estimator needed here has weights
    ``w + u * (a + b * m)`` on the runs that did not fail, so a few moments give them all.
    """

    def __init__(self, schedule: Schedule, n_columns: int) -> None:
        self.schedule = schedule
        self._edges = schedule.bin_edges()
        shape = (len(self._edges) - 1, n_columns)
        self._design = np.zeros((7, *shape))  # 1, u, um, umm, w, wm, ww/u
        self._data = np.zeros((4, *shape))  # uq, umq, wq, uqq
        self._origin = np.full(shape, np.nan)  # subtracted from q, against cancellation
        self._planned_bias = 0.0

    def add(self, first: int, quotients: Array) -> None:
        """Take in the ``(n, c)`` quotients of the runs from `first` on. NaN is a failed run."""
        chunk = max(64, _CHUNK_FLOATS // quotients.shape[1])
        for index, (low, high) in enumerate(zip(self._edges, self._edges[1:])):
            stop = min(high, first + len(quotients))
            for start in range(max(low, first), stop, chunk):
                rows = slice(start - first, min(start + chunk, stop) - first)
                self._add_to_bin(index, start, quotients[rows])

    def _add_to_bin(self, index: int, start: int, quotients: Array) -> None:
        schedule, stop = self.schedule, start + len(quotients)
        ratio = schedule.steps(np.arange(start, stop)) / schedule.narrowest
        u, m = ratio ** (2 * schedule.noise_order), ratio**schedule.bias_order - 1
        if schedule.constant:
            u, m = np.ones_like(u), np.zeros_like(m)
        w, um = schedule.weights[start:stop], u * m
        self._planned_bias += float(w @ m)

        origin = self._origin[index]
        if np.isnan(origin).any():
            origin[:] = np.where(np.isnan(origin), np.fmax.reduce(quotients[:8]), origin)
            origin[:] = np.where(np.isnan(origin), np.fmax.reduce(quotients), origin)
        q = quotients - origin
        if np.isnan(q.sum()):
            present = ~np.isnan(q)
            q[~present] = 0
            terms = np.stack([np.ones_like(u), u, um, um * m, w, w * m, w * w / u])
            self._design[:, index] += terms @ present
        else:
            totals = [len(u), u.sum(), um.sum(), um @ m, w.sum(), w @ m, w @ (w / u)]
            self._design[:, index] += np.array(totals)[:, None]
        self._data[:, index] += [u @ q, um @ q, w @ q, u @ (q * q)]

    def summary(self, *, crn: bool) -> Summary:
        # A column or bin with too few runs gives NaN, which is the right answer.
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._summary(crn)

    def _summary(self, crn: bool) -> Summary:
        counts, u, um, umm, w, wm, wwu = self._design
        uq, umq, wq, uqq = self._data
        filled = counts > 0
        bin_m, bin_q = np.where(filled, um / u, 0), np.where(filled, uq / u, 0)
        within_mm, within_mq = umm - um * bin_m, umq - um * bin_q
        reference = np.fmax.reduce(self._origin[-1:-3:-1])
        reference = np.where(np.isnan(reference), np.fmax.reduce(self._origin), reference)
        origin = np.where(filled, self._origin - reference, 0)
        means = bin_q + origin

        # The weighted regression of q on m.
        mean_m, mean_q = um.sum(0) / u.sum(0), (u * means).sum(0) / u.sum(0)
        spread = (within_mm + u * (bin_m - mean_m) ** 2).sum(0)
        sees_bias = (spread > 1e-12 * umm.sum(0)) & (counts.sum(0) > 2)
        slope = np.where(sees_bias, (within_mq + u * (bin_m - mean_m) * means).sum(0) / spread, 0)
        fitted = mean_q + slope * (bin_m - mean_m)

        squares = (uqq - uq * bin_q - 2 * slope * within_mq + slope**2 * within_mm).clip(0)
        bin_dof = (counts - 1).clip(0)
        total_dof = bin_dof.sum(0) - sees_bias
        variances = self._variances(squares * bin_dof.sum(0) / total_dof.clip(1), bin_dof, crn)
        variances[:, total_dof < 1] = np.nan

        def combine(excess_bias: float) -> tuple[Array, Array, Array]:
            """The nearest weights that sum to 1 and have this bias: value, stderr and dof."""
            lack = 1 - w.sum(0)
            b = np.where(sees_bias, (excess_bias - wm.sum(0) - lack * mean_m) / spread, 0)
            a = lack / u.sum(0) - b * mean_m
            value = (wq + a * uq + b * umq + origin * (w + a * u + b * um)).sum(0)
            parts = wwu + 2 * (a * w + b * wm) + a * a * u + 2 * a * b * um + b * b * umm
            parts = parts.clip(0) * variances
            shares = parts / parts.sum(0)
            dof = np.fmin(1 / (shares**2 / (bin_dof + PRIOR_DOF)).sum(0), total_dof)
            return reference + value, np.sqrt(parts.sum(0)), dof

        value, stderr, dof = combine(self._planned_bias)
        unbiased, total_stderr, _ = combine(-1.0)

        mean_stderr = np.sqrt(variances / u)
        residuals = np.where(filled, means - fitted, 0)
        misfit_dof = filled.sum(0) - 2
        excess = np.where(filled, (residuals / mean_stderr) ** 2, 0).sum(0) / misfit_dof
        chance = special.fdtrc(misfit_dof, np.fmin(total_dof, 2 * PRIOR_DOF), excess)
        misfit = (chance < _MISFIT_LEVEL) & (abs(residuals).max(0) > _NEGLIGIBLE * abs(value))
        # The model's own error, where it shows, is the best guide to what it leaves out.
        total_stderr = np.where(misfit, np.hypot(total_stderr, abs(residuals).max(0)), total_stderr)
        return Summary(
            value=value,
            stderr=stderr,
            bias=np.where(sees_bias, value - unbiased, np.nan),
            total_stderr=np.where(sees_bias, total_stderr, stderr),
            dof=dof,
            misfit=misfit,
            steps=self.schedule.narrowest * (1 + bin_m) ** (1 / self.schedule.bias_order),
            counts=counts,
            means=np.where(filled, reference + means, np.nan),
            mean_stderr=mean_stderr,
            fitted=np.where(sees_bias, reference + fitted, np.nan),
        )

    def _variances(self, squares: Array, dof: Array, crn: bool) -> Array:
        log_steps = np.log(self.schedule.steps((self._edges[:-1] + self._edges[1:] - 1) / 2))
        # Common random numbers, or random directions, make the noise fall more slowly than q2 says.
        most = 2 * self.schedule.noise_order
        powers = np.linspace(0, most, 5).tolist() if crn else [0, most / 2, most]
        power = fit_power(log_steps, squares, dof, powers) * (crn or dof.sum() > 100 * dof.shape[1])
        trend = np.exp(np.outer(log_steps - log_steps[-1], power))
        return smooth_variances(log_steps, squares / trend, dof) * trend
