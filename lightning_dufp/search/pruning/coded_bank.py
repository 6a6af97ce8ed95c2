"""The bank's codes, slab by slab."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_dufp.bank.limits import may_copy
from lightning_dufp.bank.scratch import is_shared
from lightning_dufp.search.pruning.codes import FAR, Coder
from lightning_dufp.search.pruning.products import coarse
from lightning_dufp.search.pruning.slabs import Cone, Run, Slabs
from lightning_dufp.search.pruning.tiles import TILE_VALUES, padded
from lightning_dufp.search.rows import ClassRows, pick, spans

_PART_ROWS, _PART_BYTES = 1 << 16, 1 << 23
_MOST_QUERIES_FOR_WIDTH = 512
_KEPT_BYTES, _KEPT_SHARE = 1 << 25, 1 / 16


class Part(NamedTuple):
    """The codes of the rows at ``places``, and after them perhaps some that are ``FAR`` from every query."""

    places: np.ndarray
    values: Tensor
    halves: Tensor
    moved: float

    def queries_per_tile(self, rows: int) -> int:
        """Few enough for the table to stay in the cache, but enough to make reading wide codes worth while."""
        return max(TILE_VALUES // rows, min(self.values[0].nbytes // 2, _MOST_QUERIES_FOR_WIDTH))


class CodedBank:
    """Codes are kept between searches only if they are small, since every process has its own."""

    def __init__(self, rows: ClassRows, slabs: Slabs, coder: Coder) -> None:
        self.rows, self.slabs, self.coder = rows, slabs, coder
        self.is_shared = is_shared(rows.vectors)
        self._width = rows.width if coder.basis is None else coder.basis.shape[0]
        self._row_bytes = self._width * (4 if coder.centre is None else 1)
        size = len(rows) * self._row_bytes
        self._keeps = size <= max(_KEPT_BYTES, _KEPT_SHARE * rows.vectors.nbytes) and may_copy(rows.vectors, size)
        self._kept: dict[Run | Cone, list[Part]] = {}

    def parts(self, slab: Run | Cone) -> Iterable[Part]:
        if slab in self._kept:
            return self._kept[slab]
        size = min(_PART_ROWS, _PART_BYTES // self._row_bytes) if isinstance(slab, Cone) else len(slab.places)
        parts = (self._encode(slab.places[span]) for span in spans(0, len(slab.places), size))
        return self._kept.setdefault(slab, list(parts)) if self._keeps else parts

    def padded(self, rows: int) -> int:
        return padded(rows if self.coder.centre is not None else coarse(rows))

    def _encode(self, places: np.ndarray) -> Part:
        rows, numbers, moved = self.rows, self.slabs.order[places], 0.0
        size, is_int8 = self.padded(len(places)), self.coder.centre is not None
        values = torch.from_numpy(np.zeros((size, self._width), np.int8 if is_int8 else np.float32))
        halves = np.full(size, FAR, np.int32 if is_int8 else np.float32)
        for span in spans(0, len(places), rows.tile_rows):
            codes = self.coder.encode(pick(rows.vectors, numbers[span]).float(), pick(rows.norms, numbers[span]))
            values[span], halves[span], moved = codes.values, codes.halves, max(moved, float(codes.moved.max()))
        return Part(places, values, torch.from_numpy(halves), moved)
