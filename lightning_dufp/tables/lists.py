"""Lists with one entry for each position: lines of text, JSON, or one column of a table."""

import csv
import io
import re
from collections.abc import Sequence

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.tables.cells import folded, whole_numbers
from lightning_dufp.tables.grid import ZIP, Grid, IsHeader, find_grids, header_in, long_cells
from lightning_dufp.tables.text import parse_json, read_bytes, readings

_TEXTS = ("text", "texts", "sentence", "image", "images", "path", "paths", "file", "filename", "file_name")
_COLUMNS = {
    "ids": ("id", "ids", "name", "path", "file", "filename", "file_name"),
    "class_names": ("class_name", "class_names", "name", "class", "label"),
}
_POSITIONS = ("index", "position", "", "unnamed: 0")  # The last two are what pandas calls its index.


def read_entries(path: str, column: str | None, purpose: str, size: int | None) -> Sequence[object]:
    """``purpose`` says which column is usual. ``size``, if known, tells a header from a first entry."""
    data, suffix = read_bytes(path), files.suffix_of(path)
    names = (folded(column),) if column else (purpose, *_COLUMNS.get(purpose, _TEXTS))
    if data.startswith(ZIP):
        return _column(data, path, names)
    text, guessed = next(readings(data, path))
    if guessed:  # Unlike a sheet, a list has nothing to check a code page against.
        raise DuFPError(f"{path} is not UTF-8 or UTF-16, so its letters are uncertain. Save it as UTF-8.")
    if suffix in (".json", ".jsonl"):
        if not isinstance(entries := parse_json(text, path), list):
            raise DuFPError(f"{path} must hold one JSON list. From pandas, write `json.dumps(column.tolist())`.")
        return entries
    if not text.strip():
        raise DuFPError(f"{path} is empty. Give a list with one entry a line.")
    lines = [line.strip() for line in re.split(r"\r\n|\r|\n", text.rstrip())]
    is_table, starts_with_name = suffix in (".csv", ".tsv"), folded(lines[0]) in names
    if starts_with_name and len(lines) == size and not column:  # A class or a word may be called "text" too.
        warn(f"The first line of {path}, {lines[0]!r}, is taken as an entry. If it is a header, an entry is missing.")
    elif is_table and (
        column or starts_with_name or header_in(text, lambda row: len(row) > 1 and _has_one_of(names)(row))
    ):
        return _column(data, path, names)
    elif starts_with_name and size is None:
        raise header_error(path, lines[0])
    return (_single_cells(text, path) if is_table else None) or lines


def header_error(path: str, line: str) -> DuFPError:
    return DuFPError(
        f"The first line of {path}, {line[:40]!r}, looks like a header, which would shift every entry by one. Remove "
        "it. If it is a real entry, give a JSON list."
    )


def _has_one_of(names: tuple[str, ...]) -> IsHeader:
    return lambda header: any(name in header for name in names)


def _column(data: bytes, path: str, names: tuple[str, ...]) -> list[str]:
    grid = next(find_grids(data, path, _has_one_of(names)), None)
    if grid is None:
        raise DuFPError(f"{path} has no column called `{names[0]}`. Name the right one, as in {path}:COLUMN.")
    _require_in_order(grid, path)
    at = grid.header.index(next(name for name in names if name in grid.header))
    # An empty text has a position too.
    rows = sorted((dict(zip(grid.lines, grid.rows, strict=True)) | grid.left_out).items())
    while rows and not any(rows[-1][1]):
        rows.pop()
    return [row[at].strip() for _, row in rows]


def _require_in_order(grid: Grid, path: str) -> None:
    """Shuffled row numbers could be the pool's positions, or be left over from before a shuffle."""
    for name in set(_POSITIONS) & set(grid.header):
        numbers = [whole_numbers(cell) for cell in grid.column(name)]
        if all(numbers) and numbers != sorted(numbers):
            raise DuFPError(
                f"The row numbers in {path} are out of order, so it is unclear which row is which input. Put the rows "
                f"in the order of the data set, and remove {f'the column `{name}`' if name else 'the unnamed column'}."
            )


def _single_cells(text: str, path: str) -> list[str] | None:
    """The cells of a table with one column, without their quotation marks. None for bare lines of text."""
    for delimiter in ";\t,":
        try:
            with long_cells():
                rows = list(csv.reader(io.StringIO(text.rstrip(), newline=None), delimiter=delimiter, strict=True))
        except csv.Error:
            rows = None
        if rows and len(widths := {len(row) for row in rows if row}) == 1 and min(widths) > 1:
            raise DuFPError(f"{path} has several columns. Give them a header, and name one, as in {path}:COLUMN.")
    return ["".join(row).strip() for row in rows] if rows and all(len(row) <= 1 for row in rows) else None
