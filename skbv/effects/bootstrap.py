"""The pairs bootstrap: clones of the model are refitted on rows, or clusters, drawn at random."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import Parallel, delayed

from skbv._typing import Array
from skbv.effects.contrasts import Contrast, Levels, effects_by_row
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
        """``(m, n_contrasts, n_cells, k)``."""
        blocks = []
        with progress_bar(progress, len(rows) * len(self.cells), " rows") as bar:
            for at in self.cells:
                for block in effects_by_row(response, self.table, self.contrasts, rows, at):
                    blocks.append(block)
                    bar.update(len(block))
        return np.stack(np.split(np.concatenate(blocks), len(self.cells)), axis=2)

    def of(self, effects: Array, rows: Array, counts: Any = 1) -> Array:
        """``(n_contrasts, n_cells, n_groups, k)``, from the effects at rows drawn so many times."""
        members = membership(self.groups[rows], counts * self.weights[rows], self.groups.max() + 1)
        return np.moveaxis(GroupMeans(members, effects).value, 0, 2)


@dataclass(frozen=True)
class Bootstrap:
    """The standard deviation of the `averages` over the refits is their standard error."""

    averages: Averages
    response: Response
    y: Array
    clusters: Array  # (m,), counting from 0; each row is its own unless the user gave groups
    is_weighted: bool = False  # whether the refits get the weights of the averages

    def run(self, n_refits: int, n_jobs: int | None, seed: int) -> Iterator[Array | Exception]:
        """Each refit has its own random stream, so that `n_jobs` changes nothing."""
        streams = np.random.default_rng(seed).spawn(n_refits)
        refits = Parallel(n_jobs, return_as="generator")(map(delayed(self._refit), streams))
        with progress_bar("auto", n_refits, " refits") as bar:
            for refit in refits:
                yield refit
                bar.update()

    def with_weights(self) -> Bootstrap:
        """Refits get the weights if the model did, which a fit to all rows each way shows."""
        rows, rng = np.arange(len(self.y)), np.random.default_rng(0)
        X, weighted = self.averages.table.build(rows, {}), replace(self, is_weighted=True)
        try:
            fits = [way._fit(rows, rng).values(X) for way in (self, weighted)]
        except (TypeError, ValueError):  # The model takes no weights.
            return self
        plain_distance, distance = np.abs(fits - self.response.values(X)).mean(axis=(1, 2))
        return weighted if distance < plain_distance else self

    def degrees_of_freedom(self) -> Array:
        """For each contrast: one less than the clusters behind it, or behind its rarer level."""
        dof = []
        for one in self.averages.contrasts.values():
            counts = np.full(2, self.clusters.max() + 1)
            if isinstance(one, Levels):
                pairs = np.unique([one.codes[: len(self.y)], self.clusters], axis=1)
                counts = np.bincount(pairs[0] + 1, minlength=len(one.positions) + 1)[1:]
            dof.extend(np.minimum(counts[1:], counts[0]) - 1)
        return np.array(dof)

    def _refit(self, rng: np.random.Generator) -> Array | Exception:
        """The averages over one sample. A contrast whose level was not drawn is NaN."""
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
        """A model that has no seed of its own gets one, so that the refits can be reproduced."""
        model = clone(self.response.model)
        for name, value in model.get_params().items():
            if name.endswith("random_state") and value is None:
                model.set_params(**{name: int(rng.integers(2**31))})
        params = {_weight_name(model): self.averages.weights[rows]} if self.is_weighted else {}
        model.fit(self.averages.table.build(rows, {}), self.y[rows], **params)
        response = Response(model, self.response.method)
        if not np.array_equal(response.classes, self.response.classes):
            raise ValueError(f"y has the classes {response.classes}, not {self.response.classes}.")
        return response


def _as_drawn(contrasts: Mapping[Any, Contrast], rows: Array) -> tuple[dict[Any, Any], Array]:
    """With a level that was drawn in place of each that was not, and which contrasts still hold."""
    drawn, holds = dict(contrasts), []
    for label, one in contrasts.items():
        is_drawn = np.ones(2, bool)
        if isinstance(one, Levels):
            is_drawn = np.isin(np.arange(len(one.positions)), one.codes[rows])
            drawn[label] = replace(one, positions=np.where(is_drawn, one.positions, rows[0]))
        holds.extend(is_drawn[1:] & is_drawn[0])
    return drawn, np.array(holds)


def _weight_name(model: Any) -> str:
    """The parameter of `fit` that takes weights to the last step of a pipeline or search."""
    if get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if isinstance(model, Pipeline):
        return f"{model.steps[-1][0]}__{_weight_name(model[-1])}"
    is_search = hasattr(model, "cv") and hasattr(model, "estimator")
    return _weight_name(model.estimator) if is_search else "sample_weight"
