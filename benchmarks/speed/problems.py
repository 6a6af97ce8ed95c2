"""Features to time the search on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.study.cache import cached
from benchmarks.study.data import Split
from benchmarks.study.image_shifts import corrupt_images
from benchmarks.study.pools import WIDE_SUBJECTS, Features, Rows
from benchmarks.study.sources import load_data

FULL_SIZE = ("fashion-resnet8", "fashion-wide-mlp")


@dataclass(frozen=True, eq=False)
class Problem:
    """``bank`` and ``pool`` have the penultimate layer first. ``outputs`` are logits, or predicted classes."""

    bank: list[Tensor]
    labels: Tensor
    pool: list[Tensor]
    outputs: Tensor

    @property
    def predicted(self) -> Tensor:
        return self.outputs.argmax(1) if self.outputs.ndim == 2 else self.outputs

    def first(self, count: int) -> "Problem":
        return Problem(self.bank, self.labels, [layer[:count] for layer in self.pool], self.outputs[:count])

    def to(self, device: torch.device) -> "Problem":
        bank, pool = ([layer.to(device) for layer in layers] for layers in (self.bank, self.pool))
        return Problem(bank, self.labels, pool, self.outputs.to(device))


Group = tuple[str, list[Problem]]  # A name, and some pools with one bank.


def _problem(train: Rows, pool: Rows) -> Problem:
    return Problem(train.layers, train.labels, pool.layers, pool.logits)


def study_pools(cache: Path, data: Sequence[Path]) -> Iterator[Group]:
    """Every test pool of the wide study. Their twins are only parts of them."""
    for path in WIDE_SUBJECTS:
        subject = Features(path, cache, data)
        yield subject.name, [_problem(subject.train, pool.rows) for pool in subject.pools(twins=False)]


def full_size(cache: Path, data: Sequence[Path]) -> Iterator[Group]:
    """The study takes a part of Fashion-MNIST. Here its models see all of it: clean, and with the pool corrupted."""
    for subject in (Features(path, cache, data) for path in WIDE_SUBJECTS if path.stem in FULL_SIZE):

        def capture(subject: Features = subject) -> list[tuple[list[Tensor], Tensor, Tensor]]:
            images = load_data(data, subject.config.data["source"])
            splits = images.train, images.test, Split(corrupt_images(images.test.inputs, 0), images.test.labels)
            seen = [(subject.trained.capture(split.inputs), split.labels) for split in splits]
            return [(columns[:-1], columns[-1], labels) for columns, labels in seen]

        train, *pools = (Rows(*rows) for rows in cached(cache / subject.config.cache_name / "full-size.pt", capture))
        yield subject.name, [_problem(train, pool) for pool in pools]


def synthetic(kind: str, bank: int, pool: int, width: int, classes: int) -> Problem:
    """Class means plus noise. "decaying" noise has a spectrum that falls as 1 / i, as learned features' does;
    "isotropic" noise is the same in every direction; "unstructured" has no class means at all.
    """
    generator = torch.Generator().manual_seed(0)
    means = torch.randn(classes, width, generator=generator) / width**0.5 * (kind != "unstructured")
    spread = 1 / torch.arange(1, width + 1) if kind == "decaying" else torch.ones(width)
    spread /= spread.norm()

    def draw(count: int) -> tuple[list[Tensor], Tensor]:
        labels, rows = torch.randint(classes, (count,), generator=generator), torch.empty(count, width)
        for part, own in zip(rows.split(8192), labels.split(8192), strict=True):
            part.normal_(generator=generator).mul_(spread).add_(means[own])
        return [rows], labels

    return Problem(*draw(bank), *draw(pool))


def hard_cases() -> Iterator[Group]:
    yield "isotropic, 100 classes", [synthetic("isotropic", 120_000, 2000, 768, 100)]
    yield "isotropic, 1,000 classes", [synthetic("isotropic", 100_000, 2000, 256, 1000)]
    yield "unstructured, 1,000 classes", [synthetic("unstructured", 20_000, 4000, 128, 1000)]
    yield "unstructured, narrow", [synthetic("unstructured", 55_000, 4000, 64, 10)]
    yield "unstructured, wide", [synthetic("unstructured", 20_000, 2000, 2048, 10)]
    yield "unstructured, 2 classes", [synthetic("unstructured", 40_000, 4000, 512, 2)]
    yield "unstructured, small pool", [synthetic("unstructured", 50_000, 100, 512, 10)]
    yield "unstructured, small bank", [synthetic("unstructured", 1000, 20_000, 128, 10)]
