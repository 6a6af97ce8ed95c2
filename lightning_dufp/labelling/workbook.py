"""A sheet as an xlsx workbook, with a thumbnail in each row and a drop-down of the classes."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_dufp.errors import missing_extra
from lightning_dufp.labelling.picks import Picks, Picture, encoded
from lightning_dufp.tables.cells import EXACT_INTEGERS

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_SIDE, _MARGIN = 112, 4  # Pixels.
_PIXELS_PER_LETTER, _POINTS_PER_PIXEL = 7, 0.75
_WIDEST = 70


def require_openpyxl() -> None:
    try:
        import openpyxl  # noqa: F401
    except ImportError:
        raise missing_extra("An xlsx sheet", "tables") from None


def write_workbook(picks: Picks, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    table, empty = picks.columns(), [""] * len(picks.positions)
    stamps = table.pop("pool")
    table |= {"label": [*empty], **({"picture": [*empty]} if picks.pictures else {}), "pool": stamps}
    sheet = (book := Workbook()).active
    sheet.title, sheet.freeze_panes = "labels", "A2"
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0  # One page wide, on paper.
    letters = {name: get_column_letter(number) for number, name in enumerate(table, 1)}
    for column, (name, values) in enumerate(table.items(), 1):
        alignment = Alignment(horizontal="left", vertical="center", wrap_text=name == "text")
        for line, value in enumerate([name, *values], 1):
            _put(cell := sheet.cell(line, column), value)
            cell.alignment = alignment
        sheet.cell(1, column).font = Font(name="Calibri", size=11, bold=True)
        shown = [name, *(picks.classes() if name == "label" else values)]
        sheet.column_dimensions[letters[name]].width = min(_WIDEST, max(len(str(value)) for value in shown) + 4)
    sheet.column_dimensions[letters["pool"]].hidden = True
    _add_drop_down(sheet, letters["label"], picks)
    for row, picture in enumerate(picks.pictures or [], 1):
        sheet.column_dimensions[letters["picture"]].width = (_SIDE + 2 * _MARGIN) / _PIXELS_PER_LETTER + 1
        if picture is not None:
            _add_picture(sheet, row, list(table).index("picture"), picture)
    book.save(path)


def _put(cell: "Cell", value: int | str) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if isinstance(value, int) and abs(value) < EXACT_INTEGERS:
        cell.value = value
        return
    cell.value, cell.number_format = ILLEGAL_CHARACTERS_RE.sub(" ", str(value)) or None, "@"
    if cell.value is not None:
        cell.data_type = "s"  # openpyxl takes "=..." for a formula.


def _add_drop_down(sheet: "Worksheet", letter: str, picks: Picks) -> None:
    """The classes get a worksheet of their own, because a list in the rule holds 255 characters and no comma."""
    from openpyxl.worksheet.datavalidation import DataValidation

    classes, names = sheet.parent.create_sheet("classes"), picks.classes()
    classes.sheet_state = "hidden"
    for line, name in enumerate(names, 1):
        _put(classes.cell(line, 1), name)
    # It does not insist, so that "skip" can be typed too.
    rule = DataValidation(type="list", formula1=f"classes!$A$1:$A${len(names)}", allow_blank=True)
    rule.add(f"{letter}2:{letter}{max(len(picks.positions), 1) + 1}")
    sheet.add_data_validation(rule)


def _add_picture(sheet: "Worksheet", row: int, column: int, picture: Picture) -> None:
    """Both corners are tied to one cell (counted from 0), so that the picture moves when rows are sorted."""
    from openpyxl.drawing.image import Image
    from openpyxl.drawing.spreadsheet_drawing import AnchorMarker, TwoCellAnchor
    from openpyxl.utils.units import pixels_to_EMU

    image = Image(io.BytesIO(encoded(picture, _SIDE, 2 * _SIDE)[1]))
    scale = _SIDE / max(image.width, image.height)
    corners = [
        AnchorMarker(col=column, row=row, colOff=pixels_to_EMU(_MARGIN + x), rowOff=pixels_to_EMU(_MARGIN + y))
        for x, y in ((0, 0), (image.width * scale, image.height * scale))
    ]
    image.anchor = TwoCellAnchor("twoCell", *corners)
    sheet.add_image(image)
    sheet.row_dimensions[row + 1].height = (_SIDE + 2 * _MARGIN) * _POINTS_PER_PIXEL
