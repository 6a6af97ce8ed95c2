"""Searches that read only a short list of rows from a large class."""

import warnings

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.search.bounds import Screen, is_narrow
from lightning_dufp.search.index import NEAR_DUPLICATE, ClassIndex, Found, in_doubt

_MIN_QUERIES = 50
_MIN_SHRINK = 40  # A listed row costs as much as some ten rows of a dense product.


def _list_size(k: int) -> int:
    return 6 * k + 16


def list_pays(index: ClassIndex, rank: int | None, class_rows: int, k: int) -> bool:
    reads_in_place = index.device.type == "cpu" and index.rows.dtype == torch.float32
    return reads_in_place and is_narrow(index, rank) and class_rows >= _MIN_SHRINK * _list_size(k)


def _pays(index: ClassIndex, screen: Screen, slot: int, queries: int, k: int) -> bool:
    return queries >= _MIN_QUERIES and list_pays(index, screen.rank, index.counts[slot], k)


def _squared_distances(index: ClassIndex, queries: Tensor, numbers: Tensor) -> Tensor:
    """A sampled product reads the listed rows in place, ten times faster than gathering them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        pattern = torch.sparse_csr_tensor(
            torch.arange(len(queries) + 1) * numbers.shape[1],
            numbers.flatten(),
            queries.new_zeros(numbers.numel()),
            (len(queries), len(index.rows)),
            check_invariants=False,
        )
        products = torch.sparse.sampled_addmm(pattern, queries, index.rows.T, beta=0).values().view(numbers.shape)
    return index.norms[numbers] + torch.linalg.vector_norm(queries, dim=1, keepdim=True).square() - 2 * products


def _read_list(index: ClassIndex, screen: Screen, queries: Tensor, k: int, slot: int) -> tuple[Tensor, Tensor, Tensor]:
    """The listed rows, their squared distances, and a squared distance that no other row of the class is within."""
    numbers, floor = screen.shortlist(queries, slot, min(_list_size(k), index.counts[slot]))
    numbers = numbers.sort().values
    return numbers, _squared_distances(index, queries, numbers), floor.square()


def listed_distances(
    index: ClassIndex, screen: Screen | None, queries: Tensor, k: int, slot: int
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The ``k`` nearest listed rows' distances and numbers, and which queries they settle. None if no list pays."""
    if screen is None or not _pays(index, screen, slot, len(queries), k):
        return None
    numbers, listed, floor = _read_list(index, screen, queries, k, slot)
    squared, places = listed.topk(min(k, index.counts[slot]), largest=False)
    settled = (squared[:, -1] <= floor) & (squared[:, 0] >= NEAR_DUPLICATE)
    return squared.double().clamp_min(0).sqrt(), numbers.gather(1, places), settled


def kth_of_pairs(
    index: ClassIndex, screen: Screen | None, queries: Tensor, slots: Tensor, asking: Tensor, ks: list[int]
) -> Found:
    """As ``ClassIndex.kth``, to which the pairs that a list does not settle are passed."""
    if screen is None or not any(_pays(index, screen, slot, len(slots), k) for slot, k in enumerate(ks)):
        return index.kth(queries, slots, asking, ks)
    found, unsettled = _short_lists(index, screen, queries, slots, asking, ks)
    if len(rest := unsettled.nonzero()[:, 0]):
        for whole, part in zip(found, index.kth(queries, slots[rest], asking[rest], ks), strict=True):
            whole[rest] = part
    return found


def _short_lists(
    index: ClassIndex, screen: Screen, queries: Tensor, slots: Tensor, asking: Tensor, ks: list[int]
) -> tuple[Found, Tensor]:
    """A list settles its pair if the bound proves that the class's other rows are further."""
    found = Found(queries.new_empty(len(slots)), torch.empty_like(slots), torch.empty_like(slots))
    unsettled, start = torch.ones_like(slots, dtype=torch.bool), 0
    present, sizes = slots.unique_consecutive(return_counts=True)
    for slot, size in zip(present.tolist(), sizes.tolist(), strict=True):
        pairs, k, start = slice(start, start + size), ks[slot], start + size
        if _pays(index, screen, slot, size, k):
            part = queries.index_select(0, asking[pairs])
            numbers, listed, floor = _read_list(index, screen, part, k, slot)
            squared, places = F.pad(listed, (0, 1), value=torch.inf).topk(k + 1, largest=False)
            found.nearest[pairs], found.kth[pairs] = numbers.gather(1, places[:, [0, k - 1]]).unbind(1)
            found.squared[pairs] = index.squared_distance(part, found.kth[pairs])
            around = F.pad(squared, (1, 0), value=-torch.inf)[:, k - 1 :]
            unsettled[pairs] = (found.squared[pairs] > floor) | in_doubt(around)
    return found, unsettled
