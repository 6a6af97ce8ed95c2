"""The main job on scikit-learn's digits: train, rank a pool, and log to TensorBoard. Nothing is downloaded."""

import argparse

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_dufp import DuFPCallback


class DigitsModel(pl.LightningModule):
    def __init__(self, hidden: int = 64) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Flatten(), nn.Linear(64, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, 10)
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.net(images)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        self.log("val_loss", F.cross_entropy(self(batch[0]), batch[1]))

    def predict_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self(batch[0]).argmax(1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)


class DigitsData(pl.LightningDataModule):
    """The pool keeps its labels here, so that APFD can be shown. A real pool needs none."""

    def __init__(self) -> None:
        super().__init__()
        pixels, labels = load_digits(return_X_y=True)
        self.digits = TensorDataset(torch.tensor(pixels).float().view(-1, 1, 8, 8) / 16, torch.tensor(labels))

    def _loader(self, rows: slice, shuffle: bool = False) -> DataLoader:
        return DataLoader(TensorDataset(*self.digits[rows]), batch_size=32, shuffle=shuffle)

    def train_dataloader(self) -> DataLoader:
        return self._loader(slice(0, 1400, 2), shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader(slice(1, 1400, 4))

    def predict_dataloader(self) -> DataLoader:
        return self._loader(slice(1400, None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="runs/digits", help="folder for the logs and the ranking")
    out = parser.parse_args().out
    pl.seed_everything(0)
    model, data = DigitsModel(), DigitsData()

    dufp = DuFPCallback()
    trainer = pl.Trainer(callbacks=[dufp], max_epochs=10, devices=1, default_root_dir=out, log_every_n_steps=10)
    trainer.fit(model, data)
    trainer.predict(model, data)

    print(f"Open {trainer.log_dir}/dufp/report.html, or run: tensorboard --logdir {out}")


if __name__ == "__main__":
    main()
