"""What a study has that its file lacks, where the file may also have what the study lacks.

An evaluation's values form a history: the first, and any corrections. Two copies fit together if,
for each evaluation, the longer history passes through the latest value of the shorter.
"""

from collections.abc import Iterable

import numpy as np

from skbv._typing import Array
from skbv.study.jobs import Entry, Request
from skbv.study.log import SAME, are_alike
from skbv.study.store.file import File


def unsaved(requests: Iterable[Request], file: File) -> tuple[dict[Request, list[Entry]], set[int]]:
    """Return the entries that the file lacks, by request, and the jobs of which it has more.

    Raise `CheckpointError` if it has other points or values.
    """
    unmatched = {(request.key, request.start): request for request in requests}
    news, behind = {}, set()
    for theirs in file.all_requests():
        ours = unmatched.pop((theirs.key, theirs.start), None)
        if ours and not are_alike(ours, theirs):
            raise file.error("holds other points for the same ids. Use another path.")
        if ours and (later := _later_entries(ours, theirs, file)):
            news[ours] = later
        if not ours or _later_entries(theirs, ours, file):
            behind.update([theirs.key, *theirs.rows.tolist()])
    return news | {request: request.entries for request in unmatched.values()}, behind


def agree(ours: Array, theirs: Array) -> Array:
    """Return the ``(n,)`` mask of the ``(n, outputs)`` values that agree. All failures do."""
    close = np.isclose(ours, theirs, rtol=SAME, atol=0)
    return np.all(close | ~(np.isfinite(ours) | np.isfinite(theirs)), axis=1)


def _later_entries(request: Request, other: Request, file: File) -> list[Entry]:
    """Return the parts of a request's entries that come after the end of the other's history."""
    lead, later = np.zeros(request.size, int), []  # The lead is in values for each evaluation.
    for entry in other.entries:
        lead[entry.offsets] -= 1
    for entry in request.entries:
        lead[entry.offsets] += 1
        level, ahead = entry.take(lead[entry.offsets] == 0), entry.take(lead[entry.offsets] > 0)
        if not agree(level.values, other.values[level.offsets]).all():
            raise file.error("holds other values for the same ids. Use another path.")
        if len(ahead.offsets):
            later.append(ahead)
    return later
