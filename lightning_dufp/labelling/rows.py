"""The rows of a sheet or of a Label Studio export, still as text."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike, suffix_of
from lightning_dufp.kinds import Kind, is_sheet_header, is_studio_header, kind_of
from lightning_dufp.labelling import studio_export
from lightning_dufp.tables.cells import tidy
from lightning_dufp.tables.grid import HEADER_WITHIN, Grid, find_grids
from lightning_dufp.tables.text import looks_like_json, read_bytes

OUR_COLUMNS = ("rank", "index", "id", "pool", "text", "prediction", "rival", "label", "picture")
_COULD_BE_ONE = (Kind.SHEET, Kind.STUDIO_EXPORT, Kind.TEXT, Kind.EMPTY, Kind.JSON, Kind.WORKBOOK, Kind.ARCHIVE)
_CURES = {
    Kind.RANKING: "Name the ranking first, and then the sheets. `lightning-dufp select` writes a sheet to fill in.",
    Kind.STUDIO_TASKS: "Import it into Label Studio, label it there, and give the export.",
    Kind.LABEL_STORE: "To use its labels, give its run's folder in place of the ranking.",
}


@dataclass(frozen=True, slots=True)
class Row:
    where: str
    index: str
    id: str
    label: str
    pool: str
    rank: str
    prediction: str
    rival: str


_CELLS = [entry.name for entry in fields(Row)[1:]]


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    other_columns: list[str]  # Those with something in them that we did not write.
    is_csv: bool
    guessed_encoding: bool

    @property
    def labelled(self) -> list[Row]:
        return [row for row in self.rows if tidy(row.label)]


def read_tables(path: PathLike) -> Iterator[Table]:
    """Yield the file's table once for each encoding that it could be in."""
    if (kind := kind_of(path)) not in (Kind.NOTHING, *_COULD_BE_ONE):
        cure = _CURES.get(kind, "Give a CSV or xlsx file with labels, or a Label Studio export.")
        raise DuFPError(f"{path} is {kind.value}, not a sheet of labels. {cure}")
    data = read_bytes(path)
    if looks_like_json(data) or (suffix_of(path) == ".json" and kind in (Kind.TEXT, Kind.EMPTY)):
        yield from (_table(grid, path, "entry") for grid in studio_export.json_grids(data, path))
        return
    worksheets, is_csv = [], False
    for grid in find_grids(data, path, is_sheet_header):
        table = _table(studio_export.as_sheet(grid, path) if is_studio_header(grid.header) else grid, path, "line")
        if is_csv := grid.is_csv:
            yield table
        else:
            worksheets.append(table)
    if len(filled := [table for table in worksheets if table.labelled]) > 1:
        raise DuFPError(f"Several worksheets of {path} hold labels. Save each as a file of its own.")
    if not worksheets and not is_csv:
        raise DuFPError(
            f"{path} has no header, in its first {HEADER_WITHIN} rows, with a `label` column and an `index` or `id` "
            "column. Add one, or start from `lightning-dufp select`."
        )
    yield from (filled or worksheets)[:1]


def _table(grid: Grid, path: PathLike, unit: str) -> Table:
    grid.require_once(("label", "index", "id"), path)
    # A ranking that was given a `label` column has its classes' names in columns of their own.
    names = [f"{name}_name" if f"{name}_name" in grid.header else name for name in _CELLS]
    rows = map(Row, [f"{path}, {unit} {line}" for line in grid.lines], *map(grid.column, names))
    others = [name for name in grid.header if name and name not in OUR_COLUMNS and any(map(tidy, grid.column(name)))]
    return Table(list(rows), others, grid.is_csv, grid.guessed_encoding)
