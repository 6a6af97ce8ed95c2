"""Which positions of a batch of sequences are real, and which are padding."""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from lightning_dufp.capture.batches import LABEL_KEYS
from lightning_dufp.capture.trees import Path


class Padding:
    """Collects what a step's batch and modules were given. Whatever fits a layer's (batch, time) can be its mask."""

    def __init__(self) -> None:
        self._given: list[tuple[str, Tensor, int | None]] = []
        self._masks: dict[tuple[int, int], Tensor | None] = {}

    def note(self, tensors: Mapping[Path, Tensor], pad_id: int | None = None) -> None:
        for path, tensor in tensors.items():
            if not tensor.is_nested and 1 <= tensor.ndim <= 3:
                self._given.append((str(path[-1]) if path else "", tensor, pad_id))

    def mask(self, rows: int, steps: int) -> Tensor | None:
        """True at the real positions, or None where nothing tells."""
        if (rows, steps) not in self._masks:
            guesses = [guess for given in self._given if (guess := _guess(*given, rows, steps)) is not None]
            guesses += self._from_lengths(rows, steps)
            self._masks[rows, steps] = min(guesses, key=lambda guess: guess[0])[1] if guesses else None
        return self._masks[rows, steps]

    def _from_lengths(self, rows: int, steps: int) -> Iterator[tuple[int, Tensor]]:
        """Whole numbers are lengths if an input holds one and the same value beyond them, and only there."""
        given = [x for name, x, _ in self._given if name not in LABEL_KEYS]
        inputs = [x for x in given if x.shape[:2] == (rows, steps)]
        for lengths in (x for x in given if x.shape == (rows,) and not x.is_floating_point()):
            real = torch.arange(steps, device=lengths.device) < lengths[:, None]
            if (lengths == steps).all():
                yield 3, real
            # Labels look like lengths too, and one short row proves little.
            if not _pads_the_end(real) or (lengths.max() < steps and rows < 3):
                continue
            for values in (x.reshape(rows, steps, -1) for x in inputs if x.device == real.device):
                is_pad = (values == values[~real][0]).all(2)
                if is_pad[~real].all() and is_pad[real].float().mean() < 0.1:
                    yield 3 if lengths.max() == steps else 4, real


def _guess(name: str, given: Tensor, pad_id: int | None, rows: int, steps: int) -> tuple[int, Tensor] | None:
    """A mask after its rank: the lower the rank, the more surely the tensor was meant as one."""
    if given.ndim == 3 and given.shape[::2] == (rows, steps) and given.shape[1] != steps:
        given = given.transpose(1, 2)
    if given.shape[:2] != (rows, steps):
        if given.shape[:2] != (steps, rows):
            return None
        given = given.transpose(0, 1)
    if given.ndim == 2 and name.endswith(("attention_mask", "key_padding_mask")):
        return 0, (given != 0) == name.endswith("attention_mask")
    if given.ndim == 2 and pad_id is not None:
        return 2, given != pad_id
    if given.ndim == 2 and ((given == 0) | (given == 1) | given.isneginf()).all():
        real = _real_side(given != 0)
        return (1, real) if _pads_the_end(real) or _pads_the_end(real.flip(1)) else None
    real = (given != 0).any(2) if given.ndim == 3 else given != 0
    return (5, real) if _pads_the_end(real) else None


def _real_side(marked: Tensor) -> Tensor:
    """Some masks mark the real positions, and some the padding. Every row has a real one, and most start with one."""
    return marked if marked.any(1).all() and (marked.all(1).any() or marked[:, 0].all()) else ~marked


def _pads_the_end(real: Tensor) -> bool:
    return bool(real[:, 0].all() & ~real.all() & (real.int().diff(dim=1) <= 0).all())
