"""Detect that the user's step factor d does not suit the function, and word the warnings.

The estimate is a weighted sum of difference quotients at steps proportional to d. `Totals` gives
each of k outputs and each *entry* (a derivative in one input, or in a Hessian's pair of inputs) one
of these codes, or 0 if nothing is wrong:

- MISFIT: the quotients do not follow the assumed power of the step.
- ROUGH: they vary irregularly with the step, as they do if the output is rounded.
- REPEATED: the oracle has no noise and all runs have one step, so their scatter shows no error.
- FLAT: every quotient is 0, as when no step leaves a flat stretch of a rounded output.

In shapes, p counts inputs, and dots stand for an axis of points if many are fitted at once.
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
_MOST_NAMED = 5  # A warning names at most this many entries.
# Nearly every noisy oracle shows its noise within this many runs, so they are compared first.
_GLANCE = 64


def repeats_agree(so_far: Array | None, points: Array, values: Array) -> Array | None:
    """Return, for each output, whether equal points have always given equal values.

    `points` is ``(runs, evaluations, p)`` and `values` is ``(runs, evaluations, ..., k)``. `so_far`
    is the result for the earlier runs, and the result is None until two points have been equal. The
    first evaluations of the runs are compared with each other, then their second ones, and so on.
    """
    for n_runs in sorted({min(_GLANCE, len(points)), len(points)}):
        if so_far is not None and not so_far.any():
            break
        offsets = points[:n_runs] - points[0]
        # Sorting by one linear combination of the inputs, with irregular coefficients, brings equal
        # points together.
        order = np.argsort(offsets @ np.sqrt(np.arange(2, 2 + points.shape[2])), axis=0)
        in_order = order, np.arange(points.shape[1])
        is_repeat = ~np.diff(offsets[in_order], axis=0).any(axis=2)
        if len(changes := np.diff(values[in_order], axis=0)[is_repeat]):
            so_far = ~(np.abs(changes) > 0).any(axis=0) & (so_far is None or so_far)
    return so_far


def unmoved(design: Design, is_flat: Array, responds: Array | bool) -> Array:
    """Return which of the entries that `is_flat` marks should get the code FLAT.

    `is_flat` is ``(..., k, entries)``, and marks those whose quotients were all 0. `responds` is
    ``(..., k, p)``, and marks where the values did change with an input's step, as they do about a
    symmetric minimum. A quotient of 0 is no cause for a warning there.
    """
    if design.site.crn and design.strategy.derivative > 1:
        # With common random numbers, any linear function has second differences of exactly 0.
        return np.zeros_like(is_flat)
    # An input may well move some outputs and not others. So an entry is suspect only if its input
    # moves no output, or if its output is moved by no real input.
    is_constant = is_flat.all(axis=-1, keepdims=True, where=~design.is_integer_entry)
    is_flat = is_flat & (is_flat.all(axis=-2, keepdims=True) | is_constant)
    responds = np.broadcast_to(responds, (*is_flat.shape[:-1], len(design.d)))
    return is_flat & ~responds[..., design.entry_inputs].all(axis=-2)


def warning_texts(design: Design, codes: Array) -> Array:
    """Return the warning for each of the ``(..., k, entries)`` codes, or an empty text.

    A warning names the entries at its point that have the same code and the same schedule of steps.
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
