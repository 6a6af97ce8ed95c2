"""CSV rows from whole columns. Python's own formatting, a cell at a time, would be most of a `predict`'s overhead.

A number is laid out in bytes of a fixed width, with zero bytes where it has no character, and those are then dropped.
"""

import re
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from lightning_dufp.tables.cells import protect

Bytes = NDArray[np.uint8]
Column = NDArray[np.number] | list[bytes]

_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_DIGITS = 17  # Every float64 comes back from this many.
_PLACES = 22  # The last power of ten that a float64 holds exactly.
_POWERS = 10 ** np.arange(19, dtype=np.int64)
_FLOAT_POWERS = np.array([float(10**power) for power in range(_PLACES + 1)])
_FLOAT_WIDTH = 25


def quoted(text: str) -> bytes:
    return ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text).encode()


def text_cells(values: Iterable[int | str]) -> list[bytes]:
    """Users' text as CSV cells that a spreadsheet leaves alone."""
    return [quoted(protect(value)) for value in values]


def csv_rows(columns: Sequence[Column]) -> bytes:
    """Join columns of one length: arrays of numbers, and lists of finished cells."""
    parts: list[list[bytes]] = []
    numbers: list[NDArray[np.number]] = []
    for column in columns:
        if isinstance(column, list):
            parts += [_number_rows(numbers), column] if numbers else [column]
            numbers = []
        else:
            numbers.append(column)
    parts += [_number_rows(numbers)] if numbers else []
    return b"\r\n".join([*map(b",".join, zip(*parts, strict=True)), b""])


def _number_rows(columns: list[NDArray[np.number]]) -> list[bytes]:
    comma = np.full((len(columns[0]), 1), ord(","), np.uint8)
    cells = [_floats(column) if column.dtype.kind == "f" else _integers(column) for column in columns]
    rows = np.concatenate([part for cell in cells for part in (cell, comma)], axis=1)
    rows[:, -1] = ord("\n")
    return rows.tobytes().translate(None, b"\0").split(b"\n")[:-1]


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
    usual = (sizes >= 1e-6) & (sizes < 1e15)
    sizes[~usual] = 1.0
    places = np.minimum(_DIGITS - 1 - np.floor(np.log10(sizes)).astype(np.int64), _PLACES)
    digits = _digits(_scaled(sizes, _FLOAT_POWERS[places]), _PLACES + 1)
    cells = np.zeros((len(values), _FLOAT_WIDTH), np.uint8)
    cells[:, 0] = (values < 0) * ord("-")
    for count in np.flatnonzero(np.bincount(places)).tolist():
        rows, point = np.flatnonzero(places == count), _PLACES + 1 - count
        first = min(point - 1, _PLACES + 1 - _DIGITS)
        chosen = digits[rows]
        cells[rows, first + 1 : point + 1], cells[rows, point + 2 :] = chosen[:, first:point], chosen[:, point:]
        cells[rows, point + 1] = ord(".")
    others = np.array([repr(value) for value in values[~usual].tolist()], f"S{_FLOAT_WIDTH}")
    cells[~usual] = others.view(np.uint8).reshape(-1, _FLOAT_WIDTH)
    return cells
