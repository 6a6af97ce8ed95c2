"""Writes the next inputs to label."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.arrays import as_layers, require_rows
from lightning_dufp.errors import DuFPError, missing_extra
from lightning_dufp.files import PathLike, atomic_path
from lightning_dufp.labelling.labels import read_labels
from lightning_dufp.labelling.table import read_tables
from lightning_dufp.metrics.functional import budget_count
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.ranking.varied import pick_varied
from lightning_dufp.tables.cells import protect

_MAX_CELL = 32_000  # Excel's limit is 32,767 characters.


def write_sheet(
    ranking: Ranking,
    path: PathLike,
    n: float = 100,
    *,
    labelled: Any = None,
    texts: Sequence[str] | None = None,
    varied: Any = None,
) -> Tensor:
    """Write the next ``n`` unlabelled inputs to a ``.csv`` or ``.xlsx`` sheet, and return their positions.

    Args:
        ranking: The pool's ranking.
        path: The sheet. A file that holds labels is never overwritten.
        n: A count, or a fraction of the pool.
        labelled: What to skip: earlier sheets' paths, or labels in pool order with -1 for unknown.
        texts: The pool's texts by position, to show beside each row.
        varied: The pool's features, to pass over near-duplicates as ``Ranking.top_varied`` does.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise DuFPError(f"A sheet's name must end in .csv or .xlsx, and {path} does not.")
    _require_no_labels(path)
    done = _done(ranking, labelled)
    waiting, count = ranking.order[~torch.isin(ranking.order, done)], budget_count(n, len(ranking))
    if varied is None:
        positions = waiting[:count]
    else:
        features = as_layers(varied)[0]
        require_rows(len(ranking.score), features, "the features")
        positions = pick_varied(waiting, features, count, done)

    ranks = torch.empty(len(ranking.score), dtype=torch.int64).index_copy_(0, ranking.order, torch.arange(len(ranking)))
    chosen = positions.tolist()
    table: dict[str, list[Any]] = {"rank": (ranks[positions] + 1).tolist(), "index": chosen}
    if ranking.ids is not None:
        table["id"] = [ranking.ids[position] for position in chosen]
    if texts is not None:
        require_rows(len(ranking.score), texts, "the list of texts")
        table["text"] = [str(texts[position])[:_MAX_CELL] for position in chosen]
    for name in ("prediction", "rival"):
        numbers = getattr(ranking, name)[positions].tolist()
        table[name] = [
            ranking._class_name(number) if ranking.class_names or number < 0 else number for number in numbers
        ]
    table["label"] = [""] * len(chosen)
    with atomic_path(path) as scratch:
        (_write_csv if suffix == ".csv" else _write_xlsx)(scratch, [list(table), *zip(*table.values(), strict=True)])
    return positions.clone()


def _done(ranking: Ranking, labelled: Any) -> Tensor:
    if labelled is None:
        return ranking.order[:0]
    paths = [labelled] if isinstance(labelled, str | os.PathLike) else labelled
    if isinstance(paths, list | tuple) and all(isinstance(path, str | os.PathLike) for path in paths):
        labelled = read_labels(paths, ranking)
    return ranking._known(labelled)[1]


def _require_no_labels(path: PathLike) -> None:
    if not Path(path).exists() or Path(path).stat().st_size == 0:
        return
    try:
        count = len(next(read_tables(path)).rows)
    except DuFPError:
        raise DuFPError(f"{path} exists, and is not an unlabelled sheet. Choose another name.") from None
    if count:
        raise DuFPError(
            f"{path} holds {count:,} labels, and is left as it is. Choose another name, and pass this sheet as "
            "`--labelled` (in Python, `labelled=`) to skip its inputs."
        )


def _write_csv(path: Path, rows: list[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8-sig", newline="") as file:  # Excel needs the mark to read UTF-8.
        csv.writer(file).writerows([protect(value) for value in row] for row in rows)


def _write_xlsx(path: Path, rows: list[Sequence[Any]]) -> None:
    try:
        import openpyxl
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    except ImportError:
        raise missing_extra("An xlsx sheet", "tables") from None
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.freeze_panes = "A2"
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = sheet.cell(line, column)
            if isinstance(value, int) and protect(value) == str(value):
                cell.value = value
                continue
            cell.value, cell.number_format = ILLEGAL_CHARACTERS_RE.sub(" ", str(value)) or None, "@"
            if cell.value is not None:
                cell.data_type = "s"  # openpyxl takes "=..." for a formula.
            width = sheet.column_dimensions[cell.column_letter]
            width.width = min(70, max(width.width, len(str(value)) + 2))
    book.save(path)
