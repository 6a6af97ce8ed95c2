"""Searches whole classes on a backend's device, and settles on the host what float32 leaves in doubt.

No step on the device depends on a result, so the host waits for it only at the end, however many classes there are.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.errors import log
from lightning_dufp.search.backends.choice import HOST, Backend, warn_once
from lightning_dufp.search.backends.torch_backend import TorchBackend
from lightning_dufp.search.rows import NEAR_DUPLICATE, ClassRows, run_starts, spans, squared_norms
from lightning_dufp.search.task import Found, Task

_SHORT = 0.25  # Below this squared radius, taking the wrong one of two rows that nearly tie would show in a score.
_HOST_TILE_VALUES, _DEVICE_TILE_VALUES, _LEAST_TILE_VALUES = 1 << 21, 1 << 26, 1 << 12
_MOST_TILE_ROWS = 16_384
_DEVICE_MEMORY_SHARE = 0.5


class FullSearch:
    """A bank too large for the device stays on the host, and visits it tile by tile."""

    def __init__(self, rows: ClassRows, backend: Backend) -> None:
        self.rows, self.backend = rows, backend
        self._tile_values = _HOST_TILE_VALUES if backend.device == HOST else _DEVICE_TILE_VALUES
        self._vectors: Tensor | None = None

    def search(self, task: Task, pairs: np.ndarray) -> Found:
        """Return those of ``pairs`` that may win their contests."""
        rows, pairs = self.rows, pairs[np.argsort(pairs % task.classes, kind="stable")]
        # The ranks on either side of the k-th show whether it is in doubt.
        sides = np.stack([task.ks - 2, task.ks], 1)
        ranks = np.hstack([sides, task.ranks]).clip(0, rows.counts[:, None] - 1)
        found = self._persist(task, pairs, ranks, torch.float32)
        if task.has_rivals:
            low, high = (task.weighted(pairs, found.squared[:, -1] + error) for error in (-rows.noise, rows.noise))
            found = found.at(low <= task.least(task.contests.take(pairs), high))

        pairs, squared, numbers = found.pairs, found.squared[:, 2:], found.rows[:, 2:]
        are_rows = ((sides >= 0) & (sides < rows.counts[:, None]))[pairs % task.classes]
        nearly_tie = (are_rows & (abs(found.squared[:, :2] - squared[:, -1:]) < rows.noise)).any(1)
        if (unsure := nearly_tie & (squared[:, -1] < (_SHORT if task.has_rivals else NEAR_DUPLICATE))).any():
            numbers[unsure] = self._persist(task, pairs[unsure], task.ranks, torch.float64).rows

        again = squared < NEAR_DUPLICATE
        again[:, -1] = True
        squared[again] = rows.by_difference(task.queries, pairs[again.nonzero()[0]] // task.classes, numbers[again])
        order = squared.argsort(kind="stable")
        return Found(pairs, np.take_along_axis(squared, order, 1), np.take_along_axis(numbers, order, 1))

    def _persist(self, task: Task, pairs: np.ndarray, ranks: np.ndarray, dtype: torch.dtype) -> Found:
        """Ask less of a device each time that it runs out of memory."""
        while True:
            try:
                return self._search(task, pairs, ranks, dtype)
            except RuntimeError as error:
                if self.backend.device == HOST or not self._retreat(str(error)):
                    raise

    def _retreat(self, error: str) -> bool:
        device = self.backend.device
        if not isinstance(self.backend, TorchBackend):  # faiss cannot use the memory that torch has set aside.
            warn_once(f"faiss failed on {device} ({error}). The search goes on with torch, with the same results.")
            self.backend = TorchBackend(device)
        elif "out of memory" not in error:
            return False
        elif self._tile_values > _LEAST_TILE_VALUES:
            log.info("%s is out of memory, so the search goes on in smaller tiles.", device)
            self._vectors, self._tile_values = self.rows.vectors, self._tile_values // 4
        else:
            warn_once(f"{device} has no memory left for the search, which goes on more slowly on the CPU.")
            self.backend, self._tile_values = TorchBackend(HOST), _HOST_TILE_VALUES
        return True

    def _search(self, task: Task, pairs: np.ndarray, ranks: np.ndarray, dtype: torch.dtype) -> Found:
        """``pairs`` are grouped by class."""
        backend = self.backend
        if dtype == torch.float64:  # Neither faiss nor an Apple GPU has it.
            backend = TorchBackend(HOST if backend.device.type == "mps" else backend.device)
        device, (asking, slots) = backend.device, np.divmod(pairs, task.classes)
        queries, norms = task.queries.to(device), self.rows.norms.to(device)
        asked, columns = torch.from_numpy(asking).to(device), torch.from_numpy(ranks).to(device)
        squared = torch.empty(len(pairs), ranks.shape[1], dtype=dtype, device=device)
        numbers = torch.empty(len(pairs), ranks.shape[1], dtype=torch.int64, device=device)
        edges = run_starts(slots).tolist()
        for start, stop in pairwise(edges):
            slot = slots[start]
            part = queries.index_select(0, asked[start:stop]).to(dtype)
            least, places = self._nearest(backend, part, norms, slot, int(ranks[slot].max()) + 1)
            squared[start:stop], numbers[start:stop] = (x.index_select(1, columns[slot]) for x in (least, places))
        return Found(pairs, squared.cpu().numpy(), numbers.cpu().numpy())

    def _nearest(self, backend: Backend, queries: Tensor, norms: Tensor, slot: int, k: int) -> tuple[Tensor, Tensor]:
        vectors, best = self._placed() if backend.device != HOST else self.rows.vectors, None
        tile_rows = min(_MOST_TILE_ROWS, max(1, self._tile_values // self.rows.width))
        for span in spans(*self.rows.ends_of(slot), tile_rows):
            tile = vectors[span].to(backend.device).to(queries.dtype)
            tile_norms = norms[span] if tile.dtype == norms.dtype else squared_norms(tile)
            parts = queries.split(max(1, self._tile_values // len(tile)))
            found = [backend.nearest(part, tile, tile_norms, min(k, len(tile))) for part in parts]
            squared, numbers = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
            numbers += span.start
            if best is not None:
                squared, numbers = torch.cat([best[0], squared], 1), torch.cat([best[1], numbers], 1)
                squared, places = squared.topk(min(k, squared.shape[1]), largest=False)
                numbers = numbers.gather(1, places)
            best = squared, numbers
        assert best is not None
        return best

    def _placed(self) -> Tensor:
        """An Apple GPU shares the host's memory, so a second copy of the bank would gain little there."""
        if self._vectors is None:
            device, vectors = self.backend.device, self.rows.vectors
            fits = device.type == "cuda" and vectors.nbytes < _DEVICE_MEMORY_SHARE * torch.cuda.mem_get_info(device)[0]
            self._vectors = vectors.to(device) if fits else vectors
        return self._vectors
