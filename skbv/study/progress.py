"""The progress bar."""

import sys

from tqdm import tqdm

QUIET_SECONDS = 2.0  # Under "auto" no bar appears before this.


def progress_bar(
    progress: bool | str, total: int, unit: str = " evaluations", initial: int = 0
) -> tqdm:
    """Return a bar. Under ``"auto"`` it appears only on long work, and if someone is watching.

    Work of which an `initial` part is done has already proved long.
    """
    if progress not in ("auto", True, False):
        raise ValueError(f"progress must be 'auto', True or False; got progress={progress!r}.")
    if progress != "auto":
        return tqdm(total=total, unit=unit, disable=not progress)
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    delay = 0 if initial else QUIET_SECONDS
    return tqdm(
        total=total, unit=unit, initial=initial, disable=not watched, delay=delay, leave=False
    )
