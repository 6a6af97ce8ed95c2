"""What the callback adds to ``trainer.predict`` and to a training step."""

import re
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from copy import deepcopy
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.profilers import SimpleProfiler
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


class HookClock(SimpleProfiler):
    """A share of one run holds steady on a busy machine, where the ratio of two runs does not."""

    def in_callback(self, hooks: str) -> float:
        pattern = rf"\[Callback\]DuFPCallback.*\.on_\w*({hooks})"
        return sum(sum(times) for name, times in self.recorded_durations.items() if re.match(pattern, name))

    def summary(self) -> str:
        return ""


def overhead(subject: Subject, rounds: int) -> Iterator[str]:
    model = Classifier(subject.model(0))
    train, pool = (DataLoader(subject.splits[name], 128) for name in ("train", "test"))
    short_train = DataLoader(subject.splits["train"].subset(torch.arange(2560)), 128)
    in_predict, in_training = HookClock(), HookClock()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        new_trainer = partial(pl.Trainer, devices=1, default_root_dir=folder, enable_progress_bar=False)
        plain, ours = new_trainer(), new_trainer(callbacks=[DuFPCallback(reference=train)], profiler=in_predict)
        ours.predict(model, pool)  # Builds the bank.
        in_predict.recorded_durations.clear()
        predicts = [[seconds(partial(t.predict, model, pool)) for t in (plain, ours)] for _ in range(rounds)]

        def step_time(*callbacks: pl.Callback, profiler: HookClock | None = None) -> float:
            trainer = new_trainer(callbacks=[clock := StepClock(), *callbacks], max_epochs=1, profiler=profiler)
            trainer.fit(deepcopy(model).requires_grad_().train(), short_train)
            return float(torch.tensor(clock.starts, dtype=torch.float64).diff().median())

        steps = [step_time(DuFPCallback(), profiler=in_training) / step_time() for _ in range(rounds)]
    share = in_predict.in_callback("") / sum(with_it for _, with_it in predicts)
    yield (
        f"- `trainer.predict` on {len(pool.dataset):,} {subject.name} inputs with the callback, its files and its "
        f"logs, against one without: {_spread([with_it / without for without, with_it in predicts])}. "
        f"The callback's hooks take {share:.1%} of the run."
    )
    share = in_training.in_callback("batch|backward") / sum(in_training.recorded_durations["run_training_epoch"])
    yield (
        f"- A training step with the callback, against one without: {_spread(steps)}. "
        f"The callback's hooks take {share:.2%} of the steps."
    )


def _spread(ratios: list[float]) -> str:
    return f"median {statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
