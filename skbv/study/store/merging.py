"""Adding a study to a file that may hold an earlier, a later or another copy's part of it."""

import numpy as np

from skbv._typing import Array
from skbv.study.store.journal import Journal, News
from skbv.study.store.requests import Entry, Request

SAME = 1e-12  # CSV and Excel keep about 15 digits


def add_unsaved(news: News, journal: Journal, row: int, requests: list[Request]) -> bool:
    """Add what the file lacks of this row. Returns whether it has anything that these lack."""
    on_file = list(journal.requests(row))
    is_ahead = len(on_file) > len(requests)
    for ours, theirs in zip(requests, on_file):
        entries, has_more = _unsaved(ours, theirs, journal)
        news.entries += [(row, ours.start, entry) for entry in entries]
        is_ahead |= has_more
    for ours in requests[len(on_file) :]:
        news.requests.append(ours)
        news.entries += [(row, ours.start, entry) for entry in ours.entries]
    return is_ahead


def agree(ours: Array, theirs: Array) -> Array:
    """For each line of values. All failures are alike."""
    close = np.isclose(ours, theirs, rtol=SAME, atol=0)
    return np.all(close | ~(np.isfinite(ours) | np.isfinite(theirs)), axis=1)


def _unsaved(ours: Request, theirs: Request, journal: Journal) -> tuple[list[Entry], bool]:
    """Our entries that the file lacks, and whether it has some that we lack.

    Each evaluation's values form a history, and one side's must begin with the other's.
    """
    same_place = ours.start == theirs.start and ours.batch.points.shape == theirs.batch.points.shape
    if not (same_place and np.allclose(ours.asked, theirs.asked, SAME, 0, equal_nan=True)):
        raise journal.error("holds other points for the same ids. Use another path.")
    n_ours, n_theirs = (_n_values(request) for request in (ours, theirs))
    shared = np.minimum(n_ours, n_theirs)
    (our_values, unsaved), (their_values, _) = (_split(r, shared) for r in (ours, theirs))
    comparable = our_values.shape == their_values.shape or 1 in (
        our_values.shape[1],
        their_values.shape[1],
    )
    if not (comparable and agree(our_values, their_values).all()):
        raise journal.error("holds other values for the same ids. Use another path.")
    return unsaved, bool((n_theirs > n_ours).any())


def _n_values(request: Request) -> Array:
    offsets = np.concatenate([np.empty(0, int), *(entry.offsets for entry in request.entries)])
    return np.bincount(offsets, minlength=request.size)


def _split(request: Request, n_values: Array) -> tuple[Array, list[Entry]]:
    """Each evaluation's value after it was told so many times, and the entries after that."""
    values, seen, later = np.full_like(request.values, np.nan), np.zeros_like(n_values), []
    for entry in request.entries:
        is_later = seen[entry.offsets] >= n_values[entry.offsets]
        values[entry.offsets[~is_later]] = entry.values[~is_later]
        later += [entry.part(is_later)] if is_later.any() else []
        seen[entry.offsets] += 1
    return values, later
