"""The progress bar for long work, and the rule by which ``progress="auto"`` shows it."""

import sys

from tqdm import tqdm

QUIET_SECONDS = 2.0  # Under "auto", no bar appears until the work has taken this long.


def progress_bar(
    progress: bool | str, total: int, unit: str = " evaluations", initial: int = 0
) -> tqdm:
    """Return a bar that counts up to `total`, and that is shown if `progress` is True.

    Under ``"auto"`` it is shown only in a terminal or a notebook, and only after `QUIET_SECONDS`. A
    caller that has already waited that long passes the count so far as `initial`, and the bar then
    appears at once.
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
