"""Signs that a numeric d does not suit the function, and the warnings that they lead to.

Each output of each entry gets the code of at most one sign, or else 0.
"""

import numpy as np

from skbv._typing import Array
from skbv.estimators.design import Design
from skbv.results.grouping import group_rows

MISFIT, ROUGH, REPEATED, FLAT = 1, 2, 3, 4
_WARNINGS = {
    MISFIT: (
        "The quotients for {name} do not fit theta + B * step**{q1:g}, so the risk ratio does not "
        "hold and the interval may not cover. The widest steps are probably too wide: lower d or "
        "K, raise n0, or use AdaptiveFD. If the function is rounded or otherwise rough, raise d "
        "instead."
    ),
    ROUGH: (
        "The quotients for {name} vary with the step as a rough function's do, and most at the "
        "narrowest steps. Rounding, a solver's tolerance or a fixed seed would do that, and the "
        "estimate may be far off. Raise d, or use d='auto'."
    ),
    REPEATED: (
        "The oracle repeats exactly, so runs at one step of {name} are no more evidence than one, "
        "and the interval leaves out both the bias and any rounding, solver tolerance or fixed "
        "seed. Use d='auto', or skbv.gradient."
    ),
    FLAT: (
        "Moving {name} never changed the output. It may have no effect, or only a rare one; or "
        "every step stayed on one tread of a staircase. Then raise d or use d='auto', or if it is "
        "a whole number, name it in integrality."
    ),
}
_MOST_NAMED = 5  # entries in one warning
_GLANCE = 64  # Nearly every noisy oracle shows its noise within so many runs.


def repeats_agree(so_far: Array | None, points: Array, values: Array) -> Array | None:
    """Return, for each output, whether equal points have always given equal values.

    `so_far` is the answer for the earlier runs. It is None until two points have been equal. The
    first evaluations of the runs are compared with each other, then their second ones, and so on.
    """
    for n_runs in sorted({min(_GLANCE, len(points)), len(points)}):
        if so_far is not None and not so_far.any():
            break
        offsets = points[:n_runs] - points[0]
        # Sorting by one irregular mixture of the inputs brings equal points together.
        order = np.argsort(offsets @ np.sqrt(np.arange(2, 2 + points.shape[2])), axis=0)
        in_order = order, np.arange(points.shape[1])
        is_repeat = ~np.diff(offsets[in_order], axis=0).any(axis=2)
        if len(changes := np.diff(values[in_order], axis=0)[is_repeat]):
            so_far = ~(np.abs(changes) > 0).any(axis=0) & (so_far is None or so_far)
    return so_far


def unmoved(design: Design, is_flat: Array, responds: Array | bool) -> Array:
    """Return which of the ``(..., k, entries)`` with quotients of 0 may be on a staircase's tread.

    `responds` says, for ``(..., k, p)``, whether the values changed with an input's step.
    """
    if design.site.crn and design.strategy.derivative > 1:  # Any straight function is then flat.
        return np.zeros_like(is_flat)
    # In a Jacobian, it is no surprise that an input moves some outputs and not others.
    is_constant = is_flat.all(axis=-1, keepdims=True, where=~design.is_integer_entry)
    is_flat = is_flat & (is_flat.all(axis=-2, keepdims=True) | is_constant)
    responds = np.broadcast_to(responds, (*is_flat.shape[:-1], len(design.d)))
    return is_flat & ~responds[..., design.entry_inputs].all(axis=-2)


def warning_texts(design: Design, codes: Array) -> Array:
    """Return the warning for each of the ``(..., k, entries)`` codes, or an empty text.

    A warning names all the entries of its row and group that have the same sign.
    """
    by_row = codes.reshape(-1, *codes.shape[-2:])
    texts = np.empty(by_row.shape, dtype=object)
    for rows in group_rows(by_row.reshape(len(by_row), -1)):
        of_row = np.empty(by_row.shape[1:], dtype=object)
        for schedule, _, entries in design.groups:
            own = by_row[rows[0]][:, entries]
            choices = [
                text.format(name=_names(design, entries[(own == code).any(axis=0)]), q1=schedule.q1)
                for code, text in _WARNINGS.items()
            ]
            of_row[:, entries] = np.array(["", *choices], dtype=object)[own]
        texts[rows] = of_row
    return texts.reshape(codes.shape)


def _names(design: Design, entries: Array) -> str:
    """Return the names of the first few entries, and the number of the others."""
    pairs = design.entry_inputs.T[entries[:_MOST_NAMED]]
    names = [" by ".join(dict.fromkeys(design.site.names[i] for i in pair)) for pair in pairs]
    n_more = len(entries) - _MOST_NAMED
    return ", ".join(names) + (f" and {n_more} more" if n_more > 0 else "")
