"""From the slopes of the outputs' means to those of a function g of the means.

With J the ``(r, k)`` Jacobian of g's r statistics at the k means, the slopes are ``J @ value``.
Their error has three parts:

- the noise of `value`, of which the part that the outputs share may cancel;
- the uncertainty of its bias, which cancels only as far as the outputs are seen to bend alike;
- the error of J, since the means are estimates too. See `nonlinearity`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.results.inference import MOST_OUTPUT_PAIRS, Inference, Slopes, correlation_of, remainder
from skbv.results.nonlinearity import Derivatives, Function, MeanErrors

Refit = Callable[[Inference, Array], Slopes]  # of sums of the outputs, with (r, k) weights

_LEAST_STEPS = 3  # for a curve of quotients to show how it bends
# Means that were each fitted on their own share only about this much of their noise's correlation.
_ALIKE = 0.75

UNSTABLE = (
    "The function given to compose is infinite or undefined within the uncertainty of the output "
    "means: a denominator may be zero, or a root or logarithm may have no value. Its slope cannot "
    "be bounded. Raise the budget, or compose another figure, such as the inverse ratio."
)


def elasticities(answer: Inference, x: Array) -> Inference:
    """The slopes of ``log f`` in ``log x``, with errors by the delta method. It may be stacked."""
    # Where f(x) cannot be told from 0, the elasticity has no meaning.
    level = np.where(abs(answer.level) > 2 * answer.level_noise, answer.level, np.nan)
    factor = x[..., None, :] / level[..., None]
    value = answer.value * factor
    from_level = value * (answer.level_noise / level)[..., None]
    covariance = answer.covariance * factor[..., None] * factor[..., None, :]
    covariance += from_level[..., None] * from_level[..., None, :]
    return replace(
        answer,
        value=value,
        bias=answer.bias * factor,
        stderr=np.hypot(answer.stderr * factor, from_level),
        correlation=correlation_of(covariance),
        total_stderr=np.hypot(
            answer.total_stderr * factor, value * (answer.level_stderr / level)[..., None]
        ),
        curves=[None] * x.shape[-1],
        bias_doubt=None,
        runs=None,
    )


@np.errstate(all="ignore")  # A pole is reported by a warning of its own.
def compose(answer: Inference, function: Function, refit: Refit | None = None) -> Inference:
    """The answer for g's statistics, at one point.

    Under common random numbers or one-sided steps, the errors of the means go with those of the
    slopes, by how much is not known. `total_stderr` then adds the two, which holds for any
    correlation. Where a statistic can be fitted itself, that fit gives the bias and the error.
    """
    answer = replace(answer, level_correlation=_level_correlation(answer))
    g = Derivatives.around(answer, function)
    jacobian, jacobian_error, used = g.jacobian()
    value, bias = _product(jacobian, answer.value), _product(jacobian, answer.bias)
    dof = _dof(answer, jacobian, used)

    # The errors of the outputs' slopes.
    between, bias_stderr = answer.output_correlation, answer.bias_stderr
    noise = _combined(jacobian, answer.stderr, between)
    total_noise = _combined(jacobian, remainder(answer.total_stderr, bias_stderr), between)
    rounding = _product(jacobian_error, abs(answer.value))
    bias_stderr = _product(abs(jacobian), bias_stderr) * _surviving_share(answer, jacobian, noise)
    bias_stderr += rounding
    total = np.hypot(total_noise, bias_stderr)

    own = _refitted(answer, refit, jacobian, np.isfinite(total + dof) & (noise > 0))
    is_own = np.isfinite(own.stderr)
    total = np.where(is_own, np.maximum(own.stderr, total_noise) + rounding, total)
    bias_stderr = np.where(is_own, remainder(total, total_noise), bias_stderr)

    # The errors of the means: what they do to the slopes, and to the statistics themselves.
    from_means, past_kinks, unstable = MeanErrors(answer, g, jacobian, used).errors(total)
    add = np.hypot if answer.level_is_apart else np.add
    errors = answer.level_stderr[:, None]
    of_means = None if answer.level_correlation is None else answer.level_correlation[None]
    level_stderr = (_combined(jacobian, errors, of_means) + _product(jacobian_error, errors))[:, 0]
    level_correlation = _correlation(jacobian, errors, of_means)
    level_doubt = remainder(answer.level_stderr, answer.level_noise)

    warnings = dict.fromkeys([*own.warning.flat, UNSTABLE * bool(unstable.any())])
    return Inference(
        value=value,
        stderr=np.hypot(noise, from_means),
        bias=np.where(is_own, value - own.value, bias),
        total_stderr=np.where(unstable[:, None], np.inf, add(total, from_means)),
        dof=np.where(is_own, own.dof, dof),
        step=answer.step,
        level=function(answer.level),
        level_stderr=np.where(unstable, np.inf, np.maximum(level_stderr, past_kinks)),
        curves=[None] * len(answer.curves),
        correlation=_between_inputs(answer, jacobian),
        d=answer.d,
        doubts=[*answer.general_doubts, *filter(None, warnings)],
        diagnostics=_diagnostics(answer, used, unstable, own.warning),
        output_correlation=_correlation(jacobian, answer.stderr, between),
        level_correlation=None if level_correlation is None else level_correlation[0],
        bias_doubt=add(bias_stderr, from_means),
        level_doubt=np.sqrt(_product(jacobian**2, level_doubt**2)),
        level_bias=None if answer.level_bias is None else _product(jacobian, answer.level_bias),
    )


def _refitted(answer: Inference, refit: Refit | None, jacobian: Array, is_noisy: Array) -> Slopes:
    """``(r, p)``: the own fit of a statistic that has noise and several outputs; else NaN."""
    value, stderr, dof = np.full((3, *is_noisy.shape), np.nan)
    found = Slopes(value, stderr, dof, np.full(is_noisy.shape, "", object))
    statistics = np.flatnonzero(is_noisy.any(axis=1) & (np.count_nonzero(jacobian, axis=1) > 1))
    if refit and answer.runs and len(statistics):
        cells = np.ix_(statistics, answer.runs.entries)
        # A whole number's quotient is its own target, and has no bias.
        is_wanted = is_noisy[cells] & ~answer.runs.domain.is_whole
        for whole, part in zip(found, refit(answer, jacobian[statistics])):
            whole[cells] = np.where(is_wanted, part, whole[cells])
    return found


def _level_correlation(answer: Inference) -> Array | None:
    """Means with a `level_doubt` were fitted alike, and the others each on their own."""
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
    """``(r, p)``: the share of the uncertainty of the outputs' biases that each statistic keeps.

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
    # A feature too fine for the steps may hide in one output alone. The root allows for that.
    return np.sqrt(np.fmin(share, 1))


def _product(jacobian: Array, values: Array) -> Array:
    """``jacobian @ values``, in which an output that is not used cannot pass on a NaN or inf."""
    # One memory layout makes a result that was loaded from a file round as the first one did.
    result = jacobian @ np.ascontiguousarray(np.where(np.isfinite(values), values, 0))
    result[(jacobian != 0) @ np.isinf(values)] = np.inf
    result[(jacobian != 0) @ np.isnan(values)] = np.nan
    return result


def _scaled_terms(jacobian: Array, errors: Array) -> tuple[Array, Array]:
    """Each output's part in each statistic's error, as a share of the bound on their sum."""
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
    """``(p, r, r)``, between the statistics."""
    if correlations is None or len(correlations) * len(jacobian) ** 2 > MOST_OUTPUT_PAIRS:
        return None
    terms = np.stack([_scaled_terms(jacobian, column)[0] for column in errors.T])
    return correlation_of(terms @ correlations @ terms.swapaxes(1, 2))


def _between_inputs(answer: Inference, jacobian: Array) -> Array | None:
    """The outputs' own correlations, averaged by their parts in each statistic's noise."""
    if answer.correlation is None:
        return None
    weights = _scaled_terms(jacobian, np.nan_to_num(answer.stderr).sum(axis=1))[0] ** 2
    return correlation_of(np.tensordot(weights, answer.correlation, 1))


def _diagnostics(
    answer: Inference, used: Array, unstable: Array, warned: Array
) -> dict[str, Array]:
    """A statistic inherits those of the outputs that it uses, and has its own fit's warnings."""
    k, p = answer.value.shape
    fits = np.asarray(answer.diagnostics.get("fits", np.full((k, p), np.nan)), float)
    said = answer.diagnostics.get("warning", np.full((k, p), ""))
    warnings = [
        [
            " ".join(filter(None, dict.fromkeys([*texts, UNSTABLE * bad])))
            for texts in np.vstack([said[own], new]).T
        ]
        for own, bad, new in zip(used, unstable.tolist(), warned)
    ]
    return {
        "trend": used @ answer.is_trend,
        "fits": np.where(warned == "", [fits[own].min(axis=0, initial=1) for own in used], 0),
        "warning": np.array(warnings, dtype=object).reshape(len(used), p),
    }
