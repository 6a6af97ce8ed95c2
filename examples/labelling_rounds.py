"""Three rounds of rank, label and retrain on Fashion-MNIST, beside random picks.

The data set's own labels stand in for a person's. The network is small, so that this takes a minute or two.
"""

import argparse
import logging
from pathlib import Path

import pytorch_lightning as pl
import torch
from fashion_resnet import DATA_HELP, Classifier, read_fashion
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from lightning_dufp import DuFPCallback, Ranking


def train_and_rank(labelled: Subset, pool: Subset, out: Path, epochs: int) -> tuple[nn.Module, Ranking]:
    pl.seed_everything(0, verbose=False)
    net = nn.Sequential(
        *(nn.Conv2d(1, 16, 4, 2, 1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 4, 2, 1), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)),
    )
    model, dufp = Classifier(net), DuFPCallback(dirpath=out)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = pl.Trainer(callbacks=[dufp], max_epochs=epochs, devices=1, limit_val_batches=0, **quiet)
    trainer.fit(model, DataLoader(labelled, 64, shuffle=True, drop_last=True))
    trainer.predict(model, DataLoader(pool, 512), return_predictions=False)
    return model.eval(), dufp.ranking


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=DATA_HELP)
    parser.add_argument("--out", type=Path, default=Path("runs/rounds"))
    parser.add_argument("--budget", type=int, default=1000, help="labels to start with, and to add in each round")
    parser.add_argument("--epochs", type=int, default=10)
    args = parser.parse_args()
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)

    images, labels = read_fashion(args.data, "train")
    test_images, test_labels = read_fashion(args.data, "t10k")
    lines = ["picks   labels  test accuracy  faults in the next picks"]
    for method in ("DuFP", "random"):
        known: Tensor = torch.arange(len(labels)) < args.budget
        for number in range(4):
            labelled = Subset(TensorDataset(images, labels), known.nonzero()[:, 0].tolist())
            pool = Subset(TensorDataset(images), (~known).nonzero()[:, 0].tolist())
            model, ranking = train_and_rank(labelled, pool, args.out / f"{method}-{number}", args.epochs)
            with torch.no_grad():
                accuracy = (model(test_images).argmax(1) == test_labels).float().mean()
            lines.append(f"{method:<7} {len(labelled):>6}  {accuracy:>13.1%}")
            if number < 3:
                picks = ranking.top(args.budget) if method == "DuFP" else torch.randperm(len(pool))[: args.budget]
                rows = ranking.parent_index[picks]
                known[rows] = True
                lines[-1] += f"  {int((labels[rows] != ranking.prediction[picks]).sum()):>24}"
    print("\n".join(lines))


if __name__ == "__main__":
    main()
