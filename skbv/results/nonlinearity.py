"""The error that uncertain means cause in a function g of those means, and in its gradient.

`chain_rule.compose` differentiates r statistics ``g(means)``, such as a ratio, where the k means
are estimates of a simulator's mean outputs. If `slopes` are the ``(k, p)`` slopes of the means in p
inputs and J is the Jacobian of g, the statistics have the ``(r, p)`` slopes ``J(means) @ slopes``.
An error e in the means, which is called a *move* here, changes these by

    (J(means + e) - J(means)) @ slopes.

This module finds the standard error of that change. Each statistic falls into one of three cases:

- The change is linear in e, over a few standard errors. The delta method then gives its size.
- g has a kink, as ``np.interp`` and ``max`` do. A parametric bootstrap then gives its size.
- g has a pole, as a ratio does whose denominator may be 0, or it has no value. The error then has
  no bound.

The *bend* of a slope is the absolute value of its second difference over the moves -e, 0 and e. A
small bend marks the first case. A scan of g along a line tells a pole from a kink.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.results.derivatives import RELATIVE_STEP, Derivatives
from skbv.results.inference import Inference
from skbv.stats.limits import EPS

FAR = 2.5  # The means are moved by 1 and by this many standard errors, to see how g bends.
# A ratio bends visibly when its denominator is within this many standard errors of 0, so the search
# for a pole goes that far.
_POLE_REACH = 6.0
# These are the numbers of random moves that are drawn to find a kink, and then to measure it.
_KINK_DRAWS, _DRAWS = 4, 400
# A search for a pole cuts its line into this many intervals, and makes this many passes.
_SCAN, _ZOOMS = 16, 4
_ROUNDING_SHARE = 1e-4  # A bend below this share of the slope may be rounding, and is ignored.


class MeanErrors:
    """Propagates the errors of an inference's means through g, whose ``(r, k)`` Jacobian is given.

    `uses` is the ``(r, k)`` mask of the means on which each statistic depends.
    """

    def __init__(self, answer: Inference, g: Derivatives, jacobian: Array, uses: Array) -> None:
        self._answer, self._g, self._jacobian = answer, g, jacobian
        self._stderr, self._is_used = _or_zero(answer.level_stderr), uses.any(axis=0)
        self._slopes = np.nan_to_num(answer.value)
        self._centre = jacobian @ self._slopes
        # This is what each slope would be if its terms did not cancel.
        self._size = abs(jacobian) @ (abs(self._slopes) + _or_zero(answer.stderr))
        # The draws serve as a quadrature rule, so a fixed seed keeps the result from varying.
        self._rng = np.random.default_rng(0)
        self._root = independent_moves(self._stderr, answer.level_correlation)
        if answer.level_correlation is None:
            # The correlation is unknown, so the draws are widened for the worst case. A sum of n
            # perfectly correlated errors is at most sqrt(n) times as large as if they were
            # independent.
            self._root *= np.sqrt(max(1, self._is_used.sum()))

    def propagate(self, slope_errors: Array) -> tuple[Array, Array, Array]:
        """Return the errors that the uncertainty of the means causes, as three arrays.

        - The ``(r, p)`` standard errors that it adds to the statistics' slopes.
        - The ``(r,)`` bootstrap standard errors of the statistics themselves. They are 0 for a
          statistic without a kink, whose error the caller finds by the delta method.
        - The ``(r,)`` mask of the statistics with a pole, whose errors have no bound.

        `slope_errors` are the ``(r, p)`` standard errors that the slopes have from other sources. A
        kink that is small beside those is ignored.
        """
        correlation = self._answer.level_correlation
        moves = independent_moves(self._stderr * self._is_used, correlation)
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
        """Return how g's slopes respond to one move of the means, as three arrays.

        - The ``(r, p)`` linear change: half the difference between the slopes after the move and
          after its opposite.
        - The ``(r, p)`` bend, for the move or for `FAR` times the move, whichever bends more. It
          is inf where g has no value.
        - The ``(r,)`` mask of the *bent* statistics. These have a slope whose bend exceeds `_size`,
          the size that the slope would have if its terms did not cancel.
        """
        up, down, bend = np.stack([self._either_way(move), self._either_way(FAR * move)], axis=1)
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
        """Return the ``(r,)`` mask of statistics with a slope that bends by more than its `errors`.

        The moves are random. They shift all the means, since past a kink a statistic may depend on
        other means than it does here. Each draw is widened and then clipped at `FAR` standard
        errors. That is as far as `_linearize` goes, and g may have no value beyond it.
        """
        most = FAR * self._stderr
        moves = (_POLE_REACH * self._draw(_KINK_DRAWS, self._root)).clip(-most, most)
        bends = [bend for _, _, bend in map(self._either_way, moves)]
        return np.any(bends > errors + _ROUNDING_SHARE * self._size, axis=(0, 2))

    def _finds_poles(self, moves: Array, bends: Array, is_bent: Array) -> tuple[Array, Array]:
        """Return the ``(r,)`` mask of the poles, and `is_bent` with any further bent statistics.

        `moves` are n independent errors of the means, and `bends` are their ``(n, r, p)`` bends. A
        bent statistic is scanned for a pole along the move that bends it most. But a denominator
        may be a sum of many means, which no single move takes near 0. So each statistic is also
        tested for bending, and scanned, along the combination of the moves in which it rises
        fastest.
        """
        has_pole: Any = ~np.isfinite(self._jacobian).all(axis=1)
        g, steepest = self._g, {}
        for i, gradient in enumerate(np.nan_to_num(self._jacobian) @ moves.T):
            if np.count_nonzero(gradient) > 1:
                steepest[i] = move = gradient @ moves / np.linalg.norm(gradient)
                is_bent = is_bent | self._linearize(move)[-1]
                # The statistic rises along this move at the means. If it is lower at the far end
                # than at the near end, it has turned or jumped on the way.
                if g.function(g.means + FAR * move)[i] < g.function(g.means - FAR * move)[i]:
                    has_pole[i] |= self._scan(i, FAR * move)
        for i in np.flatnonzero(is_bent).tolist():
            most_bent = moves[bends[:, i].max(axis=1).argmax()]
            suspects = most_bent, steepest.get(i, most_bent)
            has_pole[i] |= any(self._scan(i, _POLE_REACH * move) for move in suspects)
        return has_pole, is_bent

    def _scan(self, i: int, reach: Array) -> bool:
        """Return whether statistic i has a pole, or no value, between the moves ``±reach``.

        Each pass evaluates g on a grid along that line, and the next pass zooms in where g departs
        most from the chord between the line's ends. Near a kink the departure levels off, and near
        a pole it keeps growing. A pole is reported if it grows to `_SCAN` times the departures of
        the first pass.
        """
        # The line passes a little off the means, since a ratio whose numerator is exactly 0 would
        # show no pole.
        middle = self._g.means + self._draw(1, self._root)[0] / _SCAN

        def values_at(places: Array) -> Array:
            return np.array([self._g.function(middle + t * reach)[i] for t in places])

        ends, places, passes = values_at(np.array([-1, 1])), np.linspace(-1, 1, _SCAN + 1), []
        for _ in range(_ZOOMS):
            departures = abs(values_at(places) - np.interp(places, [-1, 1], ends))
            passes.append(departures)
            left, right = places.take(departures.argmax() + np.array([-1, 1]), mode="clip")
            places = np.linspace(left, right, _SCAN + 1)
        # Two grid points of the first pass may lie close to the pole by chance, so the third
        # largest departure is the baseline. The second term keeps rounding from counting as growth.
        baseline = np.sort(passes[0])[-3] + RELATIVE_STEP * abs(ends).max()
        return not np.max(passes) <= _SCAN * baseline

    def _bootstrap(self) -> tuple[Array, Array]:
        """Return standard errors from normal draws: ``(r, p)`` of slopes, ``(r,)`` of statistics.

        The outputs' slopes are drawn as well as their means. Past a kink a statistic may depend on
        other outputs, whose slopes may be noisier.
        """
        g, between = self._g, self._answer.output_correlation
        noises = [
            self._draw(_DRAWS, independent_moves(stderr, None if between is None else between[i]))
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


def independent_moves(stderr: Array, correlation: Array | None) -> Array:
    """Return a matrix R such that ``R.T @ R`` is the covariance of k errors.

    Each row of R is one independent move, of one standard deviation. A `correlation` of None is
    treated as no correlation.
    """
    if correlation is None:
        return np.diag(stderr)
    noisy = np.flatnonzero(stderr)
    variances, vectors = np.linalg.eigh(correlation[np.ix_(noisy, noisy)])
    root = np.zeros((len(noisy), len(stderr)))
    root[:, noisy] = (stderr[noisy, None] * vectors * np.sqrt(variances.clip(0))).T
    return root[variances > len(noisy) * EPS]


def _as_stderr(errors: Array | list[Array]) -> Array:
    """Return the 95th percentile of the draws' absolute values, divided by 1.645.

    That is the standard deviation of a normal law with the same one-sided 95% point. The point is
    one-sided because the errors past a kink all have one sign.
    """
    sizes = _or_infinite(np.abs(errors))
    return np.quantile(sizes, 0.95, axis=0, method="higher") / special.ndtri(0.95)


def _or_zero(stderr: Array) -> Array:
    """Return standard errors with 0 in place of those that are not finite."""
    return np.nan_to_num(stderr, posinf=0)


def _or_infinite(sizes: Array) -> Array:
    """Return sizes with inf in place of NaN, which stands where g has no value."""
    return np.where(np.isnan(sizes), np.inf, sizes)
