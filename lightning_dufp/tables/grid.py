"""Finds a table by its header in a CSV, TSV or xlsx file."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

from lightning_dufp.errors import DuFPError, missing_extra
from lightning_dufp.files import PathLike
from lightning_dufp.tables.cells import folded, tidy
from lightning_dufp.tables.text import MAX_BYTES, readings

HEADER_WITHIN = 100  # rows
ZIP = b"PK\x03\x04"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_END = "\uffff"
_MAX_UNZIPPED = 3 * MAX_BYTES

Lines = Iterator[tuple[int, list[str]]]
IsHeader = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Grid:
    """The rows under a header, each as wide as it, with their line numbers. The header is in lower case.

    Empty rows and repeats of the header, as in two tables pasted together, are set apart in ``left_out``.
    """

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    is_csv: bool
    guessed_encoding: bool
    cut_short: bool  # The last row alone lacks cells, as in a file that was not copied to its end.
    left_out: dict[int, list[str]] = field(default_factory=dict)

    def column(self, name: str) -> list[str]:
        """Empty cells if there is no such column."""
        if name not in self.header:
            return [""] * len(self.rows)
        at = self.header.index(name)
        return [row[at] for row in self.rows]

    def require_once(self, names: Iterable[str], path: PathLike) -> None:
        if twice := [name for name in names if self.header.count(name) > 1]:
            raise DuFPError(f"{path} has two `{twice[0]}` columns. Rename one.")


def find_grids(data: bytes, path: PathLike, is_header: IsHeader) -> Iterator[Grid]:
    """Yield a text file's table once for each encoding that it could be in, or each worksheet's table."""
    if data.startswith(OLD_EXCEL):
        raise DuFPError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if data.startswith(ZIP):
        yield from _workbook_grids(data, path, is_header)
        return
    for text, guessed in readings(data, path):
        with long_cells():
            if (found := _csv_header(text, is_header)) is None:
                return
            grid = _grid(*found, path, is_csv=True, guessed=guessed)
        yield grid


def header_in(text: str, is_header: IsHeader) -> list[str] | None:
    with long_cells():
        found = _csv_header(text, is_header)
    return None if found is None else found[0]


@contextmanager
def long_cells() -> Iterator[None]:
    """Thousands of class names, or one long text, pass the csv module's limit on a cell."""
    usual = csv.field_size_limit(1 << 30)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _header(lines: Lines, is_header: IsHeader) -> tuple[list[str], Lines] | None:
    headers = (list(map(folded, cells)) for _, cells in islice(lines, HEADER_WITHIN))
    return next(((header, lines) for header in headers if is_header(header)), None)


def _csv_header(text: str, is_header: IsHeader) -> tuple[list[str], Lines] | None:
    return next(filter(None, (_header(_csv_lines(text, delimiter), is_header) for delimiter in ",;\t|")), None)


def _csv_lines(text: str, delimiter: str) -> Lines:
    # An unclosed quote would swallow the rest of the file, and the marker with it.
    lines = chain(io.StringIO(text.replace("\0", ""), newline=None), ["\n", _END])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        if cells == [_END]:
            return
        if cells and cells[-1].endswith(_END):
            yield line, [_END]
            return
        yield line, cells
        line = reader.line_num + 1


def _grid(header: list[str], lines: Lines, path: PathLike, is_csv: bool, guessed: bool = False) -> Grid:
    width, rows, numbers, short, left_out = len(header), [], [], [], {}
    for line, cells in lines:
        if cells == [_END]:
            raise DuFPError(f"{path}, line {line}: a quotation mark is never closed. Close it, or remove it.")
        # A workbook's cells cannot slip, so a note beside its table is harmless.
        if is_csv and any(map(tidy, cells[width:])):
            raise DuFPError(
                f"{path}, line {line}: there are more cells than the header has names. Name the extra column, or "
                "put quotation marks round a value that holds the separator."
            )
        row = cells if len(cells) == width else (cells + [""] * width)[:width]
        is_header = folded(row[0]) == header[0] and list(map(folded, row)) == header
        if any(map(tidy, row)) and not is_header:
            rows.append(row)
            numbers.append(line)
            short += [line] * (len(cells) < width)
        elif len(cells) > 1 or width == 1 or not is_csv:
            left_out[line] = row
    return Grid(header, rows, numbers, is_csv, guessed, is_csv and len(rows) > 2 and short == numbers[-1:], left_out)


def cell_text(value: object) -> str:
    return "" if value is None else str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _shown(result: Any, source: Any, uncomputed: bool) -> str:
    """A formula that no spreadsheet has worked out stays a formula. Programs store nothing, or 0, for its result."""
    has_none = result.value is None and result.data_type == "n"
    if source.data_type == "f" and (has_none or (uncomputed and result.value == 0)):
        return str(getattr(source.value, "text", source.value))
    return cell_text(result.value)


def _workbook_grids(data: bytes, path: PathLike, is_header: IsHeader) -> list[Grid]:
    import zipfile

    try:
        import openpyxl
    except ImportError:
        raise missing_extra("An xlsx file", "tables") from None
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNZIPPED:
            raise DuFPError(f"{path} unpacks to more than the limit of {_MAX_UNZIPPED // 10**6} MB. Save it as CSV.")
        parts = [archive.read(name) for name in archive.namelist() if re.search(r"(workbook|sheets/[^/]+)\.xml$", name)]
        has_formulas = any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts)
        uncomputed = any(b'fullCalcOnLoad="1"' in part for part in parts)
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results).worksheets
            for results in (True, False)[: 1 + has_formulas]
        ]
        grids = []
        for views in zip(*books, strict=True):
            for view in views:
                view.reset_dimensions()  # Some programs record a wrong size.
            lines = zip(*(view.iter_rows() for view in views), strict=True)
            rows = ([_shown(pair[0], pair[-1], uncomputed) for pair in zip(*line, strict=True)] for line in lines)
            if found := _header(enumerate(rows, 1), is_header):
                grids.append(_grid(*found, path, is_csv=False))
    except DuFPError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise DuFPError(f"{path} is not a readable xlsx file ({error}). Save it again, as xlsx or CSV.") from None
    return grids
