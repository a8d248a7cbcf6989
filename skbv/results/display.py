"""How a result prints, as text in a terminal and as HTML in a notebook.

`Estimate` and `MarginalEffects` inherit from `Printable`, and supply only `_summary`.
"""

from html import escape
from typing import ClassVar

import pandas as pd

_DIGITS = "{:.4g}".format


class Printable:
    """A result that prints as a caption, a table, and notes below it."""

    _most_lines: ClassVar[int | None] = None  # The middle of a longer table is left out.

    def _summary(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the caption, the table and the notes."""
        raise NotImplementedError

    def __repr__(self) -> str:
        caption, table, notes = self._summary()
        body = table.to_string(float_format=_DIGITS, max_rows=self._most_lines)
        return "\n".join([caption, body, *notes])

    def _repr_html_(self) -> str:
        """Return the summary as HTML. It is escaped, so the user's labels cannot act as markup."""
        caption, table, notes = self._summary()
        body = table.to_html(float_format=_DIGITS, max_rows=self._most_lines, escape=True)
        above, *below = (f"<p>{escape(text)}</p>" for text in [caption, *notes])
        return f"<div>{above}{body}{''.join(below)}</div>"
