"""The average effects, and their sampling error by the pairs bootstrap.

Each refit draws as many clusters of rows as there are, with replacement. It fits a clone of the
model to them, and averages the clone's effects over those same rows. So the spread of the refits'
averages covers the sampling error of both the fit and the rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from skbv._typing import Array
from skbv.effects.contrasts import Contrast, blocks_of, effects_at
from skbv.effects.table import Table
from skbv.inputs.models import Response
from skbv.results.average import GroupMeans, membership
from skbv.study.progress import progress_bar


@dataclass(frozen=True)
class Averages:
    """What is averaged, and over which rows. The same is computed for the model and each refit."""

    table: Table
    contrasts: Mapping[Any, Contrast]
    cells: list[dict[Any, int]]  # each combination of the values in `at`, by their positions
    groups: Array  # (m,), of `by`, counting from 0
    weights: Array  # (m,)

    def by_row(self, response: Response, rows: Array, progress: bool | str = False) -> Array:
        """Return the ``(len(rows), n_terms, n_cells, k)`` effects of a model with k responses."""
        blocks: list[Array] = []
        with progress_bar(progress, len(rows), " rows") as bar:
            for block in blocks_of(rows, self.table):
                effects = [
                    list(effects_at(response, self.table, self.contrasts, block, at))
                    for at in self.cells
                ]
                blocks.append(np.swapaxes(effects, 0, 2).copy())
                bar.update(len(block))
        return np.concatenate(blocks)

    def of(self, effects: Array, rows: Array, counts: Any = 1) -> Array:
        """Return the ``(n_terms, n_cells, n_groups, k)`` means of the effects at these rows.

        `counts` says how often each row was drawn.
        """
        members = membership(self.groups[rows], counts * self.weights[rows], self.groups.max() + 1)
        return np.moveaxis(GroupMeans(members, effects).value, 0, 2)


@dataclass(frozen=True)
class Bootstrap:
    """The refits of a model, whose `response` to the table has the target `y`."""

    averages: Averages
    response: Response
    y: Array
    clusters: Array  # (m,), counting from 0; each row is its own unless the user gave groups
    is_weighted: bool = False  # whether the refits get the weights of the averages

    def run(self, n_refits: int, n_jobs: int | None, seed: int) -> list[Array | Exception]:
        """Return each refit's averages, or the error that it raised.

        Each has its own random stream, so that `n_jobs` changes nothing.
        """
        streams, outcomes = np.random.default_rng(seed).spawn(n_refits), []
        with progress_bar("auto", n_refits, " refits") as bar:
            for one in Parallel(n_jobs, return_as="generator")(map(delayed(self._refit), streams)):
                outcomes.append(one)
                bar.update()
        return outcomes

    def with_weights(self) -> Bootstrap:
        """Return a bootstrap whose refits get the weights if the model did.

        A fit to all the rows with them, and one without, show which is nearer to the model.
        """
        rows, rng = np.arange(len(self.y)), np.random.default_rng(0)
        X, weighted = self.averages.table.build(rows), replace(self, is_weighted=True)
        try:
            fits = [way._fit(rows, rng).values(X) for way in (self, weighted)]
        except (TypeError, ValueError):  # The model takes no weights.
            return self
        plain_distance, distance = np.abs(fits - self.response.values(X)).mean(axis=(1, 2))
        return weighted if distance < plain_distance else self

    def sample_sizes(self) -> Array:
        """Return the ``(n_terms,)`` clusters behind each effect, or behind its rarer level."""
        sizes = []
        for contrast in self.averages.contrasts.values():
            if contrast.codes is None:
                sizes.append(self.clusters.max() + 1)
                continue
            held, _ = np.unique([contrast.codes[: len(self.y)], self.clusters], axis=1)
            first, *others = np.bincount(held[held >= 0], minlength=len(contrast.ends))
            sizes.extend(np.minimum(others, first))
        return np.array(sizes)

    def _refit(self, rng: np.random.Generator) -> Array | Exception:
        """Return the averages over one sample, with NaN where a level was not drawn."""
        n_clusters = self.clusters.max() + 1
        counts = np.bincount(rng.integers(n_clusters, size=n_clusters), minlength=n_clusters)
        rows = np.flatnonzero(counts := counts[self.clusters])
        contrasts, is_drawn = _as_drawn(self.averages.contrasts, rows)
        try:
            response = self._fit(rows.repeat(counts[rows]), rng)
            effects = replace(self.averages, contrasts=contrasts).by_row(response, rows)
        except Exception as error:
            return error
        averages = self.averages.of(effects, rows, counts[rows])
        averages[~is_drawn] = np.nan
        return averages

    def _fit(self, rows: Array, rng: np.random.Generator) -> Response:
        """Return the response of a clone that is fitted to these rows.

        A model that has no seed of its own gets one, so that the refits can be reproduced.
        """
        model = clone(self.response.model)
        for name, value in model.get_params().items():
            if name.endswith("random_state") and value is None:
                model.set_params(**{name: int(rng.integers(2**31))})
        params = {_weight_name(model): self.averages.weights[rows]} if self.is_weighted else {}
        model.fit(self.averages.table.build(rows), self.y[rows], **params)
        response = Response(model, self.response.method)
        if not np.array_equal(response.classes, self.response.classes):
            raise ValueError(f"y has the classes {response.classes}, not {self.response.classes}.")
        return response


def _as_drawn(contrasts: Mapping[Any, Contrast], rows: Array) -> tuple[dict[Any, Any], Array]:
    """Return contrasts that a refit to these rows can take, and a mask of the terms that hold.

    An encoder would refuse a level that was not drawn, so one that was stands in for it.
    """
    drawn, holds = dict(contrasts), []
    for label, contrast in contrasts.items():
        if contrast.codes is None:
            holds.append(True)
            continue
        is_drawn = np.isin(range(len(contrast.ends)), contrast.codes[rows])
        drawn[label] = contrast._replace(ends=np.where(is_drawn[:, None], contrast.ends, rows[0]))
        holds.extend(is_drawn[1:] & is_drawn[0])
    return drawn, np.array(holds)


def _weight_name(model: Any) -> str:
    """Return the parameter of `fit` that takes weights to the last step of a pipeline or search."""
    if get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__{_weight_name(model[-1])}"
    is_search = hasattr(model, "cv") and hasattr(model, "estimator")
    return _weight_name(model.estimator) if is_search else "sample_weight"
