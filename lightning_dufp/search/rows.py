"""One layer of a bank on the host. It may be a read-only file that is larger than memory, so it is read in tiles."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

MIN_DISTANCE = 1e-6
NEAR_DUPLICATE = 2e-3  # A squared distance so short that the rounding of a product shows in its logarithm.
_TILE_VALUES = 1 << 18  # Small enough to stay in the processor's cache.


def spans(start: int, stop: int, size: int) -> Iterator[slice]:
    """Cut a range evenly into pieces of at most ``size``, which leaves no sliver at the end."""
    count = -((start - stop) // size)
    return (slice(start + i * (stop - start) // count, start + (i + 1) * (stop - start) // count) for i in range(count))


def run_starts(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins, and then where the last one ends."""
    is_edge = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=is_edge[1:-1])
    return is_edge.nonzero()[0]


def squared_norms(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=1).square_()


def pick(vectors: Tensor, numbers: np.ndarray) -> Tensor:
    return vectors.index_select(0, torch.from_numpy(numbers))


def sample_of(vectors: Tensor, count: int) -> Tensor:
    return vectors[:: -(-len(vectors) // count)].float()


def grouped_by_value(vectors: Tensor, keys: np.ndarray, tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order ``vectors`` by positive float32 ``keys``, and find the runs of equal ones.

    The last bits of the integer ``tags`` order those with equal keys, and then their places do.
    """
    bits = len(keys).bit_length()  # Sorting numbers that carry their places is several times faster than an argsort.
    packed = keys.view(np.int32).astype(np.int64) << 32 | tags.astype(np.uint32) << bits | np.arange(len(keys))
    keys, order = np.divmod(np.sort(packed), 1 << bits)
    is_edge = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    alike = (~is_edge).nonzero()[0]
    for span in spans(0, len(alike), max(1, _TILE_VALUES // vectors.shape[1])):
        before, after = (pick(vectors, order[alike[span] - back]).numpy() for back in (1, 0))
        is_edge[alike[span]] = (before != after).any(1)
    return order, is_edge.nonzero()[0]


class ClassRows:
    """Vectors of length 1 or 0, grouped by class. ``noise`` bounds the error of a squared distance from a product."""

    def __init__(self, vectors: Tensor, counts: np.ndarray) -> None:
        self.vectors, self.counts, self.width = vectors, counts, vectors.shape[1]
        self.starts = np.concatenate([[0], counts.cumsum()])
        self.noise = 3e-6 * max(1.0, self.width / 512) ** 0.5
        self.tile_rows = max(256, _TILE_VALUES // self.width)

    def __len__(self) -> int:
        return self.vectors.shape[0]

    def ends_of(self, slot: int) -> tuple[int, int]:
        return int(self.starts[slot]), int(self.starts[slot + 1])

    def tiles(self, start: int, stop: int) -> Iterator[Tensor]:
        return (self.vectors[span].float() for span in spans(start, stop, self.tile_rows))

    @cached_property
    def norms(self) -> Tensor:
        """Squared. They differ from 1 for a row of zeros, and in a bank of float16."""
        if self.vectors.dtype == torch.float32:
            return squared_norms(self.vectors)
        return torch.cat([squared_norms(tile) for tile in self.tiles(0, len(self))])

    def by_difference(self, queries: Tensor, asking: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The squared distance from each ``queries[asking[i]]`` to row ``numbers[i]``, right however short it is."""
        squared = np.empty(len(numbers), np.float32)
        for span in spans(0, len(numbers), self.tile_rows):
            squared[span] = squared_norms(pick(queries, asking[span]).sub_(pick(self.vectors, numbers[span]))).numpy()
        return squared

    def by_product(self, queries: Tensor, norms: Tensor, asking: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """As ``by_difference``, to within ``noise``. It reads the rows in place, which is several times faster."""
        if self.vectors.dtype != torch.float32 or not len(numbers):
            return self.by_difference(queries, asking, numbers)
        edges = run_starts(asking)
        starts, columns, zeros = map(torch.from_numpy, (edges, numbers, np.zeros(len(numbers), np.float32)))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            shape = len(edges) - 1, len(self)
            wanted = torch.sparse_csr_tensor(starts, columns, zeros, shape, device="cpu", check_invariants=False)
            products = torch.sparse.sampled_addmm(wanted, pick(queries, asking[edges[:-1]]), self.vectors.T, beta=0)
        return norms.numpy()[asking] + self.norms.numpy()[numbers] - 2 * products.values().numpy()
