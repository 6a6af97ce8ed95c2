"""What the rankers that search a bank share."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_dufp.arrays import as_labels, as_layers, require_in_range, require_rows, unit_rows
from lightning_dufp.bank.core import Bank, Storage, assemble, mark_not_finite
from lightning_dufp.bank.file import load_bank, save_bank
from lightning_dufp.bank.limits import require_room, require_width
from lightning_dufp.errors import DuFPError, log
from lightning_dufp.files import PathLike
from lightning_dufp.rankers.base import Ranker
from lightning_dufp.search.backends import choose_backend, require_backend
from lightning_dufp.search.index import ClassIndex

B = TypeVar("B", bound="BankRanker")


def neighbour_counts(bank: Bank, alpha: float) -> list[int]:
    """k for each class: its size times alpha over the root of the bank's size, rounded half to even."""
    eta = alpha / len(bank) ** 0.5
    return [min(max(round(count * eta), 1), count) for count in bank.counts.tolist()]


class BankRanker(Ranker):
    def __init__(self, backend: str = "auto", *, half: bool = False, max_per_class: int | None = None) -> None:
        require_backend(backend)
        if max_per_class is not None and (not isinstance(max_per_class, int) or max_per_class < 1):
            raise DuFPError(f"`max_per_class` must be a positive int or None, not {max_per_class!r}.")
        self.backend, self.half, self.max_per_class = backend, half, max_per_class
        self._indices: dict[tuple[int, torch.device], ClassIndex] = {}
        self._searched_with: str | None = None

    def fit(self: B, features: Any, labels: Any) -> B:
        """Build the bank from labelled reference inputs, usually the training set.

        Args:
            features: Shape (inputs, width), a tensor or a NumPy array.
            labels: Integers, a column or one-hot rows. Rows labelled -1 or -100 are left out.
        """
        layers, truth = as_layers(features), as_labels(labels)
        layers = layers if self._uses_earlier_layers else layers[:1]
        require_rows(len(layers[0]), truth, "`labels`")
        widths, storage = [layer.shape[1] for layer in layers], self._storage
        require_width(max(widths))
        require_room(0 if self.max_per_class else len(truth), widths, storage.dtype.itemsize)
        self._use(assemble(mark_not_finite(layers, truth), torch.arange(len(truth)), widths, [layers], storage))
        return self

    def save(self, path: PathLike) -> None:
        """Write the bank, the validation data and the settings to one safetensors file."""
        save_bank(replace(self._fitted, held_out=self._held_out), path, self._description())

    @classmethod
    def load(cls: type[B], path: PathLike, **settings: Any) -> B:
        """Open a saved bank, memory-mapped. ``settings`` replace the constructor's arguments that were saved."""
        bank, description = load_bank(path)
        saved = description.get("settings", {}) if description.get("name") == cls.__name__ else {}
        ranker = cls(**(saved | settings))
        ranker._use(bank)
        ranker._learn_from(bank.held_out)
        return ranker

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_indices": {}}  # They may hold GPU memory.

    @property
    def _storage(self) -> Storage:
        return Storage(self.half, self.max_per_class)

    @property
    def _fitted(self) -> Bank:
        if self._bank is None:
            raise DuFPError(f"This {type(self).__name__} has no bank. Call `fit(features, labels)` or `load` first.")
        return self._bank

    def _description(self) -> dict[str, Any]:
        # The backend belongs to the machine, not to the bank.
        names = [name for name in inspect.signature(type(self)).parameters if name != "backend"]
        return {"name": type(self).__name__, "settings": {name: getattr(self, name) for name in names}}

    def _use(self, bank: Bank | None) -> None:
        """Take a new bank, and forget all that was derived from the old one."""
        self._bank, self._indices = bank, {}
        self._learn_from(None)

    def _release_device(self) -> None:
        self._indices = {key: index for key, index in self._indices.items() if index.device.type == "cpu"}

    def _index(self, device: torch.device, layer: int = 0) -> ClassIndex:
        if (layer, device) not in self._indices:
            backend = choose_backend(self.backend, device)
            if backend.name != self._searched_with:
                log.info("%s searches with %s.", type(self).__name__, backend.name)
            self._searched_with = backend.name
            self._indices[layer, device] = ClassIndex(self._fitted.layers[layer], self._fitted.counts, backend)
        return self._indices[layer, device]

    def _queries(self, features: Tensor, layer: int = 0) -> tuple[ClassIndex, Tensor]:
        index = self._index(features.device, layer)
        return index, index.as_queries(unit_rows(features))

    def _checked(self, features: Any, logits: Any) -> tuple[list[Tensor], Tensor]:
        layers, outputs = super()._checked(features, logits)
        return self._layers_used(layers, outputs), outputs

    def _layers_used(self, layers: Sequence[Tensor], outputs: Tensor) -> list[Tensor]:
        bank, count = self._fitted, None if self._uses_earlier_layers else 1
        given, stored = ([layer.shape[1] for layer in side[:count]] for side in (layers, bank.layers))
        if given != stored:
            raise DuFPError(
                f"The feature width is {', '.join(map(str, given))}, but the bank's is {', '.join(map(str, stored))}. "
                "Take the features from the same layers of the same model, or rebuild the bank."
            )
        require_in_range(bank.classes, outputs.shape[1] if outputs.ndim == 2 else None)
        return list(layers[:count])

    def _neighbour_evidence(self, nearest: Tensor) -> dict[str, Tensor]:
        """``nearest`` has the bank rows of the predicted class and the rival as its columns."""
        positions = self._fitted.positions[nearest.cpu()].int()
        return {"nearest_predicted": positions[:, 0], "nearest_rival": positions[:, 1]}
