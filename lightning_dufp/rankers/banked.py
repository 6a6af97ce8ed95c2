"""What the rankers that search a bank share."""

import inspect
import json
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_dufp.arrays import as_labels, as_layers, as_tensor, require_in_range, require_rows, unit_rows
from lightning_dufp.bank.core import Bank, Storage, build_bank
from lightning_dufp.bank.file import load_bank, save_bank
from lightning_dufp.errors import DuFPError, log
from lightning_dufp.files import PathLike
from lightning_dufp.rankers.base import Ranker
from lightning_dufp.search import Index, Neighbours, require_backend

B = TypeVar("B", bound="BankRanker")


class BankRanker(Ranker):
    """A `Ranker` that keeps labelled reference features in a bank, searches it, and can save and load it.

    Args:
        backend: `"auto"`, `"faiss"` or `"torch"`. All are exact.
        half: Store the bank in float16.
        max_per_class: Keep at most so many reference inputs of each class.

    Example:
        >>> class FarFromItsClass(BankRanker):
        ...     def measure(self, layers, logits, prediction):
        ...         return {"score": self.nearest(layers[0], 1, prediction).distances[:, 0]}
        >>> ranker = FarFromItsClass().fit(torch.tensor([[1.0, 0.0], [0.0, 1.0]]), [0, 1])
        >>> ranker.rank(torch.tensor([[1.0, 0.1], [0.2, 1.0]]), torch.tensor([[2.0, 0.0], [2.0, 0.0]])).order
        tensor([1, 0])
    """

    # For a subclass whose constructor does not call this one.
    backend: str = "auto"
    half: bool = False
    max_per_class: int | None = None
    _searched_with: str | None = None

    def __init__(self, backend: str = "auto", *, half: bool = False, max_per_class: int | None = None) -> None:
        require_backend(backend)
        if max_per_class is not None and (not isinstance(max_per_class, int) or max_per_class < 1):
            raise DuFPError(f"`max_per_class` must be a positive int or None, not {max_per_class!r}.")
        self.backend, self.half, self.max_per_class = backend, half, max_per_class
        self._indices: dict[tuple[int, torch.device], Index] = {}

    def fit(self: B, features: Any, labels: Any) -> B:
        """Build the bank from labelled reference inputs, usually the training set.

        Args:
            features: Shape (inputs, width), a tensor or a NumPy array.
            labels: Integers, a column or one-hot rows. Rows labelled -1 or -100 are left out.
        """
        layers, truth = as_layers(features), as_labels(labels)
        layers = layers if self.uses_earlier_layers else layers[:1]
        require_rows(len(layers[0]), truth, "`labels`")
        self._use(build_bank(layers, truth, self._storage))
        return self

    def save(self, path: PathLike) -> None:
        """Write the bank, the validation data and the settings to one safetensors file."""
        save_bank(replace(self.bank, held_out=self._held_out), path, self._description())

    @classmethod
    def load(cls: type[B], path: PathLike, **settings: Any) -> B:
        """Open a saved bank, memory-mapped. A subclass's own `fit` is called on its features.

        Args:
            path: A file that `save` or the callback wrote.
            **settings: Replace the constructor's arguments that were saved.
        """
        bank, description = load_bank(path)
        saved = description.get("settings", {}) if description.get("name") == cls.__name__ else {}
        ranker = cls(**(saved | settings))
        ranker._take(bank)
        if bank.origin is None:  # `save` wrote it, so it has been through the subclass's `fit` already.
            ranker._bank, ranker._indices = bank, {}
        ranker._learn_from(bank.held_out)
        return ranker

    @property
    def bank(self) -> Bank:
        """The reference inputs, grouped by class.

        It has `layers` (rows of length 1), `labels` and `positions` (in the reference data) with one row for each,
        and the `classes` that occur, with their `counts`. All are on the CPU.
        """
        if self._bank is None:
            raise DuFPError(f"This {type(self).__name__} has no bank. Call `fit(features, labels)` or `load` first.")
        return self._bank

    _fitted = bank  # Its name in release 0.1.

    def nearest(self, features: Tensor, k: int, classes: Tensor | int | None = None, layer: int = 0) -> Neighbours:
        """Find each input's `k` nearest rows of the bank, exactly. Features are scaled to length 1 first.

        Args:
            features: Shape (inputs, width), on the device where the search should run.
            k: How many neighbours to find. A class with fewer rows is filled up with distance inf and row -1.
            classes: The class to search: one for all inputs, one for each with shape (inputs,), or several for each
                with shape (inputs, n). By default the whole bank is searched.
            layer: Which of the bank's layers `features` come from.

        Returns:
            `distances` (Euclidean, ascending, at least 1e-6) and `rows` of the bank, on the CPU. Each has the shape
            (inputs, k), or (inputs, n, k).
        """
        bank, slots = self.bank, None
        if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
            raise DuFPError(f"`k` must be a positive int, not {k!r}.")
        if not 0 <= layer < len(bank.layers) or features.shape[1:] != bank.layers[layer].shape[1:]:
            raise DuFPError(
                f"`features` has the shape {tuple(features.shape)} and `layer` is {layer}, but the bank's layers have "
                f"the widths {[rows.shape[1] for rows in bank.layers]}. Pass one layer's features, and its number."
            )
        if classes is not None:
            wanted = as_tensor(classes, "classes").cpu().long()
            wanted = wanted.expand(len(features)) if wanted.ndim == 0 else wanted
            require_rows(len(features), wanted, "`classes`")
            if ((slots := bank.slots(wanted)) < 0).any():
                lacking = wanted[slots < 0].unique().tolist()[:10]
                raise DuFPError(
                    f"The bank has no input of the classes {lacking}. Ask only for those in `bank.classes`."
                )
        return self.index(features.device, layer).nearest(unit_rows(features), int(k), slots)

    def index(self, device: torch.device, layer: int = 0) -> Index:
        """The search behind `nearest`, which also gives the radii that DuFP needs. It is built once.

        Args:
            device: Where the search should run.
            layer: Which of the bank's layers to search.
        """
        bank = self.bank
        if (layer, device) not in self._indices:
            index = self._indices[layer, device] = Index(bank.layers[layer], bank.counts, self.backend, device)
            if index.backend != self._searched_with:
                log.info("%s searches with %s.", type(self).__name__, index.backend)
            self._searched_with = index.backend
        return self._indices[layer, device]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_indices": {}}  # They may hold GPU memory.

    @property
    def _storage(self) -> Storage:
        return Storage(self.half, self.max_per_class)

    @property
    def _has_own_fit(self) -> bool:
        return type(self).fit is not BankRanker.fit

    def _description(self) -> dict[str, Any]:
        """Only plain settings that the ranker keeps under their own names. The backend belongs to the machine."""
        names = [name for name in inspect.signature(type(self)).parameters if name != "backend" and hasattr(self, name)]
        settings = {name: value for name in names if _is_plain(value := getattr(self, name))}
        return {"name": type(self).__name__, "settings": settings}

    def _take(self, bank: Bank | None) -> None:
        self._use(bank)
        if bank is not None and bank.norms is not None and self._has_own_fit:
            positions = self._fit_on(bank)
            if (own := self.bank) is not bank:  # `fit` numbered the rows that it was given.
                own.positions = positions[own.positions]

    def _use(self, bank: Bank | None) -> None:
        """Search a new bank, and forget all that was derived from the old one."""
        self._bank, self._indices = bank, {}
        self._fitted_on = None
        self._learn_from(None)

    def _release_device(self) -> None:
        if self._bank is not None:
            self._indices = {key: index for key, index in self._indices.items() if index.device.type == "cpu"}

    def _layers_used(self, layers: Sequence[Tensor], outputs: Tensor) -> list[Tensor]:
        bank, count = self.bank, None if self.uses_earlier_layers else 1
        given, stored = ([layer.shape[1] for layer in side[:count]] for side in (layers, bank.layers))
        if given != stored:
            raise DuFPError(
                f"The feature width is {', '.join(map(str, given))}, but the bank's is {', '.join(map(str, stored))}. "
                "Take the features from the same layers of the same model, or rebuild the bank."
            )
        require_in_range(bank.classes, outputs.shape[1] if outputs.ndim == 2 else None)
        return list(layers[:count])


def _is_plain(value: object) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True
