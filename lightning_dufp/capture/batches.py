"""Finding the labels, ids and inputs in a batch."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from lightning_dufp.arrays import IGNORE_INDEX, UNKNOWN, as_labels, as_tensor, is_one_hot, require_in_range
from lightning_dufp.capture import trees
from lightning_dufp.errors import DuFPError

Getter = str | int | Callable[[Any], Any]

LABEL_KEYS = ("label", "labels", "y", "target", "targets")
NOT_A_CLASS = -3  # In place of a label that is soft, fractional or out of range.
_SET_LABELS = "Set `labels=` to their key or place in the batch, or to a function of the batch."
_CONVERT = "To convert them, set `labels=` to a function of the batch."


def pick(batch: Any, getter: Getter) -> Any:
    """Return None if the batch has no such part."""
    if callable(getter):
        try:
            return getter(batch)
        except (LookupError, AttributeError):
            return None
    if isinstance(batch, Mapping):
        return batch.get(getter)
    if isinstance(getter, str):
        return None if isinstance(batch, Tensor | list) else getattr(batch, getter, None)
    return batch[getter] if isinstance(batch, tuple | list) and -len(batch) <= getter < len(batch) else None


def _numbers(value: Any) -> Tensor | None:
    try:
        if isinstance(value, Tensor):
            return trees.plain(value)
        return as_tensor(value, "labels") if isinstance(value, np.ndarray | list | tuple) else None
    except DuFPError:
        return None


def _checked(value: Tensor, rows: int, classes: int) -> None:
    if value.ndim == 0 or len(value) != rows:
        raise DuFPError(
            f"The head saw {rows} rows, but the batch's labels have the shape {tuple(value.shape)}. "
            f"The model must give one row for each input, or else those are not the labels. {_SET_LABELS}"
        )
    try:
        require_in_range(as_labels(value), classes)
    except DuFPError as error:
        raise DuFPError(f"{error} {_CONVERT}") from None
    if value.ndim == 2 and value.shape[1] not in (1, classes):
        raise DuFPError(
            f"The one-hot labels are {value.shape[1]} wide, but the model has {classes} classes. {_SET_LABELS}"
        )


def _could_be_labels(value: Any, rows: int, classes: int) -> bool:
    try:
        if (numbers := _numbers(value)) is not None:
            _checked(numbers, rows, classes)
        return numbers is not None
    except DuFPError:
        return False


@dataclass
class LabelReader:
    """Finds the labels in the first batch, and reads later ones without waiting for the device.

    Unless ``required``, a batch in which nothing looks like labels is simply unlabelled.
    """

    getter: Getter | None
    required: bool
    _searched: bool = False

    def read(self, batch: Any, rows: int, classes: int) -> Tensor | None:
        first, self._searched = not self._searched, True
        if first and self.getter is None:
            self.getter = self._find(batch, rows, classes)
        value = None if self.getter is None else self._pick(batch, self.getter)
        if not self.required and (value is None or (first and not _could_be_labels(value, rows, classes))):
            self.getter = None
            return None
        if value is None:
            raise DuFPError(f"Found no labels, as numbers, in a batch of type {type(batch).__name__}. {_SET_LABELS}")
        if first or value.ndim == 0 or len(value) != rows:
            _checked(value, rows, classes)
        return _to_classes(value, classes)

    def count(self, batch: Any) -> int:
        """How many labels a batch has, once their place is known."""
        value = None if self.getter is None else self._pick(batch, self.getter)
        return len(value) if value is not None and value.ndim else 0

    @staticmethod
    def require_rows(labels: int, rows: int) -> None:
        if labels != rows:
            raise DuFPError(
                f"A batch with {labels} labels gave {rows} rows. The model must give one row for each input."
            )

    def _pick(self, batch: Any, getter: Getter) -> Tensor | None:
        try:
            return _numbers(pick(batch, getter))
        except (TypeError, ValueError):
            if self.required:
                raise
            return None  # The user's function was written for labelled batches.

    def _find(self, batch: Any, rows: int, classes: int) -> Getter | None:
        places = _places(batch)
        if len(places) > 1:
            places = [place for place in places if _could_be_labels(pick(batch, place), rows, classes)] or places[:1]
        if len(places) > 1 and all(trees.equal(pick(batch, place), pick(batch, places[0])) for place in places):
            places = places[:1]
        if len(places) > 1 and self.required:
            raise DuFPError(f"The batch's parts {places} could all be its labels. {_SET_LABELS}")
        return places[0] if len(places) == 1 else None


def _places(batch: Any) -> list[str | int]:
    places: Sequence[str | int] = range(1, len(batch)) if isinstance(batch, tuple | list) else LABEL_KEYS
    return [place for place in places if _numbers(pick(batch, place)) is not None]


def label_path(batch: Any, getter: Getter | None) -> trees.Path | None:
    places = _places(batch) if getter is None else [] if callable(getter) else [getter]
    return (min(places, key=lambda place: label_span(batch, place)),) if places else None


def label_span(batch: Any, getter: Getter | None) -> int:
    """The fewest classes that a batch's labels allow, before the model has told how many it has."""
    spans = []
    for place in _places(batch) if getter is None else [getter]:
        with suppress(TypeError, ValueError, RuntimeError):
            if (values := _numbers(pick(batch, place))) is not None:
                is_wide = values.ndim == 2 and values.shape[1] > 1
                spans.append(max(int(as_labels(values).max()) + 1, values.shape[1] if is_wide else 2))
    return min(spans, default=2)


def _to_classes(value: Tensor, classes: int) -> Tensor:
    if value.ndim == 2 and value.shape[1] > 1:
        return value.float().argmax(1).masked_fill(~is_one_hot(value), NOT_A_CLASS)
    value = value.flatten()
    labels = value.long().masked_fill(value.long() == IGNORE_INDEX, UNKNOWN)
    return labels.masked_fill((value != value.long()) | (labels < UNKNOWN) | (labels >= classes), NOT_A_CLASS)


def require_classes(labels: Tensor, classes: int) -> None:
    if count := int((labels == NOT_A_CLASS).sum()):
        raise DuFPError(
            f"{count:,} labels are out of range for a model with {classes} classes, or are soft or multi-label. "
            f"Give one class from 0 to {classes - 1} for each input, and -1 where it is unknown. {_CONVERT}"
        )


def plain_ids(values: Any) -> list[Any]:
    """All ints, or else all strings."""
    items = values.tolist() if hasattr(values, "tolist") else list(values)
    items = [item.item() if isinstance(item, Tensor | np.generic) else item for item in items]
    return items if all(type(item) is int for item in items) else [str(item) for item in items]
