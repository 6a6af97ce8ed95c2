"""Reads a ranking that a spreadsheet has saved again, with its own separator, decimal mark, digits and encoding."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_dufp.files import PathLike
from lightning_dufp.kinds import is_ranking_header
from lightning_dufp.ranking.columns import ABOUT, FLOATS, INTEGERS
from lightning_dufp.ranking.table import Ints
from lightning_dufp.tables.cells import bare_number, whole_numbers
from lightning_dufp.tables.grid import Grid, find_grids

_TEXTS = ("id", "prediction_name", ABOUT)
_THREE_ZEROS = re.compile(r"[.,]000$")


def read_columns(data: bytes, path: PathLike) -> Iterator[tuple[dict[str, Any], bool]]:
    """Yield the columns under each encoding that the file could be in, and whether that is a guess."""
    for grid in find_grids(data, path, is_ranking_header):
        grid.require_once((*FLOATS, *INTEGERS, *_TEXTS), path)
        if grid.cut_short:
            raise ValueError(f"line {grid.lines[-1]} is cut short")
        table: dict[str, Any] = {name: grid.column(name) for name in _TEXTS if name in grid.header}
        table |= {name: _floats(grid, name) for name in FLOATS if name in grid.header}
        yield table | {name: _integers(grid, name) for name in INTEGERS if name in grid.header}, grid.guessed_encoding


def _not_a_number(grid: Grid, name: str, row: int) -> ValueError:
    return ValueError(f"line {grid.lines[row]} has {grid.column(name)[row]!r} for its `{name}`, which is no number")


def _floats(grid: Grid, name: str) -> NDArray[np.float64]:
    values = np.empty(len(grid.rows))
    for row, cell in enumerate(grid.column(name)):
        text = bare_number(cell).replace(" ", "").replace("∞", "inf")
        if "," in text and "." in text:  # The first of them groups the thousands.
            text = text.replace(min(",.", key=text.index), "")
        try:
            values[row] = float(text.rstrip("%").replace(",", ".") or "nan") / (100 if text.endswith("%") else 1)
        except ValueError:
            raise _not_a_number(grid, name, row) from None
    return values


def _integers(grid: Grid, name: str) -> Ints:
    cells = grid.column(name)
    # 1.000 is one in a column with three decimals throughout, and otherwise a thousand.
    choice = 0 if all(map(_THREE_ZEROS.search, cells)) else -1
    meanings = {cell: [int(cell)] if cell.isdecimal() else whole_numbers(cell) for cell in set(cells)}
    if not all(meanings.values()):
        raise _not_a_number(grid, name, next(row for row, cell in enumerate(cells) if not meanings[cell]))
    return np.array([meanings[cell][choice] for cell in cells], np.int64)


def in_rank_order(score: NDArray[np.float64], rank: Ints, position: Ints) -> NDArray[np.float64]:
    """Part the scores that rounding has made equal, by the least steps that give the order of ``rank`` back."""
    rows = np.argsort(rank, kind="stable")
    scores, positions = score[rows], position[rows]
    if len(rising := np.flatnonzero(scores[1:] > scores[:-1])):
        raise ValueError(f"the score of rank {rank[rows[rising[0] + 1]]} is higher than that of the rank before it")
    tied = (scores[1:] == scores[:-1]) & np.isfinite(scores[1:])
    if not (tied & (positions[1:] < positions[:-1])).any():  # Real ties go by position.
        return score
    # Floats in order, as whole numbers in order: one apart is the least step.
    steps = np.abs(scores).view(np.int64) * np.where(scores < 0, -1, 1)
    drops = np.concatenate([[0], np.cumsum(np.isfinite(scores[1:]))])
    steps = np.minimum.accumulate(steps + drops) - drops
    parted = np.empty_like(score)
    parted[rows] = np.copysign(np.abs(steps).view(np.float64), steps)
    return parted
