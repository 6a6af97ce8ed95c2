"""Lists with one entry for each position: lines of text, JSON, one column of a table, or its rows."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.tables.cells import as_number, bare_number, folded, tidy, unprotect, whole_numbers
from lightning_dufp.tables.grid import ZIP, IsHeader, cell_text, find_grids, header_in, long_cells
from lightning_dufp.tables.text import parse_json, read_bytes, readings

_TEXTS = ("text", "texts", "sentence", "image", "images", "path", "paths", "file", "filename", "file_name")
_COLUMNS = {
    "ids": ("id", "ids", "name", "path", "file", "filename", "file_name"),
    "class_names": ("class_name", "class_names", "name", "class", "label"),
}
_POSITIONS = ("index", "position", "", "unnamed: 0")  # The last two are what pandas calls its index.
_IDS = ("id", "ids", "input_id", "name", "path", "file", "filename", "file_name")
_HEADERS = {
    *(*_TEXTS, *_IDS, "review", "reviews", "comment", "comments", "body", "content", "message", "tweet", "sentences"),
    *("question", "query", "utterance", "input", "inputs", "document", "title", "description", "caption", "url"),
    *("phrase", "data", "prompt", "post", "headline", "abstract", "img", "photo", "picture", "filepath", "0"),
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|-?inf|", re.IGNORECASE)
_ONE_WORD = re.compile(r"[^\W\d]+|0")

Ids = Sequence[Any] | None
Columns = dict[str, list[str]]


def read_entries(path: str, column: str | None, purpose: str, size: int | None, ids: Ids = None) -> Sequence[object]:
    """``purpose`` says which column is usual. ``size``, if known, tells a header from a first entry.

    Where the file names its entries by the inputs' ``ids``, they are put in that order.
    """
    entries, columns = _read(path, column, purpose, size)
    if ids is not None and (rows := _rows_by_id(columns, entries, ids, path)) is not None:
        return [entries[row] if row >= 0 else "" for row in rows]
    _require_in_order(columns, path, counted_ids=purpose not in _COLUMNS)
    return entries


def _read(path: str, column: str | None, purpose: str, size: int | None) -> tuple[Sequence[object], Columns]:
    """The entries in the file's order, and the columns that may say whose they are."""
    data, suffix = read_bytes(path), files.suffix_of(path)
    names = (folded(column),) if column else (purpose, *_COLUMNS.get(purpose, _TEXTS))
    takes_rows = not column and purpose not in _COLUMNS
    if data.startswith(ZIP):
        return _column(data, path, names, takes_rows)
    text, guessed = next(readings(data, path))
    if guessed:  # Unlike a sheet, a list has nothing to check a code page against.
        raise DuFPError(f"{path} is not UTF-8 or UTF-16, so its letters are uncertain. Save it as UTF-8.")
    if suffix in (".json", ".jsonl"):
        if not isinstance(entries := parse_json(text, path), list):
            raise DuFPError(f"{path} must hold one JSON list. From pandas, write `json.dumps(column.tolist())`.")
        return _records(entries, names, path, column is not None)
    if not text.strip():
        raise DuFPError(f"{path} is empty. Give a list with one entry a line.")
    lines = [line.strip() for line in re.split(r"\r\n|\r|\n", text.rstrip())]
    is_table, starts_with_name = suffix in (".csv", ".tsv"), folded(lines[0]) in names
    if starts_with_name and len(lines) == size and not column:
        _doubt_first_line(lines, path, named=True)
    elif is_table and (
        column or starts_with_name or header_in(text, lambda row: len(row) > 1 and _has_one_of(names)(row))
    ):
        return _column(data, path, names, takes_rows=False)
    elif is_table and takes_rows and (rows := _numbers(data, path)):
        return rows
    elif starts_with_name and size is None:
        raise header_error(path, lines[0])
    elif takes_rows and size in (None, len(lines)):
        _doubt_first_line(lines, path, named=folded(lines[0]) in _HEADERS)
    return (_single_cells(text, path) if is_table else None) or lines, {}


def _doubt_first_line(lines: list[str], path: str, named: bool) -> None:
    """A header with one entry missing has the right length. But a class, or an input, may be called "text" too."""
    words = sum(bool(_ONE_WORD.fullmatch(line) or line.isdecimal()) for line in lines[1:])
    is_odd = bool(_ONE_WORD.fullmatch(lines[0])) and len(lines) > 10 and words < (0.1 if named else 0.01) * len(lines)
    if is_odd and named:
        raise header_error(path, lines[0])
    if is_odd or (named and lines[0] != "0"):
        warn(f"The first line of {path}, {lines[0]!r}, is taken as an entry. If it is a header, an entry is missing.")


def header_error(path: str, line: str) -> DuFPError:
    return DuFPError(
        f"The first line of {path}, {line[:40]!r}, looks like a header, which would shift every entry by one. Remove "
        "it. If it is a real entry, give a JSON list."
    )


def _has_one_of(names: tuple[str, ...]) -> IsHeader:
    return lambda header: any(name in header for name in names)


def _records(entries: list[Any], names: tuple[str, ...], path: str, named: bool) -> tuple[list[Any], Columns]:
    if not entries or not all(isinstance(entry, Mapping) for entry in entries):
        if named:
            raise DuFPError(f"{path} is a plain list, with no field called `{names[0]}`. Leave the name out.")
        return entries, {}
    records = [{folded(key): value for key, value in entry.items()} for entry in entries]
    columns = {
        name: [cell_text(row.get(name)) for row in records] for name in (*_IDS, *_POSITIONS) if name in records[0]
    }
    if field := next((name for name in names if name in records[0]), None):
        return ["" if row.get(field) is None else row[field] for row in records], columns
    if named:
        raise DuFPError(f"{path} has no field called `{names[0]}`. Name one of {list(entries[0])[:10]}.")
    return entries, columns


def _column(data: bytes, path: str, names: tuple[str, ...], takes_rows: bool) -> tuple[Sequence[object], Columns]:
    grid = next(find_grids(data, path, _has_one_of(names)), None)
    if grid is None:
        if takes_rows and (table := _numbers(data, path)):
            return table
        raise DuFPError(f"{path} has no column called `{names[0]}`. Name the right one, as in {path}:COLUMN.")
    # An empty text has a position too.
    rows = [row for _, row in sorted((dict(zip(grid.lines, grid.rows, strict=True)) | grid.left_out).items())]
    while rows and not any(rows[-1]):
        rows.pop()
    columns = _by_name(grid.header, rows)
    return columns[next(name for name in names if name in columns)], columns


def _by_name(header: list[str], rows: list[list[str]]) -> Columns:
    return {name: [row[at].strip() for row in rows] for at, name in reversed(list(enumerate(header)))}


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(bare_number(cell)))


def _numbers(data: bytes, path: str) -> tuple[list[dict[str, str]], Columns] | None:
    """The rows of a table of features, which is one whose columns are mostly numbers."""
    try:
        grid = next(find_grids(data, path, lambda row: len(row) > 1 and not re.search("[;\t]", "".join(row))), None)
    except DuFPError:  # Lines of text, with commas here and there.
        return None
    if grid is None or not grid.rows:
        return None
    header, rows = grid.header, grid.rows
    counting = [str(number) for number in range(len(header))]
    # pandas numbers the columns that have no names.
    if all(map(_is_number, header)) and header not in (counting, ["", *counting[:-1]]):
        header, rows = counting, [header, *rows]
    elif header[0] and _is_number(header[0]) and not all(map(_is_number, header)) and header[:2] != counting[:2]:
        return None  # This is no header, and the rows are not plain features.
    shown = [at for at, name in enumerate(header) if name not in (*_IDS, *_POSITIONS, "label")]
    numeric = [at for at in shown if all(_is_number(row[at]) for row in rows[:100]) and any(row[at] for row in rows)]
    if 2 * len(numeric) <= len(shown):
        return None
    keys = [at for at, name in enumerate(header) if name in (*_IDS, *_POSITIONS)]
    columns = _by_name([header[at] for at in keys], [[row[at] for at in keys] for row in rows])
    return [{header[at]: row[at].strip() for at in shown} for row in rows], columns


def _rows_by_id(columns: Columns, entries: Sequence[object], ids: Sequence[Any], path: str) -> list[int] | None:
    """Each position's row in the file, or -1 if it has no id. None if the file does not use these ids."""
    key = tidy if any(isinstance(value, str) for value in ids) else as_number
    wanted = [None if value is None else key(str(value)) for value in ids]
    needed = {value for value in wanted if value is not None}
    candidates = {name: columns[name] for name in _IDS if name in columns}
    if key is tidy and all(isinstance(entry, str) for entry in entries):  # Paths are often their own ids.
        candidates[""] = [str(entry) for entry in entries]
    partial = None
    for name, cells in candidates.items():
        given = [key(cell) if key(cell) in needed else key(unprotect(cell)) for cell in cells]
        if len(given) == len(wanted) and all(a in (None, b) for a, b in zip(wanted, given, strict=True)):
            return list(range(len(wanted)))
        places = {value: row for row, value in enumerate(given)}
        if missing := needed - places.keys():
            if name in _IDS[:3] and len(missing) < len(needed):
                partial = f"`{name}` of {path} lacks {len(missing):,} of the pool's ids, such as {min(missing)!r}"
        elif not name or sum(value in needed for value in given) == len(needed):
            return [-1 if value is None else places[value] for value in wanted]
        else:
            partial = f"`{name}` of {path} is not in the pool's order, and has some of its ids twice"
    if partial:
        raise DuFPError(
            f"The column {partial}, so its rows cannot be matched. Give one row for each input of this pool."
        )
    return None


def _require_in_order(columns: Columns, path: str, counted_ids: bool) -> None:
    """Shuffled row numbers could be the pool's positions, or be left over from before a shuffle."""
    for name in columns.keys() & {*_POSITIONS, *(["id"] if counted_ids else [])}:
        found = [whole_numbers(cell) for cell in columns[name] if cell]
        numbers = [candidates[-1] for candidates in found if candidates]
        counts = name != "id" or (max(numbers, default=0) <= len(numbers) == len(set(numbers)))
        if len(numbers) == len(found) and counts and numbers != sorted(numbers):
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
            raise DuFPError(f"{path} has several columns. Name the one to show by its header, as in {path}:COLUMN.")
    return ["".join(row).strip() for row in rows] if rows and all(len(row) <= 1 for row in rows) else None
