"""Recognizing a column's name after a trip through a file."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def trimmed(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).strip().strip("\ufeff").strip()


def folded(name: Any) -> str:
    return trimmed(name).casefold()


def is_unnamed(name: Any) -> bool:
    return not trimmed(name) or str(name).startswith("Unnamed: ")


def looks_like_id(name: Any) -> bool:
    """Such as run_id, RunID or "job id"; but not grid."""
    words = [word.lower() for word in _WORD.findall(str(name))]
    return words[-1:] == ["id"] or words[:1] == ["id"] or folded(name) in ("runid", "jobid")


def assign(wanted: Iterable[Any], names: list[Any]) -> dict[Any, int]:
    """The column of each wanted name that has one.

    Exact matches are served first, so that an output ``A`` is not taken for an input ``a``.
    """
    wanted, found, free = list(wanted), {}, dict(enumerate(names))
    for key in (str, trimmed, folded):
        columns: dict[str, list[int]] = {}
        for column, name in free.items():
            columns.setdefault(key(name), []).append(column)
        for name in wanted:
            matches = [] if name in found else columns.pop(key(name), [])
            if len(matches) > 1:
                raise ValueError(
                    f"The table repeats a column: {[names[column] for column in matches]}. Keep "
                    "one of each. Nothing was recorded."
                )
            if matches:
                found[name] = matches[0]
                del free[matches[0]]
    return found
