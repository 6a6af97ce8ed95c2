"""Puts back what a step writes to tensors that a throwaway copy shares with the user's model."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

import torch
from torch import Tensor

from lightning_dufp import compat


def _memory(tensor: Tensor) -> int | None:
    with suppress(RuntimeError, NotImplementedError):  # Sparse tensors and wrappers have no storage.
        return tensor.untyped_storage().data_ptr()
    return None


class WriteGuard:
    """A tensor is saved, on the host, only when something is about to write to it."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._unsaved: dict[int | None, list[Tensor]] = defaultdict(list)
        for tensor in tensors:
            self._unsaved[_memory(tensor)].append(tensor)
        self._unsaved.pop(None, None)
        self._saved: list[tuple[Tensor, Tensor]] = []

    def watching(self) -> compat.WriteWatcher:
        return compat.WriteWatcher(self._save)

    def restore(self) -> None:
        with torch.inference_mode():
            for tensor, values in self._saved:
                tensor.data.copy_(values)

    def _save(self, written: Tensor) -> None:
        for tensor in self._unsaved.pop(_memory(written), ()):
            self._saved.append((tensor, tensor.to("cpu", copy=True)))
