"""What `marginal_effects` returns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skbv._checks import check_level
from skbv._typing import Array
from skbv.effects.table import Table
from skbv.inputs.labels import product
from skbv.results.display import Printable

_FIGURES = ["value", "stderr", "low", "high"]


class Rows(NamedTuple):
    """What the averages were made of."""

    effects: Array  # (m, n_terms, n_cells, k)
    groups: Array  # (m,)
    table: Table


class MarginalEffects(Printable):
    """Average marginal effects with their intervals. `marginal_effects` makes these.

    It prints as a table, with lines below that say what the intervals cover.

    Attributes
    ----------
    n_refits : int
        The bootstrap samples that were drawn; 0 without ``y``.
    n_failed : int
        Those that gave no value for some or all of the effects, and are left out of those.
    """

    def __init__(
        self,
        *,
        terms: list[tuple[Any, str]],
        at: list[pd.Index],
        groups: pd.Index | None,
        outputs: pd.Index,
        values: Array,
        refits: Array,
        dof: Array,
        title: str,
        notes: list[str],
        rows: Rows | None,
    ) -> None:
        # `values` has an entry for each term, value of `at`, group and output, in that order, and
        # so has each row of `refits`. `dof` has the degrees of freedom of each term's variance.
        self._terms, self._at, self._groups, self._outputs = terms, at, groups, outputs
        self._values, self._refits, self._dof = values, refits, dof
        self._title, self._notes, self._rows = title, notes, rows
        self.n_refits, self.n_failed = len(refits), count_failures(refits, values)

    @property
    def by_row(self) -> pd.DataFrame:
        """The effects that were averaged: a row for each of X's, and a column for each effect."""
        if self._rows is None:
            raise ValueError("A difference has no rows. Use the effects that it was taken from.")
        effects, _, table = self._rows
        columns = pd.MultiIndex.from_frame(pd.DataFrame(self._labels(None)))
        return pd.DataFrame(effects.reshape(len(effects), -1), table.index, columns)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A tidy table, with a row for each input, category, group and class.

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
        value, refits = self._values, np.ma.masked_invalid(self._refits)
        stderr = width = np.full(len(value), np.nan)
        level = check_level(level)
        if self.n_refits:
            n = self._dof.repeat(len(value) // len(self._dof)) + 1
            dof = np.minimum(refits.count(axis=0), n) - 1
            # The bootstrap's variance of a mean of n clusters is (n - 1) / n of the true one.
            variance = refits.var(axis=0, ddof=1) * n / np.ma.masked_less(n - 1, 1)
            stderr = np.where(np.isnan(value), np.nan, np.sqrt(variance.filled(np.inf)))
            width = stderr * special.stdtrit(dof.clip(1), (1 + level) / 2)
        figures = dict(zip(_FIGURES, [value, stderr, value - width, value + width]))
        return pd.DataFrame(self._labels(self._groups) | figures)

    def difference(self, a: Any, b: Any) -> MarginalEffects:
        """The effects in group `a` less those in group `b`, with intervals from the same refits.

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
        keys = product(self._at) if self._groups is None else self._groups
        signs = np.zeros(len(keys))
        for key, sign in (a, 1), (b, -1):
            if not (is_key := keys.isin([key])).any():
                raise ValueError(f"There is no group {key!r}; use one of {list(keys)}.")
            signs += sign * is_key
        both = np.vstack([self._values, self._refits])
        both = both.reshape(len(both), -1, len(keys), len(self._outputs))[:, :, signs != 0]
        values, *refits = (signs[signs != 0] @ both).reshape(len(both), -1)
        return MarginalEffects(
            terms=self._terms,
            at=[] if self._groups is None else self._at,
            groups=None,
            outputs=self._outputs,
            values=values,
            refits=np.reshape(refits, (-1, len(values))),
            dof=self._dof,
            title=f"{self._title}: {a} less {b}",
            notes=self._notes,
            rows=None,
        )

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        return self._title, self._display(), self._notes

    def _display(self) -> pd.DataFrame:
        table = self.to_frame()
        table = table.set_index(list(table.columns.drop(_FIGURES)))
        return table if self.n_refits else table[["value"]]

    def _labels(self, groups: pd.Index | None) -> dict[Any, Any]:
        """The columns that name the effects. A name that is taken gets an underscore."""
        outputs = self._outputs if len(self._outputs) > 1 else None
        axes = [axis for axis in (*self._at, groups, outputs) if axis is not None]
        terms, *places = np.indices([len(self._terms), *map(len, axes)]).reshape(len(axes) + 1, -1)
        columns = dict(zip(["input", "contrast"], map(list, zip(*(self._terms[i] for i in terms)))))
        for axis, own in zip(axes, places):
            for level, name in enumerate(axis.names):
                name = "group" if name is None else name
                name = f"{name}_" if name in (*columns, *_FIGURES) else name
                columns[name] = axis.get_level_values(level)[own]
        return columns


def count_failures(refits: Array, values: Array) -> int:
    return int((np.isnan(refits) & ~np.isnan(values)).any(axis=1).sum())
