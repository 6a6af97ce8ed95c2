"""Labelled features, collected batch by batch on one process."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_dufp.arrays import UNKNOWN
from lightning_dufp.bank.core import NOT_FINITE, Storage, kept_rows, mark_not_finite
from lightning_dufp.bank.limits import require_room
from lightning_dufp.capture.batches import require_classes
from lightning_dufp.capture.wiring import Captured

# Large enough that the allocator hands a freed chunk back to the system, so the bank can grow as the chunks go.
_CHUNK_BYTES = 48 << 20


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


@dataclass(eq=False)
class Chunk:
    tensors: list[Tensor]  # The layers, then the logits if they are kept.
    labels: Tensor
    keys: Tensor
    predictions: Tensor

    def only(self, keep: Tensor) -> "Chunk":
        if keep.all():
            return self
        return Chunk([x[keep] for x in self.tensors], self.labels[keep], self.keys[keep], self.predictions[keep])


class Collector:
    """Batches stay on their device until they fill a chunk, which then moves to the host in one copy.

    A *key* orders the rows; a key of -1 drops its row. Keys are ``shared`` if they hold across processes, and
    ``located`` if they are positions in the data set.
    """

    def __init__(
        self, storage: Storage, keep_logits: bool, shared: bool, located: bool, expected_rows: int | None, copies: int
    ) -> None:
        self.storage, self.keep_logits, self.shared, self.located = storage, keep_logits, shared, located
        self.chunks: list[Chunk] = []
        self.checksum = Checksum()
        self.classes = 0
        self._expected_rows, self._copies = expected_rows, copies
        self._pending: list[Chunk] = []
        self._pending_bytes = 0

    def add(self, captured: Captured, labels: Tensor, keys: Tensor) -> None:
        tensors = [*captured.layers, captured.logits] if self.keep_logits else captured.layers
        if not self.classes:
            self.classes = captured.logits.shape[1]
            self._require_room(self._expected_rows or 0, tensors)
        self._pending.append(Chunk(tensors, labels.to(captured.logits.device), keys, captured.logits.argmax(1)))
        self._pending_bytes += sum(x.nbytes for x in tensors)
        if self._pending_bytes >= _CHUNK_BYTES:
            self.seal()

    def seal(self) -> None:
        if not self._pending:
            return
        pending, self._pending, self._pending_bytes = self._pending, [], 0
        tensors = [torch.cat(parts).cpu() for parts in zip(*(batch.tensors for batch in pending), strict=True)]
        labels, keys, predictions = (
            torch.cat([getattr(batch, name) for batch in pending]).cpu() for name in ("labels", "keys", "predictions")
        )
        require_classes(labels, self.classes)
        self.checksum.add(tensors[0], labels[:, None])
        if not self.keep_logits:
            labels = mark_not_finite(tensors, labels)
            if self.storage.half:
                # Scaled first, since raw features can overflow float16.
                tensors = [(x / x.abs().amax(1, keepdim=True).float().clamp_min(1e-30)).half() for x in tensors]
        self.chunks.append(Chunk(tensors, labels, keys, predictions).only((keys >= 0) & (labels != UNKNOWN)))
        self._apply_cap()
        self._require_room(sum(len(chunk.keys) for chunk in self.chunks), tensors)

    def _require_room(self, rows: int, tensors: list[Tensor]) -> None:
        if self.storage.max_per_class is not None:
            rows = min(rows, self.storage.max_per_class * self.classes)
        require_room(rows, [x.shape[1] for x in tensors], self.storage.dtype.itemsize, self._copies)

    def _apply_cap(self) -> None:
        if self.storage.max_per_class is None:
            return
        labels, keys = (torch.cat([getattr(chunk, name) for chunk in self.chunks]) for name in ("labels", "keys"))
        keep = (labels == NOT_FINITE).index_fill_(0, kept_rows(labels, keys, self.storage.max_per_class), True)
        if keep.sum() < 0.8 * len(keep):
            for i, part in enumerate(keep.split([len(chunk.keys) for chunk in self.chunks])):
                self.chunks[i] = self.chunks[i].only(part)
