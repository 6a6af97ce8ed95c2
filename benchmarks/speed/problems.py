"""Features to time the search on."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from benchmarks.study.features import Trained
from benchmarks.study.subject import Subject


@dataclass
class Problem:
    bank: Tensor
    labels: Tensor
    pool: Tensor
    predicted: Tensor

    @property
    def shape(self) -> str:
        return f"{len(self.bank):,} x {len(self.pool):,} x {self.bank.shape[1]:,}, {len(self.labels.unique()):,}"

    def to(self, device: torch.device) -> "Problem":
        return Problem(self.bank.to(device), self.labels, self.pool.to(device), self.predicted.to(device))


def real(subject: Subject) -> Problem:
    trained = Trained(subject, 0)
    pool = trained.see(subject.splits["test"], "test")
    return Problem(trained.train.features, trained.train.labels, pool.features, pool.predicted)


def synthetic(kind: str, bank: int, pool: int, width: int, classes: int) -> Problem:
    """Class means plus noise. "decaying" noise has a spectrum that falls as 1 / i, as learned features' does;
    "isotropic" noise is the same in every direction; "unstructured" has no class means at all.
    """
    generator = torch.Generator().manual_seed(0)
    means = torch.randn(classes, width, generator=generator) / width**0.5 * (kind != "unstructured")
    spread = 1 / torch.arange(1, width + 1) if kind == "decaying" else torch.ones(width)
    spread /= spread.norm()

    def draw(count: int) -> tuple[Tensor, Tensor]:
        labels, rows = torch.randint(classes, (count,), generator=generator), torch.empty(count, width)
        for part, own in zip(rows.split(8192), labels.split(8192), strict=True):
            part.normal_(generator=generator).mul_(spread).add_(means[own])
        return rows, labels

    return Problem(*draw(bank), *draw(pool))


SYNTHETIC: dict[str, Callable[[], Problem]] = {
    "isotropic, 100 classes": lambda: synthetic("isotropic", 120_000, 2000, 768, 100),
    "isotropic, 1,000 classes": lambda: synthetic("isotropic", 100_000, 2000, 256, 1000),
    "unstructured, 1,000 classes": lambda: synthetic("unstructured", 20_000, 4000, 128, 1000),
    "unstructured, narrow": lambda: synthetic("unstructured", 55_000, 4000, 64, 10),
    "unstructured, wide": lambda: synthetic("unstructured", 20_000, 2000, 2048, 10),
    "unstructured, 2 classes": lambda: synthetic("unstructured", 40_000, 4000, 512, 2),
    "unstructured, small pool": lambda: synthetic("unstructured", 50_000, 100, 512, 10),
    "unstructured, small bank": lambda: synthetic("unstructured", 1000, 20_000, 128, 10),
}
