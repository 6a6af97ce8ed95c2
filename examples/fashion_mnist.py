"""Train a ResNet-20 on Fashion-MNIST, and rank the test images. About 25 minutes on two CPU cores."""

import argparse
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from fashion_resnet import CLASS_NAMES, DATA_HELP, Classifier, ResNet20, augment, read_fashion
from torch.utils.data import DataLoader, TensorDataset

from lightning_dufp import DuFP, DuFPCallback


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=DATA_HELP)
    parser.add_argument("--out", type=Path, default=Path("runs/fashion"))
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--backend", default="faiss", help="faiss (needs the cpu or gpu extra), torch or auto")
    parser.add_argument("--precision", default="32-true", help="bf16-mixed is faster on hardware that has it")
    args = parser.parse_args()
    pl.seed_everything(0)

    images, labels = read_fashion(args.data, "train")
    order, cut = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)), len(labels) // 12
    train, val = (TensorDataset(images[rows], labels[rows]) for rows in (order[cut:], order[:cut]))
    pool = TensorDataset(*read_fashion(args.data, "t10k"))  # With its labels, so that APFD is logged.

    # The bank gets a loader of its own, which leaves out the random augmentation.
    dufp = DuFPCallback(
        DuFP(backend=args.backend), reference=DataLoader(train, 256), class_names=CLASS_NAMES, dirpath=args.out
    )
    trainer = pl.Trainer(
        callbacks=[dufp], max_epochs=args.epochs, precision=args.precision, devices=1, default_root_dir=args.out
    )
    model = Classifier(ResNet20())
    trainer.fit(model, DataLoader(train, 128, shuffle=True, collate_fn=augment), DataLoader(val, 256))
    trainer.predict(model, DataLoader(pool, 256))

    # For the commands' `--pool` and `--reference`, which show inputs beyond those that the run keeps previews of.
    for name, dataset in (("pool", pool), ("reference", train)):
        np.save(args.out / f"{name}.npy", (255 * dataset.tensors[0]).round().byte().numpy())


if __name__ == "__main__":
    main()
