"""The warnings of a weighted sum, in words."""

import numpy as np

from skbv._typing import Array
from skbv.estimators.weighted_sum.design import Design
from skbv.results.rows import group_rows

_MOST_NAMED = 5  # inputs in one warning

_MISFIT = (
    "The quotients for {name} do not fit theta + B * step**{q1:g}, so the risk ratio does not hold "
    "and the interval may not cover. The widest steps are probably too wide: lower d or K, raise "
    "n0, or use AdaptiveFD. If the function is rounded or otherwise rough, raise d instead."
)
_ROUGH = (
    "The quotients for {name} vary with the step as a rough function's do, and most at the "
    "narrowest steps. Rounding, a solver's tolerance or a fixed seed would do that, and the "
    "estimate may be far off. Raise d, or use d='auto'."
)
_FLAT = (
    "Moving {name} never changed the output. It may have no effect, or only a rare one; or every "
    "step stayed on one tread of a staircase. Then raise d or use d='auto', or if it is a whole "
    "number, name it in integrality."
)
_REPEATED = (
    "The oracle repeats exactly, so runs at one step of {name} are no more evidence than one, and "
    "the interval leaves out both the bias and any rounding, solver tolerance or fixed seed. Use "
    "d='auto', or skbv.gradient."
)


def warning_texts(design: Design, signs: Array) -> Array:
    """For ``(..., k, entries)`` signs: 0 for none, then misfit, rough, repeated and flat."""
    by_row = signs.reshape(-1, *signs.shape[-2:])
    alike = group_rows(by_row.reshape(len(by_row), -1))
    if len(alike) == 1:
        return np.broadcast_to(_at_one_row(design, by_row[0]), signs.shape)
    texts = np.empty(signs.shape, dtype=object)
    for rows in alike:
        texts[rows] = _at_one_row(design, signs[rows[0]])
    return texts


def _at_one_row(design: Design, signs: Array) -> Array:
    texts = np.full(signs.shape, "", dtype=object)
    for _, entries, schedule, _ in design.groups if signs.any() else ():
        own, said = signs[:, entries], [""]
        for number, text in enumerate((_MISFIT, _ROUGH, _REPEATED, _FLAT), start=1):
            names = [_entry_name(design, entry) for entry in entries[(own == number).any(axis=0)]]
            more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            said.append(
                text.format(name=", ".join(names[:_MOST_NAMED]) + more, q1=schedule.bias_order)
            )
        texts[:, entries] = np.array(said, dtype=object)[own]
    return texts


def _entry_name(design: Design, entry: int) -> str:
    return " by ".join(dict.fromkeys(design.site.names[i[entry]] for i in design.entry_inputs))
