"""CSV rows from whole columns. Python's own formatting, a cell at a time, would be most of a `predict`'s overhead.

A number is laid out in bytes of a fixed width, with zero bytes where it has no character, and those are then dropped.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_dufp.tables.cells import protect

Bytes = NDArray[np.uint8]
Column = NDArray[Any] | list[bytes]

_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_DIGITS = 17  # Every float64 comes back from this many.
_PLACES = 22  # The last power of ten that a float64 holds exactly.
_POWERS = 10 ** np.arange(19, dtype=np.int64)
_FLOAT_POWERS = np.array([float(10**power) for power in range(_PLACES + 1)])
_WIDEST = 200


def quoted(text: str) -> bytes:
    return ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text).encode()


def text_cells(values: Iterable[int | str]) -> list[bytes]:
    """Users' text as CSV cells that a spreadsheet leaves alone."""
    return [quoted(protect(value)) for value in values]


def repeated_cells(texts: Sequence[str], choices: NDArray[np.int64]) -> Column:
    """The cells of a column whose rows each choose one of a few ``texts``."""
    cells = text_cells(texts)
    if any(len(cell) > _WIDEST or b"\n" in cell or b"\0" in cell for cell in cells):
        return [cells[choice] for choice in choices.tolist()]
    return np.array(cells, "S")[choices]


def csv_rows(columns: Sequence[Column]) -> bytes:
    """Join columns of one length: arrays of numbers or of short cells, and lists of any cells."""
    parts: list[list[bytes]] = []
    arrays: list[NDArray[Any]] = []
    for column in columns:
        if isinstance(column, list):
            parts += [_lines(arrays).split(b"\r\n")[:-1], column] if arrays else [column]
            arrays = []
        else:
            arrays.append(column)
    if not parts:
        return _lines(arrays)
    parts += [_lines(arrays).split(b"\r\n")[:-1]] if arrays else []
    return b"\r\n".join([*map(b",".join, zip(*parts, strict=True)), b""])


def _lines(columns: list[NDArray[Any]]) -> bytes:
    cells = [_LAYOUTS.get(column.dtype.kind, _integers)(column) for column in columns]
    ends = np.cumsum([cell.shape[1] + 1 for cell in cells])
    rows = np.full((len(columns[0]), ends[-1] + 1), ord(","), np.uint8)
    for cell, end in zip(cells, ends, strict=True):
        rows[:, end - 1 - cell.shape[1] : end - 1] = cell
    rows[:, -2], rows[:, -1] = b"\r\n"
    return rows.tobytes().translate(None, b"\0")


def _texts(column: NDArray[np.bytes_]) -> Bytes:
    return column.view(np.uint8).reshape(len(column), column.itemsize)


@cache
def _four_digits() -> NDArray[np.uint32]:
    return (np.arange(10_000)[:, None] // _POWERS[3::-1] % 10 + ord("0")).astype(np.uint8).view(np.uint32)[:, 0]


def _digits(values: NDArray[np.int64], width: int) -> Bytes:
    """The last ``width`` digits of each value, with leading zeros."""
    groups = np.empty((len(values), -(-width // 4)), np.uint32)
    for group in reversed(range(groups.shape[1])):
        rest = values // 10_000
        groups[:, group] = _four_digits()[values - rest * 10_000]
        values = rest
    return groups.view(np.uint8)[:, -width:]


def _integers(values: NDArray[np.number]) -> Bytes:
    sizes = np.abs(values.astype(np.int64))
    width = len(str(sizes.max(initial=0)))
    cells = np.empty((len(values), width + 1), np.uint8)
    cells[:, 0], cells[:, 1:] = (values < 0) * ord("-"), _digits(sizes, width)
    for place in range(1, width):
        cells[:, width - place] *= sizes >= _POWERS[place]
    return cells


def _halves(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def _scaled(values: NDArray[np.float64], scale: NDArray[np.float64]) -> NDArray[np.int64]:
    """The whole number nearest to a product of at least 2**53. Dekker's method gives what its rounding lost."""
    product, (a, b), (c, d) = values * scale, _halves(values), _halves(scale)
    return product.astype(np.int64) + np.rint(a * c - product + a * d + b * c + b * d).astype(np.int64)


def _floats(column: NDArray[np.number]) -> Bytes:
    values = column.astype(np.float64)
    sizes = np.abs(values)
    unusual = ~((sizes >= 1e-6) & (sizes < 1e15))
    sizes[unusual] = 1.0
    places = np.minimum(_DIGITS - 1 - np.floor(np.log10(sizes)).astype(np.int64), _PLACES)
    whole, width = _integers(sizes), int(places.max(initial=1))
    others = _texts(np.array([repr(value) for value in values[unusual].tolist()], "S"))
    point = whole.shape[1]
    cells = np.zeros((len(values), max(point + 1 + width, others.shape[1])), np.uint8)
    cells[:, :point], cells[:, point] = whole, ord(".")
    cells[:, 0] = (values < 0) * ord("-")
    # Of each row's digits, the last `places` come after the point.
    kept = np.tri(width + 1, width, -1, np.uint8)[:, ::-1].take(places, 0)
    cells[:, point + 1 : point + 1 + width] = _digits(_scaled(sizes, _FLOAT_POWERS[places]), width) * kept
    cells[unusual] = np.pad(others, ((0, 0), (0, cells.shape[1] - others.shape[1])))
    return cells


_LAYOUTS: dict[str, Callable[[NDArray[Any]], Bytes]] = {"f": _floats, "S": _texts}
