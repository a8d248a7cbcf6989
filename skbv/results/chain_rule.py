"""From the slopes of the outputs' means to those of a function of the means."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.results.inference import MOST_OUTPUT_PAIRS, Inference, Slopes, correlation_of, remainder

Function = Callable[[Array], Array]  # from k means to r figures
Refit = Callable[[Inference, Array], Slopes]  # of sums of the outputs, with (r, k) weights

_EPS = np.finfo(float).eps
_RELATIVE_STEP = _EPS ** (1 / 3)  # balances a central difference's rounding and bias
# The means are moved by this many standard errors, to see how the function bends around them.
_NEAR, _FAR = 1.0, 2.5
_POLE_REACH = 6.0  # standard errors; a ratio fails the probes above with its denominator so near 0
_SCOUTS, _DRAWS = 4, 400  # random moves of the means: to find a kink, and then to measure it
_SCAN, _ZOOMS = 16, 4  # a search for a pole: the intervals of one pass, and the passes
_ROUNDING_SHARE = 1e-4  # of a difference quotient, which is never taken for bending
_LEAST_STEPS = 3  # for a curve of quotients to show how it bends
# Means that were each fitted on their own share only about this much of their noise's correlation.
_ALIKE = 0.75

UNSTABLE = (
    "The function given to compose is infinite or undefined within the uncertainty of the output "
    "means: a denominator may be zero, or a root or logarithm may have no value. Its slope cannot "
    "be bounded. Raise the budget, or compose another figure, such as the inverse ratio."
)


def elasticities(answer: Inference, x: Array) -> Inference:
    """The slopes of ``log f`` in ``log x``."""
    # Where f(x) cannot be told from 0, the elasticity has no meaning.
    level = np.where(abs(answer.level) > 2 * answer.level_noise, answer.level, np.nan)
    factor = x / level[:, None]
    value = answer.value * factor
    from_level = value * (answer.level_noise / level)[:, None]
    covariance = answer.covariance * factor[:, :, None] * factor[:, None, :]
    covariance += from_level[:, :, None] * from_level[:, None, :]
    return replace(
        answer,
        value=value,
        bias=answer.bias * factor,
        stderr=np.hypot(answer.stderr * factor, from_level),
        correlation=correlation_of(covariance),
        total_stderr=np.hypot(
            answer.total_stderr * factor, value * (answer.level_stderr / level)[:, None]
        ),
        curves=[None] * len(x),
    )


def compose(answer: Inference, function: Function, refit: Refit | None = None) -> Inference:
    """The chain rule ``J(level) @ value``, with the errors of both factors.

    Under common random numbers or one-sided steps, the errors of the levels go with those of the
    slopes, by how much is not known. `total_stderr` then adds the two, which holds for any
    correlation. Where a figure can be fitted itself, that fit gives the bias and the error.
    """
    answer = replace(answer, level_correlation=_level_correlation(answer))
    with np.errstate(all="ignore"):  # a pole is reported below
        local = _Local.around(answer, function)
        jacobian, jacobian_error = local.jacobian()
        used = (jacobian != 0) | local.may_depend(jacobian)

        doubt = answer.bias_doubt
        if doubt is None:
            doubt = remainder(answer.total_stderr, answer.stderr)
        total_noise = remainder(answer.total_stderr, doubt)
        noise = _combined(jacobian, answer.stderr, answer.output_correlation)
        doubt = _product(abs(jacobian), doubt) * _surviving_share(answer, jacobian, noise)
        rounding = _product(jacobian_error, abs(answer.value))
        doubt += rounding
        total_noise = _combined(jacobian, total_noise, answer.output_correlation)
        total = np.hypot(total_noise, doubt)
        value, bias = _product(jacobian, answer.value), _product(jacobian, answer.bias)
        dof = _dof(answer, jacobian, used)

        own = _refitted(answer, refit, jacobian, np.isfinite(total + dof) & (noise > 0))
        is_own = np.isfinite(own.stderr)
        total = np.where(is_own, np.maximum(own.stderr, total_noise) + rounding, total)
        doubt = np.where(is_own, remainder(total, total_noise), doubt)

        levels = _Levels(answer, local, jacobian, used.any(axis=0))
        from_levels, past_kinks, unstable = levels.errors(total)
        add = np.hypot if answer.level_is_apart else np.add

        level_errors = answer.level_stderr[:, None]
        between = None if answer.level_correlation is None else answer.level_correlation[None]
        level_stderr = _combined(jacobian, level_errors, between)[:, 0]
        level_stderr += _product(jacobian_error, level_errors)[:, 0]
        level_correlation = _correlation(jacobian, level_errors, between)
        level_doubt = remainder(answer.level_stderr, answer.level_noise)
        level_bias = answer.level_bias
        news = dict.fromkeys([*own.warning.flat, UNSTABLE * bool(unstable.any())])
        return Inference(
            value=value,
            stderr=np.hypot(noise, from_levels),
            bias=np.where(is_own, value - own.value, bias),
            total_stderr=np.where(unstable[:, None], np.inf, add(total, from_levels)),
            dof=np.where(is_own, own.dof, dof),
            step=answer.step,
            level=function(answer.level),
            level_stderr=np.where(unstable, np.inf, np.maximum(level_stderr, past_kinks)),
            curves=[None] * len(answer.curves),
            correlation=_between_inputs(answer, jacobian),
            d=answer.d,
            doubts=[*answer.general_doubts, *filter(None, news)],
            diagnostics=_diagnostics(answer, used, unstable, own.warning),
            output_correlation=_correlation(jacobian, answer.stderr, answer.output_correlation),
            level_correlation=None if level_correlation is None else level_correlation[0],
            bias_doubt=add(doubt, from_levels),
            level_doubt=np.sqrt(_product(jacobian**2, level_doubt[:, None] ** 2))[:, 0],
            level_bias=None
            if level_bias is None
            else _product(jacobian, level_bias[:, None])[:, 0],
        )


def _refitted(answer: Inference, refit: Refit | None, jacobian: Array, is_noisy: Array) -> Slopes:
    """``(r, p)``: each figure's own fit, where it has noise and uses several outputs; else NaN."""
    value, stderr, dof = np.full((3, *is_noisy.shape), np.nan)
    found = Slopes(value, stderr, dof, np.full(is_noisy.shape, "", object))
    figures = np.flatnonzero(is_noisy.any(axis=1) & (np.count_nonzero(jacobian, axis=1) > 1))
    if refit and answer.runs and len(figures):
        cells = np.ix_(figures, answer.runs.entries)
        # A whole number's quotient is its own target, and has no bias.
        is_wanted = is_noisy[cells] & ~answer.runs.domain.is_whole
        for whole, part in zip(found, refit(answer, jacobian[figures])):
            whole[cells] = np.where(is_wanted, part, whole[cells])
    return found


def _level_correlation(answer: Inference) -> Array | None:
    if answer.level_correlation is None or answer.level_doubt is not None:
        return answer.level_correlation
    return _ALIKE * answer.level_correlation + (1 - _ALIKE) * np.eye(len(answer.level))


def _dof(answer: Inference, jacobian: Array, used: Array) -> Array:
    """``(r, p)``: the outputs' own, in a harmonic mean that is weighted by their shares of error.

    Welch and Satterthwaite's formula squares the shares, which would need independent outputs.
    """
    least = np.array([answer.dof[own].min(axis=0, initial=np.inf) for own in used])
    errors = np.nan_to_num(answer.total_stderr, posinf=0)
    mean = _product(abs(jacobian), errors) / _product(abs(jacobian), errors / answer.dof)
    return np.fmax(mean, least)


def _surviving_share(answer: Inference, jacobian: Array, noise: Array) -> Array:
    """``(r, p)``: how much of the outputs' doubts about their biases is left in each figure.

    Biases may all lean one way, however the noise cancels. But where the outputs' quotients are
    seen to bend alike at every step, as a ratio's parts often do, what is unseen should too. No
    less is left than of the noise, which shows how unlike their weights are.
    """
    share = noise / _product(abs(jacobian), answer.stderr)
    for i, curve in enumerate(answer.curves):
        if curve is None or len(curve.steps) < _LEAST_STEPS:
            share[:, i] = 1
            continue
        departures = np.nan_to_num(curve.quotients - answer.value[:, i]).T
        errors = _product(abs(jacobian), curve.stderr.T)
        left, parts = (
            np.nan_to_num(change / errors, posinf=0, neginf=0)
            for change in (jacobian @ departures, abs(jacobian) @ abs(departures))
        )
        # Each step counts alike once it stands out of the noise, or the widest would decide alone.
        weights = 1 / np.hypot(parts, 1)
        seen = np.linalg.norm(left * weights, axis=1) / np.linalg.norm(parts * weights, axis=1)
        share[:, i] = np.maximum(share[:, i], seen)
    # A feature too fine for the steps may hide in one output alone, so grant half, in logarithms.
    return np.sqrt(np.fmin(share, 1))


@dataclass(frozen=True)
class _Local:
    """The function's derivatives near the means, by central differences. It has no noise."""

    function: Function
    level: Array
    steps: Array  # (k,)

    @classmethod
    def around(cls, answer: Inference, function: Function) -> "_Local":
        change = abs(answer.value * answer.step).max(axis=1, initial=0)
        sizes = np.fmax.reduce([abs(answer.level), answer.level_stderr, change])
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.fmax(abs(answer.level), 1))
        return cls(function, answer.level, _RELATIVE_STEP * sizes)

    def slopes(self, at: Array, directions: Array, widen: float = 1) -> Array:
        """``(r, n)``, along the columns of the ``(k, n)`` directions."""
        lengths = (abs(directions) / self.steps[:, None]).max(axis=0) / widen
        lengths[lengths == 0] = 1
        ends = [(self.function(at + m), self.function(at - m)) for m in (directions / lengths).T]
        above, below = np.transpose(ends, (1, 2, 0))
        return (above - below) * lengths / 2

    def jacobian(self) -> tuple[Array, Array]:
        """``(r, k)``, and a bound on its error."""
        axes = np.eye(len(self.level))
        narrow, wide = (self.slopes(self.level, axes, widen) for widen in (1, 2))
        rounding = _EPS * (abs(self.function(self.level))[:, None] + abs(narrow * self.level))
        return narrow, abs(wide - narrow) + np.where(narrow != 0, rounding / self.steps, 0)

    def may_depend(self, jacobian: Array) -> Array:
        """A figure may depend on a mean though its slope is 0 just here, as in ``0 / y``."""
        if jacobian.all():
            return np.ones(jacobian.shape, bool)
        # Shifts of unlike sizes, since equal ones would keep a difference of means at 0.
        nearby = self.level + np.geomspace(100, 1000, len(self.level)) * self.steps
        return self.slopes(nearby, np.eye(len(self.level))) != 0


class _Levels:
    """What the errors of the means do to the figures.

    The delta method serves where the slopes are linear in them. A kink, as in ``np.interp`` or
    ``max``, is bounded by a parametric bootstrap. A pole is not bounded at all.
    """

    def __init__(self, answer: Inference, local: _Local, jacobian: Array, used: Array) -> None:
        self._answer, self._local, self._jacobian, self._used = answer, local, jacobian, used
        self._stderr = np.nan_to_num(answer.level_stderr, posinf=0)
        self._slopes = np.nan_to_num(answer.value)
        self._centre = local.slopes(answer.level, self._slopes)
        # What the slope would be if its terms did not cancel.
        self._size = _product(
            abs(jacobian), abs(self._slopes) + np.nan_to_num(answer.stderr, posinf=0)
        )
        self._rng = np.random.default_rng(0)  # for integration: the result is not to vary
        # For each figure that is far from linear: by how much at most, and for which move.
        self._bent: dict[int, tuple[float, Array]] = {}
        self._steepest: dict[int, Array] = {}  # the move that changes each figure most

    def errors(self, slope_errors: Array) -> tuple[Array, Array, Array]:
        """Those that come to the ``(r, p)`` slopes; kinked figures' own; and which have a pole."""
        errors = self._by_delta_method()
        has_pole = np.array(~np.isfinite(self._jacobian).all(axis=1))
        is_kinked = self._finds_kinks(np.hypot(slope_errors, errors))
        for figure, move in self._steepest.items():
            ends = [self._local.function(self._answer.level + t * move) for t in (_FAR, -_FAR)]
            if ends[0][figure] < ends[1][figure]:  # it rises here, so it has turned or jumped
                has_pole[figure] |= self._finds_pole(figure, _FAR * move)
        for figure, (_, move) in self._bent.items():
            lines = move, self._steepest.get(figure, move)
            has_pole[figure] |= any(self._finds_pole(figure, _POLE_REACH * one) for one in lines)
            is_kinked[figure] = True
        if not (is_kinked & ~has_pole).any():
            return errors, np.zeros(len(errors)), has_pole
        sampled, own = self._by_bootstrap()
        has_pole |= is_kinked & np.isinf(own)
        return np.where(is_kinked[:, None], sampled, errors), np.where(is_kinked, own, 0), has_pole

    def _by_delta_method(self) -> Array:
        correlation = self._answer.level_correlation
        moves = _independent_moves(self._stderr * self._used, correlation)
        changes = np.reshape([self._probe(move) for move in moves.T], (-1, *self._centre.shape))
        # A sum of many means is near 0 for no single move, so each figure's steepest is tried too.
        for figure, pull in enumerate(np.nan_to_num(self._jacobian) @ moves):
            if np.count_nonzero(pull) > 1:
                self._steepest[figure] = moves @ pull / np.linalg.norm(pull)
                self._probe(self._steepest[figure])
        return np.linalg.norm(changes, ord=1 if correlation is None else 2, axis=0)

    def _probe(self, move: Array) -> Array:
        """The slopes' change for this move of the means. Marks those that are far from linear."""
        changes = []
        for distance in (_NEAR, _FAR):
            up, down = self._either_way(distance * move)
            bend = np.nan_to_num(abs(up + down - 2 * self._centre), nan=np.inf, posinf=np.inf)
            allowed = self._size + _ROUNDING_SHARE * (abs(up) + abs(down))
            is_linear = (bend <= allowed) | np.isnan(self._size)
            for figure in np.flatnonzero(~is_linear.all(axis=1)).tolist():
                if (most := bend[figure].max()) > self._bent.get(figure, (0,))[0]:
                    self._bent[figure] = most, move
            changes.append((up - down) / (2 * distance))
        return changes[0]

    def _finds_pole(self, figure: int, reach: Array) -> bool:
        """Whether it is undefined along this line, or has a peak that grows on a closer look."""
        # A little off the means, since 0 / y shows no pole.
        middle = self._answer.level + self._level_draws(1)[0] / _SCAN

        def scan(places: Array) -> Array:
            return np.array([self._local.function(middle + t * reach)[figure] for t in places])

        ends, places, passes = scan(np.array([-1, 1])), np.linspace(-1, 1, _SCAN + 1), []
        for _ in range(_ZOOMS):
            passes.append(abs(scan(places) - np.interp(places, [-1, 1], ends)))
            top = int(passes[-1].argmax())
            places = np.linspace(places[max(top - 1, 0)], places[min(top + 1, _SCAN)], _SCAN + 1)
        # Two places of the first pass may lie close to the pole by chance.
        foot = np.sort(passes[0])[-3] + _RELATIVE_STEP * abs(ends).max()
        return not np.max(passes) <= _SCAN * foot

    def _finds_kinks(self, errors: Array) -> Array:
        """All means are moved, since past a kink the figure may use others than it does here."""
        found, most = np.zeros(len(errors), bool), _FAR * self._stderr
        # No mean moves further than in a probe, since the function may have no value there.
        for move in (_POLE_REACH * self._level_draws(_SCOUTS)).clip(-most, most):
            up, down = self._either_way(move)
            allowed = errors + _ROUNDING_SHARE * self._size
            found |= (abs(up + down - 2 * self._centre) > allowed).any(axis=1)
        return found

    def _by_bootstrap(self) -> tuple[Array, Array]:
        """The slopes are drawn too, since those past a kink may be the noisier."""
        answer, local = self._answer, self._local
        errors, between = np.nan_to_num(answer.total_stderr, posinf=0), answer.output_correlation
        noises = [
            column * self._rng.standard_normal((_DRAWS, len(column)))
            if between is None
            else self._draws(_DRAWS, _independent_moves(column, between[i]))
            for i, column in enumerate(errors.T)
        ]
        points = answer.level + self._level_draws(_DRAWS)
        changes = [
            local.slopes(at, slopes) - self._jacobian @ slopes
            for at, slopes in zip(points, self._slopes + np.stack(noises, axis=-1))
        ]
        figures = np.array(list(map(local.function, points)))
        return _as_stderr(np.array(changes)), _as_stderr(figures - local.function(answer.level))

    def _either_way(self, move: Array) -> list[Array]:
        return [self._local.slopes(self._answer.level + m, self._slopes) for m in (move, -move)]

    def _level_draws(self, n: int) -> Array:
        if self._answer.level_correlation is not None:
            return self._draws(n, self._all_moves)
        # Errors that all lean one way add up to at most this many times independent ones.
        worst = np.sqrt(max(1, self._used.sum()))
        return worst * self._stderr * self._rng.standard_normal((n, len(self._stderr)))

    @cached_property
    def _all_moves(self) -> Array:
        return _independent_moves(self._stderr, self._answer.level_correlation)

    def _draws(self, n: int, moves: Array) -> Array:
        """``(n, k)``, normal."""
        return self._rng.standard_normal((n, moves.shape[1])) @ moves.T


def _as_stderr(errors: Array) -> Array:
    """That of a normal law with the same 95% point; one-sided, as errors past a kink are."""
    sizes = np.nan_to_num(abs(errors), nan=np.inf, posinf=np.inf)
    return np.quantile(sizes, 0.95, axis=0, method="higher") / special.ndtri(0.95)


def _independent_moves(stderr: Array, correlation: Array | None) -> Array:
    """``(k, n)``: errors of the means that are independent, and together have their covariance."""
    noisy = np.flatnonzero(stderr)
    moves = np.zeros((len(stderr), len(noisy)))
    if correlation is None or not len(noisy):
        moves[noisy] = np.diag(stderr[noisy])
        return moves
    variances, vectors = np.linalg.eigh(correlation[np.ix_(noisy, noisy)])
    moves[noisy] = stderr[noisy, None] * vectors * np.sqrt(variances.clip(0))
    return moves[:, variances > len(noisy) * _EPS]


def _product(jacobian: Array, values: Array) -> Array:
    """``jacobian @ values``, in which an output that is not used cannot pass on a NaN or inf."""
    # In one layout, so that a result that was loaded from a file rounds alike.
    result = jacobian @ np.ascontiguousarray(np.where(np.isfinite(values), values, 0))
    result[(jacobian != 0) @ np.isinf(values)] = np.inf
    result[(jacobian != 0) @ np.isnan(values)] = np.nan
    return result


def _scaled_terms(jacobian: Array, errors: Array) -> tuple[Array, Array]:
    """Each output's part in each figure's error, as a share of the bound on their sum."""
    bound = _product(abs(jacobian), errors[:, None])
    terms = np.nan_to_num(jacobian * errors / bound, posinf=0, neginf=0)
    return terms, bound[:, 0]


def _combined(jacobian: Array, errors: Array, correlations: Array | None) -> Array:
    """The ``(r, p)`` errors of ``jacobian @ values``; without correlations, their bound."""
    combined = _product(abs(jacobian), errors)
    for i, correlation in enumerate([] if correlations is None else correlations):
        terms, bound = _scaled_terms(jacobian, errors[:, i])
        share = np.sqrt(((terms @ correlation) * terms).sum(axis=1).clip(0))
        combined[:, i] = np.where(np.isfinite(bound), bound * share, bound)
    return combined


def _correlation(jacobian: Array, errors: Array, correlations: Array | None) -> Array | None:
    """``(p, r, r)``, between the figures."""
    if correlations is None or len(correlations) * len(jacobian) ** 2 > MOST_OUTPUT_PAIRS:
        return None
    terms = np.stack([_scaled_terms(jacobian, column)[0] for column in errors.T])
    return correlation_of(terms @ correlations @ terms.swapaxes(1, 2))


def _between_inputs(answer: Inference, jacobian: Array) -> Array | None:
    """The outputs' own correlations, averaged by their parts in each figure's noise."""
    if answer.correlation is None:
        return None
    weights = _scaled_terms(jacobian, np.nan_to_num(answer.stderr).sum(axis=1))[0] ** 2
    return correlation_of(np.tensordot(weights, answer.correlation, 1))


def _diagnostics(answer: Inference, used: Array, unstable: Array, news: Array) -> dict[str, Array]:
    """A figure inherits the doubts about the outputs that it uses, and may have `news` too."""
    k, p = answer.value.shape
    fits = np.asarray(answer.diagnostics.get("fits", np.full((k, p), np.nan)), float)
    said = answer.diagnostics.get("warning", np.full((k, p), ""))
    warnings = [
        [
            " ".join(filter(None, dict.fromkeys([*texts, UNSTABLE * bad])))
            for texts in np.vstack([said[own], new]).T
        ]
        for own, bad, new in zip(used, unstable.tolist(), news)
    ]
    return {
        "fits": np.where(news == "", [fits[own].min(axis=0, initial=1) for own in used], 0),
        "warning": np.array(warnings, dtype=object).reshape(len(used), p),
    }
