"""A table that grows by chunks of rows."""

import mmap

import torch
from torch import Tensor

from lightning_dufp.rankers.base import Evidence

_MAP_FROM_BYTES = 1 << 18


class Columns:
    """One block for each column. Chunks that stayed among a pass's temporaries would fragment the heap."""

    def __init__(self) -> None:
        self._blocks: Evidence = {}
        self._rows = 0

    def __len__(self) -> int:
        return self._rows

    def append(self, chunk: Evidence) -> None:
        """A column stays only if every chunk has it."""
        start, self._rows = self._rows, self._rows + len(next(iter(chunk.values())))
        earlier, self._blocks = self._blocks, {}
        for name, values in chunk.items():
            if start == 0 or name in earlier:
                block = earlier.pop(name, values[:0])
                self._blocks[name] = block if len(block) >= self._rows else _grown(block[:start], 2 * self._rows)
                self._blocks[name][start : self._rows] = values

    def lend(self) -> Evidence:
        """Empty the table. The rows returned are good until the next ``append``, which reuses their memory."""
        rows, self._rows = self._rows, 0
        return {name: block[:rows] for name, block in self._blocks.items()}

    def take(self) -> Evidence:
        """Empty the table, and free its blocks."""
        lent, self._blocks = self.lend(), {}
        return {name: lent.pop(name).clone() for name in list(lent)}


def _grown(filled: Tensor, rows: int) -> Tensor:
    shape = torch.Size([rows, *filled.shape[1:]])
    if filled.is_cpu and (size := shape.numel() * filled.element_size()) >= _MAP_FROM_BYTES:
        # Mapped pages take no memory until they are written, and go back to the system when freed.
        block = torch.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype=filled.dtype).view(shape)
    else:
        block = filled.new_empty(shape)
    block[: len(filled)] = filled
    return block
