"""Peak memory of ``trainer.predict``, capture included. Each figure comes from a fresh process. Linux only."""

import io
import logging
import multiprocessing
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from benchmarks.machine import peak_bytes
from lightning_dufp import DuFPCallback

WIDTH, CLASSES = 768, 14


class Drawn(Dataset):
    """Makes each batch when it is asked for, so that the data takes no memory."""

    def __init__(self, size: int) -> None:
        self.size = size

    def __len__(self) -> int:
        return self.size

    def __getitems__(self, rows: list[int]) -> tuple[Tensor, Tensor]:
        labels = torch.tensor(rows) % CLASSES
        return torch.eye(CLASSES)[labels] + 0.3 * torch.randn(len(rows), CLASSES), labels


class Wide(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.body, self.head = nn.Linear(CLASSES, WIDTH, bias=False), nn.Linear(WIDTH, CLASSES, bias=False)
        self.head.weight.data = self.body.weight.data.T.clone()

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self.head(self.body(batch[0]))


class LastBatch(pl.Callback):
    def on_predict_batch_end(self, trainer: pl.Trainer, module: Any, out: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx + 1 == trainer.num_predict_batches[0]:
            self.peak = peak_bytes()


def _peaks(bank: int, pool: int) -> tuple[int, int]:
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    reference, inputs = (DataLoader(Drawn(size), 512, collate_fn=tuple) for size in (bank, pool))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        callbacks = [last := LastBatch(), *([DuFPCallback(reference=reference, report=False)] if bank else [])]
        trainer = pl.Trainer(callbacks=callbacks, accelerator="cpu", default_root_dir=folder, enable_progress_bar=False)
        trainer.predict(Wide(), inputs, return_predictions=False)
    return last.peak, peak_bytes()


def peaks(bank: int, pool: int) -> np.ndarray:
    """In bytes, at the pool's last batch and at the end. A bank of 0 means no callback."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        return np.array(worker.submit(_peaks, bank, pool).result())


def memory() -> Iterator[str]:
    rows, small, large = 400_000, 1_000_000, 4_000_000
    size, plain = rows * WIDTH * 4 / 1e6, peaks(0, 20_000)[1] / 1e6
    added = peaks(rows, 20_000)[1] / 1e6 - plain
    yield (
        f"- With a bank of {size:,.0f} MB, the callback adds {added:,.0f} MB at its peak to a process of "
        f"{plain:,.0f} MB. 1.3 times the bank plus 500 MB is {1.3 * size + 500:,.0f} MB."
    )
    with_it, without = ((peaks(bank, large) - peaks(bank, small)) / (large - small) for bank in (700, 0))
    streaming, at_the_end = with_it - without
    yield (
        f"- From {small:,} to {large:,} labelled pool inputs, the callback adds {streaming:.0f} bytes for each to the "
        f"peak while they stream, and {at_the_end:.0f} once they are ranked, measured and logged. Lightning itself "
        f"adds {without[1]:.0f}. An input's features take {WIDTH * 4:,} bytes."
    )
