"""Finds the table of labels in a CSV, TSV or xlsx file."""

import csv
import io
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from lightning_dufp.errors import DuFPError, missing_extra
from lightning_dufp.files import PathLike
from lightning_dufp.tables.grid import _long_cells as long_cells
from lightning_dufp.tables.text import MAX_BYTES, read_bytes, readings

_HEADER_WITHIN = 100  # rows
_END = "\uffff"
_MAX_UNZIPPED = 3 * MAX_BYTES
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff\u200e\u200f\u2060"))

Rows = Iterable[tuple[int, list[str]]]


@dataclass(frozen=True)
class Row:
    line: int
    index: str
    id: str
    label: str


@dataclass(frozen=True)
class Table:
    rows: list[Row]  # Only those with something in the label column.
    is_csv: bool
    guessed_encoding: bool = False


def tidy(text: str) -> str:
    """Remove the differences that nobody can see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def read_tables(path: PathLike) -> Iterator[Table]:
    """Yield the file's table once for each encoding that it could be in."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        yield Table(_workbook_rows(data, path), is_csv=False)
        return
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DuFPError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    for text, guessed in readings(data, path):
        with long_cells():
            found = (_under_header(_csv_rows(text, delimiter, path), path) for delimiter in ",;\t|")
            rows = next((rows for rows in found if rows is not None), None)
        if rows is None:
            raise _no_header(path)
        yield Table(rows, is_csv=True, guessed_encoding=guessed)


def _no_header(path: PathLike) -> DuFPError:
    return DuFPError(
        f"{path} has no header, in its first {_HEADER_WITHIN} rows, with a `label` column and an `index` or `id` "
        "column. Add one, or start from `lightning-dufp select`."
    )


def _csv_rows(text: str, delimiter: str, path: PathLike) -> Rows:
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


def _under_header(rows: Rows, path: PathLike) -> list[Row] | None:
    rows = iter(rows)
    for line, cells in islice(rows, _HEADER_WITHIN):
        header = [tidy(cell).casefold() for cell in cells]
        if "label" in header and ("index" in header or "id" in header):
            if twice := [name for name in ("label", "index", "id") if header.count(name) > 1]:
                raise DuFPError(f"{path}, line {line}: there are two `{twice[0]}` columns. Rename one.")
            return list(_labelled(rows, header, path))
    return None


def _labelled(rows: Rows, header: list[str], path: PathLike) -> Iterator[Row]:
    places = [header.index(name) if name in header else None for name in ("index", "id", "label")]
    for line, cells in rows:
        if cells == [_END]:
            raise DuFPError(f"{path}, line {line}: a quotation mark is never closed. Close it, or remove it.")
        if any(map(tidy, cells[len(header) :])):
            raise DuFPError(
                f"{path}, line {line}: there are more cells than the header has names. Name the extra column, or "
                "put quotation marks round a value that holds the separator."
            )
        index, name, label = ("" if at is None or at >= len(cells) else cells[at] for at in places)
        if tidy(label) and [tidy(cell).casefold() for cell in cells] != header:
            yield Row(line, index, name, label)


def _cell_text(value: Any) -> str:
    return "" if value is None else str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _workbook_rows(data: bytes, path: PathLike) -> list[Row]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("An xlsx file", "tables") from None
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNZIPPED:
            raise DuFPError(f"{path} unpacks to more than the limit of {_MAX_UNZIPPED // 10**6} MB. Save it as CSV.")
        tables = []
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size.
            rows = (list(map(_cell_text, row)) for row in sheet.iter_rows(values_only=True))
            tables.append(_under_header(_padded(enumerate(rows, 1)), path))
    except DuFPError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise DuFPError(f"{path} is not a readable xlsx file ({error}). Save it again, as xlsx or CSV.") from None
    if all(rows is None for rows in tables):
        raise _no_header(path)
    if sum(bool(rows) for rows in tables) > 1:
        raise DuFPError(f"Several worksheets of {path} hold labels. Save each as a file of its own.")
    return next((rows for rows in tables if rows), [])


def _padded(rows: Rows, width: int = 256) -> Rows:
    """A workbook's cells cannot slip, so a note beside the table is harmless."""
    return ((line, (cells + [""] * width)[:width]) for line, cells in rows)
