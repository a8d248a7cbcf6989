"""The gradient of a function g of a simulator's mean outputs, and its errors, by the chain rule.

`Estimate.compose` calls `compose` here, for statistics such as the ratio of two means. It takes the
`Inference` for k outputs and p inputs at one point, and returns that for the r statistics that g
computes. Nothing is simulated. `elasticities` does the like for ``log f`` as a function of
``log x``.

In an `Inference`, `level` holds the ``(k,)`` means and `value` their ``(k, p)`` slopes. With J the
``(r, k)`` Jacobian of g at the means, the statistics' slopes are ``J @ value``. Their error has
three parts:

1. The sampling noise of `value`. Its variance is ``J C J'``, where C is the covariance between the
   outputs' slopes in one input.
2. The uncertainty of the bias of `value`. This is at most ``|J| @ bias_stderr``, and
   `_surviving_share` reduces it as far as the outputs' biases are seen to cancel. The numerical
   error of differentiating g is added to it.
3. The error in J that comes from the means being estimates too. `nonlinearity` finds it.

The first two are independent, and add in squares. Where the inference keeps a summary of its runs,
the estimator also fits its model to the weighted sums ``J @ outputs``, as if the simulator had
returned those. That *refit* then gives the bias, and its standard error replaces the first two
parts, though it may not fall below the first.

An integer input has a difference in place of a derivative, which `integer_inputs` takes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.results.derivatives import Derivatives, Function
from skbv.results.inference import MOST_OUTPUT_PAIRS, Inference, Slopes, correlation_of, remainder
from skbv.results.integer_inputs import Difference, difference
from skbv.results.nonlinearity import MeanErrors

# A refit takes an inference and (r, k) weights, and returns the estimator's slopes for the r
# weighted sums of the outputs.
Refit = Callable[[Inference, Array], Slopes]

_LEAST_STEPS = 3  # Quotients at this many steps are needed to see how they change with the step.
# If each output's mean was fitted on its own, the fits weigh the evaluations differently. The
# errors of the means then keep only about this share of the correlation of the outputs' noise.
_ALIKE = 0.75

UNSTABLE = (
    "The function given to compose is infinite or undefined within the uncertainty of the output "
    "means: a denominator may be zero, or a root or logarithm may have no value. Its slope cannot "
    "be bounded. Raise the budget, or compose another figure, such as the inverse ratio."
)


def elasticities(answer: Inference, x: Array) -> Inference:
    """Return the slopes of ``log f`` in ``log x``, with errors by the delta method.

    They are ``value * x / f(x)``, where f(x) is the output's mean. Where that mean is within two
    standard errors of 0, they have no meaning and are NaN. The inference and x may have a leading
    axis of points.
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

    Under common random numbers or one-sided steps, the errors of the means are correlated with
    those of the slopes, by an unknown amount. `total_stderr` then adds the two standard errors,
    which is an upper bound for any correlation. They add in squares only if the inference says that
    they are uncorrelated, by `level_is_apart`.
    """
    if answer.level_correlation is not None and answer.level_doubt is None:
        # An inference has a `level_doubt` if all its means were fitted with the same weights. This
        # one has none, so their correlation is shrunk towards 0.
        shrunk = _ALIKE * answer.level_correlation + (1 - _ALIKE) * np.eye(len(answer.level))
        answer = replace(answer, level_correlation=shrunk)
    g = Derivatives.around(answer, function)
    jacobian, jacobian_error, uses = g.jacobian()
    value, dof = _product(jacobian, answer.value), _dof(answer, jacobian, uses)

    # The errors of the outputs' slopes pass through the Jacobian. These are parts 1 and 2.
    between, bias_stderr = answer.output_correlation, answer.bias_stderr
    noise, output_correlation = _propagate(jacobian, answer.stderr, between)
    total_noise, _ = _propagate(jacobian, remainder(answer.total_stderr, bias_stderr), between)
    rounding = _product(jacobian_error, abs(answer.value))
    bias_stderr = _product(abs(jacobian), bias_stderr) * _surviving_share(answer, jacobian, noise)
    bias_stderr += rounding
    total = np.hypot(total_noise, bias_stderr)

    # A statistic's own fit replaces both parts, where there is one.
    own = _refitted(answer, refit, jacobian, np.isfinite(total + dof) & (noise > 0))
    is_refitted = np.isfinite(own.stderr)
    total = np.where(is_refitted, np.maximum(own.stderr, total_noise) + rounding, total)
    bias_stderr = np.where(is_refitted, remainder(total, total_noise), bias_stderr)

    # The errors of the means affect the slopes, which is part 3, and the statistics themselves.
    from_means, past_kinks, has_pole = MeanErrors(answer, g, jacobian, uses).propagate(total)
    add = np.hypot if answer.level_is_apart else np.add
    level_stderr, level_correlation = _propagate(
        jacobian, answer.level_stderr, answer.level_correlation
    )
    level_stderr += _product(jacobian_error, answer.level_stderr)
    level_doubt = remainder(answer.level_stderr, answer.level_noise)

    warnings = dict.fromkeys([*own.warning.flat, UNSTABLE if has_pole.any() else ""])
    found = Inference(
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
    if answer.span is None:
        return found
    return _with_differences(found, answer, function, jacobian, rounding)


def _with_differences(
    found: Inference, answer: Inference, function: Function, jacobian: Array, rounding: Array
) -> Inference:
    """Return the chain rule's result, `found`, with g's own differences in the integer inputs.

    `answer` is the outputs' inference, and `rounding` bounds the chain rule's numerical error. An
    entry stays as it is where g is linear between the ends, wherever within their errors they lie.
    """
    table = np.full((len(Difference._fields), *found.value.shape), np.nan)
    for i in np.flatnonzero(answer.span).tolist():  # type: ignore[arg-type]
        table[..., i] = difference(answer, function, jacobian, i)
    own = Difference(*table)
    is_known = np.isfinite(found.total_stderr)
    has_pole = is_known & (own.has_pole == 1)
    departure = abs(own.value - found.value) + own.from_midpoint
    is_bent = np.isfinite(departure) & (departure > own.rounding + rounding)
    # The errors of the slopes and of the midpoints may be correlated, so they are added in full.
    doubt = own.from_midpoint + own.rounding
    total = np.where(is_bent & is_known, own.from_slopes + doubt, found.total_stderr)
    warnings = found.diagnostics["warning"].copy()
    warnings[has_pole] = [f"{text} {UNSTABLE}".lstrip() for text in warnings[has_pole]]
    return replace(
        found,
        value=np.where(is_bent, own.value, found.value),
        stderr=np.where(is_bent, np.hypot(own.from_slopes, own.from_midpoint), found.stderr),
        total_stderr=np.where(has_pole, np.inf, total),
        bias_doubt=np.where(is_bent, doubt, found.bias_stderr),
        doubts=[*found.doubts, UNSTABLE] if has_pole.any() else found.doubts,
        diagnostics={**found.diagnostics, "warning": warnings},
        midpoint=own.midpoint,
        midpoint_stderr=own.midpoint_stderr,
        span=answer.span,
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

    `stderr` and `correlation` are those of the values. For slopes they are ``(k, p)`` and
    ``(p, k, k)``, and the results are ``(r, p)`` and ``(p, r, r)``. For means, all four lack the
    axis p. If the correlation is None, the standard errors are added, which is the worst case. The
    returned correlation is None then, and also if it would be too large to keep.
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
    """Return the signed share of each output in each statistic's worst-case standard error.

    For statistic s and output j it is ``J[s, j] * stderr[j] / (|J| @ stderr)[s]``. The shares are
    ``(p, r, k)`` for ``(k, p)`` errors. They lie between -1 and 1, so they can be squared without
    overflow, whatever the outputs' units.
    """
    bound = _product(abs(jacobian), stderr)
    shares = jacobian * stderr.T[..., None, :] / bound.T[..., None]
    return np.ascontiguousarray(np.nan_to_num(shares, posinf=0, neginf=0))


def _dof(answer: Inference, jacobian: Array, uses: Array) -> Array:
    """Return the ``(r, p)`` degrees of freedom of the statistics' slopes.

    They are the harmonic mean of the outputs' degrees of freedom, weighted by each output's share
    of the standard error. They are never below the least among the outputs that the statistic
    `uses`. Welch and Satterthwaite's formula squares the shares, but that would need independent
    outputs.
    """
    least = [answer.dof[used].min(axis=0, initial=np.inf) for used in uses]
    errors = np.nan_to_num(answer.total_stderr, posinf=0)
    mean = _product(abs(jacobian), errors) / _product(abs(jacobian), errors / answer.dof)
    return np.fmax(mean, least)


def _surviving_share(answer: Inference, jacobian: Array, noise: Array) -> Array:
    """Return the ``(r, p)`` share of the worst-case uncertainty of the bias that does not cancel.

    The outputs' biases may all push a statistic the same way, even where their noise cancels. But
    the outputs' difference quotients may be seen to change alike with the step, as those of a
    ratio's two parts often do. Then the biases that were not seen should cancel too. The result is
    the square root of the larger of two ratios, and at most 1:

    - The statistic's `noise`, over what it would be if nothing cancelled. This shows how
      differently the outputs' estimates weigh the runs.
    - The size of ``J @ D`` over that of ``|J| @ |D|``, where D holds the departures of the outputs'
      mean quotients at each step from their estimated slopes.

    The share is 1 for an input with fewer than `_LEAST_STEPS` steps.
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
    # A feature too fine for the steps to show may lie in one output alone, and would not cancel.
    # The square root raises the share to allow for that.
    return np.sqrt(np.fmin(share, 1))


def _refitted(answer: Inference, refit: Refit | None, jacobian: Array, is_noisy: Array) -> Slopes:
    """Return the ``(r, p)`` slopes from each statistic's own fit, and NaN where there is none.

    A statistic is refitted if it depends on more than one output. The fit is used for the entries
    in the ``(r, p)`` mask `is_noisy`.
    """
    value, stderr, dof = np.full((3, *is_noisy.shape), np.nan)
    found = Slopes(value, stderr, dof, np.full(is_noisy.shape, "", object))
    statistics = np.flatnonzero(is_noisy.any(axis=1) & (np.count_nonzero(jacobian, axis=1) > 1))
    if refit and answer.runs and len(statistics):
        cells = np.ix_(statistics, answer.runs.entries)
        # An integer input's slope is defined as its difference quotient, so it has no bias to fit.
        is_wanted = is_noisy[cells] & ~answer.runs.domain.is_whole
        for whole, part in zip(found, refit(answer, jacobian[statistics])):
            whole[cells] = np.where(is_wanted, part, whole[cells])
    return found


def _between_inputs(answer: Inference, jacobian: Array) -> Array | None:
    """Return the ``(r, p, p)`` correlations between the inputs, in each statistic's slopes.

    Each is approximated by a mean of the outputs' correlations, weighted by the squares of the
    outputs' shares of the noise.
    """
    if answer.correlation is None:
        return None
    weights = _shares(jacobian, np.nan_to_num(answer.stderr).sum(axis=1)) ** 2
    return correlation_of(np.tensordot(weights, answer.correlation, 1))


def _diagnostics(
    answer: Inference, uses: Array, has_pole: Array, refit_warnings: Array
) -> dict[str, Array]:
    """Return the ``(r, p)`` diagnostics that the statistics inherit from the outputs they use.

    A statistic's warnings are those of its outputs, that of its own fit, and `UNSTABLE` if it has a
    pole.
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
