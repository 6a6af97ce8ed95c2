"""Cheap lower bounds on the k-th radius of every class.

A *sketch* of a vector holds its coordinates along a few principal directions and the length of what is left. Two
sketches are never further apart than their vectors. Rounding a sketch moves it by a known length, which the triangle
inequality takes off the bound.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor

from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.torch_backend import as_bits, least_products, product, queries_per_tile

EXTRA_COLUMNS = 5  # The leftover length, and two columns for each side's squared norm.
_SHALLOW_TILE_ROWS, _DEEP_TILE_ROWS = 2048, 24_576
_SHALLOW_TILE_VALUES = 1 << 21
_SQUARED_SLACK = 2e-4  # Covers float32 sums, and squared norms that are held to 16 bits.
_OUTPUT_ROUNDING = 0.004  # bfloat16 keeps 8 bits, and rounds to the nearest.


@cache
def sketch_dtype(device_type: str) -> torch.dtype:
    """bfloat16 only where it is fast and its products are summed in float32."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if device_type == "cpu" and native and torch.backends.mkldnn.is_available() else torch.float32


def is_narrow(index: ClassIndex, rank: int | None) -> bool:
    """Whether the bank's sketches take at most a quarter of its memory."""
    return rank is not None and 16 * (rank + EXTRA_COLUMNS) <= index.width * index.rows.element_size()


@dataclass(frozen=True, eq=False)
class Screen:
    """``basis`` has orthonormal columns; with none, vectors are only rounded.

    A ``deep`` screen bounds the k-th distance itself. A shallow one bounds the first: looser, but cheaper.
    """

    index: ClassIndex
    centre: Tensor
    basis: Tensor | None
    deep: bool
    dtype: torch.dtype
    _kept: dict[int, list[tuple[int, Tensor, Tensor]]] = field(default_factory=dict, init=False)

    @property
    def rank(self) -> int | None:
        return None if self.basis is None else self.basis.shape[1]

    def _sketch(self, vectors: Tensor, as_query: bool) -> tuple[Tensor, Tensor]:
        """Return rows whose query-by-bank products are squared distances, and how far rounding moved each."""
        exact = vectors - self.centre
        lengths = torch.linalg.vector_norm(exact, dim=1, keepdim=True)
        moved = 1e-5 * lengths[:, 0]
        if self.basis is not None:
            along = product(exact, self.basis.T.contiguous())
            left = lengths.square() - torch.linalg.vecdot(along, along)[:, None]
            exact = torch.cat([along, left.clamp_min(0).sqrt()], 1)
            # The subtraction can be off by `noise`, which moves a short leftover most.
            noise = 1e-5 * lengths[:, 0].square()
            moved += noise / torch.maximum(left[:, 0], noise).sqrt().clamp_min(1e-30)
        rounded = exact.to(self.dtype)
        if (widened := rounded.float()) is not exact:
            moved += torch.linalg.vector_norm(widened - exact, dim=1)
        norms = torch.linalg.vector_norm(widened, dim=1, keepdim=True).square()
        high = norms.to(self.dtype)
        low = (norms - high).to(self.dtype)
        one = torch.ones_like(high)
        return torch.cat([-2 * rounded, high, low, one, one] if as_query else [rounded, one, one, high, low], 1), moved

    def lower_bounds(self, queries: Tensor, ks: list[int], skip: Tensor) -> Tensor:
        """Return (queries, classes) radii that the true ones cannot be below; 0 may stand for class ``skip[i]``."""
        sketches, moved = self._sketch(queries, as_query=True)
        ordered, bank_moved = self._kth(sketches, ks, skip) if self.deep else self._first(sketches)
        return self._as_radii(ordered.T, moved[:, None] + bank_moved)

    def shortlist(self, queries: Tensor, slot: int, size: int) -> tuple[Tensor, Tensor]:
        """Return the ``size`` likeliest rows of a class for each query, and a distance that no other is within."""
        sketches, moved = self._sketch(queries, as_query=True)
        least, numbers, bank_moved = self._least(sketches, slot, size)
        return numbers, self._as_radii(least[:, -1], moved + bank_moved)

    def _as_radii(self, bits: Tensor, moved: Tensor) -> Tensor:
        # A square that rounding made negative sorts below all others, and ends as a bound of 0.
        squared = bits.view(self.dtype).float() * (1 - _OUTPUT_ROUNDING) - _SQUARED_SLACK
        return (squared.clamp_min(0).sqrt() - moved).clamp_min(0)

    def _first(self, sketches: Tensor) -> tuple[Tensor, Tensor]:
        """One product spans many small classes."""
        index, starts = self.index, self.index.starts
        least = as_bits(sketches.new_full((len(index.counts), len(sketches)), torch.inf))
        moved = torch.zeros((), dtype=torch.float32, device=index.device)
        step = queries_per_tile(sketches, min(len(index.rows), _SHALLOW_TILE_ROWS), _SHALLOW_TILE_VALUES)
        for slab_at, slab in index.tiles(0, len(index.rows)):
            slab, slab_moved = self._sketch(slab, as_query=False)
            moved = torch.maximum(moved, slab_moved.max())
            for number, tile in enumerate(slab.split(_SHALLOW_TILE_ROWS)):
                at = slab_at + number * _SHALLOW_TILE_ROWS
                slots = range(bisect_right(starts, at) - 1, bisect_right(starts, at + len(tile) - 1))
                sizes = [min(starts[s + 1], at + len(tile)) - max(starts[s], at) for s in slots]
                for part, so_far in zip(
                    sketches.split(step), least[slots.start : slots.stop].split(step, 1), strict=True
                ):
                    squared = as_bits(product(tile, part))
                    torch.minimum(so_far, torch.stack([piece.amin(0) for piece in squared.split(sizes)]), out=so_far)
        return least, moved

    def _kth(self, sketches: Tensor, ks: list[int], skip: Tensor) -> tuple[Tensor, Tensor]:
        kth = as_bits(sketches.new_zeros(len(ks), len(sketches)))
        moved = torch.zeros((), dtype=torch.float32, device=self.index.device)
        for slot, k in enumerate(ks):
            if len(asking := (skip != slot).nonzero()[:, 0]):
                least, _, class_moved = self._least(sketches.index_select(0, asking), slot, k)
                kth[slot, asking], moved = least[:, -1], torch.maximum(moved, class_moved)
        return kth, moved

    def _least(self, sketches: Tensor, slot: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """The ``count`` least products with one class, ascending; their rows; and how far its sketches moved."""
        values, numbers, moved = [], [], []
        for at, tile, tile_moved in self._class_sketches(slot):
            least, places = least_products(sketches, tile, min(count, len(tile)))
            values.append(as_bits(least))
            numbers.append(places.add_(at))
            moved.append(tile_moved)
        if len(values) == 1:
            return values[0], numbers[0], moved[0]
        least, places = torch.cat(values, 1).topk(count, largest=False)
        return least, torch.cat(numbers, 1).gather(1, places), torch.stack(moved).max()

    def _class_sketches(self, slot: int) -> Iterable[tuple[int, Tensor, Tensor]]:
        """For each tile: its first row, its sketches, and how far they moved. Narrow ones are made only once."""
        start, stop = self.index.starts[slot : slot + 2]
        made = ((at, *self._sketch(rows, as_query=False)) for at, rows in self.index.tiles(start, stop))
        if not is_narrow(self.index, self.rank):
            return ((at, tile, moved.max()) for at, tile, moved in made)
        if slot not in self._kept:
            _, tiles, moves = zip(*made, strict=True)
            joined, moved = torch.cat(tiles), torch.cat(moves).max()
            size = math.ceil(len(joined) / math.ceil(len(joined) / _DEEP_TILE_ROWS))
            self._kept[slot] = [(start + i * size, tile, moved) for i, tile in enumerate(joined.split(size))]
        return self._kept[slot]
