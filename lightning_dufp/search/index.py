"""One layer of a bank, searchable class by class."""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.search.backends import Backend
from lightning_dufp.search.select import smallest
from lightning_dufp.search.torch_backend import TorchBackend, as_bits, as_squared, bias_of

MIN_RADIUS = 1e-6
# A float32 squared distance between unit vectors is off by a few 1e-7. That matters to the logarithm of a short
# distance, and to the order of two that nearly tie.
_ROUNDING = 2e-6
NEAR_DUPLICATE = 1000 * _ROUNDING
_SHORT = 0.25
_SPARE = 8
_TILE_VALUES = 1 << 22
_TILE_ROWS = 16_384
_SMALL_CLASS, _SMALL_GROUP = 512, 1024  # Rows, and queries for each class.
_DEVICE_MEMORY_SHARE = 0.5


class Found(NamedTuple):
    """For each (query, class) pair: the k-th squared distance, and the bank rows of the k-th and the nearest."""

    squared: Tensor
    kth: Tensor
    nearest: Tensor


def in_doubt(around: Tensor) -> Tensor:
    """From the squared distances k - 1, k and k + 1: whether rounding could have picked a k-th row that matters."""
    return (around[:, 1] < _SHORT) & (around.diff(dim=1).amin(1) < _ROUNDING)


def _fits(rows: Tensor, device: torch.device) -> bool:
    return device.type == "cuda" and rows.nbytes < _DEVICE_MEMORY_SHARE * torch.cuda.mem_get_info(device)[0]


class ClassIndex:
    """``rows`` are grouped by class. A bank too large for the GPU stays on the host, and visits it tile by tile."""

    def __init__(self, rows: Tensor, counts: Tensor, backend: Backend) -> None:
        self.backend = backend
        self.device = backend.device
        self.rows = rows.to(self.device) if _fits(rows, self.device) else rows
        self.width = rows.shape[1]
        self.counts: list[int] = counts.tolist()
        self.starts = [0, *accumulate(self.counts)]
        self.tile_rows = min(_TILE_ROWS, max(256, _TILE_VALUES // self.width))
        self.norms = torch.cat([torch.linalg.vector_norm(tile, dim=1) for _, tile in self.tiles(0, len(rows))]).square()

    def as_queries(self, unit_features: Tensor) -> Tensor:
        """Round as the bank was rounded, so that a duplicate of a bank row is at distance zero."""
        return unit_features.to(self.device, self.rows.dtype).float().contiguous()

    def tiles(self, start: int, stop: int, size: int | None = None) -> Iterator[tuple[int, Tensor]]:
        size = size or self.tile_rows
        for at in range(start, stop, size):
            yield at, self.rows[at : min(at + size, stop)].to(self.device, torch.float32)

    def gather(self, numbers: Tensor) -> Tensor:
        return self.rows.index_select(0, numbers.to(self.rows.device)).to(self.device, torch.float32)

    def nearest(self, queries: Tensor, k: int, slot: int | None = None) -> tuple[Tensor, Tensor]:
        """The ``k`` nearest rows of one class, or of all. Float64 queries are searched in float64."""
        start, stop = (0, len(self.rows)) if slot is None else self.starts[slot : slot + 2]
        best: tuple[Tensor, Tensor] | None = None
        for at, tile in self.tiles(start, stop):
            count = min(k, len(tile))
            if queries.dtype == torch.float64:
                norms = torch.linalg.vector_norm(tile := tile.double(), dim=1).square()
                squared, numbers = TorchBackend(self.device).nearest(queries, tile, norms, count)
            else:
                squared, numbers = self.backend.nearest(queries, tile, self.norms[at : at + len(tile)], count)
            numbers += at
            if best is not None:
                squared, numbers = torch.cat([best[0], squared], 1), torch.cat([best[1], numbers], 1)
                squared, places = squared.topk(min(k, squared.shape[1]), largest=False)
                numbers = numbers.gather(1, places)
            best = squared, numbers
        assert best is not None
        return best

    def distances(self, queries: Tensor, k: int, slot: int) -> tuple[Tensor, Tensor]:
        """Like ``nearest``, but not squared, and in float64 for queries that nearly duplicate a row."""
        squared, numbers = self.nearest(queries, k, slot)
        squared = squared.double()
        if len(close := (squared[:, 0] < NEAR_DUPLICATE).nonzero()[:, 0]):
            squared[close], numbers[close] = self.nearest(queries[close].double(), k, slot)
        return squared.clamp_min(MIN_RADIUS**2).sqrt(), numbers

    def squared_distance(self, queries: Tensor, numbers: Tensor) -> Tensor:
        """From the difference of the two vectors, which keeps short distances exact."""
        return torch.linalg.vector_norm(self.gather(numbers).sub_(queries), dim=1).square()

    def kth(self, queries: Tensor, slots: Tensor, asking: Tensor, ks: list[int]) -> Found:
        """For each i, search class ``slots[i]`` for the query ``asking[i]``. The pairs are distinct and sorted."""
        around, ends = self._search_pairs(queries, slots, asking, ks)
        squared = around[:, 1].clone()
        short = squared < _SHORT
        unsure = in_doubt(around).nonzero()[:, 0]
        for slot in slots[unsure].unique().tolist():
            pairs = unsure[slots[unsure] == slot]
            ends[pairs] = self._exact_ends(queries[asking[pairs]], ks[slot], slot)
        for pairs in short.nonzero()[:, 0].split(self.tile_rows):
            squared[pairs] = self.squared_distance(queries.index_select(0, asking[pairs]), ends[pairs, 1])
        return Found(squared, ends[:, 1], ends[:, 0])

    def _exact_ends(self, queries: Tensor, k: int, slot: int) -> Tensor:
        """The rows 1 and k, in float64. A few spare neighbours mostly hold all that nearly tie with the k-th."""
        if len(queries) * (k + _SPARE) <= self.counts[slot]:
            squared, numbers = self.nearest(queries, k + _SPARE, slot)
            if (squared[:, -1] - squared[:, k - 1] > 2 * _ROUNDING).all():
                exact = torch.stack([(self.gather(row).double() - queries).square().sum(1) for row in numbers.T], 1)
                return numbers.gather(1, exact.argsort()[:, [0, k - 1]])
        return self.nearest(queries.double(), k, slot)[1][:, [0, k - 1]]

    def _search_pairs(self, queries: Tensor, slots: Tensor, asking: Tensor, ks: list[int]) -> tuple[Tensor, Tensor]:
        """Return the squared distances k - 1, k and k + 1, and the rows 1 and k."""
        if self._are_small(slots):
            step = _TILE_VALUES // max(self.counts)
            parts = zip(slots.split(step), asking.split(step), strict=True)
            found = [self._search_small(queries, *part, ks) for part in parts]
        else:
            found = [self._search_class(part, slot, ks[slot]) for slot, part in _by_class(queries, slots, asking)]
        return torch.cat([around for around, _ in found]), torch.cat([ends for _, ends in found])

    def _are_small(self, slots: Tensor) -> bool:
        """Whether a search of each class would go mostly on its overhead."""
        few = len(slots) <= _SMALL_GROUP * len(self.counts)
        return few and max(self.counts) <= _SMALL_CLASS and isinstance(self.backend, TorchBackend)

    def _search_class(self, queries: Tensor, slot: int, k: int) -> tuple[Tensor, Tensor]:
        squared, numbers = self.nearest(queries, k + 1, slot)
        if k == self.counts[slot]:
            squared = F.pad(squared, (0, 1), value=torch.inf)
        around = F.pad(squared, (1, 0), value=-torch.inf) if k == 1 else squared[:, k - 2 :].contiguous()
        return around, torch.stack([numbers[:, 0], numbers[:, k - 1]], 1)

    def _search_small(self, queries: Tensor, slots: Tensor, asking: Tensor, ks: list[int]) -> tuple[Tensor, Tensor]:
        """The classes' products go into one table, so that one selection serves them all."""
        table, bias, at = queries.new_full((len(slots), max(self.counts) + 1), -torch.inf), bias_of(self.norms), 0
        for slot, part in _by_class(queries, slots, asking):
            span = slice(*self.starts[slot : slot + 2])
            rows = self.rows[span].to(self.device, torch.float32)
            torch.addmm(bias[span], part, rows.T, out=table[at : at + len(part), : len(rows)])
            at += len(part)
        least, places = smallest(as_bits(table), max(ks) + 1)
        squared = as_squared(least.view(table.dtype), torch.linalg.vector_norm(queries, dim=1).square()[asking, None])
        k, start = (torch.tensor(values, device=self.device)[slots, None] for values in (ks, self.starts))
        around = F.pad(squared, (1, 0), value=-torch.inf).gather(1, torch.cat([k - 1, k, k + 1], 1))
        return around, start + places.gather(1, torch.cat([0 * k, k - 1], 1))


def _by_class(queries: Tensor, slots: Tensor, asking: Tensor) -> Iterator[tuple[int, Tensor]]:
    present, sizes = slots.unique_consecutive(return_counts=True)
    for slot, group in zip(present.tolist(), asking.split(sizes.tolist()), strict=True):
        yield slot, queries if len(group) == len(queries) else queries.index_select(0, group)
