"""Chunks of rows that wait for their place in a bank, which is known only once all labels are."""

import tempfile
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple

import torch
from torch import Tensor

from lightning_dufp.bank.scratch import Spec, bytes_of, scratch_folder

_HELD_BYTES = 8 << 20


class _Spilled(NamedTuple):
    start: int
    specs: list[Spec]


class Spool:
    """A queue of chunks, each a list of host tensors. Past a few megabytes they wait on a disk, if one has room."""

    def __init__(self) -> None:
        self._chunks: deque[list[Tensor] | _Spilled] = deque()
        self._held_bytes = self._file_bytes = 0
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return len(self._chunks)

    @property
    def specs(self) -> list[list[Spec]]:
        return [chunk.specs if isinstance(chunk, _Spilled) else [*map(Spec.of, chunk)] for chunk in self._chunks]

    def append(self, tensors: list[Tensor]) -> None:
        nbytes = sum(tensor.nbytes for tensor in tensors)
        if self._held_bytes + nbytes > _HELD_BYTES and (spilled := self._spill(tensors, nbytes)):
            self._chunks.append(spilled)
        else:
            self._chunks.append(tensors)
            self._held_bytes += nbytes

    def drain(self) -> Iterator[list[Tensor]]:
        """Yield the chunks in order, and forget each."""
        while self._chunks:
            chunk = self._chunks.popleft()
            tensors = self._read(chunk) if isinstance(chunk, _Spilled) else chunk
            if not self._chunks:
                self.clear()
            yield tensors

    def _spill(self, tensors: list[Tensor], nbytes: int) -> _Spilled | None:
        with suppress(OSError):
            if self._file is None:
                if (folder := scratch_folder(nbytes)) is None:
                    return None
                self._file = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115 - it outlives the call
                weakref.finalize(self, self._file.close)
            start = self._file.seek(self._file_bytes)
            if sum(self._file.write(bytes_of(tensor)) for tensor in tensors) == nbytes:
                self._file_bytes += nbytes
                return _Spilled(start, [*map(Spec.of, tensors)])
        return None

    def _read(self, chunk: _Spilled) -> list[Tensor]:
        assert self._file is not None
        self._file.seek(chunk.start)
        tensors = [torch.empty(spec.shape, dtype=spec.dtype) for spec in chunk.specs]
        if any(self._file.readinto(bytes_of(tensor)) != tensor.nbytes for tensor in tensors):  # type: ignore[attr-defined]
            raise OSError("The scratch file with the reference data's features was cut short.")
        return tensors

    def clear(self) -> None:
        self._chunks.clear()
        if self._file is not None:
            self._file.close()
        self._file, self._held_bytes, self._file_bytes = None, 0, 0
