"""From the slopes of the outputs' means to those of a function g of the means.

With J the ``(r, k)`` Jacobian of g's r statistics at the k means, the slopes in the p inputs are
``J @ value``. Their error has three parts:

- the noise of `value`, with the variance ``J C J'`` for its covariance C between outputs;
- the uncertainty of its bias, which is at most ``|J| @ bias_stderr``, and cancels only as far as
  the outputs are seen to bend alike;
- the error of J, since the means are estimates too. `nonlinearity` finds it.

Where the runs allow it, the linearized statistic ``J @ outputs`` is fitted afresh, and that fit
replaces the first two parts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.results.derivatives import Derivatives, Function
from skbv.results.inference import MOST_OUTPUT_PAIRS, Inference, Slopes, correlation_of, remainder
from skbv.results.nonlinearity import MeanErrors

# An estimator's fit of r weighted sums of the outputs, from an inference and (r, k) weights.
Refit = Callable[[Inference, Array], Slopes]

_LEAST_STEPS = 3  # A curve of quotients needs so many to show how it bends.
# Means that were each fitted on their own share only about this much of their noise's correlation.
_ALIKE = 0.75

UNSTABLE = (
    "The function given to compose is infinite or undefined within the uncertainty of the output "
    "means: a denominator may be zero, or a root or logarithm may have no value. Its slope cannot "
    "be bounded. Raise the budget, or compose another figure, such as the inverse ratio."
)


def elasticities(answer: Inference, x: Array) -> Inference:
    """Return the slopes of ``log f`` in ``log x``, with errors by the delta method.

    The inference may be stacked. Where f(x) cannot be told from 0, they have no meaning: NaN.
    """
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
    """Return the inference for g's r statistics, from that for the outputs at one point.

    Under common random numbers or one-sided steps, the errors of the means go with those of the
    slopes, by how much is not known. `total_stderr` then adds the two, which holds for any
    correlation.
    """
    if answer.level_correlation is not None and answer.level_doubt is None:
        # Means with a `level_doubt` were fitted alike, and these each on their own.
        shrunk = _ALIKE * answer.level_correlation + (1 - _ALIKE) * np.eye(len(answer.level))
        answer = replace(answer, level_correlation=shrunk)
    g = Derivatives.around(answer, function)
    jacobian, jacobian_error, uses = g.jacobian()
    value, dof = _product(jacobian, answer.value), _dof(answer, jacobian, uses)

    # The errors of the outputs' slopes pass through the Jacobian.
    between, bias_stderr = answer.output_correlation, answer.bias_stderr
    noise, output_correlation = _propagate(jacobian, answer.stderr, between)
    total_noise, _ = _propagate(jacobian, remainder(answer.total_stderr, bias_stderr), between)
    rounding = _product(jacobian_error, abs(answer.value))
    bias_stderr = _product(abs(jacobian), bias_stderr) * _surviving_share(answer, jacobian, noise)
    bias_stderr += rounding
    total = np.hypot(total_noise, bias_stderr)

    own = _refitted(answer, refit, jacobian, np.isfinite(total + dof) & (noise > 0))
    is_refitted = np.isfinite(own.stderr)
    total = np.where(is_refitted, np.maximum(own.stderr, total_noise) + rounding, total)
    bias_stderr = np.where(is_refitted, remainder(total, total_noise), bias_stderr)

    # The errors of the means reach the slopes, and the statistics themselves.
    from_means, past_kinks, has_pole = MeanErrors(answer, g, jacobian, uses).propagate(total)
    add = np.hypot if answer.level_is_apart else np.add
    level_stderr, level_correlation = _propagate(
        jacobian, answer.level_stderr, answer.level_correlation
    )
    level_stderr += _product(jacobian_error, answer.level_stderr)
    level_doubt = remainder(answer.level_stderr, answer.level_noise)

    warnings = dict.fromkeys([*own.warning.flat, UNSTABLE if has_pole.any() else ""])
    return Inference(
        value=value,
        stderr=np.hypot(noise, from_means),
        bias=np.where(is_refitted, value - own.value, _product(jacobian, answer.bias)),
        total_stderr=np.where(has_pole[:, None], np.inf, add(total, from_means)),
        dof=np.where(is_refitted, own.dof, dof),
        step=answer.step,
        level=function(answer.level),
        level_stderr=np.where(has_pole, np.inf, np.maximum(level_stderr, past_kinks)),
        curves=[None] * len(answer.curves),
        correlation=_between_inputs(answer, jacobian),
        d=answer.d,
        doubts=[*answer.general_doubts, *filter(None, warnings)],
        diagnostics=_diagnostics(answer, uses, has_pole, own.warning),
        output_correlation=output_correlation,
        level_correlation=level_correlation,
        bias_doubt=add(bias_stderr, from_means),
        level_doubt=np.sqrt(_product(jacobian**2, level_doubt**2)),
        level_bias=None if answer.level_bias is None else _product(jacobian, answer.level_bias),
    )


def _product(jacobian: Array, values: Array) -> Array:
    """Return ``jacobian @ values``, in which an unused output cannot pass on a NaN or inf."""
    # One memory layout makes a result that was loaded from a file round as the first one did.
    result = jacobian @ np.ascontiguousarray(np.where(np.isfinite(values), values, 0))
    result[(jacobian != 0) @ np.isinf(values)] = np.inf
    result[(jacobian != 0) @ np.isnan(values)] = np.nan
    return result


def _propagate(
    jacobian: Array, stderr: Array, correlation: Array | None
) -> tuple[Array, Array | None]:
    """Return the standard errors of ``jacobian @ values``, and their correlation.

    For slopes, ``(k, p)`` errors and a ``(p, k, k)`` correlation give ``(r, p)`` and ``(p, r, r)``.
    The means have no axis p. Without a correlation, the errors are added in full.
    """
    bound = _product(abs(jacobian), stderr)
    if correlation is None:
        return bound, None
    shares = _shares(jacobian, stderr)
    mixed = shares @ correlation
    left = np.sqrt((mixed * shares).sum(axis=-1).clip(0)).T
    errors = np.where(np.isfinite(bound), bound * left, bound)
    if bound.size * len(bound) > MOST_OUTPUT_PAIRS:
        return errors, None
    return errors, correlation_of(mixed @ shares.swapaxes(-1, -2))


def _shares(jacobian: Array, stderr: Array) -> Array:
    """Return each output's term in each statistic's error, over the sum of the terms' sizes.

    They are ``(p, r, k)`` for ``(k, p)`` errors. Shares can be squared whatever the unit.
    """
    bound = _product(abs(jacobian), stderr)
    shares = jacobian * stderr.T[..., None, :] / bound.T[..., None]
    return np.ascontiguousarray(np.nan_to_num(shares, posinf=0, neginf=0))


def _dof(answer: Inference, jacobian: Array, uses: Array) -> Array:
    """Return ``(r, p)`` degrees of freedom: the outputs' harmonic mean, by their shares of error.

    Welch and Satterthwaite's formula squares the shares, which would need independent outputs.
    """
    least = [answer.dof[used].min(axis=0, initial=np.inf) for used in uses]
    errors = np.nan_to_num(answer.total_stderr, posinf=0)
    mean = _product(abs(jacobian), errors) / _product(abs(jacobian), errors / answer.dof)
    return np.fmax(mean, least)


def _surviving_share(answer: Inference, jacobian: Array, noise: Array) -> Array:
    """Return the ``(r, p)`` share of the uncertainty of the biases that does not cancel.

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
        # These are the statistic's departures in standard errors, with and without cancelling.
        net, gross = (
            np.nan_to_num(change / errors, posinf=0, neginf=0)
            for change in (jacobian @ departures, abs(jacobian) @ abs(departures))
        )
        # Each step counts alike once it stands out of the noise, or the widest would decide alone.
        weights = 1 / np.hypot(gross, 1)
        seen = np.linalg.norm(net * weights, axis=1) / np.linalg.norm(gross * weights, axis=1)
        share[:, i] = np.maximum(share[:, i], seen)
    # A feature too fine for the steps may hide in one output alone. The root allows for that.
    return np.sqrt(np.fmin(share, 1))


def _refitted(answer: Inference, refit: Refit | None, jacobian: Array, is_noisy: Array) -> Slopes:
    """Return the ``(r, p)`` slopes from each statistic's own fit, and NaN where there is none.

    A statistic gets one where it `is_noisy`, if it depends on more than one output.
    """
    value, stderr, dof = np.full((3, *is_noisy.shape), np.nan)
    found = Slopes(value, stderr, dof, np.full(is_noisy.shape, "", object))
    statistics = np.flatnonzero(is_noisy.any(axis=1) & (np.count_nonzero(jacobian, axis=1) > 1))
    if refit and answer.runs and len(statistics):
        cells = np.ix_(statistics, answer.runs.entries)
        # An integer input's quotient is its own target, and has no bias.
        is_wanted = is_noisy[cells] & ~answer.runs.domain.is_whole
        for whole, part in zip(found, refit(answer, jacobian[statistics])):
            whole[cells] = np.where(is_wanted, part, whole[cells])
    return found


def _between_inputs(answer: Inference, jacobian: Array) -> Array | None:
    """Return ``(r, p, p)`` correlations: the outputs' own, averaged by their shares of noise."""
    if answer.correlation is None:
        return None
    weights = _shares(jacobian, np.nan_to_num(answer.stderr).sum(axis=1)) ** 2
    return correlation_of(np.tensordot(weights, answer.correlation, 1))


def _diagnostics(
    answer: Inference, uses: Array, has_pole: Array, refit_warnings: Array
) -> dict[str, Array]:
    """Return the ``(r, p)`` diagnostics that the statistics inherit from the outputs they use.

    To their warnings are added those of a statistic's own fit, and that of a pole.
    """
    fits = np.broadcast_to(answer.diagnostics.get("fits", np.nan), answer.value.shape)
    all_fit = [fits[used].min(axis=0, initial=1) for used in uses]
    inherited = np.broadcast_to(answer.diagnostics.get("warning", ""), answer.value.shape)
    warnings = np.empty_like(refit_warnings)
    for (statistic, i), own in np.ndenumerate(refit_warnings):
        texts = [*inherited[uses[statistic], i], own, UNSTABLE if has_pole[statistic] else ""]
        warnings[statistic, i] = " ".join(filter(None, dict.fromkeys(texts)))
    return {
        "trend": uses @ answer.is_trend,
        "fits": np.where(refit_warnings == "", all_fit, 0.0),
        "warning": warnings,
    }
