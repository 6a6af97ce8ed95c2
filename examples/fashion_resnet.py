"""Fashion-MNIST (Zalando Research, MIT) and a ResNet-20 for it. Nothing here knows about DuFP."""

import gzip
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import default_collate

CLASS_NAMES = ["T-shirt", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"]
DATA_HELP = "folder with Fashion-MNIST's four *-ubyte.gz files (Debian and Ubuntu: dataset-fashion-mnist)"


def read_fashion(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """Return the images, (N, 1, 28, 28) in [0, 1], and the labels of ``"train"`` or ``"t10k"``."""

    def payload(name: str, header_bytes: int) -> Tensor:
        path = folder / f"{split}-{name}-ubyte.gz"
        if not path.is_file():
            raise SystemExit(f"{path} is missing. Give the {DATA_HELP}.")
        return torch.from_numpy(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header_bytes).copy())

    return payload("images-idx3", 16).view(-1, 1, 28, 28) / 255, payload("labels-idx1", 8).long()


def augment(samples: list[tuple[Tensor, Tensor]], mirror: bool = True) -> tuple[Tensor, Tensor]:
    """A ``collate_fn`` that shifts each image by up to two pixels, and mirrors half of them."""
    images, labels = default_collate(samples)
    height, width = images.shape[-2:]
    offsets = torch.randint(5, (len(images), 2)).tolist()
    padded = F.pad(images, (2, 2, 2, 2))
    images = torch.stack([x[:, y0 : y0 + height, x0 : x0 + width] for x, (y0, x0) in zip(padded, offsets, strict=True)])
    if mirror:
        images = torch.where(torch.rand(len(images), 1, 1, 1) < 0.5, images.flip(-1), images)
    return images, labels


def _conv(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(_conv(inputs, outputs, stride=stride), nn.ReLU(), _conv(outputs, outputs))
        self.shortcut = nn.Identity() if stride == 1 else _conv(inputs, outputs, size=1, stride=stride)

    def forward(self, x: Tensor) -> Tensor:
        return F.relu(self.body(x) + self.shortcut(x))


class ResNet20(nn.Module):
    def __init__(self, classes: int = 10, channels: int = 1) -> None:
        super().__init__()
        self.stem = nn.Sequential(_conv(channels, 16), nn.ReLU())
        self.blocks = nn.Sequential()
        inputs = 16
        for width in (16, 16, 16, 32, 32, 32, 64, 64, 64):
            self.blocks.append(Block(inputs, width, stride=1 if width == inputs else 2))
            inputs = width
        self.head = nn.Linear(64, classes)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor) -> Tensor:
        x = self.stem(images * 2 - 1).contiguous(memory_format=torch.channels_last)
        return self.head(self.blocks(x).mean((2, 3)))


class Classifier(pl.LightningModule):
    """Trains any network with cross-entropy, AdamW and a one-cycle schedule."""

    def __init__(self, net: nn.Module, lr: float = 5e-3) -> None:
        super().__init__()
        self.net = net
        self.lr = lr

    def forward(self, inputs: Tensor) -> Tensor:
        return self.net(inputs)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        accuracy = (self(batch[0]).argmax(1) == batch[1]).float().mean()
        self.log("val_accuracy", accuracy, prog_bar=True, batch_size=len(batch[1]))

    def predict_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self(batch[0])

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(self.parameters(), self.lr, weight_decay=0.05)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.lr, total_steps=steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
