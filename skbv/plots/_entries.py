"""An estimate as a table of entries to draw, and how the user's labels choose among them."""

import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.results.chain_rule import UNSTABLE
from skbv.results.estimate import Elasticities, Estimate

_FIRM = 2  # Chance puts no entry so many half-widths from 0, even among many.


def entries(result: Estimate, level: float) -> pd.DataFrame:
    """Return `Estimate.to_frame` with the diagnostics, and with these further columns.

    - ``margin`` is the half-width of the interval, or NaN if that is infinite.
    - ``is_clear`` is True if the interval excludes 0.
    - ``firm`` is the value if it is so far from 0 that the scale must show it, and else NaN. An
      elasticity has none, since a small one should look small.
    - ``gap`` says why an entry has no value or no bounds, and is empty for the others.
    """
    if not isinstance(result, Estimate):
        raise TypeError(f"result must be an Estimate; got {type(result).__name__}.")
    table = result.to_frame(level).assign(**result.diagnostics)
    value, margin = table["value"], margins(table)
    are_elasticities = isinstance(result, Elasticities)
    means = np.ravel(result.output)
    has_mean = np.isfinite(means).repeat(len(table) // len(means))
    reasons = {
        "": margin.notna(),
        "no bounds: the composed function may be undefined": table["warning"].str.contains(
            UNSTABLE, regex=False
        ),
        "no bounds: too little evidence": value.notna(),
        "no elasticity: the mean cannot be told from 0": has_mean & are_elasticities,
    }
    return table.assign(
        margin=margin,
        is_clear=abs(value) > margin,
        firm=np.nan if are_elasticities else value.where(abs(value) > _FIRM * margin),
        gap=np.select([*reasons.values()], [*reasons], "no estimate: too few runs succeeded"),
    )


def margins(table: pd.DataFrame) -> pd.Series:
    """Return the half-widths of a table's intervals, with NaN for those that are infinite."""
    return (table["high"] - table["value"]).replace(np.inf, np.nan)


def gaps(reasons: Iterable[str]) -> list[str]:
    """Return the distinct reasons in a ``gap`` column."""
    return [reason for reason in dict.fromkeys(reasons) if reason]


def parts(label: Any) -> tuple[Any, ...]:
    """Return a label as a tuple, with one part for each level of its index."""
    return label if isinstance(label, tuple) else (label,)


def matching(labels: Iterable[Any], key: Any, name: str) -> Array:
    """Return a mask of the labels that begin with the setting ``name=key``. None matches all."""
    start = () if key is None else parts(key)
    found = np.array([parts(label)[: len(start)] == start for label in labels])
    if not found.any():
        choices = reprlib.repr(list(dict.fromkeys(labels)))
        raise ValueError(f"Nothing to draw for {name}={key!r}; use one of {choices}.")
    return found


def quantity(result: Estimate) -> str:
    """Return what the values are, for the label of an axis."""
    if isinstance(result, Elasticities):
        return "elasticity"
    if result._layout.symmetric:
        return "second derivative"
    return "estimate" if result._x is None else "slope"


def interval(result: Estimate, level: float) -> str:
    """Return what the intervals are, for the label of an axis."""
    return f"{100 * level:g}% interval{'' if result.covers_bias else ' (noise only)'}"
