"""What the errors of the outputs' means do to a function g of them, and to its slopes.

The slopes of g are ``J(mean) @ slopes``, so an error e in the means changes them by
``(J(mean + e) - J(mean)) @ slopes``. There are three cases for each of g's r statistics:

- The change is linear in e, over a few standard errors. The delta method then gives its size.
- g has a kink, as ``np.interp`` and ``max`` do. A parametric bootstrap then gives it.
- g has a pole, as a ratio does whose denominator may be 0. Then there is no bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.results.inference import Inference

Function = Callable[[Array], Array]  # from k means to r statistics

_EPS = np.finfo(float).eps
RELATIVE_STEP = _EPS ** (1 / 3)  # balances a central difference's rounding and bias
# The means are moved by this many standard errors, to see how the function bends around them.
_NEAR, _FAR = 1.0, 2.5
_POLE_REACH = 6.0  # standard errors; a ratio bends visibly if its denominator is so near 0
_KINK_DRAWS, _DRAWS = 4, 400  # random moves of the means: to find a kink, and then to measure it
_SCAN, _ZOOMS = 16, 4  # a search for a pole: the intervals of one pass, and the passes
_ROUNDING_SHARE = 1e-4  # of a difference quotient, which is never taken for bending


@dataclass(frozen=True)
class Derivatives:
    """Those of g near the means, by central differences. g has no noise."""

    function: Function
    means: Array  # (k,)
    steps: Array  # (k,)

    @classmethod
    def around(cls, answer: Inference, function: Function) -> Derivatives:
        """A mean near 0 takes its scale from its error, or from its change over the steps."""
        change = abs(answer.value * answer.step).max(axis=1, initial=0)
        sizes = np.fmax.reduce([abs(answer.level), answer.level_stderr, change])
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.fmax(abs(answer.level), 1))
        return cls(function, answer.level, RELATIVE_STEP * sizes)

    def along(self, directions: Array, move: Array | float = 0, widen: float = 1) -> Array:
        """``J(means + move) @ directions``, of shape ``(r, n)`` for ``(k, n)`` directions."""
        at, lengths = self.means + move, (abs(directions) / self.steps[:, None]).max(axis=0) / widen
        lengths[lengths == 0] = 1
        changes = [self.function(at + h) - self.function(at - h) for h in (directions / lengths).T]
        return np.transpose(changes) * lengths / 2

    def jacobian(self) -> tuple[Array, Array, Array]:
        """``(r, k)``: J, a bound on its error, and which means each statistic depends on."""
        axes = np.eye(len(self.means))
        narrow, wide = self.along(axes), self.along(axes, widen=2)
        rounding = _EPS * (abs(self.function(self.means))[:, None] + abs(narrow * self.means))
        is_used = narrow != 0
        error = abs(wide - narrow) + np.where(is_used, rounding / self.steps, 0)
        if not is_used.all():
            # A slope may be 0 just here, as that of 0 / y is. The shifts have unlike sizes, since
            # equal ones would keep a difference of means at 0.
            is_used |= self.along(axes, np.geomspace(100, 1000, len(axes)) * self.steps) != 0
        return narrow, error, is_used


class MeanErrors:
    """Sorts the statistics into the three cases. Means that none has `used` are left at rest."""

    def __init__(self, answer: Inference, g: Derivatives, jacobian: Array, used: Array) -> None:
        self._answer, self._g, self._jacobian = answer, g, jacobian
        self._used = used.any(axis=0)
        self._stderr = np.nan_to_num(answer.level_stderr, posinf=0)
        self._slopes = np.nan_to_num(answer.value)
        self._centre = g.along(self._slopes)
        # This is what each slope would be if its terms did not cancel.
        self._size = abs(jacobian) @ (abs(self._slopes) + np.nan_to_num(answer.stderr, posinf=0))
        self._rng = np.random.default_rng(0)  # It serves to integrate, so the result must not vary.
        # For each statistic that is far from linear: by how much at most, and for which move.
        self._bent: dict[int, tuple[float, Array]] = {}
        self._steepest: dict[int, Array] = {}  # the move that changes each statistic most

    def errors(self, slope_errors: Array) -> tuple[Array, Array, Array]:
        """The ``(r, p)`` errors of the slopes, those of the kinked statistics, and the poles.

        A kink counts only if it matters beside `slope_errors`, which the slopes have anyway.
        """
        g, errors = self._g, self._by_delta_method()
        has_pole = np.array(~np.isfinite(self._jacobian).all(axis=1))
        is_kinked = self._finds_kinks(np.hypot(slope_errors, errors))
        for i, move in self._steepest.items():
            # It rises along this move at the means. If it ends lower, it has turned or jumped.
            if g.function(g.means + _FAR * move)[i] < g.function(g.means - _FAR * move)[i]:
                has_pole[i] |= self._finds_pole(i, _FAR * move)
        for i, (_, move) in self._bent.items():
            moves = move, self._steepest.get(i, move)
            has_pole[i] |= any(self._finds_pole(i, _POLE_REACH * one) for one in moves)
            is_kinked[i] = True
        if not (is_kinked & ~has_pole).any():
            return errors, np.zeros(len(errors)), has_pole
        sampled, own = self._by_bootstrap()
        has_pole |= is_kinked & np.isinf(own)
        return np.where(is_kinked[:, None], sampled, errors), np.where(is_kinked, own, 0), has_pole

    def _by_delta_method(self) -> Array:
        """Without the correlation of the means, the changes are added in full."""
        correlation = self._answer.level_correlation
        moves = _independent_moves(self._stderr * self._used, correlation)
        changes = np.reshape([self._change(move) for move in moves.T], (-1, *self._centre.shape))
        # No single move takes a sum of many means near 0, so the steepest move is tried too.
        for i, gradient in enumerate(np.nan_to_num(self._jacobian) @ moves):
            if np.count_nonzero(gradient) > 1:
                self._steepest[i] = moves @ gradient / np.linalg.norm(gradient)
                self._change(self._steepest[i])
        return np.linalg.norm(changes, ord=1 if correlation is None else 2, axis=0)

    def _change(self, move: Array) -> Array:
        """Of the slopes, for this move of the means. It notes those that are far from linear."""
        changes = []
        for distance in (_NEAR, _FAR):
            up, down = self._either_way(distance * move)
            bend = np.nan_to_num(abs(up + down - 2 * self._centre), nan=np.inf, posinf=np.inf)
            allowed = self._size + _ROUNDING_SHARE * (abs(up) + abs(down))
            is_linear = (bend <= allowed) | np.isnan(self._size)
            for i in np.flatnonzero(~is_linear.all(axis=1)).tolist():
                if (most := bend[i].max()) > self._bent.get(i, (0,))[0]:
                    self._bent[i] = most, move
            changes.append((up - down) / (2 * distance))
        return changes[0]

    def _finds_pole(self, i: int, reach: Array) -> bool:
        """Whether statistic i is undefined along this line, or has a peak that grows up close."""
        # The line passes a little off the means, since 0 / y shows no pole.
        middle = self._g.means + self._draw_errors(1)[0] / _SCAN

        def scan(places: Array) -> Array:
            return np.array([self._g.function(middle + t * reach)[i] for t in places])

        ends, places, passes = scan(np.array([-1, 1])), np.linspace(-1, 1, _SCAN + 1), []
        for _ in range(_ZOOMS):
            passes.append(abs(scan(places) - np.interp(places, [-1, 1], ends)))
            top = int(passes[-1].argmax())
            places = np.linspace(places[max(top - 1, 0)], places[min(top + 1, _SCAN)], _SCAN + 1)
        # Two places of the first pass may lie close to the pole by chance.
        foot = np.sort(passes[0])[-3] + RELATIVE_STEP * abs(ends).max()
        return not np.max(passes) <= _SCAN * foot

    def _finds_kinks(self, errors: Array) -> Array:
        """All means are moved, since past a kink a statistic may use others than it does here."""
        found, most = np.zeros(len(errors), bool), _FAR * self._stderr
        # No mean moves further than in the delta method, since g may have no value there.
        for move in (_POLE_REACH * self._draw_errors(_KINK_DRAWS)).clip(-most, most):
            up, down = self._either_way(move)
            allowed = errors + _ROUNDING_SHARE * self._size
            found |= (abs(up + down - 2 * self._centre) > allowed).any(axis=1)
        return found

    def _by_bootstrap(self) -> tuple[Array, Array]:
        """The slopes are drawn too, since those past a kink may be the noisier."""
        answer, g = self._answer, self._g
        errors, between = np.nan_to_num(answer.total_stderr, posinf=0), answer.output_correlation
        noises = [
            column * self._rng.standard_normal((_DRAWS, len(column)))
            if between is None
            else self._draw(_DRAWS, _independent_moves(column, between[i]))
            for i, column in enumerate(errors.T)
        ]
        moves = self._draw_errors(_DRAWS)
        changes = [
            g.along(slopes, move) - self._jacobian @ slopes
            for move, slopes in zip(moves, self._slopes + np.stack(noises, axis=-1))
        ]
        statistics = np.array(list(map(g.function, g.means + moves)))
        return _as_stderr(np.array(changes)), _as_stderr(statistics - g.function(g.means))

    def _either_way(self, move: Array) -> tuple[Array, Array]:
        return self._g.along(self._slopes, move), self._g.along(self._slopes, -move)

    def _draw_errors(self, n: int) -> Array:
        """``(n, k)``, of the means."""
        if self._answer.level_correlation is not None:
            return self._draw(n, self._all_moves)
        # Errors that all lean one way add up to at most this many times independent ones.
        worst = np.sqrt(max(1, self._used.sum()))
        return worst * self._stderr * self._rng.standard_normal((n, len(self._stderr)))

    @cached_property
    def _all_moves(self) -> Array:
        return _independent_moves(self._stderr, self._answer.level_correlation)

    def _draw(self, n: int, moves: Array) -> Array:
        return self._rng.standard_normal((n, moves.shape[1])) @ moves.T


def _as_stderr(errors: Array) -> Array:
    """That of a normal law with the same 95% point; one-sided, as errors past a kink are."""
    sizes = np.nan_to_num(abs(errors), nan=np.inf, posinf=np.inf)
    return np.quantile(sizes, 0.95, axis=0, method="higher") / special.ndtri(0.95)


def _independent_moves(stderr: Array, correlation: Array | None) -> Array:
    """A ``(k, n)`` square root of the covariance: its columns are independent errors."""
    noisy = np.flatnonzero(stderr)
    moves = np.zeros((len(stderr), len(noisy)))
    if correlation is None or not len(noisy):
        moves[noisy] = np.diag(stderr[noisy])
        return moves
    variances, vectors = np.linalg.eigh(correlation[np.ix_(noisy, noisy)])
    moves[noisy] = stderr[noisy, None] * vectors * np.sqrt(variances.clip(0))
    return moves[:, variances > len(noisy) * _EPS]
