"""An estimate's entries, chosen by label."""

import reprlib
from typing import Any

import numpy as np
import pandas as pd

from skbv._typing import Array
from skbv.results.chain_rule import UNSTABLE
from skbv.results.estimate import Elasticities, Estimate

_FIRM = 2  # half-widths from 0, which chance does not reach even among many entries


def entries(result: Estimate, level: float) -> pd.DataFrame:
    """`Estimate.to_frame`, with ``is_clear`` for the entries that noise cannot explain.

    An entry that ``must_show`` is so far from 0 that it gets a logarithmic scale, if it could not
    be seen otherwise. No elasticity does, since a small one should look small.
    ``gap`` says why an entry has no value or no bounds, and is empty for the others.
    """
    if not isinstance(result, Estimate):
        raise TypeError(f"result must be an Estimate; got {type(result).__name__}.")
    table = result.to_frame(level)
    is_firm = table["value"].abs() > _FIRM * (table["high"] - table["value"])
    return table.assign(
        is_clear=(table["low"] > 0) | (table["high"] < 0),
        must_show=is_firm & (not isinstance(result, Elasticities)),
        gap=_gaps(result, table),
    )


def _gaps(result: Estimate, table: pd.DataFrame) -> Array | str:
    is_blank, is_whole = table["value"].isna(), np.isfinite(table["high"])
    if is_whole.all():
        return ""
    warnings = result.diagnostics["warning"]
    has_mean = np.isfinite(np.ravel(result.output)).repeat(len(table) // np.size(result.output))
    reasons = {
        "": is_whole,
        "no bounds: the composed function may be undefined": [UNSTABLE in w for w in warnings],
        "no elasticity: the mean cannot be told from 0": (
            is_blank & has_mean & isinstance(result, Elasticities)
        ),
        "no estimate: too few runs succeeded": is_blank,
    }
    conditions = [np.asarray(where, bool) for where in reasons.values()]
    return np.select(conditions, list(reasons), "no bounds: too little evidence")


def gaps(reasons: Any) -> list[str]:
    """The distinct ones, as lines for an axis."""
    return [reason for reason in pd.unique(np.ravel(reasons)) if reason]


def matching(labels: list[tuple[Any, ...]], key: Any, name: str) -> tuple[Array, int]:
    """Which labels begin with `key`, which is one part or a tuple of them; and how many it has."""
    parts = key if isinstance(key, tuple) else (key,)
    found = np.array([label[: len(parts)] == parts for label in labels], bool)
    if not found.any():
        choices = [label[0] if len(label) == 1 else label for label in dict.fromkeys(labels)]
        raise ValueError(f"Nothing to draw for {name}={key!r}; use one of {reprlib.repr(choices)}.")
    return found, len(parts)


def tuples(index: pd.Index) -> list[tuple[Any, ...]]:
    return [label if isinstance(label, tuple) else (label,) for label in index]


def quantity(result: Estimate) -> str:
    """What the values are, for an axis."""
    if isinstance(result, Elasticities):
        return "elasticity"
    if result._layout.symmetric:
        return "second derivative"
    return "estimate" if result._x is None else "slope"


def interval(result: Estimate, level: float) -> str:
    return f"{100 * level:g}% interval{'' if result.covers_bias else ' (noise only)'}"
