"""What the errors of the outputs' k means do to a function g of them, and to its slopes.

The ``(r, p)`` slopes of g's r statistics are ``J(means) @ slopes``, for g's Jacobian J. So an error
e in the means, which is called a *move*, changes them by ``(J(means + e) - J(means)) @ slopes``.
Each statistic falls into one of three cases:

- The change is linear in e, over a few standard errors. The delta method then gives its size.
- g has a kink, as ``np.interp`` and ``max`` do. A parametric bootstrap then gives it.
- g has a pole, as a ratio does whose denominator may be 0. Then there is no bound.

A second difference in e tells the first case from the others, and a scan of g finds the poles.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.results.derivatives import RELATIVE_STEP, Derivatives
from skbv.results.inference import Inference
from skbv.stats.limits import EPS

_FAR = 2.5  # The means are moved by 1 and by this many standard errors, to see how g bends.
_POLE_REACH = 6.0  # A ratio bends visibly if its denominator is so many standard errors from 0.
_KINK_DRAWS, _DRAWS = 4, 400  # random moves of the means: to find a kink, and then to measure it
_SCAN, _ZOOMS = 16, 4  # a search for a pole: the intervals of one pass, and the passes
_ROUNDING_SHARE = 1e-4  # This share of a difference quotient is never taken for bending.


class MeanErrors:
    """The moves of an inference's means, and what g does under them.

    `uses` is the ``(r, k)`` mask of the means on which each statistic depends.
    """

    def __init__(self, answer: Inference, g: Derivatives, jacobian: Array, uses: Array) -> None:
        self._answer, self._g, self._jacobian = answer, g, jacobian
        self._stderr, self._is_used = _or_zero(answer.level_stderr), uses.any(axis=0)
        self._slopes = np.nan_to_num(answer.value)
        self._centre = jacobian @ self._slopes
        # This is what each slope would be if its terms did not cancel.
        self._size = abs(jacobian) @ (abs(self._slopes) + _or_zero(answer.stderr))
        self._rng = np.random.default_rng(0)  # It serves to integrate, so the result must not vary.
        self._root = _square_root(self._stderr, answer.level_correlation)
        if answer.level_correlation is None:
            # Errors that all lean one way add up to at most this many times independent ones.
            self._root *= np.sqrt(max(1, self._is_used.sum()))

    def propagate(self, slope_errors: Array) -> tuple[Array, Array, Array]:
        """Return the errors that the means cause, and which statistics have none that is finite.

        These are the ``(r, p)`` standard errors of the slopes; the ``(r,)`` ones of the statistics
        themselves, which are 0 unless there is a kink; and the ``(r,)`` mask of the poles. A kink
        counts only if it matters beside the ``(r, p)`` `slope_errors` that there are anyway.
        """
        correlation = self._answer.level_correlation
        moves = _square_root(self._stderr * self._is_used, correlation)
        moves = moves[moves.any(axis=1)]
        changes, bends = np.zeros((2, len(moves), *self._centre.shape))
        is_bent = np.zeros(len(self._centre), bool)
        for n, move in enumerate(moves):
            changes[n], bends[n], fails = self._linearize(move)
            is_bent |= fails
        # This is the delta method. Without the means' correlation, the changes are added in full.
        errors = np.linalg.norm(changes, ord=1 if correlation is None else 2, axis=0)
        is_kinked = self._finds_kinks(np.hypot(slope_errors, errors))
        has_pole, is_bent = self._finds_poles(moves, bends, is_bent)
        is_kinked |= is_bent
        if not (is_kinked & ~has_pole).any():
            return errors, np.zeros(len(errors)), has_pole
        of_slopes, of_statistics = self._bootstrap()
        errors = np.where(is_kinked[:, None], of_slopes, errors)
        of_statistics = np.where(is_kinked, of_statistics, 0)
        return errors, of_statistics, has_pole | np.isinf(of_statistics)

    def _linearize(self, move: Array) -> tuple[Array, Array, Array]:
        """Return the ``(r, p)`` change of g's slopes for a move, their bend, and where it is great.

        The last is the ``(r,)`` mask of the statistics with a slope that bends by more than the
        size of its terms, within `_FAR` times the move. Where g has no value, the bend is inf.
        """
        up, down, bend = np.stack([self._either_way(move), self._either_way(_FAR * move)], axis=1)
        allowed = self._size + _ROUNDING_SHARE * (abs(up) + abs(down))
        is_linear = (bend <= allowed) | np.isnan(self._size)
        return (up[0] - down[0]) / 2, _or_infinite(bend).max(axis=0), ~is_linear.all(axis=(0, 2))

    def _either_way(self, move: Array) -> tuple[Array, Array, Array]:
        """Return g's ``(r, p)`` slopes after a move, after its opposite, and how far they bend.

        The bend is the size of their second difference, which is 0 if they are linear in the move.
        """
        up, down = self._g.along(self._slopes, move), self._g.along(self._slopes, -move)
        return up, down, abs(up + down - 2 * self._centre)

    def _finds_kinks(self, errors: Array) -> Array:
        """Return the ``(r,)`` mask of statistics whose slopes bend by more than their `errors`.

        All means are moved, since past a kink a statistic may use others than it does here. None
        moves further than in the delta method, since g may have no value there.
        """
        most = _FAR * self._stderr
        moves = (_POLE_REACH * self._draw(_KINK_DRAWS, self._root)).clip(-most, most)
        bends = [bend for _, _, bend in map(self._either_way, moves)]
        return np.any(bends > errors + _ROUNDING_SHARE * self._size, axis=(0, 2))

    def _finds_poles(self, moves: Array, bends: Array, is_bent: Array) -> tuple[Array, Array]:
        """Return the ``(r,)`` mask of the poles, and `is_bent` with any further bent statistics.

        A bent statistic is scanned along the one of the n independent `moves` that has the largest
        of its ``(n, r, p)`` `bends`. No single move takes a sum of many means near 0, so it is also
        tried and scanned along the move in which it is steepest.
        """
        has_pole: Any = ~np.isfinite(self._jacobian).all(axis=1)
        g, steepest = self._g, {}
        for i, gradient in enumerate(np.nan_to_num(self._jacobian) @ moves.T):
            if np.count_nonzero(gradient) > 1:
                steepest[i] = move = gradient @ moves / np.linalg.norm(gradient)
                is_bent = is_bent | self._linearize(move)[-1]
                # It rises along this move at the means. If it ends lower, it has turned or jumped.
                if g.function(g.means + _FAR * move)[i] < g.function(g.means - _FAR * move)[i]:
                    has_pole[i] |= self._scan(i, _FAR * move)
        for i in np.flatnonzero(is_bent).tolist():
            most_bent = moves[bends[:, i].max(axis=1).argmax()]
            suspects = most_bent, steepest.get(i, most_bent)
            has_pole[i] |= any(self._scan(i, _POLE_REACH * move) for move in suspects)
        return has_pole, is_bent

    def _scan(self, i: int, reach: Array) -> bool:
        """Return whether statistic i has a pole, or no value, between the moves ``±reach``.

        Each pass zooms in on the largest departure from the chord. Only a pole keeps on growing.
        """
        # The line passes a little off the means, since 0 / y shows no pole.
        middle = self._g.means + self._draw(1, self._root)[0] / _SCAN

        def values_at(places: Array) -> Array:
            return np.array([self._g.function(middle + t * reach)[i] for t in places])

        ends, places, passes = values_at(np.array([-1, 1])), np.linspace(-1, 1, _SCAN + 1), []
        for _ in range(_ZOOMS):
            departures = abs(values_at(places) - np.interp(places, [-1, 1], ends))
            passes.append(departures)
            left, right = places.take(departures.argmax() + np.array([-1, 1]), mode="clip")
            places = np.linspace(left, right, _SCAN + 1)
        # Two places of the first pass may lie close to the pole by chance.
        foot = np.sort(passes[0])[-3] + RELATIVE_STEP * abs(ends).max()
        return not np.max(passes) <= _SCAN * foot

    def _bootstrap(self) -> tuple[Array, Array]:
        """Return the ``(r, p)`` errors of the slopes and the ``(r,)`` ones of the statistics.

        The outputs' slopes are drawn too, since those that count past a kink may be the noisier.
        """
        g, between = self._g, self._answer.output_correlation
        noises = [
            self._draw(_DRAWS, _square_root(stderr, None if between is None else between[i]))
            for i, stderr in enumerate(_or_zero(self._answer.total_stderr).T)
        ]
        moves = self._draw(_DRAWS, self._root)
        changes = [
            g.along(slopes, move) - self._jacobian @ slopes
            for move, slopes in zip(moves, self._slopes + np.stack(noises, axis=-1))
        ]
        statistics = [g.function(means) for means in g.means + moves]
        return _as_stderr(changes), _as_stderr(statistics - g.function(g.means))

    def _draw(self, n: int, root: Array) -> Array:
        """Return ``(n, k)`` normal errors with the covariance ``root.T @ root``."""
        return self._rng.standard_normal((n, len(root))) @ root


def _square_root(stderr: Array, correlation: Array | None) -> Array:
    """Return independent moves, as the rows of R, such that ``R.T @ R`` is the covariance."""
    if correlation is None:
        return np.diag(stderr)
    noisy = np.flatnonzero(stderr)
    variances, vectors = np.linalg.eigh(correlation[np.ix_(noisy, noisy)])
    root = np.zeros((len(noisy), len(stderr)))
    root[:, noisy] = (stderr[noisy, None] * vectors * np.sqrt(variances.clip(0))).T
    return root[variances > len(noisy) * EPS]


def _as_stderr(errors: Array | list[Array]) -> Array:
    """Return the standard deviation of a normal law with the same 95% point as these draws.

    That point is one-sided, as the errors past a kink are.
    """
    sizes = _or_infinite(np.abs(errors))
    return np.quantile(sizes, 0.95, axis=0, method="higher") / special.ndtri(0.95)


def _or_zero(stderr: Array) -> Array:
    """Return standard errors with 0 in place of those that are not finite."""
    return np.nan_to_num(stderr, posinf=0)


def _or_infinite(sizes: Array) -> Array:
    """Return sizes with inf in place of NaN, which stands where g has no value."""
    return np.where(np.isnan(sizes), np.inf, sizes)
