"""What there is to see in an item of a data set: a picture, a text, or else its values."""

import io
import os
import sys
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
from PIL import Image

Values = dict[str, str]
Content = np.ndarray | str | Values  # A picture is uint8, with the shape (height, width) or (height, width, 3).

SMALL_PICTURE = 64 * 64  # Pixels. Up to here, compressing costs more time than it saves space.
_KEYS = ("image", "img", "pixel_values", "text", "sentence", "x")
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")
_IMAGE_FILES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".tif", ".tiff")
_MAX_VALUES, _MAX_TEXT = 128, 20_000


class _Unloaded:
    pass


def content_of(item: object, side: int) -> Content | None:
    """A picture is shrunk to fit a square of ``side`` pixels."""
    if isinstance(item, str | os.PathLike):
        return _text_or_file(str(item), side)
    if isinstance(item, tuple | list):
        if all(isinstance(part, Number) for part in item):
            return _numbered(np.array(item)) or None
        return content_of(item[0], side)  # The input comes before its label.
    if is_array(item):
        array = as_array(item)
        if array.dtype.kind == "U" and array.size == 1:
            return content_of(array.item(), side)
        pictures = as_pictures(array[None])
        return (_numbered(array) or None) if pictures is None else shrink(pictures[0], side)
    if isinstance(item, Image.Image):
        if item.mode.startswith(("I", "F")):  # Pillow would clip these deep pixels to a byte.
            return content_of(np.asarray(item), side)
        return shrink(np.asarray(item.convert("L" if item.mode in ("1", "L") else "RGB")), side)
    if hasattr(item, "iloc"):  # A row of a DataFrame.
        item = {str(name): value for name, value in item.items()}  # type: ignore[attr-defined]
    if isinstance(item, Mapping):
        return _of_record(item, side)
    return {"value": _short(item)} if isinstance(item, Number) else None


def torch_class(module: str, name: str) -> type:
    """One of torch's classes, without the seconds that importing it takes: until then, nothing is of that class."""
    return getattr(sys.modules.get(module), name, _Unloaded)


def is_array(value: object) -> bool:
    return isinstance(value, (np.ndarray, torch_class("torch", "Tensor")))


def as_array(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    values = values.detach().cpu()
    return (values.float() if str(values.dtype) == "torch.bfloat16" else values).numpy()


def as_pictures(batch: np.ndarray) -> np.ndarray | None:
    """Turn each row into a picture, or return ``None`` if the rows are not pictures."""
    if batch.ndim == 4 and batch.shape[1] in (1, 3, 4) and batch.shape[3] not in (1, 3):
        batch = batch.transpose(0, 2, 3, 1)
    if batch.ndim == 4 and batch.shape[3] in (1, 3, 4):
        batch = batch[..., 0] if batch.shape[3] == 1 else batch[..., :3]
    elif batch.ndim != 3:
        return None
    if min(batch.shape[1:3]) < 4 or batch.dtype.kind not in "biuf":
        return None
    if batch.dtype == np.uint8:
        return np.ascontiguousarray(batch)
    rows = batch.astype(np.float32, order="C").reshape(len(batch), -1)
    if not np.isfinite(rows).all():
        np.nan_to_num(rows, copy=False, posinf=0, neginf=0)
    # Undoes a normalisation, and leaves [0, 1] alone.
    low, high = rows.min(1, keepdims=True, initial=0), rows.max(1, keepdims=True, initial=1)
    rows -= low
    rows *= 255 / (high - low)
    return np.rint(rows, out=rows).astype(np.uint8).reshape(batch.shape)


def shrink(picture: np.ndarray, side: int) -> np.ndarray:
    if max(picture.shape[:2]) <= side:
        return picture
    image = Image.fromarray(picture)
    image.thumbnail((side, side))
    return np.asarray(image)


def compress(picture: np.ndarray) -> tuple[str, bytes]:
    """Return a media type and a file: exact for a small picture, in which each pixel shows."""
    buffer, small = io.BytesIO(), picture.shape[0] * picture.shape[1] <= SMALL_PICTURE
    if small:
        Image.fromarray(picture).save(buffer, "PNG", compress_level=1)
    else:
        Image.fromarray(picture).save(buffer, "JPEG", quality=88)
    return "image/png" if small else "image/jpeg", buffer.getvalue()


def _text_or_file(text: str, side: int) -> Content | None:
    if not (text.lower().endswith(_IMAGE_FILES) and os.path.isfile(text)):
        return _cut(text)
    try:
        with Image.open(text) as image:
            image.draft(None, (side, side))  # A JPEG then decodes at a fraction of its size.
            return content_of(image, side)
    except OSError as error:
        return {"file": text, "cannot be shown": str(error)}


def _of_record(record: Mapping[object, object], side: int) -> Content | None:
    for key in _KEYS:
        if key in record and isinstance(found := content_of(record[key], side), np.ndarray | str):
            return found
    shown = [(str(key), value) for key, value in record.items() if key not in _LABEL_KEYS][:_MAX_VALUES]
    for _, value in shown:
        is_picture = isinstance(value, Image.Image) or (getattr(value, "ndim", 0) == 3)
        if is_picture and isinstance(found := content_of(value, side), np.ndarray):
            return found
    return {key: _short(value) for key, value in shown} or None


def _numbered(array: np.ndarray) -> Values:
    values = {str(number): _short(value) for number, value in enumerate(array.flat[:_MAX_VALUES].tolist())}
    return values | ({"…": f"{array.size - _MAX_VALUES:,} more"} if array.size > _MAX_VALUES else {})


def _short(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    if is_array(value):
        return ", ".join(_numbered(as_array(value)).values())
    return _cut(str(value))


def _cut(text: str) -> str:
    return text if len(text) <= _MAX_TEXT else text[:_MAX_TEXT] + "…"
