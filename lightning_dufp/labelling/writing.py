"""Writes picks to a CSV or xlsx sheet, or as Label Studio tasks, and never over anyone's labels."""

import codecs
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lightning_dufp import files
from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.kinds import Kind, kind_of, require_replaceable
from lightning_dufp.labelling.picks import Picks
from lightning_dufp.labelling.rows import read_tables
from lightning_dufp.labelling.studio_tasks import config_path, write_tasks
from lightning_dufp.labelling.workbook import require_openpyxl, write_workbook
from lightning_dufp.ranking.curve import budget_count
from lightning_dufp.ranking.table import Ints, RankingTable
from lightning_dufp.reporting.console import counted
from lightning_dufp.tables.writing import csv_rows, text_cells

if TYPE_CHECKING:
    from lightning_dufp.reporting.previews import Items, Previews

PICTURE_SIDE = 1024
_MAX_CELL = 32_000  # Excel's limit is 32,767 characters.


def require_writable(path: files.PathLike) -> None:
    """Only a sheet that nobody has written in, or a list of tasks, may be replaced."""
    if (suffix := files.suffix_of(path)) not in (".csv", ".xlsx", ".json"):
        raise DuFPError(f"A sheet's name must end in .csv, .xlsx or (for Label Studio) .json, and {path} does not.")
    if suffix == ".json":
        require_replaceable(path, Kind.STUDIO_TASKS)
        require_replaceable(config_path(path), Kind.STUDIO_CONFIG)
        return
    if suffix == ".xlsx":
        require_openpyxl()
    require_replaceable(path, Kind.SHEET)
    if kind_of(path) is not Kind.SHEET:
        return
    try:
        table = next(read_tables(path))
    except DuFPError:
        raise DuFPError(f"{path} has been edited, and is left as it is. Choose another name.") from None
    if count := len(table.labelled):
        raise DuFPError(f"{path} holds {counted(count, 'label')}, and is left as it is. Choose another name.")
    if table.other_columns:
        raise DuFPError(
            f"{path} has the added columns {table.other_columns}, and is left as it is. Choose another name."
        )


def next_positions(ranking: RankingTable, order: Ints, done: Ints, n: float, varied: object = None) -> Ints:
    """The first ``n`` of ``order`` that are not ``done``. Features in ``varied`` rule out near-duplicates."""
    waiting, count = order[~np.isin(order, done)], budget_count(n, len(ranking))
    if varied is None:
        return waiting[:count].copy()
    import torch

    from lightning_dufp.arrays import as_layers, require_rows
    from lightning_dufp.ranking.varied import pick_varied

    features, labelled = as_layers(varied)[0], np.setdiff1d(ranking.order, waiting)
    require_rows(len(ranking.score), features, "the features")
    return pick_varied(torch.from_numpy(waiting), features, count, torch.from_numpy(labelled)).numpy()


def write_picks(
    ranking: RankingTable,
    positions: Ints,
    path: files.PathLike,
    texts: "Items | None" = None,
    previews: "Previews | None" = None,
    blind: bool = False,
) -> Picks:
    """``texts`` and ``previews`` are by pool position. Call ``require_writable`` first."""
    chosen = positions.tolist()
    contents = list(previews.contents(chosen)) if previews is not None and previews.available else []
    pictures = [content if isinstance(content, np.ndarray) else None for content in contents]
    shown = [_text_of(content) for content in contents] if texts is None else [_text_of(texts[p], True) for p in chosen]
    has_pictures, suffix = any(picture is not None for picture in pictures), files.suffix_of(path)
    has_texts = texts is not None or any(shown)
    if texts is None and (missing := sum(content is None for content in contents)) and (has_texts or suffix != ".csv"):
        warn(f"There is no preview for {missing:,} of the {len(chosen):,} inputs. Give them with --pool (`pool=`).")
    picks = Picks(ranking, positions, shown if has_texts else None, pictures if has_pictures else None, blind)
    if suffix == ".json":
        write_tasks(picks, path)
    else:
        with files.atomic_path(path) as scratch:
            (_write_csv if suffix == ".csv" else write_workbook)(picks, scratch)
    return picks


def _text_of(content: object, always: bool = False) -> str:
    if isinstance(content, dict):
        content = "; ".join(f"{name}: {value}" for name, value in content.items())
    text = str(content) if always or isinstance(content, str) else ""
    return text[:_MAX_CELL].encode(errors="replace").decode()  # JSON can hold half of a character.


def _write_csv(picks: Picks, path: Path) -> None:
    table = picks.columns() | {"label": [""] * len(picks.positions)}
    rows = csv_rows([text_cells([name, *values]) for name, values in table.items()])
    path.write_bytes(codecs.BOM_UTF8 + rows)  # Excel needs the mark to read UTF-8.
