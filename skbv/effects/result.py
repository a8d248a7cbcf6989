"""`MarginalEffects`, the result of `marginal_effects`: average effects with bootstrap intervals.

The model was refitted to B bootstrap samples of the rows, and each refit gave its own average
effects. Rows are resampled in *clusters*, which are single rows unless the user gave groups. For an
effect that rests on n clusters, the interval is

    value ± t * sqrt(variance over the refits * n / (n - 1)),

where t is Student's quantile with ``min(B, n) - 1`` degrees of freedom. The factor ``n / (n - 1)``
is there because the bootstrap's variance of a mean is ``(n - 1) / n`` of the true one. B counts
only the refits that gave a value for this effect. For a change between two levels of a category, n
counts only the clusters that hold the rarer level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skbv._checks import check_level
from skbv._typing import Array
from skbv.effects.table import Table
from skbv.inputs.labels import product
from skbv.results.display import Printable

_STATISTICS = ["value", "stderr", "low", "high"]


@dataclass(eq=False, repr=False)
class MarginalEffects(Printable):
    """Average marginal effects with their intervals. `marginal_effects` makes these.

    It prints as a table, with lines below that say what the intervals cover.
    """

    # (n_terms, n_cells, n_groups, k). A term is one effect of one column, a cell is one combination
    # of the values in `at`, the groups are those of `by`, and the model has k responses.
    _values: Array
    _refits: Array  # the same for each refit, along a leading axis
    _sample_sizes: Array  # (n_terms,), the number of clusters that each term rests on
    # The next four fields label the axes of the values.
    _terms: list[tuple[Any, str]]  # the column's label and the effect's name, such as "slope"
    _at: list[pd.Index]
    _groups: pd.Index | None
    _outputs: pd.Index
    _title: str
    _notes: list[str]
    # These are the effects at the m rows, before averaging. A result of `difference` has none.
    _row_effects: Array | None  # (m, n_terms, n_cells, k)
    _row_groups: Array  # (m,), the group of each row
    _table: Table

    @property
    def n_refits(self) -> int:
        """The number of bootstrap samples that were drawn; 0 without ``y``."""
        return len(self._refits)

    @property
    def n_failed(self) -> int:
        """The number of refits that gave no value for some effect, and are left out of it."""
        return count_failures(self._refits, self._values)

    @property
    def by_row(self) -> pd.DataFrame:
        """The effects that were averaged: a row for each of X's, and a column for each effect."""
        if self._row_effects is None:
            raise ValueError("A difference has no rows. Use the effects that it was taken from.")
        columns = pd.MultiIndex.from_frame(pd.DataFrame(self._labels(None)))
        return pd.DataFrame(self._row_effects.reshape(-1, len(columns)), self._table.index, columns)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a tidy table, with a row for each input, category, group and class.

        Parameters
        ----------
        level : float, default=0.95
            Of the interval from ``low`` to ``high``, which is Student's around ``value``.

        Returns
        -------
        DataFrame
            ``input`` and ``contrast``; any columns of ``at`` and ``by``, and ``class``; and
            ``value``, ``stderr``, ``low`` and ``high``. The last three are NaN without ``y``.
        """
        value, level = self._values.ravel(), check_level(level)
        stderr = width = np.full(len(value), np.nan)
        if self.n_refits:
            refits = np.ma.masked_invalid(self._refits.reshape(self.n_refits, -1))
            n = self._sample_sizes.repeat(len(value) // len(self._terms))
            variance = refits.var(axis=0, ddof=1) * n / np.ma.masked_less(n - 1, 1)
            stderr = np.where(np.isnan(value), np.nan, np.sqrt(variance.filled(np.inf)))
            dof = np.minimum(refits.count(axis=0), n) - 1
            width = stderr * special.stdtrit(dof.clip(1), (1 + level) / 2)
        statistics = dict(zip(_STATISTICS, [value, stderr, value - width, value + width]))
        return pd.DataFrame(self._labels(self._groups) | statistics)

    def difference(self, a: Any, b: Any) -> MarginalEffects:
        """Return the effects in group `a` less those in `b`, with intervals from the same refits.

        Parameters
        ----------
        a, b : label or tuple of labels
            Two groups of ``by``; without ``by``, two values of ``at``.

        Returns
        -------
        MarginalEffects
            Without those groups or values.
        """
        if self._groups is None and not self._at:
            raise ValueError("These effects have no groups. Pass by or at to marginal_effects.")
        keys, axis, at = self._groups, -2, self._at
        if keys is None:
            keys, axis, at = product(at), -3, []
        for key in a, b:
            if not keys.isin([key]).any():
                raise ValueError(f"There is no group {key!r}; use one of {list(keys)}.")
        values, refits = (
            averages.compress(keys.isin([a]), axis) - averages.compress(keys.isin([b]), axis)
            for averages in (self._values, self._refits)
        )
        return replace(
            self,
            _values=values,
            _refits=refits,
            _at=at,
            _groups=None,
            _title=f"{self._title}: {a} less {b}",
            _row_effects=None,
        )

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the caption, the table and the notes that are printed."""
        table = self._indexed(0.95)
        return self._title, table if self.n_refits else table[["value"]], self._notes

    def _indexed(self, level: float) -> pd.DataFrame:
        """Return the table of `to_frame`, with the labels in its index."""
        return self.to_frame(level).set_index([*self._labels(self._groups)])

    def _labels(self, groups: pd.Index | None) -> dict[Any, Any]:
        """Return the columns that identify each effect in the tidy table, by name.

        If a column of `at` or `by` has a name that the table already uses, it gets a trailing
        underscore.
        """
        outputs = self._outputs if len(self._outputs) > 1 else None
        axes = [axis for axis in (*self._at, groups, outputs) if axis is not None]
        terms, *places = np.indices([len(self._terms), *map(len, axes)]).reshape(len(axes) + 1, -1)
        inputs, contrasts = zip(*(self._terms[i] for i in terms))
        columns: dict[Any, Any] = {"input": inputs, "contrast": contrasts}
        for axis, own in zip(axes, places):
            for level, name in enumerate(axis.names):
                name = "group" if name is None else name
                while name in (*columns, *_STATISTICS):
                    name = f"{name}_"
                columns[name] = axis.get_level_values(level)[own]
        return columns


def count_failures(refits: Array, values: Array) -> int:
    """Return the number of refits that have NaN for an effect that the original model has."""
    return int((np.isnan(refits) & ~np.isnan(values)).any(axis=(1, 2, 3, 4)).sum())
