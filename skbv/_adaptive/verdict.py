"""What a finished line says: its estimate, its errors, and the evidence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from skbv._adaptive.line import Line
from skbv._adaptive.posterior import Posterior
from skbv._adaptive.tally import Table
from skbv._methods.protocol import Curve
from skbv._typing import Array

_HYPOTHESES = 16
_SURE = 0.9


@dataclass(frozen=True)
class Verdict:
    """Each field has an entry for each output."""

    value: Array
    stderr: Array
    bias: Array
    total_stderr: Array
    dof: Array
    from_centre: Array  # the signed part of stderr that is shared with other coordinates
    level: Array
    level_stderr: Array
    step: float
    curve: Curve
    doubts: list[str]


def judge(line: Line) -> Verdict:
    table = line.window()
    k, n_probes = len(table.outputs), len(table.probes)
    fields, curves = np.full((8, k), np.nan), np.full((4, n_probes, k), np.nan)
    influence, doubts = np.zeros(n_probes), set()
    for output in range(k):
        if posterior := line.posterior(table, output):
            fields[:, output], curves[..., output], weights = _judge_output(table, posterior)
            influence += np.abs(weights) @ (table.gains * np.isfinite(table.rungs)[:, None])
            doubts.update(doubts_about(line, posterior))
    fields[6] += line.tally.centre.origin
    curves[0] = np.nan_to_num(curves[0])
    steps = line.ladder.step(np.array([probe.rung for probe in table.probes])) ** (1 / line.power)
    step = float(steps[influence.argmax()])
    return Verdict(*fields, step, Curve(steps, *curves), sorted(doubts))  # type: ignore[call-arg]


def doubts_about(line: Line, posterior: Posterior) -> list[str]:
    if posterior.chance_of_kink + posterior.chance_of_jump < _SURE:
        return []
    kind = "kink" if posterior.chance_of_kink > posterior.chance_of_jump else "jump"
    return [
        f"The function looks as if it has a {kind} at x along {line.name}, where it would have no "
        "derivative. Move x off it, or use strategy='forward' or 'backward' for one side's slope."
    ]


def _judge_output(table: Table, posterior: Posterior) -> tuple[list[Any], list[Array], Array]:
    readings, kriging = posterior.readings, posterior.kriging(_HYPOTHESES, by_vote=True)
    taken = readings.count > 0
    noise = np.where(taken, posterior.noise, 0)
    weights = kriging.chances @ kriging.weights(np.where(taken, noise, np.inf))[0]
    biases, _, coefficients = posterior.biases(kriging, np.vstack([table.quotients, weights]))
    *curve_biases, bias = kriging.chances @ biases
    stderr = np.sqrt(weights**2 @ noise)
    total = np.sqrt(max(posterior.uncertainty**2 - bias**2, stderr**2))
    shares_centre = np.isinf(table.rungs[0])
    from_centre = weights[0] * np.sqrt(noise[0]) * shares_centre

    level = kriging.chances @ coefficients[:, 0]
    level_stderr = np.sqrt(
        kriging.chances @ kriging.variance_of_level(np.where(taken, noise, np.inf))
    )
    uses = table.quotients != 0
    n_runs = np.where(uses, readings.count, np.inf).min(axis=1)
    quotients = np.where(n_runs > 0, table.quotients @ readings.mean, np.nan)
    curve = [
        n_runs,
        quotients,
        np.sqrt(table.quotients**2 @ noise),
        posterior.value + np.array(curve_biases),
    ]
    return (
        [posterior.value, stderr, bias, total, readings.dof, from_centre, level, level_stderr],
        curve,
        weights,
    )


def pooled_level(verdicts: list[Verdict]) -> tuple[Array, Array]:
    """The function's value at x. Lines share the centre's noise, so claim only the best error."""
    levels, errors = np.array([(v.level, v.level_stderr) for v in verdicts]).swapaxes(0, 1)
    best = np.fmin.reduce(errors)
    weights = np.nan_to_num((best / errors) ** 2)
    with np.errstate(invalid="ignore"):
        return (weights * np.nan_to_num(levels)).sum(axis=0) / weights.sum(axis=0), best
