"""What one log has that another lacks, where both may hold parts of the same study."""

from collections.abc import Callable

import numpy as np

from skbv._typing import Array
from skbv.study.jobs import Entry, Request
from skbv.study.log import Log

SAME = 1e-12  # CSV and Excel keep about 15 digits


def unsaved(
    log: Log, file: Log, error: Callable[[str], Exception]
) -> tuple[list[Request], list[tuple[Request, Entry]], set[int]]:
    """The requests and entries that the file lacks, and the jobs of which it has more.

    Each evaluation's values form a history, and one side's must begin with the other's.
    """
    requests, entries, behind = [], [], set()
    for key, own in log.by_key.items():
        on_file = list(file.requests(key))
        is_behind = len(on_file) > len(own)
        for ours, theirs in zip(own, on_file):
            if not are_alike(ours, theirs):
                raise error("holds other points for the same ids. Use another path.")
            n_ours, n_theirs = _n_values(ours), _n_values(theirs)
            shared = np.minimum(n_ours, n_theirs)
            (our_values, later), (their_values, _) = _split(ours, shared), _split(theirs, shared)
            if not agree(our_values, their_values).all():
                raise error("holds other values for the same ids. Use another path.")
            entries += [(ours, entry) for entry in later]
            is_behind |= bool((n_theirs > n_ours).any())
        requests += own[len(on_file) :]
        entries += [(ours, entry) for ours in own[len(on_file) :] for entry in ours.entries]
        if is_behind:
            behind |= {key, *on_file[0].rows.tolist()}
    return requests, entries, behind


def are_alike(ours: Request, theirs: Request) -> bool:
    """To the last digits, in which machines may differ."""
    return (
        (ours.start, ours.batch.points.shape) == (theirs.start, theirs.batch.points.shape)
        and np.array_equal(ours.rows, theirs.rows)
        and np.array_equal(ours.sizes, theirs.sizes)
        and np.allclose(ours.asked, theirs.asked, SAME, 0, equal_nan=True)
    )


def agree(ours: Array, theirs: Array) -> Array:
    """For each line of values. All failures are alike."""
    close = np.isclose(ours, theirs, rtol=SAME, atol=0)
    return np.all(close | ~(np.isfinite(ours) | np.isfinite(theirs)), axis=1)


def _n_values(request: Request) -> Array:
    offsets = np.concatenate([np.empty(0, int), *(entry.offsets for entry in request.entries)])
    return np.bincount(offsets, minlength=request.size)


def _split(request: Request, n_values: Array) -> tuple[Array, list[Entry]]:
    """Each evaluation's value after it was told so many times, and the entries after that."""
    values, seen, later = np.full_like(request.values, np.nan), np.zeros_like(n_values), []
    for entry in request.entries:
        is_later = seen[entry.offsets] >= n_values[entry.offsets]
        values[entry.offsets[~is_later]] = entry.values[~is_later]
        if is_later.any():
            arrays = entry.offsets, entry.values, entry.points, entry.seeds
            parts = (None if array is None else array[is_later] for array in arrays)
            later.append(Entry(*parts, in_calls=entry.in_calls))  # type: ignore[arg-type, misc]
        seen[entry.offsets] += 1
    return values, later
