"""The inputs of a pool or of the reference data, by position, as a person would look at them."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any, Protocol

import numpy as np
from PIL import Image

from lightning_dufp.errors import DuFPError
from lightning_dufp.reporting.contents import (
    SMALL_PICTURE,
    Content,
    as_array,
    as_pictures,
    content_of,
    is_array,
    shrink,
    torch_class,
)

THUMBNAIL = 128
SIDE = 320
_REMEMBERED = 256  # The report, the loggers and the stored previews all begin with the same suspects.
_CHUNK = 512
_DATA = "torch.utils.data"

Preview = Image.Image | str | None
Convert = Callable[[Any], object]


class Items(Protocol):
    def __getitem__(self, position: int, /) -> Any: ...

    def __len__(self) -> int: ...


class _Rows:
    """A pandas object's own ``[]`` goes by its index, which a shuffle or a filter has parted from the positions."""

    def __init__(self, table: Any) -> None:
        self._table = table.iloc[:, 0] if table.ndim == 2 and table.shape[1] == 1 else table

    def __getitem__(self, position: int) -> Any:
        return self._table.iloc[position]

    def __len__(self) -> int:
        return len(self._table)


def by_position(items: Any, size: int | None, name: str) -> Items:
    """Return ``items`` such that ``[i]`` is the input at position i, or refuse them.

    Args:
        items: A data set, a DataLoader, an array, a list, or a pandas Series or DataFrame.
        size: How many positions there are, if that is known.
        name: What to call ``items`` in an error.
    """
    if isinstance(items, torch_class(_DATA, "DataLoader")):
        items = items.dataset  # type: ignore[attr-defined]
    if hasattr(items, "iloc"):
        items = _Rows(items)
    if not _has_positions(items):
        raise DuFPError(
            f"{name} is a {type(items).__name__}, which does not hold one input at each position. Give a list, an "
            "array or a data set, in the order of the data set that was ranked."
        )
    if size is not None and len(items) != size:
        hint = " If the first is a header line, remove it." if len(items) == size + 1 else ""
        raise DuFPError(
            f"The pool has {size:,} inputs, but {name} has {len(items):,} entries, so they cannot be matched. Give "
            f"one for each input, in the order of the data set that was ranked.{hint}"
        )
    return items


def is_in_memory(items: Items) -> bool:
    return type(items) in (list, tuple, _Rows) or isinstance(items, np.ndarray)


def _has_positions(items: Any) -> bool:
    if isinstance(items, (str, bytes, os.PathLike, torch_class(_DATA, "IterableDataset"))):
        return False
    if isinstance(items, Mapping):
        return all(position in items for position in range(len(items)))
    return hasattr(items, "__getitem__") and hasattr(items, "__len__") and getattr(items, "ndim", 1) > 0


class Previews:
    """Looks up ``items``, and turns each into something to show. With no ``items`` there is nothing to show.

    Args:
        items: Anything that ``by_position`` takes. What has no positions gives no previews.
        convert: The user's function from an item to an image or a text.
        side: The longest side of a picture, in pixels.
    """

    def __init__(self, items: Any, convert: Convert | None = None, side: int = SIDE) -> None:
        try:
            self._items: Items | None = by_position(items, None, "")
        except DuFPError:
            self._items = None
        self._convert, self._side = convert, side
        self._made: dict[int, Content | None] = {}

    @property
    def available(self) -> bool:
        return self._items is not None

    def __getitem__(self, position: int) -> Preview:
        """A thumbnail or a text, where the input has one."""
        content = self.content(position)
        if isinstance(content, np.ndarray):
            return Image.fromarray(shrink(content, THUMBNAIL)).convert("RGB")
        return content if isinstance(content, str) else None

    def content(self, position: int) -> Content | None:
        if self._items is None or position < 0:
            return None
        if position in self._made:
            return self._made[position]
        item = self._items[position]
        content = content_of(self._convert(item) if self._convert else item, self._side)
        if len(self._made) < _REMEMBERED:
            self._made[position] = content
        return content

    def numbers(self, position: int) -> np.ndarray | None:
        """The input itself, if it is one row of numbers. That is far quicker to keep than to write out."""
        if self._items is None or self._convert:
            return None
        item = self._items[position]
        while isinstance(item, tuple | list) and item and not isinstance(item[0], Number):
            item = item[0]
        row = as_array(item) if is_array(item) else None
        return row if row is not None and row.ndim == 1 and row.size and row.dtype.kind in "iuf" else None

    def contents(self, positions: Sequence[int]) -> Iterator[Content | None]:
        """Like ``content`` for each position in turn, but small pictures in one array are converted many at a time."""
        for start in range(0, len(positions), _CHUNK):
            chunk = positions[start : start + _CHUNK]
            pictures = None if self._convert else _small_pictures(self._items, chunk)
            yield from map(self.content, chunk) if pictures is None else pictures


def _small_pictures(items: Any, positions: Sequence[int]) -> np.ndarray | None:
    # By exact type, because a subclass may have a `__getitem__` of its own.
    kind: object = type(items)
    if kind is torch_class(_DATA, "Subset"):
        return _small_pictures(items.dataset, [int(items.indices[position]) for position in positions])
    if kind is torch_class(_DATA, "TensorDataset"):
        items = items.tensors[0]
    if not is_array(items) or items.ndim < 3 or np.prod(items.shape[1:]) > 3 * SMALL_PICTURE:
        return None
    return as_pictures(as_array(items[list(positions)]))
