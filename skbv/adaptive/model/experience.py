"""What has been learned of the noise and the lengths, as a value that other points start from."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from skbv._typing import Array
from skbv.adaptive.model.kernels import Hypotheses
from skbv.adaptive.model.kriging import reach
from skbv.adaptive.model.lengths import DRIFT, IN_SIGHT, SURPRISE, LengthPrior
from skbv.adaptive.model.posterior import Posterior
from skbv.adaptive.model.readings import Readings
from skbv.stats.quantiles import even_levels, quantile_columns

N_DRAWS = 16
ARITHMETIC = 1e4  # times the rounding: repeats that differ by less are not worth more runs


class Draws(NamedTuple):
    """From a curve's posterior, besides their `Hypotheses`."""

    octave: Array  # of the length, as far as it is in sight
    prior: Array  # the density under which that was drawn
    reach: Array
    size: Array  # of the target


class Facts(NamedTuple):
    """One number for each curve."""

    deviation: Array  # of one value
    kurtosis: Array
    step: Array  # the most run
    run_deviation: Array  # of the first reading in one run there; 0 if it repeats exactly
    noise_power: Array
    rounding: Array
    widest: Array
    below: Array  # the room to the bounds
    above: Array
    is_silent: Array  # no reading showed any change


N_FIGURES = N_DRAWS * (len(Hypotheses._fields) + len(Draws._fields)) + len(Facts._fields)


def if_readable(experience: Array | None) -> Array | None:
    """One that another step model saved has another length, and says nothing to this one."""
    return experience if experience is not None and experience.shape[-1] == N_FIGURES else None


def unpack(experience: Array) -> tuple[Hypotheses, Draws, Facts]:
    """An experience is ``(..., N_FIGURES)``, in the user's units. What is unknown is NaN."""
    n_facts, n_own = len(Facts._fields), len(Hypotheses._fields)
    drawn = experience[..., :-n_facts].reshape(*experience.shape[:-1], -1, N_DRAWS)
    drawn, facts = np.moveaxis(drawn, -2, 0), np.moveaxis(experience[..., -n_facts:], -1, 0)
    return Hypotheses(*drawn[:n_own]), Draws(*drawn[n_own:]), Facts(*facts)


def experience_of(
    readings: Readings, posterior: Posterior, prior: LengthPrior, kurtosis: Array
) -> Array:
    """For ``(b,)`` curves. The prior is in the readings' units."""
    sample = posterior.sample(N_DRAWS, posterior.hypotheses.length)
    step_unit, unit, own = readings.step_unit[:, None], readings.unit[:, None], sample.components
    widest = readings.distance[:, -1:]
    edge = np.log2(widest) + IN_SIGHT
    octave = np.minimum(np.log2(sample.hypotheses.length), edge)
    cell = np.floor(octave)
    draws = Draws(
        octave + np.log2(step_unit),
        prior.between(cell, np.where(octave < edge, cell + 1, np.inf)),
        np.minimum(reach(sample), widest * 2**IN_SIGHT) * step_unit,
        np.hypot(own.mean, own.deviation) * readings.target_unit[:, None],
    )
    busiest = readings.busiest
    run_deviation, rounding = readings.run_variance[busiest] ** 0.5, readings.floor[busiest] ** 0.5
    is_noisy = np.maximum(run_deviation, readings.deviation) > ARITHMETIC * rounding
    facts = Facts(
        readings.deviation * readings.unit * is_noisy,
        kurtosis,
        readings.distance[busiest] * readings.step_unit,
        run_deviation * readings.unit * is_noisy,
        readings.noise_power,
        np.maximum(rounding, run_deviation * ~is_noisy) * readings.unit,
        widest[:, 0] * readings.step_unit,
        readings.room[:, 0] * readings.step_unit,
        readings.room[:, 1] * readings.step_unit,
        readings.is_silent,
    )
    return np.column_stack([*sample.hypotheses.times(step_unit, unit), *draws, *facts])


def pooled(experiences: Sequence[Array]) -> Array:
    """Of several points. Their lengths are taken to scatter about one, but for a few surprises."""
    stacked = np.stack(experiences, axis=-2)
    result = np.full(experiences[0].shape, np.nan)
    for curve in np.ndindex(result.shape[:-1]):
        if len(known := stacked[curve][~np.isnan(stacked[curve][:, 0])]):
            result[curve] = known[0] if len(known) == 1 else _pooled(known)
    return result


def _pooled(points: Array) -> Array:
    hypotheses, draws, facts = unpack(points)
    centres = np.arange(draws.octave.min(), draws.octave.max() + DRIFT, DRIFT / 2)
    density = np.exp(-(((draws.octave - centres[:, None, None]) / DRIFT) ** 2) / 2)
    # Importance weights: each point's draws, as if their prior had been the others' verdict.
    weights = (1 - SURPRISE) * density / (DRIFT * (2 * np.pi) ** 0.5) / draws.prior + SURPRISE
    evidence = weights.mean(axis=2, keepdims=True)
    # Points share faintness as they do length, so the silence of many proves no more than one's.
    worth = np.where(facts.is_silent, 1 / max(facts.is_silent.sum(), 1), 1)
    chances = special.softmax(np.log(evidence[..., 0]) @ worth)
    weights = np.tensordot(chances, weights / evidence, 1).reshape(1, -1)
    chosen = quantile_columns(draws.octave.reshape(1, -1), weights, even_levels(N_DRAWS))[0]
    # Noise may be rare, so its variance is the mean one.
    unit = max(facts.deviation.max(), facts.run_deviation.max(), 1e-300)
    step = np.median(facts.step)
    run_deviation = facts.run_deviation * (step / facts.step) ** (facts.noise_power / 2)
    with warnings.catch_warnings(action="ignore"):  # the median of infinite rooms
        typical = Facts(*np.quantile(facts, 0.5, axis=1, method="lower"))
    typical = typical._replace(
        deviation=unit * np.sqrt(np.mean((facts.deviation / unit) ** 2)),
        kurtosis=facts.kurtosis.mean(),
        step=step,
        run_deviation=unit * np.sqrt(np.mean((run_deviation / unit) ** 2)),
        widest=np.quantile(facts.widest, 1 - SURPRISE),
    )
    return np.hstack([*(part.ravel()[chosen] for part in (*hypotheses, *draws)), typical])
