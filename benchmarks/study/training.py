"""Training of a subject's network, with a checkpoint after each epoch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.study.data import Split
from examples.fashion_resnet import Classifier, augment


@dataclass(frozen=True)
class Recipe:
    """The ``training`` section of a subject file."""

    epochs: int
    lr: float
    batch_size: int = 128
    augmentation: str | None = None  # "shift" or "shift-mirror"
    precision: Any = "32-true"

    def loader(self, split: Any, training: bool = False) -> DataLoader:
        collate = None
        if training and self.augmentation:
            collate = partial(augment, mirror=self.augmentation == "shift-mirror")
        return DataLoader(split, self.batch_size, shuffle=training, collate_fn=collate)

    def trainer(self, folder: Path, callbacks: Sequence[pl.Callback], **options: Any) -> pl.Trainer:
        return pl.Trainer(
            max_epochs=self.epochs,
            precision=self.precision,
            devices=1,
            default_root_dir=folder,
            callbacks=list(callbacks),
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **options,
        )


def checkpoint_after(folder: Path, epochs: int) -> Path | None:
    path = folder / f"epoch={epochs - 1}.ckpt"
    return path if path.exists() else None


def train(net: nn.Module, recipe: Recipe, data: Split, folder: Path) -> None:
    """Train ``net`` in place, going on from the latest checkpoint in ``folder``."""
    saved = [path for done in range(1, recipe.epochs + 1) if (path := checkpoint_after(folder, done))]
    keep_all = pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    recipe.trainer(folder, [keep_all], limit_val_batches=0).fit(
        Classifier(net, recipe.lr), recipe.loader(data, training=True), ckpt_path=saved[-1] if saved else None
    )
