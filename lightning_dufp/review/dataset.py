"""A review's labelled inputs, for retraining."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils.data import Dataset

_LABEL_KEYS = ("labels", "label", "target", "targets", "y")


class Indexable(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, position: int, /) -> Any: ...


class LabelledInputs(Dataset[Any]):
    """Items of ``pool``, each with its label where a training step looks for it."""

    def __init__(self, pool: Indexable, positions: Sequence[int], labels: Sequence[int]) -> None:
        self.pool, self.positions, self.labels = pool, positions, labels

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: int) -> Any:
        rows: Indexable = getattr(self.pool, "iloc", self.pool)  # pandas would look up its own index.
        item, label = rows[self.positions[index]], self.labels[index]
        if isinstance(item, Mapping):
            key = next((key for key in _LABEL_KEYS if key in item), _LABEL_KEYS[0])
            return {**item, key: _like(item.get(key), label)}
        if isinstance(item, tuple) or (isinstance(item, list) and item and hasattr(item[0], "shape")):
            if len(item) > 1 and _is_one_number(item[1]):  # A placeholder, or an old label.
                return (item[0], _like(item[1], label), *item[2:])
            return (*item, torch.tensor(label))
        return item, torch.tensor(label)


def _is_one_number(value: object) -> bool:
    return value is None or isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _like(old: object, label: int) -> int | Tensor:
    """Batches can mix these items with the training set's only if their labels are of one type."""
    if isinstance(old, Tensor):
        return old.new_tensor(label)
    return torch.tensor(label) if old is None else label
