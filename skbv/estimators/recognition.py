"""Finding the weighted runs of ``d="auto"`` in a file of format 1, which stored no notes."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.estimators.weighted_sum import batch_of, runs_per_batch
from skbv.evaluation.evaluations import Batch
from skbv.strategies import Direct, RandomDirections, Strategy

_RUNS_COMPARED = 16  # enough for random directions to show both signs
_SAME_MOVE = 1e-9  # of the widest move; far above rounding, and far below chance


def batches_of(
    design: Design, first: int, stop: int, before: int, rng: np.random.Generator
) -> Iterator[Batch]:
    size = runs_per_batch(design)
    return (batch_of(design, i, min(stop, i + size), before, rng) for i in range(first, stop, size))


def released_n_runs(strategy: Strategy, p: int, budget: int) -> int:
    """The weighted runs that the release of format 1 planned after its pilot. Never change it."""
    size, least = strategy.run_size(p), 2
    if not isinstance(strategy, RandomDirections):
        least += p * (1 if isinstance(strategy, Direct) else 1 + strategy.derivative)
    wanted = int(min(0.3 * budget, 8 * p * (budget / p) ** 0.6))
    return (budget - max(least, min(wanted, budget - size))) // size


def recognise(
    design: Design, budget: int, points: Array, rng: np.random.Generator
) -> tuple[int, Design] | None:
    """The first position from which all `points` are the runs of one design, and that design.

    Missing points are NaN. `rng` is the source of the runs' directions, and is left as it was.
    """
    x, size, p = design.site.x, design.run_size, len(design.d)
    moves, rounding = points - x, 4 * np.spacing(np.abs(x))
    n_planned, schedulers = design.n_runs * size, (design.scheduler, *design.alternatives)
    earliest, longest_pilot = max(0, len(points) - n_planned), budget - n_planned
    n_runs = min(design.n_runs, -(-(len(points) - earliest) // size))
    at_origin = replace(design, site=replace(design.site, x=np.zeros(p)), d=np.ones(p))

    @cache
    def unit_moves(which: int, sides: tuple[int, ...]) -> Array:
        candidate = replace(at_origin, scheduler=schedulers[which], sides=np.array(sides))
        batches = batches_of(candidate, 0, n_runs, 0, copy.deepcopy(rng))
        return np.concatenate([batch.points.reshape(-1, p) for batch in batches])

    # An input's moves depend on its own side, and on the others' only through the schedule.
    options = list(itertools.product(range(len(schedulers)), (0, 1, -1), (False, True)))
    patterns = []
    for which, side, first_order in options:
        steps = schedulers[which](design.n_runs, first_order).steps(np.arange(_RUNS_COMPARED))
        arguments = np.zeros(p), np.outer(steps, np.ones(p)), np.full(p, side), copy.deepcopy(rng)
        patterns.append(design.strategy.points(*arguments).reshape(-1, p))
    stacked = np.stack(patterns, axis=1)

    for start in range(earliest, 1 + min(longest_pilot, len(points) - min(2 * size, n_planned))):
        seen = moves[start : start + len(stacked)]
        if not (_fit(seen[:, :1], stacked[: len(seen), :, 0], rounding[0]) > 0).any():
            continue
        fits = _fit(seen[:, None], stacked[: len(seen)], rounding) > 0
        for which, scheduler in enumerate(schedulers):
            own = [index for index, option in enumerate(options) if option[0] == which]
            if not fits[own].any(axis=0).all():
                continue
            sides = np.array([options[own[index]][1] for index in fits[own].argmax(axis=0)])
            d = _fit(moves[start:], unit_moves(which, tuple(sides))[: len(moves) - start], rounding)
            # A pilot too repeats one step, so a baseline's runs must be all there or go past it.
            is_sure = len(points) > longest_pilot or len(points) - start == n_planned
            if (d > 0).all() and (is_sure or not scheduler(design.n_runs, False).constant):
                return start, replace(design, scheduler=scheduler, sides=sides, d=d)
    return None


def _fit(moves: Array, unit: Array, rounding: Array) -> Array:
    """The factors from `unit` to `moves` along the first axis, or 0 where none fits."""
    present = ~np.isnan(moves)
    moves, unit = np.where(present, moves, 0), np.where(present, unit, 0)
    factor = (moves * unit).sum(axis=0) / (unit * unit).sum(axis=0).clip(np.finfo(float).tiny)
    slack = rounding + _SAME_MOVE * np.abs(moves).max(axis=0)
    return np.where((np.abs(moves - factor * unit) <= slack).all(axis=0), factor, 0)
