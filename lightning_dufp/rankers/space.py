"""The short vectors in which FusedDuFP measures distance: all layers side by side, each cut down and whitened."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.arrays import unit_rows
from lightning_dufp.bank.core import Bank
from lightning_dufp.rankers.evidence import evenly

_ROWS, _ROWS_OF_A_CLASS = 10_000, 256  # A class keeps its even part of the first, and no fewer than the second.
_SAMPLE = 1024  # The rows that a layer's directions are found from. Its whitening takes twice as many.
_WIDTH, _PENULTIMATE_WIDTH = 64, 32
_PENULTIMATE_SHARE = 0.1  # Of a squared distance: the head has already used what that layer knows.
_CODE_WIDTH, _CODE_SAMPLE = 48, 512
_RIDGE = 0.15
_POWER_STEPS = 2
_SLICE = 512


def fixed_directions(width: int, count: int) -> Tensor:
    """Random directions that are the same everywhere, and roughly keep lengths. The user's generator is not used."""
    return torch.randn(width, count, generator=torch.Generator().manual_seed(0), dtype=torch.float32) / count**0.5


class Space:
    """``points`` are the bank's rows ``kept``, grouped by class, with ``counts`` and ``means`` for the classes.

    ``code_axes`` cut a point down to a code, which is short enough to keep for every input of a pool.
    """

    def __init__(self, bank: Bank) -> None:
        most, starts = max(_ROWS_OF_A_CLASS, _ROWS // len(bank.classes)), bank.counts.cumsum(0) - bank.counts
        classes = zip(starts.tolist(), bank.counts.tolist(), strict=True)
        self.kept = torch.cat([start + evenly(count, most) for start, count in classes])
        self.counts = bank.counts.clamp_max(most)
        self._slots = torch.repeat_interleave(self.counts)

        earlier = len(bank.layers) - 1
        self._shares = [_PENULTIMATE_SHARE, *[(1 - _PENULTIMATE_SHARE) / earlier] * earlier] if earlier else [1.0]
        widths = [_PENULTIMATE_WIDTH if earlier else _WIDTH, *[_WIDTH] * earlier]
        fitted = [self._fit_layer(layer, width) for layer, width in zip(bank.layers, widths, strict=True)]
        self._maps = [(matrix, offset) for matrix, offset, _ in fitted]
        self.points = self._side_by_side([part for _, _, part in fitted])
        self.means = self._class_means(self.points)
        self.code_axes = _main_directions(self.points[evenly(len(self.points), _CODE_SAMPLE)], _CODE_WIDTH)

    def place(self, layers: list[Tensor]) -> Tensor:
        """Inputs' points, of length 1, on the layers' device."""
        device, maps = layers[0].device, zip(layers, self._maps, strict=True)
        return self._side_by_side(
            [unit_rows(x) @ matrix.to(device) - offset.to(device) for x, (matrix, offset) in maps]
        )

    def _side_by_side(self, parts: list[Tensor]) -> Tensor:
        scaled = [F.normalize(part).mul_(share**0.5) for part, share in zip(parts, self._shares, strict=True)]
        return F.normalize(torch.cat(scaled, 1))

    def _class_means(self, rows: Tensor) -> Tensor:
        return rows.new_zeros(len(self.counts), rows.shape[1]).index_add_(0, self._slots, rows) / self.counts[:, None]

    def _fit_layer(self, layer: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return a matrix and an offset that whiten the layer, and the kept rows after them."""
        directions = _main_directions(layer.index_select(0, self.kept[evenly(len(self.kept), _SAMPLE)]).float(), width)
        rows = torch.cat([layer.index_select(0, part).float() @ directions for part in self.kept.split(_SLICE)])
        centre, sample = rows.mean(0), evenly(len(self.kept), 2 * _SAMPLE)
        within = (rows[sample] - self._class_means(rows)[self._slots[sample]]).double()
        variances, axes = torch.linalg.eigh(within.T @ within / len(within))
        # Directions in which a class varies much say little about the class, so they are shrunk.
        whiten = (axes / (variances.clamp_min(0) + _RIDGE * variances.mean() + 1e-12).sqrt()).float()
        return directions @ whiten, centre @ whiten, (rows - centre) @ whiten


def _main_directions(rows: Tensor, count: int) -> Tensor:
    """An orthonormal basis of about the first ``count`` principal components, by subspace iteration."""
    if rows.shape[1] <= count:
        return torch.eye(rows.shape[1], dtype=torch.float32)
    rows, basis = rows - rows.mean(0), fixed_directions(rows.shape[1], count)
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr((rows.T @ (rows @ basis)).double()).Q.float()
    return basis
