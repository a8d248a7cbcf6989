"""Finding the table among a file's rows: below titles, and between blank rows and notes."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from skbv.study.tables.names import folded, looks_like_id, trimmed
from skbv.study.tables.numbers import is_number
from skbv.study.tables.table import Table

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells

# The header is sought among this many rows that are not blank.
ROWS_SEARCHED = 1000
# A cell of text takes about 80 bytes while it is read, and all must fit in 4 GB.
MOST_FILE_CELLS = 20_000_000


def filled_width(cells: Sequence[Any]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(cells)
    while width and _is_blank(cells[width - 1]):
        width -= 1
    return width


def find_header(rows: list[Row], known: Collection[str]) -> int | None:
    """The position of the first row that has the most `known` names, or else the most words."""

    def merit(position: int) -> tuple[int, int]:
        cells = rows[position][1]
        if all(map(is_number, [*cells[:2], *cells[-2:]])):
            return 0, 0  # data, which may be too wide to look through
        n_words = sum(isinstance(c, str) and c.strip()[:1].isalpha() for c in cells)
        return count_known(cells, known), n_words * (2 * n_words > filled_width(cells) - 1)

    best = max(range(len(rows)), key=merit, default=None)
    return best if best is not None and any(merit(best)) else None


def count_known(cells: Sequence[Any], known: Collection[str]) -> int:
    words = [cell for cell in cells if isinstance(cell, str) and not is_number(cell)]
    return sum(folded(word) in known or looks_like_id(word) for word in words)


def build_table(
    header: Row, rows: Iterable[Row], where: str, *, has_gaps: bool, may_group_by_point: bool
) -> Table:
    """The rows below `header`. Unless the format `has_gaps`, a missing cell shifts the others."""
    header_place, header_cells = header
    names = ["" if _is_blank(cell) else cell for cell in header_cells[: filled_width(header_cells)]]
    width, places = len(names), []
    cells: list[Any] = []
    repeat = [trimmed(name) for name in names]

    def refusal(place: int, problem: str) -> ValueError:
        return Table([], [], np.array([place]), where).refusal(0, problem)

    for place, row in rows:
        if place <= header_place:
            if sum(map(is_number, row)) >= max(2, sum(name != "" for name in names)):
                raise refusal(place, "holds numbers above the header. Put the header first.")
            continue
        if len(row) != width:
            if not any(map(is_number, row)):
                continue  # a note
            if filled_width(row) > width or (len(row) < width and not has_gaps):
                raise refusal(
                    place,
                    f"has {filled_width(row)} cells, but the header {names} has {width}. Look for "
                    "a missing cell, or for a separator inside a name or a number.",
                )
            row = [*row[:width], *[""] * (width - len(row))]
        if row[0] == names[0] and [trimmed(cell) for cell in row] == repeat:
            continue  # files that were joined end to end
        places.append(place)
        cells.extend(row)
        if len(cells) > MOST_FILE_CELLS:
            raise refusal(place, f"is past the limit of {MOST_FILE_CELLS:,} cells. Split the file.")
    grid = np.array(cells, dtype=np.object_).reshape(-1, width)
    return Table(
        names, list(grid.T), np.array(places, int), where, may_group_by_point=may_group_by_point
    )


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())
