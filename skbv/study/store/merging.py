"""Working out what `Study.save` must add to a file that already holds part of the same study.

The file may also hold values that the study lacks, if another copy of the study was saved there.
The two are compared request by request, where a *request* is a batch of points with the values that
have arrived, and each of its *entries* holds some values that arrived together.

The successive values of one evaluation form its *history*: the first value, and any corrections.
Suppose that one copy has m values for an evaluation, and the other has at least m. The copies are
compatible if their m-th values agree, and the values after the m-th are those that one copy lacks.
"""

from collections.abc import Iterable

import numpy as np

from skbv._typing import Array
from skbv.study.jobs import Entry, Request
from skbv.study.log import SAME, are_alike
from skbv.study.store.file import File


def unsaved(requests: Iterable[Request], file: File) -> tuple[dict[Request, list[Entry]], set[int]]:
    """Return the entries that the file lacks, by request, and where the file is ahead of the study.

    The second is a set with the key of each job, and each of its rows of x, for which the file has
    points or values that the study lacks. The study's results for those are out of date. Raise
    `CheckpointError` if the file has other points or values for the same evaluations.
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
    """Return which of n evaluations agree, given two ``(n, outputs)`` arrays of their values.

    Numbers may differ in their last digits, and any failure agrees with any other.
    """
    close = np.isclose(ours, theirs, rtol=SAME, atol=0)
    return np.all(close | ~(np.isfinite(ours) | np.isfinite(theirs)), axis=1)


def _later_entries(request: Request, other: Request, file: File) -> list[Entry]:
    """Return the parts of `request`'s entries that come after the end of the history in `other`.

    Raise `CheckpointError` if the two histories are not compatible.
    """
    # For each evaluation, `lead` is the number of values seen so far in `request`, less the number
    # in `other`. Where it reaches 0 the two must agree, and above 0 the value is new.
    lead, later = np.zeros(request.size, int), []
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
