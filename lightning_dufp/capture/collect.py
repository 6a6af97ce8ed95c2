"""Labelled features, collected batch by batch on one process."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_dufp.arrays import UNKNOWN
from lightning_dufp.bank.core import NOT_FINITE, Storage, as_stored, kept_rows, mark_not_finite
from lightning_dufp.bank.heap import trim_heap
from lightning_dufp.bank.limits import require_room
from lightning_dufp.bank.spool import Spool
from lightning_dufp.capture.batches import require_classes
from lightning_dufp.capture.wiring import Captured

_CHUNK_BYTES = 2 << 20  # Each is copied several times on its way, and the allocator keeps what those copies took.
_CHUNKS_PER_TRIM = 16


class Checksum:
    """Tells whether two processes saw the same rows, in any order and up to rounding."""

    def __init__(self) -> None:
        self.rows = 0
        self.sums = torch.zeros((), dtype=torch.float64)

    def add(self, features: Tensor, logits: Tensor) -> None:
        self.rows += len(logits)
        columns = torch.cat([x[:, :64].cpu().double() for x in (features, logits)], 1)
        self.sums = self.sums + columns.nan_to_num(0, 0, 0).abs().sum(0)

    def matches(self, other: "Checksum") -> bool:
        return self.rows == other.rows and torch.allclose(self.sums, other.sums, rtol=1e-5, atol=0)


class _Batch(NamedTuple):
    tensors: list[Tensor]  # The layers, then the logits if they are kept.
    labels: Tensor
    keys: Tensor
    predictions: Tensor


class Collector:
    """Batches stay on their device until they fill a chunk, which then moves to ``chunks`` in one copy.

    A chunk there has the raw layers and the logits if ``keep_logits``, and otherwise rows as a bank stores them.
    A *key* orders the rows; a key of -1 drops its row. Keys are ``shared`` if they hold across processes, and
    ``located`` if they are positions in the data set.
    """

    def __init__(
        self, storage: Storage, keep_logits: bool, shared: bool, located: bool, expected_rows: int | None
    ) -> None:
        self.storage, self.keep_logits, self.shared, self.located = storage, keep_logits, shared, located
        self.checksum = Checksum()
        self.classes = 0
        self._expected_rows = expected_rows
        self.clear()

    def clear(self) -> None:
        """Forget the rows, and free their memory and their scratch file."""
        self.chunks = Spool()
        self._columns: list[Tensor] = []
        self._pending: list[_Batch] = []
        self._pending_bytes = self._rows = self._rows_when_capped = 0

    @property
    def columns(self) -> Tensor:
        """The labels, the keys and the predictions of the spooled rows, as (3, rows)."""
        return torch.cat([torch.empty(3, 0, dtype=torch.int64), *self._columns], 1)

    def add(self, captured: Captured, labels: Tensor, keys: Tensor) -> None:
        tensors = [*captured.layers, captured.logits] if self.keep_logits else captured.layers
        if not self.classes:
            self.classes = captured.logits.shape[1]
            self._require_room(self._expected_rows or 0, tensors, spooled=True)
        self._pending.append(_Batch(tensors, labels.to(captured.logits.device), keys, captured.logits.argmax(1)))
        self._pending_bytes += sum(x.nbytes for x in tensors)
        if self._pending_bytes >= _CHUNK_BYTES:
            self.seal()

    def seal(self) -> None:
        if not self._pending:
            return
        batches, *others = zip(*self._pending, strict=True)
        self._pending, self._pending_bytes = [], 0
        tensors = [torch.cat(parts).cpu() for parts in zip(*batches, strict=True)]
        del batches
        labels, keys, predictions = (torch.cat(parts).cpu() for parts in others)
        require_classes(labels, self.classes)
        self.checksum.add(tensors[0], labels[:, None])
        self._require_room(self._rows + len(keys), tensors, spooled=False)
        if not self.keep_logits:
            labels, tensors = mark_not_finite(tensors, labels), as_stored(tensors, self.storage)
        self._keep(tensors, torch.stack([labels, keys, predictions]), (keys >= 0) & (labels != UNKNOWN))
        if self.storage.max_per_class is not None and self._rows > 1.25 * self._rows_when_capped:
            self._apply_cap()

    def _keep(self, tensors: list[Tensor], columns: Tensor, keep: Tensor) -> None:
        self.chunks.append(tensors if keep.all() else [x[keep] for x in tensors])
        self._columns.append(columns[:, keep])
        self._rows += int(keep.sum())
        if len(self._columns) % _CHUNKS_PER_TRIM == 0:
            trim_heap()

    def _require_room(self, rows: int, tensors: list[Tensor], spooled: bool) -> None:
        if self.storage.max_per_class is not None:
            rows = min(rows, self.storage.max_per_class * self.classes)
        require_room(rows, [x.shape[1] for x in tensors], self.storage.dtype.itemsize, spooled)

    def _apply_cap(self) -> None:
        """Drop the rows that can no longer enter the bank, once they are enough to be worth a rewrite."""
        labels, keys, _ = self.columns
        keep = (labels == NOT_FINITE).index_fill_(0, kept_rows(labels, keys, self.storage.max_per_class), True)
        if keep.sum() < 0.8 * len(keep):
            spool, columns = self.chunks, self._columns
            self.clear()
            parts = keep.split([part.shape[1] for part in columns])
            for chunk in zip(spool.drain(), columns, parts, strict=True):
                self._keep(*chunk)
        self._rows_when_capped = self._rows
