"""What the callback adds to ``trainer.predict`` and to a training step."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from copy import deepcopy
from typing import Any

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from benchmarks.speed.search import seconds
from benchmarks.study.subject import Subject
from examples.fashion_resnet import Classifier
from lightning_dufp import DuFPCallback


class StepClock(pl.Callback):
    def __init__(self) -> None:
        self.starts: list[float] = []

    def on_train_batch_start(self, *args: Any) -> None:
        self.starts.append(time.perf_counter())


def overhead(subject: Subject, rounds: int) -> Iterator[str]:
    model = Classifier(subject.model(0))
    train, pool = (DataLoader(subject.splits[name], 128) for name in ("train", "test"))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        options: dict[str, Any] = {"devices": 1, "default_root_dir": folder, "enable_progress_bar": False}
        trainers = [pl.Trainer(callbacks=callbacks, **options) for callbacks in ([], [DuFPCallback(reference=train)])]
        trainers[1].predict(model, pool)  # Builds the bank.
        predicts = [[seconds(lambda t=t: t.predict(model, pool)) for t in trainers] for _ in range(rounds)]

        def step_time(*callbacks: pl.Callback) -> float:
            trainer = pl.Trainer(
                callbacks=[clock := StepClock(), *callbacks], max_steps=20, enable_model_summary=False, **options
            )
            trainer.fit(
                deepcopy(model).requires_grad_().train(),
                DataLoader(subject.splits["train"].subset(torch.arange(2560)), 128),
            )
            return float(torch.tensor(clock.starts, dtype=torch.float64).diff().median())

        steps = [step_time(DuFPCallback()) / step_time() for _ in range(rounds)]
    plain, with_it = map(min, zip(*predicts, strict=True))
    yield (
        f"- `trainer.predict` on {len(pool.dataset):,} {subject.name} inputs takes {plain:.2f} s, and "
        f"{with_it:.2f} s with the callback, its files and its logs: {with_it / plain:.2f} times as long."
    )
    yield f"- A training step takes {statistics.median(steps):.2f} times as long with the callback."
