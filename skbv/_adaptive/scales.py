"""A cheap pilot that gives each coordinate its own scale, for the random-direction strategies."""

from dataclasses import dataclass

import numpy as np

from skbv._adaptive.experiment import Experiment
from skbv._adaptive.step_choice import choose_step
from skbv._adaptive.verdict import judge, pooled_level
from skbv._methods.protocol import Curve, Method, Site
from skbv._methods.weighted import Scheduler
from skbv._typing import Array
from skbv.strategies import Central, RandomDirections


@dataclass(frozen=True)
class Scales:
    steps: Array  # (p,), the widest for the strategy to take
    least: Array  # (p,), steps that are well clear of rounding
    sides: Array  # (p,)
    slopes: Array  # (k, p), rough estimates; 0 where there was no budget for one
    slope_errors: Array  # (k, p), inf there
    bias2: Array  # (k, p), expected at these steps, from each coordinate's own curvature
    noise: Array  # (k,), the least standard deviation of a run's change; NaN if unknown
    level: Array  # (k,)
    level_stderr: Array
    doubts: list[str]
    curves: list[Curve | None]
    failure_rate: float  # of runs, above which a step is to blame
    spent: int


def find_scales(
    site: Site,
    strategy: RandomDirections,
    budget: int,
    max_step: Array | None,
    scheduler: Scheduler,
    n_runs: int,
) -> Method[Scales]:
    """Steps that would suit `n_runs` runs, if each coordinate moved alone."""
    p = len(site.x)
    experiment = Experiment(site, Central(), max_step)
    yield from experiment.run(budget, centre_only=budget < 4 * p + 2)
    centre = experiment.centre
    k = len(centre.origin)
    steps, rooms, sides = np.empty(p), np.empty(p), np.empty(p, dtype=int)
    slopes, errors, bias2 = np.zeros((k, p)), np.full((k, p), np.inf), np.zeros((k, p))
    noises = np.full((k, p), np.nan)
    verdicts = []
    for i, line in enumerate(experiment.lines):
        ladder = line.ladder
        probe = ladder.probe(ladder.first)
        if line.n_runs:
            verdicts.append(verdict := judge(line))
            slopes[:, i], errors[:, i] = verdict.value, np.hypot(verdict.total_stderr, verdict.bias)
            probe = min(line.window().probes, key=lambda probe: abs(probe.rung - line.focus))
        assert probe is not None
        sides[i], steps[i], rooms[i] = (
            probe.side,
            ladder.step(probe.rung),
            ladder.widest(probe.side),
        )
        if line.n_runs and (
            choice := choose_step(line, probe.side, scheduler(n_runs, bool(probe.side)))
        ):
            # A straight coordinate could go far, but would then bend all the others.
            steps[i], bias2[:, i] = min(choice.widest, line.search.modest_step), choice.bias2
            noises[:, i] = choice.noise

    count, mean, squares = centre.moments.table[:, 0]
    noise = np.sqrt(squares / (count - 1).clip(1))
    level, level_stderr = (
        pooled_level(verdicts)
        if verdicts
        else (centre.origin + mean, noise / np.sqrt(count.clip(1)))
    )
    steps = np.minimum(steps / np.sqrt(strategy.mean_square(p)), rooms / strategy.reach)
    doubts = [doubt for verdict in verdicts for doubt in verdict.doubts]
    curves: list[Curve | None] = [verdict.curve for verdict in verdicts] or [None] * p
    least = 1e-4 * np.array([ladder.step(ladder.first) for ladder in experiment.ladders])
    noise = noise if strategy.one_measurement else np.fmin.reduce(noises, axis=1)
    return Scales(
        steps,
        least,
        sides,
        slopes,
        errors,
        bias2,
        noise,
        level,
        level_stderr,
        doubts,
        curves,
        0.6 * centre.flaky,
        experiment.spent,
    )
