"""A result as it prints: a caption, a table, and notes below it."""

from html import escape

import pandas as pd

_DIGITS = "{:.4g}".format


def as_text(caption: str, table: pd.DataFrame, notes: list[str], most: int | None = None) -> str:
    return "\n".join([caption, table.to_string(float_format=_DIGITS, max_rows=most), *notes])


def as_html(caption: str, table: pd.DataFrame, notes: list[str], most: int | None = None) -> str:
    """Users' labels stay text."""
    above, *below = (f"<p>{escape(text)}</p>" for text in [caption, *notes])
    body = table.to_html(float_format=_DIGITS, max_rows=most, escape=True)
    return f"<div>{above}{body}{''.join(below)}</div>"
