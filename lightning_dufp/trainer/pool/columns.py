"""A table that grows by chunks of rows."""

import mmap
import os
import tempfile
from contextlib import suppress

import torch
from torch import Tensor

from lightning_dufp.rankers.evidence import Evidence

_MAP_FROM_BYTES = 1 << 18


class Columns:
    """One block for each column. Chunks that stayed among a pass's temporaries would fragment the heap.

    ``on_disk`` keeps large blocks in temporary files.
    """

    def __init__(self, on_disk: bool = False) -> None:
        self._on_disk = on_disk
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
                if len(block) < self._rows:
                    block = _grown(block[:start], 2 * self._rows, self._on_disk)
                block[start : self._rows] = values
                self._blocks[name] = block

    def lend(self) -> Evidence:
        """Empty the table. The rows returned are good until the next ``append``, which reuses their memory."""
        rows, self._rows = self._rows, 0
        return {name: block[:rows] for name, block in self._blocks.items()}

    def take(self) -> Evidence:
        """Empty the table, and free its blocks."""
        lent, self._blocks = self.lend(), {}
        return {name: lent.pop(name).clone() for name in list(lent)}


def _mapped(size: int, on_disk: bool) -> mmap.mmap:
    if on_disk and hasattr(os, "posix_fallocate"):
        # The space is claimed first, since writing to a mapping on a full disk would kill the process.
        with suppress(OSError), tempfile.TemporaryFile() as file:
            os.posix_fallocate(file.fileno(), 0, size)
            return mmap.mmap(file.fileno(), size)
    return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)


def _grown(filled: Tensor, rows: int, on_disk: bool) -> Tensor:
    shape = torch.Size([rows, *filled.shape[1:]])
    if filled.is_cpu and (size := shape.numel() * filled.element_size()) >= _MAP_FROM_BYTES:
        # Mapped pages take no memory until they are written, and go back to the system when freed.
        block = torch.frombuffer(_mapped(size, on_disk), dtype=filled.dtype).view(shape)
    else:
        block = filled.new_empty(shape)
    block[: len(filled)] = filled
    return block
