"""What each way of searching would take for one query, in nanoseconds on two CPU cores. Only the ratios matter."""

from dataclasses import dataclass

import torch

from lightning_dufp.search.bounds import EXTRA_COLUMNS, sketch_dtype
from lightning_dufp.search.index import ClassIndex
from lightning_dufp.search.shortlist import list_pays

_MULTIPLY = {torch.float32: 0.016, torch.bfloat16: 0.008}
_SELECT_PER_ROW, _SELECT_PER_PAIR = 0.7, 250
_MINIMUM_PER_ROW, _MINIMUM_PER_PAIR = 0.3, 20
_LIST_PER_ROW = 1.5
_SKETCH_PER_VALUE, _COPY_PER_VALUE, _BASIS_PER_VALUE = 2.0, 1.5, 200
_CALL, _TRIAL = 1e5, 3e6


@dataclass(frozen=True, eq=False)
class Costs:
    """A ``rank`` is a screen's, or None for the full width. A ``share`` is the part of the bank left to search."""

    index: ClassIndex
    queries: int
    ks: list[int]

    @property
    def all_classes(self) -> float:
        return len(self.index.rows) * self._per_row + len(self.ks) * _SELECT_PER_PAIR

    def searching(self, share: float, listed_by: int | None = None) -> float:
        if self._lists_pay(listed_by):
            return share * len(self.index.rows) * (self._product(listed_by) + _LIST_PER_ROW)
        return share * (self.all_classes + len(self.ks) * self.index.width * _COPY_PER_VALUE)

    def screening(self, rank: int | None, deep: bool = False) -> float:
        classes = len(self.ks)
        per_row, per_pair = (_SELECT_PER_ROW, _SELECT_PER_PAIR) if deep else (_MINIMUM_PER_ROW, _MINIMUM_PER_PAIR)
        bounds = len(self.index.rows) * (self._product(rank) + per_row) + classes * per_pair
        return self._sketching(rank) + bounds + (_TRIAL + classes * _CALL) / self.queries

    def pivoting(self, step: int, listed_by: int | None) -> float:
        classes, sketching = len(self.ks), self._sketching(listed_by) if self._lists_pay(listed_by) else 0
        locating = self.queries / step * self._per_row + classes * _MINIMUM_PER_PAIR
        set_up = (_TRIAL + 4 * classes * _CALL) / self.queries
        return sketching + self.searching(1 / step, listed_by) + locating + set_up

    def worth_a_round(self, open_pairs: int) -> bool:
        """Whether trying the best open (query, class) pairs first can save more than another call a class costs."""
        return open_pairs * self.searching(1 / len(self.ks)) > 2 * len(self.ks) * _CALL

    @property
    def _per_row(self) -> float:
        return self.index.width * _MULTIPLY[torch.float32] + _SELECT_PER_ROW

    def _product(self, rank: int | None) -> float:
        return ((rank or self.index.width) + EXTRA_COLUMNS) * _MULTIPLY[sketch_dtype(self.index.device.type)]

    def _sketching(self, rank: int | None) -> float:
        one = self.index.width * (_SKETCH_PER_VALUE + (rank or 0) * _MULTIPLY[torch.float32])
        return one + (len(self.index.rows) * one + self.index.width * (rank or 0) * _BASIS_PER_VALUE) / self.queries

    def _lists_pay(self, rank: int | None) -> bool:
        return list_pays(self.index, rank, len(self.index.rows) // len(self.ks), max(self.ks))
