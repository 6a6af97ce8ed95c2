"""An input as a person would look at it: a thumbnail, or a text."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

_SIDE = 128
_KEYS = ("image", "img", "pixel_values", "text", "sentence", "x")
_IMAGE_FILES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".tif", ".tiff")

Preview = Image.Image | str | None


class Previews:
    """``items`` is anything that can be indexed by position: a data set, an array, or a list of texts or paths."""

    def __init__(self, items: Any, convert: Callable[[Any], Any] | None = None) -> None:
        self._items, self._convert = items, convert
        self._made: dict[int, Preview] = {}

    def __getitem__(self, position: int) -> Preview:
        if self._items is None or position < 0:
            return None
        if position not in self._made:
            item = self._items[position]
            self._made[position] = _preview(self._convert(item) if self._convert else item)
        return self._made[position]


def _preview(item: Any) -> Preview:
    if isinstance(item, Mapping):
        return next((found for key in _KEYS if (found := _preview(item.get(key))) is not None), None)
    if isinstance(item, tuple | list):
        return _preview(item[0]) if item else None
    if isinstance(item, str | os.PathLike):
        text = str(item)
        if not (text.lower().endswith(_IMAGE_FILES) and os.path.isfile(text)):
            return text
        with Image.open(text) as image:
            return _preview(image)
    if isinstance(item, Tensor):
        item = item.detach().cpu().float().numpy()
    if isinstance(item, np.ndarray):
        item = _image(item)
    if not isinstance(item, Image.Image):
        return None
    small = item.convert("RGB")
    small.thumbnail((_SIDE, _SIDE))
    return small


def _image(array: np.ndarray) -> Image.Image | None:
    if array.ndim == 3 and array.shape[0] in (1, 3, 4):
        array = array.transpose(1, 2, 0)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[:, :, 0]
    is_picture = array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (3, 4))
    if not is_picture or min(array.shape[:2]) < 4 or array.dtype.kind not in "biuf":
        return None
    if array.dtype != np.uint8:
        array = np.nan_to_num(array.astype(np.float32), posinf=0, neginf=0)
        low, high = min(array.min(), 0), max(array.max(), 1)  # Undoes a normalisation, and leaves [0, 1] alone.
        array = (255 * (array - low) / (high - low)).round().astype(np.uint8)
    return Image.fromarray(np.ascontiguousarray(array))
