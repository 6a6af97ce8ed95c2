"""Fine-tune a Hugging Face model on Banking77 (PolyAI; Casanueva et al., 2020; CC BY 4.0), and rank the test texts."""

import argparse
import csv
import json
from collections.abc import Sequence
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.utils.data import DataLoader, Subset, random_split
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from lightning_dufp import DuFPCallback


class TextClassifier(pl.LightningModule):
    def __init__(self, name: str, classes: int) -> None:
        super().__init__()
        self.model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=classes).train()

    def training_step(self, batch: dict[str, Tensor], batch_idx: int) -> Tensor:
        return self.model(**batch).loss

    def validation_step(self, batch: dict[str, Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.model(**batch).loss, prog_bar=True)

    def predict_step(self, batch: dict[str, Tensor], batch_idx: int) -> Tensor:
        return self.model(**batch).logits.argmax(1)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        body, head = (
            [weight for name, weight in self.named_parameters() if ("classifier" in name) == is_head]
            for is_head in (False, True)
        )
        optimizer = torch.optim.AdamW([{"params": body}, {"params": head}])
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [2e-4, 1e-2], total_steps=steps, pct_start=0.1)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def read(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="folder with Banking77's train.csv and test.csv")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="a hub name or a folder")
    parser.add_argument("--out", type=Path, default=Path("runs/banking77"))
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--precision", default="32-true")
    args = parser.parse_args()
    pl.seed_everything(0)

    train, val = random_split(read(args.data / "train.csv"), [0.9, 0.1])
    pool = read(args.data / "test.csv")
    names = sorted({row["category"] for row in train.dataset})
    tokenizer = AutoTokenizer.from_pretrained(args.model)

    def collate(rows: list[dict[str, str]]) -> dict[str, Tensor]:
        tokens = tokenizer(
            [row["text"] for row in rows], padding=True, truncation=True, max_length=32, return_tensors="pt"
        )
        return {**tokens, "labels": torch.tensor([names.index(row["category"]) for row in rows])}

    def loader(rows: Sequence[dict[str, str]] | Subset, shuffle: bool = False) -> DataLoader:
        return DataLoader(rows, 32, shuffle=shuffle, collate_fn=collate)

    dufp = DuFPCallback(class_names=names, dirpath=args.out)
    trainer = pl.Trainer(
        callbacks=[dufp], max_epochs=args.epochs, precision=args.precision, devices=1, default_root_dir=args.out
    )
    model = TextClassifier(args.model, len(names))
    trainer.fit(model, loader(train, shuffle=True), loader(val))
    trainer.predict(model, loader(pool))

    # For the commands' `--pool` and `--reference`, which show inputs beyond those that the run keeps previews of.
    for name, rows in (("pool", pool), ("reference", train)):
        (args.out / f"{name}.json").write_text(json.dumps([row["text"] for row in rows]))


if __name__ == "__main__":
    main()
