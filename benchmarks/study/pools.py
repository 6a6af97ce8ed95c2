"""The wide study's features. Once they are cached, reading them needs neither the data nor the model.

``python -m benchmarks.study.pools --data FOLDER`` builds them all.
"""

import argparse
import logging
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from benchmarks.study.cache import cached
from benchmarks.study.config import SUBJECTS, SubjectConfig
from benchmarks.study.data import Split, thinned

if TYPE_CHECKING:
    from benchmarks.study.features import Trained

WIDE_SUBJECTS = sorted((SUBJECTS / "wide").glob("*.yaml"))
KINDS = ("clean", "corrupted or attacked", "really shifted", "unequal classes")
_UNEQUAL = 10  # The largest class over the smallest.


@dataclass(frozen=True, eq=False)
class Rows:
    """What a model made of labelled inputs. ``layers[0]`` is the penultimate layer."""

    layers: list[Tensor]
    logits: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def features(self) -> Tensor:
        return self.layers[0]

    @property
    def predicted(self) -> Tensor:
        return self.logits.argmax(1)

    @property
    def faults(self) -> Tensor:
        return self.predicted != self.labels

    def subset(self, rows: Tensor) -> "Rows":
        return Rows([layer[rows] for layer in self.layers], self.logits[rows], self.labels[rows])


@dataclass(frozen=True, eq=False)
class Pool:
    """Inputs to rank, and validation data that shares none of them.

    ``kind`` is one of ``KINDS``. ``shift`` is the kind that the pool would have if its subject's classes were even.
    """

    name: str
    kind: str
    shift: str
    rows: Rows
    validation: Rows
    is_twin: bool = False

    def twin(self, seed: int) -> "Pool":
        """The same pool with other class shares: all of one class, and so on down to a tenth of another."""
        classes = self.rows.logits.shape[1]
        order = torch.randperm(classes, generator=torch.Generator().manual_seed(seed))
        rows = thinned(self.rows.labels, torch.linspace(1, 0.1, classes)[order], seed)
        return replace(self, rows=self.rows.subset(rows), is_twin=True)


class Features:
    """One subject's training features and pools. What the cache lacks is built from the ``data`` folders."""

    def __init__(self, path: Path, cache: Path, data: Sequence[Path] = ()) -> None:
        self.config, self.name = SubjectConfig.read(path), path.stem
        self._cache, self._data = cache, data
        self._folder = cache / self.config.cache_name / "rows"

    @property
    def is_cached(self) -> bool:
        return (self._folder / "test-pools.pt").exists()

    @cached_property
    def trained(self) -> "Trained":
        from benchmarks.study.features import Trained
        from benchmarks.study.subject import Subject

        return Trained(Subject(self.config, self._data, self._cache), 0)

    @cached_property
    def train(self) -> Rows:
        return self._whole("train")

    @cached_property
    def validation(self) -> Rows:
        return self._whole("validation")

    def pools(self, split: str = "test", twins: bool = True) -> list[Pool]:
        """Design on the ``"validation"`` pools, and report on the ``"test"`` pools."""
        counts, pools = self.train.labels.bincount(), []
        for name, entry in cached(self._folder / f"{split}-pools.pt", lambda: self._make_pools(split)).items():
            kind = KINDS[3] if counts.max() > _UNEQUAL * counts.min() else entry["kind"]
            pool = Pool(name, kind, entry["kind"], Rows(**entry["rows"]), self.validation.subset(entry["calibrate"]))
            pools += [pool, pool.twin(zlib.crc32(f"{self.name} {name}".encode()))] if twins else [pool]
        return pools

    def _whole(self, split: str) -> Rows:
        return Rows(**cached(self._folder / f"{split}.pt", lambda: self._capture(self.trained.subject.splits[split])))

    def _capture(self, split: Split) -> dict[str, Any]:
        *layers, logits = self.trained.capture(split.inputs)
        return {"layers": layers, "logits": logits, "labels": split.labels}

    def _make_pools(self, split: str) -> dict[str, dict[str, Any]]:
        subject, every, pools = self.trained.subject, torch.arange(len(self.validation)), {}
        # Each half of the validation data is a pool in turn, and the other half calibrates.
        for repeat in range(2 if split == "validation" else 1):
            others = every if split == "test" else every[~torch.isin(every, subject.pool_rows(split, repeat))]
            for condition in self.config.conditions:
                pools[condition if split == "test" else f"{condition}-{repeat}"] = {
                    "kind": KINDS[condition != "clean"],
                    "rows": self._capture(subject.pool(split, condition, repeat)),
                    "calibrate": others,
                }
        for name in subject.data.shifted:
            rows = self._capture(subject.shifted_pool(split, name))
            pools[name] = {"kind": KINDS[2], "rows": rows, "calibrate": every}
        return pools


def cached_subjects(cache: Path) -> list[Features]:
    """The wide study's subjects whose features are in ``cache``."""
    return [subject for path in WIDE_SUBJECTS if (subject := Features(path, cache)).is_cached]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("subjects", nargs="*", type=Path, default=WIDE_SUBJECTS, help="subject files")
    parser.add_argument("--data", nargs="+", type=Path, default=[], help="folders that hold the data sets")
    parser.add_argument("--cache", type=Path, default=Path("runs/cache"), help="for models and features")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    args = parser.parse_args(argv)
    for path in args.subjects:
        subject = Features(path, args.cache, args.data)
        for split in ("validation", "test"):
            subject.pools(split)
        accuracy = 1 - subject.validation.faults.float().mean()
        widths = [layer.shape[1] for layer in subject.train.layers]
        print(f"{subject.name}: {len(subject.train):,} x {widths}, validation accuracy {accuracy:.1%}", flush=True)


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    main()
